"""Sensors that round, and those that clip: more rows at exactly an output's extreme than its other values explain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from dpjax.diagnostics.features import Standardiser
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.failure import Polygon, limits_of
from dpjax.system.rows import is_among
from dpjax.system.study import Study, bench_place

_FALSE_ALARMS = 0.02  # per end of an output
_LEAST_VALUES = 5  # an output with fewer takes levels, and is no reading of a quantity
_STEEPER = 2.0  # a coarse reading's outermost step may hold this many times the ties of those next to it
_APART = 5.0  # times the spacing of the readings after them
_DIGITS, _STORED = 12, 1e-7  # that are looked at, and the share by which single precision misses them
_ON_STEP = 0.01  # of a step, by which a stored reading may miss it
_COARSE = 0.05  # of an output's spread. A finer step moves no rate by much
_INSIDE = 1e-6  # of an output's spread


def resolution(values: np.ndarray) -> float:
    """The step of a coarse sensor, or 0 if the values keep to none."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < _LEAST_VALUES - 1:
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.all(np.abs(steps - np.round(steps)) < _ON_STEP) and np.median(steps) < 10 else 0.0


def _last_digit(values: np.ndarray) -> float:
    """The unit of the last decimal that these values were written with."""
    for power in range(int(np.log10(np.abs(values).max())), -_DIGITS, -1):
        if np.allclose(scaled := values / 10.0**power, np.round(scaled), _STORED, 0):
            return 10.0**power
    return 0.0


def _is_pile(levels: np.ndarray, counts: np.ndarray) -> bool:
    """Of the first among an output's values, by the ties of the nearest ones that have as many in all."""
    own, ties = counts[0] - 1, np.cumsum(counts[1:] - 1)
    near = min(np.searchsorted(ties, own), len(ties) - 1)
    chance = betainc(own, ties[near] + 0.5, _STEEPER / (_STEEPER + near + 1)) if own else 1.0
    if not ties[_LEAST_VALUES - 2]:
        spacing = abs(levels[_LEAST_VALUES - 1] - levels[0]) / (_LEAST_VALUES - 1)
        # Readings tie by their rounding, or because the rig dwells on some values.
        rounding, dwelling = (
            max(_last_digit(levels), resolution(levels)) / spacing,
            np.mean(counts[1 : len(counts) // 2] > 1),
        )
        chance = min(chance, min(max(rounding, dwelling), 1.0) ** own)
    return bool(chance < _FALSE_ALARMS)


def _is_off(values: np.ndarray, side: int) -> bool:
    """Whether a pile at 0 stands apart from the other readings, as when a machine is off. Those run up to a clip."""
    others = np.sort(-side * values[values != 0])
    count = min(max(len(values) - len(others), _LEAST_VALUES - 1), len(others) // 2)
    first = count // 4 + 1  # a few readings may have been taken on the way
    return bool(others[first - 1] / first > _APART * (others[first + count - 1] - others[first - 1]) / count)


class Clip(NamedTuple):
    component: str
    column: int  # among its outputs
    label: str
    value: float
    side: int  # 1 at the top and −1 at the bottom
    rows: np.ndarray  # [bench rows], whether each was clipped
    edge: float  # just inside the value
    hides: bool  # whether the system fails depends on how far beyond it the signal lies

    def room(self, outputs: np.ndarray) -> np.ndarray:
        """For outputs [..., columns]. It is negative beyond the clip."""
        return self.side * (self.edge - outputs[..., self.column])

    def note(self, share: float, counted: bool = True) -> Note:
        place = {"component": self.component, "signal": self.label, "value": self.value, "top": self.side > 0}
        return Note("clipped", **place, rows=np.sum(self.rows), share=share, counted=counted)


def _limits_on(study: Study, signal: str, side: int) -> list[float]:
    """Where the signal matters toward this side: at its limits, and everywhere if a component reads it."""
    if any(signal in each.inputs for each in study.components.values()) or isinstance(study.failure, Polygon):
        return [side * np.inf]
    return [limit for axis in limits_of(study.failure) if axis.signal == signal for limit in axis.thresholds]


def find_clips(study: Study, name: str) -> Iterator[Clip]:
    """But for those that the study calls real, and those at an end that is far from mattering."""
    if name not in study.measured:
        return
    signals, real = study.outputs_of(name), study.remarks[bench_place(name)].real_values
    point_of = np.unique(study.inputs_of(name) + 0.0, axis=0, return_inverse=True)[1].ravel()
    owners = [signal for signal in signals for _ in study.labels([signal])]
    outputs = zip(owners, study.labels(signals), columns.stack(study.benches[name], signals).T, strict=True)
    for column, (signal, label, values) in enumerate(outputs):
        # Where repeats always read the same, their ties say nothing.
        distinct = np.unique(np.column_stack([point_of, values]), axis=0)[:, 1]
        levels, counts = np.unique(values if len(distinct) > point_of.max() + 1 else distinct, return_counts=True)
        if len(levels) < _LEAST_VALUES or signal in study.series:
            continue
        for side in (-1, 1):
            value = levels[::-side][:1]
            if not _is_pile(levels[::-side], counts[::-side]) or is_among(value, real).any():
                continue
            if value[0] == 0 and _is_off(values, side):
                continue
            hides = any(side * (limit - value[0]) >= 0 for limit in _limits_on(study, signal, side))
            # A clip just past a limit hides no result, but it bends a fit where that matters most.
            guarded = (
                axis.above if side > 0 else axis.below for axis in limits_of(study.failure) if axis.signal == signal
            )
            if hides or any(limit is not None for limit in guarded):
                step = resolution(values) * (counts[1:-1].max() > 1)
                edge = value[0] - side * max(step / 2, _INSIDE * np.std(values))
                yield Clip(name, column, label, float(value[0]), side, values == value[0], float(edge), hides)


def _is_free(values: np.ndarray) -> bool:
    return len(np.unique(values)) >= _LEAST_VALUES and not resolution(values)


def coarse_steps(study: Study, name: str, modelled: np.ndarray | None) -> dict[int, float]:
    """By column, the step of each output that its sensor rounds. In the simulation and on later benches it is free.

    `modelled` [rows, columns] are the model's outputs on the bench.
    """
    found, signals, inputs = {}, study.outputs_of(name), Standardiser.of(bench := study.inputs_of(name))(bench)
    others = (study.simulation, *(study.benches[each] for each in study.measured if each != name))
    for column, (signal, axis) in enumerate((s, i) for s in signals for i in range(study.simulation[s].shape[1])):
        values = study.benches[name][signal][:, axis]
        if (step := resolution(values)) <= _COARSE * np.std(values):
            continue
        # A regular design gives even steps too. But a rounding error is one that no plain formula explains.
        terms = np.column_stack([np.ones(len(values)), inputs, inputs**2, *([] if modelled is None else [modelled])])
        rounded = np.std(values - terms @ np.linalg.lstsq(terms, values, rcond=1e-12)[0]) > _COARSE * step
        if rounded and all(_is_free(each[signal][:, axis]) for each in others if signal in each):
            found[column] = step
    return found
