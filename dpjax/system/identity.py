"""A study's identity: all about it that can change a result, in the form in which saved files keep it.

Numbers that were read are hashed, table by table, and so is everything that the study states about them. Numbers that
were computed, by a distribution, a model or an embedding, differ in their last digits between processors. Of those a
*sketch* is kept: a few weighted sums, which are compared with a tolerance.

Kernels are left out, since a result has its own. So is the code of models, which `verify` runs again. Whoever takes
a stored result without running anything must compare `behaviour` too.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.distributions import FURTHEST
from dpjax.system.rows import Remarks

if TYPE_CHECKING:
    from dpjax.system.study import Study

STATEMENTS = "statements"
_UNCHECKED = "graph and failure"  # in its place up to release 1.4, by recipes that are not kept
_TOLERANCE = 1e-6  # of a column's size, which allows for a model that computes in float32
_FREQUENCIES = np.sqrt([0.0, 2.0, 3.0])
_TAIL_SCORES = np.linspace(-FURTHEST, FURTHEST, 301)


def _given(**values: Any) -> dict[str, Any]:
    """What is not stated is left out. So a key that a later release adds changes no study's hash."""
    return {key: value for key, value in values.items() if value}


def _given_fields(record: Any) -> dict[str, Any]:
    """The same for a public dataclass, such as a `Component` or a `Failure`."""
    fields = dataclasses.fields(record)
    return {field.name: getattr(record, field.name) for field in fields if getattr(record, field.name) != field.default}


def _read_part(table: Table, computed: Sequence[str]) -> Table:
    return table | {name: np.zeros_like(table[name]) for name in computed if name in table}


def _about_rows(remarks: Remarks, computed: Sequence[str]) -> dict[str, Any]:
    """By the keys of `Rows`."""
    stated = _given(
        independent=remarks.independent,
        real_values=sorted(remarks.real_values),
        accuracy=dict(remarks.accuracy),
        complete=remarks.complete,
        averaged=remarks.averaged > 1 and remarks.averaged,
    )
    if remarks.groups is not None:
        stated["group"] = columns.digest({"": remarks.groups})
    if remarks.weights is not None:
        stated["weight"] = columns.digest({"": np.append(remarks.weights, remarks.failed_weight)})
    if remarks.failed is not None:
        failed = {name: np.nan_to_num(values, nan=np.inf) for name, values in remarks.failed.items()}
        stated["failed_values"] = columns.digest(_read_part(failed, computed))
    return stated


def _about_model(study: "Study", component: str) -> dict[str, Any]:
    model, broken = study._models[component], study.broken.get(component)
    return _given(
        given=model.function is not None,
        rng=model.is_random,
        per_row=bool(getattr(model.function, "per_row", False)),
        failed_runs=broken and (broken.failed, broken.runs),
    )


def statements(study: "Study") -> dict[str, Any]:
    """All that a study says besides its tables' numbers. Saved hashes rest on these keys, so they never change."""
    computed = study.computed_signals()
    return _given(
        components=study.components,
        models=_given(**{name: _about_model(study, name) for name in study.components}),
        failure=study.failure,
        loop=study.loop,
        rows=_given(**{place: _about_rows(each, computed.get(place, ())) for place, each in study.remarks.items()}),
        time=_given(**study.pairings),
        simulation=study.has_simulation,
        distributions=sorted(study.stated_inputs),
        correlations=sorted((*sorted(pair), rank) for *pair, rank in study.correlations),
        radii=study.radii,
        embeddings=sorted(study.embeddings),
        categorical=study.levels,
        limits=study.limits,
        shared_noise=study.shared_noise,
        parameters=study.parameters,
    )


def as_text(stated: Any) -> str:
    return json.dumps(stated, sort_keys=True, default=_given_fields)


def _tables(study: "Study") -> dict[str, Table]:
    return study.tables() | ({"field": study.whole_field} if study.stated_inputs else {})


def hashes(study: "Study") -> dict[str, str]:
    """SHA-256 of every table as it was read, and of the study's statements."""
    computed = study.computed_signals()
    of_tables = {
        place: columns.digest(_read_part(table, computed.get(place, ()))) for place, table in _tables(study).items()
    }
    return of_tables | {STATEMENTS: hashlib.sha256(as_text(statements(study)).encode()).hexdigest()}


def sketch(values: np.ndarray) -> np.ndarray:
    """Of [rows, columns]: their root mean squares, then their weighted sums [4, columns]."""
    weights = np.cos(np.outer(_FREQUENCIES, np.arange(len(values)))) / np.sqrt(len(values))
    weights[0] /= np.sqrt(len(values))  # the mean, in which errors of one sign do not cancel
    return np.vstack([np.sqrt(np.mean(values**2, axis=0)), weights @ values])


def sketches(study: "Study") -> dict[str, np.ndarray]:
    """Of each table's computed columns."""
    tables = _tables(study)
    return {place: sketch(columns.stack(tables[place], names)) for place, names in study.computed_signals().items()}


def agree(own: np.ndarray | None, saved: Any) -> bool:
    """Whether two sketches are of the same numbers, but for rounding."""
    if own is None or np.shape(saved) != own.shape:
        return False
    return bool(np.all(np.abs(own - saved) <= _TOLERANCE * own[0]))


def changed(study: "Study", hashed: Mapping[str, str], sketched: Mapping[str, Any]) -> list[str]:
    """The parts of the study that are not those from which these were taken."""
    own_hashes, own_sketches, tables = study.hashes(), sketches(study), _tables(study.labelled or study)

    # Up to release 1.4, a simulation's passes stopped short of the root. Such a result is judged by today's bound.
    is_earlier_steady_loop = _UNCHECKED in hashed and study.loop and not study.steps and not study.has_simulation

    def is_same(place: str) -> bool:
        if place == "simulation" and is_earlier_steady_loop:
            return True
        if place in sketched:
            return hashed.get(place) == own_hashes.get(place) and agree(own_sketches.get(place), sketched[place])
        # Where no sketch was kept, the hash is of all the numbers.
        return hashed.get(place) == (columns.digest(tables[place]) if place in tables else own_hashes.get(place))

    return sorted(place for place in {*tables, *hashed} - {_UNCHECKED} if not is_same(place))


def behaviour(study: "Study") -> list[Any]:
    """What a method may call, or ask for values that no table holds: models, embeddings, kernels and far tails."""
    models = {name: each.function for name, each in study._models.items()}
    tails = {}
    if study.copula is not None:
        tails = study.copula(np.outer(_TAIL_SCORES, np.ones(len(study.stated_inputs))))
    return [models, study.embeddings, study.kernels, columns.digest(tails)]
