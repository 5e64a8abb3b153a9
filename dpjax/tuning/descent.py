"""Gradient tuning: an optax loop, with probes that leave plateaus and a retreat from infeasible steps."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.bounds.objective import differentiable
from dpjax.methods.interface import Accuracy
from dpjax.methods.notes import SAYS_NOTHING
from dpjax.support.compilation import compiled
from dpjax.tuning.checkpoint import Evaluation
from dpjax.tuning.search import Search, Strategy, loss_of

if TYPE_CHECKING:  # a run that finds its compiled code need not load it
    import optax

# By their names in optax.
OPTIMISERS: dict[str, dict[str, float]] = {
    "adam": {"learning_rate": 0.4, "b1": 0.6, "b2": 0.9, "eps": 1e-12},
    "rprop": {"learning_rate": 0.4, "eta_plus": 1.3, "max_step_size": 1.5},
    "rmsprop": {"learning_rate": 0.15, "eps": 1e-20},
    "sgd": {"learning_rate": 3.0, "momentum": 0.6},
}
DEFAULT = "adam"
# (state or None, point, slope of the loss, loss) -> the change of the point, and the new state.
Update = Callable[[Any, np.ndarray, np.ndarray, float], tuple[Any, Any]]

_PROGRESS = 2e-3  # the relative fall of F_max that counts as one
_PATIENCE = 6  # steps without progress
_RETREATS = 4
_BISECTIONS = 7
_LONGEST_STEP = 2.0
_OVERSHOOT = 1.1  # times F_max. A step that ends higher is taken back, and all later ones are shorter
_SAME_BASIN = 0.5
_BLIND = 3.0  # the log of a lengthscale over the data's scale, past which F_max hardly depends on it


def _lower(*evaluations: Evaluation) -> Evaluation:
    """The first of the lowest."""
    return min(evaluations, key=lambda each: each.value)


def _at(search: Search, point: np.ndarray) -> Evaluation:
    """Many probes clip to the same corner of the box, which is solved once."""
    point = search.space.clip(point)
    return next((each for each in search.evaluations if np.allclose(point, each.point)), None) or search.evaluate(point)


def _best_of(search: Search, here: Evaluation, points: list[np.ndarray]) -> Evaluation:
    return _lower(here, *(_at(search, point) for point in points))


def _survey(search: Search, here: Evaluation) -> Evaluation:
    """Scale whole groups of lengthscales together. F_max has several basins along these lines, and is flat near 1."""
    space = search.space
    inner = ~space.output
    here = _best_of(search, here, [np.zeros_like(here.point)])  # the data-scaled values
    here = _best_of(search, here, [here.point + shift * inner for shift in (-1.0, -2.0, -3.5, -7.0, -14.0)])
    if not here.value < SAYS_NOTHING:
        here = _best_of(search, here, [here.point + shift for shift in (1.5, 3.0, 6.0)])
    return _best_of(search, here, [here.point + shift * space.output for shift in (-1.5, 1.0)])


def _along_common_scale(search: Search, here: Evaluation) -> Evaluation:
    """Along a chain, F_max is low only where neighbouring lengthscales match. This keeps them matched."""
    for shift in (-0.75, 0.75, -0.375, 0.375):
        while (there := _at(search, here.point + shift * ~search.space.output)).value < here.value:
            here = there
    return here


def _toward_wall(search: Search, here: Evaluation) -> Evaluation:
    """Bisect for where shorter inner lengthscales become infeasible. F_max often dips just before that."""
    if all(np.isfinite(each.value) for each in search.evaluations):
        return here
    origin, near, far = here.point, 0.0, -8.0
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        there = _at(search, origin + middle * ~search.space.output)
        near, far = (near, middle) if np.isinf(there.value) else (middle, far)
        here = _lower(here, there)
    return here


def _probe(search: Search, here: Evaluation) -> Evaluation:
    """Move one edge at a time. An edge whose ball does not bind has no gradient, however much it could help."""
    edges = search.space.edges
    for edge in reversed(range(edges.max() + 1)):
        own = edges == edge
        if np.max(np.abs(here.slope[own])) < 1e-3 * here.value:
            here = _best_of(search, here, [np.where(own, level, here.point) for level in (-2.5, -1.0)])
    return here


def _has_arrived(here: Evaluation, best: Evaluation, rival: Evaluation, stalled: bool) -> bool:
    """In the rival's basin: near its point, or at its value on a plateau."""
    near = np.max(np.abs(here.point - rival.point)) < _SAME_BASIN and best.value >= rival.value
    return bool(near or (stalled and abs(here.value - rival.value) < _PROGRESS * rival.value))


