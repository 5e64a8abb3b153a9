"""Copies of a study for dpjax's own use."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpjax import limits
from dpjax.errors import StudyError
from dpjax.system import categories, columns, set_points
from dpjax.system.columns import Table, named_generator
from dpjax.system.component import KeptModel
from dpjax.system.drawn import field_at
from dpjax.system.failure import Failure
from dpjax.system.parameters import at_values, with_columns
from dpjax.system.study import Study
from dpjax.system.use import Use


def unlabelled(study: Study) -> Study:
    """What a method works on: a copy that owes nothing to spelling.

    Its levels are in the order of their first rows, whatever their labels, and each set point has one value.
    """
    if study.labelled:
        return study
    tables = [study.whole_field, study.simulation, *study.benches.values(), study.system_tests]
    orders = {name: categories.first_seen(tables, name) for name, levels in study.levels.items() if levels}
    inputs = {signal for each in study.components.values() for signal in each.inputs} - set(orders)
    spellings = {
        name: found for name in inputs if (found := set_points.spellings(name, study.benches.values(), tables))
    }
    if not orders and not spellings:
        return study

    def changed(table: Table) -> Table:
        return categories.reordered(set_points.respelled(table, spellings), orders)

    other = copy.copy(study)
    other.labelled = study
    other.levels = {name: tuple(study.levels[name][index] for index in order) for name, order in orders.items()}
    other.benches = {name: changed(table) for name, table in study.benches.items()}
    for key in ("simulation", "field", "whole_field", "system_tests"):
        setattr(other, key, changed(getattr(study, key)))
    return other


def as_labelled(study: Study, table: Table) -> Table:
    """With its levels back in the user's order, which kernels and their lengthscales follow."""
    listed = study.labelled.levels if study.labelled else study.levels
    return categories.reordered(table, {n: [own.index(e) for e in listed[n]] for n, own in study.levels.items()})


def restated(study: Study, **members: Any) -> Study:
    """With other statements about the same tables."""
    changed = copy.copy(study)
    vars(changed).update(members)
    return changed


def with_limit(study: Study, limit: float) -> Study:
    """Its failure is one signal with a harmful side, which gets this limit."""
    failure = study.failure
    if not isinstance(failure, Failure) or (failure.side is None and len(failure.thresholds) > 1):
        raise StudyError(
            "failure: a limit can be found for one side of one signal. Give that signal alone, with "
            'side = "above" or "below".'
        )
    side = failure.side or ("above" if failure.above is not None else "below")
    limits: dict[str, Any] = {"above": None, "below": None, "side": None, "range": None, side: limit}
    return restated(study, failure=dataclasses.replace(failure, **limits))


def on_rows(study: Study, use: Use) -> Study:
    """With only these rows of its field, even if that is stated."""
    return restated(study, use=use, _copula=KeptModel(None, ""))


def given_score(study: Study, name: str, score: float, rows: int) -> Study:
    """With so many new draws of its stated field, in which this input has the value of that normal score."""
    assert study.copula is not None
    changed = restated(study, _copula=KeptModel(study.copula.given(name, score), "a stated distribution"))
    field = field_at(changed, named_generator(0, "given").standard_normal((rows, len(study.stated_inputs))))
    return restated(
        changed, whole_field=field, field=columns.take(field, np.arange(min(rows, columns.row_count(study.field))))
    )


def with_field_at(study: Study, values: Mapping[str, float]) -> Study:
    """As `with_parameters`, but its simulation stays as it is, so that no model runs."""
    parameters = at_values(study.parameters, values)
    field, whole_field = (
        with_columns({name: table[name] for name in study.sampled_inputs}, parameters)
        for table in (study.field, study.whole_field)
    )
    return restated(study, parameters=parameters, field=field, whole_field=whole_field)


def with_runs(study: Study, name: str, inputs: np.ndarray, outputs: np.ndarray) -> Study:
    """With these runs of an exact component as its bench, for a method that weights bench rows."""
    bench = columns.unstack(inputs, study.components[name].inputs, study.simulation)
    bench |= columns.unstack(outputs, study.outputs_of(name), study.simulation)
    return restated(study, benches=study.benches | {name: bench})


def thinned(study: Study, seed: int, dense: bool) -> Study:
    """A copy small enough to search on, or the study itself. Never the source of a reported bound.

    `dense` says that the programs have one weight per operating point, so that benches must be smaller.
    """

    def thin(table: Table, key: str, groups: np.ndarray | None = None) -> Table:
        most = limits.SEARCH_TABLE_ROWS if groups is None else limits.SEARCH_BENCH_ROWS
        groups = np.arange(columns.row_count(table)) if groups is None else groups
        if groups.max() < most:
            return table
        kept = named_generator(seed, key).choice(groups.max() + 1, most, replace=False)
        return columns.take(table, np.isin(groups, kept))

    small = copy.copy(study)
    small.remarks = {place: each._replace(groups=None, steps=None) for place, each in study.remarks.items()}
    small.benches = study.benches | {
        name: thin(study.benches[name], study.graph.key(name), study.point_of_row(name) if dense else None)
        for name in study.measured
    }
    small.simulation, small.field = thin(study.simulation, "simulation"), study.field and thin(study.field, "field")
    pairs = zip([small.field, *small.tables().values()], [study.field, *study.tables().values()], strict=True)
    return study if all(a is b for a, b in pairs) else small
