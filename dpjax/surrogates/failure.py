"""A study's failure as a region of the simulator."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpjax.diagnostics.winsorising import without_outliers
from dpjax.simulator.regions import Combined, InPlane, OutsideBand
from dpjax.simulator.types import Region
from dpjax.support.arrays import Array, namespace, traced, without_gradient
from dpjax.system.columns import spread
from dpjax.system.failure import AnyFailure, Failure, Polygon, Region as Several, limits_of
from dpjax.system.study import Study

_DIGITS = 6  # of a step, so that a limit on a reading is not taken to lie beside it

Steps = Mapping[str, tuple[float, float]]  # by signal: one reading of a coarse sensor, and its step
Limits = Mapping[str, Any]  # as `limit_values` gives them


def limit_values(failure: AnyFailure) -> dict[str, Any]:
    """By signal, "above" and "below". A signal's second limit is "signal #2". A polygon has its "corners"."""
    if isinstance(failure, Polygon):
        return {"corners": np.array(failure.corners)}
    values: dict[str, Any] = {}
    for limit in limits_of(failure):
        names = itertools.chain([limit.signal], (f"{limit.signal} #{number}" for number in itertools.count(2)))
        sides = {"above": limit.above, "below": limit.below}
        values[next(name for name in names if name not in values)] = {
            side: np.float64(value) for side, value in sides.items() if value is not None
        }
    return values


def limits_of_one(failure: Several, part: AnyFailure) -> dict[str, Any]:
    """Its limits, with all but one part's moved to where they have no say. So the region keeps its structure."""
    owners = [own for own in failure.limits for _ in limits_of(own)]
    away = np.inf if failure.when == "any" else -np.inf
    return {
        name: sides if owner is part else {"above": away, "below": -np.inf}
        for (name, sides), owner in zip(limit_values(failure).items(), owners, strict=True)
    }


def _with_rounding(low: Array, high: Array, reading: float, step: float) -> tuple[Array, Array]:
    """A band, narrowed to the values that stay within it once they are rounded. It keeps its ends' gradients."""

    def narrowed(end: Array, side: int) -> Array:
        if not traced(end) and np.isinf(end):
            return end
        xp, fixed = namespace(end), without_gradient(end)
        last = reading + side * step * (xp.floor(xp.round(side * (fixed - reading) / step, _DIGITS)) + 0.5)
        return side * xp.minimum(side * fixed, side * last) + (end - fixed)

    low, high = narrowed(low, -1), narrowed(high, 1)
    xp = namespace(low, high)
    return xp.minimum(low, xp.nextafter(without_gradient(high), -np.inf)), high


def region_of(study: Study, steps: Steps, limits: Limits | None = None) -> Region:
    """With the study's limits, or with these, which may be traced.

    A margin to a limit is in units of the signal's spread on its bench, or a condition's in the simulation.
    """
    values = (stated if limits is None else limits[name] for name, stated in limit_values(study.failure).items())

    def of(failure: AnyFailure) -> Region:
        if isinstance(failure, Polygon):
            return InPlane(tuple(failure.signals), failure.when == "inside", next(values))
        if not isinstance(failure, Failure):
            return Combined(failure.when == "all", tuple(map(of, failure.limits)))
        signal, sides = failure.signal, next(values)
        benches = (study.benches[name] for name in study.components if signal in study.outputs_of(name))
        band = sides.get("below", np.float64(-np.inf)), sides.get("above", np.float64(np.inf))
        band = _with_rounding(*band, *steps[signal]) if signal in steps else band
        return OutsideBand(signal, *band, spread(without_outliers(next(benches, study.simulation)[signal])[0])[0])

    return of(study.failure)
