"""The coordinates and the box of a search."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dpjax.methods.interface import Method
from dpjax.methods.own_numbers import REACH, Coordinates, own_key
from dpjax.system.graph import INPUT, OUTPUT


class Space:
    """All that is tuned as one vector, free of units.

    The log-lengthscales come first, measured from their data-scaled values. The kernels' own numbers follow. Those on
    an edge to the outputs stay as they are, since they could make the kernel finer than the grid.

    Attributes:
        edges: For each coordinate, its edge among the tunable ones, or −1 for an own number.
        is_own_number: For each coordinate.
        stays: The coordinates that a jump leaves as they are: those own numbers, and the edges to the outputs.
    """

    def __init__(self, method: Method) -> None:
        self.method, outputs = method, [edge.name for edge in method.study.graph.into(OUTPUT)]
        self.own = {
            own_key(name): Coordinates.of(method.kernels[name]) for name in method.learned if name not in outputs
        }
        scales = [method.scales[name] for name in method.tunable]
        zeros = np.zeros(sum(len(each.initial) for each in self.own.values()))
        last = zeros, zeros, zeros - REACH, zeros + REACH
        self.natural, *others = (np.concatenate(parts) for parts in zip(*scales, last, strict=True))
        self.initial, self.lowest, self.highest = (each - self.natural for each in others)
        self.edges = np.repeat([*range(len(scales)), -1], [*(len(each.natural) for each in scales), len(zeros)])
        self.is_own_number = self.edges < 0
        self.stays = np.array([i < 0 or method.tunable[i] in outputs for i in self.edges], bool)

    @functools.cached_property
    def routes(self) -> list[np.ndarray]:
        """For each edge from the inputs, the lengthscales on its way to the outputs, by the fewest edges."""
        graph, ways = self.method.study.graph, {OUTPUT: list[str]()}
        for name in reversed(graph.order):
            ways[name] = min(([edge.name, *ways[edge.target]] for edge in graph.out_of(name)), key=len)
        names = np.array(self.method.tunable)[self.edges]
        found = sorted(([edge.name, *ways[edge.target]] for edge in graph.out_of(INPUT)), key=len)
        return [np.isin(names, each) & ~self.is_own_number for each in found]

    def clip(self, point: Any) -> np.ndarray:
        return np.clip(np.asarray(point, float), self.lowest, self.highest)

    def _own_points(self, point: Any) -> Iterator[tuple[str, Coordinates, Any]]:
        end = np.count_nonzero(~self.is_own_number)
        for key, own in self.own.items():
            yield key, own, point[end : (end := end + len(own.initial))]

    def tuned(self, point: Any) -> dict[str, Any]:
        """The entries of `LogScales` that a search moves."""
        logs = self.natural + point
        lengths = {name: logs[np.flatnonzero(self.edges == i)] for i, name in enumerate(self.method.tunable)}
        return lengths | {key: own.numbers(at) for key, own, at in self._own_points(point)}

    def log_scales(self, point: np.ndarray) -> dict[str, np.ndarray]:
        return self.method.initial | self.tuned(point)

    def gradient(self, point: np.ndarray, by_entry: Mapping[str, Any]) -> np.ndarray:
        of_own = [by_entry[key] * own.slopes(at) for key, own, at in self._own_points(point)]
        return np.nan_to_num(np.concatenate([[], *(by_entry[name] for name in self.method.tunable), *of_own]))
