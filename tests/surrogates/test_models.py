"""Models in JAX are traced with no flag, and any other is called from the host. Each gives its twin's bound."""

import os
import pickle
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure, Loop
from dpjax.surrogates.models import InJax, OnHost
from tests.helpers import codes, fitted_by, floor, for_cuda, prepared

RNG = np.random.default_rng
X, FIELD = np.linspace(-4.5, 4.5, 40), RNG(0).permutation(stats.norm.ppf((np.arange(2_000) + 0.5) / 2_000))
BENCH = {"x": X, "y": X + 0.3 * np.sin(2 * X) + 0.02 * RNG(1).normal(size=40)}


def study_of(model, exact=False, limit=2.0, **more):
    unit = Component("unit", "x", "y", None if exact else BENCH, model=model, exact=exact)
    return dpjax.Study([unit], Failure("y", above=limit), field={"x": FIELD}, **more)


def model_in(method):
    return fitted_by(method).system.parts[0].surrogate.model


def wavy(x, xp=np):
    return x + 0.2 * xp.sin(2 * x)


class Wave(eqx.Module):
    size: jax.Array

    def __call__(self, x, *, key=None):
        return x + self.size * jnp.sin(2 * x)


def convolved(x):
    """It stops unless its input has the precision of its weights."""
    return jax.lax.conv(wavy(x, jnp)[:, None, None], WEIGHTS, (1,), "SAME")[:, 0, 0]


def solved(x):
    term, control = diffrax.ODETerm(lambda t, y, x: 0.4 * x * jnp.cos(2 * x * t)), diffrax.PIDController(1e-6, 1e-6)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, x, args=x, stepsize_controller=control).ys[0]


def iterated(x):
    """Halves its distance to the answer until that is small."""
    wanted = wavy(x, jnp)
    return jax.lax.while_loop(lambda y: jnp.abs(y - wanted).max() > 1e-6, lambda y: (y + wanted) / 2, wanted + 1)


def branching(x):
    return wavy(x, jnp) if x.max() < 1e6 else jnp.zeros_like(x)


WEIGHTS = jnp.ones((1, 1, 1), jnp.float32)
IN_JAX = {"function": lambda x: wavy(x, jnp), "module": Wave(jnp.float32(0.2)), "float32": jax.jit(convolved)}


@pytest.fixture(scope="module")
def twins_floor():
    return floor(study_of(wavy), "smooth")


@pytest.mark.parametrize("name", [*IN_JAX, pytest.param("diffrax", marks=pytest.mark.slow)])
def test_a_model_in_jax_is_traced_and_gives_the_bound_of_its_twin(name, twins_floor):
    method = prepared(study_of(IN_JAX.get(name) or jax.jit(solved)), "smooth")
    assert isinstance(model_in(method), InJax)
    assert method.floor == pytest.approx(twins_floor, rel=0.01)


def test_one_that_cannot_be_traced_or_that_traces_to_other_values_goes_through_the_host():
    assert isinstance(model_in(prepared(study_of(branching), "smooth")), OnHost)
    study = study_of(lambda x: wavy(x, jnp) + (len(x) == 1))
    assert study.traced_model("unit") is None and study_of(IN_JAX["function"]).traced_model("unit") is not None


@pytest.mark.parametrize("method", ["smooth", "safeguarded"])
def test_an_exact_float32_network_works_under_both_methods_and_through_pickle(method):
    study = pickle.loads(pickle.dumps(study_of(convolved, exact=True)))
    assert floor(study, method) == pytest.approx(floor(study_of(wavy, exact=True), method), rel=1e-3)


def test_a_model_that_was_given_in_float64_keeps_it(x64):
    method = prepared(study_of(lambda x: jnp.add(x, 1e9) - 1e9, exact=True), "smooth")
    assert isinstance(model_in(method), InJax) and method.floor == floor(study_of(lambda x: x, exact=True), "smooth")


def noisy(x, key):
    return wavy(x, jnp) + 0.5 * jax.random.normal(key, x.shape)


def test_a_stochastic_model_is_taken_by_its_mean(twins_floor):
    method = prepared(study_of(noisy), "smooth")
    assert isinstance(model_in(method), InJax) and "unseeded_model" not in [note.code for note in method.study.notes]
    assert method.floor == pytest.approx(twins_floor, rel=0.03)


@pytest.mark.parametrize(("method", "most"), [("smooth", 1.2), ("safeguarded", 1.6)])
def test_an_exact_stochastic_model_has_new_noise_in_every_run(method, most):
    truth = stats.norm.sf(2.0, wavy(FIELD), 0.5).mean()
    assert 1.5 * np.mean(wavy(FIELD) > 2) < truth < floor(study_of(noisy, exact=True), method) < most * truth


def test_an_input_or_a_setting_that_is_called_key_is_no_jax_key():
    for model in (lambda key: wavy(key), lambda x, key="plain": {"plain": wavy(x)}[key]):
        assert floor(study_of(model, exact=True), "smooth") == floor(study_of(wavy, exact=True), "smooth")


