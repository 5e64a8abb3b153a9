"""Gradient tuning against Bayesian optimisation and random search."""

import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import dpjax
from benchmarks import runner
from benchmarks.commands import run, write_study
from benchmarks.runner import SEEDS, Record
from dpjax import problems
from dpjax.methods.interface import Settings
from dpjax.methods.registry import prepare
from dpjax.problems.build import draw_problem, threshold_for
from dpjax.problems.systems import Part, System, normal
from dpjax.tuning.descent import descent
from dpjax.tuning.search import Search, random_search

RIVALS = ("gradient", "bayes", "random")
WIDTHS = (1, 3, 7, 15, 31)
COMMAND_RATE = 0.05  # of failure, at which the default method has something to tune


def wide_problem(width: int, seed: int) -> problems.Problem:
    """One component with this many inputs of falling importance, and a simulation shifted in the first."""
    names = [f"x{index}" for index in range(width)]
    part = Part(tuple(names), "y", lambda *values: 0.5 ** np.arange(width) @ np.array(values))
    system = System({"sum": part}, dict.fromkeys(names, normal(0, 1)), {"x0": normal(-0.3, 1)})
    return draw_problem(system, threshold_for(system, 0.01), 0.01, seed, (100, 100, 500), biased_input=True)


def cases() -> Iterator[Record]:
    for method, seed, name in itertools.product(("safeguarded", "paper"), SEEDS, problems.NAMES):
        yield {"part": "systems", "method": method, "name": name, "seed": seed}
    for seed, width in itertools.product(SEEDS[:2], WIDTHS):
        yield {"part": "width", "method": "paper", "name": width, "seed": seed}
    for name in (*problems.NAMES, *["turbine"] * ("TURBINE_STUDY" in os.environ)):
        yield {"part": "command", "method": "safeguarded", "name": name, "seed": SEEDS[0]}


def _compile(study: dpjax.Study, method: str) -> int:
    """A few steps before any clock starts, so that no optimiser pays for compilation."""
    with jax.enable_x64(True):
        for strategy in (descent(survey=False), random_search):
            search = Search(prepare(study, Settings(method)), 4)
            search.run(strategy, search.space.initial, np.random.default_rng(0))
    return len(search.space.initial)


def _commands(name: str, seed: int) -> Record:
    """Each optimiser's whole command, first with no compiled code, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        study = os.environ["TURBINE_STUDY"] if name == "turbine" else folder
        if name != "turbine":
            write_study(problems.benchmark(name, seed=seed, failure_rate=COMMAND_RATE).study, Path(folder))
        return {
            optimizer: [run("tune", study, "--optimizer", optimizer, cache=Path(folder, optimizer)) for _ in range(2)]
            for optimizer in RIVALS[:2]
        }


def measure(part: str, method: str, name: str | int, seed: int) -> Record:
    if part == "command":
        return _commands(str(name), seed)
    problem = wide_problem(name, seed) if isinstance(name, int) else problems.benchmark(name, seed=seed)
    record: Record = {"truth": problem.truth, "lengthscales": _compile(problem.study, method), "runs": {}}
    for optimizer in RIVALS:
        result = dpjax.tune(problem.study, method=method, optimizer=optimizer, seed=0, progress=False)
        best = np.minimum.accumulate([step.f_max or 1.0 for step in result.history])
        record["at_floor"] = len(result.history) == 1
        record["untuned"] = result.initial_f_max
        record["runs"][optimizer] = {
            "f_max": result.f_max,
            "best": best.tolist(),
            "seconds": [step.seconds for step in result.history],
        }
    return record


if __name__ == "__main__":
    runner.main("optimisers", cases(), measure, __doc__)
