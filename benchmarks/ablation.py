"""What each part of the default method buys: the tuned bound with that part taken out, on development seeds."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import dpjax
from benchmarks import runner
from benchmarks.runner import Record
from benchmarks.unseen import unseen_problem
from dpjax import problems
from dpjax.method import plan
from dpjax.safeguards import floor, witness
from dpjax.safeguards.balancing import balance


def _even(points: np.ndarray, *_: Any) -> np.ndarray:
    return np.full(len(points), 1 / len(points))


def _floor_without_particles(study: dpjax.Study, found: witness.Witness, *rest: Any) -> floor.Floor:
    harmless = found.particles | {"y": np.full_like(found.particles["y"], -np.inf)}
    return floor.find_floor(study, dataclasses.replace(found, particles=harmless), *rest)


_NO_COVERAGE: tuple[Any, str, Any] = (witness, "find_uncovered", lambda *_: [])
_NO_ALLOWANCE = (floor, "upper_limit", lambda rate, *_: rate + 1e-9)
_NO_PARTICLES = (plan, "find_floor", _floor_without_particles)
_NO_WEIGHTS = (witness, "balance", _even)
VARIANTS: dict[str, list[tuple[Any, str, Any]]] = {
    "the default": [],
    "anchor: simulation as it is": [(plan, "guarded_anchor", lambda runs, _: (runs, _even(runs)))],
    "anchor: reweighted, no particles": [(plan, "guarded_anchor", lambda runs, field: (runs, balance(runs, field)))],
    "no coverage test": [_NO_COVERAGE],
    "no sampling allowance": [_NO_ALLOWANCE],
    "no coverage test or particle estimate": [_NO_COVERAGE, _NO_PARTICLES],
    "nor witness weights": [_NO_COVERAGE, _NO_PARTICLES, _NO_WEIGHTS],
}
TIGHTNESS = ("single_borehole", "single_branin", "single_four_branch")
VALIDITY = ("shifted", "truncated", "censored", "hole")


def cases() -> Iterator[Record]:
    for variant, name in itertools.product(VARIANTS, (*TIGHTNESS, *VALIDITY)):
        yield {"variant": variant, "name": name}


def measure(variant: str, name: str) -> Record:
    if name in TIGHTNESS:
        drawn = [problems.benchmark(name, biased_input=True, seed=seed) for seed in range(5)]
    else:  # every third seed has a single component
        drawn = [unseen_problem(seed, name, 0.3) for seed in range(0, 24, 3)]
    found = []
    with contextlib.ExitStack() as stack:
        for patch in VARIANTS[variant]:
            stack.enter_context(mock.patch.object(*patch))
        for problem in drawn:
            try:
                found.append(dpjax.tune(problem.study, progress=False).f_max)
            except dpjax.NoBoundError:
                found.append(1.0)
    return {"truth": drawn[0].truth, "f_max": found}


if __name__ == "__main__":
    runner.main("ablation", cases(), measure, __doc__)
