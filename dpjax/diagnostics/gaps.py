"""From the runs that a bench does not cover to ranges that are worth taking to the rig."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.coverage import Domain
from dpjax.diagnostics.features import MOST_LEVELS
from dpjax.diagnostics.winsorising import bulk
from dpjax.results.records import Gap
from dpjax.system.study import Study

_WORTHWHILE = 0.2  # of the span of the bench's bulk. The next field rows will not lie where these few did
_NAMED = 1e-3  # of the weight of a gap's heaviest run, below which a run has no say in where the gap ends
_DIGITS = 9
JOINTLY = -1  # in place of the number of a gap along one input. Lower numbers are the dwellings and the doubts


class Extent(NamedTuple):
    """Of some runs' inputs."""

    share: float  # of the field
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray) -> "Extent":
        named = points[weights >= _NAMED * weights.max()]
        return cls(float(weights.sum()), named.min(axis=0), named.max(axis=0))

    @classmethod
    def joined(cls, extents: Iterable["Extent"]) -> "Extent":
        shares, lows, highs = zip(*extents, strict=True)
        return cls(sum(shares), np.min(lows, axis=0), np.max(highs, axis=0))

    def as_gap(self, labels: list[str], axes: Iterable[int] | None = None) -> Gap:
        named = range(len(labels)) if axes is None else axes
        return Gap({labels[axis]: (float(self.low[axis]), float(self.high[axis])) for axis in named}, self.share)


def members(domain: Domain, outside: np.ndarray) -> dict[int, np.ndarray]:
    """By the number of a gap, which of these points [rows, inputs] lie in it. All are outside the domain."""
    masks = dict(enumerate(domain.gaps.hold(outside.T)))
    narrow = [dwelling.holds(outside) for dwelling in domain.dwellings]
    for number, inside in enumerate([*narrow, *(domain.doubts.hold(outside) if domain.doubts else ())], start=1):
        masks[JOINTLY - number] = inside & ~np.any(list(masks.values()), axis=0)
    masks[JOINTLY] = ~np.any(list(masks.values()), axis=0)
    return {number: mask for number, mask in masks.items() if mask.any()}


def extents(domain: Domain, outside: np.ndarray, weights: np.ndarray) -> dict[int, Extent]:
    return {number: Extent.of(outside[mask], weights[mask]) for number, mask in members(domain, outside).items()}


def named_gaps(study: Study, component: str, domain: Domain, in_blocks: list[dict[int, Extent]]) -> tuple[Gap, ...]:
    """Largest first, from the `extents` in each block of runs."""
    gaps, labels = [], study.labels(study.components[component].inputs)
    narrow: list[Iterable[int]] = [dwelling.axes for dwelling in domain.dwellings]
    narrow += domain.doubts.axes if domain.doubts else ()
    for number in sorted(set().union(*in_blocks)):
        whole, least = Extent.joined(own[number] for own in in_blocks if number in own), least_values(study, component)
        possible = Extent(whole.share, np.maximum(whole.low, least), np.maximum(whole.high, least))
        if number < JOINTLY:  # only a row within it helps
            gaps.append(possible.as_gap(labels, narrow[JOINTLY - number - 1]))
        else:
            gap = possible.as_gap(labels, None if number == JOINTLY else [domain.gaps.axis[number]])
            gaps.append(_worth_measuring(study, component, gap))
    return tuple(sorted(gaps, key=lambda gap: -float(f"{gap.share:.{_DIGITS}g}")))


def least_values(study: Study, component: str) -> np.ndarray:
    """Per input. A signal that no table shows below 0 probably cannot go there, unless its limits say so."""
    least, tables = [], (*study.benches.values(), study.whole_field)
    for name in study.components[component].inputs:
        values = [table[name].reshape(-1, study.simulation[name].shape[1]) for table in tables if name in table]
        negative = np.any([each.min(axis=0) < 0 for each in values], axis=0)
        least.append(np.where(negative | (name in study.limits), -np.inf, 0.0))
    return np.concatenate(least)


def _worth_measuring(study: Study, component: str, gap: Gap) -> Gap:
    """A narrow range grows to a worthwhile width: from the bench's end outward, or else to both sides."""
    inputs = study.components[component].inputs
    benches = dict(zip(study.labels(inputs), study.inputs_of(component).T, strict=True))
    signals = {label: name for name in inputs for label in study.labels([name])}
    ranges = dict(gap.ranges)
    for label, (low, high) in gap.ranges.items():
        bench = benches[label]
        width = _WORTHWHILE * float(np.ptp(bulk(bench)))
        if high - low >= width or len(np.unique(bench)) <= MOST_LEVELS:
            continue
        if 0 < low - bench.max() < width / _WORTHWHILE:
            ends = bench.max(), max(high + width / 2, bench.max() + width)
        elif 0 < bench.min() - high < width / _WORTHWHILE:
            ends = min(low - width / 2, bench.min() - width), bench.min()
        else:
            ends = (low + high - width) / 2, (low + high + width) / 2
        # Benches end at round numbers, where the last digit of a power or a quotient must not decide.
        step = 10.0 ** np.floor(round(np.log10(width), _DIGITS) - 1)
        # A signal that has never been negative probably cannot be.
        least, most = study.limits.get(signals[label], (0.0 if min(low, bench.min()) >= 0 else -np.inf, np.inf))
        if signals[label] not in study.graph.inputs:  # nor need a component's output ever go beyond all its readings
            read = [
                study.benches[name][signals[label]]
                for name in study.components
                if signals[label] in study.benches[name]
            ]
            least, most = max(least, min(map(np.min, read))), min(most, max(map(np.max, read)))
        rounded = np.floor(round(ends[0] / step, _DIGITS)) * step, np.ceil(round(ends[1] / step, _DIGITS)) * step
        ranges[label] = float(min(max(rounded[0], least), low)), float(max(min(rounded[1], most), high))
    return dataclasses.replace(gap, ranges=ranges)
