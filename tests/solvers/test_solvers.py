import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from dpjax.kernels.mmd import LowRank
from dpjax.methods.propagation.walk import ESTIMATE, LARGE
from dpjax.solvers import large
from dpjax.solvers.admm import certify, solve_propagation, warm_start
from dpjax.solvers.backends import backend_named
from dpjax.solvers.certificates import failure_bound, low_rank_bound, propagation_bound
from dpjax.solvers.cones import GaveUp, optimal_matrix, propagation_layer
from dpjax.solvers.factored import estimate_propagation
from dpjax.solvers.interior import find_centre
from dpjax.solvers.programs import NO_LIMIT, Balls, Effort
from tests.helpers import lemma_one, plain_gram

pytestmark = pytest.mark.usefixtures("x64")
BACKENDS = ["jax", "cvxpylayers"]
EXACT = Effort(1e-4, 5000)
seeds = st.integers(0, 10**6)


def program(seed, rows=8):
    """An objective and two balls, which hold the uniform weights."""
    rng = np.random.default_rng(seed)
    bench, simulated = rng.normal(size=(3, rows)), rng.normal(size=(3, 30))
    objective, *grams = (plain_gram(*pair, 10 ** rng.uniform(-1, 0.5)) for pair in zip(bench, simulated, strict=True))
    return objective, np.array(grams), np.array([gram.mean() * rng.uniform(1.05, 3) for gram in grams])


def propagate(backend, objective, grams, squares, effort=EXACT):
    balls = Balls(grams, jnp.asarray(squares))
    centre = find_centre(balls)
    assert not centre.infeasible
    return backend_named(backend).propagate(
        "", objective, balls._replace(squares=centre.squares), centre.weights, effort
    )


def root(gram):
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(values, 0))


def failure_optimum(failing, grams, squares, steps):
    weights = cp.Variable(len(failing), nonneg=True)
    constraints = [cp.sum(weights) == 1, cp.diff(weights) <= steps[0], -cp.diff(weights) <= steps[1]]
    constraints += [cp.norm(root(g).T @ weights) <= np.sqrt(b) for g, b in zip(grams, squares, strict=True)]
    return cp.Problem(cp.Maximize(failing @ weights), constraints).solve(solver="CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(4))
def test_brute_force_on_three_rows(backend, seed):
    objective, grams, squares = program(seed, rows=3)
    ticks = np.linspace(0, 1, 601)
    weights = np.array([(a, b, 1 - a - b) for a, b in itertools.product(ticks, ticks) if a + b <= 1])
    inside = weights[np.all(np.einsum("nv,ivw,nw->ni", weights, grams, weights) <= squares, axis=1)]
    best = np.einsum("nv,vw,nw->n", inside, objective, inside).max()
    found = propagate(backend, objective, grams, squares)
    assert found.value >= best
    if found.weights @ objective @ found.weights > 0.999 * found.value:
        assert found.value == pytest.approx(best, rel=0.01)
    failing = jnp.array([0.0, 0.0, 1.0])
    rate = backend_named(backend).fail("", failing, Balls(grams, squares), None, EXACT).value
    assert inside[:, 2].max() <= rate <= inside[:, 2].max() + 0.005


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_sdp_matches_lemma_one_whether_or_not_it_is_tight(backend):
    tightness = []
    for seed in range(12):
        objective, grams, squares = program(seed)
        found, optimum = propagate(backend, objective, grams, squares), lemma_one(objective, grams, squares)
        assert optimum * (1 - 1e-6) <= found.value <= optimum * 1.002
        tightness.append(found.weights @ objective @ found.weights / found.value)
    assert min(tightness) < 0.9
    assert max(tightness) > 0.999


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=seeds, budget=st.integers(0, 3))
def test_an_unconverged_solve_is_still_above_the_optimum(backend, seed, budget):
    objective, grams, squares = program(seed)
    found = propagate(backend, objective, grams, squares, Effort(1e-9, budget))
    assert found.value >= lemma_one(objective, grams, squares) * (1 - 1e-6)


@given(seed=seeds, noise=st.sampled_from([1e-4, 1e-2, 1.0, np.nan]))
def test_a_corrupted_certificate_is_still_above_the_optimum(seed, noise):
    objective, grams, squares = program(seed)
    rng, balls = np.random.default_rng(seed), Balls(grams, squares)

    def corrupt(solution):
        return {key: value + noise * rng.normal(size=value.shape) for key, value in solution.certificate.items()}

    found = propagate("jax", objective, grams, squares)
    assert propagation_bound(objective, balls, corrupt(found)) >= lemma_one(objective, grams, squares) * (1 - 1e-6)
    failing, steps = 1.0 * (np.arange(8) > 5), np.full((2, 7), 0.1)
    found = backend_named("jax").fail("", failing, balls, steps, EXACT)
    assert (
        failure_bound(failing, balls, steps, corrupt(found)) >= failure_optimum(failing, grams, squares, steps) - 1e-7
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(5))
def test_the_failure_program_with_step_limits(backend, seed):
    _, grams, squares = program(seed)
    failing, steps = 1.0 * (np.arange(8) > 5), np.full((2, 7), [0.05, NO_LIMIT][seed % 2])
    steps[0, 4:] = 0
    found = backend_named(backend).fail("", jnp.asarray(failing), Balls(grams, squares), jnp.asarray(steps), EXACT)
    optimum = failure_optimum(failing, grams, squares, steps)
    assert optimum - 1e-7 <= found.value <= optimum + 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_feasible_point(backend):
    objective, grams, _ = program(0)
    found = propagate(backend, objective, np.stack([np.eye(8), grams[0]]), [1 / 8, 10.0])
    assert objective.mean() <= found.value <= 1.01 * objective.mean()