def _descend(search: Search, here: Evaluation, update: Update, rival: Evaluation | None) -> Evaluation:
    """It gives up on arriving at `rival`, the end of an earlier descent."""
    best, idle, length = here, 0, 1.0
    # How freely each lengthscale may shrink. The optimum often lies along a wall of infeasibility.
    freedom = np.ones_like(here.point)
    state = None
    while idle < _PATIENCE and np.any(here.slope):
        change, state = update(state, here.point, here.slope / max(here.value, 1e-12), loss_of(here.value))
        # Shorter steps once progress stops settle into a kink, where the gradient never vanishes.
        step = np.clip(np.nan_to_num(change), -_LONGEST_STEP, _LONGEST_STEP) * length * 0.6 ** max(idle - 1, 0)
        if np.array_equal(search.space.clip(here.point + step), here.point):  # in a corner of the box
            break
        for retreat in range(_RETREATS):
            there = search.evaluate(here.point + np.where(step < 0, freedom, 1.0) * step)
            if there.value < 1:
                break
            blocked = (there.slope < 0) & np.isinf(there.value)
            freedom[blocked] /= 4
            if retreat or not np.any(step[blocked] < 0):
                step = np.where(blocked, np.maximum(step, 0.1 * np.max(np.abs(step))), step / 3)
        else:
            break
        freedom = np.minimum(1.3 * freedom, 1.0)
        idle = 0 if there.value < best.value * (1 - _PROGRESS) else idle + 1
        if there.value > _OVERSHOOT * here.value:
            length /= 3
            continue
        here, best = there, _lower(best, there)
        if rival is not None and _has_arrived(here, best, rival, stalled=idle > 0):
            break
    return best


@jax.tree_util.register_static
class _Name(str):
    """Of a built-in optimiser, as an argument of compiled code."""


@compiled
def _built_in_update(name: _Name, state: Any, point: np.ndarray, slope: np.ndarray) -> tuple[Any, Any]:
    """The state is a list of arrays."""
    import optax

    optimiser = getattr(optax, name)(**OPTIMISERS[name])
    first, structure = jax.tree.flatten(optimiser.init(point))
    change, state = optimiser.update(slope, jax.tree.unflatten(structure, state or first), point)
    return change, jax.tree.leaves(state)


def _update_by(optimiser: "str | optax.GradientTransformation", search: Search) -> Update:
    if isinstance(optimiser, str):
        return lambda state, point, slope, _: _built_in_update(_Name(optimiser), state, point, slope)
    import optax

    own, f_max = optax.with_extra_args_support(optimiser), differentiable(search.method, Accuracy.SEARCH)

    def loss(point: jax.Array) -> jax.Array:
        """For optimisers with a line search of their own."""
        return jnp.log(f_max(search.space.tuned(jnp.clip(point, search.space.lowest, search.space.highest))))

    def update(state: Any, point: Any, slope: Any, value: float) -> tuple[Any, Any]:
        point, slope = jnp.asarray(point), jnp.asarray(slope)
        state = own.init(point) if state is None else state
        return own.update(slope, state, point, value=value, grad=slope, value_fn=loss)

    return update


def descent(optimiser: "str | optax.GradientTransformation" = DEFAULT, survey: bool = True) -> Strategy:
    """`survey` looks along common scales first. Further starts do without, or all would end up alike."""

    def strategy(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
        update = _update_by(optimiser, search)

        def settle(here: Evaluation, rival: Evaluation | None = None) -> Evaluation:
            return _descend(search, here, update, rival)

        here = first = search.evaluate(start)
        if np.any(start > _BLIND):
            here = first = search.evaluate(np.where(start > _BLIND, 0.0, start))
        if survey or not (here.value < SAYS_NOTHING and np.any(here.slope)):
            here = _along_common_scale(search, _survey(search, here))
        settled = settle(here)
        # The survey's lowest point need not lie in the deepest basin.
        if here is not first and first.value < SAYS_NOTHING:
            settled = _lower(settled, settle(first, settled))
        if (here := _toward_wall(search, settled)) is not settled:
            settled = settle(here)
        while (here := _probe(search, settled)).value < settled.value * (1 - _PROGRESS):
            settled = settle(here)

    return strategy
