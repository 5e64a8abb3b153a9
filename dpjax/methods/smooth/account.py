"""What a result of the smooth method says besides its bound."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dpjax.evidence.dependence import Worth
from dpjax.evidence.features import evenly
from dpjax.methods import notes
from dpjax.methods.smooth import noise
from dpjax.methods.smooth.carrying import Visit
from dpjax.methods.smooth.margins import to_ends
from dpjax.methods.smooth.response import Response
from dpjax.methods.smooth.survey import Survey
from dpjax.results.records import Breakdown, Check, Coverage, Distribution, Term
from dpjax.support.sentences import Note
from dpjax.system.failure import AnyFailure, axes_of
from dpjax.system.study import Study

CAUTIONS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)  # factors on the envelopes, for the report
_KEPT_ROWS = 2_000  # of a bench or the field, in a result's pictures
_NOISY = 0.5  # the share of the residuals' variance above which noise is worth an assumption

Responses = Mapping[str, Response]


def coverage(responses: Responses, survey: Survey) -> dict[str, Coverage]:
    """A row counts at the first bench that it leaves, and each gap counts all of its rows."""
    return {
        name: Coverage(len(each.bench), each.worth.rows, survey.outside[name] / survey.rows, tuple(survey.gaps[name]))
        for name, each in responses.items()
    }


def radius(response: Response, visit: Visit) -> float:
    """The root mean square of P(x) over the field, for the least known output."""
    inputs, squares = evenly(visit.inputs, _KEPT_ROWS), [0.0]
    for envelope, model in zip(response.envelopes, evenly(visit.model, _KEPT_ROWS).T, strict=True):
        squares.append(np.mean(envelope.power(inputs, model) ** 2))
    return float(np.sqrt(max(squares)))


def split(responses: Responses, survey: Survey, counts: np.ndarray, failed: float, f_max: float) -> dict[str, Any]:
    """A row that counts for its interval's width is charged to the components in proportion to their parts in it."""
    shares = survey.shares / np.maximum(survey.shares.sum(axis=1, keepdims=True, dtype=float), np.finfo(float).tiny)
    envelopes = counts @ shares / survey.rows
    estimate, uncovered = survey.failing / survey.rows, survey.uncovered / survey.rows + failed
    widths = float(envelopes.sum())
    breakdown = Breakdown(estimate, uncovered, max(f_max - estimate - uncovered - widths, 0.0), widths)
    first, outside, sampling, _ = breakdown.terms()
    own = (Term(Note("envelope", component=name), float(each)) for name, each in zip(responses, envelopes, strict=True))
    return {"breakdown": breakdown, "terms": (first, *own, outside, sampling)}


def checks(responses: Responses, confidence: float) -> tuple[Check, ...]:
    found = []
    for name, response in responses.items():
        for label, measured, envelope in zip(response.labels, response.measured.T, response.envelopes, strict=True):
            rows = np.union1d(evenly(np.arange(len(measured)), _KEPT_ROWS), envelope.refuting)
            half = envelope.multiplier(confidence) * envelope.deviations
            low, predicted, high = (
                envelope.frame.warp.back(envelope.predicted + side * half)[rows] for side in (-1, 0, 1)
            )
            refuting = tuple((envelope.refuting + 1).tolist())
            found.append(
                Check(name, label, response.source, rows + 1.0, measured[rows], predicted, low, high, refuting)
            )
    return tuple(found)


def refutations(responses: Responses) -> Iterator[str]:
    for name, response in responses.items():
        for label, envelope in zip(response.labels, response.envelopes, strict=True):
            if len(envelope.refuting):
                yield Note("refuted", component=name, signal=label, rows=envelope.refuting + 1)


def worst_case(failure: AnyFailure, survey: Survey) -> tuple[Distribution, ...]:
    """Per failure signal, evenly spaced quantiles of the end of each interval that lies nearer to a limit."""
    found = []
    for limit in axes_of(failure):
        values = survey.first.signals[limit.signal]
        low, high = limit._band
        rising, falling = to_ends(values, -np.inf, high), to_ends(values, low, np.inf)
        upward = limit.below is None or (limit.above is not None and rising <= falling)
        ends = evenly(
            np.sort(np.where(upward, values.centre + values.up, values.centre - values.down), axis=0), _KEPT_ROWS
        )
        found.append(Distribution((limit.signal,), ends, np.full(len(ends), 1 / len(ends))))
    return tuple(found)


def assumptions(study: Study, responses: Responses, worths: Mapping[str, Worth], confidence: float) -> Iterator[str]:
    yield from notes.common_assumptions(study, worths)
    for source in ("function", "table", "none"):
        if names := [name for name, each in responses.items() if each.source == source]:
            yield Note(f"smooth_about_{source}", components=names)
    least = min(each.multiplier(confidence) for response in responses.values() for each in response.envelopes)
    yield Note("within_envelope", deviations=least)
    yield Note("independent_errors")
    if noisy := [name for name, each in responses.items() if any(e.noisy > _NOISY for e in each.envelopes)]:
        yield Note("noise_tails", components=noisy, degrees=noise.DEGREES)
