"""Whether an output's kernel should have a projection, and onto how many directions.

Directions are sought on the very rows that would test them, so leave-one-out residuals flatter them. They are judged
by cross-validation instead: each fold is predicted by a search that starts afresh without it.
"""

import contextlib
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from dpjax.support.tiles import padded_width
from dpjax.surrogates.directions import (
    Conditioned,
    Ridges,
    are_beyond,
    descend,
    leading_directions,
    start_at,
    whitened_products,
)
from dpjax.surrogates.gp import FAMILIES, Data
from dpjax.surrogates.training import MOST_DIRECTIONS, SIZES, Choice, Directions, Form, TrainingSet

_LEAST_INPUTS = MOST_DIRECTIONS + 2  # with fewer, one lengthscale for each does about as well
_LEAST_POINTS, _POINTS_PER_INPUT = 40, 1.5  # so that each fold tests several, and leaves more than there are inputs
_WIDE = 50  # inputs, beyond which a search takes more of a large bench
_CLOSE = 2e-3  # of the output's spread: residuals that are not worth lowering
_FOLDS = 5
_REPEATING = 0.05  # of the usual distance between points, within which two go into the same fold
# Of the plain fit's error, below which that of a projection must lie. What it explains is then about as large as all
# that it leaves, so it cannot be a chance gain, or a shape that noise hides.
_GAIN = 0.75
_PLAINEST = Form(log_inputs=False, log_output=False, with_model=False)


class _Residuals(NamedTuple):
    """Absolute ones, over the output's spread. A floor well below `_CLOSE` keeps their ratios from being chance."""

    values: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, training: TrainingSet, rows: np.ndarray, values: np.ndarray, deviations: np.ndarray) -> "_Residuals":
        """From those of the process, at the operating points of these ranks."""
        measured, scaling = training.measured.values, training.scaling
        stretch = scaling.unit / scaling.output.derivative(measured[training.first_rows[rows]]) / np.std(measured)
        return cls(*np.hypot([values * stretch, deviations * stretch], _CLOSE / 4))

    @property
    def typical(self) -> float:
        return float(np.exp(np.mean(np.log(self.values))))

    @property
    def score(self) -> float:
        """In deviations."""
        return _root_mean_square(self.values / self.deviations)


