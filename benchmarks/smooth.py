"""The smooth method, tuned at default settings, beside the default method and a plain Gaussian-process estimate."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

import dpjax
from benchmarks import real, runner
from benchmarks.rough import FLAWS, rough_problem
from benchmarks.runner import Record
from benchmarks.unseen import BENCHES, RATES, unseen_problem
from dpjax import problems

# Suite -> its bench, true rate, and whether its models are misfit.
SYSTEM_SUITES = {
    "drawn": ("field", 0.01, (False, True)),
    "designed": ("designed", 0.01, (False, True)),
    "designed_rare": ("designed", 0.001, (False, True)),
    "stated": ("designed", 0.0001, (True,)),
    "harmless": ("harmless", 0.01, (False, True)),
    "harmless_rare": ("harmless", 0.001, (False, True)),
}


def cases() -> Iterator[Record]:
    for suite, (*_, misfits) in SYSTEM_SUITES.items():
        for seed, name, misfit in itertools.product(runner.seeds(5), problems.NAMES, misfits):
            yield {"suite": suite, "name": name, "misfit": misfit, "seed": seed}
    for seed, bench, rate in itertools.product(runner.seeds(3), BENCHES, RATES):
        yield {"suite": "unseen", "bench": bench, "rate": rate, "seed": seed}
    for seed, flaw, dimensions, designed in itertools.product(runner.seeds(3), FLAWS, (1, 3), (False, True)):
        yield {"suite": "rough", "flaw": flaw, "dimensions": dimensions, "designed": designed, "seed": seed}
    for seed in runner.seeds(10):
        yield {"suite": "line", "seed": seed}
        yield from (
            {"suite": "real", "name": name, "seed": seed} for name in ("turbine", "light_tunnel") if real.available()
        )


def line_problem(seed: int, limit: float = 6.0) -> problems.Problem:
    rng, bench = np.random.default_rng(seed), np.linspace(-7, 7, 100)
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": bench}, model=lambda x: x)
    tables: dict[str, Any] = {"simulation": {"x": rng.normal(size=500)}, "field": {"x": rng.normal(size=20_000)}}
    return problems.Problem(dpjax.Study([unit], dpjax.Failure("y", above=limit), **tables), float(ndtr(-limit)), {}, {})


def build(suite: str, seed: int, **case: Any) -> problems.Problem:
    if suite == "unseen":
        return unseen_problem(seed, case["bench"], case["rate"], field_rows=5_000)
    if suite == "rough":
        return rough_problem(seed=seed, **case)
    if suite == "real":
        return real.real_problem(case["name"], seed, field_rows=None)
    if suite == "line":
        return line_problem(seed)
    bench, rate, _ = SYSTEM_SUITES[suite]
    return problems.benchmark(
        case["name"],
        misfit_model=case["misfit"],
        seed=seed,
        field_rows=20_000,
        failure_rate=rate,
        designed_bench=bench == "designed",
        harmless_bench=bench == "harmless",
        stated_field=suite == "stated",
    )


def measure(suite: str, **case: Any) -> Record:
    problem = build(suite, **case)
    try:
        result = dpjax.tune(problem.study, method="smooth", progress=False)
    except dpjax.NoBoundError:
        return {"truth": problem.truth, "f_max": None}
    assert result.breakdown is not None
    parts = result.breakdown
    terms = [parts.estimate, parts.uncovered, parts.sampling, parts.worst_case]
    return {"truth": problem.truth, "f_max": result.f_max, "initial": result.initial_f_max, "terms": terms}


if __name__ == "__main__":
    runner.main("smooth", cases(), measure, __doc__)