def test_infeasibility_is_proved_even_where_each_ball_alone_is_feasible():
    first, second = np.diag([0.0] + [1.0] * 7), np.diag([1.0] * 7 + [0.0])
    assert find_centre(Balls(np.stack([first, second]), np.array([0.05, 0.05]))).infeasible
    assert not find_centre(Balls(np.stack([first, second]), np.array([0.05, 1.0]))).infeasible
    assert find_centre(Balls(np.stack([np.eye(8)] * 2), np.full(2, 0.9999 / 8))).infeasible


def test_the_low_rank_bound_is_above_the_sdp_for_any_certificate():
    for seed in range(6):
        objective, grams, squares = program(seed)
        # The three weakest directions are left out, as a truncation would.
        kept, dropped = root(objective)[:, 3:], root(objective)[:, :3]
        low = LowRank(kept, np.sum(dropped**2, axis=1))
        factors = LowRank(np.stack([root(gram)[:, 3:] for gram in grams]), np.zeros((2, 8)))
        found, optimum = (
            propagate("jax", low, factors, squares, Effort(1e-3, 300)),
            lemma_one(objective, grams, squares),
        )
        assert optimum * (1 - 1e-6) <= found.value < objective.max()
        rng = np.random.default_rng(seed)
        for _ in range(20):
            moved = {key: value + 0.02 * rng.normal(size=value.shape) for key, value in found.certificate.items()}
            assert low_rank_bound(low, Balls(factors, squares), moved) >= optimum * (1 - 1e-6)


def test_a_layer_is_built_once_per_shape():
    propagate("cvxpylayers", *program(0))
    built = propagation_layer.cache_info().misses
    propagate("cvxpylayers", *program(1))
    assert propagation_layer.cache_info().misses == built


@pytest.mark.parametrize("seed", range(3))
def test_scs_starts_from_the_estimate(seed):
    objective, grams, squares = program(seed)
    balls = Balls(grams, jnp.asarray(squares))
    posed, optimum = (objective, balls, find_centre(balls).weights), lemma_one(objective, grams, squares)
    start = warm_start(*posed, estimate_propagation(*posed, EXACT))
    after_three_iterations = certify(*posed, optimal_matrix(objective, balls, EXACT, 3, start)[1])
    assert after_three_iterations.value == pytest.approx(optimum, rel=0.01)


def test_a_try_that_is_too_short_for_any_answer_is_followed_by_a_longer_one(monkeypatch):
    def impatient(objective, balls, effort, iterations, start):
        if iterations < 1000:
            raise GaveUp
        return optimal_matrix(objective, balls, effort, iterations, start)

    monkeypatch.setattr("dpjax.solvers.cvxpylayers_backend.optimal_matrix", impatient)
    assert propagate("cvxpylayers", *program(0)).value == pytest.approx(lemma_one(*program(0)), rel=1e-3)


@pytest.mark.parametrize("factor", [1e-3, 0.9, 1e3])
def test_a_misleading_estimate_costs_time_at_most(factor):
    objective, grams, squares = program(0)
    balls, optimum = Balls(grams, jnp.asarray(squares)), lemma_one(objective, grams, squares)
    centre = find_centre(balls).weights
    honest = estimate_propagation(objective, balls, centre, EXACT)
    wrong = jax.tree.map(lambda part: factor * part, (honest.value, honest.primal, honest.certificate))
    misleading = honest._replace(value=wrong[0], primal=wrong[1], certificate=wrong[2])
    found = solve_propagation(objective, balls, centre, EXACT, misleading, None)
    assert optimum * (1 - 1e-6) <= found.value <= optimum * 1.005


def test_an_estimate_is_close_to_lemma_one():
    errors = []
    for seed in range(12):
        objective, grams, squares = program(seed)
        found = propagate("jax", objective, grams, squares, ESTIMATE)
        errors.append(abs(found.value / lemma_one(objective, grams, squares) - 1))
    assert np.median(errors) < 0.003 and max(errors) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("lengthscale", "smooth"), [(1.5, True), (0.02, False)])
def test_the_solver_for_large_programs_is_within_its_gap_from_above(lengthscale, smooth):
    rng = np.random.default_rng(0)
    bench, simulated = rng.normal(size=180), rng.normal(0.3, 1, 300)
    objective = plain_gram(np.tanh(bench) + 0.1 * bench**2, np.tanh(simulated), 0.7)
    grams = plain_gram(bench, simulated, lengthscale)[None]
    squares = 1.5 * grams.mean(axis=(1, 2))
    balls, close = Balls(grams, jnp.asarray(squares)), propagate("jax", objective, grams, squares, Effort(1e-3, 3000))
    assert large._factors(objective, balls)[3] == smooth
    centre = find_centre(balls).weights
    found = large.solve_large(objective, balls, centre, LARGE, estimate_propagation(objective, balls, centre, EXACT))
    assert found.value == pytest.approx(propagation_bound(objective, balls, found.certificate))
    assert close.weights @ objective @ close.weights * 0.999 <= found.value <= 1.012 * close.value
