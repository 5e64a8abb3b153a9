"""Where the field *dwells* between a bench's rows: it crowds into a place that is empty of them, such as a set point.

The place may be far narrower than the bench's spacing. Only an assumption of smoothness says what happens there.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import betainc

from dpjax.diagnostics.chance import Chance
from dpjax.diagnostics.features import TOUCHING, Standardiser, evenly, nearest_level, views_of_crowds
from dpjax.diagnostics.winsorising import Winsoriser
from dpjax.support.arrays import Array, namespace, pytree, static

_PROBES, _POINTS = 200, 2_000  # centres of balls, and field points that are counted in them
_WIDER = 4  # times as much of an even field lies in a ball's surroundings, itself included
_STANDS_OUT = 1e-3  # the chance that an even field puts as much into a ball
_FEW_LEVELS, _ON_A_LEVEL = 50, 0.05  # of a grid, and of its step, within which the field is on a level
# Of its surroundings lies in a dwelling, along one input and along several. The peak of a smooth field has less. Among
# several, a set point in only one puts the field on a line, and half of it into a ball.
_MOST = 0.6, 0.75


@pytree
class Dwelling:
    """A ball, along some of the inputs."""

    axes: tuple[int, ...] = static()
    winsorise: Winsoriser
    standardise: Standardiser
    centre: np.ndarray  # [axes], standardised
    radius: float

    def holds(self, points: Array) -> Array:
        """For points [points, inputs]."""
        apart = self.standardise(self.winsorise(points))[:, list(self.axes)] - self.centre
        return namespace(apart).sum(apart**2, axis=1) < self.radius**2


def _crowded_balls(
    rows: np.ndarray, points: np.ndarray, samples: float, least: float
) -> list[tuple[np.ndarray, float]]:
    """Each reaches from a field point to its nearest row. The fullest come first."""
    centres = evenly(points, _PROBES)
    distances, nearest = KDTree(rows).query(centres)
    radii, between = distances[:, None] - TOUCHING, cdist(centres, points)
    inside = between < radii
    # A field may lie on a surface, however many inputs it has.
    wider = _WIDER ** (1 / min(points.shape[1], 2))
    share, around = inside.mean(axis=1), np.mean(between < wider * radii, axis=1)
    chance = betainc(np.maximum(samples * share - 1, 1e-9), samples * (around - share) + 1, 1 / _WIDER)
    # A crowd that goes on behind the row has been measured by it.
    behind = np.mean(cdist(2 * rows[nearest] - centres, points) < radii, axis=1)
    most = _MOST[points.shape[1] > 1] * around
    crowded = np.flatnonzero((chance < _STANDS_OUT) & (share > most) & (share > _WIDER * behind))

    balls, left = [], np.ones(len(points), bool)
    for ball in crowded[np.argsort(-share[crowded], kind="stable")]:
        if np.mean(inside[ball] & left) > least:
            balls.append((centres[ball], radii[ball, 0]))
            left &= ~inside[ball]
    return balls


def find_dwellings(bench: np.ndarray, field: np.ndarray, chance: Chance) -> tuple[Dwelling, ...]:
    """Those that hold more of the field than chance explains."""
    samples, least = chance.field_rows, chance.most_share(1)
    field, winsorise = evenly(field, _POINTS), Winsoriser.of(bench, field)
    standardise = Standardiser.of(winsorise(bench))
    rows, points = standardise(winsorise(bench)), standardise(winsorise(field))
    return tuple(
        Dwelling(tuple(view), winsorise, standardise, centre, radius)
        for view in views_of_crowds(rows, points)
        for centre, radius in _crowded_balls(np.unique(rows[:, view], axis=0), points[:, view], samples, least)
    )


def between_levels(bench: np.ndarray, field: np.ndarray, chance: Chance) -> np.ndarray:
    """Along one input: the field between the few levels of a grid, unless chance explains as much."""
    levels, counts = np.unique(bench, return_counts=True)
    if not 1 < len(levels) <= min(_FEW_LEVELS, len(bench) / 2):
        return np.zeros(len(field), bool)
    gap, distance = nearest_level(levels, field)
    between = distance > _ON_A_LEVEL * np.diff(levels, prepend=-np.inf, append=np.inf)[gap]
    # A sample misses about as much of a stepped signal as it has met only once (Good and Turing).
    return between & (np.mean(between) > np.sum(counts == 1) / len(bench) + chance.most_share(len(levels)))
