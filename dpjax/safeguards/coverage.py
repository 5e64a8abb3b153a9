"""Which of the inputs that reach a component lie outside what its bench has measured.

A bench drawn from the field itself leaves small gaps by chance. Those belong to the sampling
allowance. The tests here look for what chance does not explain.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dpjax.results.records import Gap
from dpjax.safeguards.features import Standardiser, evenly

_FALSE_ALARMS = 0.05  # per component, where the bench is drawn from the field
_TAIL_ROWS = 3
_PROBES = 400


class Uncovered(NamedTuple):
    rows: np.ndarray  # [particles], bool
    gaps: list[Gap]


def _hole_share(bench_rows: int, field_rows: int, tests: int) -> float:
    """The least share of the field that an empty region must hold to count as a hole.

    If bench and field were one sample, the k nearest rows would all be field rows with probability
    (n / (n + V))^k. The second term lets a thin bench count as smooth between rows once they are close.
    """
    run = np.log(tests * min(bench_rows, field_rows) / _FALSE_ALARMS) / np.log1p(bench_rows / field_rows)
    return max(run / field_rows, 0.5 / np.sqrt(bench_rows))


def _along_one_signal(bench: np.ndarray, values: np.ndarray, hole: float) -> Iterator[np.ndarray]:
    """Masks of the values beyond either end of the bench, and in each of its holes."""
    ordered = np.sort(bench)
    span = ordered[-1] - ordered[0]
    rounding = 1e-9 * span + 1e-14 * np.max(np.abs(ordered))
    # The spacing of the outermost rows says how far a tail runs on unseen. An outlier must not stretch it.
    inner = min(_TAIL_ROWS, len(ordered) - 1)
    most = 0.5 * (ordered[-1 - inner] - ordered[inner]) if len(ordered) > 2 * inner + 1 else 0.0
    low = ordered[0] - min(ordered[inner] - ordered[0], most) - rounding
    high = ordered[-1] + min(ordered[-1] - ordered[-1 - inner], most) + rounding
    slot = np.searchsorted(ordered, values)
    padded = np.concatenate([[-np.inf], ordered, [np.inf]])
    apart = np.minimum(values - padded[slot], padded[slot + 1] - values) > 1e-3 * np.std(values) + rounding
    holes = np.bincount(slot[apart], minlength=len(ordered) + 1) >= hole * len(values)
    yield (values < low) | (holes[0] & (slot == 0) & apart)
    yield (values > high) | (holes[-1] & (slot == len(ordered)) & apart)
    for index in np.flatnonzero(holes[1:-1]) + 1:
        yield (slot == index) & apart


def _jointly(bench: np.ndarray, points: np.ndarray, hole: float) -> np.ndarray:
    """Points far from every bench row, or inside a ball that is empty of the bench and full of the field."""
    standardise = Standardiser(np.concatenate([bench, evenly(points, len(bench))]))
    bench, points = np.unique(standardise(bench), axis=0), standardise(points)
    tree = KDTree(bench)
    # Not the widest spacing, which one outlier would set.
    spacing = np.quantile(tree.query(bench, 2)[0][:, 1], 0.97, method="lower") if len(bench) > 1 else 0.0
    outside = tree.query(points)[0] > max(3 * spacing, 1.5)
    for probes in np.array_split(evenly(points, _PROBES), 10):
        inside = cdist(probes, points) < tree.query(probes)[0][:, None] - 1e-3
        outside |= inside[inside.mean(axis=1) >= hole].any(axis=0)
    return outside


def find_uncovered(bench: np.ndarray, points: np.ndarray, names: Sequence[str], field_rows: int) -> Uncovered:
    """`points` [particles, d] stem from `field_rows` independent samples. `names` has one per column."""
    dimensions = bench.shape[1]
    hole = _hole_share(len(bench), field_rows, dimensions + (dimensions > 1))
    rows, gaps = np.zeros(len(points), bool), []
    for name, measured, values in zip(names, bench.T, points.T, strict=True):
        for mask in _along_one_signal(measured, values, hole):
            if mask.any():
                rows |= mask
                gaps.append(Gap({name: _extent(values[mask])}, float(mask.mean())))
    if dimensions > 1 and (mask := _jointly(bench, points, hole) & ~rows).any():
        rows |= mask
        gaps.append(Gap(dict(zip(names, map(_extent, points[mask].T), strict=True)), float(mask.mean())))
    return Uncovered(rows, sorted(gaps, key=lambda gap: -gap.share))


def _extent(values: np.ndarray) -> tuple[float, float]:
    return float(values.min()), float(values.max())
