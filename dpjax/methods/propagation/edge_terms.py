"""An edge's MMD matrices, and their derivative by its lengthscales.

Each part is compiled by itself, so that edges of different kinds share their code.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpjax.kernels.blocks import Sample, kernel_mean
from dpjax.kernels.families import is_built_in
from dpjax.kernels.mmd import Gram, Reference, quadratic
from dpjax.methods.propagation.edge_data import EdgeData, Support
from dpjax.support.arrays import namespace, traced
from dpjax.support.compilation import compiled, on_host

_PART_ROWS = 4_000  # of a long field. Sampling noise adds less than 1 / rows to the MMD² of such a part


class _Mean(NamedTuple):
    value: Array
    gradient: Any  # by the log-lengthscales, where it came in the same pass, or None


class Terms(NamedTuple):
    source: Gram | None  # G over the source's bench, or the field's MMD²
    target: Gram | None
    size: Any  # the largest kernel value, which sets the rounding error of the target's G
    own: _Mean  # the reference's, c
    field: _Mean | None  # the field's MMD², less c


def _only(data: EdgeData, source: Support | Sample | None = None) -> EdgeData:
    return dataclasses.replace(data, source=source, target=None)


def _rounded(data: EdgeData, sample: Any) -> Sample:
    return sample._replace(points=sample.points.astype(jnp.float32)) if data.single else sample


@compiled
def _mean(data: EdgeData, log_scale: Array, with_gradient: bool | None) -> _Mean:
    """Of the kernel between the reference and the source, or itself. Compiled code can tell None, and not False."""
    samples = _rounded(data, data.reference), data.source and _rounded(data, data.source)

    def of(scale: Array) -> Array:
        return kernel_mean(data.kernel, scale, *samples)

    return _Mean(of(log_scale), None) if with_gradient is None else _Mean(*jax.value_and_grad(of)(log_scale))


@compiled
def _own_at_most(data: EdgeData, log_scale: Array) -> Array:
    """In time linear in the rows. A sample's mean with itself is convex, so it is at most the mean of its parts'."""
    field = _rounded(data, data.reference)
    rows = len(field.weights)
    count = -(-rows // _PART_ROWS)
    # Rows are dealt out in turn, so that each part of a log or a sorted table stands for the whole.
    index = np.arange(rows + -rows % count).reshape(-1, count).T
    parts = Sample(field.points[index % rows], field.weights[index % rows] * (index < rows))
    return jnp.sum(lax.map(lambda part: kernel_mean(data.kernel, log_scale, part, None) / jnp.sum(part.weights), parts))


def _field(data: EdgeData, scale: Any, with_gradient: bool | None, enough: Any = None) -> _Mean:
    """Its MMD², less c. An upper bound may stand in for that, if it is low `enough`."""
    cross = on_host(_mean(_only(data, data.source), scale, with_gradient))
    assert isinstance(data.source, Sample)
    alone = dataclasses.replace(_only(data), reference=data.source)
    if enough is not None and (most := on_host(_own_at_most(alone, scale)) - 2 * cross.value) <= enough:
        return _Mean(most, None)
    return jax.tree.map(lambda own, other: own - 2 * other, on_host(_mean(alone, scale, with_gradient)), cross)


@compiled
def _gram(data: EdgeData, log_scale: Array, own: Array) -> tuple[Gram, Array]:
    assert isinstance(data.source, Support)
    # The values of a user's kernel may grow away from the reference.
    tables = [data.reference.points] + [data.source.points] * (not is_built_in(data.kernel))
    scaled = lax.stop_gradient(jnp.concatenate(tables) * jnp.exp(-log_scale))
    gram = data.source.gram(Reference(data.kernel, log_scale, _rounded(data, data.reference), own))
    return gram, jnp.max(jax.vmap(data.kernel.evaluate)(scaled, scaled))


@compiled
def _gram_gradient(data: EdgeData, log_scale: Array, own: _Mean, share: Any, by_gram: Gram) -> Array:
    _, pull_back = jax.vjp(lambda *each: _gram(data, *each)[0], log_scale, own.value)
    by_scale, by_own = pull_back(jax.tree.map(lambda part: share * part, by_gram))
    return by_scale + by_own * own.gradient


def edge_terms(
    data: EdgeData, log_scale: Any, importance_weights: Any = None, with_gradient: bool | None = None
) -> Terms:
    """A radius is widened to hold the `importance_weights`. A field that is proved to lie closer needs no exact MMD."""
    # Where nobody says, small tables take the code that a gradient search has compiled, and waste a little.
    scale, with_gradient = data.widened(log_scale), (data.small if with_gradient is None else with_gradient) or None
    own = on_host(_mean(_only(data), scale, with_gradient))
    target, size = (None, None) if data.target is None else _gram(_only(data, data.target), scale, own.value)
    if not isinstance(data.source, Sample):
        source = None if data.source is None else _gram(_only(data, data.source), scale, own.value)[0]
        return Terms(source, target, size, own, None)
    enough = None
    if (
        importance_weights is not None
        and target is not None
        and len(data.source.weights) > 4 * _PART_ROWS
        and not traced(target)
    ):
        enough = quadratic(jax.tree.map(np.asarray, target), importance_weights) - own.value
    field = _field(data, scale, with_gradient, enough)
    return Terms(namespace(own).maximum(field.value + own.value, 0.0), target, size, own, field)


def edge_gradient(data: EdgeData, log_scale: Any, terms: Terms, share: Any, source: Any, target: Gram) -> Array:
    """Pull the derivatives of F_max by the two terms, share · source and target, back to the log-lengthscales."""
    scale, own, field = data.widened(log_scale), terms.own, terms.field
    own = on_host(_mean(_only(data), scale, True)) if own.gradient is None else own
    gradient = on_host(_gram_gradient(_only(data, data.target), scale, own, np.float64(1), target))
    if field is not None:
        field = _field(data, scale, True) if field.gradient is None else field
        gradient = gradient + share * (field.value + own.value > 0) * (field.gradient + own.gradient)
    elif data.source is not None:
        gradient = gradient + on_host(_gram_gradient(_only(data, data.source), scale, own, share, source))
    return gradient[: len(log_scale)]
