"""What the result says it allows for, in corners where the plausible systems once left it out."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure, Study
from dpjax.simulator.regions import OutsideBand
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL
from dpjax.surrogates.noise import Noise
from dpjax.surrogates.paths import inflation
from dpjax.surrogates.streams import SYSTEMS, streams_of
from tests.helpers import fitted_by, floor, line_study, prepared

RNG = np.random.default_rng


def test_small_noise_on_a_logarithm_keeps_the_tail_of_students_t(x64):
    scores, size = stats.t.ppf((np.arange(100) + 0.5) / 100, 3), 0.02
    noise = Noise.of(np.log1p(size * scores) / size, np.zeros((100, 1)), 1.0, size, SYSTEMS + 1, RNG(0))
    noise, normals = jax.tree.map(jnp.asarray, noise), stats.norm.isf([1e-4, 1e-5, 1 - 1e-4])
    drawn = jax.vmap(lambda system: noise.at([0 * normals], normals, system, 1.0)[0])(np.arange(1, SYSTEMS + 1))
    furthest = np.quantile(np.abs(np.expm1(size * np.asarray(drawn)) / size), 0.95, axis=0)
    assert np.all(furthest > stats.t.isf([1e-4, 1e-5, 1e-4], 3))


def test_stages_share_a_bench_whichever_outputs_they_use_and_however_they_list_their_inputs():
    p, t = RNG(0).random((2, 30))
    new_t, new_p = t + 0.1 * np.sin(5 * p), p + 0.1 * np.sin(5 * t)
    first = Component("a", ["p0", "t0"], ["t1", "p1"], {"p0": p, "t0": t, "t1": new_t, "p1": new_p})

    def streams_with(readings):
        last = Component("b", ["t1", "p1"], ["t2", "p2"], {"p1": p, "t1": t, "t2": new_t, "p2": readings})
        return streams_of(Study([first, last], Failure("p2", above=1), field={"p0": p, "t0": t}))

    shared = streams_with(new_p)
    of_pressure = shared["a"].outputs[shared["a"].study.outputs_of("a").index("p1")]
    assert shared["b"].sharing == ("a", "b") and shared["b"].outputs == (of_pressure,)
    assert np.array_equal(shared["a"].points, shared["b"].points)
    assert streams_with(new_p + 0.01)["b"].sharing == ("b",)


def test_a_level_that_a_bench_lacks_is_as_likely_as_its_rows_allow():
    x, modes = RNG(0).random(100), RNG(1).choice(["eco", "sport"], 100, p=[0.7, 0.3])
    later = np.tile(["eco", "sport", "fault"], 20)
    parts = [
        Component("selector", "x", "mode", {"x": x, "mode": modes}),
        Component("drive", "mode", "y", {"mode": later, "y": 5.0 * (later == "fault") + 2 * (later == "eco")}),
    ]
    study = Study(parts, Failure("y", above=4), field={"x": RNG(2).random(20_000)}, categorical=["mode"])
    assert stats.beta.ppf(0.95, 1, 100) < floor(study, "smooth") < 0.15


def test_a_constant_model_vouches_for_no_more_than_none():
    def factor(model):
        method = prepared(line_study(lambda x: x + RNG(0).normal(size=100), model=model), "smooth")
        return inflation(fitted_by(method).regressions("unit")[0], in_loop=False)

    assert factor(lambda x: 0 * x) == pytest.approx(factor(None), rel=0.01) and factor(None) > 1.3 * factor(lambda x: x)


def test_rows_that_a_systems_error_flips_whole_count_as_whole_rows():
    """The field is short. Its rows fail by a wide envelope in the first study, and by noise in the second."""

    def fraction(bench, noise):
        def read(x):
            return x + 0.3 * np.sin(3 * x) + noise * RNG(1).normal(size=len(x))

        study = line_study(read, bench, rows=100, failure=Failure("y", above=1.6 + 2 * noise))
        return prepared(study, "smooth").analysis.survey.flipping_fraction

    assert fraction(np.append(np.linspace(-4, 1, 60), [2.4, 3.2, 4]), 0.05) > 0.8
    assert 0 < fraction(np.linspace(-4, 4, 400), 3.0) < 0.3


def test_the_dependence_of_noise_from_a_key_is_refused():
    def noisy(x, key):
        return x + jax.random.normal(key, x.shape)

    parts = [Component("a", "x", "u", model=noisy, exact=True), Component("b", "u", "y", model=noisy, exact=True)]
    study = Study(parts, Failure("y", above=4), field={"x": RNG(0).normal(size=500)}, shared_noise=[["a", "b"]])
    for method in ("smooth", "safeguarded"):
        with pytest.raises(dpjax.InputError, match="shared_noise: component 'a' is exact.*Drop 'exact'"):
            dpjax.bound(study, method=method)


def test_a_margin_that_is_no_number_fails(x64):
    fitted = fitted_by(prepared(line_study(), "smooth"))
    system = dataclasses.replace(fitted.system, failure=OutsideBand("y", np.nan, np.nan, 1.0))
    assert np.all(simulate(system, fitted.runs({"x": np.zeros((3, 1))}), CENTRAL).to_failure < 0)
