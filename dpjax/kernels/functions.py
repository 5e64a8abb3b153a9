"""The public kernel functions. They work under `jit`, `grad` and `vmap`, in their arguments' precision and place."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dpjax.errors import InputError
from dpjax.kernels.blocks import Sample
from dpjax.kernels.families import Kernel, is_built_in
from dpjax.kernels.forms import form_of
from dpjax.kernels.mmd import Reference
from dpjax.kernels.shards import mesh_of, replicated, shared_squared_mmd
from dpjax.support.arrays import pytree, static, traced
from dpjax.support.compilation import compiled


@pytree
class _Pair:
    log_scale: Array
    x: Sample
    y: Sample
    kernel: Kernel  # its form
    mesh: Any = static()  # of sharded samples

    def centred(self) -> tuple[Sample, Sample]:
        """A built-in kernel ignores the origin, and signals far from it would lose digits."""
        origin = lax.stop_gradient(jnp.mean(self.y.points, axis=0)) if is_built_in(self.kernel) else 0.0
        x, y = (Sample(each.points - origin, each.weights / jnp.sum(each.weights)) for each in (self.x, self.y))
        return x, y


def real_array(values: Any, name: str) -> Array:
    try:
        array = jnp.asarray(values if isinstance(values, Array | list | tuple) else np.asarray(values))
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise InputError(f"{name!r} is not an array of real numbers. Give a JAX or NumPy array.")
    return array


def _points(kernel: Kernel, values: Any, name: str) -> Array:
    points = real_array(values, name)
    if points.ndim not in (1, 2) or not points.size:
        raise InputError(f"{name!r} has shape {points.shape}. Give [rows] or [rows, dimensions], and vmap a batch.")
    if kernel.embedding is not None:
        points = real_array(kernel.embedding(points.reshape(len(points), -1)), f"the embedding of {name}")  # type: ignore[arg-type]
    return points.reshape(len(points), -1)


def _sample(points: Array, weights: Any, name: str, kind: Any) -> Sample:
    weights = np.ones(len(points), kind) if weights is None else real_array(weights, name)
    if weights.shape != (len(points),):
        raise InputError(f"{name!r} has shape {weights.shape}. Give one weight for each of the {len(points)} rows.")
    if not traced(weights) and not 0 < np.sum(np.asarray(weights)) < np.inf:
        raise InputError(f"{name!r} has no positive sum. Give finite weights that are not all 0.")
    return Sample(points.astype(kind), weights.astype(kind))


def _log_scale(kernel: Kernel, lengthscale: Any, dimensions: int, kind: Any) -> Array:
    if lengthscale is None and kernel.lengthscale is None:
        raise InputError("there is no lengthscale. Give one to the kernel, as in RBF(1.0), or as 'lengthscale'.")
    scale = real_array(kernel.lengthscale if lengthscale is None else lengthscale, "lengthscale")
    if scale.shape not in ((), (1,), (dimensions,)):
        raise InputError(f"the lengthscale has shape {scale.shape}. Give one number, or {dimensions}.")
    if not traced(scale) and not np.all(np.asarray(scale) > 0):
        raise InputError(f"the lengthscale is {np.asarray(scale).tolist()}. Give numbers above 0, not logarithms.")
    return jnp.broadcast_to(jnp.log(scale.astype(kind)), (dimensions,))


def _pair(kernel: Kernel, x: Any, y: Any, lengthscale: Any, x_weights: Any = None, y_weights: Any = None) -> _Pair:
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"the kernel is {kernel!r}. Give one such as dpjax.RBF(1.0) as the first argument, or derive its class "
            "from dpjax.Kernel."
        )
    x, y = _points(kernel, x, "x"), _points(kernel, y, "y")
    if x.shape[1] != y.shape[1]:
        raise InputError(f"'x' has {x.shape[1]} dimensions and 'y' has {y.shape[1]}. Give both the same columns.")
    # Half precision could not even count the rows.
    kind = jnp.promote_types(jnp.result_type(float, x, y), jnp.float32)
    samples = _sample(x, x_weights, "x_weights", kind), _sample(y, y_weights, "y_weights", kind)
    form = form_of(kernel, x.shape[1], type(kernel).__name__, kind)
    log_scale, mesh = _log_scale(kernel, lengthscale, x.shape[1], kind), mesh_of(x, y)
    return replicated(_Pair(log_scale, *samples, form, mesh), mesh)


@compiled
def _kernel_matrix(pair: _Pair) -> Array:
    return pair.kernel._matrix(*(each.points * jnp.exp(-pair.log_scale) for each in pair.centred()))


@compiled
def _squared_mmd(pair: _Pair) -> Array:
    x, y = pair.centred()
    if pair.mesh is not None:
        return shared_squared_mmd(pair.mesh, pair.kernel, pair.log_scale, x, y)
    return Reference.of(pair.kernel, pair.log_scale, y).squared_mmd(x)


@compiled
def _mmd_matrix(pair: _Pair) -> Array:
    x, y = pair.centred()
    return Reference.of(pair.kernel, pair.log_scale, y).gram(x.points)


def kernel_matrix(kernel: Kernel, x: Any, y: Any = None, *, lengthscale: Any = None) -> Array:
    """k(x_i, y_j), as [rows of x, rows of y].

    Args:
        x, y: Points, [rows] or [rows, dimensions]. Without `y`, `x` is taken against itself.
        lengthscale: One number, or one per dimension, in place of the kernel's own. It may be traced.
    """
    return _kernel_matrix(_pair(kernel, x, x if y is None else y, lengthscale))


def squared_mmd(
    kernel: Kernel, x: Any, y: Any, *, lengthscale: Any = None, x_weights: Any = None, y_weights: Any = None
) -> Array:
    """MMD² between two weighted samples: the biased estimate, which is never below 0.

    It is summed in blocks, so memory is linear in the rows, in its gradient too. The devices of sharded samples
    share the work. Arguments as for `kernel_matrix`.

    Args:
        x_weights, y_weights: One per row, equal by default. They are divided by their sum.
    """
    return _squared_mmd(_pair(kernel, x, y, lengthscale, x_weights, y_weights))


def mmd_matrix(kernel: Kernel, x: Any, y: Any, *, lengthscale: Any = None, y_weights: Any = None) -> Array:
    """G, such that αᵀGα is the MMD² between `x` under weights α that sum to 1, and `y`.

    This is the matrix that `dpjax.layers` takes. Arguments as for `squared_mmd`.
    """
    return _mmd_matrix(_pair(kernel, x, y, lengthscale, None, y_weights))
