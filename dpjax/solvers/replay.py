"""Back ends that read saved certificates instead of solving."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import VerificationError
from dpjax.mmd import Gram, LowRank
from dpjax.solvers.certificates import failure_bound, low_rank_bound, propagation_bound
from dpjax.solvers.programs import Backend, Balls, Centre, Effort, Solution

# Kernel matrices differ in their last digits between machines.
RELATIVE_TOLERANCE = 1e-6
ABSOLUTE_TOLERANCE = 1e-10

Saved = Mapping[str, Mapping[str, np.ndarray]]
_SUMMARY = ("value", "primal", "weights", "squares")


def record(solution: Solution, squares: Array) -> dict[str, np.ndarray]:
    """What a result keeps of a solve."""
    summary = zip(_SUMMARY, (solution.value, solution.primal, solution.weights, squares), strict=True)
    return {key: np.asarray(value, float) for key, value in (*summary, *solution.certificate.items())}


def agrees(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and bool(np.allclose(a, b, RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE))


def _recheck(saved: Mapping[str, np.ndarray] | None, balls: Balls, bound: Any) -> Solution | None:
    """The saved solution, if its certificate gives the saved value on this program."""
    if saved is None or not set(_SUMMARY) <= set(saved) or saved["weights"].shape != (balls.rows,):
        return None
    certificate = {key: jnp.asarray(value) for key, value in saved.items() if key not in _SUMMARY}
    try:
        value = bound(certificate)
    except (KeyError, TypeError, ValueError, IndexError):  # a certificate of another shape
        return None
    if not (agrees(value, saved["value"]) and agrees(balls.squares, saved["squares"])):
        return None
    return Solution(value, jnp.asarray(saved["primal"]), jnp.asarray(saved["weights"]), certificate, (None, None))


class Replay:
    """Uses each saved certificate that still fits. The others go to `solver`, or fail without one."""

    def __init__(self, saved: Saved, solver: Backend | None) -> None:
        self.saved, self.solver = saved, solver
        self.reused: set[str] = set()

    def _solver(self, name: str) -> Backend:
        if self.solver is None:
            raise VerificationError(
                f"the certificate of {name!r} does not prove the value saved with it. Compute the bound again."
            )
        return self.solver

    def centre(self, name: str, balls: Balls) -> Centre:
        if self.solver is not None:
            return self.solver.centre(name, balls)
        # The solver may have widened the balls. That is valid, and narrowing them is not.
        own = (each for key, each in self.saved.items() if key.partition("->")[0] == name)
        saved = next(own, {}).get("squares")
        fits = saved is not None and saved.shape == balls.squares.shape
        squares = jnp.maximum(balls.squares, jnp.asarray(saved)) if fits else balls.squares
        return Centre(jnp.full(balls.rows, 1 / balls.rows), squares, jnp.array(False), jnp.ones_like(squares))

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort, warm: Any) -> Solution:
        bound: Any = low_rank_bound if isinstance(objective, LowRank) else propagation_bound
        found = _recheck(self.saved.get(name), balls, lambda certificate: bound(objective, balls, certificate))
        if found is None:
            return self._solver(name).propagate(name, objective, balls, centre, effort, warm)
        self.reused.add(name)
        return found

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        found = _recheck(self.saved.get(name), balls, lambda saved: failure_bound(failing, balls, steps, saved))
        return self._solver(name).fail(name, failing, balls, steps, effort) if found is None else found
