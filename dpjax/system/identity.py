"""How a saved file recognises its study.

Numbers that were read are hashed. Numbers that were computed, by a distribution, a model or an embedding, differ in
their last digits between processors. Of those a few weighted sums are kept, and compared with a tolerance.
"""

import hashlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dpjax.system import columns

if TYPE_CHECKING:
    from dpjax.system.study import Study

_TOLERANCE = 1e-6  # of a column's size, which allows for a model that computes in float32
_FREQUENCIES = np.sqrt([0.0, 2.0, 3.0])


def hashes(study: "Study") -> dict[str, str]:
    """SHA-256 of every table as it was read, and of what the study says about them."""
    computed, found = study.computed_signals(), {}
    repeats = [name for name, component in study.components.items() if component.repeats]
    description = repr((study.edges, study.failure, sorted(study.radii.items()), repeats))
    stated = {
        place: identity
        for place, each in sorted(study.remarks.items())
        if (identity := each.identity(computed.get(place, ())))
    }
    description += repr((stated, sorted(study.levels.items()))) if stated or study.levels else ""
    kinds = [(name, each.exact) for name, each in study.components.items() if each.exact or each.calibrated]
    description += repr((kinds, study.shared_noise)) if kinds or study.shared_noise else ""
    description += repr((study.loop.feedback, study.loop.start, study.loop.steps)) if study.loop else ""
    for place, table in _tables(study).items():
        found[place] = columns.digest(table | {name: 0 * table[name] for name in computed.get(place, ())})
    return found | {"graph and failure": hashlib.sha256(description.encode()).hexdigest()}


def _tables(study: "Study") -> dict[str, columns.Table]:
    if not study.stated_inputs:
        return study.tables()
    kind = np.float32 if study.graph.by_name is None else float  # as formats 1 and 2 hashed a drawn field
    return study.tables() | {"field": {name: each.astype(kind, copy=False) for name, each in study.whole_field.items()}}


def sketches(study: "Study") -> dict[str, np.ndarray]:
    """Per table with computed columns: their root mean squares, then their weighted sums [4, columns]."""
    found, tables = {}, _tables(study)
    for place, names in study.computed_signals().items():
        values = columns.stack(tables[place], names)
        weights = np.cos(np.outer(_FREQUENCIES, np.arange(len(values)))) / np.sqrt(len(values))
        weights[0] /= np.sqrt(len(values))  # the mean, in which errors of one sign do not cancel
        found[place] = np.vstack([np.sqrt(np.mean(values**2, axis=0)), weights @ values])
    return found


def changed(study: "Study", hashed: Mapping[str, str], sketched: Mapping[str, Any]) -> list[str]:
    """The parts of the study that are not those from which these were taken."""
    own = study.hashes()
    differing = {place for place in {*own, *hashed} if own.get(place) != hashed.get(place)}
    for place, sketch in sketches(study).items():
        other = sketched.get(place, ())
        if np.shape(other) != sketch.shape or not np.all(np.abs(sketch - other) <= _TOLERANCE * sketch[0]):
            differing.add(place)
    return sorted(differing)
