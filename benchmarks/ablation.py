"""What each part of the default method buys: the tuned bound without it, on problems that call for it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import dpjax
from benchmarks import runner
from benchmarks.logs import logged_problem
from benchmarks.runner import Record
from benchmarks.unseen import (
    cliff_problem,
    pocket_problem,
    slight_shift_problem,
    two_state_problem,
    unseen_problem,
    wild_problem,
)
from dpjax import problems
from dpjax.evidence import coverage, emulator, taming, witness
from dpjax.evidence.balancing import balance
from dpjax.kernels.mmd import Sample
from dpjax.methods.safeguarded import cells, floor, method as plan

SEEDS = range(8)  # development seeds


def _even(points: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
    return np.full(len(points), 1 / len(points))


def _floor_without_particles(study: dpjax.Study, found: witness.Witness, *rest: Any) -> floor.Floor:
    harmless = found.particles | {"y": np.full_like(found.particles["y"], -np.inf)}
    return floor.find_floor(study, dataclasses.replace(found, particles=harmless), *rest)


_SINGLE = ("single_borehole", "single_branin", "single_four_branch")
PROBLEMS: dict[str, Callable[[int], problems.Problem]] = {
    "biased simulation": lambda seed: problems.benchmark(_SINGLE[seed % 3], biased_input=True, seed=seed),
    "Branin, V = 1,000": lambda seed: problems.benchmark("single_branin", seed=seed, bench_rows=1000, field_rows=1000),
    "gloomy model, V = 1,000": lambda seed: problems.linear_gaussian(
        model_offset=1.5, seed=seed, bench_rows=1000, field_rows=1000
    ),
    # Every third seed has a single component.
    "box bench, V = 1,000": lambda seed: unseen_problem(3 * seed, "box", 0.1, 1000),
    "slight shift, noisy bench": slight_shift_problem,
    "log with coefficient 0.99": lambda seed: logged_problem(0.99, seed, rows=300),
    "two-state component": two_state_problem,
    "wild cell, cliff past the bench": wild_problem,
    "field shift 1.5": lambda seed: problems.linear_gaussian(field_shift=1.5, model_offset=-9, seed=seed),
    "blind simulation": lambda seed: problems.linear_gaussian(field_shift=0.3, model_offset=-9, seed=seed),
    "cliff past the bench": lambda seed: cliff_problem(seed, 1, 100, simulated=False),
    "cliff in 8 dimensions, V = 1,000": lambda seed: cliff_problem(seed, 8, 1000, simulated=True),
    "pocket on one of 4 inputs, V = 1,000": lambda seed: pocket_problem(seed, 1, 1000, others=3),
}

Patch = tuple[Any, str, Any]


def _whole_range(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return points.min(axis=0), points.max(axis=0)


_NO_COVERAGE: Patch = (witness, "find_uncovered", lambda *_: [])
_NO_PARTICLES = (plan, "find_floor", _floor_without_particles)
_NO_POCKETS: Patch = (floor, "through_pockets", lambda _, found, seed: found.particles)
# The part taken out -> its problems, and the patches that take it out.
PARTS: dict[str, tuple[str, list[Patch]]] = {
    "moving the anchor": ("biased simulation", [(plan, "guarded_anchor", lambda runs, *_: Sample(runs, _even(runs)))]),
    "particles in the anchor": (
        "biased simulation",
        [(plan, "guarded_anchor", lambda runs, field, _: Sample(runs, balance(runs, field)))],
    ),
    "sparing chance gaps": ("biased simulation", [(witness, "balance", lambda *tables, samples: balance(*tables))]),
    "emulators that keep to clusters": (
        "two-state component",
        [(emulator, "_clustered", lambda _: False), (emulator, "_BETTER", 0.0)],
    ),
    "cells": ("Branin, V = 1,000", [(cells, "CELLS", 10**6)]),
    "refuting the simulation": ("gloomy model, V = 1,000", [(floor, "unrefuted_rate", lambda s, w, rate, _: rate)]),
    "a hole's room growing with V": ("box bench, V = 1,000", [(coverage, "_room", lambda _: 6.0)]),
    "the coverage tests": ("cliff past the bench", [_NO_COVERAGE]),
    "the sampling allowance": ("blind simulation", [(floor, "upper_limit", lambda rate, *_: rate + 1e-9)]),
    "the particles' estimate": ("slight shift, noisy bench", [_NO_PARTICLES, _NO_POCKETS]),
    "counting dependence": ("log with coefficient 0.99", [(witness, "field_worth", lambda *_: {})]),
    "scales from the bulk": (
        "wild cell, cliff past the bench",
        [(coverage, "bulk", _whole_range), (taming, "bulk", _whole_range)],
    ),
    "the simulation's estimate": ("cliff in 8 dimensions, V = 1,000", [(floor, "simulated_rate", lambda *_: (0, 1))]),
    "pockets": ("pocket on one of 4 inputs, V = 1,000", [_NO_POCKETS]),
    "witness, particles' estimate and coverage": (
        "field shift 1.5",
        [_NO_COVERAGE, _NO_PARTICLES, _NO_POCKETS, (witness, "balance", _even)],
    ),
}


def cases() -> Iterator[Record]:
    for without, (name, _) in PARTS.items():
        yield {"name": name, "without": None}
        yield {"name": name, "without": without}


def measure(name: str, without: str | None) -> Record:
    drawn = [PROBLEMS[name](seed) for seed in SEEDS]
    with contextlib.ExitStack() as stack:
        for patch in PARTS[without][1] if without else []:
            stack.enter_context(mock.patch.object(*patch))
        found = [runner.tuned(problem.study) or 1.0 for problem in drawn]
    return {"truth": drawn[0].truth, "f_max": found}


if __name__ == "__main__":
    runner.main("ablation", cases(), measure, __doc__)
