"""Checking a result against its study. docs/commands.md says what is checked."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dpjax.bounds.bounding import bound
from dpjax.errors import InputError, NoBoundError, VerificationError, quoted
from dpjax.methods.interface import Method, Settings, working_on
from dpjax.methods.registry import as_searched, method_named, prepare_as
from dpjax.results.result import Result
from dpjax.results.storage import checksum
from dpjax.solvers.replay import ABSOLUTE_TOLERANCE
from dpjax.support.phrases import percent_up
from dpjax.support.sentences import Note
from dpjax.system import identity
from dpjax.system.study import Study
from dpjax.tuning.tuner import tune

# Today's bound may be this many times that of an earlier computation. It is the least, in tenths, that passes a sample
# of some 350 sound results of earlier releases. A true smooth one can still exceed it: under misfit models, under
# skewed noise, or where a bench's inputs move together.
ALLOWANCE = 1.5
_CLAIMED = 5e-3  # of F_max, by which its recheck may differ on another processor, and no more than other numbers
_REMEDY = "Restore the original, or compute the bound again."
# These tell how the result was found, and follow from no data. Only the checksum covers them.
_RECORD = {"backend", "versions", "initial_f_max", "optimizer", "stopped", "history", "reused", "design", "earlier"}
_CHECKED_APART = {"f_max", "warnings", "hashes", "_certificates", "_sketches", "_checksum"}
# Ratios of small numbers, which describe the solver and no part of the bound.
_DIAGNOSTICS, _DIAGNOSTIC_TOLERANCE = {"gap", "tightness"}, 1e-3


def own_study(result: Result, study: Study) -> Study:
    """The study, as a search has left it. Raises `VerificationError` unless the result is tied to it."""
    with contextlib.suppress(InputError):  # its statements then differ
        study = as_searched(result, study)
    changed = identity.changed(study, result.hashes, result._sketches or {})
    if {name: edge.signals for name, edge in result.edges.items()} != study.edges:
        changed.append("edges")
    if result.failure != str(study.failure):
        changed.append("failure")
    if changed and result._sketches is None and set(changed) <= set(study.computed_signals()):
        raise VerificationError(
            f"the result cannot be tied to this study. Its release hashed every digit of {quoted(changed)}, which "
            "dpjax draws or computes, and those digits differ now. Compute the bound again."
        )
    if changed:
        raise VerificationError(f"the result was computed from other data: {quoted(changed)} changed. {_REMEDY}")
    return study


def _differences(
    stated: Any, proved: Any, place: str, close: Callable[[Any, Any], bool]
) -> Iterator[tuple[str, Any, Any]]:
    """Every field is compared unless it is listed above, so that a new one cannot go unchecked."""
    key = place.rpartition(".")[2]
    if dataclasses.is_dataclass(proved) and type(stated) is type(proved):
        for name in (field.name for field in dataclasses.fields(proved)):
            if name not in _RECORD | _CHECKED_APART:
                own = f"{place}.{name}".lstrip(".")
                yield from _differences(getattr(stated, name), getattr(proved, name), own, close)
    elif isinstance(proved, Note) and isinstance(stated, Note) and stated.code == proved.code:
        yield from _differences(stated.values, proved.values, place, close)
    elif isinstance(proved, dict) and isinstance(stated, dict) and set(stated) == set(proved):
        for name in proved:
            yield from _differences(stated[name], proved[name], f"{place}[{name!r}]", close)
    elif isinstance(proved, list | tuple) and isinstance(stated, list | tuple) and len(stated) == len(proved):
        for index, pair in enumerate(zip(stated, proved, strict=True)):
            yield from _differences(*pair, f"{place}[{index}]", close)
    elif isinstance(proved, float | np.ndarray) and isinstance(stated, int | float | np.ndarray):
        if not (close(stated, proved) or key in _DIAGNOSTICS and np.allclose(stated, proved, 0, _DIAGNOSTIC_TOLERANCE)):
            yield place, stated, proved
    # Where the importance weights lie on a radius, rounding decides which of the two is named.
    elif stated != proved and not (key == "origin" and "witness" in (stated, proved)):
        yield place, stated, proved


def _shown(value: Any) -> str:
    text = f"{value:.8g}" if isinstance(value, float) else repr(list(value) if isinstance(value, dict) else value)
    return text if len(text) <= 120 else f"{text[:117]}..."


def _mismatch(place: str, stated: Any, proved: Any) -> VerificationError:
    return VerificationError(
        f"{place} is given as {_shown(stated)}, but the data and certificates give {_shown(proved)}. {_REMEDY}"
    )


def _recheck(result: Result, method: Method) -> None:
    again = dataclasses.replace(method.recheck(result), limit=result.limit)  # that has set the study's failure
    if result.design and result.design.has_own_cost:  # no file holds that function
        again = dataclasses.replace(again, cost=result.cost)

    def close(stated: Any, proved: Any) -> bool:
        """An array is judged by its largest entry, and a small term by the bound that it is part of."""
        allowed = method.tolerance * np.max(np.abs(proved), initial=again.f_max) + ABSOLUTE_TOLERANCE
        return np.shape(stated) == np.shape(proved) and bool(np.all(np.abs(stated - proved) <= allowed))

    if not abs(result.f_max - again.f_max) <= min(_CLAIMED, method.tolerance) * again.f_max:
        raise _mismatch("f_max", result.f_max, again.f_max)
    for difference in _differences(result, again, "", close):
        raise _mismatch(*difference)
    # Notes on reading depend on the files' format. Tuning adds warnings of its own, which claim nothing.
    for warning in (each for each in again.warnings if each not in method.study.notes):
        if all(any(_differences(each, warning, "", close)) for each in result.warnings):
            raise VerificationError(f"the result lacks the warning {_shown(warning)}. {_REMEDY}")


class Verdict(NamedTuple):
    """On a result of an earlier computation."""

    today: Result | None  # unless today's computation refuses the study
    superseded: str | None  # why, if it is


def _reason(result: Result, today: Result) -> str:
    text = f"today's computation gives {percent_up(today.f_max)}, where it states {percent_up(result.f_max)}."
    if today.breakdown and result.breakdown:
        pairs = zip(today.breakdown.terms(), result.breakdown.terms(), strict=True)
        text += f" The term that grew most is: {max(pairs, key=lambda pair: pair[0].value - pair[1].value)[0].label}."
    return " ".join([text, *(each for each in today.warnings if each not in result.warnings)])


def _reassess(result: Result, study: Study) -> Verdict:
    if (result.confidence is not None) != method_named(result.method).states_confidence:
        raise VerificationError(f"the result's confidence is not one that its method states. {_REMEDY}")
    settings: dict[str, Any] = {"method": result.method, "seed": result.seed}
    settings["confidence"] = result.confidence or Settings.confidence
    try:
        today = tune(study, progress=False, **settings)
    except (InputError, NoBoundError) as error:
        return Verdict(None, f"today's computation gives no bound: {error}")
    if today.f_max > ALLOWANCE * result.f_max:
        # Its search may have been longer or luckier than this one.
        with contextlib.suppress(InputError, NoBoundError):
            today = min(today, bound(study, reuse=result, **settings), key=lambda each: each.f_max)
    return Verdict(today, None if today.f_max <= ALLOWANCE * result.f_max else _reason(result, today))


def examine(result: Result, study: Study) -> Verdict | None:
    """As `verify`, but a result of an earlier computation gets a verdict."""
    with working_on(study):
        study = own_study(result, study)
        try:
            earlier = result.computation < (todays := method_named(result.method).computation)
            if result.computation > todays:
                raise InputError(f"this dpjax does not know computation {result.computation}. Upgrade dpjax.")
            if not earlier:
                _recheck(result, prepare_as(result, study))
        except (InputError, NoBoundError) as error:
            raise VerificationError(f"the result does not fit this study: {error}") from None
        # Only a result that was never saved has no checksum.
        if result._checksum != checksum(result) and (earlier or result._checksum is not None):
            raise VerificationError(f"the result was edited after it was saved, or has lost its checksum. {_REMEDY}")
        return _reassess(result, study) if earlier else None


def verify(result: Result, study: Study) -> None:
    """Raise `VerificationError` unless the result holds for this study.

    A result of today's computation is rechecked in full from its certificates. One of an earlier computation must be
    unedited, and is superseded if today's refuses the study or gives a much higher bound.
    """
    if (verdict := examine(result, study)) and verdict.superseded:
        raise VerificationError(f"the result is superseded: {verdict.superseded}")
