"""Jumps to where no gradient leads. F_max is flat in a lengthscale that is very short or very long, and its lowest
values often lie there. Every optimiser gets the same jumps."""

from collections.abc import Callable, Generator, Iterator

import numpy as np

from dpjax.methods.notes import SAYS_NOTHING
from dpjax.tuning.checkpoint import Evaluation
from dpjax.tuning.search import OVERSHOOT, PROGRESS, Search, Space

# From an evaluated point, the evaluations of a local search, one for each step.
Descent = Callable[[Search, Evaluation], Iterator[Evaluation]]

_BISECTIONS, _MOST_ROUTES = 3, 8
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
    """To short kernels, and to common scales. The edges to the outputs stay as in the point that `base` gives."""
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
        elif wall is not None or (value > OVERSHOOT * before and search.best.value < SAYS_NOTHING):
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


def no_descent(search: Search, here: Evaluation) -> Iterator[Evaluation]:
    return iter(())


def jump(search: Search, start: np.ndarray, descent: Descent, survey: bool) -> None:
    """Try the jumps until none gains, and descend from the start and from each jump that gains.

    With `survey`, jumps come before the end of the first descent. Further starts do without, or would end alike.
    """
    search.evaluate(start)
    lead = first = _at(search, np.where(start > _BLIND, 0.0, start))
    from_start = descent(search, first) if first.value < SAYS_NOTHING else iter(())

    def gains(points: Iterator[np.ndarray]) -> bool:
        """Descend from each that beats the lead. After any other, the descent from the start takes a step."""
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
    while gains(_near_jumps(search)) | gains(_far_jumps(search, lambda: lead.point)):
        pass
    # Each route has a wall of its own. Halfway back to the start, there is room to descend to it.
    if any(np.isinf(each.value) for each in search.evaluations):
        for point in list(_on_routes(search.space, (search.best.point + start) / 2))[1:]:
            if (there := _at(search, point)).value < SAYS_NOTHING:
                list(descent(search, there))
