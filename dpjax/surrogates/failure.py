"""A study's failure as a region of the simulator."""

from collections.abc import Mapping

import numpy as np

from dpjax.diagnostics.winsorising import without_outliers
from dpjax.simulator.regions import Combined, InPlane, OutsideBand
from dpjax.simulator.types import Region
from dpjax.system.columns import spread
from dpjax.system.failure import AnyFailure, Failure, Polygon
from dpjax.system.study import Study

_DIGITS = 6  # of a step, so that a limit on a reading is not taken to lie beside it

Steps = Mapping[str, tuple[float, float]]  # by signal: one reading of a coarse sensor, and its step


def _with_rounding(low: float, high: float, reading: float, step: float) -> tuple[float, float]:
    """A band, narrowed to the values that stay within it once they are rounded."""
    low = max(low, reading + step * (np.ceil(np.round((low - reading) / step, _DIGITS)) - 0.5))
    high = min(high, reading + step * (np.floor(np.round((high - reading) / step, _DIGITS)) + 0.5))
    return min(low, np.nextafter(high, -np.inf)), high


def region_of(study: Study, steps: Steps, failure: AnyFailure | None = None) -> Region:
    """A margin to a limit is in units of the signal's spread on its bench."""
    failure = failure or study.failure
    if isinstance(failure, Polygon):
        return InPlane(tuple(failure.signals), failure.when == "inside", np.array(failure.corners))
    if not isinstance(failure, Failure):
        return Combined(failure.when == "all", tuple(region_of(study, steps, limit) for limit in failure.limits))
    signal = failure.signal
    values = next(study.benches[name][signal] for name in study.components if signal in study.outputs_of(name))
    band = _with_rounding(*failure._band, *steps[signal]) if signal in steps else failure._band
    return OutsideBand(signal, *np.array([*band, spread(without_outliers(values)[0])[0]]))
