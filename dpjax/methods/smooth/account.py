"""What a result of the smooth method says besides its bound."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dpjax.errors import quoted
from dpjax.evidence.dependence import Worth
from dpjax.evidence.features import evenly
from dpjax.methods import notes
from dpjax.methods.smooth import noise
from dpjax.methods.smooth.carrying import Visit
from dpjax.methods.smooth.margins import to_ends
from dpjax.methods.smooth.response import Response
from dpjax.methods.smooth.survey import Survey
from dpjax.results.records import Breakdown, Check, Coverage, Distribution, Term
from dpjax.system.failure import AnyFailure, axes_of
from dpjax.system.study import Study

CAUTIONS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)  # factors on the envelopes, for the report
_KEPT_ROWS = 2_000  # of a bench or the field, in a result's pictures
_NAMED_ROWS = 12
_NOISY = 0.5  # the share of the residuals' variance above which noise is worth an assumption
_SOURCES = {"function": "its model", "table": "a model read off the simulation", "none": "a fit to its bench alone"}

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
    estimate, uncovered, widths = (
        survey.failing / survey.rows,
        survey.uncovered / survey.rows + failed,
        float(envelopes.sum()),
    )
    breakdown = Breakdown(estimate, uncovered, max(f_max - estimate - uncovered - widths, 0.0), widths)
    first, outside, sampling, _ = breakdown.terms()
    own = (Term(f"envelope of {name}", float(each)) for name, each in zip(responses, envelopes, strict=True))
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
            if len(rows := envelope.refuting + 1):
                named = ", ".join(map(str, rows[:_NAMED_ROWS])) + ", ..." * (len(rows) > _NAMED_ROWS)
                yield (
                    f"The bench of component {name!r} refutes smoothness: {label} is far from what the other rows "
                    f"predict in data row{'s' * (len(rows) > 1)} {named}. "
                    "The envelope was widened to hold that nearby. "
                    "Look for a step, a spike or a wrong reading, and measure more rows around it."
                )


def worst_case(failure: AnyFailure, survey: Survey) -> tuple[Distribution, ...]:
    """Per failure signal, evenly spaced quantiles of the end of each interval that lies nearer to a limit."""
    found = []
    for limit in axes_of(failure):
        values = survey.first.signals[limit.signal]
        rising = to_ends(values, -np.inf, np.inf if limit.above is None else limit.above)
        falling = to_ends(values, -np.inf if limit.below is None else limit.below, np.inf)
        upward = limit.below is None or (limit.above is not None and rising <= falling)
        ends = evenly(
            np.sort(np.where(upward, values.centre + values.up, values.centre - values.down), axis=0), _KEPT_ROWS
        )
        found.append(Distribution((limit.signal,), ends, np.full(len(ends), 1 / len(ends))))
    return tuple(found)


def assumptions(study: Study, responses: Responses, worths: Mapping[str, Worth], confidence: float) -> list[str]:
    listed = notes.common_assumptions(study, worths)
    for source, words in _SOURCES.items():
        if names := [name for name, each in responses.items() if each.source == source]:
            listed.append(f"Each of {quoted(names)} differs from {words} by a smooth error, and by noise.")
    least = min(each.multiplier(confidence) for response in responses.values() for each in response.envelopes)
    listed.append(
        f"Between its bench rows and just beyond them, each error stays within its envelope, of about {least:.1f} "
        "deviations of a Gaussian process. A step, spike or cliff that no bench row shows is not allowed for."
    )
    listed.append("The components' errors and noise are independent of each other.")
    if noisy := [name for name, each in responses.items() if any(e.noisy > _NOISY for e in each.envelopes)]:
        listed.append(
            f"Beyond what the bench shows, the noise of {quoted(noisy)} has tails no heavier than Student's t with "
            f"{noise.DEGREES} degrees of freedom."
        )
    return listed
