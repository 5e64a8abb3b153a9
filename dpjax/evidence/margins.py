"""How far signals are from failing. A margin is negative where they fail."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from dpjax.evidence.taming import without_wild
from dpjax.system.columns import Table, spread
from dpjax.system.failure import AnyFailure, Failure, Polygon, Region
from dpjax.system.study import Study

_DIGITS = 6  # of a step, so that a limit on a reading is not taken to lie beside it


def _to_polygon(polygon: Polygon, signals: Table) -> np.ndarray:
    values = np.broadcast_arrays(*(signals[name][..., 0] for name in polygon.signals))
    spans = np.ptp(polygon.corners, axis=0)
    corners, points, least = np.array(polygon.corners) / spans, np.stack(values, axis=-1) / spans, np.inf
    for first, second in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        side = second - first
        share = np.clip((points - first) @ side / max(side @ side, np.finfo(float).tiny), 0, 1)
        least = np.minimum(least, np.linalg.norm(points - first - share[..., None] * side, axis=-1))
    fails = polygon.fails(dict(zip(polygon.signals, values, strict=True))).reshape(values[0].shape)
    return np.where(fails, -np.maximum(least, np.finfo(float).tiny), least)


def units_of(study: Study) -> dict[str, float]:
    """Each failure signal's spread on its bench."""
    return {
        signal: float(spread(without_wild(bench[signal])[0])[0])
        for name, bench in study.benches.items()
        for signal in set(study.outputs_of(name)) & set(study.failure.signals)
    }


def to_failure(failure: AnyFailure, signals: Table, units: dict[str, float]) -> np.ndarray:
    """For signals [..., 1], in these units of each."""
    if isinstance(failure, Failure):
        (low, high), values = failure._band, signals[failure.signal][..., 0]
        return np.minimum(values - low, high - values) / units[failure.signal]
    if isinstance(failure, Polygon):
        return _to_polygon(failure, signals)
    return (np.maximum if failure.when == "all" else np.minimum)(
        *(to_failure(each, signals, units) for each in failure.limits)
    )


def also_rounded(failure: AnyFailure, steps: Mapping[str, tuple[float, float]]) -> AnyFailure:
    """Widened to the values that fail once rounded. `steps` give a signal one of its readings, and their step."""
    if isinstance(failure, Region):
        return dataclasses.replace(failure, limits=[also_rounded(each, steps) for each in failure.limits])  # type: ignore[misc]
    if isinstance(failure, Polygon) or failure.signal not in steps:
        return failure
    (at, step), (low, high) = steps[failure.signal], failure._band
    low = max(low, at + step * (np.ceil(np.round((low - at) / step, _DIGITS)) - 0.5))
    high = min(high, at + step * (np.floor(np.round((high - at) / step, _DIGITS)) + 0.5))
    ends = {"below": min(low, np.nextafter(high, -np.inf)), "above": high}
    return Failure(failure.signal, **{key: end for key, end in ends.items() if getattr(failure, key) is not None})
