"""Nuisance parameters: the sensors' offsets, and how shared noise hangs together. Each run gets their worst values."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.errors import StudyError
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Runs, System
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.sensors import SOURCES, sensors_of

_TRIED = (-1.0, 1.0, -0.5, 0.5)  # offsets. The inner ones are for a peak within the accuracy
_PROBE = 2.0  # deviations, at which each noise's effect is measured
_EVEN = 0.2  # of the probability that is shared out among noises, whatever their effects

Settings = Mapping[int, np.ndarray | float]  # by column


def _set(values: np.ndarray, settings: Settings) -> np.ndarray:
    changed = np.array(values)
    for column, setting in settings.items():
        changed[..., column] = setting
    return changed


def with_noise(runs: Runs, settings: Settings) -> Runs:
    return runs._replace(noise=_set(runs.noise, settings))


def with_offsets(runs: Runs, settings: Settings) -> Runs:
    return runs._replace(offsets=_set(runs.offsets, settings))


class Costs(NamedTuple):
    """The shares of the runs that count as failing for one reason alone. Each name is that of a term of F_max."""

    by_dependence: float = 0.0
    by_system_tests: float = 0.0
    by_offsets: float = 0.0

    def times(self, factor: float) -> "Costs":
        return Costs(*(float(factor * cost) for cost in self))


class Worst(NamedTuple):
    runs: Runs
    costs: Costs = Costs()
    failing_anyway: float = 0.0  # the share of the runs that is covered, and fails without any nuisance


class Nuisance(NamedTuple):
    groups: list[list[int]]  # the columns of the noises that may depend on each other
    sensors: list[int]  # the columns of the offsets
    widening: float = 1.0  # a factor on all noise, which system tests may call for
    is_hopeful: bool = False  # each run gets their best values instead, for a lower limit

    @classmethod
    def of(cls, fitted: Fitted, source: str = "field", widening: float = 1.0) -> "Nuisance":
        """For runs whose inputs were read in the table `source`."""
        study = fitted.study
        for name in (name for group in study.shared_noise for name in group):
            if study.components[name].exact and study.is_keyed(name):
                raise StudyError(
                    f"shared_noise: component {name!r} is exact and takes its noise from a key, whose worst values "
                    "cannot be found. Drop 'exact' and give runs of the part as its data."
                )
        noisy = ([own for name in group if (own := fitted.noisy(name))] for group in study.shared_noise)
        places = [sensor.place for sensor in sensors_of(fitted.study)]
        sensors = [column for column, place in enumerate(places) if place == source or place not in SOURCES]
        return cls([sum(group, []) for group in noisy if len(group) > 1], sensors, widening)

    def at_best(self) -> "Nuisance":
        return self._replace(widening=1.0, is_hopeful=True)

    @property
    def matters(self) -> bool:
        return bool(self.groups or self.sensors or self.widening > 1)

    def worst(self, system: System, runs: Runs, weights: np.ndarray | None = None) -> Worst:
        """In the central system. The runs count toward the costs by their `weights`."""
        if not self.matters:
            return Worst(runs)

        def margins(runs: Runs, widening: float = 1.0) -> np.ndarray:
            """Negative wherever a run counts as failing or, if the best is sought, wherever it passes."""
            simulated = simulate(system, runs, Draws.central(widening))
            if self.is_hopeful:
                return -simulated.to_failure[0]
            is_lost = (simulated.to_distrust[0] < 0) | simulated.central.uncovered
            return np.minimum(simulated.to_failure[0], np.where(is_lost, -np.finfo(float).tiny, np.inf))

        plain = simulate(system, runs, CENTRAL)
        anyway = np.average((plain.to_failure[0] < 0) & ~plain.central.uncovered, weights=weights)
        now = margins(runs)
        failing = [now < 0]
        for group in self.groups:
            runs, now = _worst_dependence(group, runs, margins)
        failing.append(now < 0)
        if self.widening > 1:
            now = margins(runs, self.widening)
        failing.append(now < 0)
        for sensor in self.sensors:
            tried = [margins(with_offsets(runs, {sensor: offset}), self.widening) for offset in _TRIED]
            best, now = _least([now, *tried])
            runs = with_offsets(runs, {sensor: np.array([0.0, *_TRIED])[best]})
        rates = [np.average(fails, weights=weights) for fails in (*failing, now < 0)]
        return Worst(runs, Costs(*np.maximum(np.diff(rates), 0.0).tolist()), float(anyway))


def _least(options: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Per run, the option with the least margin, and that margin. A tie goes to the worst over all runs."""
    order = np.argsort([np.mean(margins) for margins in options], kind="stable")
    stacked = np.stack(options)[order]
    return order[np.argmin(stacked, axis=0)], stacked.min(axis=0)


def _worst_dependence(
    group: Sequence[int], runs: Runs, margins: Callable[[Runs], np.ndarray]
) -> tuple[Runs, np.ndarray]:
    """Noises in step are not the worst: their tails may take turns. So this is a union bound.

    Let each noise stop short of its worst u·w of probability, where the shares w sum to 1. All of them do so in at
    least 1 − u of the runs, however they depend on each other. So a row fails no more often than the least u at which
    it passes. Each run draws u, and 1 − u serves the opposite corner, where a second limit may lie.
    """
    uniform, calm = ndtr(runs.noise[0, :, group[0]]), with_noise(runs, dict.fromkeys(group, 0.0))
    probes = [[margins(with_noise(calm, {column: side * _PROBE})) for side in (1, -1)] for column in group]
    effects = np.array([np.mean(np.abs(up - down)) for up, down in probes]) + np.finfo(float).tiny
    shares = _EVEN / len(group) + (1 - _EVEN) * effects / effects.sum()
    signs = np.array([1 - 2 * _least(pair)[0] for pair in probes])

    def at_corner(signs: np.ndarray, uniform: np.ndarray) -> Runs:
        return with_noise(runs, dict(zip(group, -signs * ndtri(shares[:, None] * uniform), strict=True)))

    # Noises may act together otherwise than alone, as the factors of a product do.
    rarer = np.minimum(uniform, 1 - uniform)
    now = margins(at_corner(signs, rarer))
    for index in range(len(group)):
        other = np.concatenate([signs[:index], -signs[index : index + 1], signs[index + 1 :]])
        flipped, now = _least([now, margins(at_corner(other, rarer))])
        signs = np.where(flipped, other, signs)
    corners = at_corner(signs, uniform), at_corner(-signs, 1 - uniform)
    opposite, now = _least([margins(corner) for corner in corners])
    return runs._replace(noise=np.where(opposite[:, None], corners[1].noise, corners[0].noise)), now
