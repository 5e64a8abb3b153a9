"""A clipped row says only that the signal lay beyond the clip. Left as it is, it would bend the fit."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from dpjax.errors import NoBoundError
from dpjax.evidence.sensors import Clip
from dpjax.methods.smooth import process
from dpjax.methods.smooth.curves import Curve
from dpjax.methods.smooth.frames import Sample, ranked_points

_SURPRISING = 3.0  # deviations


def unclipped(
    sample: Sample, clips: Sequence[Clip], needed: int, fit: Callable[[Sample], Curve], rng: np.random.Generator
) -> np.ndarray:
    """Its values, with each clipped one drawn from a fit to the others, given that it lies beyond the clip."""
    kept, values = ~np.any([clip.rows for clip in clips], axis=0), sample.values.copy()
    if np.sum(kept) < needed:
        raise NoBoundError(f"{clips[0].note(1.0)} Its other rows are too few to test that it responds smoothly.")
    inputs, model = sample.inputs[kept], None if sample.model is None else sample.model[kept]
    doubt, points = sample.doubt[kept], ranked_points(inputs)
    curve = fit(sample._replace(inputs=inputs, values=values[kept], model=model, doubt=doubt, point_of=points))
    frame = curve.frame
    for clip in clips:
        at = sample.inputs[clip.rows], None if sample.model is None else sample.model[clip.rows]
        (points, modelled, _), (mean, variance) = curve.located(*at), curve.moments(*at) * (not frame.exact)
        noise = process.deviation_at(curve.parameters, points)
        deviation, end = frame.unit * np.sqrt(variance + noise**2), frame.warp(np.array([clip.value]))
        short = clip.side * (end - modelled - frame.offset - frame.unit * mean) / deviation
        # Only the noise differs from row to row. The fit's own error does not.
        luck = ndtr(ndtri((rng.permutation(len(points)) + 0.5) / len(points)) * frame.unit * noise / deviation)
        excess = -ndtri_exp(np.log(luck) + log_ndtr(-short)) - short
        # A row that the fit puts far short of the clip may lie as far beyond it.
        values[clip.rows] = frame.warp.back(end + clip.side * deviation * np.maximum(excess, short - _SURPRISING))
    return values
