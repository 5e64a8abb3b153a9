"""Carrying field rows through plausible systems, as plain points. Arrays have the axes of `outputs`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dpjax.evidence.taming import without_wild
from dpjax.methods.smooth.margins import to_failure
from dpjax.methods.smooth.outputs import Systems, joined
from dpjax.methods.smooth.response import Response
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study

# The furthest values [2, dimensions] at which a component is trusted at all, given its name and what reaches it.
Ends = Callable[[str, np.ndarray], np.ndarray]


class Carried(NamedTuple):
    signals: Table
    margins: np.ndarray  # [..., 2]: to failure, and to where a component is no longer trusted
    likes: Table
    broken: dict[str, np.ndarray]  # by component, where its model gave no number


def carry(
    study: Study,
    responses: Mapping[str, Response],
    ends_of: Ends,
    field: Table,
    chances: Mapping[str, np.ndarray],
    systems: Mapping[str, Systems],
) -> Carried:
    """`field` is [rows, d]. `chances` [copies, rows, k] and `systems` are by component."""
    signals, inside = {name: values[None, None] for name, values in field.items()}, np.ones((1, 1, 1))
    broken, units, likes = {}, {}, dict(signals)
    for name, response in responses.items():
        inputs, outputs = joined(*(signals[each] for each in study.components[name].inputs)), study.outputs_of(name)
        low, high = ends_of(name, joined(*(likes[each] for each in study.components[name].inputs)))
        room = np.minimum(inputs - low, high - inputs) / np.maximum(high - low, np.finfo(float).tiny ** 0.5)
        with np.errstate(invalid="ignore", over="ignore"):
            found = response.run(np.clip(inputs, low, high), chances[name][None], systems[name])[0]
        broken[name] = ~np.all(np.isfinite(found), axis=-1)
        inside = np.where(broken[name], -1.0, np.minimum(inside, room.min(axis=-1)))
        if broken[name].any():
            found[broken[name]] = response.measured[0]
        pieces = np.split(found, np.cumsum([study.simulation[each].shape[1] for each in outputs])[:-1], axis=-1)
        signals |= dict(zip(outputs, pieces, strict=True))
        like = (
            response.like(found[:1])
            if any(e.source == name and e.target != "output" for e in study.graph.edges)
            else found[:1]
        )
        likes |= dict(
            zip(
                outputs,
                np.split(like, np.cumsum([study.simulation[each].shape[1] for each in outputs])[:-1], axis=-1),
                strict=True,
            )
        )
        for each in set(outputs) & set(study.failure.signals):
            units[each] = float(columns.spread(without_wild(study.benches[name][each])[0])[0])
    return Carried(
        signals, joined(to_failure(study.failure, signals, units)[..., None], inside[..., None]), likes, broken
    )
