"""The parts of a study file, each checked and turned into its object."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax import embeddings, limits
from dpjax.errors import InputError, choice, finite_number, suggestion
from dpjax.files.fmus import Fmu
from dpjax.files.simulators import Function, Simulator
from dpjax.files.source import Source
from dpjax.kernels.families import BUILT_IN, Kernel
from dpjax.support.atomic import PathLike
from dpjax.system.component import Component
from dpjax.system.failure import AnyFailure, Failure, Polygon, Region
from dpjax.system.rows import Rows

_LIMIT_KEYS = ("above", "below", "range", "grid_points", "monotone", "lipschitz")
_ROW_KEYS = ("group", "independent", "real_values", "failed_values", "accuracy", "weight", "complete", "time")
_FMU_NUMBERS, _FMU_FLAGS = ("stop_time", "step_size", "tolerance", "time_limit"), ("reuse", "ignore_units")
_NUMBERED = re.compile(r"(.*)\{(\d{1,6})\.\.(\d{1,6})\}(.*)")


@contextlib.contextmanager
def within(place: PathLike) -> Iterator[None]:
    """Puts the place in front of any message about bad input that does not begin with it."""
    try:
        yield
    except InputError as error:
        raise (error if str(error).startswith(str(place)) else InputError(f"{place}: {error}")) from None


def section_of(
    value: Any, place: str, required: Sequence[str] = (), optional: Sequence[str] | None = None
) -> dict[str, Any]:
    """A TOML table with these keys. With `optional` None, its keys are the user's own names."""
    if not isinstance(value, dict):
        raise InputError(f"{place} is {value!r}. Write it as a table of keys and values.")
    for key in value:
        if optional is not None and key not in (*required, *optional):
            raise InputError(f"{place}: unknown key {key!r}. {suggestion(key, (*required, *optional))}")
    for key in required:
        if key not in value:
            raise InputError(f"{place}: the key {key!r} is missing. Add it.")
    return value


def read_failure(section: Any) -> AnyFailure:
    def limit(value: Any, place: str) -> Failure:
        return Failure(**section_of(value, place, ("signal",), _LIMIT_KEYS))

    section = section_of(section, "[failure]")
    for when in ("all", "any"):
        if when in section:
            listed = section_of(section, "[failure]", (when,), ())[when]
            listed = listed if isinstance(listed, list) else [listed]
            return Region(when, [limit(each, f"[failure] {when}") for each in listed])
    for side in ("inside", "outside"):
        if side in section:
            return Polygon(section_of(section, "[failure]", ("signals", side), ())["signals"], side, section[side])
    return limit(section, "[failure]")


class Entry(NamedTuple):
    """A table in a study file."""

    source: Source
    rows: Rows  # what is stated about its rows, still without a table
    ignore_units: bool


def read_entry(value: Any, place: str, folder: Path) -> Entry:
    texts = ("sheet", "section", "align")
    known = (*texts, "decimal", "columns", "ignore_units", *_ROW_KEYS)
    fields = dict(section_of(value if isinstance(value, dict) else {"path": value}, place, ("path",), known))
    for key in ("path", *texts):
        _text(fields.get(key, ""), f"{place}: the {key}")
    if "decimal" in fields:
        choice(fields["decimal"], ".,", f"decimal mark in {place}:")
    if isinstance(mapped := fields.get("columns"), dict):
        if len(set(_names(list(mapped.values()), place))) < len(mapped):
            raise InputError(f"{place}: 'columns' maps two channels to one signal. Keep one.")
    elif "columns" in fields:
        _names(fields["columns"], place)
    with within(place):
        rows = Rows(None, **{key: fields.pop(key) for key in _ROW_KEYS if key in fields})
    ignore_units = _flag(fields.pop("ignore_units", False), f"{place}: 'ignore_units'")
    return Entry(Source(_path(fields.pop("path"), folder), **fields), rows, ignore_units)


