"""Signs that a model has seen its bench rows.

A model that has not seen them is independent of their noise. One that has shows it in one of two ways. A close fit
takes up the noise's slow parts, so its errors cancel among neighbouring rows better than chance allows. A cautious fit
goes part of the way toward each row, so it is rough in the very pattern of its errors.

The first is typical of regressions and networks, and the second of trees and forests. Both signs are weak below about
100 operating points, and often miss a model that averages near rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import betainc, ndtr

from dpjax.diagnostics.dependence import normal_scores
from dpjax.diagnostics.features import Standardiser, evenly
from dpjax.diagnostics.sensors import resolution
from dpjax.diagnostics.winsorising import without_outliers
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.study import Study

_FALSE_ALARMS = 0.02  # per study
_MATCHING = 1e-4  # of an output's spread. A file's digits or single precision leave less, and no physics does
_LANDMARKS = 400
_SLOW_SHARES = (0.1, 0.2, 0.4)  # of the operating points, or of the landmarks: the numbers of slow functions tried
_NOISY = 0.55  # of the roughness that noise has, which the errors must have
_TAKEN_UP = 0.3  # of that, which the model must have. Less would not bias a bound
_LEAST_POINTS = 20
_CALLED_ROWS = 2_000  # up to which a model is run on its bench for this test alone


def _slow_functions(points: np.ndarray) -> np.ndarray:
    """[points, functions], orthonormal and slowest first: a constant, the inputs, then a kernel's eigenfunctions."""
    points = Standardiser.of(points := without_outliers(points)[0])(points)
    landmarks = evenly(points, _LANDMARKS)
    # No two axes are scaled alike, so that a regular design has no eigenvalues between which rounding must choose.
    scale = np.sqrt(points.shape[1]) * (1 + 0.05 * np.sqrt(np.arange(points.shape[1])))
    own, near = (np.exp(-cdist(each / scale, landmarks / scale)) for each in (landmarks, points))
    slow = near @ np.linalg.eigh(own)[1][:, ::-1][:, : int(_SLOW_SHARES[-1] * len(landmarks))]
    return np.linalg.qr(np.hstack([np.ones((len(points), 1)), points[:, np.ptp(points, axis=0) > 0], slow]))[0]


def _cancelling(errors: np.ndarray, model: np.ndarray, slow: np.ndarray) -> list[float]:
    """The chances that noise puts as little into the slowest functions. An error that is smooth only adds to them."""
    rows, counts = len(errors), (np.array(_SLOW_SHARES) * min(len(errors), _LANDMARKS)).astype(int)
    shares = np.cumsum((errors @ slow) ** 2)[counts - 1] / np.sum(errors**2)
    # A symmetric design can hide a smooth error from the slowest functions, but not from all of them.
    if betainc(counts[-1] / 2, (rows - counts[-1]) / 2, min(shares[-1], 1.0)) > 1 - _FALSE_ALARMS:
        return []
    # Least squares leaves no offset and no wrong gain at all.
    line = np.linalg.qr(np.column_stack([np.ones(rows), model - model.mean()])[:, : 1 + bool(np.ptp(model))])[0]
    counts, shares = (
        np.append(counts, line.shape[1]),
        np.append(shares, np.sum((errors @ line) ** 2) / np.sum(errors**2)),
    )
    return betainc(counts / 2, (rows - counts) / 2, shares).tolist()


def _following(errors: np.ndarray, model: np.ndarray, slow: np.ndarray) -> float:
    """The chance that a model's roughness follows noise as closely as it does its errors, beyond a wrong gain."""
    centred = model - model.mean()
    errors = errors - centred * max(errors @ centred / max(centred @ centred, np.finfo(float).tiny), 0.0)
    left, rough = (each - slow @ (each @ slow) for each in (errors, model))
    spare = len(errors) - slow.shape[1]
    if np.var(left) <= _NOISY * np.var(errors) * spare / len(errors) or np.var(rough) <= _TAKEN_UP * np.var(left):
        return 1.0
    alike = np.corrcoef(normal_scores(left), normal_scores(rough))[0, 1]
    return float(ndtr(-alike * np.sqrt(spare)))


def _chance(errors: np.ndarray, model: np.ndarray, slow: np.ndarray) -> float:
    return (len(_SLOW_SHARES) + 2) * min([*_cancelling(errors, model, slow), _following(errors, model, slow)])


def on_bench(study: Study, name: str) -> np.ndarray | None:
    """The model's outputs at the bench rows, where they can be had without a fit."""
    bench = study.inputs_of(name) + 0.0
    if study.callable_model(name) and len(bench) <= _CALLED_ROWS:
        try:
            return study.modelled(name, bench)
        except Exception:  # nothing else needs it to run there, and it may fail in any way
            return None
    runs = {bytes(row): index for index, row in enumerate(study.inputs_of(name, study.simulation) + 0.0)}
    rows = [runs.get(bytes(row), -1) for row in bench]
    return columns.stack(study.simulation, study.outputs_of(name))[rows] if min(rows) >= 0 else None


def testable(study: Study, name: str) -> bool:
    """Whether a fit would show: the model's own outputs are known, at enough of the bench's points."""
    return len(study.operating_points(name)) >= _LEAST_POINTS and on_bench(study, name) is not None


def signs_of_fitting(study: Study, name: str, modelled: np.ndarray | None) -> Iterator[Note]:
    """`modelled` [rows, columns] are the model's outputs on the bench."""
    if modelled is None or study.components[name].calibrated or not np.all(np.isfinite(modelled)):
        return
    signals = study.outputs_of(name)
    points, point_of = np.unique(study.inputs_of(name) + 0.0, axis=0, return_inverse=True)
    measured, counts = columns.stack(study.benches[name], signals), np.bincount(point_of := point_of.ravel())
    # A map of a bench with repeats passes through their means.
    errors, modelled = (
        np.column_stack([np.bincount(point_of, each) / counts for each in table.T])
        for table in (measured - modelled, modelled)
    )
    matching = np.max(np.abs(errors), axis=0) <= _MATCHING * columns.spread(without_outliers(measured)[0])
    labels, varying = np.array(study.labels(signals)), np.ptp(measured, axis=0) > 0
    if matching.all() or np.any(matching & varying):
        yield Note("matches_bench", component=name, signals=labels[matching])
    elif len(points) >= _LEAST_POINTS:
        slow, level = _slow_functions(points), _FALSE_ALARMS / len(study.measured) / len(labels)
        # What rounding alone leaves is no noise, and cancels along an even sweep.
        rounded = np.std(errors, axis=0) <= [resolution(each) / 3 for each in measured.T]
        tested = np.flatnonzero(~matching & ~rounded)
        if found := [column for column in tested if _chance(errors[:, column], modelled[:, column], slow) < level]:
            yield Note("looks_fitted", component=name, signals=labels[found])
