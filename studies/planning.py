"""Benches of 30 rows that get as many again: where `dpjax.plan` wants them, or without a plan."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

import dpjax
from dpjax import problems
from dpjax.system import columns
from dpjax.system.columns import Table
from studies import rigs
from studies.unseen import unseen_problem

START, ROUNDS, RATE = 30, 3, 0.1
_FIELD_ROWS = {"smooth": 5_000, "safeguarded": 300}
Rig = Callable[[str, np.ndarray], Table]  # measures a component at these inputs


def _synthetic_rig(problem: problems.Problem) -> Rig:
    def measure(name: str, inputs: np.ndarray) -> Table:
        part = problem.study.components[name]
        return dict(zip(part.inputs, inputs.T[..., None], strict=True)) | {
            part.outputs[0]: problem.system[name](*inputs.T)[:, None]
        }

    return measure


def _real_signals(problem: problems.Problem) -> Table:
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
    if name in rigs.RIGS:
        ranges = {key: values[:, None] for key, values in rigs.measurements(rigs.RIGS[name].file).items()}
        problem = rigs.real_problem(name, seed, 2 * START, min(field_rows, columns.row_count(ranges) // 2))
    elif name in problems.NAMES:
        problem = problems.benchmark(name, misfit_model=True, seed=seed, bench_rows=2 * START, field_rows=field_rows)
    else:
        problem = unseen_problem(seed, name, RATE, 2 * START, field_rows)
    whole = study = problem.study
    for part, bench in whole.benches.items():
        study = study.with_data(part, columns.take(bench, np.arange(START)))
    if name in rigs.RIGS:
        rig, other = _real_rig(study, ranges), _real_rig(study, ranges)
    else:
        rig = other = _synthetic_rig(problem)
        ranges = _real_signals(problem)
    return problem.truth, study, _evenly_spread(study, other, ranges, seed) if method == "smooth" else whole, rig


def planned_problem(method: str, name: str, seed: int) -> problems.Problem:
    """After three planned rounds."""
    truth, study, _, rig = build(method, name, seed)
    for _ in range(ROUNDS):
        try:
            plan = dpjax.plan(study, rows=START * len(study.benches) // ROUNDS, costs={"field": np.inf}, method=method)
        except dpjax.NoBoundError:  # it gets no bound either
            break
        for part in (part for part, count in plan.rows.items() if count):
            study = with_rows(study, part, rig(part, np.column_stack(list(plan.points[part].values()))))
    return problems.Problem(study, truth, {}, {})
