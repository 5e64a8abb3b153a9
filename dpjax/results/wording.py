"""Sentences and figures shared by the terminal summary and the report."""

import math

from dpjax.errors import quoted
from dpjax.results.records import Comparison
from dpjax.results.result import Result
from dpjax.support.phrases import as_given, listed, percent_down, percent_up, share as share, values
from dpjax.support.sentences import Note

_RARE = 1e-4  # below which a percentage is hard to read
_NAMED = 4  # parameters, in a claim
ORIGINS = {
    "field": "field samples",
    "stated": "stated",
    "sdp": "SDP",
    "low-rank": "low-rank bound",
    "witness": "importance weights",
    "envelope": "envelope",
}


def claim(result: Result) -> str:
    assumed = {each.code: each.values for each in result.assumptions if isinstance(each, Note)}
    use = "over this use" if "complete_field" in assumed else "in real use"
    if units := assumed.get("measured_units"):
        use += f", with the units{'' if units['all'] else ' of ' + quoted(units['components'])} that were measured,"
    sentence = f"The probability that {result.failure} {use} is at most {percent_up(result.f_max)}"
    if result.parameters:
        named = values(result.parameters) if len(result.parameters) <= _NAMED else "its parameters at the listed values"
        sentence = f"With {named}, the{sentence.removeprefix('The')}"
    if 0 < result.f_max < _RARE:
        step = 10 ** (math.floor(-math.log10(result.f_max)) - 2)
        sentence += f", or 1 in {int(1 / result.f_max / step) * step:,}"
    if result.confidence is None:
        return f"{sentence}, by the method {result.method!r}, which makes no allowance for finite samples."
    return f"{sentence}, at {100 * result.confidence:.10g}% confidence, under the listed assumptions."


def with_gaps(result: Result) -> str:
    assert result.f_max_with_gaps is not None
    return (
        "Some of the field lies where no bench row has been, as the warnings say. With that counted as failing, "
        f"F_max would be {percent_up(result.f_max_with_gaps)}."
    )


def tuning(result: Result) -> str:
    assert result.initial_f_max is not None
    ending = {"converged": "converged", "budget": "used up its steps", "interrupted": "was interrupted"}[
        str(result.stopped)
    ]
    count = len(result.history)
    if count == 1 and result.stopped == "converged":
        return "There was nothing to tune: no choice of kernels can lower this bound. Only more data can."
    return (
        f"Tuning ({result.optimizer}) began at {percent_up(result.initial_f_max)} "
        f"and {ending} after {count} evaluation{'s' * (count != 1)}."
    )


def design(result: Result) -> list[str]:
    """Sentences on a design that `optimize` has chosen."""
    assert result.design is not None
    own, sentences = result.design, []
    if own.require is None or result.cost is None:
        sentences.append("This design has the lowest F_max that the search found.")
    elif meets(result, own.require):
        sentences.append(f"This is the cheapest design that the search found for at most {as_given(own.require)}.")
    if own.require is not None and not meets(result, own.require):
        sentences = [f"The search found no design in the ranges for at most {as_given(own.require)}. This is its best."]
    if result.cost is not None:
        sentences.append(f"It costs {result.cost:.5g}.")
    if result.cost is not None and (price := own.price_of_uncertainty) is not None:
        part = f", or {share(price / result.cost)}," if 0 < price < result.cost else ""
        sentences.append(
            f"About {price:.2g} of that{part} is the price of uncertainty, which more measuring would save."
        )
    return sentences


def parameters(result: Result) -> dict[str, list[str]]:
    """The columns of their table."""
    ranges, start = (result.design.ranges, result.design.start) if result.design else ({}, {})
    columns = {
        "parameter": list(result.parameters),
        "value": [f"{value:.10g}" for value in result.parameters.values()],
        "range": ["{:.10g} to {:.10g}".format(*ranges[name]) if name in ranges else "" for name in result.parameters],
        "start": [f"{start[name]:.10g}" if name in ranges else "" for name in result.parameters],
    }
    return {name: cells for name, cells in columns.items() if any(cells)}


def comparison(each: Comparison) -> tuple[str, ...]:
    verdicts = {
        None: "agrees",
        "position": "departs in position",
        "spread": "departs in spread",
        "run": "one run departs",
    }
    verdict = verdicts[each.departure]
    if each.widening > 1 and not each.departure:
        verdict = f"noise widened {each.widening:.2f} times to hold them"
    return each.signal, str(len(each.rows)), f"{each.position:+.2f}", f"{each.spread:.2f}", verdict


def meets(result: Result, required: float) -> bool:
    return result.f_max <= required


def why_missed(result: Result, required: float) -> str:
    if result.f_min is None:
        return ""
    if result.f_min > required:
        return f"The system fails too often: in at least {percent_down(result.f_min)} of real use."
    least = percent_down(result.f_min) if result.f_min else "0"
    return f"The data cannot tell yet: the real rate lies between {least} and {percent_up(result.f_max)}."


def requirement(result: Result, required: float) -> str:
    if meets(result, required):
        return f"The requirement of at most {as_given(required)} is met."
    return f"The requirement of at most {as_given(required)} is not met. {why_missed(result, required)}".strip()


def least(result: Result) -> str:
    return f"At the same confidence, the real rate is at least {percent_down(result.f_min or 0.0)}."


def earlier(result: Result) -> str:
    assert result.earlier is not None
    changed = listed([f"the {place}" for place in result.earlier.changed]) if result.earlier.changed else "nothing"
    return f"The reused result had F_max = {percent_up(result.earlier.f_max)}. Changed since: {changed}."


def edges(result: Result) -> dict[str, list[str]]:
    """The columns of their table that say something under this method."""
    found = result.edges.values()
    origins = [ORIGINS[each.origin] + " (reused)" * each.reused for each in found]
    columns = {
        "edge": list(result.edges),
        "signals": [", ".join(each.signals) for each in found],
        "radius": [f"{each.bound:.4f}" for each in found],
        "from": origins * (set(origins) != {"envelope"}),
        "tightness": ["" if each.tightness is None else f"{each.tightness:.2f}" for each in found],
        "gap": ["" if each.gap is None else f"{each.gap:.2%}" for each in found],
        "kernel, lengthscales": [f"{each.kernel} {_numbers(each.lengthscale)}" for each in found],
    }
    return {name: cells for name, cells in columns.items() if any(cells)}


def _numbers(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.3g}" for value in values[:8]) + (", ..." if len(values) > 8 else "")
