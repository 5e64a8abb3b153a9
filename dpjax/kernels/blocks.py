"""Weighted means of a kernel, summed a block at a time so that memory is linear in the rows.

Kernel values have the precision of the points, and their sums that of the log-lengthscales. A derivative is
summed in the same pass as its value, so no block is ever stored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from dpjax.kernels.families import Kernel, Radial, is_built_in, squared_distances

BLOCK = 256  # rows; a block of kernel values then fits a processor's cache
# Lengthscales from the origin, within which float32 keeps three digits of a slope that is found from moments.
SINGLE_REACH = 50.0
# An accelerator would otherwise multiply float32 matrices with a 10-bit mantissa.
_dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Sample(NamedTuple):
    points: Any  # [rows, dimensions]
    weights: Any  # [rows], summing to 1


class Block(NamedTuple):
    """Scaled points, one dimension after the other: the layout in which a processor vectorises their distances."""

    columns: Array  # [dimensions, rows]
    weights: Array  # [rows]

    def at(self, index: Array | int) -> "Block":
        return Block(self.columns[index], self.weights[index])


def in_blocks(sample: Sample, log_scale: Array) -> Block:
    """Equal blocks, stacked, and padded with rows of weight 0."""
    rows, kind = len(sample.weights), sample.points.dtype
    count = -(-rows // BLOCK)
    size = -(-rows // count)
    padding = count * size - rows
    points = jnp.pad(sample.points * jnp.exp(-log_scale).astype(kind), ((0, padding), (0, 0)), mode="edge")
    weights = jnp.pad(sample.weights.astype(kind), (0, padding))
    return Block(points.reshape(count, size, -1).transpose(0, 2, 1), weights.reshape(count, size))


# For each row of the first block, something summed over the second: [k, rows].
Term = Callable[[Block, Block], Array]


def _values(kernel: Kernel, a: Block, b: Block) -> Array:
    return _dot(b.weights, kernel._matrix(b.columns.T, a.columns.T))[None]


def _gradients_by_pairs(kernel: Kernel, a: Block, b: Block) -> Array:
    """The values, and below them their derivatives by each log-lengthscale."""

    def row(x: Array) -> Array:
        def mean(change: Array) -> Array:
            shrink = jnp.exp(-change)
            return _dot(kernel._matrix((x * shrink)[None], b.columns.T * shrink)[0], b.weights)

        return jnp.hstack(jax.value_and_grad(mean)(jnp.zeros_like(x)))

    return jax.vmap(row, 1, 1)(a.columns)


def _gradients_by_moments(kernel: Radial, a: Block, b: Block) -> Array:
    """The same several times faster: Σ k'(r²)·(x − y)² by one matrix product."""
    x, y = a.columns, b.columns
    squared = squared_distances(y.T, x.T)
    matrix = kernel._profile(squared)
    decay = kernel._decay(squared, matrix)
    moments = jnp.concatenate([jnp.ones_like(y[:1]), y, y**2]) * b.weights
    zeroth, first, second = jnp.split(_dot(moments, decay), [1, 1 + len(y)])
    # The terms cancel where x is large, and what rounding leaves of them is no slope.
    gradients, rounding = x**2 * zeroth - 2 * x * first + second, 1e-14 if x.dtype == jnp.float64 else 5e-7
    gradients = jnp.where(jnp.abs(gradients) > rounding * jnp.abs(second), gradients, 0.0)
    return jnp.concatenate([zeroth if decay is matrix else _dot(b.weights, matrix)[None], gradients])


def _pulls(kernel: Kernel, a: Block, b: Block) -> Array:
    """The values, and below them their derivatives by each scaled coordinate of the row."""
    values, pull_back = jax.vjp(lambda columns: _values(kernel, a._replace(columns=columns), b), a.columns)
    return jnp.concatenate([values, *pull_back(jnp.ones_like(values))])


def _against(term: Term, own: Block, others: Block, first: Array | int, kind: Any, twice: bool = False) -> Array:
    """Σ term(own, block), over the other blocks from `first` on. With `twice`, all but that one count double."""

    # The next block rides in the carry. Sliced in place, it would keep XLA from vectorising the kernel.
    def add(index: Array, carried: tuple[Array, Block]) -> tuple[Array, Block]:
        total, other = carried
        found = term(own, other).astype(kind)
        return total + (jnp.where(index > first, 2 * found, found) if twice else found), others.at(index + 1)

    zero = jnp.zeros(jax.eval_shape(term, own, own).shape, kind)
    return lax.fori_loop(first, len(others.weights), add, (zero, others.at(first)))[0]


