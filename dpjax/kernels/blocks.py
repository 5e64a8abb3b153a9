"""Weighted means of a kernel, summed a block at a time so that memory is linear in the rows.

Kernel values have the precision of the points, and their sums that of the log-lengthscales. A derivative is
summed in the same pass as its value, so no block is ever stored.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from dpjax.kernels.families import Kernel, Radial, squared_distances
from dpjax.support.compilation import default_devices

_WIDE = 24  # dimensions, above which a product of matrices gives the distances faster than their differences do
_CPU_ROWS, _WIDE_CPU_ROWS = 256, 512  # of a block. Its kernel values then fit a processor's cache
_ACCELERATOR_ROWS, _ACCELERATOR_VALUES = 4_096, 2**28  # the second limits rows² × dimensions, which a gradient may hold
# By the bytes of a number: how many times as large as 1 + r² the terms may be that cancel in that product. A kernel
# value then keeps about five digits in float32, and twelve in float64.
_CANCELLING = {4: 32.0, 8: 1e3}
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


def _block_rows(dimensions: int) -> int:
    if default_devices()[0].platform == "cpu":
        return _WIDE_CPU_ROWS if dimensions > _WIDE else _CPU_ROWS
    return min(_ACCELERATOR_ROWS, math.isqrt(_ACCELERATOR_VALUES // dimensions))


def in_blocks(sample: Sample, log_scale: Array) -> Block:
    """Equal blocks, stacked, and padded with rows of weight 0."""
    rows, kind = len(sample.weights), sample.points.dtype
    count = -(-rows // _block_rows(sample.points.shape[1]))
    size = -(-rows // count)
    padding = count * size - rows
    points = jnp.pad(sample.points * jnp.exp(-log_scale).astype(kind), ((0, padding), (0, 0)), mode="edge")
    weights = jnp.pad(sample.weights.astype(kind), (0, padding))
    return Block(points.reshape(count, size, -1).transpose(0, 2, 1), weights.reshape(count, size))


# For each row of the first block, something summed over the second: [k, rows].
Term = Callable[[Block, Block], Array]


def _squared(a: Block, b: Block) -> Array:
    """The distances [rows of b, rows of a]. Wide ones are ‖x‖² + ‖y‖² − 2xy, unless that cancels for some pair."""
    x, y = a.columns, b.columns
    if len(x) <= _WIDE:
        return squared_distances(y.T, x.T)
    of_x, of_y, cancelling = jnp.sum(x**2, axis=0), jnp.sum(y**2, axis=0), _CANCELLING[x.dtype.itemsize]

    def by_product() -> Array:
        return jnp.maximum(of_y[:, None] + of_x - 2 * _dot(y.T, x), 0.0)

    def checked() -> Array:
        # A row against itself is no reason to give up the product, and nor are its copies in the padding.
        is_same = jnp.eye(len(of_y), dtype=bool) & jnp.all(x == y, axis=0) if x.shape == y.shape else False
        squared, matters = jnp.where(is_same, 0.0, by_product()), (b.weights[:, None] != 0) & (a.weights != 0)
        cancels = jnp.where(matters & ~jnp.asarray(is_same), of_y[:, None] + of_x - cancelling * (1 + squared), 0.0)
        return lax.cond(jnp.max(cancels) > 0, lambda: squared_distances(y.T, x.T), lambda: squared)

    return lax.cond(jnp.max(of_x) + jnp.max(of_y) < cancelling, by_product, checked)


def _values(kernel: Kernel, a: Block, b: Block) -> Array:
    if isinstance(kernel, Radial):
        return _dot(b.weights, kernel._profile(_squared(a, b)))[None]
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
    squared = _squared(a, b)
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

    zero = jnp.zeros_like(term(own, others.at(first)), kind)  # in a `shard_map`, it then varies as the sum does
    return lax.fori_loop(first, len(others.weights), add, (zero, others.at(first)))[0]


def _by_row(term: Term, log_scale: Array, points: Array, b: Sample) -> Array:
    """[k, rows of the points]."""
    rows = Sample(points.astype(b.points.dtype), jnp.ones(len(points)))
    left, right = in_blocks(rows, log_scale), in_blocks(b, log_scale)
    found = lax.map(jax.checkpoint(lambda own: _against(term, own, right, 0, log_scale.dtype)), left)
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
    if not isinstance(kernel, Radial):
        return reduce(by_pairs)
    by_moments = partial(_gradients_by_moments, kernel)
    if kind == jnp.float64:
        return reduce(by_moments)
    near = jnp.max(jnp.abs(points) * jnp.exp(-log_scale)) < SINGLE_REACH
    return lax.cond(near, lambda: reduce(by_moments), lambda: reduce(by_pairs))


def _still(tangent: Any) -> bool:
    leaves = jax.tree.leaves(tangent, is_leaf=lambda each: isinstance(each, SymbolicZero))
    return all(isinstance(each, SymbolicZero) for each in leaves)


def _through_the_loops(function: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX differentiates them, and computes each block again on the way back."""
    filled = jax.tree.map(lambda p, t: zero_from_primal(p) if isinstance(t, SymbolicZero) else t, primals, tangents)
    return jax.jvp(function, primals, filled)


