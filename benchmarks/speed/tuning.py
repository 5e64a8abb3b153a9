"""The optimisers against each other, on the same objective, box, start, budget and jumps.

Some jumps are chosen by the gradient, so "jumps alone" and the Bayesian search get that too while they jump. Starting,
compiling and certifying are not timed. They cost every search the same, so a whole command gains less.
"""

import itertools
from typing import Any

import numpy as np

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import FIRST_SEED, Group
from dpjax import problems
from studies.plain import wide_problem

# The options of `tune` for each.
RIVALS: dict[str, dict[str, Any]] = {
    "jumps alone": {"optimizer": "jumps"},
    "gradients alone": {"jumps": False},
    "both": {},
    "Bayesian, with jumps": {"optimizer": "bayes"},
}
WIDTHS = (3, 15, 31)
_SEEDS = range(FIRST_SEED, FIRST_SEED + 3)


def _race(study: dpjax.Study, method: str) -> Record:
    for optimizer in ("gradient", "bayes"):  # so that none of them pays for compiling or importing
        dpjax.tune(study, method=method, optimizer=optimizer, jumps=False, steps=2, progress=False)
    runs = {}
    for name, options in RIVALS.items():
        result = dpjax.tune(study, method=method, progress=False, **options)
        best = np.minimum.accumulate([step.f_max or 1.0 for step in result.history])
        gained = np.flatnonzero(np.diff(best, prepend=np.inf) < 0)
        runs[name] = {
            "f_max": result.f_max,
            "seconds": result.history[-1].seconds,
            "gains": [(result.history[step].seconds, float(best[step])) for step in gained],
        }
    lengthscales = sum(map(len, result.history[0].lengthscales.values()))
    return {"lengthscales": lengthscales, "untuned": result.initial_f_max, "runs": runs}


def _on_a_system(method: str, name: str, seed: int) -> Record:
    return _race(problems.benchmark(name, seed=seed).study, method)


def _on_a_width(width: int, seed: int) -> Record:
    return _race(wide_problem(width, seed).study, "paper")


_SYSTEMS = itertools.product(("safeguarded", "paper"), problems.NAMES, _SEEDS)
GROUPS = {
    "tuning": Group(_on_a_system, [{"method": method, "name": name, "seed": seed} for method, name, seed in _SYSTEMS]),
    "widths": Group(_on_a_width, [{"width": width, "seed": seed} for width in WIDTHS for seed in _SEEDS[:2]]),
}
