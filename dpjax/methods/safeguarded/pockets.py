"""Pockets: small regions where the field dwells and the bench rows behave unlike their neighbours.

A resonance at a set point is one. Smooth weights and a smooth fit both average it away, however many rows there are.
So the particles go through the system once more, and in a pocket each takes the outputs of its nearest bench row.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import betainc, ndtr

from dpjax.diagnostics.features import evenly, nearest_rows, on_one_scale, views
from dpjax.diagnostics.winsorising import winsorised
from dpjax.methods.propagation.importance import Importance
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Report, Response, Runs, Signal, System
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.fitted import ComponentFit
from dpjax.system.columns import Table

_FALSE_ALARMS = 0.05  # per study and size of ball, for crowding alone
_SUSPECT = 0.01  # a chance that counts where a second test agrees
_DEVIATIONS = 3.0  # by which the fit must miss a pocket's rows; noise does so once in 370
_SIZES = (1, 2, 4, 8, 16, 32)  # bench rows in a ball
_WIDER = 4  # a ball of this many radii holds at least this many times as much of an even field
_PROBES = 400  # centres of balls; a pocket with 1% of the field gets four
_POINTS = 4_000  # particles that are counted, which bounds the cost
_SHORT = 1 - 1e-6  # of a radius, so that rounding decides no tie
_DIGITS = 6  # kept of a surprise, for the same reason
_EXACT = 1e-6  # of an output's spread: a smaller residual is rounding


def _share(inside: np.ndarray) -> np.ndarray:
    """The mean of each row of a mask, several times faster than `mean`."""
    return np.bitwise_count(np.packbits(inside, axis=1)).sum(axis=1) / inside.shape[1]


def crowding(distances: np.ndarray, radii: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per probe: the share of points in its ball, the share in a wider one, and the chance of that in an even field."""
    inner, outer = (_share(distances < factor * radii) for factor in (1, _WIDER))
    return inner, outer, betainc(_others(inner, samples), samples * (outer - inner) + 1, 1 / _WIDER)


def _others(share: np.ndarray, samples: int) -> np.ndarray:
    """The samples in a ball besides the probe's own."""
    return np.maximum(samples * share - 1, 1e-9)


def _surprise(
    bench: np.ndarray, weights: np.ndarray, residuals: np.ndarray, points: np.ndarray, samples: int, level: float
) -> np.ndarray:
    """Per bench row, by how many deviations the fit misses the rows of a crowded ball around it, or 0.

    `residuals` [rows, outputs] are in standard deviations, and `points` stem from this many independent `samples`.
    """
    sizes = [size for size in _SIZES if size < len(bench)]
    probes, surprise = evenly(points, _PROBES), np.zeros(len(bench))
    radii, neighbours = KDTree(bench).query(probes, range(1, max(sizes, default=0) + 2))
    distances = cdist(probes, points)
    for size in sizes:
        # The ball ends just short of the next row. Rows that tie with that one are left outside.
        radius = radii[:, [size]] * _SHORT
        inner, _, by_field = crowding(distances, radius, samples)
        # Under the right weights, the samples that come before the next row are negative binomial.
        odds = samples * np.mean(weights[neighbours[:, : size + 1]], axis=1)
        by_bench = betainc(_others(inner, samples), size + 1, odds / (1 + odds))
        # A few rows are weak evidence, so it also counts if the field stands out from its own surroundings.
        crowded = (by_bench < level) | ((by_field < level) & (by_bench < _SUSPECT))
        for rows, inside in zip(neighbours[crowded], (radii < radius)[crowded], strict=True):
            if len(rows := rows[inside]):
                deviations = np.max(np.abs(residuals[rows].sum(axis=0))) / np.sqrt(len(rows))
                surprise[rows] = np.maximum(surprise[rows], np.round(deviations, _DIGITS))
    return surprise


def _in_turn(levels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A row at each `wanted` level. A designed bench has many at one level, and they take turns."""
    sizes = np.bincount(levels)
    return np.argsort(levels, kind="stable")[
        (np.cumsum(sizes) - sizes)[wanted] + np.arange(len(wanted)) % sizes[wanted]
    ]


def find_pockets(
    bench: np.ndarray, weights: np.ndarray, residuals: np.ndarray, points: np.ndarray, field_rows: int, benches: int
) -> np.ndarray:
    """The nearest bench row to each of `points` that lies in a pocket, and −1 for the others.

    Pockets are sought along every signal and jointly, and the most surprising one wins. `weights` and
    the fit's `residuals` have one row per row of `bench`. The study has `benches` components.
    """
    bench, points = on_one_scale(bench, points)
    samples, each_view = min(field_rows, _POINTS), views(bench.shape[1])
    level = _FALSE_ALARMS / (benches * len(each_view) * min(len(bench), samples, _PROBES))
    found, most = np.full(len(points), -1), np.full(len(points), _DEVIATIONS)
    for view in each_view:
        distinct, levels = np.unique(bench[:, view] + 0.0, axis=0, return_inverse=True)
        levels = levels.ravel()
        merged = np.column_stack([np.bincount(levels, each) / np.sqrt(np.bincount(levels)) for each in residuals.T])
        seen = evenly(points[:, view], _POINTS)
        surprise = _surprise(distinct, np.bincount(levels, weights), merged, seen, samples, level)
        if surprise.max() > _DEVIATIONS:
            nearest = nearest_rows(distinct, points[:, view])
            found = np.where(surprise[nearest] > most, _in_turn(levels, nearest), found)
            most = np.maximum(most, surprise[nearest])
    return found


def _residuals(own: ComponentFit) -> np.ndarray:
    """Leave-one-out [rows, regressions], each over its root mean square."""
    table = np.zeros((len(own.measured), max(len(own.tested), 1)))
    for column, (_, regression, rows) in zip(table.T, own.tested, strict=False):
        measured, scaling = regression.training[:2]
        if measured.is_outcome:
            column[rows] = measured.values - ndtr(regression.predicted / regression.deviations)
        else:
            column[rows] = (regression.training.errors - regression.predicted) * scaling.unit / scaling.spread
    return table / np.maximum(np.sqrt(np.mean(table**2, axis=0)), _EXACT)


@dataclasses.dataclass(frozen=True)
class _WithPockets:
    """A measured component, for all particles at once."""

    part: ComponentPart
    name: str
    importance: Importance

    def __call__(self, signals: Mapping[str, Signal], runs: Runs, draws: Draws, active: np.ndarray) -> Response:
        response, name, importance = self.part(signals, runs, draws, active), self.name, self.importance
        study, residuals = importance.study, _residuals(importance.fitted.components[name])
        bench, reaching = winsorised(study.inputs_of(name), np.transpose(response.report.inputs))
        weights = importance.row_weights[name]
        rows = find_pockets(bench, weights, residuals, reaching, importance.field_rows, len(study.benches))
        outputs = {
            signal: Signal.known(np.where(rows[:, None] >= 0, study.benches[name][signal][rows], own.observable))
            for signal, own in response.outputs.items()
        }
        return response._replace(outputs=outputs)

    def blank_report(self, runs: int) -> Report:
        return self.part.blank_report(runs)


def through_pockets(importance: Importance) -> Table:
    fitted = importance.fitted
    parts = [
        _WithPockets(part.observed(), name, importance) if name in fitted.components else part
        for name, part in fitted.parts.items()
    ]
    return dict(simulate(System(tuple(parts), None), importance.runs, CENTRAL).central.observable)
