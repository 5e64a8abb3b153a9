"""From the systems' rates to F_max, against SciPy's Beta distribution."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, special, stats

from dpjax.methods.smooth.limit import Limit, beta_distribution

RATES = np.random.default_rng(5).uniform(0, 0.1, 256)
NONE = np.zeros(256)


@pytest.fixture(autouse=True, scope="module")
def in_float64():
    with jax.enable_x64(True):
        yield


def test_the_beta_distribution_is_scipys_from_tiny_to_huge_shapes():
    a, b = (each.ravel() for each in np.meshgrid([1e-3, 0.3, 1, 7, 1e3, 1e6], [0.5, 1, 40, 2e4, 1e9]))
    at = jax.jit(lambda logits: beta_distribution(a, b)(logits))
    for share in (0.01, 0.5, 0.95, 0.999):
        points = special.betaincinv(a, b, share).clip(1e-200, 1 - 1e-9)
        assert np.asarray(at(special.logit(points))) == pytest.approx(special.betainc(a, b, points), abs=2e-4)


@given(st.floats(0, 0.3), st.sampled_from([3.5, 100, 20_000, 1e9]))
def test_the_limit_for_systems_that_agree_is_clopper_pearsons(rate, size):
    exact, limit = stats.beta.ppf(0.95, rate * size + 1, (1 - rate) * size), Limit(size, 1.0, 0.95)
    assert [limit.of(rate), limit.over_systems(NONE + rate, NONE)] == pytest.approx([exact, exact], rel=1e-6)


def test_the_limit_is_the_quantile_of_the_mixture_less_its_standard_error():
    def excess(rate):
        below = stats.beta.cdf(rate, RATES * 500 + 1, (1 - RATES) * 500)
        return below.mean() - below.std() / 16 - 0.95

    assert Limit(500, 1.0, 0.95).over_systems(RATES, NONE) == pytest.approx(
        optimize.brentq(excess, 0.01, 0.5), rel=1e-6
    )


def test_the_limit_for_a_huge_field_is_a_little_above_the_systems_quantile():
    assert np.quantile(RATES, 0.95) < Limit(1e9, 1.0, 0.95).over_systems(RATES, NONE) < np.quantile(RATES, 0.98)


def test_a_system_whose_sampled_rate_is_below_zero_counts_as_one_that_never_fails():
    limit, first = Limit(20_000, 0.6, 0.95), np.arange(256) == 0
    found = [float(limit.over_systems(np.where(first, -0.003, RATES), first * each)) for each in (1e-6, 3.45e-5, 1.0)]
    assert found == pytest.approx([float(limit.over_systems(np.where(first, 0.0, RATES), NONE))] * 3, rel=1e-3)


def test_its_gradient_is_that_of_finite_differences():
    def at(stretch):
        return Limit(500, 0.7, 0.95).over_systems(stretch * RATES, stretch * RATES / 1e3)

    assert float(jax.grad(at)(1.0)) == pytest.approx(float(at(1.01) - at(0.99)) / 0.02, rel=1e-3)
