"""How large the lasting terms may be. Few units, or a log that is short for its memory, leave that very open.

So each plausible system draws a size from its posterior, with the other hyperparameters at their best for that size.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from dpjax.support.arrays import Array
from dpjax.surrogates.gp import Hyperparameters
from dpjax.surrogates.lasting import Lasting
from dpjax.surrogates.likelihood import Prior, descend, loss_and_derivatives
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.selection import prior_of
from dpjax.surrogates.streams import SYSTEMS, Streams

_STEPS = np.array([0.8, 1.6, 2.5, 3.5, 5.0, 7.0, 10.0, 14.0])  # deviations from the best size, at which it is profiled
_WIDEST = 0.6  # of such a deviation, as a logarithm
_RULED_OUT = 6.0  # the loss above the least, from which a size is drawn by no system
_ROUGHLY = 0.05  # the tolerance of that loss
_GRID = 400


class Sizes(NamedTuple):
    """Each array is [systems], the central one first."""

    unit_factors: np.ndarray  # on the units' fitted effects
    white: np.ndarray  # a factor on the fitted noise
    slow: np.ndarray  # its deviation, in the process's units
    correlation: np.ndarray  # of slow noise, from one row to the next


def _holding(prior: Prior, point: np.ndarray, held: list[Array]) -> Prior:
    is_held = np.isin(np.arange(len(point)), held)
    return prior._replace(
        lowest=np.where(is_held, point, prior.lowest), highest=np.where(is_held, point, prior.highest)
    )


def _drawn(regression: Regression, index: Array, held: list[Array], quantiles: np.ndarray) -> np.ndarray:
    """[systems, hyperparameters]: the departures from the fit, at these quantiles of one of them."""
    from scipy.interpolate import PchipInterpolator  # slow to load, and most studies do without it

    best, family = regression.choice.hyperparameters, regression.choice.family
    data, prior = regression.posterior.process.data, _holding(prior_of(regression.training.measured), best, held)
    least, _, curvature = map(np.asarray, loss_and_derivatives(best, family, data, prior))
    is_free = ((best > prior.lowest) & (best < prior.highest)) | (np.arange(len(best)) == index)
    covariance = np.linalg.inv(curvature * np.outer(is_free, is_free) + 1e-2 * np.eye(len(best)))
    deviation = min(np.sqrt(abs(covariance[index, index])), _WIDEST)

    profile = {best[index]: (float(least), best)}
    for side in (-1, 1):
        point = best
        for size in np.clip(best[index] + side * deviation * _STEPS, prior.lowest[index], prior.highest[index]):
            if size in profile:
                break
            start = point + (size - point[index]) * (np.arange(len(best)) == index)
            loss, point = descend(start, family, data, _holding(prior, start, [index]), _ROUGHLY)
            profile[size] = min(loss, least + 2 * _RULED_OUT), point
            if loss > least + _RULED_OUT:
                break

    sizes = sorted(profile)
    losses, points = zip(*(profile[size] for size in sizes), strict=True)
    grid = np.linspace(sizes[0], sizes[-1], _GRID)
    drawn = np.interp(quantiles, np.cumsum(softmax(-PchipInterpolator(sizes, losses)(grid))), grid)
    departures = PchipInterpolator(sizes, points)(drawn) - best
    departures[0] = 0.0
    return departures


def spread_factors(units: float, quantiles: np.ndarray) -> np.ndarray:
    """The deviation of all units over that of so many measured ones, at these quantiles. The first is the central 1."""
    return np.append(1.0, np.sqrt((units - 1) / chdtri(units - 1, quantiles[1:])))


def draw_sizes(regression: Regression, streams: Streams, purpose: str) -> Sizes | None:
    """None for a fit with no lasting terms."""
    measured, best = regression.training.measured, regression.choice.hyperparameters
    if measured.origins is None:
        return None
    at = Lasting(*np.arange(len(best))[-len(Lasting._fields) :])  # their places
    shape, points, of_units = [at.tilt, at.curve], np.tile(best, (SYSTEMS + 1, 1)), np.ones(SYSTEMS + 1)
    if regression.units > 1:
        quantiles = streams.spread_quantiles()
        departures = _drawn(regression, at.unit_size, shape, quantiles)
        # The likelihood pools all that a curve shows. But a failure may hang on one point, with one value per unit.
        of_units = np.maximum(np.exp(departures[:, at.unit_size]), spread_factors(regression.units, quantiles))
        points += departures
    if measured.has_slow_noise:
        points += _drawn(regression, at.slow, shape, streams.quantiles(f"slow {purpose}"))
        points += _drawn(regression, at.memory, [*shape, at.slow], streams.quantiles(f"memory {purpose}"))
    drawn = Hyperparameters.of(points.T)
    assert drawn.lasting is not None
    slow = np.exp(drawn.lasting.slow) * measured.has_slow_noise
    return Sizes(of_units, np.exp(drawn.noise - drawn.noise[0]), slow, np.exp(-np.exp(-drawn.lasting.memory)))
