"""The times at which channels were sampled, and holding channels at the times of another."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError
from dpjax.files import units

_NAMES = ("time", "t", "tout", "timestamp", "timestamps", "zeit")
_UNITS = ("s", "ms", "us", "ns", "min", "h", "d")
_SAME = 0.01  # of a sampling interval
_MOST = 0.25  # of one, however coarsely the times are stored


class Times(NamedTuple):
    values: np.ndarray
    unit: str  # empty if unknown. An MDF file may count an angle or a distance in place of time

    @classmethod
    def of(cls, values: Any, unit: str) -> "Times":
        values = np.ravel(values)
        if values.dtype.kind == "M":
            return cls(values.astype("datetime64[us]").astype(float) / 1e6, "s")
        return cls(np.ma.filled(values.astype(float), np.nan), units.canonical(unit) or unit.strip())


def is_clock(name: str, unit: str) -> bool:
    """By its name, unless its unit is no time's. A capital T is a temperature unless it has one."""
    known = units.canonical(unit)
    return name.casefold() in _NAMES and (known in _UNITS if known or name == "T" else True)


def in_one_unit(times: Mapping[str, Times | None], place: str) -> list[np.ndarray]:
    """Those that are known. `times` are by channel."""
    stated = {each.unit: name for name, each in times.items() if each and each.unit}
    if len(stated) > 1:
        listed = ", ".join(f"{name} over {unit}" for unit, name in stated.items())
        raise InputError(
            f"{place}: its channels were recorded over different axes: {listed}. Units are never converted. "
            "Resample them onto one axis."
        )
    return [each.values for each in times.values() if each]


def _rounding(times: Sequence[np.ndarray]) -> float:
    """By how much two of these times may differ and still be one."""
    steps = [np.median(np.abs(np.diff(each))) for each in times if len(each) > 1]
    with np.errstate(over="ignore"):
        kinds = [np.float32 if np.array_equal(each, each.astype(np.float32)) else np.float64 for each in times]
    stored = max(np.spacing(kind(np.abs(each).max(initial=0))) for each, kind in zip(times, kinds, strict=True))
    step = min(steps, default=0.0)
    return float(min(max(_SAME * step, 2 * stored), _MOST * step))


def are_same(times: Sequence[np.ndarray]) -> bool:
    if len({each.shape for each in times}) != 1:
        return not times
    others = [each for each in times if each is not times[0]]
    rounding = _rounding([times[0], *others]) if others else 0.0
    return all(np.all(np.abs(each - times[0]) <= rounding) for each in others)


def held(times: Mapping[str, Times | None], base: str, place: str) -> dict[str, np.ndarray]:
    """Per channel, its last sample at each time of `base` at which all were recorded."""
    known = in_one_unit(times, place)
    if len(known) < len(times) or not all(len(each) and np.all(np.diff(each) >= 0) for each in known):
        raise InputError(f"{place}: 'align' needs rising times for every channel, and some have none. Resample them.")
    own = dict(zip(times, known, strict=True))
    at, rounding = own[base], _rounding(known)
    kept = (at + rounding >= max(each[0] for each in known)) & (at - rounding <= min(each[-1] for each in known))
    if not kept.any():
        raise InputError(f"{place}: its channels were never recorded at the same time. Give channels of one run.")
    # A sample that shares its time with the next is still a sample.
    return {
        name: np.flatnonzero(kept)
        if np.array_equal(each, at)
        else np.searchsorted(each, at[kept] + rounding, "right") - 1
        for name, each in own.items()
    }
