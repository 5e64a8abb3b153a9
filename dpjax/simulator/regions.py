"""Regions of failure as pytrees. A *margin* says how far signals [..., 1] are from one. It is negative inside it."""

import dataclasses

import numpy as np

from dpjax.simulator.types import Region, Signals
from dpjax.support.arrays import Array, namespace, pytree, static

_TINY = np.finfo(float).tiny ** 0.5


@pytree
class OutsideBand:
    signal: str = static()
    low: Array | float
    high: Array | float
    unit: Array | float  # of the margin

    @property
    def signals(self) -> tuple[str, ...]:
        return (self.signal,)

    def margin(self, signals: Signals) -> Array:
        values = signals[self.signal][..., 0]
        return namespace(self, values).minimum(values - self.low, self.high - values) / self.unit


@pytree
class Combined:
    needs_all: bool = static()  # or else any
    regions: tuple[Region, ...]

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(signal for region in self.regions for signal in region.signals))

    def margin(self, signals: Signals) -> Array:
        margins = [region.margin(signals) for region in self.regions]
        xp = namespace(margins)
        stacked = xp.stack(xp.broadcast_arrays(*margins))
        return stacked.max(axis=0) if self.needs_all else stacked.min(axis=0)


def ways_to_fail(region: Region) -> list[Region]:
    """The regions of which any one is a failure. A band has two."""
    if isinstance(region, Combined) and not region.needs_all:
        return [way for own in region.regions for way in ways_to_fail(own)]
    if isinstance(region, OutsideBand) and np.isfinite(region.high - region.low):
        return [dataclasses.replace(region, low=-np.inf), dataclasses.replace(region, high=np.inf)]
    return [region]


@pytree
class InPlane:
    """Inside or outside a polygon. The margin is the distance to its edge, in units of its extent along each axis."""

    signals: tuple[str, ...] = static()
    fails_inside: bool = static()
    corners: Array  # [corners, 2]

    def margin(self, signals: Signals) -> Array:
        xp = namespace(self, signals)
        origin, extent = self.corners[0], xp.ptp(self.corners, axis=0)
        corners = (self.corners - origin) / extent
        x, y = ((signals[name][..., 0] - origin[axis]) / extent[axis] for axis, name in enumerate(self.signals))
        squared, inside = np.inf, np.False_
        for index in range(len(corners)):
            (x0, y0), (dx, dy) = corners[index], corners[index - 1] - corners[index]
            along = xp.clip(((x - x0) * dx + (y - y0) * dy) / xp.maximum(dx**2 + dy**2, _TINY), 0, 1)
            squared = xp.minimum(squared, (x - x0 - along * dx) ** 2 + (y - y0 - along * dy) ** 2)
            # A ray from a point inside crosses an odd number of sides.
            spans = (y0 > y) != (corners[index - 1, 1] > y)
            inside = inside ^ (spans & (((x - x0) * dy < (y - y0) * dx) == (dy > 0)))
        distance = xp.sqrt(squared + _TINY)
        return xp.where(inside == self.fails_inside, -distance, distance)
