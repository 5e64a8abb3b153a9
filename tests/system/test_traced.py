"""A value that JAX traces never becomes a constant, whose derivative would be 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Failure, Rows
from tests.helpers import unit_study
from tests.kernels.own import Rational

X = np.linspace(-3, 3, 20)


def two_inputs(**options):
    unit = dpjax.Component("unit", ["a", "b"], ["y"], model=lambda a, b: a + b, exact=True)
    return dpjax.Study([unit], Failure("y", above=1), field=dict.fromkeys("ab", stats.norm()), **options)


USES = {
    "above": lambda value: Failure("y", above=value),
    "below": lambda value: Failure("y", below=value),
    "range": lambda value: Failure("y", above=0, range=[-1, value]),
    "lipschitz": lambda value: Failure("y", above=0, lipschitz=value),
    "corner": lambda value: dpjax.Polygon(["u", "v"], "inside", [[0, 0], [1, value], [3, 0]]),
    "start": lambda value: dpjax.Loop({"x": "y"}, {"x": value}),
    "accuracy": lambda value: Rows({}, accuracy={"x": value}),
    "real_values": lambda value: Rows({}, real_values=[value]),
    "mean": lambda value: dpjax.distribution("norm", mean=value, std=1),
    "lengthscale": lambda value: unit_study(X, X, kernels={"input->unit": dpjax.RBF([value])}).kernels,
    "kernel's parameter": lambda value: unit_study(X, X, kernels={"input->unit": Rational(value)}),
    "radius": lambda value: unit_study(X, None, kernels={"input->unit": dpjax.RBF(1.0)}, radii={"input->unit": value}),
    "limits": lambda value: unit_study(X, X, limits={"x": [0, value]}),
    "correlation": lambda value: two_inputs(correlations=[("a", "b", value)]),
    "column": lambda value: unit_study(X, value * X),
    "cell": lambda value: unit_study(X, [1.0, value]),
    "model": lambda value: unit_study(X, X, model=lambda x: value * x),
    "embedding": lambda value: unit_study(X, X, embeddings={"x": lambda x: value * x}),
    "confidence": lambda value: dpjax.bound(unit_study(X, X), confidence=value),
    "tolerance": lambda value: dpjax.layers.propagation(np.eye(2), np.eye(2), 1.0, tolerance=value),
}


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize("use", USES)
def test_it_stops_with_a_remedy(use, transform):
    def function(value):
        USES[use](value)
        return value

    with pytest.raises(dpjax.InputError, match="is being traced by JAX.*outside of grad"):
        transform(function)(0.75)


@pytest.mark.parametrize("use", ["above", "corner", "accuracy", "lengthscale", "column", "model"])
def test_a_jax_array_that_is_not_traced_is_a_number(use):
    assert repr(USES[use](jnp.asarray(0.75))) == repr(USES[use](0.75))
