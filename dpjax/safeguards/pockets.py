"""Pockets: small regions that hold far more of the field than smooth weights give their bench rows.

A set point that the field dwells at is one. Smooth weights would spread its mass over harmless
neighbours, however many rows there are.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import betainc

from dpjax.safeguards.features import Standardiser, evenly, views

_FALSE_ALARMS = 0.05  # per study, where the weights are right
_SIZES = (1, 2, 4, 8, 16, 32)  # bench rows in a ball
_WIDER = 4  # a ball of this many radii holds at least this many times as much of an even field
_SUSPECT = 0.01
_PROBES = 400
_POINTS = 4_000


def _crowded(tree: KDTree, weights: np.ndarray, points: np.ndarray, samples: int, level: float) -> np.ndarray:
    """The bench rows in any ball that holds too many `points`, which stem from this many independent `samples`."""
    sizes = [size for size in _SIZES if size < tree.n]
    probes, crowded = evenly(points, _PROBES), np.zeros(tree.n, bool)
    radii, neighbours = tree.query(probes, range(1, max(sizes, default=0) + 2))
    distances = cdist(probes, points)
    for size in sizes:
        # The ball ends just short of the next row. Rows that tie with that one are left outside.
        radius = radii[:, [size]] * (1 - 1e-6)
        inner, outer = (samples * np.mean(distances < factor * radius, axis=1) for factor in (1, _WIDER))
        others = np.maximum(inner - 1, 1e-9)  # besides the probe's own sample
        # Under the right weights, the samples that come before the next row are negative binomial.
        odds = samples * np.mean(weights[neighbours[:, : size + 1]], axis=1)
        by_bench = betainc(others, size + 1, odds / (1 + odds))
        # A few rows are weak evidence, so it also counts if the field stands out from its own surroundings.
        by_field = betainc(others, outer - inner + 1, 1 / _WIDER)
        unlikely = (by_bench < level) | ((by_field < level) & (by_bench < _SUSPECT))
        crowded[neighbours[(radii < radius) & unlikely[:, None]]] = True
    return crowded


def _sharpen(bench: np.ndarray, weights: np.ndarray, points: np.ndarray, samples: int, level: float) -> np.ndarray:
    tree = KDTree(bench)
    crowded = _crowded(tree, weights, points, samples, level)
    if not crowded.any():
        return weights
    nearest = np.bincount(tree.query(points)[1], minlength=len(bench)) / len(points)
    raised = crowded & (nearest > weights)
    left = max(1 - nearest[raised].sum(), 0.0)
    return np.where(raised, nearest, weights * left / (weights[~raised].sum() + 1e-300))


def follow_pockets(
    bench: np.ndarray, weights: np.ndarray, points: np.ndarray, field_rows: int, benches: int
) -> np.ndarray:
    """The weights, with each row in a pocket raised to the share of `points` that is nearest to it.

    Pockets are sought along every signal and jointly. `points` stem from `field_rows` independent
    samples, and the study has `benches` components.
    """
    points = evenly(points, _POINTS)
    standardise = Standardiser(np.concatenate([bench, evenly(points, len(bench))]))
    bench, points = standardise(bench), standardise(points)
    samples, each_view = min(field_rows, len(points)), views(bench.shape[1])
    level = _FALSE_ALARMS / (benches * len(each_view) * min(len(bench), samples, _PROBES))
    for view in each_view:
        distinct, point_of = np.unique(bench[:, view] + 0.0, axis=0, return_inverse=True)
        point_of, weights = point_of.ravel(), weights + 1e-300
        merged = np.bincount(point_of, weights)
        weights = weights / merged[point_of] * _sharpen(distinct, merged, points[:, view], samples, level)[point_of]
    return weights
