"""Carrying field rows through plausible systems, as plain points. Arrays have the axes of `outputs`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpjax.evidence.features import evenly
from dpjax.evidence.taming import without_wild
from dpjax.methods.smooth.margins import to_failure
from dpjax.methods.smooth.outputs import Systems, joined
from dpjax.methods.smooth.reach import Reach
from dpjax.methods.smooth.response import Response
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study

_JUDGED_ROWS = 4_000  # from which a bench's reach is judged
_MOST_RUNS, _MOST_CELLS = 110_000, 20_000_000  # at a time, over all systems. They bound the memory


class Carried(NamedTuple):
    signals: Table
    # The central system's signals as a bench could show them (`Response.twins`). Coverage is judged on these, so
    # that the assumed tail of the noise is not taken for use that no bench has seen.
    twins: Table
    margins: np.ndarray  # [..., 2]: to failure, and to where a component is no longer trusted
    broken: dict[str, np.ndarray]  # by component, where its model gave no number


class Carrier:
    """The components in their order.

    Attributes:
        reaches: By component, from the first runs that were carried.
        most_runs: How many to carry at a time.
    """

    def __init__(self, study: Study, responses: Mapping[str, Response]) -> None:
        self.study, self.responses = study, responses
        self.reaches: dict[str, Reach] = {}
        self._inputs = sum(each.bench.shape[1] for each in responses.values())
        self.most_runs = min(_MOST_CELLS // (self._inputs + sum(e.chances for e in responses.values())), _MOST_RUNS)
        self._units = {
            signal: float(columns.spread(without_wild(study.benches[name][signal])[0])[0])
            for name in responses
            for signal in set(study.outputs_of(name)) & set(study.failure.signals)
        }

    def reach(self, bench: np.ndarray, arriving: np.ndarray) -> Reach:
        return Reach(bench, evenly(arriving.reshape(-1, bench.shape[1]), _JUDGED_ROWS), self._inputs)

    def carry(self, field: Table, chances: Mapping[str, np.ndarray], index: np.ndarray, factors: np.ndarray) -> Carried:
        """`field` is [rows, d], and `chances` are [copies, rows, k] by component.

        `index` and `factors` are those of `Systems`. The factors are [systems], or [components, systems].
        """
        study, factors = self.study, np.broadcast_to(factors, (len(self.responses), len(index)))
        signals = {name: values[None, None] for name, values in field.items()}
        twins, broken, inside = dict(signals), {}, np.ones((1, 1, 1))
        for (name, response), factor in zip(self.responses.items(), factors, strict=True):
            inputs, arriving = (
                joined(*(table[e] for e in study.components[name].inputs)) for table in (signals, twins)
            )
            if name not in self.reaches:
                self.reaches[name] = self.reach(response.bench, arriving)
            low, high = self.reaches[name].ends
            room = np.minimum(inputs - low, high - inputs) / np.maximum(high - low, np.finfo(float).tiny ** 0.5)
            with np.errstate(invalid="ignore", over="ignore"):
                systems = Systems(index, factor[:, None, None])
                found = response.run(np.clip(inputs, low, high), chances[name][None], systems)[0]
            broken[name] = ~np.all(np.isfinite(found), axis=-1)
            found[broken[name]] = response.measured[0]
            inside = np.where(broken[name], -1.0, np.minimum(inside, room.min(axis=-1)))
            outputs = study.outputs_of(name)
            cuts = np.cumsum([study.simulation[each].shape[1] for each in outputs])[:-1]
            read = any(set(outputs) & set(each.inputs) for each in study.components.values())
            for table, values in ((signals, found), (twins, response.twins(found[:1]) if read else found[:1])):
                table |= dict(zip(outputs, np.split(values, cuts, axis=-1), strict=True))
        margins = joined(to_failure(study.failure, signals, self._units)[..., None], inside[..., None])
        return Carried(signals, twins, margins, broken)

    def blocks(self, rows: int, runs_per_row: int) -> list[np.ndarray]:
        """Each is spread through the whole table."""
        count = -(-rows // max(self.most_runs // runs_per_row, 1))
        return [np.arange(first, rows, count) for first in range(count)]
