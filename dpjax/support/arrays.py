"""Arrays and pytrees for code that runs both eagerly and under JAX's transformations.

Outside a trace, JAX compiles every small operation for every new shape. So the steps between compiled functions take
their array library, by custom named `xp`, from `namespace`: NumPy for values, and `jax.numpy` for tracers.
"""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.scipy.special
import numpy as np
import scipy.special

# NumPy's, or JAX's. The type checker holds each use to the first, since their two sets of stubs do not mix.
Array: TypeAlias = np.ndarray | Any
Columns: TypeAlias = tuple[Array, ...]  # one array per dimension. They broadcast against each other
Class = TypeVar("Class", bound=type)
Tree = TypeVar("Tree")


def traced(tree: Any) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def namespace(*values: Any) -> ModuleType:
    """The array library for small operations on these values."""
    return jax.numpy if traced(values) else np


def special(*values: Any) -> ModuleType:
    """The same for special functions."""
    return jax.scipy.special if traced(values) else scipy.special


def without_gradient(tree: Tree) -> Tree:
    return jax.lax.stop_gradient(tree) if traced(tree) else tree


def columns_of(values: Array) -> Columns:
    return tuple(values[..., index] for index in range(values.shape[-1]))


def side_by_side(columns: Sequence[Array]) -> Array:
    """The inverse of `columns_of`."""
    if len(columns) == 1:
        return columns[0][..., None]
    xp = namespace(columns)
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)


def any_positive(values: Array) -> Array:
    """Along the first axis. Compiled, this product is many times as fast as `any`."""
    return jax.numpy.ones(len(values), values.dtype) @ jax.numpy.maximum(values, 0) > 0


def where_rows(chosen: Array, new: Tree, old: Tree) -> Tree:
    """`where` on two like pytrees, whose arrays have the mask's axes first. It is quick for a mask that is sparse."""

    def of_traced(new: Array, old: Array) -> Array:
        return jax.numpy.where(chosen.reshape(chosen.shape + (1,) * (new.ndim - chosen.ndim)), new, old)

    if traced(chosen):
        return jax.tree.map(of_traced, new, old)
    if chosen.all():
        return new
    rows = np.nonzero(chosen)

    def of_values(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        changed = np.array(old)
        changed[rows] = new[rows]
        return changed

    return jax.tree.map(of_values, new, old)


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` that is part of its structure, and no array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: Class) -> Class:
    """A frozen dataclass that JAX can look into."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))
    return kind
