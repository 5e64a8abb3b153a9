"""What a study leaves open: its sensors' offsets, and how shared noise hangs together. Each run gets its worst.

A run's *chances* are standard normal numbers [..., k] by component, which set its noise. Under the key `OFFSETS` they
hold each sensor's offset, from −1 to 1 of its accuracy.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.system.graph import INPUT
from dpjax.system.study import Study, bench_place

OFFSETS = INPUT  # which no component can be called
_TRIED = (-1.0, 1.0, -0.5, 0.5)  # offsets. The inner ones are for a peak within the accuracy
_PROBE = 2.0  # deviations, at which each noise's effect is measured
_EVEN = 0.2  # of the probability that is shared out among noises, whatever their effects

Chances = dict[str, np.ndarray]
Dial = tuple[str, int]  # a key of the chances, and a column
# Per run, with all noise widened by a factor. A margin is negative where the run counts as failing.
Margins = Callable[[Chances, float], np.ndarray]


def turned(chances: Chances, settings: Mapping[Dial, Any]) -> Chances:
    found = chances | {key: chances[key].copy() for key, _ in settings}
    for (key, column), values in settings.items():
        found[key][..., column] = values
    return found


class Costs(NamedTuple):
    """The shares of the runs that count as failing for one reason alone. Each name is that of a term of F_max."""

    by_dependence: float = 0.0
    by_system_tests: float = 0.0
    by_offsets: float = 0.0

    def times(self, factor: float) -> "Costs":
        return Costs(*(float(factor * each) for each in self))


class Leeway:
    """`noisy` gives each component's columns that have noise. The runs' inputs were read in the table `source`.
    `widening` is a factor on all noise, which system tests may call for.

    Attributes:
        groups: The noises that may depend on each other.
        offsets: One per sensor with an accuracy.
    """

    def __init__(
        self, study: Study, noisy: Mapping[str, Sequence[int]], source: str = "field", widening: float = 1.0
    ) -> None:
        self._study, self._source, self.widening = study, source, widening
        groups = [[(name, column) for name in group for column in noisy[name]] for group in study.shared_noise]
        self.groups: list[list[Dial]] = [each for each in groups if len({name for name, _ in each}) > 1]
        self._sensors = [
            (place, signal, column)
            for place in (source, *map(bench_place, study.measured))
            for signal in study.remarks[place].accuracy
            for column in range(study.simulation[signal].shape[1])
        ]
        self.offsets: list[Dial] = [(OFFSETS, index) for index in range(len(self._sensors))]

    def __bool__(self) -> bool:
        return bool(self.groups or self.offsets or self.widening > 1)

    def _shift(self, place: str, signals: Sequence[str], chances: Chances) -> Any:
        """[..., columns], or 0."""
        own = [(signal, column) for signal in signals for column in range(self._study.simulation[signal].shape[1])]
        sizes = np.zeros((len(self._sensors), len(own)))
        for index, (table, signal, column) in enumerate(self._sensors):
            if table == place and signal in signals:
                sizes[index, own.index((signal, column))] = self._study.remarks[place].accuracy[signal]
        return chances[OFFSETS] @ sizes if sizes.any() else 0.0

    def at_inputs(self, name: str, chances: Chances) -> Any:
        """From the signals that reach a component to what its bench would read of them."""
        if not self.offsets:
            return 0.0
        inputs, graph = self._study.components[name].inputs, self._study.graph
        fed = graph.loop.feedback if graph.loop else {}
        read = self._shift(self._source, inputs, chances) * np.concatenate(
            [
                np.full(self._study.simulation[each].shape[1], each in graph.inputs and each not in fed)
                for each in inputs
            ]
        )
        return self._shift(bench_place(name), inputs, chances) + read

    def at_outputs(self, name: str, chances: Chances) -> Any:
        """From what its bench would read to the signals that leave it."""
        return self._shift(bench_place(name), self._study.outputs_of(name), chances)

    def at_source(self, signal: str, chances: Chances) -> Any:
        """From a component's output to what the source table would read of it."""
        return self._shift(self._source, [signal], chances)

    def worst(self, chances: Chances, margins: Margins, weights: np.ndarray | None = None) -> tuple[Chances, Costs]:
        """Each run's worst use of the leeway, and its costs, in which the runs count by their `weights`."""
        now = margins(chances, 1.0)
        failing = [now < 0]
        for group in self.groups:
            chances, now = _worst_dependence(group, chances, lambda each: margins(each, 1.0))
        failing.append(now < 0)
        if self.widening > 1:
            now = margins(chances, self.widening)
        failing.append(now < 0)
        for dial in self.offsets:
            tried = [margins(turned(chances, {dial: each}), self.widening) for each in _TRIED]
            best, now = _least([now, *tried])
            chances = turned(chances, {dial: np.array([0.0, *_TRIED])[best]})
        rates = [np.average(each, weights=weights) for each in (*failing, now < 0)]
        return chances, Costs(*np.maximum(np.diff(rates), 0.0).tolist())


def _least(options: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Per run, the option with the least margin, and that margin. A tie goes to the worst over all runs."""
    order = np.argsort([np.mean(each) for each in options], kind="stable")
    stacked = np.stack(options)[order]
    return order[np.argmin(stacked, axis=0)], stacked.min(axis=0)


def _worst_dependence(
    group: Sequence[Dial], chances: Chances, margins: Callable[[Chances], np.ndarray]
) -> tuple[Chances, np.ndarray]:
    """Noises in step are not the worst: their tails may take turns. So this is a union bound.

    Let each noise stop short of its worst u·w of probability, where the shares w sum to 1. All of them do so in at
    least 1 − u of the runs, however they depend on each other. So a row fails no more often than the least u at which
    it passes. Each run draws u, and 1 − u serves the opposite corner, where a second limit may lie.
    """
    luck, calm = ndtr(chances[group[0][0]][..., group[0][1]]), turned(chances, dict.fromkeys(group, 0.0))
    probes = [[margins(turned(calm, {dial: side * _PROBE})) for side in (1, -1)] for dial in group]
    effects = np.array([np.mean(np.abs(up - down)) for up, down in probes]) + np.finfo(float).tiny
    shares = _EVEN / len(group) + (1 - _EVEN) * effects / effects.sum()
    signs = np.array([1 - 2 * _least(pair)[0] for pair in probes])

    def corner(signs: np.ndarray, luck: np.ndarray) -> dict[Dial, np.ndarray]:
        return {dial: -sign * ndtri(share * luck) for dial, sign, share in zip(group, signs, shares, strict=True)}

    # Noises may act together otherwise than alone, as the factors of a product do.
    rarer = np.minimum(luck, 1 - luck)
    now = margins(turned(chances, corner(signs, rarer)))
    for index in range(len(group)):
        other = np.concatenate([signs[:index], -signs[index : index + 1], signs[index + 1 :]])
        flipped, now = _least([now, margins(turned(chances, corner(other, rarer)))])
        signs = np.where(flipped, other, signs)
    corners = corner(signs, luck), corner(-signs, 1 - luck)
    opposite, now = _least([margins(turned(chances, each)) for each in corners])
    return turned(chances, {dial: np.where(opposite, corners[1][dial], corners[0][dial]) for dial in group}), now
