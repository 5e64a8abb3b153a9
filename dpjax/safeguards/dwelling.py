"""Where the field dwells between bench rows, in a gap too narrow to count as a hole.

The bound takes the component to be smooth there. No data can confirm that, so the user is told.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dpjax.results.records import Gap
from dpjax.safeguards.features import evenly, extent, on_one_scale, views
from dpjax.safeguards.pockets import crowding

_PROBES = 200
_POINTS = 2_000
_CHANCE = 1e-5
_LEAST_SHARE = 0.05


def find_dwelling(bench: np.ndarray, points: np.ndarray, names: Sequence[str], field_rows: int) -> Gap | None:
    """The fullest ball that is empty of the bench and stands out from the field around it, on one signal or jointly."""
    points, samples = evenly(points, _POINTS), min(field_rows, _POINTS)
    rows, scaled = on_one_scale(bench, points)
    gaps = []
    for view in views(bench.shape[1]):
        probes = evenly(scaled[:, view], _PROBES)
        radii = KDTree(np.unique(rows[:, view], axis=0)).query(probes)[0][:, None] - 1e-3
        distances = cdist(probes, scaled[:, view])
        inner, outer, chance = crowding(distances, radii, samples)
        # A crowd around a bench row has half of itself on the row's other side.
        shares = inner * (chance < _CHANCE) * (inner > 0.6 * outer)
        if shares[best := np.argmax(shares)] >= _LEAST_SHARE:
            inside = points[distances[best] < radii[best], view]
            ranges = {name: extent(v) for name, v in zip(names[view], inside.T, strict=True)}
            gaps.append(Gap(ranges, float(shares[best])))
    return max(gaps, key=lambda gap: gap.share, default=None)
