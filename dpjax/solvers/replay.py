"""A back end that reads saved certificates instead of solving."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import VerificationError
from dpjax.kernels.mmd import Gram, LowRank
from dpjax.solvers.certificates import failure_bound, low_rank_bound, propagation_bound
from dpjax.solvers.interior import find_centre, solve_failure
from dpjax.solvers.programs import LEEWAY, Backend, Balls, Centre, Effort, Solution, on_simplex

# Kernel matrices, and the models' outputs in them, differ in their last digits between processors.
_TOLERANCE = 1e-4
ABSOLUTE_TOLERANCE = 1e-10
_OUTSIDE = 1e-6  # by which a saved point may then miss a ball

Saved = Mapping[str, Mapping[str, np.ndarray]]
Shapes = Mapping[str, tuple[int, ...]]


def record(solution: Solution, centre: Centre) -> dict[str, np.ndarray]:
    """What a result keeps of a solve."""
    kept = {"value": solution.value, "primal": solution.primal, "weights": solution.weights}
    kept |= {"squares": centre.squares, "centre": centre.weights}
    return {key: np.asarray(value, float) for key, value in (kept | solution.certificate).items()}


def agrees(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and bool(np.allclose(a, b, _TOLERANCE, ABSOLUTE_TOLERANCE))


def _holds(balls: Balls, steps: Array | None, weights: Any) -> bool:
    """Whether these weights are feasible, but for rounding."""
    if np.shape(weights) != (balls.rows,):
        return False
    weights = on_simplex(jnp.asarray(weights))
    inside = np.all(balls.times(weights) @ weights <= balls.squares * (1 + _OUTSIDE))
    rises = np.diff(weights)
    return bool(inside and (steps is None or np.all(np.stack([rises, -rises]) <= steps + ABSOLUTE_TOLERANCE)))


def _recheck(saved: Mapping[str, np.ndarray], balls: Balls, shapes: Shapes, bound: Callable) -> Solution | None:
    """The saved solution, if its certificate gives the saved value on this program.

    Shapes must match exactly, since a certificate that is only broadcast need not be one.
    """
    shapes = {"multipliers": balls.squares.shape, **shapes}
    wanted = {"value": (), "primal": (), "weights": (balls.rows,), "squares": balls.squares.shape, **shapes}
    if any(key not in saved or saved[key].shape != shape for key, shape in wanted.items()):
        return None
    certificate = {key: jnp.asarray(saved[key]) for key in shapes}
    value = bound(certificate)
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
        saved = next((each for key, each in self.saved.items() if key.partition("->")[0] == name), {})
        # The solver may have widened the balls. That is valid, and narrowing them is not.
        if np.shape(saved.get("squares", 0.0)) == balls.squares.shape:
            balls = balls._replace(squares=jnp.maximum(balls.squares, jnp.asarray(saved["squares"])))
        if _holds(balls, None, saved.get("centre")):
            weights = on_simplex(jnp.asarray(saved["centre"]))
            centre = Centre(weights, balls.squares, jnp.array(False), jnp.ones_like(balls.squares))
        else:
            centre = find_centre(balls)
        if centre.infeasible and centre.excess.max() > 1 + LEEWAY:
            return centre._replace(squares=balls.squares)
        # If a program is infeasible by however little, a certificate can prove any value. So the centre must fit.
        return centre._replace(squares=jnp.maximum(balls.squares, balls.times(centre.weights) @ centre.weights))

    def propagate(self, name: str, objective: Gram, balls: Balls, centre: Array, effort: Effort) -> Solution:
        bound: Any = propagation_bound
        shapes: Shapes = {"slack": (balls.rows, balls.rows)}
        if isinstance(objective, LowRank) and isinstance(balls.grams, LowRank):
            outputs, inputs = objective.factor.shape[1], len(balls.squares) * balls.grams.factor.shape[2]
            bound = low_rank_bound
            shapes = {"mixing": (outputs, inputs), "at_output": (outputs,), "at_input": (inputs,)}
        found = _recheck(self.saved.get(name, {}), balls, shapes, lambda saved: bound(objective, balls, saved))
        if found is None:
            return self._solver(name).propagate(name, objective, balls, centre, effort)
        self.reused.add(name)
        return found

    def fail(self, name: str, failing: Array, balls: Balls, steps: Array | None, effort: Effort) -> Solution:
        shapes: Shapes = {"point": (balls.rows,), **({} if steps is None else {"prices": steps.shape})}
        saved = self.saved.get(name, {})
        found = _recheck(saved, balls, shapes, lambda certificate: failure_bound(failing, balls, steps, certificate))
        # The centre shows that the balls hold some weights, but not that any of them have the assumed shape.
        if found is not None and steps is not None:
            held = _holds(balls, steps, found.weights)
            least = failing @ on_simplex(found.weights) if held else solve_failure(failing, balls, steps).value
            found = found if 0 <= least <= found.value * (1 + LEEWAY) + ABSOLUTE_TOLERANCE else None
        return self._solver(name).fail(name, failing, balls, steps, effort) if found is None else found
