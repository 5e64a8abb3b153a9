"""Planning for the smooth method: measure where an envelope decides whether field rows count.

A Gaussian process's band after a measurement does not depend on the value measured. So each point's gain
is known beforehand, but for changes in the fitted parameters.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dpjax.evidence.features import Standardiser, evenly, nearest_level
from dpjax.methods.outlook import FIELD, Fix, Forecast, Outlook, Rows, allowed, covering, is_stepped
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.reach import Reach
from dpjax.methods.smooth.resizing import KEPT, RAMP, counted
from dpjax.methods.smooth.response import Response
from dpjax.methods.smooth.survey import Survey
from dpjax.results.result import Result
from dpjax.support.binomial import upper_limit
from dpjax.system.study import Study

_TARGETS = 500  # contested rows on which gains are judged, and among which the points are chosen
_CHOSEN = 150  # points, beyond which the variance is taken to fall as the rows grow
_EXPLORED = 4  # one point in so many brings the bench nearest to the whole field.
# Only such rows can show that the fit was too sure
_FIELD_POINTS, _EDGE_POINTS = 300, 200
_BY_ROWS = 0.4  # of a noisy envelope's variance, about, stems from the size of the noise, which any row helps to know
_ATTEMPTS = 3  # at closing a bench's gaps, each with points twice as close
_ENDS = 24  # points of a plan, and at most half of them, that may give way to rows at a bench's ends
_GIVING_WAY = 0.02  # what each must save to do so, as a share of the estimated failures
_REFITTING = 0.3  # new rows, as a share of a bench's, from which its fit may be quite another
_NEAR = 1.5  # a row with a larger margin than this is of no concern
# The forecast, as measured on development seeds: factors on the predicted half-widths, on today's estimate,
# and the share of today's excess over that estimate that may turn out to be failures, or stay.
_WIDTHS, _ESTIMATE, _STAYING = (0.05, 0.7, 1.5), (0.6, 1.0, 1.4), (0.0, 0.05, 0.3)


class _Sequence(NamedTuple):
    points: np.ndarray  # [_CHOSEN, dimensions]
    variances: np.ndarray  # [_CHOSEN + 1, targets], as shares of today's, after each number of points
    uncovered: np.ndarray  # [_CHOSEN + 1], the share of the field


class SmoothOutlook(Outlook):
    def __init__(self, study: Study, responses: Mapping[str, Response], survey: Survey, limit: Limit) -> None:
        self._study, self._responses, self._survey, self._limit = study, responses, survey, limit
        near = np.flatnonzero(survey.margins < _NEAR)
        self._targets = evenly(near, _TARGETS)
        self._weight = len(near) / max(len(self._targets), 1) / survey.rows  # the share of the field per target
        self._margins, self._shares = survey.margins[self._targets], survey.shares[self._targets].astype(float)
        self._reaching = {name: each.centre for name, each in survey.first.signals.items()}
        self._lost = (limit.certain - survey.failing - survey.uncovered) / survey.rows
        self.least_rate = 1 - upper_limit(1 - survey.surely_failing / survey.rows, limit.worth, limit.confidence)
        self._sequence = functools.cache(self._choose)

    def _reach(self, name: str, bench: np.ndarray) -> Reach:
        tests = sum(each.bench.shape[1] for each in self._responses.values())
        return Reach(bench, evenly(self._survey.first.visits[name].inputs, 10 * _FIELD_POINTS), tests)

    def _closing(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Points for a bench's gaps, and the share of the field that each adds. The method's own test is the judge."""
        survey, bench = self._survey, self._responses[name].bench
        visit = survey.first.visits[name]
        left, points, gains = visit.inputs[visit.gaps.max(axis=1) >= 0], bench[:0], np.zeros(0)
        start, total = len(left), survey.outside[name] / survey.rows
        for attempt in range(_ATTEMPTS):
            new, shares = covering(self._study, name, left, _CHOSEN, 0.5**attempt)
            if not len(new):
                break
            # New rows move a bench's ends, and with them what lies within reach of the old ones.
            points, gains = np.concatenate([points, new]), np.concatenate([gains, shares * len(left)])
            left = visit.inputs[self._reach(name, np.concatenate([bench, points])).gaps(visit.inputs).max(axis=1) >= 0]
        return points, gains / max(gains.sum(), 1.0) * total * max(1 - len(left) / max(start, 1), 0.0)

    def _choose(self, name: str) -> _Sequence:
        study, survey, response = self._study, self._survey, self._responses[name]
        first, targets = survey.first.visits[name], survey.visits[name].inputs[self._targets]
        gaps, gains = self._closing(name)
        usual = evenly(first.inputs, _FIELD_POINTS)
        # Under noise, a trend is pinned down best from the edges of real use, and not from where it matters.
        low, high, rng = usual.min(axis=0), usual.max(axis=0), study.generator(0, name)
        edges = low + (high - low) * rng.beta(0.5, 0.5, (_EDGE_POINTS, len(low)))
        edges = np.where(is_stepped(study, name, self._reaching), usual[np.arange(_EDGE_POINTS) % len(usual)], edges)
        options = np.concatenate([allowed(study, name, np.concatenate([usual, targets, edges])), gaps])
        # Per output, the covariance of the targets and then the options, and the noise of a run at each option.
        moments = response.covariances(np.concatenate([targets, options]))
        count, standardise = len(targets), Standardiser(np.concatenate([response.bench, usual]))
        today = [np.diag(covariance)[:count].copy() for covariance, _ in moments]
        shares = self._shares[:, list(self._responses).index(name)]
        worth = self._weight * shares * counted(self._margins, _NEAR / (1 + RAMP))
        between = cdist(standardise(options), standardise(usual), "sqeuclidean")
        rows = standardise(evenly(response.bench, 10 * _FIELD_POINTS))
        apart = cdist(rows, standardise(usual), "sqeuclidean").min(axis=0)
        chosen, variances, closed = [], [np.ones(count)], [0]
        for index in range(_CHOSEN):
            narrowing = np.zeros(len(options))
            for (covariance, noise), before in zip(moments, today, strict=True):
                # A row counts in proportion to its half-width, which is the root of this variance.
                weights = worth / (2 * np.sqrt(before * np.maximum(np.diag(covariance)[:count], 1e-6 * before)))
                spread = (np.diag(covariance) + noise)[count:]
                narrowing += weights @ covariance[:count, count:] ** 2 / spread / len(moments)
            if closed[-1] < len(gaps) and gains[closed[-1]] >= narrowing.max():
                best = len(options) - len(gaps) + closed[-1]
            elif index % _EXPLORED == _EXPLORED - 1 or not narrowing.any():
                best = int(np.argmin(np.minimum(between, apart).sum(axis=1)))
            else:
                best = int(np.argmax(narrowing))
            closed.append(closed[-1] + (best == len(options) - len(gaps) + closed[-1]))
            chosen.append(best)
            apart = np.minimum(apart, between[best])
            for covariance, noise in moments:
                column = covariance[count + best].copy()
                covariance -= np.outer(column, column / (max(column[count + best], 0.0) + noise[count + best]))
            left = [np.clip(np.diag(c)[:count] / before, 0, 1) for (c, _), before in zip(moments, today, strict=True)]
            variances.append(np.mean(left or [np.ones(count)], axis=0))
        uncovered = survey.outside[name] / survey.rows - np.concatenate([[0.0], np.cumsum(gains)])[closed]
        return _Sequence(options[chosen], np.array(variances), np.maximum(uncovered, 0.0))

    def points(self, component: str, count: int) -> np.ndarray:
        """Beyond the chosen ones, contested rows and the field's take turns."""
        survey = self._survey
        pools = survey.visits[component].inputs[survey.margins < _NEAR], survey.first.visits[component].inputs
        turns = ((pools[index % 2 or not len(pools[0])], index // 2) for index in range(count - _CHOSEN))
        more = np.array([pool[index % len(pool)] for pool, index in turns])
        chosen = self._sequence(component).points[:count]
        points = np.concatenate([chosen, allowed(self._study, component, more)]) if len(more) else chosen
        return self._keeping_reach(component, points)

    def _keeping_reach(self, name: str, points: np.ndarray) -> np.ndarray:
        """Planned rows make a bench a design, which reaches less far. So the last give way to rows at its ends."""
        bench, field = self._responses[name].bench, self._survey.first.visits[name].inputs
        price = _GIVING_WAY * (self._survey.failing + 1) / self._survey.rows
        trials, points = [], points.copy()
        for replaced in range(min(len(points) // 2, _ENDS) + 1):
            rows = np.concatenate([bench, points])
            gaps = self._reach(name, rows).gaps(field)
            lost = np.mean(gaps.max(axis=1) >= 0)
            trials.append((lost + price * replaced, points.copy()))
            if lost <= price or not len(points):
                break
            axis = int(np.argmax(np.sum(gaps >= 0, axis=0)))
            within = field[gaps[:, axis] == np.bincount(gaps[:, axis] + 1)[1:].argmax()]
            along = axis < field.shape[1]
            farthest = nearest_level(np.unique(rows[:, axis]), within[:, axis])[1].argmax() if along else 0
            points[-1 - replaced] = allowed(self._study, name, within[[farthest]])[0]
        return min(trials, key=lambda each: each[0])[1]

    def _after(self, rows: Rows) -> tuple[np.ndarray, float]:
        """The factor on each target's half-width, and the uncovered share."""
        squares, uncovered = np.ones(len(self._targets)), 0.0
        for shares, (name, response) in zip(self._shares.T, self._responses.items(), strict=True):
            count, sequence, before = rows.get(name, 0), self._sequence(name), len(response.bench)
            variances = sequence.variances[min(count, _CHOSEN)] * (before + min(count, _CHOSEN)) / (before + count)
            by_rows = _BY_ROWS * max(each.noisy for each in response.envelopes)
            variances = (1 - by_rows) * variances + by_rows * before / (before + count)
            squares -= shares * (1 - variances)
            uncovered += sequence.uncovered[min(count, _CHOSEN)]
        return KEPT * np.sqrt(np.maximum(squares, 0.0)), uncovered

    def _bound(self, rate: float, rows: Rows) -> float:
        return upper_limit(min(rate + self._lost, 1.0), self._limit.worth + rows.get(FIELD, 0), self._limit.confidence)

    def guide(self, rows: Rows) -> float:
        """Once measured, the rows near the limit will be others. So each counts by its half-width, not by a step."""
        factors, uncovered = self._after(rows)
        widths = self._weight * counted(self._margins, KEPT) @ factors / KEPT
        return self._bound(self._survey.failing / self._survey.rows + widths + uncovered, rows)

    def forecast(self, rows: Rows) -> Forecast:
        survey, (factors, uncovered) = self._survey, self._after(rows)
        estimate, counts = survey.failing / survey.rows, self._weight * counted(self._margins, KEPT)
        excess = counts.sum() + survey.uncovered / survey.rows
        if not any(rows.values()):
            now = self._bound(estimate + excess, rows)
            untuned = self._weight * counted(self._margins, 1.0).sum()
            return Forecast(now, now, self._bound(estimate + untuned + uncovered, rows))
        left = counts @ factors / KEPT + uncovered
        # With nothing uncertain, new bench rows cannot move the estimate. New field rows can.
        doubt = min(excess / max(estimate, 1 / survey.rows), 1.0)
        added = rows.get(FIELD, 0) / (self._limit.worth + rows.get(FIELD, 0))
        chance = np.sqrt(max(estimate, 1 / self._limit.worth) * added / self._limit.worth)
        # A few rows cannot change a fit much.
        new = sum(rows.get(name, 0) / len(each.bench) for name, each in self._responses.items())
        change = min(new / _REFITTING, 1.0)
        doubt, widths = doubt * change, 1 + change * (np.array(_WIDTHS) - 1)
        estimates = estimate * (1 + doubt * (np.array(_ESTIMATE) - 1)) + np.array([-chance, 0.0, chance])
        rates = estimates + widths * left + np.array(_STAYING) * (excess - left)
        return Forecast(*(self._bound(max(rate, 0.0), rows) for rate in rates))

    def fixes(self, result: Result) -> list[Fix]:
        survey, limit = self._survey, self._limit
        assert result.breakdown is not None
        rate = result.breakdown.estimate + result.breakdown.uncovered + result.breakdown.worst_case

        def saving(less: float, limit: Limit = limit) -> float:
            return result.f_max - upper_limit(float(np.clip(rate - less, 0.0, 1.0)), limit.worth, limit.confidence)

        found, counts = [], counted(survey.margins, 1.0).sum()
        fails = self._study.failure.fails({name: each.centre for name, each in survey.first.signals.items()})
        for shares, (name, coverage) in zip(survey.shares.T, result.coverage.items(), strict=True):
            left = counted(survey.margins, np.sqrt(np.maximum(1 - shares, 0.0))).sum() / max(counts, 1e-9)
            action = f"Narrow the envelope of {name}, by more rows or a better model"
            found.append(Fix(action, saving(result.breakdown.worst_case * (1 - left))))
            if coverage.gaps:
                outside = survey.first.visits[name].gaps.max(axis=1) >= 0
                passing = 1 - np.sum(fails & outside) / max(np.sum(outside), 1)
                found.append(Fix.of_gaps(name, coverage, saving(passing * coverage.uncovered)))
        more = "Collect ten times as many field rows, or state their distribution"
        if self._study.field_is_stated:
            more = "Draw ten times as many rows of the field"
        found.append(Fix(more, saving(0.0, dataclasses.replace(limit, worth=10 * limit.worth))))
        found.append(Fix.of_system(saving(result.breakdown.estimate)))
        return found
