"""The Gaussian process, its likelihood and the noise, against independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from dpjax.support.tiles import padded
from dpjax.surrogates import gp
from dpjax.surrogates.lasting import Origins
from dpjax.surrogates.likelihood import Prior, _penalty, flat, loss_and_derivatives
from dpjax.surrogates.noise import Noise
from dpjax.surrogates.streams import SYSTEMS

RNG = np.random.default_rng
POINTS, VALUES = RNG(2).normal(size=(30, 2)), RNG(3).normal(size=30)
DATA = gp.Data(padded(POINTS), np.zeros(30), VALUES, np.ones(30), np.zeros(30), np.zeros(30)).padded()
POINT = np.log([0.7, 1.5, 1, 1, 1.3, 0.5, 1e-13, 0.2, 1, 1, 1, 1])


def peer(point):
    lengths, (amplitude, slope, _, noise) = np.exp(point[:2]), np.exp(point[4:8])
    kernel = amplitude**2 * kernels.Matern(lengths, nu=2.5) + slope**2 * kernels.DotProduct(1.0)
    return GaussianProcessRegressor(kernel, alpha=noise**2, optimizer=None)


def test_the_posterior_is_that_of_scikit_learn(x64):
    posterior, at = (
        gp.condition(gp.Process(gp.Hyperparameters.of(POINT), gp.Correlation(0), DATA)),
        RNG(4).normal(size=(7, 2)),
    )
    mean, deviation = peer(POINT).fit(POINTS, VALUES).predict(at, return_std=True)
    assert posterior.moments(padded(at), np.zeros(7)) == pytest.approx(np.array([mean, deviation**2]), abs=1e-6)
    left_out = peer(POINT).fit(POINTS[1:], VALUES[1:]).predict(POINTS[:1])[0]
    assert posterior.residuals[0] == pytest.approx(VALUES[0] - left_out, abs=1e-6)


def test_the_loss_and_its_gradient_are_those_of_scikit_learns_likelihood(x64):
    loss, gradient, _ = loss_and_derivatives(POINT, 0, DATA, Prior(POINT, POINT, POINT, *np.zeros(2)))

    def of_peer(point):
        return -peer(point).fit(POINTS, VALUES).log_marginal_likelihood_value_ - 15 * np.log(2 * np.pi)

    assert loss == pytest.approx(of_peer(POINT), abs=1e-5)
    for index in (0, 1, 4, 5, 7):
        step = 1e-5 * np.eye(len(POINT))[index]
        assert gradient[index] == pytest.approx((of_peer(POINT + step) - of_peer(POINT - step)) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(("family", "is_lasting"), [(0, True), (1, False), (2, False)])
def test_the_written_out_derivatives_are_those_of_autodiff(family, is_lasting, x64):
    data = DATA._replace(model=np.sin(DATA.points[:, 0]), model_variance=0.01 * DATA.counts)
    point = flat((0.1, 0.2, -0.5, -0.3, -1.0, 0.15), 4)
    if is_lasting:
        point, rows = np.append(point, [-0.4, 0.3, -0.2, -0.6, 1.0]), np.arange(len(data.points))
        data = data._replace(origins=Origins(rows % 3, 1.0 * rows, np.float64(3)))
    prior = Prior(point, point, point, *np.zeros(2))

    def covariance(point):
        process = gp.Process(gp.Hyperparameters.of(point), gp.Correlation(family), data)
        signal = process.cross_covariance(data.points, data.model)
        if is_lasting:
            signal += sum(process.lasting_covariances(data.points, data.model, data.origins))
        return signal * (data.counts > 0) + jnp.diag(process.noise_variance())

    matrix, by_point = np.asarray(covariance(point)), np.asarray(jax.jit(jax.jacfwd(covariance))(point))
    inverse = np.linalg.inv(matrix)
    moved = np.einsum("ijk,j->ik", by_point, inverse @ data.values)
    _, gradient, curvature = loss_and_derivatives(point, family, data, prior)
    by_prior = jax.jit(jax.grad(_penalty))(point, data, prior), jax.jit(jax.hessian(_penalty))(point, data, prior)
    assert np.asarray(gradient - by_prior[0]) == pytest.approx(
        np.einsum("ij,ijk", inverse, by_point) / 2 - data.values @ inverse @ moved / 2
    )
    assert np.asarray(curvature - by_prior[1]) == pytest.approx(moved.T @ inverse @ moved / 2, abs=1e-7)


def test_the_drawn_distributions_give_the_order_statistics_their_beta_distributions(x64):
    """The share of a distribution below the k-th of V values is Beta(k, V + 1 − k)."""
    scores, grid = np.sort(RNG(1).exponential(size=60)), np.linspace(-4, 4, 801)
    noise = jax.tree.map(jnp.asarray, Noise.of(scores, np.zeros((60, 1)), 1.0, 0.0, SYSTEMS + 1, RNG(2)))
    drawn, in_tail = jax.jit(jax.vmap(lambda system: noise.at([0 * grid], grid, system, 1.0)))(
        np.arange(1, SYSTEMS + 1)
    )
    for rank in (30, 60):
        below = stats.norm.cdf([np.interp(scores[rank - 1], own, grid) for own in np.asarray(drawn)])
        assert stats.kstest(below, stats.beta(rank, 61 - rank).cdf).pvalue > 0.01
    assert np.array_equal(in_tail, (drawn < scores[0]) | (drawn > scores[-1]))
