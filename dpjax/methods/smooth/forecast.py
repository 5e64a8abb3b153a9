"""What the smooth method's bound is likely to be after more measurements."""

import numpy as np

from dpjax.methods.forecasting import FIELD, Fix, Forecast, Forecaster, Rows
from dpjax.methods.smooth.acquisition import CHOSEN, Acquisition
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.survey import Survey
from dpjax.methods.smooth.tail import LEAST
from dpjax.results.result import Result
from dpjax.support.phrases import region
from dpjax.surrogates.fitted import Fitted

_TARGETS = 500  # contested runs on which gains are judged, and among which the points are chosen
_BY_ROWS = 0.4  # of a noisy output's variance, about, stems from the noise's distribution, which any row helps to know
_NEGLIGIBLE = 0.02  # of the estimated failures: an uncovered share that is worth no row
_REFITTING = 0.3  # new rows, as a share of a bench's, from which its fit may be quite another
# The forecast, as measured on development seeds: factors on the predicted departures, on today's estimate,
# and the share of today's excess over that estimate that may turn out to be failures, or stay.
_WIDTHS, _ESTIMATE, _STAYING = (0.05, 0.7, 1.5), (0.6, 1.0, 1.4), (0.0, 0.05, 0.3)
_UNFORESEEN = 10.0  # times what the central system fails in an uncovered tail, which counts as such an excess


