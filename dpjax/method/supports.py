"""What a component's programs choose weights for: operating points, or under the default method, cells."""

from typing import NamedTuple

import numpy as np

from dpjax import limits
from dpjax.method.edge_terms import Support
from dpjax.mmd import Pool
from dpjax.safeguards.witness import Witness
from dpjax.system.study import Study


class Weighting(NamedTuple):
    """How one component's bench rows share the weights of its programs."""

    rows: Pool  # for its outputs, which differ between repeats
    points: Pool  # for its inputs, over its operating points
    low_rank: bool

    def on_inputs(self, points: np.ndarray) -> Support:
        return self._support(points, self.points)

    def on_outputs(self, rows: np.ndarray) -> Support:
        return self._support(rows, self.rows)

    def average(self, values: np.ndarray) -> np.ndarray:
        """One value per operating point -> one per weight."""
        return np.bincount(self.points.groups, self.points.shares * values)

    def _support(self, points: np.ndarray, pool: Pool) -> Support:
        alone = np.array_equal(pool.groups, np.arange(len(points)))
        return Support(points, None if alone else pool, self.low_rank)


def _weighting(groups: np.ndarray, points: Pool, low_rank: bool) -> Weighting:
    shares = (points.shares / np.bincount(groups))[groups]
    return Weighting(Pool(points.groups[groups], shares, points.count), points, low_rank)


def by_operating_point(study: Study, name: str) -> Weighting:
    groups = study._groups(name)
    count = int(groups.max()) + 1
    # The search keeps every repeat, and an exact G costs the square of the rows at each step.
    low_rank = count > limits.FULL_SDP_ROWS or len(groups) > 4 * limits.FULL_SDP_ROWS
    return _weighting(groups, Pool(np.arange(count), np.ones(count), count), low_rank)


def by_cell(study: Study, name: str, witness: Witness) -> Weighting:
    """Within a cell, weights keep the witness's proportions. So the witness is still one of the choices."""
    cells, weights = witness.cells[name], witness.weights[name] + 1e-300
    points = Pool(cells, weights / np.bincount(cells, weights)[cells], int(cells.max()) + 1)
    return _weighting(study._groups(name), points, low_rank=False)
