"""The parts of a study file, each checked and turned into its object."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax import embeddings, limits
from dpjax.errors import InputError, choice
from dpjax.files import schema
from dpjax.files.fmus import Fmu
from dpjax.files.schema import Table, checked, keys_named
from dpjax.files.simulators import Function, Simulator
from dpjax.files.source import Source
from dpjax.kernels.families import BUILT_IN, Kernel
from dpjax.support.atomic import PathLike
from dpjax.system.component import Component
from dpjax.system.failure import AnyFailure, Failure, Polygon, Region
from dpjax.system.parameters import Parameter
from dpjax.system.rows import Rows

_NUMBERED = re.compile(r"(.*)\{(\d{1,6})\.\.(\d{1,6})\}(.*)")


@contextlib.contextmanager
def within(place: PathLike) -> Iterator[None]:
    """Puts the place in front of any message about bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read_limits(section: Any, place: str) -> Failure | Region:
    for when in ("all", "any"):
        if isinstance(section, dict) and when in section:
            listed = checked(keys_named((when,)), section, place)[when]
            listed = listed if isinstance(listed, list) else [listed]
            return Region(when, [_read_limits(limit, f"{place} {when}") for limit in listed])
    return Failure(**checked(schema.LimitKeys, section, place))


def read_failure(section: Table) -> AnyFailure:
    for side in ("inside", "outside"):
        if side in section:
            return Polygon(checked(keys_named(("signals", side)), section, "[failure]")["signals"], side, section[side])
    return _read_limits(section, "[failure]")


class Entry(NamedTuple):
    """A table in a study file."""

    source: Source
    rows: Rows  # what is stated about its rows, still without a table
    ignore_units: bool


def read_entry(value: Any, place: str, folder: Path) -> Entry:
    fields = checked(schema.TableKeys, value if isinstance(value, dict) else {"path": value}, place)
    if isinstance(mapped := fields.get("columns"), dict) and len(set(mapped.values())) < len(mapped):
        raise InputError(f"{place}: 'columns' maps two channels to one signal. Keep one.")
    try:
        b" ".decode(fields.get("encoding", "utf-8"), errors="replace")
    except (LookupError, ValueError):
        raise InputError(
            f"{place}: there is no encoding {fields['encoding']!r}. Give one of Python's, such as 'cp1251'."
        ) from None
    with within(place):
        rows = Rows(None, **{key: fields.pop(key) for key in schema.RowKeys.__annotations__ if key in fields})
    ignore_units = fields.pop("ignore_units", False)
    return Entry(Source(_path(fields.pop("path"), folder), **fields), rows, ignore_units)


def _path(text: str, folder: Path) -> Path:
    if "\0" in text:
        raise InputError(f"the path {text!r} holds a null character. Remove it.")
    return folder / text.replace("\\", "/")


def read_model(value: Table, component: Component, folder: Path) -> tuple[Path, Callable[[], Simulator]]:
    """Its file, and what loads it. Nothing runs before that is called."""
    place, ends = f"[components.{component.name}] model", (component.name, component.inputs, component.outputs)
    if "python" in value:
        fields = checked(schema.FunctionKeys, value, place)
        path = _path(fields["python"], folder)
        return path, functools.partial(Function, ends, path, fields["function"], fields.get("per_row", False))
    if "fmu" not in value:
        raise InputError(f'{place}: it names no code. Give fmu = "model.fmu", or python = "models.py" with a function.')
    options = checked(schema.FmuKeys, value, place)
    path, parameters = _path(options.pop("fmu"), folder), options.pop("parameters", {})
    signals = keys_named((), (*component.inputs, *component.outputs))
    variables = checked(signals, options.pop("variables", {}), f"{place} variables")
    return path, functools.partial(Fmu, ends, path, variables, parameters, options)


def read_parameter(name: str, value: Any) -> Parameter:
    place = f"[parameters] {name!r}"
    fields = checked(schema.ParameterKeys, value if isinstance(value, dict) else {"value": value}, place)
    with within(place):
        return Parameter(**fields)


def read_kernel(name: str, value: Any) -> Kernel:
    place = f"[kernels] {name!r}"
    fields = checked(schema.KernelKeys, value, place)
    with within(place):
        return BUILT_IN[choice(fields.get("type", "rbf"), BUILT_IN, "kernel type")](fields.get("lengthscale"))


def read_series(name: str, value: Any) -> tuple[list[str], Callable[[np.ndarray], Any]]:
    """The columns that make up a signal, and its embedding."""
    place = f"[series.{name}]"
    fields = checked(schema.SeriesKeys, value, place)
    names = fields.get("columns", [name])
    if isinstance(names, str) and (parts := _NUMBERED.fullmatch(names)):
        before, first, last, after = parts.groups()
        if int(last) - int(first) >= limits.SERIES_COLUMNS:
            raise InputError(
                f"{place}: it has more than {limits.SERIES_COLUMNS:,} columns, the limit. "
                "Store the series in one column of a Parquet or NumPy file."
            )
        names = [f"{before}{index:0{len(first)}d}{after}" for index in range(int(first), int(last) + 1)]
    if isinstance(names, str) or not names:
        raise InputError(f"{place}: 'columns' is {fields['columns']!r}. Give a list of column names, or a range.")
    with within(place):
        kind = choice(fields.get("embedding", "none"), ("none", "summary", "cosine"), "embedding")
        if "features" in fields and kind != "cosine":
            raise InputError("'features' belongs to the cosine embedding. Remove it, or set embedding = \"cosine\".")
        cosine = embeddings.Cosine(fields.get("features", 4))
        kinds = {"none": np.asarray, "summary": embeddings.summary, "cosine": cosine}
    return names, kinds[kind]  # type: ignore[return-value]
