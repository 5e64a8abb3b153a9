"""What a result of the smooth method says besides its bound."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.diagnostics.features import evenly
from dpjax.methods import lasting, notes
from dpjax.methods.smooth import loops
from dpjax.methods.smooth.analysis import Analysis
from dpjax.methods.smooth.tail import LEAST
from dpjax.results.records import Breakdown, Check, Coverage, Distribution, Term
from dpjax.support.sentences import Note
from dpjax.surrogates.drawing import BenchRegression
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.noise import TAIL_DEGREES
from dpjax.surrogates.paths import INFLATION, inflation
from dpjax.system import columns

_WIDENINGS = (1.25, 1.5, 2.0, 2.5, 3.0)  # factors on the envelopes, for the report
_MOSTLY = 0.5  # of the failures
_KEPT_ROWS = 2_000  # of a bench or the field, in a result's pictures


def coverage(analysis: Analysis) -> dict[str, Coverage]:
    """A row counts at the first bench that it leaves, and each gap counts all of its rows.

    An exact component has no bench. It leaves uncovered only the runs in which its model fails.
    """
    fitted, screening, covered = analysis.fitted, analysis.survey.screening, {}
    for name, outside in zip(fitted.parts, screening.shares.outside.tolist(), strict=True):
        if own := fitted.components.get(name):
            covered[name] = Coverage(len(own.measured), own.size.rows, outside, screening.gaps[name])
        elif gap := screening.broken.get(name):
            covered[name] = Coverage(0, 0.0, gap.share, (gap,))
        else:
            covered[name] = Coverage(0, 0.0, 0.0, ())
    return covered


def radii(analysis: Analysis) -> dict[str, float]:
    """By component, the root mean square of P(x) over the field, for its least known output."""
    fitted, found = analysis.fitted, dict.fromkeys(analysis.fitted.parts, 0.0)
    for name in fitted.components:
        located = fitted.regressions_at(name, evenly(fitted.study.inputs_of(name, analysis.reaching), _KEPT_ROWS))
        found[name] = float(np.sqrt(max((np.mean(own.power(where)) for own, where in located), default=0.0)))
    return found


def split(analysis: Analysis, f_max: float, by_choice: float | None) -> dict[str, Any]:
    """What F_max adds to the central system's own limit is charged to the components, by their parts in it."""
    f_max -= by_choice or 0.0
    study, survey, uncovered = analysis.fitted.study, analysis.survey, analysis.uncovered
    screening, estimate = survey.screening, float(survey.screening.shares.failing)
    limit = max(survey.limit.of(estimate + uncovered), estimate + uncovered)
    breakdown = Breakdown(
        estimate, float(uncovered), float(limit - estimate - uncovered), float(max(f_max - limit, 0.0))
    )
    without_model = sum(gap.share for name, gap in screening.broken.items() if name in study.measured)
    apart = {"beyond_clip": screening.shares.clipped, "without_model": without_model}
    first, outside, allowance, _, *practice = notes.terms(study, breakdown, screening.costs, **apart)
    # Where no run is contested, the excess is that of the runs that stray. Each bench then takes an equal part.
    stakes = (survey.contested @ survey.blame + 1e-60)[np.isin(list(study.components), study.measured)]
    by_units = min(analysis.few_units.cost, breakdown.worst_case)
    envelopes = [
        Term(Note("envelope", component=name), float((breakdown.worst_case - by_units) * stake / stakes.sum()))
        for name, stake in zip(study.measured, stakes, strict=True)
    ]
    if analysis.few_units.measured:
        envelopes.append(Term(Note("by_units"), by_units))
    terms = [first, *envelopes, *practice, outside, allowance]
    if by_choice is not None:
        terms.append(Term(Note("by_choice"), by_choice))
        breakdown = dataclasses.replace(breakdown, sampling=breakdown.sampling + by_choice)
    return {"breakdown": breakdown, "terms": tuple(terms)}


def widenings(analysis: Analysis, margins: np.ndarray, f_max: float) -> tuple[tuple[float, float], ...]:
    """Pairs of a factor on every envelope, and F_max there."""
    widened = [analysis.with_wider_envelopes(margins, factor) if margins.size else f_max for factor in _WIDENINGS]
    return tuple(zip((1.0, *_WIDENINGS), np.maximum.accumulate([f_max, *widened]).tolist(), strict=True))


def _tests(fitted: Fitted) -> Iterator[tuple[str, str, BenchRegression]]:
    for name, own in fitted.components.items():
        labels = fitted.study.labels(fitted.study.outputs_of(name))
        yield from ((name, labels[tested.column], tested) for tested in own.tested)


def _band(tested: BenchRegression, measured: np.ndarray, confidence: float, in_loop: bool) -> list[np.ndarray]:
    """What the other rows predict for each row, and the ends of its envelope with the noise."""
    regression, training = tested.regression, tested.regression.training
    if not training.measured.is_outcome:
        half = ndtri((1 + confidence) / 2) * regression.deviations * inflation(regression, in_loop)
        return [
            training.scaling.value(training.rows.baseline, regression.predicted + side * half) for side in (0, -1, 1)
        ]
    taken, probability = training.measured.values > 0, ndtr(regression.predicted / regression.deviations)
    shares = probability, probability > (1 + confidence) / 2, probability > (1 - confidence) / 2
    centre, *ends = (measured[~taken][0] + (measured[taken][0] - measured[~taken][0]) * share for share in shares)
    return [centre, *np.sort(ends, axis=0)]


