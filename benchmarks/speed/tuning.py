"""The optimisers against each other, on the same objective, box, start, budget and jumps.

Some jumps are chosen by the gradient, so "jumps alone" and the Bayesian search get that too while they jump. Starting,
compiling and certifying are not timed. They cost every search the same, so a whole command gains less.
"""

import itertools
import timeit
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import FIRST_SEED, Group
from dpjax import problems
from studies.plain import wide_problem, with_network

# The options of `tune` for each.
RIVALS: dict[str, dict[str, Any]] = {
    "jumps alone": {"optimizer": "jumps"},
    "gradients alone": {"jumps": False},
    "both": {},
    "Bayesian, with jumps": {"optimizer": "bayes"},
}
BLIND: dict[str, dict[str, Any]] = {"Bayesian alone": {"optimizer": "bayes", "jumps": False}}
WIDTHS = (3, 15, 31)
NETWORKS = ([1], [4, 2], [8, 5, 2], [16, 11, 2])  # the sizes of an embedding's layers, from the inputs on
_FRESH_SEEDS = range(FIRST_SEED + 100, FIRST_SEED + 140)
_SEEDS = range(FIRST_SEED, FIRST_SEED + 3)


def _race(study: dpjax.Study, method: str, rivals: Iterable[str] = RIVALS) -> Record:
    for optimizer in ("gradient", "bayes"):  # so that none of them pays for compiling or importing
        dpjax.tune(study, method=method, optimizer=optimizer, jumps=False, steps=2, progress=False)
    runs = {}
    for name in rivals:
        result = dpjax.tune(study, method=method, progress=False, **(RIVALS | BLIND)[name])
        best = np.minimum.accumulate([step.f_max or 1.0 for step in result.history])
        gained = np.flatnonzero(np.diff(best, prepend=np.inf) < 0)
        runs[name] = {
            "f_max": result.f_max,
            "seconds": result.history[-1].seconds,
            "gains": [(result.history[step].seconds, float(best[step])) for step in gained],
        }
    lengthscales = sum(map(len, result.history[0].lengthscales.values()))
    numbers = lengthscales + sum(len(edge.numbers) for edge in result.edges.values())
    return {"lengthscales": lengthscales, "numbers": numbers, "untuned": result.initial_f_max, "runs": runs}


def _on_a_system(method: str, name: str, seed: int) -> Record:
    return _race(problems.benchmark(name, seed=seed).study, method)


def _on_a_width(width: int, seed: int) -> Record:
    return _race(wide_problem(width, seed).study, "paper")


def _on_a_network(sizes: list[int], seed: int) -> Record:
    return _race(with_network(wide_problem(sizes[0], seed).study, sizes, seed), "paper", RIVALS | BLIND)


def _on_a_fresh_seed(seed: int) -> Record:
    """Of the system whose F_max has the most local minima."""
    return _race(problems.benchmark("composite_branin", seed=seed).study, "paper", ("both", "Bayesian, with jumps"))


def _steps(name: str, method: str) -> Record:
    """The time of `Objective`'s value and gradient over that of a step of `tune`, at some of the same points."""
    study = problems.benchmark(name, seed=FIRST_SEED).study
    history = [dpjax.tune(study, method=method, jumps=False, progress=False) for _ in range(2)][-1].history
    points = [{edge: np.log(np.array(own)) for edge, own in step.lengthscales.items()} for step in history]

    def seconds(accuracy: str, at: list[dict[str, np.ndarray]]) -> float:
        both = jax.jit(jax.value_and_grad(dpjax.Objective(study, method=method, accuracy=accuracy)))
        jax.block_until_ready(both(at[0]))
        return timeit.timeit(lambda: jax.block_until_ready([*map(both, at)]), number=1) / len(at)

    step = history[-1].seconds / len(history)
    return {"search": seconds("search", points) / step, "fine": seconds("fine", points[::5]) / step}


_SYSTEMS = itertools.product(("safeguarded", "paper"), problems.NAMES, _SEEDS)
GROUPS = {
    "tuning": Group(_on_a_system, [{"method": method, "name": name, "seed": seed} for method, name, seed in _SYSTEMS]),
    "widths": Group(_on_a_width, [{"width": width, "seed": seed} for width in WIDTHS for seed in _SEEDS[:2]]),
    "networks": Group(_on_a_network, [{"sizes": sizes, "seed": seed} for sizes in NETWORKS for seed in _SEEDS]),
    "branin": Group(_on_a_fresh_seed, [{"seed": seed} for seed in _FRESH_SEEDS]),
    "steps": Group(
        _steps, [{"name": "chained_solvers", "method": "paper"}, {"name": "single_borehole", "method": "safeguarded"}]
    ),
}
