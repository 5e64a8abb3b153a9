"""The public kernel functions, against scikit-learn and the plain formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import kernels as peers

import dpjax
from dpjax import RBF
from tests.kernels.test_mmd import Cauchy

RNG = np.random.default_rng(0)
X, Y, SCALE = RNG.normal(0.3, 1, (301, 2)), RNG.normal(size=(530, 2)), np.array([0.7, 1.9])
WEIGHTS = RNG.random(301), RNG.random(530)
PAIRS = [
    (RBF(), peers.RBF()),
    (dpjax.IMQ(), peers.RationalQuadratic(alpha=0.5)),
    (dpjax.Matern32(), peers.Matern(nu=1.5)),
    (dpjax.Matern52(), peers.Matern(nu=2.5)),
    (Cauchy(), peers.RationalQuadratic(0.5**0.5, 1.0)),
]


def plain(peer, scale, x, y, a, b):
    signed = np.concatenate([a / a.sum(), -b / b.sum()])
    return signed @ peer(np.concatenate([x, y]) / scale) @ signed


def ours(kernel, scale, x, y, a, b):
    return dpjax.squared_mmd(kernel, x, y, lengthscale=scale, x_weights=a, y_weights=b)


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "peer"), PAIRS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize(("kind", "error"), [(np.float32, 2e-4), (np.float64, 1e-6)])
def test_values_and_every_gradient_in_the_callers_precision(kernel, peer, kind, error, x64):
    exact = SCALE, X, Y, *WEIGHTS
    given = [each.astype(kind) for each in exact]
    value, gradients = jax.jit(jax.value_and_grad(lambda each: ours(kernel, *each)))(given)
    matrix = dpjax.kernel_matrix(kernel, *given[1:3], lengthscale=given[0])
    assert {each.dtype for each in (value, matrix, *gradients)} == {np.dtype(kind)}
    assert value == pytest.approx(plain(peer, *exact), rel=error)
    assert np.allclose(matrix, peer(X / SCALE, Y / SCALE), atol=error)
    for index, slope in enumerate(gradients):
        step = 1e-5 * np.sign(slope).astype(float)
        ends = [plain(peer, *exact[:index], exact[index] + each, *exact[index + 1 :]) for each in (step, -step)]
        assert np.sum(slope * step) == pytest.approx((ends[0] - ends[1]) / 2, rel=5 * error)


def test_vmap_over_lengthscales_and_samples(x64):
    scales, samples = np.stack([SCALE, 2 * SCALE]), np.stack([X, X + 1])
    both = jax.value_and_grad(lambda scale, x: ours(RBF(), scale, x, Y, *WEIGHTS))
    values, gradients = jax.jit(jax.vmap(both))(scales, samples)
    assert values[1] == pytest.approx(plain(peers.RBF(), scales[1], samples[1], Y, *WEIGHTS))
    assert np.allclose(gradients[1], both(scales[1], samples[1])[1])
    assert jax.vmap(lambda x: dpjax.kernel_matrix(RBF(1.0), x))(samples).shape == (2, 301, 301)


def test_the_mmd_matrix_gives_the_mmd_of_any_weights_and_its_gradient(x64):
    weights = WEIGHTS[0] / WEIGHTS[0].sum()

    def by_matrix(scale, x, y):
        return weights @ dpjax.mmd_matrix(RBF(), x, y, lengthscale=scale, y_weights=WEIGHTS[1]) @ weights

    value, gradients = jax.value_and_grad(by_matrix, (0, 1, 2))(SCALE, X, Y)
    assert value == pytest.approx(plain(peers.RBF(), SCALE, X, Y, *WEIGHTS))
    assert all(map(np.allclose, gradients, jax.grad(ours, (1, 2, 3))(RBF(), SCALE, X, Y, *WEIGHTS)))


@pytest.mark.parametrize("far", [1e4, 0.0])
def test_float32_keeps_its_gradient_far_from_the_origin_and_between_far_clusters(far):
    apart = 300.0 * (far == 0)
    x, y = (np.float32(each + far + apart * (np.arange(len(each)) % 2)[:, None]) for each in (X, Y))
    slope = jax.grad(lambda scale: ours(RBF(), scale, x, y, *WEIGHTS))(jnp.float32(0.7))
    ends = [plain(peers.RBF(), 0.7 + step, x.astype(float), y.astype(float), *WEIGHTS) for step in (1e-4, -1e-4)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=0.01)


@pytest.mark.slow
def test_memory_is_linear_in_the_rows_for_every_gradient():
    def scratch(rows):
        points, weights = jnp.zeros((rows, 2)), jnp.ones(rows)
        gradients = jax.jit(jax.grad(lambda each: ours(RBF(), *each)))
        return gradients.lower((1.0, points, points, weights, weights)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) < min(2.1 * scratch(50_000), 100_000 * 4_000)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dpjax.kernel_matrix(RBF(), X), "no lengthscale"),
        (lambda: dpjax.kernel_matrix(X, Y), "first argument"),
        (lambda: dpjax.kernel_matrix(RBF(), X, lengthscale=-0.5), "not logarithms"),
        (lambda: dpjax.kernel_matrix(RBF([1, 2, 3]), X), "one number, or 2"),
        (lambda: dpjax.kernel_matrix(RBF(1), np.array(["a"])), "real numbers"),
        (lambda: dpjax.squared_mmd(RBF(1), X, Y[:, 0]), "same columns"),
        (lambda: dpjax.squared_mmd(RBF(1), X[:0], Y), "shape"),
        (lambda: dpjax.squared_mmd(RBF(1), X, Y, x_weights=WEIGHTS[1]), "301 rows"),
        (lambda: dpjax.squared_mmd(RBF(1), X, Y, x_weights=0 * WEIGHTS[0]), "sum"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(dpjax.InputError, match=words):
        call()
