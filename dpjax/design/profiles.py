"""F_max along each parameter, through a chosen design. For pictures."""

from typing import NamedTuple

import numpy as np

from dpjax.design.guarantee import Aim, Guarantee
from dpjax.design.space import Space
from dpjax.results.result import Result
from dpjax.surrogates.fit import fit
from dpjax.system.copies import unlabelled
from dpjax.system.study import Study

_NEAR = np.array([0.0, 0.01, 0.025, 0.05, 0.1])  # offsets of a coordinate from the chosen one, besides an even grid
_GRID = np.linspace(0, 1, 11)


class Profile(NamedTuple):
    values: np.ndarray
    f_max: np.ndarray  # estimates. NaN where no bench covers the value
    covered: np.ndarray  # [intervals, 2], of the values


def profiles(result: Result, study: Study) -> dict[str, Profile]:
    """The search's estimates, moved so that they pass through the bound. The study is at the chosen values."""
    stream = 1 + result.seed
    guarantee = Guarantee(
        fit(unlabelled(study), streams=dict.fromkeys(study.components, stream)), result.confidence or 0.5, stream
    )
    guarantee.take_all_rows()
    space, allowed = Space.of(guarantee.fitted), guarantee.allows(result.f_max)
    envelopes = 1 + (result.design.optimism if result.design else 0.0)
    aim, point = (
        Aim(float(np.clip(allowed / 4, guarantee.least_rate, 0.5)), envelopes=envelopes),
        space.point_of(result.parameters),
    )
    guarantee.follow(result.parameters, aim.rate)

    def lost(point: np.ndarray) -> float:
        return guarantee.lost(guarantee.margin(space.named(space.numbers(point)), aim)[1], aim)

    factor, profiled = 1 / guarantee.calibration(guarantee.margin(result.parameters, aim)[1], aim, allowed), {}
    for axis, (name, covered) in enumerate(zip(space.names, space.covered, strict=True)):
        places = np.unique(np.clip([*_GRID, *(point[axis] + _NEAR), *(point[axis] - _NEAR), *covered.ravel()], 0, 1))
        points = np.where(np.arange(len(point)) == axis, places[:, None], point)
        is_covered = np.any((places[:, None] >= covered[:, 0]) & (places[:, None] <= covered[:, 1]), axis=1)
        rates = np.array([lost(own) if inside else np.nan for own, inside in zip(points, is_covered, strict=True)])
        rates = factor * rates / (1 - rates + factor * rates)  # on the odds, so that none passes 1
        f_max = np.array([np.nan if np.isnan(rate) else guarantee.f_max(rate) for rate in rates])
        ends = space.numbers(covered[..., None] + np.zeros(len(point)))[..., axis]
        profiled[name] = Profile(space.numbers(points)[:, axis], f_max, ends)
    return profiled
