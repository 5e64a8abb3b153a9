"""For an assessor: on what each assumption of a result rests, and what F_max would be without it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dpjax.diagnostics.calibration import testable
from dpjax.errors import InputError, NoBoundError
from dpjax.methods.registry import method_named, prepare_as
from dpjax.results import wording
from dpjax.results.result import Result
from dpjax.system.copies import restated
from dpjax.system.study import Study, bench_place

_STATED = (
    "stated_field",
    "parameters",
    "rank_correlations",
    "weighted_field",
    "complete_field",
    "fed_back_in_time",
    "fed_back_until_settled",
    "logged_bench",
    "stated_radius",
    "real_values",
    "calibrated",
    "exact",
    "shared_noise",
    "accuracy",
    "grouped",
    "spread",
    "averaged",
)
# The warnings in which each test reports.
_TESTED = {
    "designs": ("two_levels", "in_step", "never_together", "few_curves"),
    "unclipped": ("clipped",),
    "uncalibrated": ("matches_bench", "looks_fitted"),
    "independent_field": (),
    "dependent_field": ("log", "groups", "weights", "unsettled"),
    "tested_sweep": ("drift",),
    "between_rows": ("outside",),
    "within_draws": ("refuting_rows", "outside", "between_levels", "dwells_between_rows"),
}
_BY_SYSTEM_TESTS = ("as_on_bench", "independent_noise", "no_offsets")
_MOST_SHARING = 16  # components. The time for their worst dependence grows as their square


class Line(NamedTuple):
    assumption: str
    basis: str  # "stated", "tested" or "assumed". Results of earlier releases do not say
    findings: list[str]
    without: str  # F_max, where it can be computed


def _code(sentence: str) -> str | None:
    return getattr(sentence, "code", None)


def _changes(study: Study) -> dict[str, dict[str, Any]]:
    """By an assumption's code, how the study would be stated without it."""

    def calibrated(value: bool) -> dict[str, Any]:
        parts = {name: dataclasses.replace(study.components[name], calibrated=value) for name in study.measured}
        return {"components": study.components | parts}

    def remarks(**fields: Any) -> dict[str, Any]:
        return {"remarks": {place: each._replace(**fields) for place, each in study.remarks.items()}}

    found = {"uncalibrated": calibrated(True), "calibrated": calibrated(False), "shared_noise": {"shared_noise": []}}
    if len(study.measured) <= _MOST_SHARING:
        found["independent_noise"] = {"shared_noise": [tuple(study.measured)]}
    return found | {"accuracy": remarks(accuracy={}), "real_values": remarks(real_values=())}


def _bound(result: Result, study: Study) -> str:
    """At the result's lengthscales, or at those of a new fit if they are better."""
    try:
        method = prepare_as(result, study)
        points = [method.initial] * method.fits_its_start
        with contextlib.suppress(InputError):  # a new fit may have chosen another kernel
            points.append(method.saved_scales(result))
        return wording.percent_up(min(method.describe(each, result).f_max for each in points or [method.initial]))
    except (InputError, NoBoundError):
        return "no bound"


def audit(result: Result, study: Study) -> Iterator[Line]:
    """Call it within `working_on`."""
    changes = _changes(study) if result.computation == method_named(result.method).computation else {}
    without: Callable[[str], str] = functools.cache(lambda code: _bound(result, restated(study, **changes[code])))
    uncalibrated = [name for name in study.measured if not study.components[name].calibrated]
    for assumption in result.assumptions:
        code, findings = _code(assumption), []
        basis = "" if code is None else "stated" if code in _STATED else "assumed"
        if code in _TESTED:
            findings = [each for each in result.warnings if _code(each) in _TESTED[code]]
            if not findings and (code != "uncalibrated" or all(testable(study, name) for name in uncalibrated)):
                findings = ["Nothing against it."]
        elif code in _BY_SYSTEM_TESTS and result.comparisons:
            runs, widening = len(result.comparisons[0].rows), max(each.widening for each in result.comparisons)
            findings = [f"{runs} system tests do not refute it."]
            if widening > 1:
                findings.append(f"They suggest wider noise, and the bound holds {widening:.2f} times as much.")
        figure = without(code) if code is not None and code in changes else ""
        yield Line(assumption, "tested" if findings else basis, findings, figure)


def questions(study: Study) -> list[str]:
    """What no bench can answer, and this study leaves unsaid."""
    parts = [study.components[name] for name in study.measured]
    remarks = [study.remarks[bench_place(name)] for name in study.measured]
    unsaid = (
        (
            parts and not any(each.calibrated for each in parts),
            "Was a model fitted to its own bench rows? Then give that component calibrated = true.",
        ),
        (
            any(each.units == 1 and not part.spread for part, each in zip(parts, remarks, strict=True)),
            "Will other units be used than those on the benches? Then name each bench's group, or state a spread.",
        ),
        (
            parts and all(each.averaged == 1 for each in remarks),
            "Is a bench row the mean of several readings? Then state how many, as averaged.",
        ),
        (
            len(parts) > 1 and not study.shared_noise,
            "Do components share a supply, a temperature or another cause of noise? Then list them in shared_noise.",
        ),
        (
            not any(each.accuracy for each in study.remarks.values()),
            "How far may a sensor be off? Give its table an accuracy, since no number of rows averages an offset out.",
        ),
        (
            not study.system_tests,
            "Are there runs of the whole system? Give them as system_tests, even if they are few.",
        ),
    )
    return [text for applies, text in unsaid if applies]
