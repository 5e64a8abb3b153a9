"""Which of the inputs that reach a component lie outside what its bench has measured.

Even a bench drawn from the field leaves small gaps, and the field overhangs it a little at both ends
of every signal. Those belong to the sampling allowance. So a region is either beyond what chance
explains, or a mere overhang, of which the caller counts the largest in the whole study.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.evidence.designs import Design
from dpjax.evidence.features import TOUCHING, evenly, extent, nearest_level, on_one_scale
from dpjax.evidence.taming import Taming, bulk, tamed, unskewed
from dpjax.results.records import Gap

_FALSE_ALARMS = 0.05  # per study, where every bench is drawn from the field
_TAIL_ROWS = 3  # the outermost ones, whose spacing says how far a tail runs on
_TAIL_SPANS = 3.0  # an exponential tail ends within so many of those, but for a twentieth of a row's share
_LEAST_REACH = 0.15  # of the bulk's span, for a bench that ends abruptly
_STRETCH = 5.0  # by which the very last row may lengthen that spacing
_ROUNDING = 1e-14  # of a value
_DEVIATIONS_IN_BULK = 3.3
_PROBES = 400  # centres of balls; a hole with 1% of the field gets four
_SMOOTH_SHARE = 0.5  # over √rows: the share of the field that may lie between two rows of a thin bench
_ROOM, _NEIGHBOURS = 0.6, 0.5  # times √rows. At 100 rows, a chance gap has room for six rows once in 400
_USUAL_ROWS = 100  # below which both stay as they are
_CROWDED = 3.0  # deviations
# Far from all rows: this many times the bench's wider spacings, and at least this many standard deviations.
_APART, _LEAST_APART = 3.0, 1.5
_WIDER = 0.97  # the quantile of those spacings; not the widest, which one row would set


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
    return max(run / field_rows, _SMOOTH_SHARE / np.sqrt(bench_rows))


def _room(bench_rows: int) -> float:
    """A hole has room for this many rows at the bench's own density around it.

    An even design is thin where the field is dense, but has no holes; that shows in its effective rows
    instead. A true hole's room grows as the rows do, and the room of a chance gap hardly at all.
    """
    return _ROOM * np.sqrt(max(bench_rows, _USUAL_ROWS))


def _neighbours(bench_rows: int) -> int:
    """The rows from which the bench's density around a hole is judged."""
    return int(_NEIGHBOURS * np.sqrt(max(bench_rows, _USUAL_ROWS)))


def _crowded(outside: float, dimensions: int, bench_rows: int, field_rows: int) -> bool:
    """Whether the share outside the bench's ranges, over all its signals, is three deviations above chance."""
    expected = 2 * dimensions / (bench_rows + 1)
    return outside > expected + _CROWDED * np.sqrt(expected * (1 / bench_rows + 1 / field_rows))


def _holes_along(
    ordered: np.ndarray, slot: np.ndarray, apart: np.ndarray, hole: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Which gaps of the sorted bench hold more of the field than chance explains, and masks of the inner ones
    that also have room."""
    full = np.bincount(slot[apart], minlength=len(ordered) + 1) >= hole * len(slot)
    levels, masks = len(np.unique(ordered)), []
    count = _neighbours(levels) + 1
    for index in np.flatnonzero(full[1:-1]) + 1:
        below, above = np.unique(ordered[:index])[-count:], np.unique(ordered[index:])[:count]
        spacing = (np.ptp(below) + np.ptp(above)) / max(len(below) + len(above) - 2, 1)
        if above[0] - below[-1] > _room(levels) * spacing:
            masks.append(apart & (slot == index))
    return full, masks


def _along_one_signal(
    bench: np.ndarray, values: np.ndarray, hole: float, crowded: bool
) -> Iterator[tuple[np.ndarray, bool]]:
    """Masks of the values in each hole of the bench and beyond its ends, and whether each is a mere overhang.

    Every tolerance comes from the bench's bulk, in which no few rows have a say.
    """
    rounding = _ROUNDING * np.abs(values) >= nearest_level(np.sort(bench), values)[1]
    bench, values = unskewed(bench, values)
    ordered, (low, high) = np.sort(bench), bulk(bench)
    span, (slot, distance) = high - low, nearest_level(np.sort(bench), values)
    apart = (distance > TOUCHING * min(span, np.ptp(bulk(values))) / _DEVIATIONS_IN_BULK) & ~rounding
    tame = Taming(bench)(ordered)
    full, masks = _holes_along(tame, slot, apart, hole)
    yield from ((mask, False) for mask in masks)
    # A stray row covers its own surroundings, and not the way there.
    for index in np.flatnonzero(np.diff(ordered) > span) + 1:
        if not any(np.any(mask & (slot == index)) for mask in masks):
            yield apart & (slot == index) & (distance > _LEAST_REACH * span), False
    # The spacing of the outermost rows says how far a tail runs on unseen.
    inner = min(_TAIL_ROWS, max(len(ordered) - 2, 0) // 2)
    for end, rows in ((0, ordered), (len(ordered), ordered[::-1])):
        tail = abs(rows[inner] - rows[0])
        tail = min(tail, _STRETCH * abs(rows[inner + 1] - rows[1])) if inner else tail
        # Half a row's mean spacing past the end is no further from a row than any point between two.
        beyond = apart & (slot == end) & (distance > span / (2 * len(ordered)))
        far = beyond & (full[end] or crowded or distance > np.clip(_TAIL_SPANS * tail, _LEAST_REACH * span, span))
        yield far, False
        yield beyond & ~far & (distance > min(tail, span / 2)), True


def _jointly(tables: Sequence[np.ndarray], hole: float) -> np.ndarray:
    """Points far from every bench row, or inside a ball that is empty of the bench and full of the field."""
    bench, points = on_one_scale(*tables)
    bench = np.unique(bench, axis=0)
    tree = KDTree(bench)
    spacings = np.nan_to_num(tree.query(bench, 2)[0][:, 1], posinf=0.0)
    outside = tree.query(points)[0] > max(_APART * np.quantile(spacings, _WIDER, method="lower"), _LEAST_APART)
    probes = evenly(points, _PROBES)
    distances, nearest = tree.query(probes, range(1, min(_neighbours(len(bench)), len(bench)) + 1))
    radii = distances[:, 0] - TOUCHING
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
    unseen = Design(bench, points).unseen(points) | (dimensions > 1 and _jointly(tamed(bench, points), hole))
    return regions + region_of(unseen & ~known, points, names)


def region_of(mask: np.ndarray, points: np.ndarray, names: Sequence[str]) -> list[Region]:
    """One over all inputs, unless the mask is empty."""
    if not mask.any():
        return []
    return [Region(mask, Gap(dict(zip(names, map(extent, points[mask].T), strict=True)), float(mask.mean())), False)]


def union(regions: Sequence[Region], particles: int) -> np.ndarray:
    return np.logical_or.reduce([np.zeros(particles, bool), *(region.rows for region in regions)])
