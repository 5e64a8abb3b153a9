"""`squared_mmd` against scikit-learn's kernel, and on many signals against a plain product of matrices in JAX."""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import Group

_ROWS, _SIGNALS, _LENGTHSCALE = 10_000, 8, 3.0  # of each sample
_WIDE_ROWS = 4_000
_BLOCKS = (250, 500, 1000, 2000)  # the peer gets its best


def _in_blocks(x: np.ndarray, y: np.ndarray, rows: int) -> float:
    """The peer uses symmetry, as dpjax does."""
    blocks = [(sign, block) for sign, sample in ((1, x), (-1, y)) for block in np.split(sample, _ROWS // rows)]
    total = 0.0
    for index, (sign, block) in enumerate(blocks):
        for later, (other_sign, other) in enumerate(blocks[index:]):
            kernel = rbf_kernel(block, other, gamma=0.5 / _LENGTHSCALE**2)
            total += sign * other_sign * (2 if later else 1) * float(kernel.sum())
    return total / _ROWS**2


def _measure(precision: str) -> Record:
    rng = np.random.default_rng(0)
    x, y = (rng.normal(shift, 1, (_ROWS, _SIGNALS)).astype(precision) for shift in (0.0, 0.3))
    with jax.enable_x64(True):
        ours = jax.value_and_grad(lambda scale: dpjax.squared_mmd(dpjax.RBF(), x, y, lengthscale=scale))
        scale = jnp.full(_SIGNALS, _LENGTHSCALE, precision)
        value = float(ours(scale)[0])
        seconds = min(timeit.repeat(lambda: jax.block_until_ready(ours(scale)), number=1, repeat=5))
    peer = min(timeit.timeit(lambda: _in_blocks(x, y, rows), number=1) for rows in 2 * _BLOCKS)  # noqa: B023
    return {"seconds": seconds, "peer": peer, "error": value / _in_blocks(x, y, _BLOCKS[1]) - 1}


def _by_products(scale: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    def mean(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.mean(jnp.exp(a @ b.T - jnp.sum(a**2, axis=1)[:, None] / 2 - jnp.sum(b**2, axis=1) / 2))

    x, y = x / scale, y / scale
    return mean(x, x) + mean(y, y) - 2 * mean(x, y)


def _wide(signals: int) -> Record:
    """Our time over the peer's, in float32."""
    rng, scale = np.random.default_rng(0), jnp.full(signals, signals**0.5)
    x, y = (jnp.asarray(rng.normal(shift, 1, (_WIDE_ROWS, signals))) for shift in (0.0, 0.3))

    def seconds(function: Callable[..., Any]) -> float:
        jitted = jax.jit(function)
        return min(timeit.repeat(lambda: jax.block_until_ready(jitted(scale, x, y)), number=1, repeat=6))

    def ours(scale: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return dpjax.squared_mmd(dpjax.RBF(), x, y, lengthscale=scale)

    both = seconds(jax.value_and_grad(ours)) / seconds(jax.value_and_grad(_by_products))
    return {"value": seconds(ours) / seconds(_by_products), "both": both}


GROUPS = {
    "mmd": Group(_measure, [{"precision": "float32"}, {"precision": "float64"}], alone=True),
    "wide-mmd": Group(_wide, [{"signals": signals} for signals in (8, 32, 64, 256)], alone=True),
}
