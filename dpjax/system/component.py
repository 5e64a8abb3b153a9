"""One part of the system, and running the parts' models."""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError, choice, finite_number
from dpjax.support.pickling import packed, unpacked
from dpjax.system.columns import Table, labelled, numeric, row_count

KEYS = "threefry2x32"  # the kind of key that a model gets. It is named, since JAX's default one may change


@dataclasses.dataclass(frozen=True, eq=False)
class Component:
    """A part of the system (S^c), with its bench measurements and perhaps its model (M^c).

    Args:
        inputs: The signals that it reads.
        outputs: The signals that it produces.
        data: A table of measurements of this component alone, with a column for each of those signals.
            Only an exact component needs none.
        model: Called with one array per input, rows first. Returns one array per output, as a tuple or a
            dict if there are several. A stochastic model takes a NumPy generator as the keyword `rng`, or a JAX key
            as `key`. A model that is written in JAX is traced, in the precision that is set when the study is made.
            A run for which it returns NaN counts as a failure of the system.
        repeats: Rows with equal inputs are repeated measurements of one operating point, and share
            their weight equally (Proposition 1, condition ii).
        calibrated: Its model was fitted to these bench rows, so agreement on them counts for nothing.
        exact: Its model is the part itself, as software is.
        spread: Output name -> its standard deviation between units, as a data sheet gives it.
    """

    name: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    data: Any = dataclasses.field(default=None, repr=False)
    _: dataclasses.KW_ONLY
    model: Callable[..., Any] | None = None
    repeats: bool = False
    calibrated: bool = False
    exact: bool = False
    spread: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.strip() or name in ("input", "output") or "->" in name:
            raise InputError(f"component {name!r}: this name is reserved, empty or holds '->'. Choose another.")
        for key in ("inputs", "outputs"):
            names = getattr(self, key)
            names = [names] if isinstance(names, str) else names
            if (
                not isinstance(names, list | tuple)
                or not names
                or not all(isinstance(n, str) and n.strip() for n in names)
            ):
                raise InputError(f"component {name!r}: {key!r} is {names!r}. Give a list of one or more signal names.")
            if len(set(names)) < len(names):
                raise InputError(f"component {name!r}: {key!r} names a signal twice. List each signal once.")
            object.__setattr__(self, key, tuple(names))
        for key in ("repeats", "calibrated", "exact"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"component {name!r}: {key!r} is {getattr(self, key)!r}. Give true or false.")
        if self.calibrated and self.exact:
            raise InputError(
                f"component {name!r}: a model that was fitted to the part is not the part itself. "
                "Keep one of 'calibrated' and 'exact'."
            )
        if self.model is not None and not callable(self.model):
            raise InputError(f"component {name!r}: the model is not callable. Give a function of its inputs.")
        object.__setattr__(self, "spread", self._checked_spread())

    def _checked_spread(self) -> dict[str, float] | None:
        place, sizes = f"component {self.name!r}", {}
        if not isinstance(self.spread, Mapping | None):
            raise InputError(f"{place}: 'spread' is {self.spread!r}. Give each output's name with its deviation.")
        for signal, size in (self.spread or {}).items():
            choice(signal, self.outputs, f"output in the 'spread' of {place}:")
            sizes[signal] = finite_number(size, f"{place}: the spread of {signal!r}")
            if sizes[signal] < 0:
                raise InputError(f"{place}: the spread of {signal!r} is {size:g}. Give a deviation of 0 or more.")
        return sizes or None


class KeptModel:
    """A study's reference to a model. It lets plain pickle carry a lambda too, and names a model that cannot go.

    Attributes:
        is_random: It is no function of its inputs alone.
        in_jax: It returns JAX arrays.
        in_x64: JAX's 64-bit numbers were on when it was given.
        program: What tracing it gave, once that has been tried.
    """

    def __init__(self, function: Callable[..., Any] | None, what: str) -> None:
        self.function, self._what = function, what
        self.is_random, self.in_jax = function is not None and takes_rng(function), False
        self.in_x64 = "jax" in sys.modules and sys.modules["jax"].config.values["jax_enable_x64"]
        self.program: Any = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "KeptModel":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": packed(self.function, self._what), "program": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=unpacked(state["function"], state["_what"]))


