"""The errors that dpjax raises on purpose, and helpers that word them."""

import difflib
import numbers
import sys
from collections.abc import Iterable
from typing import Any

_LARGEST: Any = sys.float_info.max


INDENT = "\n    "  # starts a further line of a message. The command escapes any other line break


class DpjaxError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(DpjaxError, ValueError):
    """A study, table, saved file or option is wrong. The command exits with status 2."""


class StudyError(InputError):
    """What a study states does not suit the method. The command adds the name of the study file."""


class MissingColumn(InputError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class MissingExtra(InputError):
    """An optional dependency is not installed."""


class NoBoundError(DpjaxError):
    """The data support no bound. The command exits with status 3."""


class VerificationError(DpjaxError):
    """A saved result does not follow from the data. The command exits with status 1."""


def quoted(names: Iterable[Any]) -> str:
    return ", ".join(repr(str(name)) for name in names)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or lists the known ones."""
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Use one of: {quoted(names[:30])}."


def choice(value: Any, known: Iterable[str], what: str) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"unknown {what} {value!r}. {suggestion(value, names)}")
    return value


def concrete(values: Any, what: str) -> Any:
    """These values, unless JAX is tracing one of them. As a plain number it would have a derivative of 0."""
    jax = sys.modules.get("jax")  # nothing is traced before JAX has loaded
    if jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        raise InputError(
            f"{what} is being traced by JAX, and dpjax needs it as plain numbers. Set it outside of grad, jit and "
            "vmap, and take finite differences for a derivative by it."
        )
    return values


def finite_number(value: Any, what: str) -> float:
    concrete(value, what)
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) <= _LARGEST:
        raise InputError(f"{what} is {value!r}. Give a finite number, without quotes.")
    return float(value)


def whole_number(value: Any, what: str, least: int, most: int = 2**63 - 1) -> int:
    concrete(value, what)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == 2**63 - 1 else f"from {least} to {most}"
        raise InputError(f"{what} is {value!r}. Give a whole number {span}.")
    return int(value)


def probability(value: Any, what: str) -> float:
    if not 0 < (number := finite_number(value, what)) < 1:
        raise InputError(f"{what} is {number:g}. Give a fraction between 0 and 1, such as 0.01.")
    return number


def confidence_level(value: Any) -> float:
    level = finite_number(value, "confidence")
    if not 0.5 <= level < 1:
        raise InputError(f"confidence is {level:g}. Give a fraction from 0.5 to below 1, such as 0.95.")
    return level
