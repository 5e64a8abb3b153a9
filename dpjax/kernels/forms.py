"""A user's kernel as compiled code takes it: a program, and the numbers that it runs with.

A kernel's *own numbers* are all its real leaves but the lengthscale, as one vector. An embedding's weights are too.
"""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.errors import StudyError
from dpjax.kernels.families import Kernel, is_built_in, with_lengthscale
from dpjax.kernels.pytrees import is_real
from dpjax.support.arrays import Array, namespace


def own_leaves(kernel: Kernel) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(with_lengthscale(kernel, None)) if is_real(leaf)]


def own_numbers(kernel: Kernel) -> Array:
    xp = namespace(leaves := own_leaves(kernel))
    return xp.concatenate([np.zeros(0), *(xp.ravel(xp.asarray(leaf)) for leaf in leaves)])


def with_numbers(kernel: Kernel, numbers: Array) -> Kernel:
    """With other own numbers, in their precision."""
    leaves, structure = jax.tree.flatten(with_lengthscale(kernel, None))
    end = 0
    for place, leaf in enumerate(leaves):
        if is_real(leaf):
            leaves[place] = numbers[end : (end := end + np.size(leaf))].reshape(np.shape(leaf))
    return with_lengthscale(jax.tree.unflatten(structure, leaves), kernel.lengthscale)


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two are equal only if they compute the same."""

    signature: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Traced(Kernel):
    """A subclass may keep its parameters anywhere, and its `==` need not know of them. So this stands in for it."""

    program: _Program
    constants: list[Array]
    numbers: Array | None  # None where the kernel needs its own as plain numbers, so that they are among the constants

    def evaluate(self, x: Array, y: Array) -> Array:
        numbers = [] if self.numbers is None else [self.numbers]
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x, y, *numbers)[0]


def _traced(kernel: Kernel, points: np.ndarray, numbers: Array | None) -> Traced:
    # A new function each time, or JAX would return the trace from before a parameter changed.
    def evaluate(x: Array, y: Array, numbers: Array | None) -> Array:
        return (kernel if numbers is None else with_numbers(kernel, numbers)).evaluate(x, y)

    closed = jax.make_jaxpr(evaluate)(*points, numbers)
    signature = hashlib.sha256(re.sub(r" at 0x\w+", "", str(closed)).encode()).hexdigest()
    constants = [each if isinstance(each, jax.Array) else np.asarray(each) for each in closed.consts]
    return Traced(program=_Program(signature, closed.jaxpr), constants=constants, numbers=numbers)


def form_of(kernel: Kernel, dimensions: int, edge: str, kind: Any = np.float64) -> Kernel:
    """Without its lengthscale and its embedding, for points of this `kind`. Other numbers compile nothing anew."""
    if is_built_in(kernel):
        return type(kernel)()
    points = np.zeros((2, dimensions), kind)
    with jax.enable_x64(kind == np.float64):
        for numbers in own_numbers(kernel).astype(kind), None:
            try:
                return _traced(kernel, points, numbers)
            except (NotImplementedError, jax.errors.JAXTypeError):
                continue
    raise StudyError(f"kernels: {edge!r} cannot be evaluated. Write its evaluate(x, y) with jax.numpy.")


def form_at(form: Kernel, numbers: Array) -> Kernel:
    return dataclasses.replace(form, numbers=numbers) if isinstance(form, Traced) else form


def _embedding_has_numbers(kernel: Kernel) -> bool:
    return any(map(is_real, jax.tree.leaves(kernel.embedding)))


def can_learn(kernel: Kernel, form: Kernel, values: np.ndarray) -> bool:
    """Whether it has own numbers, and JAX can follow all of them on values like these."""
    is_open = not isinstance(form, Traced) or form.numbers is not None
    is_fixed = _embedding_has_numbers(kernel) and not has_weights(kernel, values)
    return len(own_numbers(kernel)) > 0 and is_open and not is_fixed


def embedded(kernel: Kernel, numbers: Array, values: Array) -> Array:
    """The features [rows, features] of these values [rows, dimensions], for an embedding in JAX."""
    embedding: Any = with_numbers(kernel, numbers).embedding
    return jnp.reshape(embedding(jnp.asarray(values)), (len(values), -1))


def has_weights(kernel: Kernel, values: np.ndarray) -> bool:
    """Whether its embedding has numbers, and JAX can follow them on values like these."""
    if not _embedding_has_numbers(kernel):
        return False
    try:
        jax.eval_shape(lambda *given: embedded(kernel, *given), own_numbers(kernel), values)
    except jax.errors.JAXTypeError:
        return False
    return True
