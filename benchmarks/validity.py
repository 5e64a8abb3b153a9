"""How often `dpjax.tune` gives a bound below the truth, and how tight it is. Default settings throughout."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import dpjax
from benchmarks import runner
from benchmarks.runner import SEEDS, Record
from benchmarks.unseen import BENCHES, RATES, unseen_problem
from dpjax import problems

SHIFTS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
GROWING = ("single_borehole", "single_branin", "single_four_branch", "chained_solvers")


def cases() -> Iterator[Record]:
    for method, suite in (("safeguarded", "paper"), ("safeguarded", "harmless"), ("paper", "harmless")):
        for seed, name, misfit, biased in itertools.product(SEEDS, problems.NAMES, (False, True), (False, True)):
            yield {"suite": suite, "method": method, "name": name, "misfit": misfit, "biased": biased, "seed": seed}
    for method, shift, seed in itertools.product(("safeguarded", "paper"), SHIFTS, range(2349, 2369)):
        yield {"suite": "shift", "method": method, "shift": shift, "seed": seed}
    for rows, name, seed in itertools.product((100, 300, 1000), GROWING, SEEDS[:2]):
        yield {"suite": "growth", "method": "safeguarded", "name": name, "rows": rows, "seed": seed}
    for seed, bench, rate in itertools.product(SEEDS[:3], BENCHES, RATES):
        yield {"suite": "unseen", "method": "safeguarded", "bench": bench, "rate": rate, "seed": seed}


def build(suite: str, seed: int, **case: Any) -> problems.Problem:
    if suite == "shift":
        return problems.linear_gaussian(field_shift=case["shift"], seed=seed)
    if suite == "unseen":
        return unseen_problem(seed, case["bench"], case["rate"])
    if suite == "growth":
        rows = case["rows"]
        return problems.benchmark(
            case["name"], seed=seed, bench_rows=rows, field_rows=rows, simulation_rows=max(500, rows)
        )
    return problems.benchmark(
        case["name"],
        misfit_model=case["misfit"],
        biased_input=case["biased"],
        harmless_bench=suite == "harmless",
        seed=seed,
    )


def measure(suite: str, method: str, **case: Any) -> Record:
    problem = build(suite, **case)
    record: Record = {"truth": problem.truth}
    if (suite, method) == ("paper", "safeguarded"):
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
        "tightness": [edge.tightness for edge in result.edges.values() if edge.tightness is not None],
    }


if __name__ == "__main__":
    runner.main("validity", cases(), measure, __doc__)
