"""What a method can say about measurements that have not been made yet."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.features import MOST_LEVELS, Standardiser, evenly
from dpjax.diagnostics.winsorising import winsorised
from dpjax.results.records import Coverage
from dpjax.results.result import Result
from dpjax.system import columns
from dpjax.system.study import Study

FIELD = "input"  # stands for the field among the components, none of which can have this name
Rows = Mapping[str, int]  # new ones, by component or FIELD. New units stand under `unit_of` their component

_COVERED = 0.5  # standard deviations around a new row, within which it is expected to cover the field
_UNCOVERED_POINTS = 300
_PRACTICE = {
    "by_dependence": "Measure the components that share noise together, as one",
    "by_system_tests": "Run the whole system more often, to see whether its noise is as wide as these runs suggest",
    "by_offsets": "Calibrate the sensors",
    "beyond_clip": "Measure again with a sensor that does not clip",
}


def unit_of(component: str) -> str:
    return f"{component}->unit"  # no component can have such a name


class Forecast(NamedTuple):
    low: float
    likely: float
    high: float


class Fix(NamedTuple):
    action: str
    saving: float  # of F_max, if this alone were done in full

    @classmethod
    def of_gaps(cls, name: str, coverage: Coverage, saving: float) -> "Fix":
        first, *others = coverage.gaps
        return cls(f"Measure {name} at {first}" + ", and in its other gaps" * bool(others), saving)

    @classmethod
    def of_practice(cls, result: Result) -> list["Fix"]:
        codes = ((getattr(term.label, "code", None), term.value) for term in result.terms)
        return [cls(_PRACTICE[code], value) for code, value in codes if code in _PRACTICE]

    @classmethod
    def of_system(cls, saving: float) -> "Fix":
        return cls("Change the system, so that the failures in the data go", saving)


class Forecaster(abc.ABC):
    """Attributes:
    rows_per_unit: That a new unit takes, for each component of which more units would lower the bound.
    """

    rows_per_unit: Mapping[str, int] = {}

    def all_rows(self, rows: Rows) -> dict[str, int]:
        """By table, with those that the new units take."""
        tables = {name: count for name, count in rows.items() if name not in map(unit_of, self.rows_per_unit)}
        return tables | {
            name: rows.get(name, 0) + each * rows.get(unit_of(name), 0) for name, each in self.rows_per_unit.items()
        }

    @abc.abstractmethod
    def points(self, component: str, count: int) -> np.ndarray:
        """The inputs [count, dimensions] at which to measure it next. A larger count begins with the same ones."""

    @abc.abstractmethod
    def forecast(self, rows: Rows) -> Forecast:
        """F_max after tuning, once these have been measured."""

    def guide(self, rows: Rows) -> float:
        """What sharing the rows out minimises. It must fall with any row that is of use."""
        return self.forecast(rows).likely

    @abc.abstractmethod
    def fixes(self, result: Result) -> list[Fix]:
        """What each cause costs in this result of the method."""


def allowed(study: Study, component: str, points: np.ndarray) -> np.ndarray:
    """The points, moved inside the limits that the study states."""
    table = columns.unstack(points, study.components[component].inputs, study.simulation)
    return np.hstack(
        [np.clip(values, *study.limits[name]) if name in study.limits else values for name, values in table.items()]
    )


def is_stepped(reaching: np.ndarray) -> np.ndarray:
    """Per input, whether real use [runs, inputs] keeps to a few values, so that a planned point must too."""
    return np.array([len(np.unique(values)) <= MOST_LEVELS for values in reaching.T])


def covering(
    study: Study, component: str, uncovered: np.ndarray, most: int, spacing: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Points among the `uncovered` ones, each the best given those before it, and the share that each adds.

    A point is taken to cover its surroundings, along the inputs on which they lie outside the bench.
    """
    bench, targets = study.inputs_of(component), evenly(uncovered, _UNCOVERED_POINTS)
    if not len(targets):
        return targets, np.zeros(0)
    candidates = allowed(study, component, targets)
    rows, at, options = winsorised(bench, targets, candidates)
    standardise = Standardiser.of(np.concatenate([rows, evenly(at, len(rows))]))
    rows, at, options = standardise(rows), standardise(at), standardise(options)
    beyond = (at < rows.min(axis=0)) | (at > rows.max(axis=0))
    judged = np.where(beyond.any(axis=1, keepdims=True), beyond, True)  # the inputs that make each target uncovered
    radius = spacing * _COVERED * np.sqrt(judged.sum(axis=1))
    covers = np.array([np.linalg.norm((at - each) * judged, axis=1) < radius for each in options])
    chosen: list[int] = []
    shares, left = [], np.ones(len(at), bool)
    while len(chosen) < most and (gains := np.sum(covers & left, axis=1)).any():
        # Of equals, the outermost, since a bench covers what lies between its rows better than what lies beyond.
        chosen.append(np.lexsort([np.linalg.norm(options, axis=1), gains])[-1])
        shares.append(gains[chosen[-1]] / len(at))
        left &= ~covers[chosen[-1]]
    return candidates[chosen], np.array(shares)
