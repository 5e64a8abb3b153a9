"""Kernels as pytrees, whatever a subclass stores. Their leaves are floats and arrays, and all else is structure."""

import contextlib
import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np

_HELD = "_held"  # the attribute in which a kernel keeps leaves that are no numbers, such as a mask's


class _Structure(NamedTuple):
    attributes: Any  # their treedef
    fixed: tuple[tuple[int, Any], ...]  # by their place among its leaves: functions, text and whole numbers


def _is_leaf(value: Any) -> bool:
    return isinstance(value, float | np.floating | np.ndarray | jax.Array)


def is_real(leaf: Any) -> bool:
    """Whether it can have a gradient."""
    return _is_leaf(leaf) and jax.numpy.issubdtype(jax.numpy.result_type(leaf), np.floating)


def _flatten(kernel: Any) -> tuple[list[Any], _Structure]:
    if held := vars(kernel).get(_HELD):
        return held
    values, attributes = jax.tree.flatten(vars(kernel))
    fixed = tuple((place, value) for place, value in enumerate(values) if not _is_leaf(value))
    return [value for value in values if _is_leaf(value)], _Structure(attributes, fixed)


def _unflatten(kind: type, structure: _Structure, leaves: Any) -> Any:
    kernel: Any = object.__new__(kind)
    values = list(leaves)
    for place, value in structure.fixed:
        values.insert(place, value)
    vars(kernel).update(jax.tree.unflatten(structure.attributes, values))
    if not all(map(_is_leaf, leaves)):
        vars(kernel)[_HELD] = list(leaves), structure
    return kernel


@functools.cache
def _register(kind: type) -> None:
    with contextlib.suppress(ValueError):  # it is a pytree already, as an Equinox module is
        jax.tree_util.register_pytree_node(kind, _flatten, functools.partial(_unflatten, kind))


class Pytree:
    """A subclass is registered with its first instance. By then any decorator has had its turn."""

    def __new__(cls, *_: Any, **__: Any) -> Self:
        _register(cls)  # type: ignore[arg-type]
        return super().__new__(cls)
