"""The two kinds of output: a quantity with noise, and an outcome that takes one of a few levels by chance.

Their arrays have the leading axes [systems, copies, rows]. An axis along which nothing varies has length 1, and
costs nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.methods.smooth import process
from dpjax.methods.smooth.curves import Curve
from dpjax.methods.smooth.noise import TAIL_DEGREES, Noise
from dpjax.methods.smooth.parts import SYSTEMS
from dpjax.methods.smooth.values import Values

_SURE = 1e-3  # a model's probability is kept this far from 0 and 1


class Systems(NamedTuple):
    """The plausible systems that rows run through."""

    numbers: np.ndarray  # [systems, 1, rows or 1]. The central one has 0
    factor: np.ndarray  # [systems, 1, 1], on their departure from it
    widening: float = 1.0  # on all noise


CENTRAL = Systems(np.zeros((1, 1, 1), int), np.ones((1, 1, 1)))


def joined(*parts: np.ndarray) -> np.ndarray:
    """Side by side along the last axis. Each column lies together in memory, or NumPy's inner loops would be short."""
    shape = np.broadcast_shapes(*shapes) if len(shapes := {e.shape[:-1] for e in parts}) > 1 else parts[0].shape[:-1]
    found = np.empty((sum(each.shape[-1] for each in parts), *shape), np.result_type(*parts))
    found, start = found.transpose(*range(1, found.ndim), 0), 0
    for each in parts:
        found[..., start : (start := start + each.shape[-1])] = each
    return found


def _departed(
    curve: Curve, inputs: np.ndarray, model: np.ndarray | None, systems: Systems
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The inputs in the frame's coordinates, the warped model, the mean, and the mean with each system's error."""
    model = model if curve.frame.with_model else None
    both = inputs if model is None else joined(inputs, model[..., None])
    flat, shape = both.reshape(-1, both.shape[-1]), both.shape[:-1]
    points, modelled, feature = curve.located(flat[:, : inputs.shape[-1]], None if model is None else flat[:, -1])
    points = points.reshape(*shape, -1)
    if curve.frame.exact:
        return points, modelled.reshape(shape), np.zeros(1), np.zeros(1)
    mean, error = curve.at(points, feature.reshape(shape), systems.numbers)
    return points, modelled.reshape(shape), mean, mean + systems.factor * error


def calm(curve: Curve, inputs: np.ndarray, model: np.ndarray | None, systems: Systems) -> np.ndarray:
    """A quantity without its noise."""
    _, modelled, _, drawn = _departed(curve, inputs, model, systems)
    return curve.frame.warp.back(modelled + curve.frame.offset + curve.frame.unit * drawn)


class Quantity(NamedTuple):
    """Its model, plus a smooth error, plus noise."""

    curve: Curve
    noise: Noise
    trends: np.ndarray  # [systems, dimensions], of the noise's logarithm
    lucks: np.ndarray  # [systems], see `Values.kept`
    values: Values | None = None

    @classmethod
    def of(cls, curve: Curve, rows_as_one: float, rng: np.random.Generator) -> "Quantity":
        frame, sample = curve.frame, curve.frame.sample
        rows, width = sample.inputs.shape
        points, modelled, _ = curve.located(sample.inputs, sample.model)
        places = np.column_stack([points, (modelled + frame.offset + frame.unit * curve.predicted) / frame.spread])
        # An exponential tail of a logarithm is already a power law.
        shape = 0.01 if frame.warp.knees.any() else 1 / TAIL_DEGREES
        noise = Noise.of(curve.scores, places, rows_as_one, shape, SYSTEMS + 1, rng)
        squares = curve.scores**2 / max(np.mean(curve.scores**2), np.finfo(float).tiny)
        doubt = (4 * rows / rows_as_one / max(np.var(squares), 2.0) + process.PRIOR.noise_trend**-2) ** -0.5
        normals = np.pad(rng.standard_normal((SYSTEMS, width + 1)), ((1, 0), (0, 0)))
        return cls(curve, noise, curve.parameters.noise_trend[:width] + doubt * normals[:, 1:], normals[:, 0])

    def at(self, inputs: np.ndarray, model: np.ndarray | None, chance: np.ndarray, systems: Systems) -> np.ndarray:
        frame = self.curve.frame
        points, modelled, mean, drawn = _departed(self.curve, inputs, model, systems)
        places = joined(points, (modelled + frame.offset + frame.unit * mean)[..., None] / frame.spread)
        departures = np.moveaxis((self.trends - self.trends[0]).T.take(systems.numbers, axis=1), 0, -1)
        trend = self.trends[0] + systems.factor[..., None] * departures
        size = process.deviation_at(self.curve.parameters, points, trend)
        centre = modelled + frame.offset + frame.unit * drawn
        noise = systems.widening * self.noise.at(places, chance, systems.numbers, systems.factor)
        values = frame.warp.back(centre + frame.unit * size * noise)
        if self.values is None:
            return values
        return self.values.kept(values, frame.warp.back(centre), systems.factor * self.lucks[systems.numbers])


class Outcome(NamedTuple):
    """Each level in turn is taken or passed over, with a probability that is smooth in the inputs."""

    columns: np.ndarray  # among the component's outputs
    levels: np.ndarray  # [levels, columns], the commonest first
    curves: list[Curve]  # one fewer than the levels that the bench shows. None at all if the model never missed
    modelled: bool  # the model never missed
    # [systems]. The bench's next row may be unlike all before it, so no level is surer than 1 less this.
    surprises: np.ndarray

    def at(self, inputs: np.ndarray, model: np.ndarray | None, chance: np.ndarray, systems: Systems) -> np.ndarray:
        """`chance` has one column more than the output."""
        # A jump shows no margin. So an exaggerated system stretches the chance too, which reveals the runs near one.
        chance = chance * systems.widening * (np.maximum(np.abs(systems.factor), 1.0) ** 0.2)[..., None]
        index = np.array(len(self.curves))
        for level, curve in reversed(list(enumerate(self.curves))):
            own = likeness(self.levels, model, level)
            index = np.where(_departed(curve, inputs, own, systems)[3] + chance[..., level] > 0, level, index)
        values = self.levels[index]
        if self.modelled and model is not None:
            values, index = model, np.abs(model[..., None, :] - self.levels).sum(axis=-1).argmin(axis=-1)
        rate = self.surprises[0] + systems.factor * (self.surprises[systems.numbers] - self.surprises[0])
        other = (index + 1 + (ndtr(chance[..., -1]) * (len(self.levels) - 1)).astype(int)) % len(self.levels)
        # By the chance that decided the first level, so that this is a least probability and not one more.
        surprised = ndtr(np.where(index == 0, 1, -1) * chance[..., 0]) < rate
        return np.where(surprised[..., None], self.levels[other], values)


def likeness(levels: np.ndarray, model: np.ndarray | None, level: int) -> np.ndarray | None:
    """The probit of the model's probability for a level."""
    if model is None:
        return None
    return ndtri(np.clip(1 - np.max(np.abs(model - levels[level]), axis=-1) / np.ptp(levels), _SURE, 1 - _SURE))
