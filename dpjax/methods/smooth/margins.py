"""How far an interval is from the failure region: the factor by which it must be stretched to touch it."""

import itertools
from typing import NamedTuple

import numpy as np

from dpjax.system.failure import AnyFailure, Failure, Region

_TINY = 1e-150  # stands in for a half-width of 0


class Intervals(NamedTuple):
    """[rows, dimensions] each."""

    centre: np.ndarray
    down: np.ndarray  # half-widths
    up: np.ndarray


def to_ends(values: Intervals, lowest: np.ndarray | float, highest: np.ndarray | float) -> np.ndarray:
    """Per row and dimension. It is 0 where the centre lies beyond an end."""
    with np.errstate(over="ignore"):
        below = (values.centre - lowest + _TINY**0.5) / np.maximum(values.down, _TINY)
        above = (highest - values.centre + _TINY**0.5) / np.maximum(values.up, _TINY)
    return np.maximum(np.minimum(below, above), 0.0)


def _to_polygon(corners: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The maximum norm along a side is least at one of its ends, or where both coordinates are equally large."""
    least = np.full(len(centres), np.inf)
    # A width far below the other is raised to it in part, which keeps the quotients exact and can only widen.
    spans = np.ptp(corners, axis=0)
    widths = np.maximum(widths / spans, np.maximum(np.max(widths / spans, axis=1, keepdims=True) * 1e-6, 1e-12)) * spans
    for first, second in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        start, along = (first - centres) / widths, (second - first) / widths
        with np.errstate(all="ignore"):
            crossings = [-(start @ sign) / (along @ sign) for sign in np.array([[1.0, 1.0], [1.0, -1.0]])]
        for share in (np.zeros(len(start)), np.ones(len(start)), *crossings):
            point = start + np.clip(np.nan_to_num(share), 0, 1)[:, None] * along
            least = np.minimum(least, np.max(np.abs(point), axis=1))
    return least


def to_failure(failure: AnyFailure, signals: dict[str, Intervals]) -> tuple[np.ndarray, np.ndarray]:
    """Per row the factor, and the index of the failure signal that decides it."""
    if isinstance(failure, Failure):
        margins = to_ends(signals[failure.signal], *failure._band)[:, 0]
        return margins, np.zeros(len(margins), int)
    if isinstance(failure, Region):
        both = np.stack([to_failure(limit, signals)[0] for limit in failure.limits])
        decisive = both.argmax(axis=0) if failure.when == "all" else both.argmin(axis=0)
        return np.take_along_axis(both, decisive[None], 0)[0], decisive
    centres, down, up = (np.hstack(parts) for parts in zip(*(signals[name] for name in failure.signals), strict=True))
    corners, widths = np.array(failure.corners), np.maximum(down, up)
    fails = failure.fails({name: signals[name].centre for name in failure.signals})
    return np.where(fails, 0.0, _to_polygon(corners, centres, widths)), np.argmax(
        widths / np.ptp(corners, axis=0), axis=1
    )


def fails_throughout(failure: AnyFailure, signals: dict[str, Intervals]) -> np.ndarray:
    """Whether every corner of each row's box fails."""
    ends = [
        (signals[name].centre - signals[name].down, signals[name].centre + signals[name].up) for name in failure.signals
    ]
    return np.all(
        [failure.fails(dict(zip(failure.signals, corner, strict=True))) for corner in itertools.product(*ends)], axis=0
    )
