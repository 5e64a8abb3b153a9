"""Which of the inputs that reach a component lie outside what its bench has measured.

Even a bench drawn from the field leaves small gaps, and the field overhangs it a little at both ends
of every signal. Those belong to the sampling allowance. So a region is either beyond what chance
explains, or a mere overhang, of which the caller counts the largest in the whole study.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.evidence.features import evenly, extent, on_one_scale
from dpjax.results.records import Gap

_FALSE_ALARMS = 0.05  # per study, where every bench is drawn from the field
_TAIL_ROWS = 3
_PROBES = 400


class Region(NamedTuple):
    rows: np.ndarray  # [particles], bool
    gap: Gap
    overhang: bool


def _hole_share(bench_rows: int, field_rows: int, tests: int) -> float:
    """The least share of the field that an empty region must hold to count as a hole.

    If bench and field were one sample, the k nearest rows would all be field rows with probability
    (n / (n + V))^k. The second term lets a thin bench count as smooth between rows once they are close.
    """
    run = np.log(tests * min(bench_rows, field_rows) / _FALSE_ALARMS) / np.log1p(bench_rows / field_rows)
    return max(run / field_rows, 0.5 / np.sqrt(bench_rows))


def _room(bench_rows: int) -> float:
    """A hole has room for this many rows at the bench's own density around it.

    An even design is thin where the field is dense, but has no holes; that shows in its effective rows
    instead. A true hole's room grows as the rows do, and the room of a chance gap hardly at all.
    """
    return 0.6 * np.sqrt(max(bench_rows, 100))


def _neighbours(bench_rows: int) -> int:
    """The rows from which the bench's density around a hole is judged."""
    return int(0.5 * np.sqrt(max(bench_rows, 100)))


def _crowded(outside: float, dimensions: int, bench_rows: int, field_rows: int) -> bool:
    """Whether the share outside the bench's ranges, over all its signals, is three deviations above chance."""
    expected = 2 * dimensions / (bench_rows + 1)
    return outside > expected + 3 * np.sqrt(expected * (1 / bench_rows + 1 / field_rows))


def _along_one_signal(
    bench: np.ndarray, values: np.ndarray, hole: float, crowded: bool
) -> Iterator[tuple[np.ndarray, bool]]:
    """Masks of the values in each hole of the bench and beyond its ends, and whether each is a mere overhang."""
    ordered = np.sort(bench)
    rounding = 1e-3 * min(np.std(values), np.std(ordered)) + 1e-14 * np.max(np.abs(ordered))
    slot = np.searchsorted(ordered, values)
    padded = np.concatenate([[-np.inf], ordered, [np.inf]])
    distance = np.minimum(values - padded[slot], padded[slot + 1] - values)
    apart = distance > rounding
    holes = np.bincount(slot[apart], minlength=len(ordered) + 1) >= hole * len(values)
    levels = len(np.unique(ordered))
    count = _neighbours(levels) + 1
    for index in np.flatnonzero(holes[1:-1]) + 1:
        below, above = np.unique(ordered[:index])[-count:], np.unique(ordered[index:])[:count]
        spacing = (np.ptp(below) + np.ptp(above)) / max(len(below) + len(above) - 2, 1)
        if above[0] - below[-1] > _room(levels) * spacing:
            yield apart & (slot == index), False
    # The spacing of the outermost rows says how far a tail runs on unseen. An outlier must not stretch it.
    inner = min(_TAIL_ROWS, (len(ordered) - 1) // 2)
    bulk = ordered[-1 - inner] - ordered[inner]
    for end, tail in ((0, ordered[inner] - ordered[0]), (len(ordered), ordered[-1] - ordered[-1 - inner])):
        beyond = apart & (slot == end)
        far = beyond & (holes[end] or crowded or distance > np.clip(3 * tail, 0.15 * bulk, bulk))
        yield far, False
        yield beyond & ~far & (distance > min(tail, bulk / 2)), True


def _jointly(bench: np.ndarray, points: np.ndarray, hole: float) -> np.ndarray:
    """Points far from every bench row, or inside a ball that is empty of the bench and full of the field."""
    bench, points = on_one_scale(bench, points)
    bench = np.unique(bench, axis=0)
    tree = KDTree(bench)
    spacings = np.nan_to_num(tree.query(bench, 2)[0][:, 1], posinf=0.0)
    # Not the widest spacing, which one outlier would set.
    outside = tree.query(points)[0] > max(3 * np.quantile(spacings, 0.97, method="lower"), 1.5)
    probes = evenly(points, _PROBES)
    distances, nearest = tree.query(probes, range(1, min(_neighbours(len(bench)), len(bench)) + 1))
    radii = distances[:, 0] - 1e-3
    roomy = radii > _room(len(bench)) ** (1 / bench.shape[1]) * spacings[nearest].mean(axis=1)
    for probe, radius in zip(probes[roomy], radii[roomy], strict=True):
        inside = np.linalg.norm(points - probe, axis=1) < radius
        if inside.mean() >= hole:
            outside |= inside
    return outside


def find_uncovered(
    bench: np.ndarray, points: np.ndarray, names: Sequence[str], field_rows: int, benches: int
) -> list[Region]:
    """`points` [particles, d] stem from `field_rows` independent samples. The study has `benches` components."""
    dimensions = bench.shape[1]
    hole = _hole_share(len(bench), field_rows, benches * (dimensions + (dimensions > 1)))
    outside = np.any((points < bench.min(axis=0)) | (points > bench.max(axis=0)), axis=1).mean()
    crowded = _crowded(outside, dimensions, len(bench), field_rows)
    regions = [
        Region(mask, Gap({name: extent(values[mask])}, float(mask.mean())), overhang)
        for name, measured, values in zip(names, bench.T, points.T, strict=True)
        for mask, overhang in _along_one_signal(measured, values, hole, crowded)
        if mask.any()
    ]
    known = union([region for region in regions if not region.overhang], len(points))
    if dimensions > 1 and (mask := _jointly(bench, points, hole) & ~known).any():
        ranges = dict(zip(names, map(extent, points[mask].T), strict=True))
        regions.append(Region(mask, Gap(ranges, float(mask.mean())), False))
    return regions


def union(regions: Sequence[Region], particles: int) -> np.ndarray:
    return np.logical_or.reduce([np.zeros(particles, bool), *(region.rows for region in regions)])
