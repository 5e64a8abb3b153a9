"""A bench that was measured in the order of an input. Any drift of the rig then passes for an effect of that input.

Only points that were measured again later can show a drift, or a hysteresis.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.diagnostics.features import FAR, Standardiser
from dpjax.system.study import Study, bench_place

_LEAST_ROWS, _LEAST_SHARE = 12, 0.2  # of a table, that a sweep has. Fewer may be in order by chance
_LEADING = 3  # rows that may come before it, as checks of the rig do
_FALSE_ALARMS = 0.005  # per output, that points which were measured again seem to disagree
_ENOUGH = 4  # such points, of which that can be shown
_ASKED = (5, 4, 3, 1, 2, 0)  # places along a sweep that a plan asks for again. Most steps go back, but not all


class Sweep(NamedTuple):
    signal: str
    rows: np.ndarray  # from about the table's start, which are in that signal's order within each unit
    revisits: np.ndarray  # later rows, at points that the sweep has met on the same unit
    to_repeat: np.ndarray  # a few rows of one unit, in another order

    @property
    def is_tested(self) -> bool:
        return len(self.revisits) >= _ENOUGH

    def disagrees(self, residuals: np.ndarray) -> bool:
        """Whether the residuals [rows] of the revisits are larger than the sweep's own."""
        if not self.is_tested:
            return False
        from scipy.stats import mannwhitneyu  # slow to load

        later, own = np.abs(residuals[self.revisits]), np.abs(residuals[self.rows])
        return bool(mannwhitneyu(later, own, alternative="greater", method="asymptotic").pvalue < _FALSE_ALARMS)


def _in_order(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Per column, the number of first rows in which it only rises, or only falls, within each group. 0 if it stays."""
    order = np.argsort(groups, kind="stable")
    steps = np.zeros(values.shape)
    steps[order[1:]] = np.diff(values[order], axis=0) * (np.diff(groups[order]) == 0)[:, None]
    is_in_order = ~((np.cumsum(steps > 0, axis=0) > 0) & (np.cumsum(steps < 0, axis=0) > 0))
    return is_in_order.sum(axis=0) * np.any(steps * is_in_order, axis=0)


def sweep_of(study: Study, name: str) -> Sweep | None:
    """None also for a log of a loop, whose state sets its own order, and for rows that are stated to be independent."""
    remarks, inputs = study.remarks[bench_place(name)], study.inputs_of(name)
    groups, least = remarks.shared_groups(len(inputs)), max(_LEAST_ROWS, _LEAST_SHARE * len(inputs))
    if remarks.independent or remarks.steps is not None or len(inputs) < least:
        return None
    lengths = np.array([_in_order(inputs[start:], groups[start:]) for start in range(_LEADING + 1)])
    start, axis = np.unravel_index(lengths.argmax(), lengths.shape)
    rows = start + np.arange(lengths.max())
    if len(rows) - len(np.unique(groups[rows])) + 1 < least:  # a unit's first row is in order whatever it holds
        return None
    later = np.arange(rows[-1] + 1, len(inputs))
    points = np.column_stack([Standardiser.of(inputs)(inputs), FAR * groups])
    swept = KDTree(np.unique(points[rows], axis=0))
    spacing = min(np.median(swept.query(swept.data, 2)[0][:, 1]), 1.0)
    revisits = later[swept.query(points[later])[0] <= spacing / 2]
    of_fullest = rows[groups[rows] == groups[rows][np.bincount(groups[rows])[groups[rows]].argmax()]]
    to_repeat = of_fullest[((np.array(_ASKED) + 0.75) / len(_ASKED) * len(of_fullest)).astype(int)]
    return Sweep(study.labels(study.components[name].inputs)[axis], rows, revisits, to_repeat)


def is_sorted_by_result(study: Study, name: str, outputs: np.ndarray) -> bool:
    """By an output [rows, columns] and by no input. Its order is then not that of the measurements."""
    groups = study.remarks[bench_place(name)].shared_groups(len(outputs))
    by_input, by_output = (_in_order(own, groups).max() for own in (study.inputs_of(name), outputs))
    return bool(by_output == len(outputs) > by_input)
