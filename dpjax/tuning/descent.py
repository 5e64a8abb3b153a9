"""Gradient tuning: an optax loop, and jumps to where no gradient leads."""

import itertools
from collections.abc import Callable, Generator, Iterator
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
    "adam": {"learning_rate": 0.4, "b1": 0.6, "b2": 0.9, "eps": 2e-3},
    "rprop": {"learning_rate": 0.4, "eta_plus": 1.3, "max_step_size": 1.5},
    "rmsprop": {"learning_rate": 0.15, "eps": 1e-20},
    "sgd": {"learning_rate": 3.0, "momentum": 0.6},
}
DEFAULT = "adam"
# (state or None, point, slope of the loss, loss) -> the change of the point, and the new state.
Update = Callable[[Any, np.ndarray, np.ndarray, float], tuple[Any, Any]]

_PROGRESS = 2e-3  # the relative fall of F_max that counts as one
_LEAST = _PROGRESS / 10  # that the slope must promise for a step
_PATIENCE = 6  # steps without progress
_RETREATS = 4
_BISECTIONS, _MOST_ROUTES = 3, 8
_LONGEST_STEP = 2.0
_OVERSHOOT = 1.1  # times F_max. A step that ends higher is taken back, and all later ones are shorter
_PACE, _HORIZON = 3, 24  # steps over which a descent's pace is taken, and for which it is trusted to last
_FLAT = 1e-3  # a slope of log F_max
_LEVELS = (-7.0, -3.5, -2.0, -1.0, 0.0)  # logs of a lengthscale over the data's scale
_LIFTS = (1.25, 2.5)  # of such a log. Among very short kernels, near ties between rows make F_max ragged
_BLIND = 3.0  # the log of a lengthscale over the data's scale, past which F_max hardly depends on it


def _at(search: Search, point: np.ndarray) -> Evaluation:
    """Many probes clip to the same corner of the box, which is solved once."""
    point = search.space.clip(point)
    return next((each for each in search.evaluations if np.allclose(point, each.point)), None) or search.evaluate(point)


def _best_with(search: Search, chosen: np.ndarray, values: Any) -> np.ndarray:
    return np.where(chosen, values, search.best.point)


def _far_jumps(search: Search) -> Iterator[np.ndarray]:
    """F_max is flat in a lengthscale that is very short or very long, and its lowest values often lie there."""
    space, inner = search.space, ~search.space.output

    def at_level(level: Any) -> Generator[np.ndarray, None, float]:
        yield (point := _best_with(search, inner, level))
        return _at(search, point).value

    before = least = yield from at_level(space.lowest)
    wall = space.lowest[inner].min(initial=0.0) if np.isinf(before) else None
    # Where short kernels on all edges contradict each other, one route of them may still do.
    for lift in (0.0, *_LIFTS):
        for route in [inner, *space.routes()[:_MOST_ROUTES]] if np.isinf(least) else ():
            least = min(least, (yield from at_level(np.where(route, space.lowest + lift, space.highest))))
    for level in _LEVELS:
        if np.isinf(value := (yield from at_level(level))):
            wall = level
        elif wall is not None or (value > _OVERSHOOT * before and search.best.value < SAYS_NOTHING):
            break
        before = value
    # F_max dips just before it becomes infeasible.
    for _ in range(_BISECTIONS if wall is not None else 0):
        middle = (level + wall) / 2  # type: ignore[operator]
        level, wall = (level, middle) if np.isinf((yield from at_level(middle))) else (middle, wall)
    if not search.best.value < SAYS_NOTHING:
        yield from (np.full(len(inner), level) for level in (1.5, 3.0, 6.0))


def _near_jumps(search: Search) -> Iterator[np.ndarray]:
    """All lengthscales together, and then each edge that has no gradient, however much it could help."""
    space, inner = search.space, ~search.space.output
    # Along a chain, F_max is low only where neighbouring lengthscales match. This keeps them matched.
    for shift in (0.75, 0.375):
        yield search.best.point - shift * np.sign(search.best.slope @ inner) * inner
    for own in (space.edges == edge for edge in reversed(range(space.edges.max() + 1))):
        for level in (space.lowest, *(search.best.point + lift for lift in _LIFTS), -2.5, space.highest):
            if np.max(np.abs(search.best.slope[own])) < _FLAT * search.best.value:
                yield _best_with(search, own, level)


def _descend(search: Search, here: Evaluation, update: Update, rival: float = np.inf) -> None:
    """It gives up once it is too slow to pass the value `rival`."""
    bests, idle, length, state = [here.value], 0, 1.0, None
    # How freely each lengthscale may shrink. The optimum often lies along a wall of infeasibility.
    freedom = np.ones_like(here.point)
    while idle < _PATIENCE:
        change, state = update(state, here.point, here.slope / max(here.value, 1e-12), loss_of(here.value))
        # Shorter steps once progress stops settle into a kink, where the gradient never vanishes.
        step = np.clip(np.nan_to_num(change), -_LONGEST_STEP, _LONGEST_STEP) * length * 0.6 ** max(idle - 1, 0)
        if np.abs(here.slope) @ np.abs(search.space.clip(here.point + step) - here.point) < _LEAST * here.value:
            return
        for retreat in range(_RETREATS):
            if (there := search.evaluate(here.point + np.where(step < 0, freedom, 1.0) * step)).value < 1:
                break
            # The edges at fault give way first, so that the others can slide along the wall.
            blocked = (there.slope < 0) & np.isinf(there.value)
            freedom[blocked] /= 4
            if retreat or not np.any(step[blocked] < 0):
                step = step / np.where(blocked, 9, 3 if retreat or not blocked.any() else 1)
        else:
            return
        freedom = np.minimum(1.3 * freedom, 1.0)
        idle = 0 if there.value < bests[-1] * (1 - _PROGRESS) else idle + 1
        bests.append(min(bests[-1], there.value))
        if len(bests) > _PACE and bests[-1] * (bests[-1] / bests[-1 - _PACE]) ** (_HORIZON / _PACE) > rival:
            return
        if there.value > _OVERSHOOT * here.value:
            length /= 3
        else:
            here = there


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
    """With `survey`, jumps come before the descent from the start. Further starts do without, or would end alike."""

    def strategy(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
        update, first = _update_by(optimiser, search), search.evaluate(start)
        first = _at(search, np.where(start > _BLIND, 0.0, start))

        def gains(points: Iterator[np.ndarray]) -> bool:
            """Descend from each that is lower than all before it."""
            before = search.best.value
            for point in points:
                least = search.best.value
                if (there := _at(search, point)).value < least * (1 - _PROGRESS):
                    _descend(search, there, update)
            return search.best.value < before * (1 - _PROGRESS)

        def affordable(_: np.ndarray) -> bool:
            """Jumps that find nothing leave half the budget to the descent from the start."""
            return search.best is not first or 2 * len(search.evaluations) <= search.budget

        if not first.value < SAYS_NOTHING:
            gains(_far_jumps(search))
        elif survey:
            gains(itertools.takewhile(affordable, _far_jumps(search)))
        # The lowest jump need not lie in the deepest basin.
        if first.value < SAYS_NOTHING:
            _descend(search, first, update, search.best.value if search.best is not first else np.inf)
        while gains(_near_jumps(search)) | gains(_far_jumps(search)):
            pass

    return strategy