class SmoothForecaster(Forecaster):
    def __init__(self, fitted: Fitted, survey: Survey, irrecoverable: float, f_max: float) -> None:
        """`irrecoverable` is the share of failed runs and clips."""
        self._fitted, self._study, self._irrecoverable, self._f_max = fitted, fitted.study, irrecoverable, f_max
        self._screening, self._limit, self._in_tail = survey.screening, survey.limit, survey.in_tail
        screening, limit = survey.screening, survey.limit
        shares, typical = screening.shares, screening.typical
        # A bench leaves out far more of a tail than fails. Only the central system can say how much of that does.
        outside = np.any([*typical.outside.values(), typical.broken], axis=0)
        failing_there = typical.weights @ (outside & typical.fails) / (typical.weights @ outside or 1.0)
        self._failing_outside = screening.uncovered * failing_there if self._in_tail else 0.0
        self._estimate = shares.failing + self._failing_outside

        others = screening.uncovered + irrecoverable
        self._excess = max(float(survey.bound(others, survey.margins)) - limit.of(others + shares.failing), 0.0)

        contested = survey.contested
        targets = np.argsort(-contested, kind="stable")[: min(_TARGETS, np.count_nonzero(contested))]
        self._stakes = contested[targets] / (contested[targets].sum() or 1.0)
        self._blame = dict(zip(fitted.parts, survey.blame[targets].T, strict=True))
        negligible = _NEGLIGIBLE * (self._estimate + (LEAST if self._in_tail else screening.heaviest))
        self._acquisitions = {}
        for name in fitted.components:
            inputs, stakes = np.transpose(screening.sample.reaching[name])[targets], self._stakes * self._blame[name]
            self._acquisitions[name] = Acquisition(fitted, survey, name, inputs, self._excess * stakes, negligible)

    def points(self, component: str, count: int) -> np.ndarray:
        return self._acquisitions[component].points(count) if count else self._study.inputs_of(component)[:0]

    def _left_after(self, rows: Rows) -> float:
        """What stays of today's excess over the central system, and of the uncovered share."""
        squares, uncovered = np.ones(len(self._stakes)), self._screening.shares.broken.sum()
        for name, own in self._fitted.components.items():
            count, sequence, before = rows.get(name, 0), self._acquisitions[name].sequence, len(own.measured)
            if own.tested:
                variances = sequence.variances[min(count, CHOSEN)] * (before + min(count, CHOSEN)) / (before + count)
                by_rows = _BY_ROWS * max(tested.regression.noise_share for tested in own.tested)
                variances = (1 - by_rows) * variances + by_rows * before / (before + count)
            else:  # a bench that has shown no surprise makes one rarer in proportion to its rows
                variances = (before / (before + count)) ** 2
            squares -= self._blame[name] * (1 - variances)
            uncovered += sequence.uncovered[min(count, len(sequence.points))]
        return self._excess * self._stakes @ np.sqrt(np.maximum(squares, 0.0)) + uncovered

    def _bound(self, rate: float, rows: Rows) -> float:
        if self._in_tail:
            # The draws follow the failures, so their allowance is in proportion to the rate.
            shares = self._screening.shares
            today = shares.failing + shares.straying + self._screening.uncovered + self._irrecoverable + LEAST
            return float(self._limit.of(today) / today * (rate + self._irrecoverable + LEAST))
        return self._limit._replace(size=self._limit.size + rows.get(FIELD, 0)).of(rate + self._irrecoverable)

    def guide(self, rows: Rows) -> float:
        return self._bound(self._estimate + self._left_after(rows), rows)

    def forecast(self, rows: Rows) -> Forecast:
        if not any(rows.values()):
            return Forecast(self._f_max, self._f_max, self._f_max)
        estimate, size, left = self._estimate, self._limit.size, self._left_after(rows)
        excess = self._excess + self._screening.uncovered
        # With nothing uncertain, new bench rows cannot move the estimate. New field rows can.
        doubt = min(excess / max(estimate, 1 / size), 1.0)
        chance = np.sqrt(max(estimate, 1 / size) * rows.get(FIELD, 0) / (size + rows.get(FIELD, 0)) / size)
        # A few rows cannot change a fit much.
        change = min(
            sum(rows.get(name, 0) / len(own.measured) for name, own in self._fitted.components.items()) / _REFITTING, 1
        )
        doubt, widths = doubt * change, 1 + change * (np.array(_WIDTHS) - 1)
        estimates = estimate * (1 + doubt * (np.array(_ESTIMATE) - 1)) + np.array([-chance, 0.0, chance])
        gone = min(excess - left, self._excess + _UNFORESEEN * self._failing_outside if self._in_tail else excess)
        rates = estimates + widths * left + np.array(_STAYING) * gone
        return Forecast(*(self._bound(max(rate, 0.0), rows) for rate in rates))

    def fixes(self, result: Result) -> list[Fix]:
        assert result.breakdown is not None
        limit, typical, terms = self._limit, self._screening.typical, result.breakdown
        rate, fixes = terms.estimate + terms.uncovered, []

        def saving(less: float, then: Limit = limit) -> float:
            return limit.of(rate) - then.of(rate - less)

        envelopes = sum(term.value for term in result.terms if getattr(term.label, "code", None) == "envelope")
        for name in self._study.measured:
            gone = self._stakes @ (1 - np.sqrt(np.maximum(1 - self._blame[name], 0.0)))
            fixes.append(Fix(f"Narrow the envelope of {name}, by more rows or a better model", envelopes * gone))
            if broken := self._screening.broken.get(name):
                fixes.append(Fix(f"Make the model of {name} run at {region(broken.ranges)}", saving(broken.share)))
            if (coverage := result.coverage[name]).gaps:
                outside = typical.outside[name]
                passing = 1 - typical.weights @ (typical.fails & outside) / (typical.weights @ outside or 1.0)
                fixes.append(Fix.of_gaps(name, coverage, saving(passing * coverage.uncovered)))
        more = "Collect ten times as many field rows, or state their distribution"
        if self._study.field_is_stated:
            more = "Draw ten times as many rows of the field"
        if not (self._in_tail or self._study.remarks["field"].complete):
            fixes.append(Fix(more, saving(0.0, limit._replace(size=10 * limit.size))))
        return [*fixes, *Fix.of_practice(result), Fix.of_system(saving(terms.estimate))]
