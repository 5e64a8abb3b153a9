"""*Lone rows* stand further from what all other rows predict than the assumed tail of the noise explains.

Each may be a glitch that can happen anywhere, so the fit takes it for noise. Or it is the flank of a peak whose top no
row has met, so its surroundings are not covered (`diagnostics.doubt`). A step or a kink is another matter. Without the
rows beside it the bench still shows it, and the paths hold its height.
"""

import numpy as np
from scipy.spatial import KDTree

from dpjax.diagnostics.features import Standardiser
from dpjax.surrogates.directions import are_beyond, whitened_products
from dpjax.surrogates.gp import Hyperparameters
from dpjax.surrogates.noise import TAIL_DEGREES
from dpjax.surrogates.regression import Regress, Regression, largest_of_noise
from dpjax.surrogates.selection import prior_of
from dpjax.surrogates.training import Choice, Measurements, TrainingSet

_FEW = 3  # rows. A peak has a place, a width and a height, so it takes more to trace one
_AHEAD = 2.0  # times the next row's residual, from which a few are suspects
_MATERIAL = 0.1  # of the output's spread. A peak with a lower flank is far narrower than the rows' spacing
_FALSE_ALARMS = 0.1  # per output, where its noise has the heaviest tail that is assumed
_NEIGHBOURS = 4  # rows per input
_SHARED = 1 / 3  # of its residual: so near to a row's error, a neighbour's is on the same side of a step


def _leading(values: np.ndarray) -> np.ndarray:
    """The few rows that are far ahead of all others on the side of the largest."""
    ahead = values * np.sign(values[np.abs(values).argmax()])
    order = np.argsort(-ahead, kind="stable")[: _FEW + 1]
    return order[ahead[order] > _AHEAD * abs(ahead[order[-1]])]


def _suspects(regression: Regression) -> np.ndarray:
    training = regression.training
    if training.model_matches:
        return np.zeros(0, int)
    residuals = regression.relative_residuals
    leading = np.union1d(_leading(residuals), _leading(regression.scores))
    suspects = leading[np.abs(residuals[leading]) > _MATERIAL]
    if (origins := training.measured.origins) is None:
        return suspects
    # Where they are all of a unit's rows, they are how that unit differs.
    return suspects[np.isin(origins.groups[suspects], np.delete(origins.groups, suspects))]


def _are_on_a_step(others: Regression, suspects: Measurements, residuals: np.ndarray) -> np.ndarray:
    """The other rows refute smoothness too, and a near one has most of the suspect's departure."""
    training, where = others.training, others.locate(suspects.inputs, suspects.model)
    errors = (training.scaling.output(suspects.values) - where.baseline) / training.scaling.unit
    ranks = 1 + np.arange(min(_NEIGHBOURS * suspects.inputs.shape[1], len(training.errors)))
    near = KDTree(others.choice.scaled(training.rows.points)).query(others.choice.scaled(where.points), ranks)[1]
    ahead = np.min((errors[:, None] - training.errors[near]) / residuals[:, None], axis=1)
    return (ahead < _SHARED) & (len(others.refuting_rows) > 0)


def _as_noise(others: Regression, measured: Measurements, residuals: np.ndarray) -> Choice:
    """The other rows' fit in the units of all rows, with the variance of these residuals added to its noise."""
    choice, prior = others.choice, prior_of(measured)
    point, at = choice.hyperparameters.copy(), Hyperparameters.of(np.arange(len(choice.hyperparameters)))
    point[at.noise] = np.log(np.exp(2 * point[at.noise]) + np.sum(residuals**2) / len(measured.values)) / 2
    sizes = [at.amplitude, at.slope, at.rescaling, at.noise]
    sizes += [at.lasting.unit_size, at.lasting.slow] if at.lasting else []
    point[sizes] += np.log(others.training.scaling.unit / TrainingSet.of(measured, choice.form).scaling.unit)
    point[sizes] = np.clip(point, prior.lowest, prior.highest)[sizes]
    return choice._replace(hyperparameters=point)


def _ends_of(others: Regression, row: np.ndarray) -> list[np.ndarray]:
    """The normal, in the inputs' own units, of any end at which a row lies beyond all others."""
    directions, training = others.choice.directions, others.training
    if directions is None:
        return []
    outward = whitened_products(others.locate(row[None]).points, training.rows.points, directions.padded)
    if not are_beyond(outward)[0]:
        return []
    standardise = Standardiser.of(training.measured.inputs)
    return [np.linalg.lstsq(standardise(training.measured.inputs), outward[0])[0] / standardise.scale]


def with_lone_rows(regression: Regression, regress: Regress, label: str) -> Regression:
    """A fit bends to such rows, or widens its noise around them. So they are judged by one that has not seen them."""
    measured = regression.training.measured
    if not len(suspects := _suspects(regression)):
        return regression
    others = regress(f"ordinary {label}", measured.take(np.delete(np.arange(len(measured.values)), suspects)))
    residuals, deviations = others.residuals_of(measured.take(suspects))
    scores = np.abs(residuals) / np.maximum(deviations, np.finfo(float).eps)
    is_past_the_tail = scores > largest_of_noise(others.scores, TAIL_DEGREES, _FALSE_ALARMS)
    ends = {int(row): _ends_of(others, measured.inputs[row]) for row in suspects}
    # At an end the deviation is wide already, so a row that passes it is not put down to the noise's tail.
    is_at_an_end = np.array([len(own) > 0 for own in ends.values()])
    is_unexplained = is_past_the_tail | np.isin(suspects, regression.refuting_rows) | is_at_an_end
    is_lone = (scores > others.most_explained) & is_unexplained
    if not len(lone := suspects[is_lone & ~_are_on_a_step(others, measured.take(suspects), residuals)]):
        return regression
    regression = Regression.of(measured, _as_noise(others, measured, residuals))
    ends = {row: own for row, own in ends.items() if row in lone}
    return regression._replace(lone_rows=ends, refuting_rows=np.union1d(regression.refuting_rows, lone))
