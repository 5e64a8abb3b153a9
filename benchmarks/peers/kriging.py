"""A peer for rare failures: OpenTURNS' Kriging of each bench, with subset simulation of the chain. It is no bound."""

from collections.abc import Callable

import numpy as np
import openturns as ot

from dpjax.system import columns
from dpjax.system.drawn import field_at
from dpjax.system.failure import Failure
from dpjax.system.study import Study

_PER_LEVEL, _BLOCK = 10_000, 1_000  # the first is OpenTURNS' default
_SCALES = (0.1, 100.0)  # of the lengthscales, in deviations on the bench


def _kriging(inputs: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A linear trend, and a Matérn 5/2 kernel whose lengthscales are the likeliest."""
    middle, spread, width = inputs.mean(axis=0), inputs.std(axis=0), inputs.shape[1]
    kernel, trend = ot.MaternModel([3.0] * width, [1.0], 2.5), ot.LinearBasisFactory(width).build()
    fitter = ot.GaussianProcessFitter((inputs - middle) / spread, values / values.std(), kernel, trend)
    fitter.setOptimizationBounds(ot.Interval(*([each] * width for each in _SCALES)))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    mean = regression.getResult().getMetaModel()
    return lambda points: values.std() * np.asarray(mean((points - middle) / spread))


def estimate(study: Study, seed: int) -> float:
    """That y is outside its limits. It gets the models too: Kriging is of their errors."""
    assert isinstance(study.failure, Failure)
    below, above = study.failure._band
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    errors = {}
    for name, bench in study.benches.items():
        inputs, measured = study.inputs_of(name), columns.stack(bench, study.outputs_of(name))
        errors[name] = _kriging(inputs, measured - study.modelled(name, inputs))

    def margins(scores: ot.Sample) -> np.ndarray:
        signals = field_at(study, np.asarray(scores))
        for name, error in errors.items():
            inputs = study.inputs_of(name, signals)
            signals[study.outputs_of(name)[0]] = study.modelled(name, inputs) + error(inputs)
        return np.minimum(above - signals["y"], signals["y"] - below)

    width = len(study.stated_inputs)
    vector = ot.CompositeRandomVector(
        ot.PythonFunction(width, 1, func_sample=margins), ot.RandomVector(ot.Normal(width))
    )
    subsets = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.Less(), 0.0))
    subsets.setBlockSize(_BLOCK)
    subsets.setMaximumOuterSampling(_PER_LEVEL // _BLOCK)
    subsets.run()
    return float(subsets.getResult().getProbabilityEstimate())