def _root_mean_square(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _take(data: Data, rows: np.ndarray) -> Data:
    return jax.tree.map(lambda values: values[rows], data)


def _unpadded(training: TrainingSet, size: int) -> Data:
    data = training.unpooled(size)
    return _take(data._replace(points=data.points[:, : training.measured.inputs.shape[1]]), data.counts > 0)


def _left_out(training: TrainingSet, found: Conditioned) -> _Residuals:
    return _Residuals.of(training, np.arange(len(found.data.values)), *found.left_out())


def _likeliest(training: TrainingSet, size: int) -> Conditioned:
    """It takes one direction more for as long as that is likelier."""
    leading = leading_directions(data := _unpadded(training, size))
    best = descend(start_at(leading[:, :1]), data)
    for count in range(2, MOST_DIRECTIONS + 1):
        if _left_out(training, best).typical < _CLOSE / 2:
            break
        if (found := descend(start_at(leading[:, :count]), data)).loss >= best.loss:
            break
        best = found
    return best


def _refitted(found: Conditioned, family: int, data: Data | None = None) -> Conditioned:
    """With this kernel, and any other data. It stays as it is where that start is too ill-conditioned."""
    with contextlib.suppress(LinAlgError):
        return descend(found.fit._replace(family=family), data or found.data)
    return found


def _set_points(points: np.ndarray) -> np.ndarray:
    """A number for each point. Those that all but repeat each other share one."""
    distances = pdist(points)
    return connected_components(squareform(distances < _REPEATING * np.median(distances)), directed=False)[1]


def _cross_validated(training: TrainingSet, fit: Ridges, data: Data, rival: _Residuals) -> tuple[float, float]:
    """The error on unseen rows over the rival's, and the optimism.

    Both are ratios of root mean squares, so that a gross miss outweighs many small gains. Leaving rows out tests no
    extrapolation, so those beyond all others do not count. The optimism is the median of the folds, as a search may
    fail on fewer rows.
    """
    errors, rivals, optimism, folds = [], [], [], _set_points(data.points) % _FOLDS
    for fold in range(_FOLDS):
        held, kept = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        others = _take(data, kept)
        found = descend(start_at(leading_directions(others)[:, : fit.directions.shape[1]]), others)
        found = _refitted(found, fit.family)
        held = held[~are_beyond(whitened_products(data.points[held], others.points, found.fit.directions))]
        unseen = _Residuals.of(training, held, *found.unseen(_take(data, held)))
        errors += unseen.values.tolist()
        rivals += rival.values[held].tolist()
        optimism.append(unseen.score / _Residuals.of(training, kept, *found.left_out()).score)
    return _root_mean_square(errors) / _root_mean_square(rivals), max(float(np.median(optimism)), 1.0)


def _as_choice(found: Conditioned, form: Form, size: int, optimism: float) -> Choice:
    """With all of its process as many times as large as the `optimism` says.

    That scales three separate things once each: the sizes here, and in `Choice.posterior` the doubts and residuals.
    """
    fit, inputs = found.fit, len(found.fit.directions)
    length, *sizes = fit.sizes[:5]
    trend = np.pad(fit.trend(found.data), (0, padded_width(inputs) - inputs))
    hyperparameters = np.hstack([np.full(len(trend), length), np.add(sizes, np.log(optimism)), trend])
    return Choice(form, fit.family, size, hyperparameters, Directions(fit.directions, optimism))


def _may_have_directions(training: TrainingSet) -> bool:
    measured, points = training.measured, training.points[: SIZES[1]]
    if measured.is_outcome or measured.origins is not None:
        return False
    has_enough = len(training.first_rows) >= max(_LEAST_POINTS, _POINTS_PER_INPUT * measured.inputs.shape[1])
    has_enough = has_enough and np.linalg.matrix_rank(points - points.mean(axis=0)) >= _LEAST_INPUTS
    return bool(has_enough and _set_points(points).max() + 1 >= _LEAST_POINTS)


def _if_supported(training: TrainingSet, form: Form, size: int, found: Conditioned, rival: _Residuals) -> Choice | None:
    found = min((_refitted(found, family) for family in range(len(FAMILIES))), key=lambda own: own.loss)
    error, optimism = _cross_validated(training, found.fit, found.data, rival)
    if not error * optimism <= _GAIN:
        return None
    choice = _as_choice(found, form, size, optimism)
    while not training.has_enough_points(choice):
        found = _refitted(found, found.fit.family, _unpadded(training, choice.size + 1))
        choice = _as_choice(found, form, choice.size + 1, optimism)
    return choice


def projected(training: TrainingSet, plain: Choice) -> Choice:
    """The choice with a projection where the bench supports one, and otherwise the `plain` one."""
    if not _may_have_directions(training):
        return plain
    size = 2 if training.measured.inputs.shape[1] > _WIDE else 1  # an index into SIZES
    ranks = np.arange(min(SIZES[size], len(training.first_rows)))
    posterior = plain.posterior(training.unpooled(max(size, plain.size)))
    rival = _Residuals.of(training, ranks, *np.array([posterior.residuals, posterior.deviations])[:, ranks])
    if _root_mean_square(rival.values) < _CLOSE:
        return plain

    # A fit that cannot see the directions is a poor judge of logarithms, and of the model.
    sets = {form: TrainingSet.of(training.measured, form) for form in (_PLAINEST, plain.form)}
    fits = {form: _likeliest(own, size) for form, own in sets.items()}
    typical = {form: _left_out(sets[form], fits[form]).typical for form in sets}
    for form in sorted(sets, key=typical.__getitem__):
        is_promising = typical[form] <= _GAIN * rival.typical
        if is_promising and (choice := _if_supported(sets[form], form, size, fits[form], rival)):
            return choice
    return plain
