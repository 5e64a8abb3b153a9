"""`simulate` is a pure function: alike eagerly, compiled and mapped, with a true gradient, on any devices."""

import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from matplotlib.path import Path

import dpjax
from dpjax import Component, Failure, Loop
from dpjax.simulator.regions import InPlane
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws
from dpjax.surrogates.fit import fit
from tests.helpers import for_cuda, on_two_devices

RNG = np.random.default_rng
LOOPS = {"graph": None, "time": Loop({"x": "y"}, {"x": 0.0}, 4), "steady": Loop({"x": "y"}, {"x": 0.0})}
SLOW_IN_LOOPS = ["graph", *(pytest.param(name, marks=pytest.mark.slow) for name in ("time", "steady"))]
DRAWS = Draws.beside_central(np.array([3, 7]))


def chain(loop, tanh=np.tanh):
    """A noisy measured component with a misfit model, and an exact one after it."""
    x, u, noise = RNG(0).uniform(-4, 4, (3, 60))
    bench = {"x": x, "u": u, "v": 0.4 * x + u + 0.2 * np.sin(u) + 0.02 * noise}
    parts = [
        Component("measured", ["x", "u"], "v", bench, model=lambda x, u: 0.5 * x + u),
        Component("exact", "v", "y", model=lambda v: 3 * tanh(v / 3), exact=True),
    ]
    field = dict(zip("xu", RNG(1).normal(size=(2, 200)), strict=True))
    return dpjax.Study(parts, Failure("y", above=1.5), field=field, loop=loop)


@functools.cache
def system_and_runs(loop, tanh=np.tanh):
    fitted = fit(study := chain(LOOPS[loop], tanh))
    return fitted.system, fitted.random_runs(study.field, "test")


@pytest.mark.parametrize("loop", SLOW_IN_LOOPS)
def test_eager_and_compiled_runs_agree_and_the_gradient_is_that_of_finite_differences(loop, x64):
    system, runs = system_and_runs(loop)

    def margins(shift):
        return simulate(system, runs._replace(inputs=runs.inputs | {"u": runs.inputs["u"] + shift}), DRAWS).to_failure

    eager = margins(0.0)
    assert isinstance(eager, np.ndarray) and np.std(eager - eager[0], axis=1)[1:].min() > 1e-4
    (mean, compiled), gradient = jax.jit(jax.value_and_grad(lambda s: ((m := margins(s)).mean(), m), has_aux=True))(0.0)
    assert np.asarray(compiled) == pytest.approx(eager, abs=1e-5)
    assert float(gradient) == pytest.approx((margins(0.01) - margins(-0.01)).mean() / 0.02, rel=0.01)


@pytest.mark.parametrize("loop", LOOPS)
def test_a_run_does_not_depend_on_its_batch_or_on_the_other_systems(loop, x64):
    system, runs = system_and_runs(loop)
    whole = simulate(system, runs, Draws.beside_central(np.arange(1, 9))).to_failure
    assert simulate(system, runs.take(slice(150, 160)), DRAWS).to_failure == pytest.approx(
        whole[[0, 3, 7], 150:160], abs=1e-5
    )
    assert simulate(system, runs, CENTRAL).to_failure == pytest.approx(whole[:1], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loop", LOOPS)
def test_is_smooth_in_jax_it_maps_and_lowers_for_cuda_with_its_gradient(loop, x64):
    system, runs = system_and_runs(loop, jnp.tanh)
    assert system.as_one_program == (loop == "time")

    def margins(limit):
        return simulate(
            dataclasses.replace(system, failure=dataclasses.replace(system.failure, high=limit)), runs, DRAWS
        ).to_failure

    mapped = jax.vmap(margins)(np.array([1.5, 2.5]))
    assert np.asarray(mapped[0]) == pytest.approx(simulate(*system_and_runs(loop), DRAWS).to_failure, abs=1e-5)
    assert np.asarray(mapped[1] - mapped[0]) == pytest.approx(1 / system.failure.unit)
    assert "stablehlo.while" in for_cuda(jax.grad(lambda limit: margins(limit).mean()), 1.5)


@pytest.mark.slow
def test_its_systems_are_split_over_several_devices():
    script = """
import json, jax, jax.numpy as jnp, numpy as np
from dpjax.simulator import simulate as module
from tests.simulator.test_simulate import *
jax.config.update("jax_enable_x64", True)
(system, runs), used, program = system_and_runs("graph", jnp.tanh), set(), module._programs[False]
module._programs[False] = lambda *given: used.update((found := program(*given)).to_distrust.devices()) or found
draws = Draws.beside_central(np.arange(1, 66))
split, eager = (simulate(dataclasses.replace(system, as_one_program=e), runs, draws).to_failure for e in (True, False))
module._programs[False] = program
along = jax.NamedSharding(jax.make_mesh((2,), ("systems",), (jax.sharding.AxisType.Auto,)), jax.P("systems"))
sharded = simulate(system, runs, Draws(*jax.device_put((draws.systems, draws.factors), along))).to_failure
print(json.dumps([system.as_one_program, len(used), abs(split - eager).max(), float(abs(sharded - eager).max())]))
"""
    is_one_program, devices, *differences = json.loads(on_two_devices("-c", script))
    assert is_one_program and devices == 2 and max(differences) < 1e-5


@given(st.floats(-1, 3), st.floats(-1, 2))
def test_the_margin_to_a_polygon_is_the_distance_to_its_edge_in_units_of_its_size(u, v):
    share, corners = np.linspace(0, 1, 20_001)[:, None], np.array([[0, 0], [2, 0], [0.5, 0.4], [0, 1]])
    edge = np.vstack([share * a + (1 - share) * b for a, b in zip(corners, np.roll(corners, 1, 0), strict=True)])
    apart = np.linalg.norm((edge - [u, v]) / [2, 1], axis=1).min() * (-1 if Path(corners).contains_point((u, v)) else 1)
    assert InPlane(("u", "v"), True, corners).margin({"u": np.array([u]), "v": np.array([v])}) == pytest.approx(
        apart, abs=1e-4
    )
