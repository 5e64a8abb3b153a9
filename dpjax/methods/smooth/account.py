"""What a result of the smooth method says besides its bound."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.evidence.dependence import Worth
from dpjax.evidence.features import evenly
from dpjax.methods import notes
from dpjax.methods.smooth import noise
from dpjax.methods.smooth.carrying import Carrier
from dpjax.methods.smooth.curves import CAUTION
from dpjax.methods.smooth.response import Response, Tested
from dpjax.methods.smooth.screening import Screening, Usual
from dpjax.methods.smooth.survey import Survey
from dpjax.methods.smooth.tail import LEAST
from dpjax.results.records import Breakdown, Check, Coverage, Distribution, Term
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.failure import AnyFailure, axes_of
from dpjax.system.study import Study

CAUTIONS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)  # factors on the envelopes, for the report
_MOSTLY = 0.5  # of the failures
_KEPT_ROWS = 2_000  # of a bench or the field, in a result's pictures

Responses = Mapping[str, Response]


def coverage(responses: Responses, central: Screening) -> dict[str, Coverage]:
    """A row counts at the first bench that it leaves, and each gap counts all of its rows."""
    return {
        name: Coverage(
            len(each.bench) * bool(each.worth.rows), each.worth.rows, central.outside[name], tuple(central.gaps[name])
        )
        for name, each in responses.items()
    }


def broken_models(central: Screening) -> Iterator[str]:
    for name, gap in central.broken.items():
        yield Note("model_fails", component=name, share=gap.share, gaps=[gap.ranges])


def radius(response: Response, inputs: np.ndarray) -> float:
    """The root mean square of P(x) over the field, for the least known output."""
    found = response.curves_at(evenly(inputs, _KEPT_ROWS))
    return float(np.sqrt(max((np.mean(curve.power(at, model)) for curve, at, model in found), default=0.0)))


def split(
    study: Study, central: Screening, uncovered: float, limit: float, f_max: float, parts: Mapping[str, float]
) -> dict[str, Any]:
    """What F_max adds to the central system's own `limit` is charged to the components, by their `parts`."""
    estimate = central.failing
    excess, sampling = max(f_max - max(limit, estimate + uncovered), 0.0), max(limit - estimate - uncovered, 0.0)
    breakdown = Breakdown(float(estimate), float(uncovered), float(sampling), excess)
    apart = {"beyond_clip": central.clipped, "without_model": central.broken_share}
    first, outside, allowance, _, *practice = notes.terms(study, breakdown, central.costs, **apart)
    own = (Term(Note("envelope", component=name), float(excess * parts[name])) for name in study.measured)
    return {"breakdown": breakdown, "terms": (first, *own, *practice, outside, allowance)}


def _tests(study: Study, responses: Responses) -> Iterator[tuple[str, str, Tested]]:
    for name, response in responses.items():
        labels = study.labels(study.outputs_of(name))
        yield from ((name, labels[each.column], each) for each in response.tested)


def checks(study: Study, responses: Responses, confidence: float) -> tuple[Check, ...]:
    found = []
    for name, label, (column, curve, rows) in _tests(study, responses):
        frame, measured = curve.frame, responses[name].measured[rows, column]
        read = columns.stack(study.benches[name], study.outputs_of(name))[rows, column]
        if not frame.sample.outcome:
            centre = frame.warp(measured) + frame.unit * (curve.predicted - frame.errors)
            half = ndtri((1 + confidence) / 2) * frame.unit * curve.deviations * curve.caution
            band = [frame.warp.back(centre + side * half) for side in (0, -1, 1)]
        else:
            taken, chance = frame.sample.values > 0, ndtr(curve.predicted / curve.deviations)
            shares = chance, chance > (1 + confidence) / 2, chance > (1 - confidence) / 2
            band = [measured[~taken][0] + (measured[taken][0] - measured[~taken][0]) * each for each in shares]
            band[1:] = np.sort(band[1:], axis=0)
        shown = np.union1d(evenly(np.arange(len(rows)), _KEPT_ROWS), curve.refuting)
        clipped = [np.flatnonzero(each.rows) for each in responses[name].clips if each.column == column]
        shown = np.setdiff1d(shown, np.concatenate([shown[:0], *clipped]))
        numbers, values, centre, low, high = (each[shown] for each in (rows + 1.0, read, *band))
        source, refuting = responses[name].model.source, tuple((curve.refuting + 1).tolist())
        found.append(Check(name, label, source, numbers, values, centre, low, high, refuting))
    return tuple(found)


def refutations(study: Study, responses: Responses) -> Iterator[str]:
    for name, label, (_, curve, _) in _tests(study, responses):
        if len(curve.refuting):
            yield Note("refuted", component=name, signal=label, rows=curve.refuting + 1)


def tails(carrier: Carrier, survey: Survey) -> Iterator[str]:
    """Where the bound rests on an assumed tail, and no longer on rows."""
    if survey.in_tail:
        yield Note("far_tail", signals=carrier.study.stated_inputs)
    if survey.by_noise_tail(carrier) > _MOSTLY:
        yield Note("by_noise_tail", components=[name for name, each in carrier.responses.items() if each.noisy])


def worst_case(failure: AnyFailure, usual: Usual) -> tuple[Distribution, ...]:
    """Per failure signal, quantiles of each run's plausible value that lies nearest to a limit, far into both tails."""
    found, levels = [], ndtr(np.linspace(ndtri(LEAST), -ndtri(LEAST), 2 * _KEPT_ROWS + 1))
    for limit in axes_of(failure):
        (lowest, highest), (low, high) = usual.ranges[limit.signal], limit._band
        ends = np.where(high - highest <= lowest - low, highest, lowest)
        ends = np.quantile(ends, levels[1::2], weights=usual.weights, method="inverted_cdf")
        found.append(Distribution((limit.signal,), ends[:, None], np.diff(levels[::2]) / np.ptp(levels)))
    return tuple(found)


def assumptions(study: Study, responses: Responses, worths: Mapping[str, Worth], in_tail: bool) -> Iterator[str]:
    yield from notes.common_assumptions(study, worths)
    if in_tail:
        yield Note("searched_tail", draws=study.whole_field_rows)
    yield from notes.practice_assumptions(study)
    for source in ("function", "table", "none"):
        if names := [name for name in study.measured if responses[name].model.source == source]:
            yield Note(f"smooth_about_{source}", components=names)
    yield Note("within_draws", caution=CAUTION)
    shared = list(dict.fromkeys(each.part.uses for each in responses.values() if len(each.part.uses) > 1))
    yield from (Note("one_part", components=list(uses)) for uses in shared)
    yield Note("separate_errors")
    if noisy := [name for name, each in responses.items() if each.noisy]:
        yield Note("noise_tails", components=noisy, degrees=noise.TAIL_DEGREES)
    if chancy := [name for name, each in responses.items() if each.outcomes]:
        yield Note("smooth_chances", components=chancy)
