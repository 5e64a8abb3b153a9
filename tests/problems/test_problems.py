import numpy as np
import pytest
from scipy.stats import binom

import dpjax
from dpjax import problems
from tests.helpers import unit_study

# 99% quantiles from an independent two million samples.
QUANTILES = {
    "borehole": 157.6,
    "branin": 330.82,
    "four_branch": 9.697,
    "chained_solvers": 3.176,
    "controlled_solvers": 15.78,
}


@pytest.mark.parametrize("name", problems.NAMES)
def test_thresholds_and_biases(name):
    plain = problems.benchmark(name, seed=0, simulation_rows=50_000, bench_rows=2000).study
    biased = problems.benchmark(
        name, seed=0, simulation_rows=50_000, bench_rows=2000, biased_input=True, harmless_bench=True
    ).study
    assert plain.failure.above == pytest.approx(
        QUANTILES[name.removeprefix("single_").removeprefix("composite_")], rel=2e-3
    )
    assert plain.failure.fails(plain.simulation).mean() == pytest.approx(0.01, abs=0.002)
    assert biased.failure.fails(biased.simulation).mean() < 0.0095
    last = list(plain.benches)[-1]
    assert np.mean(biased.benches[last]["y"] > np.median(plain.simulation["y"])) == pytest.approx(0.25, abs=0.04)


def test_a_misfit_model_is_close_to_the_system_but_not_it():
    problem = problems.benchmark("chained_solvers", misfit_model=True, seed=0)
    x = np.linspace(0.2, 5.8, 50)
    assert 1e-6 < np.abs(problem.models["f1"](x) - problem.system["f1"](x)).max() < 0.5


@pytest.mark.parametrize("confidence", [0.95, 0.99])
def test_mccp_is_the_exact_binomial_limit(confidence):
    study = unit_study(np.arange(3.0), np.arange(3.0), simulated=np.where(np.arange(500) < 4, 9.0, 0.0))
    assert binom.cdf(4, 500, dpjax.mccp(study, confidence=confidence)) == pytest.approx(1 - confidence)


def test_surr_model_corrects_a_misfit_but_ignores_the_field():
    misfit = problems.linear_gaussian(model_offset=-1.0).study
    assert dpjax.surr_model(misfit) == pytest.approx(np.mean(misfit.simulation["x"] > misfit.failure.above), abs=0.003)
    shifted = problems.linear_gaussian(field_shift=1.5)
    assert dpjax.surr_model(shifted.study) < 0.03 < shifted.truth
