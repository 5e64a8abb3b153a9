"""Where each edge's lengthscales start, how far tuning may move them, and when a kernel has collapsed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from dpjax.errors import InputError
from dpjax.kernels import Kernel
from dpjax.safeguards.features import evenly

# Tuning ranges, as factors of the data-scaled lengthscale.
PAPER_RANGE = (1e-6, 1e3)
GUARDED_RANGE = (1e-3, 10.0)
_COLLAPSED = 0.1


class Scales(NamedTuple):
    """Log-lengthscales in the signals' own units, [dimensions] each."""

    natural: np.ndarray  # from the data
    initial: np.ndarray  # stated, or else natural
    lowest: np.ndarray
    highest: np.ndarray


def stated_scale(name: str, kernel: Kernel, natural: np.ndarray) -> np.ndarray:
    if kernel.lengthscale is None:
        return natural
    values = np.atleast_1d(kernel.lengthscale)
    if len(values) not in (1, len(natural)):
        raise InputError(
            f"kernels: {name!r} has {len(values)} lengthscales for {len(natural)} dimensions. "
            "Give one number, or one per signal in the order of the target's inputs."
        )
    logs = np.broadcast_to(np.log(values), natural.shape).copy()
    if np.max(np.abs(logs - natural)) > np.log(1e100):
        raise InputError(
            f"kernels: the lengthscale of {name!r} is out of all proportion to its signals. Check its units."
        )
    return logs


def _neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some distinct rows, and the nearest other row to each. Empty if all rows are equal."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return distinct[:0], distinct[:0]
    probes = evenly(distinct, 1000)
    return probes, distinct[KDTree(distinct).query(probes, 2)[1][:, 1]]


def least_open_factor(scaled: np.ndarray) -> float:
    """The factor on the lengthscales down to which a typical bench row still sees its nearest neighbour."""
    probes, nearest = _neighbours(scaled)
    return float(np.median(np.linalg.norm(probes - nearest, axis=1)) / 2) if len(probes) else 0.0


def has_collapsed(kernel: Kernel, scaled: np.ndarray) -> bool:
    """Whether a typical bench row is unlike even its nearest neighbour, so that K is nearly the identity."""
    probes, nearest = _neighbours(scaled)
    if not len(probes):
        return False
    return bool(np.median(_similarity(kernel, probes, nearest)) < _COLLAPSED)


def _similarity_of_rows(kernel: Kernel, a: jax.Array, b: jax.Array) -> jax.Array:
    pairs = jax.vmap(kernel.evaluate)
    return jnp.abs(pairs(a, b)) / jnp.sqrt(pairs(a, a) * pairs(b, b) + 1e-300)


_similarity = jax.jit(_similarity_of_rows, static_argnums=0)


def check_own_kernel(name: str, kernel: Kernel, scaled: np.ndarray) -> None:
    """A kernel that is not semidefinite gives no MMD, and would void the certificates."""
    try:
        points = jnp.asarray(evenly(scaled, 300))
        matrix = np.asarray(kernel._matrix(points, points))
    except (NotImplementedError, jax.errors.JAXTypeError):
        raise InputError(f"kernels: {name!r} cannot be evaluated. Write its evaluate(x, y) with jax.numpy.") from None
    fine = matrix.ndim == 2 and np.all(np.isfinite(matrix)) and np.allclose(matrix, matrix.T, 1e-9, 1e-12)
    if not fine or np.linalg.eigvalsh(matrix)[0] < -1e-10 * np.trace(matrix) or np.trace(matrix) <= 0:
        raise InputError(
            f"kernels: {name!r} is not finite, symmetric and positive semidefinite on these data. "
            "Make evaluate(x, y) return one number from a valid kernel."
        )
    if not np.isfinite(jax.grad(lambda scale: jnp.sum(kernel._matrix(scale * points, scale * points)))(1.0)):
        raise InputError(
            f"kernels: {name!r} has no gradient where two points coincide. "
            "Add a tiny constant under any square root, as in jnp.sqrt(squared + 1e-30)."
        )
