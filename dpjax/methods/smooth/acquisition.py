"""Where to measure next under the smooth method: in a bench's gaps, and where the systems disagree on what fails.

A Gaussian process's variance after a measurement does not depend on the value measured. So each point's gain is known
beforehand, but for changes in the hyperparameters.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dpjax.diagnostics.coverage import Domain
from dpjax.diagnostics.features import Standardiser, evenly, nearest_level
from dpjax.diagnostics.gaps import JOINTLY, least_values, members
from dpjax.methods.forecasting import allowed, covering, is_stepped
from dpjax.methods.smooth.survey import Survey
from dpjax.surrogates.fitted import Fitted

CHOSEN = 150  # points, beyond which the variance is taken to fall as the rows grow
# One point in so many brings the bench nearest to the whole field. Only such rows can show that a fit was too sure.
_EXPLORED = 4
_FIELD_POINTS, _EDGE_POINTS = 300, 200
_ATTEMPTS = 3  # at closing a bench's gaps, each with points twice as close
_CLOSING = 600  # points for them, from which no attempt follows
_ENDS = 24  # points of a plan, and at most half of them, that may give way to rows at a bench's ends


class Sequence(NamedTuple):
    points: np.ndarray  # [CHOSEN and those that gaps still need, dimensions]
    variances: np.ndarray  # [CHOSEN + 1, targets], as shares of today's, after each number of points
    uncovered: np.ndarray  # [points + 1], the share of the field


class _Posteriors:
    """One component's, over the targets and then the options, as measurements at some options narrow them."""

    def __init__(self, moments: list[tuple[np.ndarray, np.ndarray]], targets: int) -> None:
        self._moments, self._targets = moments, targets
        self._today = [np.diag(covariance)[:targets].copy() for covariance, _ in moments]

    def gains(self, stakes: np.ndarray, options: int) -> np.ndarray:
        """Of a measurement at each option. A target counts in proportion to its deviation."""
        count, gains = self._targets, np.zeros(options)
        for (covariance, noise), today in zip(self._moments, self._today, strict=True):
            weights = stakes / (2 * np.sqrt(today * np.maximum(np.diag(covariance)[:count], 1e-6 * today)))
            spread = (np.maximum(np.diag(covariance), 0.0) + noise)[count:]
            gains += weights @ covariance[:count, count:] ** 2 / spread / len(self._moments)
        return gains

    def measure(self, option: int) -> np.ndarray:
        """The targets' variances afterwards, as shares of today's."""
        at, left = self._targets + option, []
        for (covariance, noise), today in zip(self._moments, self._today, strict=True):
            # Once a variance is used up, rounding breaks this limit, and each update would magnify that.
            variances = np.maximum(np.diag(covariance), 0.0)
            most = np.sqrt(variances * variances[at])
            column = np.clip(covariance[at], -most, most)
            covariance -= np.outer(column, column / (variances[at] + noise[at]))
            left.append(np.clip(np.diag(covariance)[: self._targets] / today, 0, 1))
        return np.mean(left or [np.ones(self._targets)], axis=0)


