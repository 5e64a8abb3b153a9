"""Newton's method as a leap over many passes of a linearised loop.

With the Jacobian J and the residual r of one pass, k passes move the state by (I + J + … + Jᵏ⁻¹) r. Doubling k gives
that for a billion passes in 30 steps. Where the loop is stable it is Newton's step, (I − J)⁻¹ r. Where it is not, it
leads away from the root as the passes would. So a leap finds no root that the passes do not, and needs no eigenvalues.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dpjax.support.arrays import Array
from dpjax.support.tiles import tiled

_DOUBLINGS = 30
_GONE = 1e-12  # a disturbance that has shrunk to this share, or grown to its inverse, needs no further passes
_BOUNDED = 1e3  # the growth of a disturbance that still counts as stable. It allows for a state that is only held


class Leap(NamedTuple):
    """Each array has the leading axes of the residual. Sizes are the largest entry, in the state's scale."""

    move: Array  # [state]: of as many passes as stay within the radius, and at least one
    expected: Array  # [state]: the residual after that move, if the loop is linear
    is_one_pass: Array
    distance: Array  # the furthest that any number of passes leads. It is infinite where the loop is unstable
    inverse: Array  # [state, state]: (I − J)⁻¹, where it is stable


class _Doubled(NamedTuple):
    doublings: Array
    power: Array  # Jᵏ
    leap: Leap  # whose `inverse` is the sum up to Jᵏ⁻¹


def _product(a: Array, b: Array) -> Array:
    """Of many small matrices, for which a sum of products is faster than `matmul`."""
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def _applied(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


@tiled(size=64, one_by_one=True)
def leap(_: None, __: None, linearised: tuple[Array, Array, Array]) -> Leap:
    """For a Jacobian [state, state], a residual [state] and a radius, per run."""
    jacobian, residual, radius = linearised

    def growth(doubled: _Doubled) -> Array:
        return jnp.max(jnp.abs(doubled.power), axis=(-2, -1))

    def is_open(doubled: _Doubled) -> Array:
        return (doubled.doublings < _DOUBLINGS) & jnp.any((growth(doubled) > _GONE) & (growth(doubled) < 1 / _GONE))

    def double(doubled: _Doubled) -> _Doubled:
        doublings, power, before = doubled
        total, power = before.inverse + _product(power, before.inverse), _product(power, power)
        move = _applied(total, residual)
        distance = jnp.maximum(before.distance, jnp.max(jnp.abs(move), axis=-1))
        within = distance <= radius
        after = Leap(
            move=jnp.where(within[:, None], move, before.move),
            expected=jnp.where(within[:, None], _applied(power, residual), before.expected),
            is_one_pass=before.is_one_pass & ~within,
            distance=distance,
            inverse=total,
        )
        return _Doubled(doublings + 1, power, after)

    identity, size = jnp.broadcast_to(jnp.eye(residual.shape[-1]), jacobian.shape), jnp.max(jnp.abs(residual), axis=-1)
    one_pass = Leap(residual, _applied(jacobian, residual), jnp.ones(len(radius), bool), size, identity)
    doubled = jax.lax.while_loop(is_open, double, _Doubled(jnp.zeros((), int), jacobian, one_pass))
    stable = growth(doubled) < _BOUNDED
    return doubled.leap._replace(
        distance=jnp.where(stable, doubled.leap.distance, jnp.inf),
        inverse=jnp.where(stable[:, None, None], doubled.leap.inverse, 0.0),
    )