@pytest.mark.slow
def test_in_a_loop_a_jitted_model_is_traced_a_few_times_and_gives_the_bound_of_its_twin():
    shapes, (x, u) = [], RNG(2).uniform(-6, 6, (2, 80))

    def bound(tanh, wrap):
        def model(x, u):
            shapes.append(x.shape)
            return 0.5 * x + tanh(u)

        bench = {"x": x, "u": u, "y": 0.55 * x + np.tanh(u) + 0.02 * RNG(3).normal(size=80)}
        part, loop = Component("part", ["x", "u"], "y", bench, model=wrap(model)), Loop({"x": "y"}, {"x": 0.0}, 30)
        return dpjax.bound(dpjax.Study([part], Failure("y", above=2.1), field={"u": FIELD}, loop=loop), method="smooth")

    in_jax = bound(jnp.tanh, jax.jit)
    assert len(shapes) <= 3
    twin = bound(np.tanh, lambda model: model)
    assert in_jax.f_max == pytest.approx(twin.f_max, rel=0.01) and in_jax.simulated_rate == twin.simulated_rate


class ConvolvedWave(Wave):
    def __call__(self, x, *, key=None):
        return jax.lax.conv(super().__call__(x)[:, None, None], WEIGHTS, (1,), "SAME")[:, 0, 0]


def chained(second):
    """The second model lies behind a fit, so the gradient of F_max passes through it."""
    parts = [Component("one", "x", "y", BENCH, model=wavy), Component("two", "y", "z", model=second, exact=True)]
    return dpjax.Study(parts, Failure("z", above=1.4), field={"x": FIELD})


def value_and_gradient(second):
    objective = dpjax.Objective(chained(second), method="smooth")
    value, gradient = jax.value_and_grad(objective)({name: at + 0.1 for name, at in objective.initial.items()})
    return float(value), float(gradient["input->one"][0])


@pytest.fixture(scope="module")
def on_the_host():
    return value_and_gradient(lambda x: wavy(np.asarray(x)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [ConvolvedWave(jnp.float32(0.2)), jax.jit(solved), jax.jit(iterated)],
    ids=["float32 module", "diffrax", "while loop"],
)
def test_the_gradient_through_a_traced_model_is_that_through_its_twin_on_the_host(model, on_the_host):
    assert value_and_gradient(model) == pytest.approx(on_the_host, rel=0.02) and abs(on_the_host[1]) > 1e-3


@pytest.mark.slow
def test_where_a_traced_model_fails_the_other_runs_keep_their_gradient():
    parts = [
        Component("one", "x", "y", BENCH, model=lambda x: x),
        Component("two", "y", "z", model=lambda y: jnp.sqrt(y + 2), exact=True),
    ]
    objective = dpjax.Objective(dpjax.Study(parts, Failure("z", above=1.9), field={"x": FIELD}), method="smooth")
    point = {name: at - 1.5 for name, at in objective.initial.items()}
    assert abs(jax.grad(objective)(point)["input->one"][0]) > 1e-4
    assert "cusolver" in for_cuda(jax.value_and_grad(objective), point)


def test_an_error_in_a_model_on_the_host_reaches_the_user_as_it_is():
    def picky(x):
        if len(x) > 1_000:
            raise ZeroDivisionError("mine")
        return wavy(x)

    with pytest.raises(ZeroDivisionError, match="mine"):
        dpjax.bound(study_of(picky), method="smooth")


def test_a_model_that_runs_row_by_row_meets_no_point_twice():
    seen = []

    def slow(x):
        seen.extend(x)
        return wavy(x)

    slow.per_row = True
    study = study_of(slow, kernels={"input->unit": dpjax.IMQ(0.3)})
    seen.clear()
    result = dpjax.tune(study, method="smooth")
    assert sorted(seen) == sorted({*FIELD, *X}) and not codes(result)


@pytest.mark.slow
def test_a_model_on_the_host_takes_many_runs_where_jax_has_one_thread():
    """A program whose input is not ready yet is queued on that thread. It would hang, so it gets its own process."""
    script = """
import jax, jax.numpy as jnp, numpy as np, dpjax
from dpjax.simulator.types import CENTRAL
from dpjax.surrogates.models import HostFunction
part = dpjax.Component("unit", "x", "y", model=lambda x: np.asarray(x) + 1, exact=True)
host = HostFunction(dpjax.Study([part], dpjax.Failure("y", above=1), field={"x": np.arange(9.0)}), "unit")
jax.config.update("jax_enable_x64", True)
late = jax.jit(lambda matrix: jnp.arange(200_001.0)[None] + (matrix @ matrix).sum())
run = jax.jit(lambda x: host.for_tracing((2 * x,), None, CENTRAL, x >= 0)[0])
for _ in range(3):
    assert np.array_equal(run(late(jnp.zeros((900, 900))))[0], 2 * np.arange(200_001) + 1)
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"PJRT_NPROC": "1"}, check=True, timeout=300)
