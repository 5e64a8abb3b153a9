"""A peer: OpenTURNS' Kriging of each bench. For a rare failure it goes with subset simulation. It is no bound."""

from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist

from dpjax.problems.loops import Part
from dpjax.system import columns
from dpjax.system.drawn import field_at
from dpjax.system.failure import Failure
from dpjax.system.study import Study

_PER_LEVEL, _BLOCK = 10_000, 1_000  # the first is OpenTURNS' default
_SCALES = (0.1, 100.0)  # of the lengthscales, in deviations on the bench
_NUGGETS = (1e-8, 1e2)  # the noise's variance, over the kernel's


def _regression(inputs: np.ndarray, values: np.ndarray, has_noise: bool = False) -> ot.GaussianProcessRegressionResult:
    """Of standardised rows: a linear trend, and a Matérn 5/2 kernel whose lengthscales are the likeliest."""
    width = inputs.shape[1]
    kernel, trend = ot.MaternModel([3.0] * width, [1.0], 2.5), ot.LinearBasisFactory(width).build()
    ends = [[each] * width + [nugget] * has_noise for each, nugget in zip(_SCALES, _NUGGETS, strict=True)]
    if has_noise:
        kernel.activateNuggetFactor(True)
        kernel.setNuggetFactor(0.01)
    fitter = ot.GaussianProcessFitter(
        (inputs - inputs.mean(axis=0)) / inputs.std(axis=0), values / values.std(), kernel, trend
    )
    fitter.setOptimizationBounds(ot.Interval(*ends))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return regression.getResult()


def _kriging(inputs: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    mean = _regression(inputs, values).getMetaModel()
    return lambda points: values.std() * np.asarray(mean((points - inputs.mean(axis=0)) / inputs.std(axis=0)))


def fitted_part(part: Part, inputs: np.ndarray, measured: np.ndarray) -> Part:
    """Its model, plus Kriging of the error, plus the noise that Kriging finds. NumPy evaluates that fit sooner."""
    ot.Log.Show(ot.Log.NONE)
    errors = measured - part.model(*inputs.T)[:, None]
    result, middle, spread = _regression(inputs, errors, has_noise=True), inputs.mean(axis=0), inputs.std(axis=0)
    kernel, trend = result.getCovarianceModel(), np.array(result.getTrendCoefficients())
    weights, scales = (
        np.ravel(result.getCovarianceCoefficients()) * kernel.getAmplitude()[0] ** 2,
        np.array(kernel.getScale()),
    )

    def error(points: np.ndarray) -> np.ndarray:
        apart = np.sqrt(5) * cdist(points / scales, (inputs - middle) / spread / scales)
        return trend[0] + points @ trend[1:] + ((1 + apart * (1 + apart / 3)) * np.exp(-apart)) @ weights

    between = (inputs[1:] + inputs[:-1] - 2 * middle) / 2 / spread
    np.testing.assert_allclose(error(between), np.ravel(result.getMetaModel()(between)), atol=1e-4)

    def real(*columns: np.ndarray) -> np.ndarray:
        points = np.column_stack(np.broadcast_arrays(*columns))
        return part.model(*columns) + errors.std() * error((points - middle) / spread)

    return part._replace(real=real, noise=errors.std() * kernel.getAmplitude()[0] * kernel.getNuggetFactor() ** 0.5)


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