def _plain_row_means(kernel: Kernel, log_scale: Array, points: Array, b: Sample) -> Array:
    return _by_row(jax.checkpoint(partial(_values, kernel)), log_scale, points, b)[0]


@jax.custom_jvp
def row_means(kernel: Kernel, log_scale: Array, points: Array, b: Sample) -> Array:
    """The mean of k(point, b) for each point. The kernel is a form, here and below."""
    return _plain_row_means(kernel, log_scale, points, b)


def _row_means_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (kernel, log_scale, points, b), (by_kernel, by_scale, *by_data) = primals, tangents
    if not _still((by_kernel, by_data)):
        return _through_the_loops(_plain_row_means, primals, tangents)
    found = _with_gradients(lambda term: _by_row(term, *primals[1:]), kernel, log_scale, points, b.points.dtype)
    return found[0], _dot(by_scale, found[1:])


row_means.defjvp(_row_means_jvp, symbolic_zeros=True)


@jax.custom_jvp
def kernel_mean(kernel: Kernel, log_scale: Array, a: Sample, b: Sample | None) -> Array:
    """The mean of k(a, b), or of k(a, a) where b is None."""
    return _in_total(partial(_values, kernel), log_scale, a, b)[0]


def _plain_kernel_mean(kernel: Kernel, log_scale: Array, a: Sample, b: Sample | None) -> Array:
    return _dot(_plain_row_means(kernel, log_scale, a.points, b or a), a.weights)


def _kernel_mean_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (kernel, log_scale, a, b), (by_kernel, by_scale, *by_samples) = primals, tangents
    if not _still(by_kernel):
        return _through_the_loops(_plain_kernel_mean, primals, tangents)
    if _still(by_scale):
        value = kernel_mean(*primals)
        change = jnp.zeros_like(value)
    else:
        found = _with_gradients(lambda term: _in_total(term, *primals[1:]), kernel, log_scale, a.points, a.points.dtype)
        value, change = found[0], _dot(found[1:], by_scale)
    for own, other, moved in zip((a, b), (b or a, a), by_samples, strict=True):
        if _still(moved):
            continue
        found = (1 if b else 2) * _by_row(partial(_pulls, kernel), log_scale, own.points, other)
        gradients = Sample(found[1:].T * jnp.exp(-log_scale) * own.weights[:, None], found[0])
        change += sum(jnp.sum(s * m) for s, m in zip(gradients, moved, strict=True) if not _still(m))
    return value, change


kernel_mean.defjvp(_kernel_mean_jvp, symbolic_zeros=True)
