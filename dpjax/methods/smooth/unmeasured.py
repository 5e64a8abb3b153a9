"""Field that lies between a bench's rows in a way that only the assumption of smoothness vouches for.

It dwells in a place that no row has met, or it lies between the few levels of a grid. A feature there would hold much
of the field, and no row could show it. F_max takes the assumption, and a second figure does without it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.dwelling import between_levels, find_dwellings
from dpjax.diagnostics.gaps import Extent
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL
from dpjax.support.sentences import Note
from dpjax.surrogates.fitted import Fitted


class Unmeasured(NamedTuple):
    notes: list[Note]
    share: float  # of the field, that lies there and does not count as failing already


class _Place(NamedTuple):
    component: str
    code: str  # of its warning
    holds: np.ndarray  # [judged runs]
    axes: list[int]  # the inputs along which it lies


def _places(fitted: Fitted, name: str) -> Iterator[_Place]:
    bench, points, chance = fitted.study.inputs_of(name), fitted.reaching[name], fitted.chance(name)
    left = np.ones(len(points), bool)
    for axis, (own, reaching) in enumerate(zip(bench.T, points.T, strict=True)):
        if (between := between_levels(own, reaching, chance)).any():
            left &= ~between
            yield _Place(name, "between_levels", between, [axis])
    # All of the field dwells at a parameter's value. That is listed as an assumption.
    labels = fitted.study.labels(fitted.study.components[name].inputs)
    sampled = [axis for axis, label in enumerate(labels) if label not in fitted.study.parameters]
    for dwelling in find_dwellings(bench[:, sampled], points[:, sampled], chance) if sampled else ():
        if np.mean((inside := dwelling.holds(points[:, sampled])) & left) > chance.most_share(1):
            left &= ~inside
            yield _Place(name, "dwells_between_rows", inside, [sampled[axis] for axis in dwelling.axes])


def find_unmeasured(fitted: Fitted) -> Unmeasured:
    study, notes = fitted.study, []
    if not (places := [place for name in fitted.components for place in _places(fitted, name)]):
        return Unmeasured([], 0.0)
    simulated = simulate(fitted.system, fitted.judged_runs(), CENTRAL)
    covered = ~simulated.central.uncovered
    for name, code, holds, axes in places:
        if (inside := holds & covered).any():
            extent = Extent.of(fitted.reaching[name][inside], np.full(inside.sum(), 1 / len(inside)))
            gap = extent.as_gap(study.labels(study.components[name].inputs), axes)
            notes.append(Note(code, component=name, share=gap.share, gaps=[gap.ranges]))
    passing = covered & np.all(simulated.margins[0] >= 0, axis=-1)
    return Unmeasured(notes, float(np.mean(passing & np.any([place.holds for place in places], axis=0))))
