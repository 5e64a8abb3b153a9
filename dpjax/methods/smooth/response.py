"""One component as the smooth method runs it: a model, and the plausible versions of each output around it.

Outputs are drawn in turn, and each may depend on those before it. That carries the dependence between their noise.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.evidence.dependence import Worth
from dpjax.evidence.sensors import Clip
from dpjax.methods.smooth.curves import Curve
from dpjax.methods.smooth.models import Model
from dpjax.methods.smooth.outputs import CENTRAL, Outcome, Quantity, Systems, calm, joined, likeness
from dpjax.methods.smooth.parts import Part, spread_evenly

_EARLIER = 8  # outputs of a component on whose noise the next may depend
_BOX_POINTS = 4_096
_MOVED = 2.0  # times the largest miss on the bench, which is the furthest that a twin lies from its value


class Tested(NamedTuple):
    """A curve that was fitted to the bench."""

    column: int
    curve: Curve
    rows: np.ndarray  # of the bench


class Handed(NamedTuple):
    """What a quantity depends on: the inputs, the outcomes, and the errors of the noisy quantities before it."""

    given: np.ndarray
    errors: tuple[np.ndarray, ...] = ()

    @property
    def inputs(self) -> np.ndarray:
        return joined(self.given, *self.errors[-_EARLIER:])

    def after(self, curve: Curve, values: np.ndarray, model: np.ndarray | None) -> "Handed":
        return self._replace(errors=self.errors + (curve.error_of(values, model)[..., None],) * curve.has_noise)


def _of(model: Mapping[int, np.ndarray], own: np.ndarray) -> np.ndarray | None:
    return joined(*(model[column][..., None] for column in own)) if own[0] in model else None


class Response(NamedTuple):
    """Outputs go by their columns."""

    bench: np.ndarray  # [rows, dimensions], the inputs
    measured: np.ndarray  # [rows, columns], with a drawn value for each clipped or coarse one
    worth: Worth
    part: Part
    model: Model
    outcomes: list[Outcome]
    exact: Mapping[int, Curve]
    quantities: Mapping[int, Quantity]
    tested: list[Tested]
    clips: Sequence[Clip] = ()
    steps: Mapping[int, float] = {}  # of the coarse sensors
    doubts: Sequence[str] = ()  # that the model has not seen the bench

    @property
    def chances(self) -> int:
        """How many random numbers one run takes."""
        return self.measured.shape[1] + len(self.outcomes)

    @property
    def noisy(self) -> dict[int, Quantity]:
        return {column: each for column, each in self.quantities.items() if each.curve.has_noise}

    @property
    def chancy(self) -> list[int]:
        """The columns of its chances that are noise."""
        return sorted([*self.noisy, *(c for each in self.outcomes for c in each.columns[: max(len(each.curves), 1)])])

    def run(self, inputs: np.ndarray, chance: np.ndarray, systems: Systems) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The outputs, which are NaN where the model fails, and the model's."""
        modelled, width = self.model.at(inputs, systems), self.measured.shape[1]
        failed = {i: lost for i, each in modelled.items() if (lost := ~np.isfinite(each)).any()}
        model = modelled | {i: np.where(lost, 0.0, modelled[i]) for i, lost in failed.items()}
        found = dict(model)  # which stand where the component is exact
        for number, outcome in enumerate(self.outcomes):
            own = outcome.columns
            values = outcome.at(inputs, _of(model, own), chance[..., [*own, width + number]], systems)
            found |= dict(zip(own, np.moveaxis(values, -1, 0), strict=True))
            inputs = joined(inputs, values)
        found |= {column: calm(curve, inputs, model.get(column), systems) for column, curve in self.exact.items()}
        handed = Handed(inputs)
        for column, quantity in self.quantities.items():
            found[column] = quantity.at(handed.inputs, model.get(column), chance[..., column], systems)
            handed = handed.after(quantity.curve, found[column], model.get(column))
        outputs = joined(*(found[column][..., None] for column in range(width)))
        for lost in failed.values():
            outputs = np.where(lost[..., None], np.nan, outputs)
        return outputs, model

    def twins(self, outputs: np.ndarray) -> np.ndarray:
        """With each noisy or rough output at the measured value of the same rank, and several at a measured row."""
        found, units = outputs.copy(), {}
        for column, (curve, *_, values) in self.quantities.items():
            if values is not None and (curve.has_noise or len(curve.refuting)):
                frame = curve.frame
                misses = frame.unit * np.abs(frame.errors - curve.predicted) / frame.warp.slope(frame.sample.values)
                found[..., column] = values.twins(outputs[..., column], _MOVED * misses.max())
                units[column] = np.sqrt(np.mean(misses**2))
        if len(own := list(units)) > 1:
            rows, scale = self.measured[:, own], list(units.values())
            apart, nearest = KDTree(rows / scale).query(found[..., own] / scale)
            found[..., own] = np.where(apart[..., None] < len(own) ** 0.5, rows[nearest], found[..., own])
        return found

    def quickened(self) -> "Response":
        """For a loop. An output that depends on another one stays as it is."""
        low, high = self.bench.min(axis=0), self.bench.max(axis=0)
        # More of them lie near the edges, where a polynomial errs most.
        places = np.sin(np.pi * (spread_evenly(self.part.stream("box"), _BOX_POINTS, len(low)) - 0.5))
        curves = [] if self.outcomes else self.curves_at((low + high) / 2 + places * (high - low) / 2)
        quick = {
            column: self.quantities[column]._replace(curve=curve.quickened(inputs, model))
            for column, (curve, inputs, model) in zip(self.quantities, curves, strict=False)
            if inputs.shape[1] == len(low)
        }
        return self._replace(quantities={**self.quantities, **quick})

    def curves_at(self, inputs: np.ndarray) -> list[tuple[Curve, np.ndarray, np.ndarray | None]]:
        """Each curve that a measurement can narrow, with what it is handed at these inputs [rows, d]."""
        outputs, modelled = self.run(inputs[None, None], np.zeros((1, 1, 1, self.chances)), CENTRAL)
        outputs, model, found = np.nan_to_num(outputs[0, 0]), {i: each[0, 0] for i, each in modelled.items()}, []
        for outcome in self.outcomes:
            for level, curve in enumerate(outcome.curves):
                found.append((curve, inputs, likeness(outcome.levels, _of(model, outcome.columns), level)))
            inputs = joined(inputs, outputs[:, outcome.columns])
        handed = Handed(inputs)
        for column, (curve, *_) in self.quantities.items():
            found.append((curve, handed.inputs, model.get(column)))
            handed = handed.after(curve, outputs[:, column], model.get(column))
        return found
