"""Sentences and figures shared by the terminal summary and the report."""

import math

from dpjax.errors import quoted
from dpjax.results.records import Comparison
from dpjax.results.result import Result
from dpjax.support.phrases import as_given, percent_up, share as share
from dpjax.support.sentences import Note

_RARE = 1e-4  # below which a percentage is hard to read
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


def requirement(result: Result, required: float) -> str:
    return f"The requirement of at most {as_given(required)} is {'met' if meets(result, required) else 'not met'}."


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
