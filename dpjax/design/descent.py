"""The optax loop. It descends on the cost along the boundary where the guaranteed margin is 0.

That is gradient projection (Rosen, 1961). The optimiser gets the cost's gradient without the part that crosses the
boundary. Its step is then moved back to where the linearised margin is 0, which also leads there from afar.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from dpjax.design.cuts import Cuts
from dpjax.design.guarantee import margin_in
from dpjax.design.search import Search, Trial
from dpjax.design.space import Box
from dpjax.support.compilation import compiled
from dpjax.surrogates.models import for_tracing

_FIRST_STEP, _DECAY = 0.12, 0.92  # of the built-in optimisers, in a coordinate
OPTIMISERS: dict[str, Callable[[], optax.GradientTransformation]] = {
    "adam": lambda: optax.adam(optax.exponential_decay(_FIRST_STEP, 1, _DECAY), b1=0.6, b2=0.9, eps=3e-3),
    "rprop": lambda: optax.rprop(_FIRST_STEP / 2, 0.5, 1.2, 1e-6, _FIRST_STEP),
    "rmsprop": lambda: optax.rmsprop(optax.exponential_decay(_FIRST_STEP / 2, 1, _DECAY), decay=0.9, eps=1e-5),
    "sgd": lambda: optax.sgd(optax.exponential_decay(3 * _FIRST_STEP, 1, _DECAY**0.5), momentum=0.6),
}
_RADIUS = 0.25  # of a coordinate, within which a linearised margin is trusted at first
_PLANES = 4  # of earlier points, that are kept
_LOOK = 0.1  # the length of the step by which the boundary and the box are felt
_PATIENCE, _PROGRESS = 8, 3e-4  # steps without a gain of what so long a move down the cost would give
_SETTLED = 0.03  # of a coordinate, within which the runs must have been chosen for a descent to end
_NEWTON_STEPS, _CLOSE = 4, 2e-4


def _updater(optimiser: optax.GradientTransformation, search: Search) -> Callable[..., Any]:
    own, space, cost = optax.with_extra_args_support(optimiser), search.space, search.cost

    @compiled
    def update(gradient: Any, state: Any, point: Any, value: Any, weights: Any, sample: Any, aim: Any, box: Box) -> Any:
        def lagrangian(point: jax.Array) -> jax.Array:
            """For optimisers with a line search of their own."""
            values = space.named(space.numbers(jnp.clip(point, box.low, box.high)))
            return weights[0] * (cost(values) if cost else 0.0) - weights[1] * margin_in(sample, values, aim)[0]

        return own.update(gradient, state, point, value=value, grad=gradient, value_fn=lagrangian)

    def step(state: Any, here: Trial, gradient: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Any]:
        value, state = weights @ [here.cost, -here.margin], own.init(here.point) if state is None else state
        sample, aim = for_tracing(search.guarantee.sample), jax.tree.map(np.float64, search.aim)
        change, state = update(gradient, state, here.point, value, weights, sample, aim, search.box)
        return np.nan_to_num(change), state

    return step


def _downhill(search: Search, here: Trial, cuts: Cuts, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient for the optimiser, of a size up to 1. And the weights of the cost and of the margin in it."""
    box = search.box
    if not search.by_cost:
        return -box.free(here.point, here.gradient) / scale, np.array([0.0, 1 / scale])
    ahead = cuts.lifted().projected(here.point - _LOOK * here.cost_gradient / scale, box)
    gradient, is_free = (here.point - ahead) / _LOOK, (ahead > box.low) & (ahead < box.high)
    taken = (here.cost_gradient / scale - gradient) @ (here.gradient * is_free)
    return gradient, np.array([1 / scale, taken / (here.gradient**2 @ is_free + 1e-300)])


def _has_gained(search: Search, before: Trial) -> bool:
    assert search.best is not None
    (old, old_tie), (new, new_tie) = search.merit(before), search.merit(search.best)
    if old == new:
        return new_tie < old_tie - _PROGRESS * np.linalg.norm(before.gradient)
    return new < old - (_PROGRESS * np.linalg.norm(before.cost_gradient) if search.by_cost else 0.01 * old)


def descend(search: Search, start: np.ndarray, optimiser: optax.GradientTransformation) -> None:
    """Until it gains no more."""
    step, state = _updater(optimiser, search), None
    here = marked = search.evaluate(search.box.clip(start))
    falls, has_fallen = 0, False
    radius, scale, idle, earlier = _RADIUS, 1e-300, 0, collections.deque[Trial](maxlen=_PLANES)
    while idle < _PATIENCE:
        cuts, near = Cuts.of(here, earlier), search.box.around(here.point, radius)
        scale = max(scale / 1.1, float(np.linalg.norm(here.cost_gradient if search.by_cost else here.gradient)))
        change, state = step(state, here, *_downhill(search, here, cuts, scale))
        # Where a model fails, or a loop diverges, no gradient shows the edge. One coordinate may still move along it.
        change = change * (np.arange(len(change)) == falls % len(change)) if has_fallen else change
        point = cuts.projected(here.point + change, near) if search.by_cost else near.clip(here.point + change)
        there, length = search.evaluate(point), np.abs(point - here.point).max()
        # Where the margin has fallen far short of its promise, later steps are shorter.
        is_worse = there.margin < min(here.margin, 0.0) and there.shortfall(search.box) > max(length / 3, _CLOSE)
        if is_worse and not there.gradient.any():
            radius, falls, has_fallen = radius * (0.7 if has_fallen else 1.0), falls + 1, True
        else:
            radius = max(length / 2, _CLOSE) if is_worse else min(1.3 * radius, _RADIUS)
            earlier.append(here)
            here, has_fallen = there, False
        assert search.best is not None
        idle, marked = (0, search.best) if _has_gained(search, marked) else (idle + 1, marked)
        if idle == _PATIENCE // 2 and search.follow(search.best.point, _SETTLED):
            here = marked = search.evaluate(search.best.point, is_best=True)
            earlier.clear()


def on_boundary(search: Search, start: Trial) -> Trial:
    """By Newton's method: up the margin's gradient if it is below 0, and else down the cost's."""
    here = (
        search.trial_at(start.point)
        if not start.gradient.any()
        else start._replace(margin=search.guarantee.margin_for(start.margins, search.aim))
    )
    radius, earlier = _RADIUS / 2, list[Trial]()
    for _ in range(_NEWTON_STEPS):
        cheaper = search.box.free(here.point, -here.cost_gradient)
        spent = -(cheaper @ here.gradient)  # of the margin
        change = cheaper * here.margin / spent if here.margin > 0 and spent > 0 else 0 * cheaper
        point = Cuts.of(here, earlier).projected(here.point + change, search.box.around(here.point, radius))
        if np.abs(point - here.point).max() < _CLOSE / 100:
            break
        there = search.trial_at(point)
        is_better = there.margin > here.margin if here.margin < 0 else there.cost < here.cost and there.gradient.any()
        if not is_better:
            radius, earlier = np.abs(point - here.point).max() / 2, [*earlier, there]
            continue
        here, earlier = there, [*earlier, here]
        if abs(here.margin) < _CLOSE * np.linalg.norm(here.gradient):
            break
    return here
