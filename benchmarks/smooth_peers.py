"""The default method and a plain Gaussian-process estimate, on the first seeds of the smooth method's benchmark."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import runner, smooth
from benchmarks.runner import Record
from dpjax.problems.baselines import surrogate_run
from dpjax.system import columns

# The default method's time is quadratic in the field rows, and beside 100 bench rows more would hardly help it.
FIELD_ROWS = 200


def cases() -> Iterator[Record]:
    """Of each kind of problem, one setting: misfit models, a truth of 10%, or three inputs drawn from the field."""
    settings = {"misfit": True, "rate": 0.1, "dimensions": 3, "designed": False}
    for case in smooth.cases():
        early = case["seed"] in runner.seeds(3 if case["suite"] in ("real", "line") else 1)
        if early and all(case.get(key, value) == value for key, value in settings.items()):
            yield case


def measure(**case: Any) -> Record:
    problem = smooth.build(**case)
    study, small = problem.study, copy.copy(problem.study)
    small.field = columns.take(study.field, np.arange(FIELD_ROWS))
    estimate = float(np.mean(study.failure.fails(surrogate_run(study, study.whole_field))))
    return {"truth": problem.truth, "estimate": estimate, "f_max": runner.tuned(small)}


if __name__ == "__main__":
    runner.main("smooth_peers", cases(), measure, __doc__)
