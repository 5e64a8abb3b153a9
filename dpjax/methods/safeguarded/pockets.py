"""Pockets: small regions where the field dwells and the bench rows behave unlike their neighbours.

A resonance at a set point is one. Smooth weights and a smooth fit both average it away, however many rows there are.
So the particles go through the system once more, and in a pocket each takes the outputs of a near row there.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betainc, ndtr

from dpjax.diagnostics.features import nearest_rows, nudge, on_one_scale, views_of_crowds
from dpjax.diagnostics.winsorising import winsorised
from dpjax.methods.propagation.importance import Importance
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Report, Response, Runs, Signal, System
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.fitted import ComponentFit
from dpjax.system.columns import Table

_DEVIATIONS = 3.0  # by which the fit must miss a pocket's rows; noise does so once in 370
_FALSE_ALARMS = 0.05  # per study, that the field crowds onto such rows by chance
_SIZES = (1, 2, 4, 8, 16, 32)  # bench rows in a pocket
# A pocket ends somewhere between its rows and the next ordinary one. It is taken to hold points that are up to so many
# times as far from it as from that one.
_REACH = 4.0
_DIGITS = 6  # kept of a surprise, so that rounding decides no tie
_EXACT = 1e-6  # of an output's spread: a smaller residual is rounding


def _surprise(
    bench: np.ndarray,
    residuals: np.ndarray,
    of_bench: np.ndarray,
    of_field: np.ndarray,
    samples: float,
    significance: float,
) -> np.ndarray:
    """Per point of the bench, by how many deviations the fit misses a crowded group of points around it, or 0.

    Args:
        residuals: [points, outputs], in standard deviations.
        of_bench: The share of the bench's rows that each point has.
        of_field: The share of the field that is nearest to it, which stems from so many independent `samples`.
    """
    sizes = [size for size in _SIZES if 2 * size <= len(bench)]
    neighbours = KDTree(bench).query(bench + nudge(bench.shape[1]), range(1, max(sizes, default=1) + 1))[1]
    surprise = np.zeros(len(bench))
    for size in sizes:
        groups = np.unique(np.sort(neighbours[:, :size], axis=1), axis=0)
        deviations = np.round(np.abs(residuals[groups].sum(axis=1)).max(axis=1) / np.sqrt(size), _DIGITS)
        groups, deviations = groups[deviations > _DEVIATIONS], deviations[deviations > _DEVIATIONS]
        # If the bench were drawn from the field, the samples that are nearest to a group would be negative binomial.
        odds = samples * of_bench[groups].mean(axis=1)
        chance = betainc(samples * of_field[groups].sum(axis=1), size, odds / (1 + odds))
        crowded = chance * len(groups) < significance
        np.maximum.at(surprise, groups[crowded], deviations[crowded, None])
    return surprise


def _in_turn(levels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A row at each `wanted` level. A designed bench has many at one level, and they take turns."""
    sizes = np.bincount(levels)
    return np.argsort(levels, kind="stable")[
        (np.cumsum(sizes) - sizes)[wanted] + np.arange(len(wanted)) % sizes[wanted]
    ]


def find_pockets(
    bench: np.ndarray, residuals: np.ndarray, points: np.ndarray, field_rows: int, benches: int
) -> np.ndarray:
    """For each of `points` that lies in a pocket, the most surprising row near it, and −1 for the others.

    They are sought in each of the `views_of_crowds`, and the most surprising one wins. The fit's `residuals` have one
    row per row of `bench`. The study has `benches` components.
    """
    bench, points = on_one_scale(bench, points)
    all_views = views_of_crowds(bench, points)[::-1]
    significance = _FALSE_ALARMS / (benches * len(all_views))
    rows, most = np.full(len(points), -1), np.zeros(len(points))
    for view in all_views:
        distinct, levels, counts = np.unique(bench[:, view] + 0.0, axis=0, return_inverse=True, return_counts=True)
        levels, nearest = levels.ravel(), nearest_rows(distinct, points[:, view])
        merged = np.column_stack([np.bincount(levels, column) / np.sqrt(counts) for column in residuals.T])
        of_field = np.bincount(nearest, minlength=len(distinct)) / len(points)
        of_rows = _surprise(distinct, merged, counts / len(bench), of_field, field_rows, significance)
        if of_rows.any():
            ranks = range(1, min(2 * len(view) + 1, len(distinct)) + 1)
            distances, near = KDTree(distinct).query(points[:, view] + nudge(len(view)), ranks)
            within_reach = of_rows[near] * (distances <= _REACH * distances[:, :1])
            nearest = near[np.arange(len(points)), within_reach.argmax(axis=1)]
        surprise = of_rows[nearest]
        rows, most = np.where(surprise > most, _in_turn(levels, nearest), rows), np.maximum(most, surprise)
    return rows


def _residuals(own: ComponentFit) -> np.ndarray:
    """Leave-one-out [rows, regressions], each over its root mean square."""
    table = np.zeros((len(own.measured), max(len(own.tested), 1)))
    for column, (_, regression, rows) in zip(table.T, own.tested, strict=False):
        measured = regression.training.measured
        if measured.is_outcome:
            column[rows] = measured.values - ndtr(regression.predicted / regression.deviations)
        else:
            column[rows] = regression.relative_residuals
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
        rows = find_pockets(bench, residuals, reaching, importance.field_rows, len(study.benches))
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
