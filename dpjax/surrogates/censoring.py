"""A clipped row says only that the signal lay beyond the clip. Left as it is, it would bend the fit."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from dpjax.diagnostics.sensors import Clip
from dpjax.errors import NoBoundError
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.training import Measurements, ranked_points

_SURPRISING = 3.0  # deviations


def imputed(
    measured: Measurements,
    clips: Sequence[Clip],
    needed: int,
    regress: Callable[[Measurements], Regression],
    rng: np.random.Generator,
) -> np.ndarray:
    """Its values, with each clipped one drawn from a fit to the others, given that it lies beyond the clip."""
    kept, values = ~np.any([clip.rows for clip in clips], axis=0), measured.values.copy()
    if np.sum(kept) < needed:
        raise NoBoundError(f"{clips[0].note(1.0)} Its other rows are too few to test that it responds smoothly.")

    def model_at(rows: np.ndarray) -> np.ndarray | None:
        return None if measured.model is None else measured.model[rows]

    inputs = measured.inputs[kept]
    others = Measurements(inputs, values[kept], model_at(kept), measured.model_deviation[kept], ranked_points(inputs))
    regression = regress(others._replace(is_unaided=measured.is_unaided))
    scaling = regression.training.scaling
    for clip in clips:
        where = regression.locate(measured.inputs[clip.rows], model_at(clip.rows))
        (mean, variance), noise = regression.moments(where), regression.hyperparameters.noise_at(where.points)
        deviation, end = scaling.unit * np.sqrt(variance + noise**2), scaling.output(np.array([clip.value]))
        short = clip.side * (end - where.baseline - scaling.unit * mean) / deviation
        # Only the noise differs from row to row. The fit's own error does not.
        uniform = ndtr(ndtri((rng.permutation(len(mean)) + 0.5) / len(mean)) * scaling.unit * noise / deviation)
        excess = -ndtri_exp(np.log(uniform) + log_ndtr(-short)) - short
        # A row that the fit puts far short of the clip may lie as far beyond it.
        values[clip.rows] = scaling.output.back(end + clip.side * deviation * np.maximum(excess, short - _SURPRISING))
    return values
