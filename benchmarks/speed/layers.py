"""The solvers that `dpjax.layers` could use: a value with its gradient by the squared radius."""

import contextlib
import timeit
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import Group
from dpjax.solvers import cones
from dpjax.solvers.programs import NO_LIMIT, Balls, Effort

SOLVERS = ("dpjax", "diffcp", "Moreau")
_MOST_BY_MOREAU = 50  # rows of an SDP. Its time grows as their sixth power
_EFFORT = Effort(tolerance=1e-4, budget=3000)  # the layers' default

Value = Callable[[jax.Array], jax.Array]


def _propagation(objective: jax.Array, gram: jax.Array) -> dict[str, Value]:
    def by_diffcp(square: jax.Array) -> jax.Array:
        return jnp.vdot(objective, cones.optimal_matrix(objective, Balls(gram[None], square[None]), _EFFORT)[0])

    solvers: dict[str, Value] = {
        "dpjax": lambda square: dpjax.layers.propagation(objective, gram, square).value,
        "diffcp": by_diffcp,
    }
    if len(gram) > _MOST_BY_MOREAU:
        return solvers
    with mock.patch.object(cones, "_SOLVER", "MOREAU"):
        layer = cones.propagation_layer.__wrapped__(len(gram), 1)
    return solvers | {"Moreau": lambda square: jnp.vdot(objective, layer(objective.ravel(), gram.ravel() / square)[0])}


def _failure(failing: jax.Array, gram: jax.Array) -> dict[str, Value]:
    with mock.patch.object(cones, "_SOLVER", "MOREAU"):
        layer = cones.failure_layer.__wrapped__(len(gram), 1)
    free, root = jnp.full(len(gram) - 1, NO_LIMIT), cones._root(gram)
    return {
        "dpjax": lambda square: dpjax.layers.failure(failing, gram, square).value,
        "diffcp": lambda square: failing @ cones.optimal_weights(failing, Balls(gram[None], square[None]), None)[0],
        "Moreau": lambda square: failing @ layer(failing, jnp.sqrt(square)[None], free, free, root)[0],
    }


@contextlib.contextmanager
def _float64_everywhere() -> Iterator[None]:
    """Moreau answers on another thread, which `jax.enable_x64` does not reach."""
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


def _measure(program: str, rows: int) -> Record:
    """The error is the gradient's, from finite differences of very exact solves."""
    rng, kernel = np.random.default_rng(0), dpjax.RBF(0.5)
    bench, simulated = rng.normal(size=rows), rng.normal(0.2, 1, 300)
    with _float64_everywhere():
        gram = dpjax.mmd_matrix(kernel, bench, simulated)
        square = 1.5 * gram.mean() + 0.01
        if program == "propagation":
            objective = dpjax.mmd_matrix(kernel, np.tanh(bench) + rng.normal(0.1, 0.1, rows), np.tanh(simulated))
            solvers = _propagation(objective, gram)
            ends = [dpjax.layers.propagation(objective, gram, by * square, tolerance=1e-8).value for by in (1.01, 0.99)]
        else:
            solvers = _failure(jnp.asarray(1.0 * (bench > 1)), gram)
            ends = [solvers["dpjax"](by * square) for by in (1.01, 0.99)]

        def timed(name: str) -> Record:
            both = jax.value_and_grad(solvers[name])
            both = both if name == "diffcp" else jax.jit(both)
            error = abs(both(square)[1] * 0.02 * square / (ends[0] - ends[1]) - 1)
            seconds = timeit.timeit(lambda: jax.block_until_ready(both(square)), number=1)
            return {"seconds": seconds, "error": float(error)}

        return {name: timed(name) for name in solvers}


_SIZES = {"propagation": (30, 50, 100), "failure": (100, 300)}
GROUPS = {"layers": Group(_measure, [{"program": name, "rows": rows} for name in _SIZES for rows in _SIZES[name]])}
