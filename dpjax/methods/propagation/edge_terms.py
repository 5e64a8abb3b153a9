"""An edge's data on the device, its MMD matrices, and their derivative by its lengthscales."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.kernels.families import Kernel, is_built_in
from dpjax.kernels.mmd import Anchor, Gram, Pool, Sample, kernel_mean
from dpjax.support.compilation import compiled

_SHARED_WIDTH = 4  # narrower edges are padded to this, up to the number of rows below
_SHARED_ROWS = 2_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Support:
    """The points over which a program chooses its weights."""

    points: Any  # [rows, dimensions]
    pool: Pool | None
    low_rank: bool = dataclasses.field(metadata={"static": True})

    def gram(self, anchor: Anchor) -> Gram:
        return (anchor.low_rank_gram if self.low_rank else anchor.gram)(self.points, self.pool)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeData:
    anchor: Sample
    source: Support | Sample | None  # the source's bench outputs, the field, or nothing for a stated radius
    target: Support | None  # the target's bench inputs, or the grid
    kernel: Kernel = dataclasses.field(metadata={"static": True})

    def on_device(self) -> "EdgeData":
        """On small tables compiling takes longer than running, so narrow edges get one common width.

        A built-in kernel does not see the columns of zeros that are added.
        """
        rows, width = self.anchor.points.shape
        if not is_built_in(self.kernel) or rows > _SHARED_ROWS or width >= _SHARED_WIDTH:
            return jax.device_put(self)
        padding = ((0, 0), (0, _SHARED_WIDTH - width))
        return jax.device_put(jax.tree.map(lambda part: np.pad(part, padding) if part.ndim == 2 else part, self))

    def anchor_mean(self, log_scale: np.ndarray) -> float:
        """The anchor's mean kernel value, c."""
        return float(kernel_mean(self.kernel, self._widen(log_scale), self.anchor, None))

    def scaled_target(self, log_scale: np.ndarray) -> np.ndarray:
        """The target's points, in lengthscales."""
        assert self.target is not None
        return np.asarray(self.target.points)[:, : len(log_scale)] / np.exp(log_scale)

    def _widen(self, log_scale: Any) -> Any:
        """The log-lengthscales, with one for each added column."""
        pad = np.pad if isinstance(log_scale, np.ndarray) else jnp.pad
        return pad(log_scale, (0, self.anchor.points.shape[1] - len(log_scale)))


class Terms(NamedTuple):
    source: Gram | None  # G over the source's bench, or the field's MMD²
    target: Gram | None
    size: Array  # the largest kernel value, which sets the rounding error of both


@compiled
def _terms(data: EdgeData, log_scale: Array) -> Terms:
    anchor = Anchor.of(data.kernel, log_scale, data.anchor)
    source: Gram | None = None
    if data.source is not None:
        source = anchor.squared_mmd(data.source) if isinstance(data.source, Sample) else data.source.gram(anchor)
    scaled = jax.lax.stop_gradient(data.anchor.points * jnp.exp(-log_scale))
    size = jnp.max(jax.vmap(data.kernel.evaluate)(scaled, scaled))
    target = None if data.target is None else data.target.gram(anchor)
    if not is_built_in(data.kernel) and data.target is not None:  # its values may grow away from the anchor
        scaled = jax.lax.stop_gradient(data.target.points * jnp.exp(-log_scale))
        size = jnp.maximum(size, jnp.max(jax.vmap(data.kernel.evaluate)(scaled, scaled)))
    return Terms(source, target, size)


@compiled
def _slope(data: EdgeData, log_scale: Array, source: Gram | None, target: Gram | None) -> Array:
    _, pull_back = jax.vjp(lambda scale: _terms(data, scale)[:2], log_scale)
    return pull_back((source, target))[0]


def edge_terms(data: EdgeData, log_scale: Any) -> Terms:
    return _terms(data, data._widen(log_scale))


def edge_slope(data: EdgeData, log_scale: Any, source: Gram | None, target: Gram | None) -> Array:
    """Pull the derivatives of F_max by the two terms back to the log-lengthscales."""
    return _slope(data, data._widen(log_scale), source, target)[: len(log_scale)]
