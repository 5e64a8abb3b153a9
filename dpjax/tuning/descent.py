"""Gradient tuning: an optax loop, and jumps to where no gradient leads."""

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
from dpjax.tuning.search import Search, Space, Strategy, loss_of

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


def _on_routes(space: Space, base: np.ndarray, lift: float = 0.0) -> Iterator[np.ndarray]:
    """Short kernels on all edges, and then on each route alone. Where they contradict each other, one may still do."""
    for route in [~space.output, *space.routes[:_MOST_ROUTES]]:
        yield np.where(space.output, base, np.where(route, space.lowest + lift, space.highest))


def _far_jumps(search: Search, base: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
    """F_max is flat in a lengthscale that is very short or very long, and its lowest values often lie there.

    The edges to the outputs stay as in the point that `base` gives.
    """
    space, wall = search.space, None

    def at_level(level: float) -> Generator[np.ndarray, None, float]:
        yield (point := np.where(space.output, base(), level))
        return _at(search, point).value

    for point in (each for lift in (0.0, *_LIFTS) for each in _on_routes(space, base(), lift)):
        yield point
        if np.isfinite(before := _at(search, point).value):
            break
        wall = space.lowest[~space.output].min(initial=0.0)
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
        yield from (np.full_like(space.lowest, level) for level in (1.5, 3.0, 6.0))


def _near_jumps(search: Search) -> Iterator[np.ndarray]:
    """All lengthscales together, and then each edge that has no gradient, however much it could help."""
    space, inner = search.space, ~search.space.output
    # Along a chain, F_max is low only where neighbouring lengthscales match. This keeps them matched.
    for shift in (0.75, 0.375):
        yield search.best.point - shift * np.sign(search.best.slope @ inner) * inner
    for own in (space.edges == edge for edge in reversed(range(space.edges.max() + 1))):
        for level in (space.lowest, *(search.best.point + lift for lift in _LIFTS), -2.5, space.highest):
            if np.max(np.abs(search.best.slope[own])) < _FLAT * search.best.value:
                yield np.where(own, level, search.best.point)


def _descent(search: Search, here: Evaluation, update: Update) -> Iterator[Evaluation]:
    """Step by step. It gives up once it is too slow to pass the best point of the search."""
    bests, idle, length, state = [here.value], 0, 1.0, None
    # How freely each lengthscale may shrink. The optimum often lies along a wall of infeasibility.
    freedom = np.ones_like(here.point)
    while idle < _PATIENCE:
        change, state = update(state, here.point, here.slope / max(here.value, 1e-12), loss_of(here.value))
        # Shorter steps once progress stops settle into a kink, where the gradient never vanishes.
        step = np.clip(np.nan_to_num(change), -_LONGEST_STEP, _LONGEST_STEP) * length * 0.6 ** max(idle - 1, 0)
        for retreat in range(_RETREATS):
            point = search.space.clip(here.point + np.where(step < 0, freedom, 1.0) * step)
            if np.abs(here.slope) @ np.abs(point - here.point) < _LEAST * 2**retreat * here.value:
                return
            if (there := search.evaluate(point)).value < 1:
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
        yield there
        pace = bests[-1] / bests[-1 - _PACE] if len(bests) > _PACE else 0.0
        if bests[-1] * pace ** (_HORIZON / _PACE) > search.best.value:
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
    """With `survey`, jumps come before the end of the first descent. Further starts do without, or would end alike."""

    def strategy(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
        update, first = _update_by(optimiser, search), search.evaluate(start)
        lead = first = _at(search, np.where(start > _BLIND, 0.0, start))

        from_start = _descent(search, first, update) if first.value < SAYS_NOTHING else iter(())

        def gains(points: Iterator[np.ndarray]) -> bool:
            """Descend from each that beats the lead. After any other, the descent from the start takes a step."""
            nonlocal lead
            before = lead = search.best
            for point in points:
                if (there := _at(search, point)).value < lead.value * (1 - _PROGRESS):
                    lead = min([there, *_descent(search, there, update)], key=lambda each: each.value)
                else:
                    next(from_start, None)
            return search.best.value < before.value * (1 - _PROGRESS)

        if survey or not first.value < SAYS_NOTHING:
            gains(_far_jumps(search, lambda: lead.point))
        # The lowest jump need not lie in the deepest basin.
        list(from_start)
        while gains(_near_jumps(search)) | gains(_far_jumps(search, lambda: lead.point)):
            pass
        # Each route has a wall of its own. Halfway back to the start, there is room to descend to it.
        if any(np.isinf(each.value) for each in search.evaluations):
            for point in list(_on_routes(search.space, (search.best.point + start) / 2))[1:]:
                if (there := _at(search, point)).value < SAYS_NOTHING:
                    list(_descent(search, there, update))

    return strategy
