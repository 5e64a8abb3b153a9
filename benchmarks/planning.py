"""Rows chosen by `dpjax.plan`, against as many chosen without it: 30 per bench, and as many again in three rounds."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.stats import norm, qmc

import dpjax
from benchmarks import real, runner
from benchmarks.runner import Record
from benchmarks.unseen import BENCHES, unseen_problem
from dpjax import problems
from dpjax.system import columns
from dpjax.system.columns import Table

START, ROUNDS, RATE = 30, 3, 0.1
_FIELD_ROWS = {"smooth": 5_000, "safeguarded": 300}
Rig = Callable[[str, np.ndarray], Table]  # measures a component at these inputs


def cases() -> Iterator[Record]:
    for seed in runner.seeds(5):
        yield from ({"method": "smooth", "name": name, "seed": seed} for name in (*problems.NAMES, "field", "box"))
        yield from ({"method": "safeguarded", "name": name, "seed": seed} for name in BENCHES[1:])
    for seed in runner.seeds(20):
        yield {"method": "smooth", "name": "four_branch", "seed": seed}
        yield from ({"method": "smooth", "name": name, "seed": seed} for name in real.RIGS if real.available())
    for seed in runner.seeds(5 * real.available()):
        yield {"method": "safeguarded", "name": "light_tunnel", "seed": seed}


def _synthetic_rig(problem: problems.Problem) -> Rig:
    def measure(name: str, inputs: np.ndarray) -> Table:
        part = problem.study.components[name]
        return dict(zip(part.inputs, inputs.T[..., None], strict=True)) | {
            part.outputs[0]: problem.system[name](*inputs.T)[:, None]
        }

    return measure


def real_signals(problem: problems.Problem) -> Table:
    """Of the real system, on every row of the field."""
    signals, rig = dict(problem.study.whole_field), _synthetic_rig(problem)
    for name in problem.study.components:
        signals |= rig(name, problem.study.inputs_of(name, signals))
    return signals


def _real_rig(study: dpjax.Study, table: Table) -> Rig:
    """A point takes the nearest row that no table has used."""
    free = np.ones(columns.row_count(table), bool)
    for used in (study.field, *study.benches.values()):
        taken = set(map(bytes, columns.stack(used, list(used))))
        free &= [bytes(row) not in taken for row in columns.stack(table, list(used))]

    def measure(name: str, inputs: np.ndarray) -> Table:
        rows, chosen = study.inputs_of(name, table), []
        for distances in cdist(inputs / rows.std(axis=0), rows / rows.std(axis=0)):
            chosen.append(np.argmin(np.where(free, distances, np.inf)))
            free[chosen[-1]] = False
        return columns.take(table, np.array(chosen))

    return measure


def with_rows(study: dpjax.Study, name: str, new: Table) -> dpjax.Study:
    return study.with_data(
        name, {key: np.concatenate([values, new[key]]) for key, values in study.benches[name].items()}
    )


def _evenly_spread(study: dpjax.Study, rig: Rig, ranges: Table, seed: int) -> dpjax.Study:
    """A Latin hypercube over the range of each component's inputs in real use."""
    rng = np.random.default_rng([seed, 83])
    for name in study.components:
        seen = study.inputs_of(name, ranges)
        shares = (np.argsort(rng.random((START, seen.shape[1])), axis=0) + rng.random((START, seen.shape[1]))) / START
        study = with_rows(study, name, rig(name, seen.min(axis=0) + np.ptp(seen, axis=0) * shares))
    return study


def build(method: str, name: str, seed: int) -> tuple[float, dpjax.Study, dpjax.Study, Rig]:
    """The truth, the first study, the one with as many rows again chosen without a plan, and the rig."""
    field_rows = _FIELD_ROWS[method]
    if name in real.RIGS:
        ranges = {key: values[:, None] for key, values in real.measurements(real.RIGS[name].file).items()}
        problem = real.real_problem(name, seed, 2 * START, min(field_rows, columns.row_count(ranges) // 2))
    elif name in problems.NAMES:
        problem = problems.benchmark(name, misfit_model=True, seed=seed, bench_rows=2 * START, field_rows=field_rows)
    else:
        problem = unseen_problem(seed, name, RATE, 2 * START, field_rows)
    whole = study = problem.study
    for part, bench in whole.benches.items():
        study = study.with_data(part, columns.take(bench, np.arange(START)))
    if name in real.RIGS:
        rig, other = _real_rig(study, ranges), _real_rig(study, ranges)
    else:
        rig = other = _synthetic_rig(problem)
        ranges = real_signals(problem)
    return problem.truth, study, _evenly_spread(study, other, ranges, seed) if method == "smooth" else whole, rig


def _after(plan: dpjax.Plan, study: dpjax.Study, rig: Rig) -> dpjax.Study:
    for part in (part for part, count in plan.rows.items() if count):
        study = with_rows(study, part, rig(part, np.column_stack(list(plan.points[part].values()))))
    return study


def _four_branch(seed: int) -> Record:
    """The series system of the reliability literature, with k = 6: no model, a stated field, and six rounds of 16."""

    def rig(name: str, inputs: np.ndarray) -> Table:
        along, across = np.abs([inputs[:, :1] + inputs[:, 1:], inputs[:, :1] - inputs[:, 1:]])
        margin = np.minimum(3 + 0.1 * across**2 - along / 2**0.5, 6 / 2**0.5 - across)
        return {"a": inputs[:, :1], "b": inputs[:, 1:], "margin": margin}

    # In turned coordinates the system passes where |u| < 3 and |v| < 3 + u² / 5.
    truth = 1 - quad(lambda u: norm.pdf(u) * (2 * norm.cdf(3 + u**2 / 5) - 1), -3, 3)[0]
    bench = rig("unit", 10 * qmc.LatinHypercube(2, seed=seed).random(START) - 5)
    unit = dpjax.Component("unit", ["a", "b"], ["margin"], bench, model=lambda a, b: np.zeros(len(a)))
    study = dpjax.Study([unit], dpjax.Failure("margin", below=0.0), field=dict.fromkeys("ab", norm()), seed=seed)
    for _ in range(6):
        study = _after(dpjax.plan(study, rows=16, method="smooth"), study, rig)
    return {"truth": truth, "f_max": runner.tuned(study, method="smooth")}


def measure(method: str, name: str, seed: int) -> Record:
    if name == "four_branch":
        return _four_branch(seed)
    truth, study, unplanned, rig = build(method, name, seed)
    forecast, seconds = (0.0, 1.0), 0.0
    try:
        # The forecast that is judged is the hardest: of all rows at once, from the first tables.
        first = dpjax.plan(study, rows=START * len(study.benches), costs={"field": np.inf}, method=method)
        for _ in range(ROUNDS):
            began = time.perf_counter()
            plan = dpjax.plan(study, rows=START * len(study.benches) // ROUNDS, costs={"field": np.inf}, method=method)
            forecast, seconds = plan.forecast, time.perf_counter() - began
            study = _after(plan, study, rig)
    except dpjax.NoBoundError:
        return {"truth": truth, "f_max": None, "unplanned": runner.tuned(unplanned, method=method)}
    record: Record = {"truth": truth, "before": first.f_max, "first_forecast": first.forecast, "forecast": forecast}
    record["f_max"] = runner.tuned(study, method=method)
    began = time.perf_counter()
    record["unplanned"] = runner.tuned(unplanned, method=method)
    return record | {"plan_seconds": seconds, "tune_seconds": time.perf_counter() - began}


if __name__ == "__main__":
    runner.main("planning", cases(), measure, __doc__)
