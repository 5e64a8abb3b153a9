"""The field's failure rate in every plausible system: the central one's, plus what changes in the sampled runs.

So the models are called a limited number of times, however many systems and rows there are.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dpjax.methods.nuisance import Nuisance
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.ranks import smooth_step
from dpjax.methods.smooth.runs import Effort, effort_for, field_runs
from dpjax.methods.smooth.screening import Screening, beyond_residuals, screen
from dpjax.methods.smooth.tail import is_rare, tail_runs
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws
from dpjax.support.arrays import Array, namespace
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM, SYSTEMS
from dpjax.system.columns import named_generator

_EXACT = 1e9  # the effective size of runs that leave nothing to chance
# Of the interquartile range of a run's margin over the systems. Within so much of 0 the run fails in part, which gives
# F_max a gradient. It adds under 1% to that margin's variance.
_SMOOTHING = 0.15
_BLAMED_SYSTEMS, _BLAMED_RUNS = 8, 512  # on which each component's part in the departures is measured


class Survey(NamedTuple):
    screening: Screening
    draws: Draws  # all systems
    margins: np.ndarray  # [systems but the central one, sampled runs, 2], at the fitted kernels
    smoothing: np.ndarray  # [sampled runs, 2]
    limit: Limit
    in_tail: bool  # the runs were drawn toward the failures
    blame: np.ndarray  # [sampled runs, components]: their shares in the variance of the departures
    flipping_fraction: float = 0.0  # see `_flipping_fraction`

    def margins_in(self, fitted: Fitted) -> Array:
        """The same margins in other systems."""
        return fitted.margins_in(self.screening.sample.runs, self.draws)

    def stretched_flips(self, margins: np.ndarray, factor: float) -> np.ndarray:
        """As `flips` but for whole runs, with every departure from the central system so many times as large."""
        central = self.screening.sample.margins
        passes = margins >= central * (1 - 1 / factor)
        return 1.0 * np.all(central >= 0, axis=-1) - (passes[..., 0] & passes[..., 1])

    def flips(self, margins: Array) -> Array:
        """[systems, runs]: up to 1 where a run fails that passes in the central system, and to −1 for the reverse."""
        xp, is_smoothed = namespace(margins), self.smoothing > 0
        across = xp.where(is_smoothed, margins, 0.0) / np.where(is_smoothed, self.smoothing, 1.0)
        passing = xp.where(is_smoothed, smooth_step(across), margins >= 0)
        return np.all(self.screening.sample.margins >= 0, axis=-1) - passing[..., 0] * passing[..., 1]

    def rates(self, flips: Array) -> tuple[Array, Array]:
        """Each system's, of the covered runs that fail, and the variance that sampling adds to it."""
        screening = self.screening
        stands_for, weights = screening.stands_for, screening.sample.weights
        # `Limit` takes rows to fail in the central system's fraction. A flipped run's row may fail in a larger one.
        fractions = np.maximum(weights / screening.heaviest, self.flipping_fraction)
        by_rows = np.maximum(fractions - self.limit.failing_fraction, 0.0) / self.limit.size
        by_sampling = (stands_for - 1) * weights
        variances = abs(flips) @ (stands_for * weights * (by_sampling + by_rows))
        return screening.shares.failing + screening.shares.straying + flips @ (stands_for * weights), variances

    def bound(self, uncovered: float, margins: Array) -> Array:
        """The quantile of the rate over all systems, with this share counted as failing in each."""
        rates, variances = self.rates(self.flips(margins))
        return self.limit.over_systems(uncovered + rates, variances)

    def f_max(self, failed_share: float) -> float:
        """At the fitted kernels, with this share counted as failing for the tables' failed runs."""
        shares = self.screening.shares
        uncovered = self.screening.uncovered + failed_share + shares.clipped
        central = self.limit.of(uncovered + shares.failing + shares.straying)  # that system is plausible too
        return max(central, float(self.bound(uncovered, self.margins))) if self.margins.size else central

    def sure_rates(self, fitted: Fitted, trusted: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """As `rates`, but only of the runs that fail on the evidence. Whatever merely counts as failing passes.

        So does a run that has the assumed tail of a component's noise, unless that one is `trusted`.
        """
        shares, sample, doubted = self.screening.shares, self.screening.sample, ~np.isin([*fitted.parts], [*trusted])
        is_shown = ~beyond_residuals(fitted, sample.noise)[doubted].any(axis=0)

        def fails(margins: np.ndarray) -> np.ndarray:
            return 1.0 * ((margins[..., 0] < 0) & (margins[..., 1] >= 0) & is_shown)

        rates, variances = self.rates(fails(self.margins) - fails(sample.margins))
        central = shares.surely_failing - shares.by_tail_of @ doubted
        rates = np.maximum(rates - shares.failing - shares.straying + central, 0.0)
        failing = self.screening.stands_for * sample.weights * fails(sample.margins)
        if fitted.study.steps and fitted.has_noise and failing.any():
            # Nearly every run has that tail at some step. What counts is the share that fails without it.
            cut = fitted.without_tails(set(fitted.parts) - set(trusted))
            still = fails(simulate(cut.system, sample.runs, Draws.central(self.draws.widening)).margins[0])
            rates *= failing @ still / failing.sum()
        return rates, variances

    def f_min(self, fitted: Fitted) -> float:
        """A run must fail in the central system too. Wide errors scatter the runs, so that every system fails more."""
        least = np.maximum(self.margins[..., 0], self.screening.sample.margins[:, 0])
        return self.limit.lower(*self._replace(margins=np.dstack([least, self.margins[..., 1]])).sure_rates(fitted))

    @property
    def contested(self) -> np.ndarray:
        """[runs]: how much of the field may change its result there."""
        changing = np.mean(np.abs(self.stretched_flips(self.margins, 2.0)), axis=0)
        return self.screening.stands_for * self.screening.sample.weights * changing

    def by_noise_tail(self, fitted: Fitted) -> float:
        """Of what fails in the mean over the systems, the share that needs more noise than a bench has shown."""
        screening, shares, sample = self.screening, self.screening.shares, self.screening.sample
        changed = screening.stands_for * sample.weights * np.mean(self.stretched_flips(self.margins, 1.0), axis=0)
        total = shares.failing + shares.straying + screening.uncovered + changed.sum()
        by_tail = shares.by_noise_tail + changed @ beyond_residuals(fitted, sample.noise).any(axis=0)
        return float(by_tail / max(total, 1 / self.limit.size))


def _worst_systems(survey: Survey) -> np.ndarray:
    """The numbers of those that fail most."""
    rates = survey.rates(survey.stretched_flips(survey.margins, 1.0))[0]
    return 1 + np.argsort(-np.round(rates, 14), kind="stable")[:_BLAMED_SYSTEMS]


def _flipping_fraction(fitted: Fitted, survey: Survey) -> float:
    """What a run that flips in a bad system adds to Σp² of `Limit`: its row's p there, plus that in the central one.

    It is near 0 where other noise flips the run, and 1 where an error flips its whole row. New noise tells them apart.
    """
    screening, systems = survey.screening, _worst_systems(survey)
    flipped = np.maximum(survey.stretched_flips(survey.margins[systems - 1], 1.0), 0.0)
    flipped *= screening.stands_for * screening.sample.weights
    if not flipped.any():
        return 0.0
    runs = screening.sample.runs
    runs = runs._replace(noise=named_generator(STREAM, "new noise").standard_normal(runs.noise.shape))
    draws = Draws.beside_central(np.append(0, systems), np.sign(np.append(0, systems))[:, None], survey.draws.widening)
    fails = np.any(fitted.margins_in(runs, draws) < 0, axis=-1)
    return float(min(np.sum(flipped * (1.0 * fails[1:] + fails[0])) / flipped.sum(), 1.0))


def _blamed(fitted: Fitted, survey: Survey) -> np.ndarray:
    """`Survey.blame`. Each component departs alone, in the systems that fail most."""
    sample, uncertain = survey.screening.sample, np.isin(list(fitted.parts), fitted.uncertain)
    blame = np.tile(1e-30 * uncertain + 1e-60, (len(sample.weights), 1))
    if uncertain.sum() > 1 and len(blame):
        systems = _worst_systems(survey)
        chosen, alone = np.argsort(-survey.contested, kind="stable")[:_BLAMED_RUNS], np.eye(len(uncertain))[uncertain]
        draws = Draws.beside_central(np.tile(systems, len(alone)), alone.repeat(len(systems), 0), survey.draws.widening)
        central = sample.margins[chosen]
        changes = fitted.margins_in(sample.runs.take(chosen), draws) - central
        size = np.abs(central) + np.abs(survey.margins[:, chosen] - central).max(axis=0)
        squares = ((changes / np.where(size > 0, size, 1.0)) ** 2).reshape(len(alone), len(systems), -1, 2)
        measured = blame[chosen] + squares.sum(axis=(1, 3)).T @ alone
        measured /= measured.sum(axis=1, keepdims=True)
        blame[:], blame[chosen] = measured.mean(axis=0), measured
    return blame / blame.sum(axis=1, keepdims=True)


def survey_field(
    fitted: Fitted,
    nuisance: Nuisance,
    confidence: float,
    once_covered: bool = False,
    with_blame: bool = True,
    effort: Effort | None = None,
) -> Survey:
    """`once_covered` takes the runs that will be needed when the benches have no gaps left."""
    runs = field_runs(fitted, effort := effort or effort_for(fitted))
    if in_tail := is_rare(fitted, nuisance, runs, once_covered):
        runs = tail_runs(fitted, nuisance, effort)
    screening = screen(fitted, nuisance, runs)
    size = fitted.field_size.rows if fitted.field_size else _EXACT if runs.is_exhaustive else 1 / screening.heaviest
    draws = Draws.beside_central(np.arange(1, SYSTEMS + 1), widening=nuisance.widening)
    margins = np.asarray(fitted.margins_in(screening.sample.runs, draws))
    ordered = np.sort(margins, axis=0)
    smoothing = _SMOOTHING * (ordered[3 * SYSTEMS // 4] - ordered[SYSTEMS // 4])
    limit = Limit(size, screening.failing_fraction, confidence)
    survey = Survey(screening, draws, margins, smoothing, limit, in_tail, np.zeros(0))
    if runs.copies > 1:
        survey = survey._replace(flipping_fraction=_flipping_fraction(fitted, survey))
    return survey._replace(blame=_blamed(fitted, survey)) if with_blame else survey