class Acquisition:
    """For one measured component.

    Args:
        targets: Its inputs in the contested runs.
        stakes: How much of F_max hangs on its error in each of those.
        negligible: An uncovered share that is worth no row.
    """

    def __init__(
        self, fitted: Fitted, survey: Survey, name: str, targets: np.ndarray, stakes: np.ndarray, negligible: float
    ) -> None:
        self._fitted, self._study, self._name, self._in_tail = fitted, fitted.study, name, survey.in_tail
        self._targets, self._stakes, self._negligible = targets, stakes, negligible
        self._typical, self._bench = survey.screening.typical, fitted.study.inputs_of(name)
        self._outside = float(survey.screening.shares.outside[list(fitted.parts).index(name)])

    @functools.cached_property
    def _usual(self) -> np.ndarray:
        """What reaches it, with equal weights."""
        return self._typical.in_proportion().reaching[self._name]

    def _among(self, chosen: np.ndarray) -> np.ndarray:
        return self._typical.in_proportion(chosen).reaching[self._name]

    def _possible(self, points: np.ndarray) -> np.ndarray:
        return allowed(self._study, self._name, np.maximum(points, least_values(self._study, self._name)))

    def _with_rows(self, added: np.ndarray) -> tuple[Domain, np.ndarray]:
        """Its domain, and the typical runs outside that. No row helps where a model fails."""
        domain = self._fitted.domain_with(self._name, np.concatenate([self._bench, added]), self._usual)
        return domain, domain.outside(self._typical.reaching[self._name]) & ~self._typical.broken

    def _closing(self) -> tuple[np.ndarray, np.ndarray]:
        """Points for the bench's gaps, and the share of the field that each adds.

        An attempt covers the bulk of what is left. A tail thins out without end, so there each success starts anew.
        """
        left, least, in_tail = self._typical.outside[self._name], self._outside, self._in_tail
        weights = self._typical.weights * least / (self._typical.weights @ left or 1.0)
        points, gains, expected, tried = self._bench[:0], np.zeros(0), np.zeros(0), 0
        while tried < _ATTEMPTS and len(points) < _CLOSING and least > (self._negligible if in_tail else 0.0):
            before = weights @ left
            new, shares = covering(self._study, self._name, self._possible(self._among(left)), CHOSEN, 0.5**tried)
            if not len(new):
                break
            # New rows move a bench's ends, and with them the domain around the old ones.
            points, expected = np.concatenate([points, new]), np.append(expected, shares * before)
            left = self._with_rows(points)[1]
            now = weights @ left
            tried = 0 if in_tail and now < before / 2 else tried + 1
            if in_tail and now < least * (1 - 1e-9):
                gains, least, expected = np.append(gains, expected / expected.sum() * (least - now)), now, expected[:0]
        if not in_tail:
            gains = expected / (expected.sum() or 1.0) * max(least - weights @ left, 0.0)
        return points[: len(gains)], gains

    def _options(self, usual: np.ndarray) -> np.ndarray:
        """Under noise, a trend is pinned down best from the edges of real use, and not from where it matters."""
        low, high, rng = usual.min(axis=0), usual.max(axis=0), self._study.generator(0, self._name)
        edges = low + (high - low) * rng.beta(0.5, 0.5, (_EDGE_POINTS, len(low)))
        edges = np.where(is_stepped(self._usual), usual[np.arange(_EDGE_POINTS) % len(usual)], edges)
        return self._possible(np.concatenate([usual, self._targets, edges]))

    @functools.cached_property
    def sequence(self) -> Sequence:
        """Each point is the best, given those before it."""
        usual, (gap_points, gap_gains) = evenly(self._usual, _FIELD_POINTS), self._closing()
        options = np.concatenate([self._options(usual), gap_points])
        first_gap, located = (
            len(options) - len(gap_points),
            self._fitted.regressions_at(self._name, np.vstack([self._targets, options])),
        )
        posteriors = _Posteriors([regression.covariance(where) for regression, where in located], len(self._targets))
        standardise = Standardiser.of(np.concatenate([self._bench, usual]))
        between = cdist(standardise(options), standardise(usual), "sqeuclidean")
        apart = cdist(standardise(evenly(self._bench, 10 * _FIELD_POINTS)), standardise(usual), "sqeuclidean").min(
            axis=0
        )
        chosen, variances, closed = [], [np.ones(len(self._targets))], [0]
        for index in range(CHOSEN):
            gains = posteriors.gains(self._stakes, len(options))
            if closed[-1] < len(gap_points) and gap_gains[closed[-1]] >= gains.max():
                best = first_gap + closed[-1]
            elif index % _EXPLORED == _EXPLORED - 1 or not gains.any():
                best = int(np.argmin(np.minimum(between, apart).sum(axis=1)))
            else:
                best = int(np.argmax(gains))
            closed.append(closed[-1] + (best == first_gap + closed[-1]))
            chosen.append(best)
            apart = np.minimum(apart, between[best])
            variances.append(posteriors.measure(best))
        points = np.vstack([options[chosen], gap_points[closed[-1] :]])
        closed += range(closed[-1] + 1, len(gap_points) + 1)
        uncovered = self._outside - np.concatenate([[0.0], np.cumsum(gap_gains)])[closed]
        return Sequence(points, np.array(variances), np.maximum(uncovered, 0.0))

    def points(self, count: int) -> np.ndarray:
        """Beyond the sequence, contested runs and the field's take turns."""
        points = self.sequence.points[:count]
        pools = self._targets if len(self._targets) else self._usual, self._usual
        if more := [pools[index % 2][index // 2 % len(pools[index % 2])] for index in range(count - len(points))]:
            points = np.concatenate([points, self._possible(np.array(more))])
        return self._keeping_the_domain(points)

    def _keeping_the_domain(self, points: np.ndarray) -> np.ndarray:
        """Planned rows make a bench a design, whose domain ends sooner. So the last give way to rows at its ends."""
        weights, reaching, trials, points = self._typical.weights, self._typical.reaching[self._name], [], points.copy()
        for replaced in range(min(len(points) // 2, _ENDS) + 1):
            domain, outside = self._with_rows(points)
            lost = np.average(outside, weights=weights)
            trials.append((lost + self._negligible * replaced, points.copy()))
            if lost <= self._negligible:
                break
            in_gaps = members(domain, reaching[outside])
            # Of gaps that differ by rounding alone, the first.
            largest = max(in_gaps, key=lambda number: float(f"{weights[outside] @ in_gaps[number]:.9g}"))
            outside[outside] = in_gaps[largest]
            within, farthest = self._among(outside), 0
            if largest > JOINTLY:
                axis = domain.gaps.axis[largest]
                levels = np.unique(np.append(self._bench[:, axis], points[:, axis]))
                farthest = int(nearest_level(levels, within[:, axis])[1].argmax())
            points[-1 - replaced] = self._possible(within[[farthest]])[0]
        return min(trials, key=lambda trial: trial[0])[1]
