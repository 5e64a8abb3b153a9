"""Where the field dwells between bench rows, in a gap too narrow to count as a hole.

The bound takes the component to be smooth there. No data can confirm that, so the user is told.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dpjax.diagnostics.features import TOUCHING, evenly, extent, nearest_rows, on_one_scale, views
from dpjax.diagnostics.winsorising import winsorised
from dpjax.methods.safeguarded.pockets import crowding
from dpjax.results.records import Gap

_PROBES = 200  # centres of balls; a gap with the least share gets ten
_POINTS = 2_000  # particles that are counted, which bounds the cost
_CHANCE = 1e-5  # per ball, so that an even field raises an alarm in about one study of a hundred
_LEAST_SHARE = 0.05  # of the field, worth a warning
_CROWDING_CHANCE = 0.3  # per bench, at most. A false alarm costs only tightness, and a missed crowd validity
_ONE_SIDED = 0.6  # a crowd around a bench row has half of itself on the row's other side


def find_dwelling(bench: np.ndarray, points: np.ndarray, names: Sequence[str], field_rows: int) -> Gap | None:
    """The fullest ball that is empty of the bench and stands out from the field around it, on one signal or jointly."""
    points, samples = evenly(points, _POINTS), min(field_rows, _POINTS)
    rows, scaled = on_one_scale(*winsorised(bench, points))
    gaps = []
    for view in views(bench.shape[1]):
        probes = evenly(scaled[:, view], _PROBES)
        radii = KDTree(np.unique(rows[:, view], axis=0)).query(probes)[0][:, None] - TOUCHING
        distances = cdist(probes, scaled[:, view])
        inner, outer, chance = crowding(distances, radii, samples)
        shares = inner * (chance < _CHANCE) * (inner > _ONE_SIDED * outer)
        if shares[best := np.argmax(shares)] >= _LEAST_SHARE:
            inside = points[distances[best] < radii[best], view]
            ranges = {name: extent(v) for name, v in zip(names[view], inside.T, strict=True)}
            gaps.append(Gap(ranges, float(shares[best])))
    return max(gaps, key=lambda gap: gap.share, default=None)


def crowds(bench: np.ndarray, points: np.ndarray, *, field_rows: int) -> bool:
    """Whether more of the field is nearest to some bench row than a sample of the bench's own distribution would be.

    Each of that sample's rows would be the last before the next bench row with a fixed chance, so the counts
    are geometric.
    """
    rows, scaled = on_one_scale(bench, evenly(points, _POINTS))
    distinct, repeats = np.unique(rows, axis=0, return_counts=True)
    samples = min(field_rows, _POINTS)
    shares = np.bincount(nearest_rows(distinct, scaled), minlength=len(distinct)) / len(scaled) / repeats
    return bool(samples * shares.max() > np.log(len(distinct) / _CROWDING_CHANCE) / np.log1p(len(bench) / samples))