def _parameters(model: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(model).parameters
    except (TypeError, ValueError):  # built-in functions have no signature
        return {}


def takes_rng(model: Callable[..., Any]) -> bool:
    return "rng" in _parameters(model)


def takes_key(component: Component) -> bool:
    """A parameter of that name is no JAX key if it takes one of the inputs, or has a default of its own."""
    parameters = _parameters(component.model) if component.model else {}
    if (key := parameters.get("key")) is None or not (key.default is None or key.default is key.empty):
        return False
    return key.kind is key.KEYWORD_ONLY or list(parameters).index("key") >= len(component.inputs)


def _argument(values: np.ndarray, levels: Sequence[str]) -> np.ndarray:
    """A copy, since a model may write into its arguments. Levels come as numbers only if all of them are."""
    values = values[:, 0] if values.shape[1] == 1 else values
    try:
        np.array(levels, float)
        return values.astype(float)
    except ValueError:
        return values.copy()


def one_per_output(component: Component, returned: Any) -> tuple[Any, ...]:
    """From what its model has returned."""
    names = component.outputs
    if isinstance(returned, dict):
        returned = tuple(returned[name] for name in names if name in returned)
    elif not isinstance(returned, tuple):
        returned = (returned,)
    if len(returned) != len(names):
        raise InputError(
            f"the model of component {component.name!r} returned {len(returned)} of {len(names)} outputs. "
            "Return a tuple with one array each."
        )
    return returned


def call_model(
    component: Component, signals: Table, rng: np.random.Generator | None, labels: Mapping[str, Sequence[str]]
) -> tuple[Any, ...]:
    """What its model returns for each output. `labels` holds the levels of each categorical signal."""
    assert component.model is not None
    arguments = [_argument(signals[name], labels.get(name, ())) for name in component.inputs]
    options: dict[str, Any] = {"rng": rng} if rng is not None and takes_rng(component.model) else {}
    if takes_key(component):
        import jax

        options["key"] = jax.random.key(0 if rng is None else rng.integers(1, 2**31), impl=KEYS)
    with np.errstate(all="ignore"):
        return one_per_output(component, component.model(*arguments, **options))


def run_model(
    component: Component, signals: Table, rng: np.random.Generator | None, labels: Mapping[str, Sequence[str]]
) -> Table:
    """The outputs of a component's model on the given inputs. A run that fails gives NaN, or an empty label."""
    return checked_outputs(component, call_model(component, signals, rng, labels), row_count(signals), labels)


def checked_outputs(component: Component, returned: Sequence[Any], rows: int, labels: Collection[str]) -> Table:
    place, names = f"the model of component {component.name!r}", component.outputs
    outputs = {
        name: (labelled if name in labels else numeric)(values, name, place, strict=False)
        for name, values in zip(names, returned, strict=True)
    }
    for name, values in outputs.items():
        if len(values) != rows:
            raise InputError(
                f"{place} returned {len(values)} rows of {name!r} for {rows} rows of input. "
                "Return one row per input row."
            )
    return outputs


def failed_rows(table: Table) -> np.ndarray:
    return np.any([(np.isnan(e) if e.dtype.kind == "f" else e == "").any(axis=1) for e in table.values()], axis=0)


def inputs_at(names: Sequence[str], arguments: Sequence[np.ndarray], row: Any) -> str:
    values = (np.squeeze(each[row]) for each in arguments)
    shown = (np.array2string(each, precision=10, threshold=8) if each.ndim else each for each in values)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, shown, strict=True))
