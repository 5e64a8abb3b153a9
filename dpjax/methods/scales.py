"""Where each edge's lengthscales start, how far tuning may move them, and when a kernel has collapsed."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from dpjax.diagnostics.features import evenly
from dpjax.errors import StudyError, concrete
from dpjax.kernels.families import Kernel, is_built_in
from dpjax.kernels.forms import embedded, form_of, has_weights, own_numbers
from dpjax.support.arrays import Array, namespace
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.copies import as_labelled
from dpjax.system.graph import INPUT, Edge
from dpjax.system.study import Study, embed

_COLLAPSED = 0.1  # a kernel value below which two rows count as unrelated
_ABSURD = 1e100  # a lengthscale this many times off its signal would overflow when squared
_PROBES = 1_000  # rows enough for a median
_CHECKED_ROWS = 300  # of a user's kernel matrix, whose eigenvalues are computed
_ROUNDING = 1e-10  # of a kernel value: far more than float64 loses in a long formula


class Scales(NamedTuple):
    """Log-lengthscales in the signals' own units, [dimensions] each."""

    natural: np.ndarray  # from the data
    initial: np.ndarray  # stated, or else natural
    lowest: np.ndarray
    highest: np.ndarray


def embed_by(kernel: Kernel | None, values: np.ndarray, edge: str) -> np.ndarray:
    """An embedding's weights take the values' precision."""
    if kernel is None or kernel.embedding is None:
        return values
    if has_weights(kernel, values):
        return embed(functools.partial(embedded, kernel, own_numbers(kernel)), values, edge, "kernels")
    return embed(kernel.embedding, values, edge, "kernels")


def signals_on(study: Study, edge: Edge, table: Table) -> np.ndarray:
    return columns.stack(as_labelled(study, table), edge.signals)


def features_of(study: Study, edge: Edge, table: Table) -> np.ndarray:
    """What the edge's kernel acts on: [rows, dimensions]."""
    return embed_by(study.kernels.get(edge.name), signals_on(study, edge, table), edge.name)


def values_on(study: Study, edge: Edge, table: Table) -> np.ndarray:
    """The features, unless they move with an embedding's weights. They are then the signals as they stand."""
    signals, kernel = signals_on(study, edge, table), study.kernels.get(edge.name)
    return signals if kernel and has_weights(kernel, signals) else embed_by(kernel, signals, edge.name)


def compared_on(study: Study, edge: Edge) -> tuple[np.ndarray, np.ndarray]:
    """An edge's real and simulated values. Not the target's bench, so that its data change nothing upstream."""
    given = study.simulation if edge.name in study.radii else study.field
    real = given if edge.source == INPUT else study.benches[edge.source]
    return values_on(study, edge, real), values_on(study, edge, study.simulation)


def checked_form(edge: str, kernel: Kernel, scaled: np.ndarray) -> Kernel:
    """For points like these, which are in lengthscales."""
    form = concrete(form_of(kernel, scaled.shape[1], edge), f"a parameter of the kernel {edge!r}")
    if not is_built_in(kernel):
        _check_own_kernel(edge, form, scaled)
    return form


def natural_scale(*tables: np.ndarray) -> np.ndarray:
    return np.log(columns.spread(np.concatenate(tables)) * np.sqrt(tables[0].shape[1]))


def kernel_identity(study: Study, edge: Edge, kernel: Kernel) -> tuple[Any, ...]:
    """What a kernel does on an edge, in a form that is the same in every process."""
    values = embed_by(kernel, columns.stack(study.simulation, edge.signals), edge.name)
    numbers, structure = jax.tree.flatten(form_of(kernel, values.shape[1], edge.name))
    return repr(structure), [np.asarray(each).tobytes() for each in numbers], kernel.lengthscale, values.tobytes()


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


def likeness(kernel: Kernel, scaled: np.ndarray, share: float = 0.5) -> float:
    """This share of the rows is at least so like its nearest neighbour."""
    probes, nearest = _neighbours(scaled)
    return float(np.quantile(_similarity(kernel, probes, nearest), 1 - share)) if len(probes) else 1.0


def has_collapsed(kernel: Kernel, scaled: np.ndarray, seeing: float = 0.5) -> bool:
    """Whether less than this share of the bench rows is like its nearest neighbour. K is then near the identity."""
    return likeness(kernel, scaled, seeing) < _COLLAPSED


@jax.jit
def _similarity(kernel: Kernel, a: jax.Array, b: jax.Array) -> jax.Array:
    pairs = jax.vmap(kernel.evaluate)
    return jnp.abs(pairs(a, b)) / jnp.sqrt(pairs(a, a) * pairs(b, b) + 1e-300)


def is_semidefinite(matrix: Array, size: Array) -> Array:
    """But for the rounding of kernel values of this size."""
    xp = namespace(matrix, size)
    is_finite, matrix = xp.isfinite(matrix).all(), xp.nan_to_num(matrix, posinf=0.0, neginf=0.0)
    return is_finite & (xp.linalg.eigvalsh(matrix)[0] >= -_ROUNDING * len(matrix) * size)


def is_valid(form: Kernel, scaled: Array) -> Array:
    """On some of these points. A kernel that is not semidefinite gives no MMD, and would void the certificates."""
    xp = namespace(form, scaled)
    matrix = xp.asarray(_matrix(form, scaled[evenly(np.arange(len(scaled)), _CHECKED_ROWS)]))
    if matrix.ndim != 2:
        return np.False_
    size = xp.mean(xp.diag(matrix))
    return xp.allclose(matrix, matrix.T, 1e-9, 1e-12) & (size > 0) & is_semidefinite(matrix, size)


@jax.jit
def _matrix(form: Kernel, points: jax.Array) -> jax.Array:
    return form._matrix(points, points)


def _check_own_kernel(name: str, form: Kernel, scaled: np.ndarray) -> None:
    if not is_valid(form, scaled):
        raise StudyError(
            f"kernels: {name!r} is not finite, symmetric and positive semidefinite on these data. "
            "Make evaluate(x, y) return one number from a valid kernel."
        )
    points = jnp.asarray(evenly(scaled, _CHECKED_ROWS))
    if not np.isfinite(jax.grad(lambda scale: jnp.sum(_matrix(form, scale * points)))(1.0)):
        raise StudyError(
            f"kernels: {name!r} has no gradient where two points coincide. "
            "Add a tiny constant under any square root, as in jnp.sqrt(squared + 1e-30)."
        )
