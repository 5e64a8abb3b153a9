"""Planning for the smooth method: measure where the plausible systems disagree on whether runs fail.

A Gaussian process's variance after a measurement does not depend on the value measured. So each point's gain
is known beforehand, but for changes in the fitted parameters.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dpjax.evidence.advice import least_values
from dpjax.evidence.features import Standardiser, evenly, nearest_level
from dpjax.methods.outlook import FIELD, Fix, Forecast, Outlook, Rows, allowed, covering, is_stepped
from dpjax.methods.smooth.carrying import BROKEN, Carrier
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.survey import Survey
from dpjax.methods.smooth.tail import LEAST
from dpjax.results.result import Result
from dpjax.support.binomial import upper_limit
from dpjax.support.phrases import region

_TARGETS = 500  # contested runs on which gains are judged, and among which the points are chosen
_CHOSEN = 150  # points, beyond which the variance is taken to fall as the rows grow
# One point in so many brings the bench nearest to the whole field. Only such rows can show that a fit was too sure.
_EXPLORED = 4
_FIELD_POINTS, _EDGE_POINTS = 300, 200
_BY_ROWS = 0.4  # of a noisy output's variance, about, stems from the law of the noise, which any row helps to know
_ATTEMPTS = 3  # at closing a bench's gaps, each with points twice as close
_CLOSING = 600  # points for them, from which no attempt follows
_ENDS = 24  # points of a plan, and at most half of them, that may give way to rows at a bench's ends
_NEGLIGIBLE = 0.02  # of the estimated failures: an uncovered share that is worth no row
_REFITTING = 0.3  # new rows, as a share of a bench's, from which its fit may be quite another
# The forecast, as measured on development seeds: factors on the predicted departures, on today's estimate,
# and the share of today's excess over that estimate that may turn out to be failures, or stay.
_WIDTHS, _ESTIMATE, _STAYING = (0.05, 0.7, 1.5), (0.6, 1.0, 1.4), (0.0, 0.05, 0.3)
_UNFORESEEN = 10.0  # times what the central system fails in an uncovered tail, which counts as such an excess


def _largest(shares: np.ndarray) -> int:
    """The first of those that differ by rounding alone."""
    return int(np.argmax(shares >= (1 - 1e-9) * shares.max()))


class _Sequence(NamedTuple):
    points: np.ndarray  # [_CHOSEN and those that gaps still need, dimensions]
    variances: np.ndarray  # [_CHOSEN + 1, targets], as shares of today's, after each number of points
    uncovered: np.ndarray  # [points + 1], the share of the field


class SmoothOutlook(Outlook):
    def __init__(
        self, carrier: Carrier, survey: Survey, limit: Limit, lost: float, bounds: tuple[float, float]
    ) -> None:
        """`lost` is the share of failed runs and clips. `bounds` are F_max at its floor and before tuning."""
        self._carrier, self._study, self._responses = carrier, carrier.study, carrier.responses
        self._central, self._limit, self._lost, self._bounds = survey.central, limit, lost, bounds
        central, stakes, self._in_tail = survey.central, survey.stakes, survey.in_tail
        # A bench leaves out far more of a tail than fails. Only the central system can say how much of that does.
        outside = np.hstack(list(central.usual.gaps.values())).max(axis=1) >= 0
        failing = central.usual.weights @ (outside & central.usual.fails)
        self._failing_outside = self._in_tail * central.uncovered * failing / (central.usual.weights @ outside or 1.0)
        self._estimate = central.failing + self._failing_outside
        self._negligible = _NEGLIGIBLE * (self._estimate + (LEAST if self._in_tail else central.heaviest))
        self._typical = central.usual.in_proportion()
        targets = np.argsort(-stakes.sum(axis=1), kind="stable")[: min(_TARGETS, np.count_nonzero(stakes.any(axis=1)))]
        self._stakes, self._parts = stakes[targets] / (stakes[targets].sum() or 1.0), survey.parts[targets]
        self._targets = {name: values[targets] for name, values in central.sample.twins.items()}
        (rates, variances), others = survey.rates(), central.uncovered + lost
        self._excess = max(limit.of(others + rates, variances) - limit.of(others + central.failing), 0.0)
        least = np.quantile(rates, 1 - limit.confidence) - central.straying - sum(central.costs)
        self.least_rate = 1 - upper_limit(1 - float(np.clip(least, 0, central.failing)), limit.worth, limit.confidence)
        self._sequence = functools.cache(self._choose)

    def _usual(self, name: str) -> np.ndarray:
        return self._typical.arriving[name]

    def _among(self, name: str, chosen: np.ndarray) -> np.ndarray:
        """Its inputs in these of the usual runs, with equal weights."""
        return self._central.usual.in_proportion(chosen).arriving[name]

    def _possible(self, name: str, points: np.ndarray) -> np.ndarray:
        return allowed(self._study, name, np.maximum(points, least_values(self._study, name)))

    def _gaps(self, name: str, added: np.ndarray) -> np.ndarray:
        """Of the usual runs, by the method's own test."""
        reach = self._carrier.reach(np.concatenate([self._responses[name].bench, added]), self._usual(name))
        return reach.gaps(self._central.usual.arriving[name])

    def _closing(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Points for a bench's gaps, and the share of the field that each adds.

        An attempt covers the bulk of what is left. A tail thins out without end, so there each success starts anew.
        """
        usual = self._central.usual
        runs = usual.gaps[name][:, -1] != BROKEN  # no row helps where the model fails
        left, least = runs & (usual.gaps[name].max(axis=1) >= 0), self._central.outside[name]
        weights = runs * usual.weights * least / (usual.weights @ left or 1.0)
        points, gains, expected, tried = self._usual(name)[:0], np.zeros(0), np.zeros(0), 0
        while tried < _ATTEMPTS and len(points) < _CLOSING and least > self._negligible * self._in_tail:
            before, among = weights @ left, self._possible(name, self._among(name, left))
            new, shares = covering(self._study, name, among, _CHOSEN, 0.5**tried)
            if not len(new):
                break
            # New rows move a bench's ends, and with them what lies within reach of the old ones.
            points, expected = np.concatenate([points, new]), np.append(expected, shares * before)
            left = runs & (self._gaps(name, points).max(axis=1) >= 0)
            now = weights @ left
            tried = 0 if self._in_tail and now < before / 2 else tried + 1
            if self._in_tail and now < least * (1 - 1e-9):
                gains, least, expected = np.append(gains, expected / expected.sum() * (least - now)), now, expected[:0]
        if not self._in_tail:
            gains = expected / (expected.sum() or 1.0) * max(least - weights @ left, 0.0)
        return points[: len(gains)], gains

    def _choose(self, name: str) -> _Sequence:
        study, response = self._study, self._responses[name]
        usual, targets = evenly(self._usual(name), _FIELD_POINTS), study.inputs_of(name, self._targets)
        gaps, gains = self._closing(name)
        # Under noise, a trend is pinned down best from the edges of real use, and not from where it matters.
        low, high, rng = usual.min(axis=0), usual.max(axis=0), study.generator(0, name)
        edges = low + (high - low) * rng.beta(0.5, 0.5, (_EDGE_POINTS, len(low)))
        stepped = is_stepped(study, name, self._typical.twins)
        edges = np.where(stepped, usual[np.arange(_EDGE_POINTS) % len(usual)], edges)
        options = np.concatenate([self._possible(name, np.concatenate([usual, targets, edges])), gaps])
        # Per curve, the covariance of the targets and then the options, and the noise of a run at each option.
        moments = [curve.covariance(at, said) for curve, at, said in response.curves_at(np.vstack([targets, options]))]
        count, standardise = len(targets), Standardiser(np.concatenate([response.bench, usual]))
        today = [np.diag(covariance)[:count].copy() for covariance, _ in moments]
        worth = self._excess * self._stakes[:, list(self._responses).index(name)]
        between = cdist(standardise(options), standardise(usual), "sqeuclidean")
        rows = standardise(evenly(response.bench, 10 * _FIELD_POINTS))
        apart = cdist(rows, standardise(usual), "sqeuclidean").min(axis=0)
        chosen, variances, closed = [], [np.ones(count)], [0]
        for index in range(_CHOSEN):
            narrowing = np.zeros(len(options))
            for (covariance, noise), before in zip(moments, today, strict=True):
                # A run counts in proportion to its deviation, which is the root of this variance.
                weights = worth / (2 * np.sqrt(before * np.maximum(np.diag(covariance)[:count], 1e-6 * before)))
                spread = (np.maximum(np.diag(covariance), 0.0) + noise)[count:]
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
                # Once a variance is used up, rounding breaks this limit, and each update would magnify that.
                own = np.maximum(np.diag(covariance), 0.0)
                most = np.sqrt(own * own[count + best])
                column = np.clip(covariance[count + best], -most, most)
                covariance -= np.outer(column, column / (own[count + best] + noise[count + best]))
            left = [np.clip(np.diag(c)[:count] / before, 0, 1) for (c, _), before in zip(moments, today, strict=True)]
            variances.append(np.mean(left or [np.ones(count)], axis=0))
        points, closed = (
            np.vstack([options[chosen], gaps[closed[-1] :]]),
            [*closed, *range(closed[-1] + 1, len(gaps) + 1)],
        )
        uncovered = self._central.outside[name] - np.concatenate([[0.0], np.cumsum(gains)])[closed]
        return _Sequence(points, np.array(variances), np.maximum(uncovered, 0.0))

    def points(self, component: str, count: int) -> np.ndarray:
        """Beyond the chosen ones, contested runs and the field's take turns."""
        if not count:
            return self._usual(component)[:0]
        chosen = self._sequence(component).points[:count]
        pools = self._study.inputs_of(component, self._targets), self._usual(component)
        turns = ((pools[index % 2 or not len(pools[0])], index // 2) for index in range(count - len(chosen)))
        more = np.array([pool[index % len(pool)] for pool, index in turns])
        points = np.concatenate([chosen, self._possible(component, more)]) if len(more) else chosen
        return self._keeping_reach(component, points)

    def _keeping_reach(self, name: str, points: np.ndarray) -> np.ndarray:
        """Planned rows make a bench a design, which reaches less far. So the last give way to rows at its ends."""
        usual, price = self._central.usual, self._negligible
        weights, runs = usual.weights, usual.gaps[name][:, -1:] != BROKEN
        trials, points = [], points.copy()
        for replaced in range(min(len(points) // 2, _ENDS) + 1):
            gaps = np.where(runs, self._gaps(name, points), -1)
            lost = np.average(gaps.max(axis=1) >= 0, weights=weights)
            trials.append((lost + price * replaced, points.copy()))
            if lost <= price or not len(points):
                break
            axis, rows = _largest(weights @ (gaps >= 0)), np.vstack([self._responses[name].bench, points])
            within = self._among(name, gaps[:, axis] == _largest(np.bincount(gaps[:, axis] + 1, weights)[1:]))
            along = axis < rows.shape[1]
            farthest = nearest_level(np.unique(rows[:, axis]), within[:, axis])[1].argmax().item() if along else 0
            points[-1 - replaced] = self._possible(name, within[[farthest]])[0]
        return min(trials, key=lambda each: each[0])[1]

    def _left_after(self, rows: Rows) -> float:
        """What stays of today's excess over the central system, and of the uncovered share."""
        squares, uncovered = np.ones(len(self._parts)), self._central.broken_share
        for parts, (name, response) in zip(self._parts.T, self._responses.items(), strict=True):
            if name not in self._study.measured:
                uncovered += self._central.outside[name]
                continue
            count, sequence, before = rows.get(name, 0), self._sequence(name), len(response.bench)
            variances = sequence.variances[min(count, _CHOSEN)] * (before + min(count, _CHOSEN)) / (before + count)
            by_rows = _BY_ROWS * max((each.curve.noisy for each in response.tested), default=1.0)
            # A bench that has shown no surprise makes one rarer in proportion to its rows.
            variances = (1 - by_rows) * variances + by_rows * before / (before + count)
            squares -= parts * (1 - (variances if response.tested else (before / (before + count)) ** 2))
            uncovered += sequence.uncovered[min(count, len(sequence.points))]
        return self._excess * self._stakes.sum(axis=1) @ np.sqrt(np.maximum(squares, 0.0)) + uncovered

    def _bound(self, rate: float, rows: Rows) -> float:
        if self._in_tail:
            # The draws follow the failures, so their allowance is in proportion to the rate.
            today = self._central.failing + self._central.straying + self._central.uncovered + self._lost + LEAST
            return float(self._limit.of(today) / today * (rate + self._lost + LEAST))
        return self._limit._replace(worth=self._limit.worth + rows.get(FIELD, 0)).of(rate + self._lost)

    def guide(self, rows: Rows) -> float:
        return self._bound(self._estimate + self._left_after(rows), rows)

    def forecast(self, rows: Rows) -> Forecast:
        if not any(rows.values()):
            return Forecast(self._bounds[0], *self._bounds)
        estimate, worth, left = self._estimate, self._limit.worth, self._left_after(rows)
        excess = self._excess + self._central.uncovered
        # With nothing uncertain, new bench rows cannot move the estimate. New field rows can.
        doubt = min(excess / max(estimate, 1 / worth), 1.0)
        chance = np.sqrt(max(estimate, 1 / worth) * rows.get(FIELD, 0) / (worth + rows.get(FIELD, 0)) / worth)
        # A few rows cannot change a fit much.
        change = min(sum(rows.get(name, 0) / len(each.bench) for name, each in self._responses.items()) / _REFITTING, 1)
        doubt, widths = doubt * change, 1 + change * (np.array(_WIDTHS) - 1)
        estimates = estimate * (1 + doubt * (np.array(_ESTIMATE) - 1)) + np.array([-chance, 0.0, chance])
        gone = min(excess - left, self._excess + _UNFORESEEN * self._failing_outside if self._in_tail else excess)
        rates = estimates + widths * left + np.array(_STAYING) * gone
        return Forecast(*(self._bound(max(rate, 0.0), rows) for rate in rates))

    def fixes(self, result: Result) -> list[Fix]:
        assert result.breakdown is not None
        limit, usual, parts = self._limit, self._central.usual, result.breakdown
        rate, found, fails = parts.estimate + parts.uncovered, [], usual.fails

        def saving(less: float, then: Limit = limit) -> float:
            return limit.of(rate) - then.of(rate - less)

        for own, (name, coverage) in zip(self._parts.T, result.coverage.items(), strict=True):
            if name not in self._study.measured:
                continue
            gone = self._stakes.sum(axis=1) @ (1 - np.sqrt(np.maximum(1 - own, 0.0)))
            found.append(Fix(f"Narrow the envelope of {name}, by more rows or a better model", parts.worst_case * gone))
            if broken := self._central.broken.get(name):
                found.append(Fix(f"Make the model of {name} run at {region(broken.ranges)}", saving(broken.share)))
            if coverage.gaps:
                outside = (usual.gaps[name].max(axis=1) >= 0) & (usual.gaps[name][:, -1] != BROKEN)
                passing = 1 - usual.weights @ (fails & outside) / (usual.weights @ outside or 1.0)
                found.append(Fix.of_gaps(name, coverage, saving(passing * coverage.uncovered)))
        more = "Collect ten times as many field rows, or state their distribution"
        if self._study.field_is_stated:
            more = "Draw ten times as many rows of the field"
        if not (self._in_tail or self._study.remarks["field"].complete):
            found.append(Fix(more, saving(0.0, limit._replace(worth=10 * limit.worth))))
        return [*found, *Fix.of_practice(result), Fix.of_system(saving(parts.estimate))]
