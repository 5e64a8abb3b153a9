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


def winsorised(*tables: np.ndarray) -> list[np.ndarray]:
    even = unskewed(*tables)
    winsorise = Winsoriser.of(*even)
    return [winsorise(table) for table in even]


def outlier_winsoriser(*tables: np.ndarray) -> Winsoriser:
    return Winsoriser.of(*tables, fence=_OUTLYING)


def without_outliers(*tables: np.ndarray) -> list[np.ndarray]:
    """The tables as they are, but for outliers."""
    winsorise = outlier_winsoriser(*tables)
    return [winsorise(table) for table in tables]


def unskewed(*tables: np.ndarray) -> list[np.ndarray]:
    """Where the first table's bulk has one long side, that side is taken logarithmically. The short side is not."""
    (low, high), middle = bulk(tables[0]), np.median(tables[0], axis=0)
    rising = high - middle > middle - low
    short, long = np.minimum(high - middle, middle - low), np.maximum(high - middle, middle - low)
    skewed, side = (long > _SKEWED * short) & (short > 0), np.where(rising, 1.0, -1.0)
    # A pile at one end must not make the unit so small that all else lies close together.
    unit = np.where(skewed, np.maximum(short, long / _MOST_SKEWED), 1.0)
    lengths = [side * (each - np.where(rising, low, high)) / unit for each in tables]
    return [
        np.where(skewed, side * np.where(t > 0, np.arcsinh(t), t), each)
        for t, each in zip(lengths, tables, strict=True)
    ]
