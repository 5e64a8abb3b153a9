"""Fields that come from a logger: AR(1) processes through y = x, and blocks of consecutive turbine hours.

Validity is judged on each method's floor, which no tuning goes below.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

import dpjax
from benchmarks import real, runner
from benchmarks.runner import Record
from dpjax.problems import Problem

COEFFICIENTS = (0.0, 0.9, 0.99)
RUNS, COMPARED_RUNS, TUNED_RUNS, ROWS = 100, 40, 20, 1_000
_BENCH_ROWS = 200  # of the turbine
BLOCKS = (200, 500, 1_000, 3_000)  # hours


def cases() -> Iterator[Record]:
    for source, seed in itertools.product((*COEFFICIENTS, *["turbine"] * real.available()), runner.seeds(RUNS)):
        yield {"source": source, "seed": seed}


def autoregression(rng: np.random.Generator, coefficient: float, rows: int) -> np.ndarray:
    """Standard normal in every row."""
    shocks = rng.normal(size=rows) * np.sqrt(1 - coefficient**2)
    return lfilter([1.0], [1.0, -coefficient], shocks, zi=[coefficient * rng.normal()])[0]


def logged_problem(coefficient: float, seed: int, rate: float = 0.1, rows: int = ROWS) -> Problem:
    rng = np.random.default_rng([seed, 82])
    bench, simulated = rng.normal(size=(2, rows))
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": bench}, model=lambda x: x)
    failure, field = dpjax.Failure("y", above=ndtri(1 - rate)), autoregression(rng, coefficient, rows)
    return Problem(dpjax.Study([unit], failure, simulation={"x": simulated}, field={"x": field}), rate, {}, {})


def build(source: float | str, seed: int) -> Problem:
    rate = (0.1, 0.15, 0.2)[seed % 3]
    if not isinstance(source, str):
        return logged_problem(source, seed, rate)
    return real.real_problem(source, seed, _BENCH_ROWS, field_rows=BLOCKS[seed % len(BLOCKS)], rate=rate, logged=True)


def as_independent(study: dpjax.Study) -> dpjax.Study:
    """With the statement, false for a log, that its field rows are independent."""
    return real.with_field(study, dpjax.Rows(study.field, independent=True))


def measure(source: float | str, seed: int) -> Record:
    problem = build(source, seed)
    record: Record = {"truth": problem.truth, "floor": runner.floor(problem.study)}
    if seed in runner.seeds(COMPARED_RUNS):
        record["smooth"] = runner.floor(problem.study, "smooth")
        record["as_independent"] = runner.floor(as_independent(problem.study))
    if source == 0 and seed in runner.seeds(TUNED_RUNS):
        record["f_max"] = runner.tuned(problem.study)
    return record


if __name__ == "__main__":
    runner.main("logs", cases(), measure, __doc__)
