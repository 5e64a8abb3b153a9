import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dpjax
from dpjax.kernels.blocks import Sample, kernel_mean
from dpjax.kernels.mmd import Pool, Reference
from dpjax.methods.propagation import edge_terms
from dpjax.methods.propagation.edge_data import EdgeData, Support
from tests.helpers import plain_gram, rbf

pytestmark = pytest.mark.usefixtures("x64")


class Cauchy(dpjax.Kernel):
    def evaluate(self, x, y):
        return 1 / (1 + jnp.sum((x - y) ** 2))


def uniform(points):
    return Sample(jnp.asarray(points), jnp.full(len(points), 1 / len(points)))


def rational(power):
    return lambda a, b, scale: (1 + cdist(a / scale, b / scale, "sqeuclidean")) ** power


@pytest.mark.parametrize(
    ("kernel", "plain"), [(dpjax.RBF(), rbf), (dpjax.IMQ(), rational(-0.5)), (Cauchy(), rational(-1))]
)
def test_blocked_mmd_and_its_gradient_match_the_formula(kernel, plain):
    rng = np.random.default_rng(0)
    field, simulated, logs = rng.normal(0.3, 1, (301, 2)), rng.normal(size=(700, 2)), np.log([0.7, 1.9])

    def expected(logs):
        return plain_gram(field, simulated, np.exp(logs), plain).mean()

    ours = jax.jit(
        jax.value_and_grad(lambda s: Reference.of(kernel, s, uniform(simulated)).squared_mmd(uniform(field)))
    )
    value, slope = ours(logs)
    assert value == pytest.approx(expected(logs), rel=1e-10)
    assert slope == pytest.approx(
        [(expected(logs + h) - expected(logs - h)) / 2e-5 for h in 1e-5 * np.eye(2)], rel=1e-6
    )


def test_a_collapsed_kernel_keeps_a_unit_diagonal_and_no_gradient():
    sample = uniform(1e6 + np.random.default_rng(0).normal(size=(50, 1)))
    value, slope = jax.value_and_grad(lambda s: kernel_mean(dpjax.RBF(), s, sample, None))(jnp.log(jnp.array([1e-8])))
    assert value == pytest.approx(1 / 50)
    assert slope[0] == 0


@pytest.mark.parametrize("lengthscale", [0.01, 1.0])
def test_the_low_rank_form_brackets_the_full_matrix(lengthscale):
    rng = np.random.default_rng(1)
    points, simulated = rng.normal(size=(200, 2)), rng.normal(size=(60, 2))
    low = jax.jit(lambda s: Reference.of(dpjax.RBF(), s, uniform(simulated)).low_rank_gram(points))(
        np.log([lengthscale] * 2)
    )
    rest = plain_gram(points, simulated, lengthscale) - np.asarray(low.factor @ low.factor.T)
    assert np.linalg.eigvalsh(rest)[0] > -1e-12
    assert np.all(np.diag(rest) <= low.residual)


def test_a_pooled_matrix_and_its_gradient_are_those_of_the_weighted_rows():
    rng = np.random.default_rng(2)
    points, simulated, groups = rng.normal(size=(301, 2)), rng.normal(size=(60, 2)), rng.integers(7, size=301)
    shares = np.eye(7)[groups] * rng.random((301, 1))
    shares /= shares.sum(axis=0)
    pool, logs, probe = Pool(groups, shares.sum(axis=1), 7), np.log([0.7, 1.9]), rng.normal(size=(7, 7))

    def expected(logs):
        return np.sum(probe * (shares.T @ plain_gram(points, simulated, np.exp(logs)) @ shares))

    def ours(logs):
        return jnp.sum(probe * Reference.of(dpjax.RBF(), logs, uniform(simulated)).gram(points, pool))

    value, slope = jax.jit(jax.value_and_grad(ours))(logs)
    assert value == pytest.approx(expected(logs), rel=1e-10)
    assert slope == pytest.approx(
        [(expected(logs + h) - expected(logs - h)) / 2e-5 for h in 1e-5 * np.eye(2)], rel=1e-6
    )


@pytest.mark.slow
def test_memory_is_linear_in_the_rows_in_the_backward_pass_too():
    def scratch(rows):
        def total(logs, points):
            reference = Reference.of(dpjax.RBF(), logs, uniform(points))
            return reference.squared_mmd(uniform(points + 1)) + reference.gram(points[:100]).sum()

        compiled = jax.jit(jax.grad(total)).lower(jnp.zeros(2), jnp.zeros((rows, 2))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(50_000) < 50_000 * 8 * 50


def test_a_pooled_matrix_never_holds_all_pairs_of_rows():
    def total(logs, points, pool):
        return Reference.of(dpjax.RBF(), logs, uniform(points[:100])).gram(points, pool).sum()

    pool = Pool(jnp.arange(50_000) % 100, jnp.full(50_000, 1 / 500), 100)
    compiled = jax.jit(jax.grad(total)).lower(jnp.zeros(2), jnp.zeros((50_000, 2)), pool).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1000, 1001])
def test_a_long_field_is_summed_exactly_unless_the_weights_are_proved_further_out(rows, monkeypatch):
    monkeypatch.setattr(edge_terms, "_PART_ROWS", 200)
    # Past the stored code, which has the usual parts.
    monkeypatch.setattr(edge_terms, "_own_at_most", edge_terms._own_at_most.__wrapped__)
    rng = np.random.default_rng(3)
    field, simulated = np.sort(rng.normal(0.2, 1, (rows, 1)), axis=0), rng.normal(size=(200, 1))
    bench = np.linspace(-3, 3, 30)[:, None]
    data = EdgeData(uniform(simulated), uniform(field), Support(bench, None, False), dpjax.RBF())
    exact, near = plain_gram(field, simulated, 1.0).mean(), np.exp(-(bench[:, 0] ** 2) / 2)
    far, close = (edge_terms.edge_terms(data, np.zeros(1), each / each.sum()).source for each in (np.ones(30), near))
    assert exact * (1 + 1e-9) < far < exact + 1 / 200
    assert close == pytest.approx(exact, rel=1e-10)