def _path(text: str, folder: Path) -> Path:
    if "\0" in text:
        raise InputError(f"the path {text!r} holds a null character. Remove it.")
    return folder / text.replace("\\", "/")


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{what} is {value!r}. Give its name in quotes.")
    return value


def _flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{what} is {value!r}. Give true or false.")
    return value


def read_model(value: Any, component: Component, folder: Path) -> tuple[Path, Callable[[], Simulator]]:
    """Its file, and what loads it. Nothing runs before that is called."""
    place, ends = f"[components.{component.name}] model", (component.name, component.inputs, component.outputs)
    if "python" in section_of(value, place):
        fields = section_of(value, place, ("python", "function"), ("per_row",))
        path = _path(_text(fields["python"], f"{place}: the file"), folder)
        name = _text(fields["function"], f"{place}: the function")
        return path, functools.partial(
            Function, ends, path, name, _flag(fields.get("per_row", False), f"{place}: 'per_row'")
        )
    if "fmu" not in value:
        raise InputError(f'{place}: it names no code. Give fmu = "model.fmu", or python = "models.py" with a function.')
    fields = section_of(value, place, ("fmu",), ("variables", "parameters", *_FMU_NUMBERS, *_FMU_FLAGS))
    variables = section_of(
        fields.get("variables", {}), f"{place} variables", (), (*component.inputs, *component.outputs)
    )
    for signal, names in variables.items():
        for each in names if isinstance(names, list) and names else [names]:
            _text(each, f"{place}: the variable of {signal!r}")
    options = {key: finite_number(fields[key], f"{place}: {key!r}") for key in _FMU_NUMBERS if key in fields}
    if min(options.values(), default=1) <= 0:
        raise InputError(f"{place}: a time, step or tolerance is not above 0. Correct it.")
    options |= {key: _flag(fields[key], f"{place}: {key!r}") for key in _FMU_FLAGS if key in fields}
    path = _path(_text(fields["fmu"], f"{place}: the FMU"), folder)
    parameters = section_of(fields.get("parameters", {}), f"{place} parameters")
    return path, functools.partial(Fmu, ends, path, variables, parameters, options)


def _names(value: Any, place: str) -> list[str]:
    if not isinstance(value, list) or not value or not all(isinstance(name, str) for name in value):
        raise InputError(f"{place}: 'columns' is {value!r}. Give a list of column names.")
    return value


def read_kernel(name: str, value: Any) -> Kernel:
    place = f"[kernels] {name!r}"
    fields = section_of(value, place, (), ("type", "lengthscale"))
    with within(place):
        return BUILT_IN[choice(fields.get("type", "rbf"), BUILT_IN, "kernel type")](fields.get("lengthscale"))


def read_series(name: str, value: Any) -> tuple[list[str], Callable[[np.ndarray], Any]]:
    """The columns that make up a signal, and its embedding."""
    place = f"[series.{name}]"
    fields = section_of(value, place, (), ("columns", "embedding", "features"))
    names = fields.get("columns", [name])
    if isinstance(names, str) and (parts := _NUMBERED.fullmatch(names)):
        before, first, last, after = parts.groups()
        if int(last) - int(first) >= limits.SERIES_COLUMNS:
            raise InputError(
                f"{place}: it has more than {limits.SERIES_COLUMNS:,} columns, the limit. "
                "Store the series in one column of a Parquet or NumPy file."
            )
        names = [f"{before}{index:0{len(first)}d}{after}" for index in range(int(first), int(last) + 1)]
    with within(place):
        kind = choice(fields.get("embedding", "none"), ("none", "summary", "cosine"), "embedding")
        if "features" in fields and kind != "cosine":
            raise InputError("'features' belongs to the cosine embedding. Remove it, or set embedding = \"cosine\".")
        cosine = embeddings.Cosine(fields.get("features", 4))
        kinds = {"none": np.asarray, "summary": embeddings.summary, "cosine": cosine}
    return _names(names, place), kinds[kind]  # type: ignore[return-value]
