"""The designs to choose among. A *point* has one coordinate from 0 to 1 for each parameter that has a range."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpjax.errors import NoBoundError, quoted
from dpjax.methods.smooth.moving import lines_for_any_value
from dpjax.support.arrays import Array, namespace
from dpjax.surrogates.fitted import Fitted
from dpjax.system.parameters import Parameters, values_of
from dpjax.system.study import bench_place

_KNEE = 0.03  # of the highest value of a range without negative ones, above which its coordinate is logarithmic
_DIGITS = 6  # of a chosen value, so that it can be typed
_INSIDE = 1e-4  # of a coordinate, by which a design keeps within a bench's coverage, whatever that rounding does


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.low, self.high)

    def around(self, point: np.ndarray, radius: float) -> "Box":
        return Box(self.clip(point - radius), self.clip(point + radius))

    def free(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The direction, without the coordinates in which it leaves the box."""
        return np.where(np.where(direction > 0, point < self.high, point > self.low), direction, 0.0)


@dataclasses.dataclass(frozen=True)
class Space:
    parameters: Parameters
    names: tuple[str, ...]  # of those that have a range
    covered: tuple[np.ndarray, ...] = ()  # for each, [intervals, 2]: the coordinates that all benches cover

    @classmethod
    def of(cls, fitted: Fitted) -> "Space":
        parameters = fitted.study.parameters
        space = cls(parameters, tuple(name for name, own in parameters.items() if own.range))
        lines = {component: lines_for_any_value(fitted, component) for component in fitted.components}
        covered = []
        for axis, name in enumerate(space.names):
            benches = [component for component in lines if name in lines[component]]
            offsets = [fitted.study.remarks[bench_place(own)].accuracy.get(name, 0.0) for own in benches]
            gaps = [lines[own][name].gaps + [-size, size] for own, size in zip(benches, offsets, strict=True)]
            covered.append(space._between(axis, np.vstack([np.zeros((0, 2)), *gaps])))
            if not len(covered[-1]):
                raise NoBoundError(
                    f"no value in the range of {name!r} is covered by the bench of {quoted(benches)}. "
                    "Measure within that range, or change it."
                )
        return dataclasses.replace(space, covered=tuple(covered))

    def _between(self, axis: int, gaps: np.ndarray) -> np.ndarray:
        """The coordinates that lie in none of these gaps [gaps, 2] of values."""
        low, high = self._ranges[:, axis]
        gaps = gaps[(gaps[:, 1] > low) & (gaps[:, 0] < high)]
        gaps = gaps[np.argsort(gaps[:, 0], kind="stable")]
        ends = self.coordinates(gaps.clip(low, high)[..., None] + np.zeros(len(self.names)))[..., axis]
        starts, stops = np.append(0.0, np.maximum.accumulate(ends[:, 1]) + _INSIDE), np.append(ends[:, 0] - _INSIDE, 1)
        return np.column_stack([starts, stops])[starts <= stops]

    @property
    def _ranges(self) -> np.ndarray:
        return np.transpose([self.parameters[name].range for name in self.names])

    @property
    def _growth(self) -> np.ndarray:
        """The logarithm of the factor by which a step grows from one end to the other. Sizes and gains act so."""
        low, high = self._ranges
        return np.where(low >= 0, np.log1p((high - low) / (abs(low) + _KNEE * abs(high))), 1e-9)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        low, high = self._ranges
        return np.log1p((values - low) / (high - low) * np.expm1(self._growth)) / self._growth

    def point_of(self, values: Mapping[str, float]) -> np.ndarray:
        return self.coordinates(np.array([values[name] for name in self.names])).clip(0, 1)

    def numbers(self, points: Array) -> Array:
        """The values [..., names] at points [..., names]."""
        xp, (low, high) = namespace(points), self._ranges
        return low + (high - low) * xp.expm1(points * self._growth) / np.expm1(self._growth)

    def derivative(self, point: np.ndarray) -> np.ndarray:
        """Of those values."""
        return np.ptp(self._ranges, axis=0) * self._growth * np.exp(point * self._growth) / np.expm1(self._growth)

    def named(self, numbers: Array) -> dict[str, Array]:
        """All parameters, from the values of those that have a range."""
        return values_of(self.parameters) | {name: numbers[..., axis] for axis, name in enumerate(self.names)}

    def values(self, point: np.ndarray) -> dict[str, float]:
        """Rounded."""
        rounded = []
        for value, (low, high) in zip(self.numbers(point), self._ranges.T, strict=True):
            size = np.clip(abs(value), _KNEE * (high - low), high - low)
            rounded.append(np.clip(round(float(value), _DIGITS - 1 - math.floor(math.log10(size))), low, high))
        return {name: float(value) for name, value in self.named(np.array(rounded)).items()}

    @property
    def whole(self) -> Box:
        return Box(np.zeros(len(self.names)), np.ones(len(self.names)))

    @property
    def span(self) -> Box:
        """From the lowest covered value to the highest, across any hole."""
        return Box(*np.transpose([(own[0, 0], own[-1, 1]) for own in self.covered]))

    def covered_near(self, point: np.ndarray) -> Box:
        """The intervals that hold the point, or else are nearest to it."""
        apart = (np.maximum(own[:, 0] - at, at - own[:, 1]) for own, at in zip(self.covered, point, strict=True))
        return Box(*np.transpose([own[distances.argmin()] for own, distances in zip(self.covered, apart, strict=True)]))
