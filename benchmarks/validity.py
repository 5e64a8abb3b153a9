"""How often `dpjax.tune` gives a bound below the truth, and how tight it is. Default settings throughout."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import dpjax
from benchmarks import real, runner
from benchmarks.runner import SEEDS, Record
from benchmarks.unseen import BENCHES, RATES, pocket_problem, unseen_problem
from dpjax import problems

SHIFTS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
SIZES = (100, 300, 1000)
GROWING_SHIFTS = (0.0, 1.0, 2.0)
GROWING_SEEDS = range(2349, 2359)
REAL = (
    ("hydraulic", True),
    ("hydraulic", False),
    ("light_tunnel", False),
    ("turbine", False),
)  # and whether it looks up
GLOOM = 1.5  # added to the output of a gloomy model


def cases() -> Iterator[Record]:
    for seed, name, misfit, biased in itertools.product(SEEDS, problems.NAMES, (False, True), (False, True)):
        case = {"method": "safeguarded", "name": name, "misfit": misfit, "biased": biased, "seed": seed}
        # Off the field, only the hardest simulation is tried.
        yield from ({"suite": suite, **case} for suite in ("paper", "harmless")[: 1 + (misfit and biased)])
    for method, shift, seed in itertools.product(("safeguarded", "paper"), SHIFTS, range(2349, 2369)):
        yield {"suite": "shift", "method": method, "shift": shift, "seed": seed}
    for seed, bench, rate in itertools.product(SEEDS[:3], BENCHES, RATES):
        yield {"suite": "unseen", "method": "safeguarded", "bench": bench, "rate": rate, "seed": seed}
    for seed, (name, lookup) in itertools.product(range(2349, 2369), REAL if real.available() else ()):
        yield {"suite": "real", "method": "safeguarded", "name": name, "lookup": lookup, "seed": seed}
    yield from _growing_cases()


def _growing_cases() -> Iterator[Record]:
    """A case without `rows` has 100, so the suites above supply that size."""
    default = {"method": "safeguarded"}
    for rows in SIZES:
        for dimensions, seed in itertools.product((1, 2), range(2349, 2369)):
            yield {"suite": "pocket", **default, "dimensions": dimensions, "seed": seed, "rows": rows}
        for seed in GROWING_SEEDS:
            yield {"suite": "gloomy", **default, "seed": seed, "rows": rows}
    for rows in SIZES[1:]:
        for seed, name in itertools.product(SEEDS[:2], problems.NAMES):
            case = {"name": name, "misfit": False, "biased": False}
            yield {"suite": "paper", **default, **case, "seed": seed, "rows": rows}
        for shift, seed in itertools.product(GROWING_SHIFTS, GROWING_SEEDS):
            yield {"suite": "shift", **default, "shift": shift, "seed": seed, "rows": rows}


def build(suite: str, seed: int, rows: int = 100, **case: Any) -> problems.Problem:
    sizes: dict[str, Any] = {"bench_rows": rows, "field_rows": rows, "simulation_rows": max(500, rows)}
    if suite == "shift":
        return problems.linear_gaussian(field_shift=case["shift"], seed=seed, **sizes)
    if suite == "gloomy":
        return problems.linear_gaussian(model_offset=GLOOM, seed=seed, **sizes)
    if suite == "unseen":
        return unseen_problem(seed, case["bench"], case["rate"], rows)
    if suite == "real":
        return real.real_problem(case["name"], seed, lookup=case["lookup"])
    if suite == "pocket":
        return pocket_problem(seed, case["dimensions"], rows)
    return problems.benchmark(
        case["name"],
        misfit_model=case["misfit"],
        biased_input=case["biased"],
        harmless_bench=suite == "harmless",
        seed=seed,
        **sizes,
    )


def measure(suite: str, method: str, **case: Any) -> Record:
    problem = build(suite, **case)
    record: Record = {"truth": problem.truth}
    if (suite, method) == ("paper", "safeguarded") and "rows" not in case:
        record |= {f"mccp{level}": dpjax.mccp(problem.study, confidence=level / 100) for level in (95, 99)}
        record["surr_model"] = dpjax.surr_model(problem.study)
    try:
        result = dpjax.tune(problem.study, method=method, progress=False)
    except dpjax.NoBoundError:
        return record | {"f_max": None}
    return record | {
        "f_max": result.f_max,
        "initial": result.initial_f_max,
        "terms": result.breakdown and dataclasses.astuple(result.breakdown),
    }


if __name__ == "__main__":
    runner.main("validity", cases(), measure, __doc__)
