"""Coordinates in which no few rows set a scale: the bulk of each signal stays as it is, and its tails are drawn in."""

from typing import NamedTuple

import numpy as np

from dpjax.support.arrays import Array, namespace

_TAIL = 0.05  # of the rows at each end, and at least one, which have no say in where the bulk lies
_FENCE = 0.5  # spans of the bulk beyond its ends, within which values stay as they are; 3.3 Gaussian deviations
_OUTLYING = 10.0  # such spans. No tail that is worth measuring runs so far
_SKEWED = 2.5  # the ratio of the bulk's two sides; 100 Gaussian rows almost never show it
_MOST_SKEWED = 10.0


def bulk(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its lowest and highest value in each column."""
    ordered, inner = np.sort(points, axis=0), min(max(int(_TAIL * len(points)), 1), (len(points) - 1) // 3)
    return ordered[inner], ordered[-1 - inner]


class Winsoriser(NamedTuple):
    """A monotone map, which moves no value further than a span beyond the fence around some tables' bulks."""

    low: Array  # [columns], of the fence
    high: Array
    span: Array

    @classmethod
    def of(cls, *tables: np.ndarray, fence: float = _FENCE) -> "Winsoriser":
        lows, highs = zip(*map(bulk, tables), strict=True)
        low, high = np.min(lows, axis=0), np.max(highs, axis=0)
        # A column that is constant in its bulk, such as a rare level, has no span to judge its rest by.
        span = np.where(high > low, high - low, np.inf)
        return cls(low - fence * span, high + fence * span, span)

    def __call__(self, points: Array) -> np.ndarray:
        inside = namespace(self, points).clip(points, self.low, self.high)
        return inside + (points - inside) / (1 + abs(points - inside) / self.span)


class Unskewer(NamedTuple):
    """Where a bulk has one long side, that side is taken logarithmically. The short side is not."""

    is_skewed: np.ndarray  # [columns]
    origin: np.ndarray  # the bulk's end on its short side
    unit: np.ndarray  # with the sign of the long side

    @classmethod
    def of(cls, table: np.ndarray) -> "Unskewer":
        (low, high), middle = bulk(table), np.median(table, axis=0)
        rising = high - middle > middle - low
        short, long = np.minimum(high - middle, middle - low), np.maximum(high - middle, middle - low)
        is_skewed = (long > _SKEWED * short) & (short > 0)
        # A pile at one end must not make the unit so small that all else lies close together.
        unit = np.where(is_skewed, np.maximum(short, long / _MOST_SKEWED), 1.0)
        return cls(is_skewed, np.where(rising, low, high), np.where(rising, unit, -unit))

    def __call__(self, values: Array) -> np.ndarray:
        xp, lengths = namespace(self, values), (values - self.origin) / self.unit
        even = xp.sign(self.unit) * xp.where(lengths > 0, xp.arcsinh(lengths), lengths)
        return xp.where(self.is_skewed, even, values)

    def back(self, even: np.ndarray) -> np.ndarray:
        lengths = np.where(self.is_skewed, np.sign(self.unit) * even, 0.0)
        return np.where(
            self.is_skewed, self.origin + self.unit * np.where(lengths > 0, np.sinh(lengths), lengths), even
        )


def winsorised(*tables: np.ndarray) -> list[np.ndarray]:
    unskew = Unskewer.of(tables[0])
    even = [unskew(table) for table in tables]
    winsorise = Winsoriser.of(*even)
    return [winsorise(table) for table in even]


def outlier_winsoriser(*tables: np.ndarray) -> Winsoriser:
    return Winsoriser.of(*tables, fence=_OUTLYING)


def without_outliers(*tables: np.ndarray) -> list[np.ndarray]:
    """The tables as they are, but for outliers."""
    winsorise = outlier_winsoriser(*tables)
    return [winsorise(table) for table in tables]
