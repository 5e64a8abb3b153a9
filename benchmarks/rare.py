"""Failures of 10⁻⁵ to 10⁻⁸ under the smooth method. The Kriging peer needs the extra `benchmarks`.

| suite | what it tests |
| --- | --- |
| benches | Misfit models and hypercube benches, beside plain draws and Kriging with subset simulation |
| noisy | The same with noise on the last bench, which the real system does not have |
| plans | Benches that end short of the tail, and get the rows that `plan` asks for |
| streams | The sampler's own limit: exact components, with other streams of random numbers |
"""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import dpjax
from benchmarks import runner
from benchmarks.markdown import invalid, percent, table, where
from benchmarks.rare_problems import HIDDEN, SYSTEMS, compile_for, rare_problem
from benchmarks.runner import Record
from dpjax.methods.smooth import parts

_NOISE, _STREAMS = 0.01, 20  # in deviations of y; and for each system
_SHORT, _REQUIRED, _PLANS = 1e-4, 3.0, 3  # the share beyond each end of such a bench, times the truth, and at most


def cases() -> Iterator[Record]:
    for name, seed in itertools.product(SYSTEMS, runner.seeds(5)):
        yield {"suite": "benches", "name": name, "seed": seed}
    for suite, name in itertools.product(("noisy", "plans"), SYSTEMS):
        yield {"suite": suite, "name": name, "seed": runner.seeds(1)[0]}
    for name, seed in itertools.product(SYSTEMS | HIDDEN, runner.seeds(_STREAMS)):
        yield {"suite": "streams", "name": name, "seed": seed}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def with_plain_draws(study: dpjax.Study) -> dpjax.Study:
    """The same field from a sampler, whose tail cannot be searched."""
    components = [
        dataclasses.replace(each, data=study.benches[name], model=study.callable_model(name))
        for name, each in study.components.items()
    ]
    return dpjax.Study(components, study.failure, field=lambda rng, rows: study.whole_field)


def planned(name: str, seed: int) -> Record:
    problem = rare_problem(name, seed, span=_SHORT)
    study, rows = problem.study, list[int]()
    before = found = runner.tuned(study, method="smooth")
    while len(rows) < _PLANS and (found or 1.0) > _REQUIRED * problem.truth:
        plan = dpjax.plan(study, require=_REQUIRED * problem.truth, method="smooth")
        for part, points in plan.points.items():
            (output,) = study.outputs_of(part)
            new = points | {output: problem.system[output](np.column_stack(list(points.values())))}
            study = study.with_data(part, {key: np.append(each, new[key]) for key, each in study.benches[part].items()})
        rows, found = [*rows, sum(plan.rows.values())], runner.tuned(study, method="smooth")
    return {"truth": problem.truth, "before": before, "rows": rows, "f_max": found}


def measure(suite: str, name: str, seed: int) -> Record:
    if suite == "plans":
        return planned(name, seed)
    problem = rare_problem(name, seed, noise=_NOISE * (suite == "noisy"), exact=suite == "streams")
    study, record = problem.study, {"truth": problem.truth}
    if suite == "streams":
        with mock.patch.object(parts, "STREAM", seed):
            return record | {"f_max": runner.floor(study, "smooth")}
    if suite == "noisy":
        return record | {"f_max": runner.tuned(study, method="smooth")}
    from benchmarks.kriging import estimate

    compile_for(name)
    plain, (below, above) = with_plain_draws(study), study.failure._band  # type: ignore[union-attr]
    for key, work in {
        "f_max": lambda: runner.tuned(study, method="smooth"),
        "plain": lambda: runner.tuned(plain, method="smooth"),
        "kriging": lambda: estimate(study, above, below, seed),
    }.items():
        record[key], record[f"{key}_seconds"] = _timed(work)
    return record


def _over_truth(runs: list[Record], key: str = "f_max") -> str:
    ratio = np.median(percent(runs, key) / percent(runs, "truth"))
    return f"{float(f'{ratio:.3g}'):,g} ({invalid(runs, key)} of {len(runs)})"


def _time(runs: list[Record], peer: str) -> str:
    return f"{np.median([run['f_max_seconds'] / run[f'{peer}_seconds'] for run in runs]):.1f}"


def benches() -> str:
    def cells(**wanted: Any) -> list[str]:
        runs, noisy = (where(runner.load("rare"), suite=suite, **wanted) for suite in ("benches", "noisy"))
        values = _over_truth(runs), _over_truth(noisy), _over_truth(runs, "kriging")
        return [*values, _time(runs, "plain"), _time(runs, "kriging")]

    rows = [(name, len(s.inputs), s.regions, f"{s.rate:.0e}", *cells(name=name)) for name, s in SYSTEMS.items()]
    header = ("system", "inputs", "regions", "truth", "F_max", "with noise", "Kriging")
    return table((*header, "time over plain", "time over Kriging"), [*rows, ("**all**", "", "", "", *cells())])


def streams() -> str:
    runs = where(runner.load("rare"), suite="streams")
    groups = {"the systems above": [run for run in runs if run["name"] in SYSTEMS]}
    groups |= {name: where(runs, name=name) for name in HIDDEN}
    rows = (
        (name, _over_truth(own), f"{np.min(percent(own) / percent(own, 'truth')):.2f}") for name, own in groups.items()
    )
    return table(("exact components", "F_max over the truth", "lowest"), rows)


def plans() -> str:
    runs = where(runner.load("rare"), suite="plans")
    met = [run for run in runs if (run["f_max"] or 1.0) <= _REQUIRED * run["truth"]]
    cells = _over_truth(runs, "before"), f"{np.median([sum(run['rows']) for run in runs]):g}", _over_truth(runs)
    counts = (f"{sum(len(run['rows']) <= most for run in met)} of {len(runs)}" for most in (1, _PLANS))
    return table(("before", "rows planned", "after", "met by one plan", f"met by {_PLANS}"), [(*cells, *counts)])


if __name__ == "__main__":
    runner.main("rare", cases(), measure, __doc__)
