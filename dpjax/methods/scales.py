"""Where each edge's lengthscales start, how far tuning may move them, and when a kernel has collapsed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from dpjax.diagnostics.features import evenly
from dpjax.errors import StudyError
from dpjax.kernels.families import Kernel, form_of
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.copies import as_labelled
from dpjax.system.graph import INPUT, Edge
from dpjax.system.study import Study, embed

_COLLAPSED = 0.1  # a kernel value below which two rows count as unrelated
_ABSURD = 1e100  # a lengthscale this many times off its signal would overflow when squared
_PROBES = 1_000  # rows enough for a median
_CHECKED_ROWS = 300  # of a user's kernel matrix, whose eigenvalues are computed


class Scales(NamedTuple):
    """Log-lengthscales in the signals' own units, [dimensions] each."""

    natural: np.ndarray  # from the data
    initial: np.ndarray  # stated, or else natural
    lowest: np.ndarray
    highest: np.ndarray


def features_of(study: Study, edge: Edge, table: Table) -> np.ndarray:
    """What the edge's kernel acts on: [rows, dimensions]."""
    values = columns.stack(as_labelled(study, table), edge.signals)
    embedding = getattr(study.kernels.get(edge.name), "embedding", None)
    return values if embedding is None else embed(embedding, values, edge.name, "kernels")


def compared_on(study: Study, edge: Edge) -> tuple[np.ndarray, np.ndarray]:
    """An edge's real and simulated features. Not the target's bench, so that its data change nothing upstream."""
    given = study.simulation if edge.name in study.radii else study.field
    real = given if edge.source == INPUT else study.benches[edge.source]
    return features_of(study, edge, real), features_of(study, edge, study.simulation)


def natural_scale(*tables: np.ndarray) -> np.ndarray:
    return np.log(columns.spread(np.concatenate(tables)) * np.sqrt(tables[0].shape[1]))


def kernel_identity(study: Study, edge: Edge, kernel: Kernel) -> tuple[Any, ...]:
    """What a kernel does on an edge, in a form that is the same in every process."""
    values = columns.stack(study.simulation, edge.signals)
    values = values if kernel.embedding is None else embed(kernel.embedding, values, edge.name, "kernels")
    return repr(form_of(kernel, values.shape[1], edge.name)), kernel.lengthscale, columns.digest({"": values})


def kernel_samples(study: Study, edge: Edge) -> np.ndarray:
    """The simulation's features on an edge with a stated kernel. Beside them, its values between neighbouring rows."""
    features = features_of(study, edge, study.simulation)
    scaled = (features - features[0]) / columns.spread(features)
    values = jax.vmap(study.kernels[edge.name].evaluate)(scaled, np.roll(scaled, 1, axis=0))
    return np.column_stack([features, values])


def stated_scale(name: str, kernel: Kernel, natural: np.ndarray) -> np.ndarray:
    if kernel.lengthscale is None:
        return natural
    values = np.atleast_1d(kernel.lengthscale)
    if len(values) not in (1, len(natural)):
        raise StudyError(
            f"kernels: {name!r} has {len(values)} lengthscales for {len(natural)} dimensions. "
            "Give one number, or one per signal in the order of the target's inputs."
        )
    logs = np.broadcast_to(np.log(values), natural.shape).copy()
    if np.max(np.abs(logs - natural)) > np.log(_ABSURD):
        raise StudyError(
            f"kernels: the lengthscale of {name!r} is out of all proportion to its signals. Check its units."
        )
    return logs


def _neighbours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some distinct rows, and the nearest other row to each. Empty if all rows are equal."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return distinct[:0], distinct[:0]
    probes = evenly(distinct, _PROBES)
    return probes, distinct[KDTree(distinct).query(probes, 2)[1][:, 1]]


def least_open_factor(scaled: np.ndarray, share: float) -> float:
    """The factor on the lengthscales down to which this share of the bench rows still see their nearest neighbour."""
    probes, nearest = _neighbours(scaled)
    return float(np.quantile(np.linalg.norm(probes - nearest, axis=1), share) / 2) if len(probes) else 0.0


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
    points = jnp.asarray(evenly(scaled, _CHECKED_ROWS))
    matrix = np.asarray(kernel._matrix(points, points))
    fine = matrix.ndim == 2 and np.all(np.isfinite(matrix)) and np.allclose(matrix, matrix.T, 1e-9, 1e-12)
    if not fine or np.linalg.eigvalsh(matrix)[0] < -1e-10 * np.trace(matrix) or np.trace(matrix) <= 0:
        raise StudyError(
            f"kernels: {name!r} is not finite, symmetric and positive semidefinite on these data. "
            "Make evaluate(x, y) return one number from a valid kernel."
        )
    if not np.isfinite(jax.grad(lambda scale: jnp.sum(kernel._matrix(scale * points, scale * points)))(1.0)):
        raise StudyError(
            f"kernels: {name!r} has no gradient where two points coincide. "
            "Add a tiny constant under any square root, as in jnp.sqrt(squared + 1e-30)."
        )
