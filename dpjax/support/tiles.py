"""Running a function of one system and a few runs on any number of both, with one compilation.

Runs go in *cohorts* of a fixed size. Eagerly, cohorts go to the compiled function in *tiles* of a fixed count, so that
every study and every batch shares its code.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dpjax.support.arrays import Array, Columns, namespace, traced
from dpjax.support.compilation import Compiled, is_tracing

COHORT = 128  # runs. Their kernel values against a usual bench fit a processor's cache
_WIDTH_STEP = 4  # inputs are padded to a multiple of this, so that most components share one compilation

# Takes three pytrees: what all runs share, what the cohort shares, and its runs' own values [COHORT, ...].
OfCohort = Callable[[Any, Any, Any], Any]


def cohorts_in(runs: int) -> int:
    return -(-runs // COHORT)


def for_each_run(values: Array, runs: int) -> Array:
    """From [systems, cohorts or 1] to [systems, runs or 1]."""
    return values if values.shape[1] == 1 else namespace(values).repeat(values, COHORT, axis=1)[:, :runs]


def lengthened(values: Array, length: int, axis: int = 0) -> Array:
    """With its last entry along the axis repeated."""
    if values.shape[axis] == length:
        return values
    if traced(values):
        return jax.numpy.take(values, np.arange(length), axis, mode="clip")
    return np.take(values, np.arange(length), axis, mode="clip")


def _as_cohorts(per_cohort: Any, per_run: Any, systems: int, cohorts: int) -> tuple[Any, Any]:
    """With one leading axis, over the cohorts of all systems."""

    def of_cohort(values: Array) -> Array:
        rest = values.shape[2:]
        if values.shape[:2] != (systems, cohorts):
            values = namespace(values).broadcast_to(values, (systems, cohorts, *rest))
        return values.reshape(systems * cohorts, *rest)

    def of_run(values: Array) -> Array:
        whole = lengthened(values, cohorts * COHORT, axis=1)
        return of_cohort(whole.reshape(len(whole), cohorts, COHORT, *values.shape[2:]))

    return jax.tree.map(of_cohort, per_cohort), jax.tree.map(of_run, per_run)


def _tile_by_tile(function: Compiled, shared: Any, cohorts: tuple[Any, Any], size: int) -> Any:
    leaves, structure = jax.tree.flatten(cohorts)
    count = len(leaves[0])
    given = [
        jax.tree.unflatten(structure, [lengthened(leaf[start : start + size], size) for leaf in leaves])
        for start in range(0, count, size)
    ]
    of_tile = function.like(shared, *given[0])
    tiles = [of_tile(shared, *tile) for tile in given]
    if len(tiles) == 1:
        return jax.tree.map(lambda tile: np.asarray(tile)[:count], tiles[0])
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *tiles)


def tiled(size: int, one_by_one: bool = False) -> Callable[[OfCohort], OfCohort]:
    """Makes a function of one cohort into one of all systems and runs.

    The function is written for one cohort, and called with three pytrees, of which the first two may be None:

    - what all runs share, such as a fit;
    - what each cohort shares, with the leading axes [systems, cohorts], such as the number of its system;
    - each run's own values, with the leading axes [systems, runs].

    Axes of length 1 are broadcast. Its results have [systems, runs].

    Args:
        size: The cohorts in a tile.
        one_by_one: It holds large arrays for each run. So a CPU takes cohorts in turn, and a gradient recomputes them.
    """

    def decorate(function: OfCohort) -> OfCohort:
        @Compiled
        @functools.wraps(function)
        def of_cohorts(shared: Any, per_cohort: Any, per_run: Any) -> Any:
            def of_one(own: tuple[Any, Any]) -> Any:
                return function(shared, *own)

            if not one_by_one:
                return jax.vmap(of_one)((per_cohort, per_run))
            if jax.default_backend() == "cpu":
                return jax.lax.map(jax.checkpoint(of_one), (per_cohort, per_run))
            return jax.vmap(jax.checkpoint(of_one))((per_cohort, per_run))

        @functools.wraps(function)
        def of_all(shared: Any, per_cohort: Any, per_run: Any) -> Any:
            systems = max(len(leaf) for leaf in jax.tree.leaves((per_cohort, per_run)))
            runs = jax.tree.leaves(per_run)[0].shape[1]
            cohorts = _as_cohorts(per_cohort, per_run, systems, cohorts_in(runs))
            if traced((shared, cohorts)) or is_tracing():
                results = of_cohorts.nested(shared, *cohorts)
            else:
                results = _tile_by_tile(of_cohorts, shared, cohorts, size)
            return jax.tree.map(lambda values: values.reshape(systems, -1, *values.shape[2:])[:, :runs], results)

        return of_all

    return decorate


def padded_width(width: int) -> int:
    return -(-width // _WIDTH_STEP) * _WIDTH_STEP


def padded(points: np.ndarray) -> np.ndarray:
    """[rows, width], with columns of zeros up to the padded width."""
    return np.pad(points, ((0, 0), (0, -points.shape[1] % _WIDTH_STEP)))


def padded_columns(columns: Columns) -> Columns:
    """The same for columns."""
    zeros = np.zeros(np.broadcast_shapes(*(column.shape for column in columns)))
    return (*columns, *[zeros] * (-len(columns) % _WIDTH_STEP))
