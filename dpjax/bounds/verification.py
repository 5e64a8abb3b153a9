"""Checking all that a result claims against the data."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dpjax.errors import InputError, NoBoundError, VerificationError, quoted
from dpjax.methods.interface import working_on
from dpjax.methods.registry import prepare_as
from dpjax.results.result import Result
from dpjax.results.storage import checksum
from dpjax.solvers.replay import ABSOLUTE_TOLERANCE
from dpjax.system.study import Study

_REMEDY = "Restore the original, or compute the bound again."
# These tell how the result was found, and follow from no data. Only the checksum covers them.
_RECORD = {"backend", "versions", "initial_f_max", "optimizer", "stopped", "history", "reused"}
_CHECKED_APART = {"warnings", "_certificates", "_checksum"}
# Ratios of small numbers, which describe the solver and no part of the bound.
_DIAGNOSTICS, _DIAGNOSTIC_TOLERANCE = {"gap", "tightness"}, 1e-3


def check_hashes(result: Result, study: Study) -> None:
    hashes = study.hashes()
    if changed := [name for name in hashes | result.hashes if hashes.get(name) != result.hashes.get(name)]:
        raise VerificationError(f"the result was computed from other data: {quoted(changed)} changed. {_REMEDY}")


def _differences(
    stated: Any, proved: Any, place: str, close: Callable[[Any, Any], bool]
) -> Iterator[tuple[str, Any, Any]]:
    """Every field is compared unless it is listed above, so that a new one cannot go unchecked."""
    key = place.rpartition(".")[2]
    if dataclasses.is_dataclass(proved) and type(stated) is type(proved):
        for name in (field.name for field in dataclasses.fields(proved)):
            if name not in _RECORD | _CHECKED_APART:
                yield from _differences(
                    getattr(stated, name), getattr(proved, name), f"{place}.{name}".lstrip("."), close
                )
    elif isinstance(proved, dict) and isinstance(stated, dict) and set(stated) == set(proved):
        for name in proved:
            yield from _differences(stated[name], proved[name], f"{place}[{name!r}]", close)
    elif isinstance(proved, list | tuple) and isinstance(stated, list | tuple) and len(stated) == len(proved):
        for index, pair in enumerate(zip(stated, proved, strict=True)):
            yield from _differences(*pair, f"{place}[{index}]", close)
    elif isinstance(proved, float | np.ndarray) and isinstance(stated, int | float | np.ndarray):
        if not (close(stated, proved) or key in _DIAGNOSTICS and np.allclose(stated, proved, 0, _DIAGNOSTIC_TOLERANCE)):
            yield place, stated, proved
    # Where the witness lies on a radius, rounding decides which of the two is named.
    elif stated != proved and not (key == "origin" and "witness" in (stated, proved)):
        yield place, stated, proved


def _shown(value: Any) -> str:
    text = f"{value:.8g}" if isinstance(value, float) else repr(list(value) if isinstance(value, dict) else value)
    return text if len(text) <= 120 else f"{text[:117]}..."


def verify(result: Result, study: Study) -> None:
    """Raise `VerificationError` unless all that the result claims follows from its certificates and this study."""
    check_hashes(result, study)
    with working_on(study):
        try:
            method = prepare_as(result, study)
            again = method.recheck(result)
        except (InputError, NoBoundError) as error:
            raise VerificationError(f"the result does not fit this study: {error}") from None

    def close(stated: Any, proved: Any) -> bool:
        """An array is judged by its largest entry, and a small term by the bound that it is part of."""
        size = np.max(np.abs(proved), initial=again.f_max)
        allowed = method.tolerance * size + ABSOLUTE_TOLERANCE
        return np.shape(stated) == np.shape(proved) and bool(np.all(np.abs(stated - proved) <= allowed))

    for place, stated, proved in _differences(result, again, "", close):
        raise VerificationError(
            f"{place} is given as {_shown(stated)}, but the data and certificates give {_shown(proved)}. {_REMEDY}"
        )
    # Notes on reading depend on the files' format. Tuning adds warnings of its own, which claim nothing.
    for warning in set(again.warnings) - set(study.notes) - set(result.warnings):
        raise VerificationError(f"the result lacks the warning {_shown(warning)}. {_REMEDY}")
    if result._checksum not in (None, checksum(result)):
        raise VerificationError(f"the result was edited after it was saved, or has lost its checksum. {_REMEDY}")
