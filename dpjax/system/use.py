"""A field whose rows have shares: one with weights, or a complete one."""

from typing import NamedTuple

import numpy as np

from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.rows import Remarks

LEAST_SHARES = 4_000  # rows of equal weight, into which such a field is cut where those are needed


def in_proportion(weights: np.ndarray, count: int) -> np.ndarray:
    """So many rows, each as often as its weight says, to within one. Equal weights keep a table of that length."""
    ends = np.cumsum(weights / weights.max())
    return np.searchsorted(ends, (np.arange(count) + 0.5) * (ends[-1] / count))


class Use(NamedTuple):
    rows: np.ndarray  # of the field
    shares: np.ndarray  # above 0, with a sum of 1

    @classmethod
    def of(cls, field: Table, remarks: Remarks) -> "Use | None":
        """The order of a complete table means nothing, and nor does how equal rows are summed up."""
        if remarks.weights is None and not remarks.complete:
            return None
        weights = np.ones(columns.row_count(field)) if remarks.weights is None else remarks.weights
        rows = np.flatnonzero(weights)
        if not remarks.complete:
            return cls(rows, weights[rows] / weights.sum())
        keys = [each[rows] + 0.0 for each in field.values() if each.dtype.kind == "f"]
        keys += [columns.first_rows(each[rows])[:, None] + 0.0 for each in field.values() if each.dtype.kind != "f"]
        _, first, kind_of = np.unique(np.hstack(keys), axis=0, return_index=True, return_inverse=True)
        return cls(rows[first], np.bincount(kind_of.ravel(), weights[rows]) / weights.sum())

    def sample(self, count: int) -> np.ndarray:
        """Rows of equal weight. They are shuffled, so that no even choice among them falls in step with a grid."""
        return named_generator(0, "use").permutation(self.rows[in_proportion(self.shares, count)])


def typical_rows(field: Table, use: Use | None, count: int) -> Table:
    """Up to so many, of equal weight and from all over the field."""
    rows = columns.row_count(field)
    return columns.take(field, use.sample(count) if use else np.linspace(0, rows - 1, min(rows, count)).astype(int))
