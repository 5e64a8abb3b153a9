"""What the simulation adds to the estimate. It may know of failures between bench rows, or just be wrong."""

import numpy as np

from dpjax.diagnostics.balancing import balance, effective_rows
from dpjax.diagnostics.features import Standardiser, evenly, nearest_rows, views
from dpjax.diagnostics.winsorising import winsorised
from dpjax.methods.propagation.importance import Importance
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.selection import choose
from dpjax.surrogates.training import Measurements
from dpjax.system import columns
from dpjax.system.study import Study

_RUNS = 5_000  # of the simulation that are searched and fitted, which bounds the cost
_EXACT = 1e-9  # an error or distance below this is rounding, and then the benches prove nothing


def simulated_rate(study: Study, importance: Importance) -> tuple[float, float]:
    """The simulation's failure rate once its inputs follow the field, and its effective sample size."""
    fails, inputs = study.failure.fails(study.simulation), study.graph.inputs
    if not fails.any():
        return 0.0, len(fails)
    weights = balance(*winsorised(*(columns.stack(each, inputs) for each in (study.simulation, importance.particles))))
    return float(weights @ fails), effective_rows(weights)


def _fails_nearby(runs: np.ndarray, fails: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the failing share of the simulated runs nearest to it."""
    distinct, point_of = np.unique(runs + 0.0, axis=0, return_inverse=True)
    shares = np.bincount(point_of.ravel(), fails) / np.bincount(point_of.ravel())
    standardise = Standardiser.of(distinct)
    return shares[nearest_rows(standardise(distinct), standardise(points))]


def _unvisited_share(study: Study, importance: Importance) -> float:
    """The share of the covered field that lies where the simulation fails, and that the weighted benches do not match.

    Each bench is searched along every signal and jointly. Its largest shortfall counts.
    """
    fails, total = evenly(study.failure.fails(study.simulation), _RUNS), 0.0
    for name, component in ((name, study.components[name]) for name in study.measured):
        runs = evenly(columns.stack(study.simulation, component.inputs), _RUNS)
        reaching = columns.stack(importance.particles, component.inputs)[
            ~importance.uncovered | importance.uncovered.all()
        ]
        bench = study.operating_points(name)
        # Not the importance weights, which leave chance gaps open. Those would count as places that the bench avoids.
        matched = balance(*winsorised(bench, importance.covered[name]))
        runs, reaching, bench = winsorised(runs, reaching, bench)
        points = np.concatenate([reaching, bench])
        signed = np.concatenate([np.full(len(reaching), 1 / len(reaching)), -matched])
        nearby = (_fails_nearby(runs[:, view], fails, points[:, view]) for view in views(runs.shape[1]))
        total += max(0.0, *(signed @ each for each in nearby))
    return float(total)


def _doubt(study: Study, importance: Importance) -> float:
    """The error with which the models can be read off the simulation, over their distance from the benches.

    Near 0, the benches prove the models wrong. At 1 they prove nothing: the models agree with them, or
    have cliffs and noise that hide what they would give at a bench row.
    """
    index = evenly(np.arange(columns.row_count(study.simulation)), _RUNS)
    runs = columns.take(study.simulation, index)
    errors, distances = [], []
    for name in study.measured:
        read, bench = Measurements.plain(study.inputs_of(name, runs), np.zeros(len(index))), study.inputs_of(name)
        outputs = columns.stack(runs, study.outputs_of(name))
        real = columns.stack(importance.fitted.alone(name, bench), study.outputs_of(name))
        for simulated, on_bench, scale in zip(outputs.T, real.T, columns.spread(outputs), strict=True):
            measured = read._replace(values=simulated)
            model = Regression.of(measured, choose(measured, may_grow=False))
            errors.append(np.sqrt(np.mean(model.residuals**2)) / scale)
            # The median, as the simulation need not reach every bench row.
            distances.append(np.median(np.abs(model.trend(model.locate(bench)) - on_bench)) / scale)
    return float(min(1.0, (np.linalg.norm(errors) + _EXACT) / (np.linalg.norm(distances) + _EXACT)))


def unrefuted_rate(study: Study, importance: Importance, simulated: float, measured: float) -> float:
    """How much of the `simulated` rate stands, where the benches allow at most the lower `measured` one.

    Without this, a pessimistic model would outweigh any amount of data. It gives way only as far as the
    benches both contradict the models and have rows where the simulation fails.
    """
    least = min(simulated, measured + (1 - importance.uncovered.mean()) * _unvisited_share(study, importance))
    return float(least + _doubt(study, importance) * (simulated - least))
