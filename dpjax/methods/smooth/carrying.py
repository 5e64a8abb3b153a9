"""Carrying field rows through plausible systems, as plain points. Arrays have the axes of `outputs`."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from dpjax.evidence.features import evenly
from dpjax.evidence.leeway import OFFSETS, Chances, Costs, Leeway
from dpjax.evidence.margins import also_rounded, to_failure, units_of
from dpjax.methods.smooth.outputs import Systems, joined
from dpjax.methods.smooth.reach import Reach
from dpjax.methods.smooth.response import Response
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study

JUDGED_ROWS = 4_000  # from which a bench's reach is judged
BROKEN = 1  # the gap, along no single input, in which a model fails
_MOST_RUNS, _MOST_CELLS = 110_000, 20_000_000  # at a time, over all systems. They bound the memory


class Carried(NamedTuple):
    signals: Table
    # The central system's signals as a bench could show them (`Response.twins`). Coverage is judged on these, so
    # that the assumed tail of the noise is not taken for use that no bench has seen.
    twins: Table
    arriving: dict[str, np.ndarray]  # by component, its inputs among those, as its bench's sensors would read them
    margins: np.ndarray  # [..., 2]: to failure, and to where a component is no longer trusted
    broken: dict[str, np.ndarray]  # by component, where its model gave no number
    clipped: list[np.ndarray]  # for each of the carrier's clips, where the signal lies beyond it
    # Of a loop's runs [copies, rows], in the central system:
    unsettled: Any = False  # they diverge, or do not settle
    left_at: Any = 0  # the step, from 1, at which they first leave a bench


def _shifted(values: np.ndarray, shift: Any) -> np.ndarray:
    return values + shift if np.ndim(shift) else values


class Carrier:
    """The components in their order, for inputs that were read in the table `source`.

    Attributes:
        reaches: By component with a bench, from the first runs that were carried.
        width: The random numbers that one run takes.
        most_runs: How many to carry at a time.
        clips: Those that hide whether the system fails.
    """

    noise_runs = 40_000  # to which a field is repeated where there is noise
    trials = 5  # systems that every run goes through: the central one, and pairs of exaggerated ones
    sampled = 1_024  # runs, which go through all systems

    def __init__(
        self, study: Study, responses: Mapping[str, Response], source: str = "field", widening: float = 1.0
    ) -> None:
        self.study, self.responses = study, responses
        self.leeway = Leeway(study, {name: each.chancy for name, each in responses.items()}, source, widening)
        self.clips = [clip for each in responses.values() for clip in each.clips if clip.hides]
        self.reaches: dict[str, Reach] = {}
        self._inputs = sum(each.bench.shape[1] for each in responses.values())
        self.width = sum(each.chances for each in responses.values())
        self.most_runs = min(_MOST_CELLS // (self._inputs + self.width), _MOST_RUNS)
        # The outputs that a component reads, in this pass or the next.
        self._read = {signal for each in study.components.values() for signal in each.inputs}
        self._read |= set(study.loop.feedback.values() if study.loop else ())
        self._units = units_of(study)
        steps = {
            signal: (study.benches[name][signal][0, 0], step)
            for name, response in responses.items()
            for column, step in response.steps.items()
            if (signal := study.labels(study.outputs_of(name))[column]) in study.failure.signals
        }
        self._failure = also_rounded(study.failure, steps)

    def like(self, source: str = "field", widening: float = 1.0) -> "Carrier":
        """With the same reaches."""
        other = type(self)(self.study, self.responses, source, widening)
        other.reaches = self.reaches
        return other

    def reach(self, bench: np.ndarray, arriving: np.ndarray) -> Reach:
        return Reach(bench, evenly(arriving.reshape(-1, bench.shape[1]), JUDGED_ROWS), self._inputs)

    def carry(
        self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray, widening: float | None = None
    ) -> Carried:
        """`field` is [rows, d], and `chances` are [copies, rows, k], as `Leeway` has them.

        `index` and `factors` are those of `Systems`. The factors are [systems], or [components, systems].
        `widening` replaces the leeway's.
        """
        signals = {name: values[None, None] for name, values in field.items()}
        return self.one_pass(signals, dict(signals), chances, index, factors, widening)

    def margins_in(self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Those that `carry` gives, without a look at coverage."""
        return self.carry(field, chances, index, factors).margins

    def one_pass(
        self,
        signals: Table,
        twins: Table,
        chances: Chances,
        index: np.ndarray,
        factors: np.ndarray,
        widening: float | None,
    ) -> Carried:
        """It adds each component's outputs to the first two. `twins` may be empty once the reaches are known."""
        study, arriving, broken, inside = self.study, {}, {}, np.ones((1, 1, 1))
        clipped: list[np.ndarray] = []
        factors = np.broadcast_to(factors, (len(self.responses), len(index)))
        for (name, response), factor in zip(self.responses.items(), factors, strict=True):
            component, shift = study.components[name], self.leeway.at_inputs(name, chances)
            inputs = _shifted(joined(*(signals[each] for each in component.inputs)), shift)
            if twins:
                arriving[name] = _shifted(joined(*(twins[each] for each in component.inputs)), shift)
            if not component.exact:
                if name not in self.reaches:
                    self.reaches[name] = self.reach(response.bench, arriving[name])
                low, high = self.reaches[name].ends
                room = np.minimum(inputs - low, high - inputs) / np.maximum(high - low, np.finfo(float).tiny ** 0.5)
                inputs, inside = np.clip(inputs, low, high), np.minimum(inside, room.min(axis=-1))
            with np.errstate(invalid="ignore", over="ignore"):
                systems = Systems(index, factor[:, None, None], widening or self.leeway.widening)
                found = response.run(inputs, chances[name][None], systems)[0]
            broken[name] = ~np.all(np.isfinite(found), axis=-1)
            if (unused := response.model.fails_unused(inputs)) is not None:
                broken[name] = broken[name] | unused
            if broken[name].any():
                found[broken[name]], inside = response.measured[0], np.where(broken[name], -1.0, inside)
            for clip in (each for each in self.clips if each.component == name):
                room = clip.room(found) / np.ptp(response.measured[:, clip.column])
                inside, clipped = np.minimum(inside, room), [*clipped, room[0] < 0]
            outputs, shift = study.outputs_of(name), self.leeway.at_outputs(name, chances)
            signals |= columns.unstack(_shifted(found, shift), outputs, study.simulation)
            if twins:
                shown = found[:1] if self._read.isdisjoint(outputs) else response.twins(found[:1])
                twins |= columns.unstack(_shifted(shown, shift), outputs, study.simulation)
        margins = joined(to_failure(self._failure, signals, self._units)[..., None], inside[..., None])
        return Carried(signals, twins, arriving, margins, broken, clipped)

    def gaps(self, carried: Carried, name: str) -> np.ndarray:
        """[copies, rows, d + 1] in the central system, as `Reach.gaps`. A run that breaks the model is outside too."""
        inputs, broken = carried.arriving[name][0], carried.broken[name][0]
        shape = *np.broadcast_shapes(inputs.shape[:-1], broken.shape), inputs.shape[-1] + 1
        gaps = np.full((*inputs.shape[:-1], shape[-1]), -1)
        if name in self.reaches:
            gaps = self.reaches[name].gaps(inputs.reshape(-1, inputs.shape[-1])).reshape(gaps.shape)
        if broken.any():
            gaps = np.where(broken[..., None], [-1] * inputs.shape[-1] + [BROKEN], gaps)
        return np.broadcast_to(gaps, shape)

    def beyond_rows(self, chances: Chances) -> np.ndarray:
        """Where some noise lies beyond all of its bench's residuals, in the tail that is assumed."""
        found = [
            np.abs(chances[name][..., column]) > -ndtri(1 / (len(each.curve.scores) + 1))
            for name, response in self.responses.items()
            for column, each in response.noisy.items()
        ]
        return np.any([np.zeros(chances[OFFSETS].shape[:-1], bool), *found], axis=0)

    def uncovered(self, carried: Carried) -> np.ndarray:
        found = [self.gaps(carried, name).max(axis=-1) >= 0 for name in self.reaches]
        return functools.reduce(np.logical_or, found + [each[0] for each in carried.broken.values()])

    def central(self, field: Table, chances: Chances, widening: float | None = None) -> Carried:
        return self.carry(field, chances, np.zeros((1, 1, 1), int), np.ones(1), widening)

    def chances(self, normals: np.ndarray) -> Chances:
        """From standard normal numbers [copies, rows, all components' chances], with no offset."""
        cuts = np.cumsum([each.chances for each in self.responses.values()])[:-1]
        found = dict(zip(self.responses, np.split(normals, cuts, axis=-1), strict=True))
        return found | {OFFSETS: np.zeros((*normals.shape[:-1], len(self.leeway.offsets)))}

    def margins(self, field: Table) -> np.ndarray:
        """To failure in the central system. See `field_worth.Margins`."""
        rng, found = named_generator(0, "margins"), np.empty(rows := columns.row_count(field))
        for block in self.blocks(rows, 1):
            chances = self.chances(rng.standard_normal((1, len(block), self.width)))
            found[block] = self.central(columns.take(field, block), chances).margins[0, 0, :, 0]
        return found

    def worst(self, field: Table, chances: Chances, weights: np.ndarray | None = None) -> tuple[Chances, Costs, float]:
        """Each run's worst use of the leeway in the central system, its costs, and the share that fails without it."""

        def judged(chances: Chances, widening: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            carried = self.central(field, chances, widening)
            return carried.margins[0, ..., 0], carried.margins[0, ..., 1], self.uncovered(carried)

        def margins(chances: Chances, widening: float) -> np.ndarray:
            failing, inside, uncovered = judged(chances, widening)
            found = np.where((inside < 0) | uncovered, np.minimum(failing, -np.finfo(float).tiny), failing)
            return np.broadcast_to(found, chances[OFFSETS].shape[:-1])

        if not self.leeway:
            return chances, Costs(), 0.0
        failing, _, uncovered = judged(chances, 1.0)
        anyway = np.broadcast_to((failing < 0) & ~uncovered, chances[OFFSETS].shape[:-1])
        return *self.leeway.worst(chances, margins, weights), float(np.average(anyway, weights=weights))

    def blocks(self, rows: int, runs_per_row: int) -> list[np.ndarray]:
        """Each is spread through the whole table."""
        count = -(-rows // max(self.most_runs // runs_per_row, 1))
        return [np.arange(first, rows, count) for first in range(count)]
