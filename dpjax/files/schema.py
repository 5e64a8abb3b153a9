"""The keys of a study file, and their types. `Any` stands where a class of the Python API checks the value."""

import functools
from typing import Annotated, Any, Literal, Required

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from dpjax.errors import InputError, suggestion

Table = dict[str, Any]  # whose keys are the user's own names
Names = Annotated[list[str], Field(min_length=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


@with_config(ConfigDict(extra="forbid", strict=True))
class Keys(TypedDict):
    pass


class StudyKeys(Keys, total=False):
    format: Required[int]
    failure: Required[Table]
    components: Required[Table]
    simulation: Any
    field: Any
    system_tests: Any
    distributions: Table
    draws: Any
    correlations: Any
    categorical: list[str]
    kernels: Table
    radii: Table
    series: Table
    limits: Table
    shared_noise: Any
    loop: Table
    parameters: Table
    report: Table


class ReportKeys(Keys, total=False):
    title: str
    author: str
    requirement: str
    units: dict[str, str]


class ComponentKeys(Keys, total=False):
    inputs: Required[Any]
    outputs: Required[Any]
    data: Any
    model: Table
    repeats: bool
    calibrated: bool
    exact: bool
    spread: Any


class LimitKeys(Keys, total=False):
    signal: Required[Any]
    above: Any
    below: Any
    side: Any
    range: Any
    grid_points: Any
    monotone: Any
    lipschitz: Any


class LoopKeys(Keys, total=False):
    feedback: Required[Any]
    start: Any
    steps: Any


class ParameterKeys(Keys, total=False):
    value: Required[Any]
    range: Any
    cost: Any


class RowKeys(Keys, total=False):
    group: Any
    independent: Any
    real_values: Any
    failed_values: Any
    accuracy: Any
    weight: Any
    complete: Any
    time: Any
    averaged: Any


class TableKeys(RowKeys, total=False):
    path: Required[str]
    sheet: str
    section: str
    align: str
    encoding: str
    decimal: Literal[".", ","]
    columns: Names | Annotated[dict[str, str], Field(min_length=1)]
    ignore_units: bool


class FunctionKeys(Keys, total=False):
    python: Required[str]
    function: Required[str]
    per_row: bool


class FmuKeys(Keys, total=False):
    fmu: Required[str]
    variables: dict[str, str | Names]
    parameters: Table
    stop_time: Positive
    step_size: Positive
    tolerance: Positive
    time_limit: Positive
    reuse: bool
    ignore_units: bool


class KernelKeys(Keys, total=False):
    type: str
    lengthscale: Any


class SeriesKeys(Keys, total=False):
    columns: Names | str
    embedding: str
    features: Any


class MixtureKeys(Keys, total=False):
    type: Required[str]
    components: Required[Annotated[list[Table], Field(min_length=1)]]
    weights: list[Annotated[float, Field(ge=0, allow_inf_nan=False)]]


# By pydantic's kinds of error.
_REMEDIES = {
    "dict_type": "Write it as a table of keys and values.",
    "list_type": "Give a list, in square brackets.",
    "too_short": "Give at least one entry.",
    "string_type": "Give a name in quotes.",
    "bool_type": "Give true or false.",
    "int_type": "Give a whole number.",
    "float_type": "Give a number, without quotes.",
    "finite_number": "Give a finite number.",
    "greater_than": "Give a number above 0.",
    "greater_than_equal": "Give a number of 0 or more.",
}


@functools.cache
def _adapter(keys: Any) -> TypeAdapter:
    return TypeAdapter(keys)


@functools.cache
def keys_named(required: tuple[str, ...], optional: tuple[str, ...] = ()) -> Any:
    """Keys that are known only when the file is read, such as a distribution's parameters."""
    fields = dict.fromkeys(required, Required[Any]) | dict.fromkeys(optional, Any)
    return with_config(ConfigDict(extra="forbid"))(TypedDict("Named", fields, total=False))  # type: ignore[operator]


def checked(keys: Any, value: Any, place: str) -> Table:
    """A TOML table with these keys."""
    try:
        return dict(_adapter(keys).validate_python(value))
    except ValidationError as error:
        # A misspelt key is also a missing one. Of a value's several allowed forms, the deepest fault is the real one.
        fault = min(error.errors(), key=lambda each: (each["type"] != "extra_forbidden", -len(each["loc"])))
    kind, key = fault["type"], next(iter(fault["loc"]), None)
    if kind == "extra_forbidden":
        raise InputError(f"{place}: unknown key {key!r}. {suggestion(key, keys.__annotations__)}")
    if kind == "missing":
        raise InputError(f"{place}: the key {key!r} is missing. Add it.")
    remedy = _REMEDIES.get(kind, f"{fault['msg']}.")
    if key is None:
        raise InputError(f"{place} is {value!r}. {remedy}")
    verb = "is" if fault["input"] is value[key] else "holds"
    raise InputError(f"{place}: {key!r} {verb} {fault['input']!r}. {remedy}")
