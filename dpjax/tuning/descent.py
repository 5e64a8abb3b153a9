"""Gradient tuning: an optax loop on log F_max."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.bounds.objective import differentiable
from dpjax.methods.interface import Accuracy
from dpjax.support.compilation import compiled
from dpjax.tuning.checkpoint import Evaluation
from dpjax.tuning.jumps import Descent
from dpjax.tuning.search import OVERSHOOT, PROGRESS, Search, loss_of

if TYPE_CHECKING:  # a run that finds its compiled code need not load it
    import optax

# By their names in optax, with every setting that shapes a step.
OPTIMISERS: dict[str, dict[str, float]] = {
    "adam": {"learning_rate": 0.4, "b1": 0.6, "b2": 0.9, "eps": 2e-3, "eps_root": 0.0, "nesterov": False},
    "rprop": {"learning_rate": 0.4, "eta_minus": 0.5, "eta_plus": 1.3, "min_step_size": 1e-6, "max_step_size": 1.5},
    "rmsprop": {"learning_rate": 0.15, "decay": 0.9, "eps": 1e-20, "initial_scale": 0.0, "bias_correction": False},
    "sgd": {"learning_rate": 3.0, "momentum": 0.6, "nesterov": False},
}
DEFAULT = "adam"
# (state or None, point, slope of the loss, loss) -> the change of the point, and the new state.
Update = Callable[[Any, np.ndarray, np.ndarray, float], tuple[Any, Any]]

_LEAST = PROGRESS / 10  # that the slope must promise for a step
_PATIENCE = 6  # steps without progress
_RETREATS = 4
_LONGEST_STEP = 2.0
_PACE, _HORIZON = 3, 24  # steps over which a descent's pace is taken, and for which it is trusted to last


def _descent(search: Search, here: Evaluation, update: Update) -> Iterator[Evaluation]:
    """Step by step. It gives up once it is too slow to pass the best point of the search."""
    bests, idle, length, state = [here.value], 0, 1.0, None
    # How freely each lengthscale may shrink. The optimum often lies along a wall of infeasibility.
    freedom = np.ones_like(here.point)
    while idle < _PATIENCE:
        change, state = update(state, here.point, here.gradient / max(here.value, 1e-12), loss_of(here.value))
        # Shorter steps once progress stops settle into a kink, where the gradient never vanishes.
        step = np.clip(np.nan_to_num(change), -_LONGEST_STEP, _LONGEST_STEP) * length * 0.6 ** max(idle - 1, 0)
        if not step.any():  # as rprop's first step is
            idle += 1
            continue
        for retreat in range(_RETREATS):
            point = search.space.clip(here.point + np.where(step < 0, freedom, 1.0) * step)
            if np.abs(here.gradient) @ np.abs(point - here.point) < _LEAST * 2**retreat * here.value:
                return
            if (there := search.evaluate(point)).value < 1:
                break
            # The edges at fault give way first, so that the others can slide along the wall.
            blocked = (there.gradient < 0) & np.isinf(there.value)
            freedom[blocked] /= 4
            if retreat or not np.any(step[blocked] < 0):
                step = step / np.where(blocked, 9, 3 if retreat or not blocked.any() else 1)
        else:
            return
        freedom = np.minimum(1.3 * freedom, 1.0)
        idle = 0 if there.value < bests[-1] * (1 - PROGRESS) else idle + 1
        bests.append(min(bests[-1], there.value))
        yield there
        pace = bests[-1] / bests[-1 - _PACE] if len(bests) > _PACE else 0.0
        if bests[-1] * pace ** (_HORIZON / _PACE) > search.best.value:
            return
        # The step is taken back, and all later ones are shorter. So a descent can follow a long chain's narrow valley.
        if there.value > OVERSHOOT * here.value:
            length /= 3
        else:
            here = there


@jax.tree_util.register_static
class _Name(str):
    """Of a built-in optimiser, as an argument of compiled code."""


@compiled
def _built_in_update(name: _Name, state: Any, point: np.ndarray, gradient: np.ndarray) -> tuple[Any, Any]:
    """The state is a list of arrays."""
    import optax

    optimiser = getattr(optax, name)(**OPTIMISERS[name])
    first, structure = jax.tree.flatten(optimiser.init(point))
    change, state = optimiser.update(gradient, jax.tree.unflatten(structure, state or first), point)
    return change, jax.tree.leaves(state)


def _update_by(optimiser: "str | optax.GradientTransformation", search: Search) -> Update:
    if isinstance(optimiser, str):
        return lambda state, point, gradient, _: _built_in_update(_Name(optimiser), state, point, gradient)
    import optax

    own, f_max = optax.with_extra_args_support(optimiser), differentiable(search.method, Accuracy.SEARCH)

    def loss(point: jax.Array) -> jax.Array:
        """For optimisers with a line search of their own."""
        return jnp.log(f_max(search.space.tuned(jnp.clip(point, search.space.lowest, search.space.highest))))

    def update(state: Any, point: Any, gradient: Any, value: float) -> tuple[Any, Any]:
        point, gradient = jnp.asarray(point), jnp.asarray(gradient)
        state = own.init(point) if state is None else state
        return own.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)

    return update


def descent_by(optimiser: "str | optax.GradientTransformation", search: Search) -> Descent:
    return functools.partial(_descent, update=_update_by(optimiser, search))
