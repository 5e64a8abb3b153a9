"""What the simulation adds to the estimate. It may know of failures between bench rows, or just be wrong."""

import numpy as np
from scipy.spatial import KDTree

from dpjax.safeguards.balancing import balance
from dpjax.safeguards.features import Standardiser, evenly, views
from dpjax.safeguards.witness import Witness, operating_points
from dpjax.system import columns
from dpjax.system.study import Study

_RUNS = 5_000


def simulated_rate(study: Study, witness: Witness) -> float:
    """The simulation's failure rate once its inputs follow the field."""
    fails, inputs = study.failure.fails(study.simulation), study._graph.inputs
    if not fails.any():
        return 0.0
    return float(balance(columns.stack(study.simulation, inputs), columns.stack(witness.particles, inputs)) @ fails)


def _fails_nearby(runs: np.ndarray, fails: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the failing share of the simulated runs nearest to it."""
    distinct, point_of = np.unique(runs + 0.0, axis=0, return_inverse=True)
    shares = np.bincount(point_of.ravel(), fails) / np.bincount(point_of.ravel())
    standardise = Standardiser(distinct)
    return shares[KDTree(standardise(distinct)).query(np.clip(standardise(points), -1e6, 1e6))[1]]


def unvisited_share(study: Study, witness: Witness) -> float:
    """The share of the covered field that lies where the simulation fails, and that the witness does not match.

    Each bench is searched along every signal and jointly. Its largest shortfall counts.
    """
    fails, total = evenly(study.failure.fails(study.simulation), _RUNS), 0.0
    for name, component in study._components.items():
        runs = evenly(columns.stack(study.simulation, component.inputs), _RUNS)
        reaching = columns.stack(witness.particles, component.inputs)[~witness.uncovered]
        bench = operating_points(study, name, columns.stack(study.benches[name], component.inputs))
        points = np.concatenate([reaching, bench])
        signed = np.concatenate([np.full(len(reaching), 1 / len(reaching)), -witness.weights[name]])
        nearby = (_fails_nearby(runs[:, view], fails, points[:, view]) for view in views(runs.shape[1]))
        total += max(0.0, *(signed @ each for each in nearby))
    return float(total)
