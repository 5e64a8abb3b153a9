"""An edge's data on the device, its MMD matrices, and their derivative by its lengthscales."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpjax.compilation import compiled
from dpjax.kernels import Kernel
from dpjax.mmd import Anchor, Gram, Sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Support:
    """The points over which a program chooses its weights."""

    points: Array  # [rows, dimensions]
    groups: Array | None  # [rows]: rows of one group share a weight
    count: int = dataclasses.field(metadata={"static": True})
    low_rank: bool = dataclasses.field(metadata={"static": True})

    def gram(self, anchor: Anchor) -> Gram:
        return (anchor.low_rank_gram if self.low_rank else anchor.gram)(self.points, self.groups, self.count)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeData:
    anchor: Sample
    source: Support | Sample | None  # the source's bench outputs, the field, or nothing for a stated radius
    target: Support | None  # the target's bench inputs, or the grid
    kernel: Kernel = dataclasses.field(metadata={"static": True})


class Terms(NamedTuple):
    source: Gram | None  # G over the source's bench, or the field's MMD²
    target: Gram | None
    size: Array  # the largest kernel value, which sets the rounding error of both


@compiled
def edge_terms(data: EdgeData, log_scale: Array) -> Terms:
    anchor = Anchor.of(data.kernel, log_scale, data.anchor)
    source: Gram | None = None
    if data.source is not None:
        source = anchor.squared_mmd(data.source) if isinstance(data.source, Sample) else data.source.gram(anchor)
    scaled = jax.lax.stop_gradient(data.anchor.points * jnp.exp(-log_scale))
    size = jnp.max(jax.vmap(data.kernel.evaluate)(scaled, scaled))
    return Terms(source, None if data.target is None else data.target.gram(anchor), size)


@compiled
def edge_slope(data: EdgeData, log_scale: Array, source: Gram | None, target: Gram | None) -> Array:
    """Pull the derivatives of F_max by the two terms back to the log-lengthscales."""
    _, pull_back = jax.vjp(lambda scale: edge_terms(data, scale)[:2], log_scale)
    return pull_back((source, target))[0]
