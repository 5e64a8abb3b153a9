"""A component's model as the simulator calls it: traced, on the host, or read off the simulation's table.

Each takes one column [systems, runs] per input, and gives one per output, by its number. It is NaN where it fails.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.simulator.types import CENTRAL, Draws
from dpjax.support.arrays import Array, Columns, Tree, columns_of, namespace, pytree, side_by_side, static, traced
from dpjax.surrogates.paths import Paths
from dpjax.system import columns
from dpjax.system.study import Study
from dpjax.system.tracing import TracedModel

_REMEMBERED = 200_000  # runs of a model that goes row by row
_PIECE = 96_000  # bytes. JAX copies up to 100 kB at once, and leaves more to its pool of threads
_DIFFERENCE = 1e-4  # of an input's spread: half the step of a finite difference


class Model(Protocol):
    def __call__(self, inputs: Columns, normal: Array | None, draws: Draws, active: Array) -> Mapping[int, Array]:
        """`normal` is the noise of an exact component that is stochastic."""


@pytree
class InJax:
    function: TracedModel

    def __call__(self, inputs: Columns, normal: Array | None, draws: Draws, active: Array) -> dict[int, Array]:
        return dict(enumerate(self.function(inputs, normal)))


class HostFunction:
    """A model that is called with NumPy arrays, on no more rows than need be."""

    def __init__(self, study: Study, name: str) -> None:
        self._study, self._name = study, name
        self.width = len(study.labels(study.outputs_of(name)))
        self._is_slow = getattr(study.callable_model(name), "per_row", False)
        self._remembered: dict[bytes, np.ndarray] = {}

    @functools.cached_property
    def for_tracing(self) -> Model:
        """Plain arithmetic can be traced too. That pays only inside a larger program."""
        with jax.core.eval_context():
            if function := self._study.traced_model(self._name):
                return InJax(function)
        _CALLED_BACK[number := next(_NUMBERS)] = self
        return CalledBack(self.width, np.uint32(number))

    def _call(self, inputs: Sequence[np.ndarray]) -> Columns:
        study, signals, end = self._study, {}, 0
        for name in study.components[self._name].inputs:
            start, end = end, end + study.simulation[name].shape[1]
            signals[name] = np.asarray(side_by_side(inputs[start:end]))
        return sum(map(columns_of, study.model_outputs(self._name, signals).values()), ())

    def _call_once_per_point(self, inputs: Sequence[np.ndarray]) -> Columns:
        points = np.column_stack(inputs)
        keys = [row.tobytes() for row in points]
        new = {key: index for index, key in enumerate(keys) if key not in self._remembered}
        fresh = dict(zip(new, self._study.modelled(self._name, points[[*new.values()]]), strict=True)) if new else {}
        outputs = np.array([fresh[key] if key in fresh else self._remembered[key] for key in keys])
        if len(self._remembered) < _REMEMBERED:
            self._remembered |= fresh
        return columns_of(outputs)

    def at(self, inputs: Sequence[np.ndarray], active: np.ndarray) -> Columns:
        """For one column [points] per input. Only the `active` points mean anything."""
        call, is_new = self._call_once_per_point if self._is_slow else self._call, active
        # The copies of a field row stand together. Most batches have none, which their first two points show.
        if len(active) > 1 and all(column[0] == column[1] for column in inputs):
            differs = np.any([~active[:-1], *(column[1:] != column[:-1] for column in inputs)], axis=0)
            is_new = active & np.append(True, differs)
        # A model in JAX would compile anew for every number of rows.
        if is_new.all() or self._study.is_in_jax(self._name):
            return call(inputs)
        if not is_new.any():
            return (np.zeros(len(active)),) * self.width
        latest = np.maximum(np.cumsum(is_new) - 1, 0)
        return tuple(column[latest] for column in call([column[is_new] for column in inputs]))

    def jacobian(self, inputs: np.ndarray, active: np.ndarray) -> np.ndarray:
        """[inputs, outputs, points], by central differences. It is 0 where the model fails."""
        steps = _DIFFERENCE * columns.spread(self._study.inputs_of(self._name))
        differences = [
            np.subtract(self.at(inputs + step[:, None], active), self.at(inputs - step[:, None], active))
            for step in np.diag(steps)
        ]
        return np.nan_to_num(differences / (2 * steps[:, None, None]))


# A compiled program finds its models here. So it serves every fit, and every model of the same shape.
_CALLED_BACK: "weakref.WeakValueDictionary[int, HostFunction]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


def _in_pieces(values: Array) -> list[jax.Array]:
    """A callback occupies a thread of JAX's pool. With one core, a larger argument would wait for it forever."""
    return jnp.array_split(values.ravel(), -(-values.size * values.dtype.itemsize // _PIECE))


def _called_back(method: Callable, shape: tuple[int, ...], number: Array, by_axis: Array, active: Array) -> Array:
    """JAX would cut 64-bit numbers short if they are off where the callback runs. So they travel as their bits."""
    dimensions = len(by_axis)

    def on_bits(number: Array, bits: list[Array], active: list[Array]) -> np.ndarray:
        inputs = np.concatenate(bits).view(np.float64).reshape(dimensions, -1)
        values = method(_CALLED_BACK[int(np.asarray(number))], inputs, np.concatenate(active))
        return np.ascontiguousarray(values, np.float64)[..., None].view(np.uint32)

    wanted, bits = jax.ShapeDtypeStruct((*shape, 2), np.uint32), jax.lax.bitcast_convert_type(by_axis, np.uint32)
    found = jax.pure_callback(on_bits, wanted, number, _in_pieces(bits), _in_pieces(active), vmap_method="sequential")
    return jax.lax.bitcast_convert_type(found, np.float64)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _through_the_host(width: int, number: Array, by_axis: Array, active: Array) -> Array:
    return _called_back(HostFunction.at, (width, len(active)), number, by_axis, active)


@_through_the_host.defjvp
def _by_differences(width: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    shape = len(primals[1]), width, len(primals[2])
    jacobian = _called_back(HostFunction.jacobian, shape, *jax.lax.stop_gradient(primals))
    return _through_the_host(width, *primals), jnp.sum(jacobian * tangents[1][:, None], axis=0)


def _point_by_point(function: Callable[[list[Array], Array], Any], inputs: Columns, active: Array) -> dict[int, Array]:
    """For a function of one column [points] per input, and of the points that are needed."""
    xp, shape = namespace(inputs, active), np.broadcast_shapes(*(column.shape for column in inputs))
    flat = [xp.broadcast_to(column, shape).ravel() for column in inputs]
    needed = xp.broadcast_to(active.any(axis=0) if shape[0] == 1 else active, shape).ravel()
    return {number: column.reshape(shape) for number, column in enumerate(function(flat, needed))}


@pytree
class CalledBack:
    """A `HostFunction` under a trace. It serves for as long as that lives."""

    width: int = static()
    number: Array

    def __call__(self, inputs: Columns, normal: Array | None, draws: Draws, active: Array) -> dict[int, Array]:
        def through_the_host(flat: list[Array], needed: Array) -> Array:
            return _through_the_host(self.width, self.number, jnp.stack(flat), needed)

        return _point_by_point(through_the_host, inputs, active)


@pytree
class OnHost:
    function: HostFunction = static()

    def __call__(self, inputs: Columns, normal: Array | None, draws: Draws, active: Array) -> Mapping[int, Array]:
        if traced((inputs, active)):
            return self.function.for_tracing(inputs, normal, draws, active)
        return _point_by_point(self.function.at, inputs, active)


def for_tracing(tree: Tree) -> Tree:
    """With its models as a trace takes them. Its structure then names no fit, so a program compiles only once."""

    def is_on_host(node: Any) -> bool:
        return isinstance(node, OnHost)

    return jax.tree.map(lambda node: node.function.for_tracing if is_on_host(node) else node, tree, is_leaf=is_on_host)


def function_of(study: Study, name: str, trace: bool) -> Model | None:
    """Its model, if that can be called. One in JAX is traced where it can be, and with `trace` so is any other."""
    if (trace or study.is_in_jax(name)) and (function := study.traced_model(name)):
        return InJax(function)
    return OnHost(HostFunction(study, name)) if study.callable_model(name) else None


def on_table(model: Model, inputs: np.ndarray) -> np.ndarray:
    """The central system's outputs [rows, columns], for inputs [rows, dimensions]."""
    outputs = model(columns_of(inputs[None]), None, CENTRAL, np.ones((1, 1), bool))
    return np.asarray(side_by_side(list(outputs.values())))[0]


@pytree
class OffTable:
    """Fits to the simulation's runs, with the errors of having been read."""

    # Averaging a noisy table gives one smooth function, whose error the bench corrects like any model's.
    averaged: tuple[int, ...] = static()
    paths: dict[int, Paths]
    constants: dict[int, float]

    def __call__(self, inputs: Columns, normal: Array | None, draws: Draws, active: Array) -> dict[int, Array]:
        outputs = {column: value + np.zeros((1, inputs[0].shape[1])) for column, value in self.constants.items()}
        for column, paths in self.paths.items():
            own = CENTRAL if column in self.averaged else draws
            _, baseline, mean, error, _ = paths.at(inputs, None, own)
            outputs[column] = paths.scaling.value(baseline, mean + own.factors * error)
        return dict(sorted(outputs.items()))