def _by_row(term: Term, log_scale: Array, points: Array, b: Sample) -> Array:
    """[k, rows of the points]."""
    left, right = in_blocks(Sample(points.astype(b.points.dtype), points[:, 0]), log_scale), in_blocks(b, log_scale)
    found = lax.map(lambda own: _against(term, own, right, 0, log_scale.dtype), left)
    return found.transpose(1, 0, 2).reshape(found.shape[1], -1)[:, : len(points)]


def _in_total(term: Term, log_scale: Array, a: Sample, b: Sample | None) -> Array:
    """[k]. With b = None, a against itself, using symmetry."""
    left, right = in_blocks(a, log_scale), in_blocks(b or a, log_scale)

    def row(each: tuple[Array, Block]) -> Array:
        index, own = each
        found = _against(term, own, right, index if b is None else 0, log_scale.dtype, twice=b is None)
        return jnp.sum(found * own.weights, axis=1)

    return jnp.sum(lax.map(row, (jnp.arange(len(left.weights)), left)), axis=0)


def _with_gradients(
    reduce: Callable[[Term], Array], kernel: Kernel, log_scale: Array, points: Array, kind: Any
) -> Array:
    """`reduce` of the quickest term that is exact enough at these points, in this precision."""
    by_pairs = partial(_gradients_by_pairs, kernel)
    if not (isinstance(kernel, Radial) and is_built_in(kernel)):
        return reduce(by_pairs)
    by_moments = partial(_gradients_by_moments, kernel)
    if kind == jnp.float64:
        return reduce(by_moments)
    near = jnp.max(jnp.abs(points) * jnp.exp(-log_scale)) < SINGLE_REACH
    return lax.cond(near, lambda: reduce(by_moments), lambda: reduce(by_pairs))


def _still(tangent: Any) -> bool:
    leaves = jax.tree.leaves(tangent, is_leaf=lambda each: isinstance(each, SymbolicZero))
    return all(isinstance(each, SymbolicZero) for each in leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def row_means(kernel: Kernel, log_scale: Array, points: Array, b: Sample) -> Array:
    """The mean of k(point, b) for each point."""
    return _by_row(partial(_values, kernel), log_scale, points, b)[0]


def _row_means_jvp(kernel: Kernel, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    log_scale, points, b = primals
    if _still(tangents[1:]):
        found = _with_gradients(lambda term: _by_row(term, *primals), kernel, log_scale, points, b.points.dtype)
        return found[0], _dot(tangents[0], found[1:])
    # With the data moving too, JAX differentiates the loops, and computes each block again on the way back.
    filled = jax.tree.map(lambda p, t: jnp.zeros_like(p) if isinstance(t, SymbolicZero) else t, primals, tangents)
    return jax.jvp(lambda *each: _by_row(jax.checkpoint(partial(_values, kernel)), *each)[0], primals, filled)


row_means.defjvp(_row_means_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def kernel_mean(kernel: Kernel, log_scale: Array, a: Sample, b: Sample | None) -> Array:
    """The mean of k(a, b), or of k(a, a) where b is None."""
    return _in_total(partial(_values, kernel), log_scale, a, b)[0]


def _kernel_mean_jvp(kernel: Kernel, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (log_scale, a, b), (by_scale, *by_samples) = primals, tangents
    if _still(by_scale):
        value = kernel_mean(kernel, *primals)
        change = jnp.zeros_like(value)
    else:
        found = _with_gradients(lambda term: _in_total(term, *primals), kernel, log_scale, a.points, a.points.dtype)
        value, change = found[0], _dot(found[1:], by_scale)
    for own, other, moved in zip((a, b), (b or a, a), by_samples, strict=True):
        if _still(moved):
            continue
        found = (1 if b else 2) * _by_row(partial(_pulls, kernel), log_scale, own.points, other)
        gradients = Sample(found[1:].T * jnp.exp(-log_scale) * own.weights[:, None], found[0])
        change += sum(jnp.sum(s * m) for s, m in zip(gradients, moved, strict=True) if not _still(m))
    return value, change


kernel_mean.defjvp(_kernel_mean_jvp, symbolic_zeros=True)
