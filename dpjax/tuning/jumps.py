"""Jumps to where no gradient leads. F_max is flat in a lengthscale that is very short or very long, and its lowest
values often lie there. Every optimiser gets the same jumps."""

from collections.abc import Callable, Iterator

import numpy as np

from dpjax.methods.notes import SAYS_NOTHING
from dpjax.methods.space import Space
from dpjax.tuning.checkpoint import Evaluation
from dpjax.tuning.search import OVERSHOOT, PROGRESS, Search

# From an evaluated point, the evaluations of a local search, one for each step.
Descent = Callable[[Search, Evaluation], Iterator[Evaluation]]

_BISECTIONS, _MOST_ROUTES = 3, 8
_FLAT = 1e-3  # a slope of log F_max
_LEVELS = (-7.0, -3.5, -2.0, -1.0, 0.0)  # logs of a lengthscale over the data's scale
_LONG_LEVELS = (1.5, 3.0, 6.0)  # the last resort, where all shorter kernels say nothing
_MIDDLE = -2.5  # a level at which a kernel sees a few neighbouring rows
_SHIFTS = (0.75, 0.375)  # of all levels together
_LIFTS = (1.25, 2.5)  # of such a log. Among very short kernels, near ties between rows make F_max ragged
_BLIND = 3.0  # the log of a lengthscale over the data's scale, past which F_max hardly depends on it


def _at(search: Search, point: np.ndarray) -> Evaluation:
    """Many probes clip to the same corner of the box, which is solved once."""
    point = search.space.clip(point)
    return next((each for each in search.evaluations if np.allclose(point, each.point)), None) or search.evaluate(point)


def _on_routes(space: Space, base: np.ndarray, lift: float = 0.0) -> Iterator[np.ndarray]:
    """Short kernels on all edges, which is most often the best point or near it, and then on each route alone.

    Short kernels on several branches may contradict each other, and one route is enough for a bound.
    """
    for route in [~space.stays, *space.routes[:_MOST_ROUTES]]:
        yield np.where(space.stays, base, np.where(route, space.lowest + lift, space.highest))


def _far_jumps(search: Search, lead: Callable[[], np.ndarray]) -> Iterator[np.ndarray]:
    """To short kernels, and then to *levels*: one factor on the data's scale for all lengthscales.

    The edges to the outputs stay as in the leading point, which `lead` gives anew, since a jump may lead to a better.
    Whoever takes a point evaluates it, so that `_at` then only looks it up.
    """
    space = search.space
    wall: float | None = None  # the highest level that is known to be infeasible

    def at_level(level: float) -> np.ndarray:
        return np.where(space.stays, lead(), level)

    previous = np.inf  # F_max at the jump before
    for point in (each for lift in (0.0, *_LIFTS) for each in _on_routes(space, lead(), lift)):
        yield point
        if np.isfinite(previous := _at(search, point).value):
            break
        wall = space.lowest[~space.stays].min(initial=0.0)
    # Levels rise until they are past the wall, or F_max rises with them.
    reached = _LEVELS[0]
    for reached in _LEVELS:
        yield (point := at_level(reached))
        if np.isinf(value := _at(search, point).value):
            wall = reached
        elif wall is not None or (value > OVERSHOOT * previous and search.best.value < SAYS_NOTHING):
            break
        previous = value
    if wall is not None:  # F_max dips just before it becomes infeasible
        for _ in range(_BISECTIONS):
            middle = (reached + wall) / 2
            yield (point := at_level(middle))
            if np.isinf(_at(search, point).value):
                wall = middle
            else:
                reached = middle
    if not search.best.value < SAYS_NOTHING:
        yield from (np.where(space.is_own_number, lead(), level) for level in _LONG_LEVELS)


def _near_jumps(search: Search) -> Iterator[np.ndarray]:
    """All lengthscales together, and then each edge that has no gradient.

    One whose radius does not bind has none, however much it could help.
    """
    space, inner = search.space, ~search.space.stays
    # Along a chain, F_max is low only where neighbouring lengthscales match. This keeps them matched.
    for shift in _SHIFTS:
        yield search.best.point - shift * np.sign(search.best.gradient @ inner) * inner
    for own in (space.edges == edge for edge in reversed(range(space.edges.max() + 1))):
        for level in (space.lowest, *(search.best.point + lift for lift in _LIFTS), _MIDDLE, space.highest):
            if np.max(np.abs(search.best.gradient[own])) < _FLAT * search.best.value:
                yield np.where(own, level, search.best.point)


def no_descent(search: Search, here: Evaluation) -> Iterator[Evaluation]:
    return iter(())


def jump(search: Search, start: np.ndarray, descent: Descent, survey: bool) -> None:
    """Try the jumps until none gains, and descend from the start and from each jump that gains.

    A descent takes its steps as it is iterated over. With `survey`, the far jumps come before the descent from the
    start has ended. Further starts do without, since they would all end alike.
    """
    search.evaluate(start)
    lead = first = _at(search, np.where(start > _BLIND, 0.0, start))
    from_start = descent(search, first) if first.value < SAYS_NOTHING else iter(())

    def gains(points: Iterator[np.ndarray]) -> bool:
        """Descend from each that beats the lead. After any other, the descent from the start takes a step.

        So a search that is cut short still gains.
        """
        nonlocal lead
        before = lead = search.best
        for point in points:
            if (there := _at(search, point)).value < lead.value * (1 - PROGRESS):
                lead = min([there, *descent(search, there)], key=lambda each: each.value)
            else:
                next(from_start, None)
        return search.best.value < before.value * (1 - PROGRESS)

    if survey or not first.value < SAYS_NOTHING:
        gains(_far_jumps(search, lambda: lead.point))
    # The lowest jump need not lie in the deepest basin.
    list(from_start)
    has_gained = True
    while has_gained:
        has_gained = gains(_near_jumps(search))
        has_gained |= gains(_far_jumps(search, lambda: lead.point))
    # Each route has a wall of its own. Halfway back to the start, there is room to descend to it.
    if any(np.isinf(each.value) for each in search.evaluations):
        for point in list(_on_routes(search.space, (search.best.point + start) / 2))[1:]:
            if (there := _at(search, point)).value < SAYS_NOTHING:
                list(descent(search, there))
