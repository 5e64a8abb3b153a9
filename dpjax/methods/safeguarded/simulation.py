"""What the simulation adds to the estimate. It may know of failures between bench rows, or just be wrong."""

import numpy as np

from dpjax.evidence.balancing import balance, effective_rows
from dpjax.evidence.features import Standardiser, evenly, nearest_rows, views
from dpjax.evidence.taming import tamed
from dpjax.evidence.witness import Witness, fit_emulator
from dpjax.system import columns
from dpjax.system.study import Study

_RUNS = 5_000  # of the simulation that are searched and emulated, which bounds the cost
_EXACT = 1e-9  # an error or distance below this is rounding, and then the benches prove nothing


def simulated_rate(study: Study, witness: Witness) -> tuple[float, float]:
    """The simulation's failure rate once its inputs follow the field, and the runs that it is worth."""
    fails, inputs = study.failure.fails(study.simulation), study.graph.inputs
    if not fails.any():
        return 0.0, len(fails)
    weights = balance(*tamed(*(columns.stack(each, inputs) for each in (study.simulation, witness.particles))))
    return float(weights @ fails), effective_rows(weights)


def _fails_nearby(runs: np.ndarray, fails: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the failing share of the simulated runs nearest to it."""
    distinct, point_of = np.unique(runs + 0.0, axis=0, return_inverse=True)
    shares = np.bincount(point_of.ravel(), fails) / np.bincount(point_of.ravel())
    standardise = Standardiser(distinct)
    return shares[nearest_rows(standardise(distinct), standardise(points))]


def _unvisited_share(study: Study, witness: Witness) -> float:
    """The share of the covered field that lies where the simulation fails, and that the weighted benches do not match.

    Each bench is searched along every signal and jointly. Its largest shortfall counts.
    """
    fails, total = evenly(study.failure.fails(study.simulation), _RUNS), 0.0
    for name, component in ((name, study.components[name]) for name in study.measured):
        runs = evenly(columns.stack(study.simulation, component.inputs), _RUNS)
        reaching = columns.stack(witness.particles, component.inputs)[~witness.uncovered | witness.uncovered.all()]
        bench = study.operating_points(name)
        # Not the witness, which leaves chance gaps open. They would count as places that the bench avoids.
        matched = balance(*tamed(bench, witness.covered[name]))
        runs, reaching, bench = tamed(runs, reaching, bench)
        points = np.concatenate([reaching, bench])
        signed = np.concatenate([np.full(len(reaching), 1 / len(reaching)), -matched])
        nearby = (_fails_nearby(runs[:, view], fails, points[:, view]) for view in views(runs.shape[1]))
        total += max(0.0, *(signed @ each for each in nearby))
    return float(total)


def _doubt(study: Study, witness: Witness) -> float:
    """The error with which the models can be read off the simulation, over their distance from the benches.

    Near 0, the benches prove the models wrong. At 1 they prove nothing: the models agree with them, or
    have cliffs and noise that hide what they would give at a bench row.
    """
    runs = columns.take(study.simulation, evenly(np.arange(columns.row_count(study.simulation)), _RUNS))
    errors, distances = [], []
    for name in study.measured:
        model, bench = fit_emulator(study, name, runs), study.inputs_of(name)
        scale = columns.spread(columns.stack(runs, study.outputs_of(name)))
        errors += list(model.error() / scale)
        # The median, as the simulation need not reach every bench row.
        distances += list(np.median(np.abs(model.trend(bench) - witness.emulators[name].trend(bench)), axis=0) / scale)
    return float(min(1.0, (np.linalg.norm(errors) + _EXACT) / (np.linalg.norm(distances) + _EXACT)))


def unrefuted_rate(study: Study, witness: Witness, simulated: float, measured: float) -> float:
    """How much of the `simulated` rate stands, where the benches allow at most the lower `measured` one.

    Without this, a gloomy model would outweigh any amount of data. It gives way only as far as the
    benches both contradict the models and have rows where the simulation fails.
    """
    least = min(simulated, measured + (1 - witness.uncovered.mean()) * _unvisited_share(study, witness))
    return float(least + _doubt(study, witness) * (simulated - least))