def checks(analysis: Analysis) -> tuple[Check, ...]:
    fitted, study, made = analysis.fitted, analysis.fitted.study, []
    for name, label, tested in _tests(fitted):
        (column, regression, rows), own = tested, fitted.components[name]
        band = _band(tested, own.measured[rows, column], analysis.survey.limit.confidence, bool(study.loop))
        read = columns.stack(study.benches[name], study.outputs_of(name))[rows, column]
        shown = np.union1d(evenly(np.arange(len(rows)), _KEPT_ROWS), regression.refuting_rows)
        clipped = [np.flatnonzero(clip.rows) for clip in own.clips if clip.column == column]
        shown = np.setdiff1d(shown, np.concatenate([shown[:0], *clipped]))
        numbers, values, centre, low, high = (per_row[shown] for per_row in (rows + 1.0, read, *band))
        refuting = tuple((regression.refuting_rows + 1).tolist())
        made.append(Check(name, label, own.source, numbers, values, centre, low, high, refuting, regression.directions))
    return tuple(made)


def worst_case(analysis: Analysis) -> tuple[Distribution, ...]:
    """Per limit on an output, quantiles of each run's plausible value that lies nearest to it, far into both tails."""
    pictured, levels = [], ndtr(np.linspace(ndtri(LEAST), -ndtri(LEAST), 2 * _KEPT_ROWS + 1))
    typical = analysis.survey.screening.typical
    for limit in analysis.fitted.study.output_limits:
        (lowest, highest), (low, high) = typical.ranges[limit.signal].T, limit._band
        ends = np.where(high - highest <= lowest - low, highest, lowest)
        ends = np.quantile(ends, levels[1::2], weights=typical.weights, method="inverted_cdf")
        pictured.append(Distribution((limit.signal,), ends[:, None], np.diff(levels[::2]) / np.ptp(levels)))
    return tuple(pictured)


def design_flaws(analysis: Analysis) -> Iterator[str]:
    study = analysis.fitted.study
    for name in study.measured:
        reaching, labels = study.inputs_of(name, analysis.reaching), study.labels(study.components[name].inputs)
        yield from analysis.fitted.domain(name).design.flaws(reaching, labels, name)


def _noisy(fitted: Fitted) -> list[str]:
    return [name for name, part in fitted.parts.items() if any(own.has_noise for own in part.surrogate.quantities)]


def findings(analysis: Analysis, covered: Mapping[str, Coverage]) -> Iterator[str]:
    fitted, survey = analysis.fitted, analysis.survey
    study, screening = fitted.study, survey.screening
    yield from design_flaws(analysis)
    yield from (clip.note(share) for clip, share in zip(fitted.clips, screening.shares.beyond, strict=True))
    yield from (note for own in fitted.components.values() for note in own.signs_of_fitting)
    for name, label, tested in _tests(fitted):
        if len(rows := tested.regression.refuting_rows):
            yield Note("refuting_rows", component=name, signal=label, rows=rows + 1)
    yield from lasting.findings(fitted)
    least = min(analysis.floor / 10, notes.WORTH_MENTIONING)
    yield from notes.table_warnings(study, covered, fitted.sizes, analysis.failed_share, least=least)
    for name in study.measured:
        if gap := screening.broken.get(name):
            yield Note("model_fails", component=name, share=gap.share, gaps=[gap.ranges])
    yield from loops.findings(study, screening.shares)
    # Where the bound rests on an assumed tail, and no longer on rows:
    if survey.in_tail:
        yield Note("far_tail", signals=study.stated_inputs)
    if survey.by_noise_tail(fitted) > _MOSTLY:
        yield Note("by_noise_tail", components=_noisy(fitted))
    yield from notes.untested_runs(study, analysis.comparisons)


def assumptions(analysis: Analysis) -> Iterator[str]:
    fitted, study = analysis.fitted, analysis.fitted.study
    yield from notes.common_assumptions(study, fitted.sizes)
    if analysis.survey.in_tail:
        yield Note("searched_tail", draws=study.whole_field_rows)
    yield from notes.practice_assumptions(study)
    yield from lasting.assumptions(fitted)
    for source in ("function", "table", "none"):
        if names := [name for name, own in fitted.components.items() if own.source == source]:
            yield Note(f"smooth_about_{source}", components=names)
    for name, label, tested in _tests(fitted):
        if count := tested.regression.directions:
            yield Note("few_directions", component=name, signal=label, count=count)
    yield Note("within_draws", caution=INFLATION)
    read = {signal for name in study.measured for signal in study.components[name].inputs}
    if on_benches := [name for name in study.parameters if name in read]:
        yield Note("smooth_in_parameters", parameters=on_benches)
    for sharing in dict.fromkeys(own.streams.sharing for own in fitted.components.values()):
        if len(sharing) > 1:
            yield Note("one_part", components=list(sharing))
    yield Note("separate_errors")
    if noisy := _noisy(fitted):
        yield Note("noise_tails", components=noisy, degrees=TAIL_DEGREES)
        if any(name != study.measured[-1] for name in noisy):
            yield Note("tail_extrapolated")
    if with_outcomes := [name for name, part in fitted.parts.items() if part.surrogate.outcomes]:
        yield Note("smooth_chances", components=with_outcomes)
