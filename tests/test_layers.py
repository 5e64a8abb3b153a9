"""The public layers, against plain CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpjax
from dpjax import RBF, layers
from tests.helpers import lemma_one

RNG = np.random.default_rng(0)
X, SIMULATED, PROBE = RNG.normal(size=(2, 10)), RNG.normal(0.2, 1, (2, 200)), RNG.normal(size=10)
Y = np.tanh(X[0]) + 0.3 * X[1]
DERIVATIVES = ["envelope", "implicit"]


def matrices(logs):
    """From five numbers, each of which moves a different argument."""
    grams = [
        dpjax.mmd_matrix(RBF(), x, s, lengthscale=0.5 * jnp.exp(t)) for x, s, t in zip(X, SIMULATED, logs, strict=False)
    ]
    objective = dpjax.mmd_matrix(RBF(), Y, np.tanh(SIMULATED[0]), lengthscale=0.7 * jnp.exp(logs[2]))
    return objective, jnp.stack(grams), jnp.array([0.12, 0.15]) * jnp.exp(logs[3])


def solve(program, logs, **options):
    objective, grams, squares = matrices(logs)
    if program == "propagation":
        return layers.propagation(objective, grams, squares, tolerance=1e-6, **options)
    steps = jnp.full((2, 9), 0.2) * jnp.exp(logs[4])
    return layers.failure(jax.nn.sigmoid(3 * Y + logs[2]), grams, squares, steps=steps, **options)


def differences(function):
    return np.array([function(step) - function(-step) for step in 1e-3 * np.eye(5)]) / 2e-3


def test_the_values_are_those_of_the_printed_programs(x64):
    objective, grams, squares = map(np.asarray, matrices(np.zeros(5)))
    optimum = lemma_one(objective, grams, squares)
    assert optimum * (1 - 1e-7) <= layers.propagation(objective, grams, squares).value <= optimum * 1.001
    weights, failing = cp.Variable(10, nonneg=True), 1.0 * (Y > 0.3)
    balls = [cp.quad_form(weights, cp.psd_wrap(g)) <= b for g, b in zip(grams, squares, strict=True)]
    optimum = cp.Problem(cp.Maximize(failing @ weights), [cp.sum(weights) == 1, *balls]).solve(solver="CLARABEL")
    found = layers.failure(failing, grams, squares)
    assert optimum - 1e-7 <= found.value <= optimum + 1e-5 < 0.99
    assert found.weights == pytest.approx(weights.value, abs=1e-3)


@pytest.mark.parametrize("derivative", DERIVATIVES)
@pytest.mark.parametrize("program", ["propagation", "failure"])
@pytest.mark.parametrize(
    "loss", [lambda w: w.value, lambda w: 1e-9 * (PROBE @ w.weights**2 + w.value)], ids=["value", "both"]
)
def test_gradients_match_finite_differences(program, derivative, loss, x64):
    expected = differences(lambda logs: loss(solve(program, logs)))
    found = jax.grad(lambda logs: loss(solve(program, logs, derivative=derivative)))(jnp.zeros(5))
    assert np.sum(np.abs(expected) > 0.01 * np.abs(expected).max()) >= 4
    assert found == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("program", ["propagation", "failure"])
def test_a_float32_caller_gets_float32(program):
    both = jax.value_and_grad(lambda logs: PROBE @ solve(program, logs).weights)
    value, slope = both(jnp.zeros(5))
    with jax.enable_x64(True):
        exact = both(jnp.zeros(5))
    assert value.dtype == slope.dtype == jnp.float32
    assert np.append(slope, value) == pytest.approx(np.append(exact[1], exact[0]), abs=5e-3)


@pytest.mark.slow
def test_only_the_implicit_derivative_passes_through_diffcp(join, monkeypatch, x64):
    import diffcp

    calls, solver = [], diffcp.solve_and_derivative_batch
    monkeypatch.setattr(diffcp, "solve_and_derivative_batch", lambda *a, **k: calls.append(1) or solver(*a, **k))
    gradients = []
    for derivative in DERIVATIVES:
        assert not calls
        f_max = dpjax.Objective(join, method="paper", backend="cvxpylayers", derivative=derivative)
        gradients.append(np.concatenate(list(jax.grad(f_max)(f_max.initial).values())))
    assert len(calls) == 4
    assert np.linalg.norm(gradients[0] - gradients[1]) < 0.02 * np.linalg.norm(gradients[0])


@pytest.mark.slow
def test_the_command_tunes_with_it_and_refuses_it_on_the_jax_back_end(cli, folder):
    tune = ["tune", folder, "--method", "paper", "--derivative", "implicit", "--steps", "3"]
    status, _, err = cli(*tune)
    assert status == 2 and "cvxpylayers" in err
    assert cli(*tune, "--backend", "cvxpylayers", "--save", folder / "r.json")[0] == 0
    assert cli("verify", folder, folder / "r.json")[0] == 0


EYE = np.eye(4)


@pytest.mark.parametrize("program", ["propagation", "failure"])
def test_jit_and_vmap_give_what_single_calls_do(program):
    def both(logs):
        return jax.value_and_grad(lambda logs: tuple(solve(program, logs)), has_aux=True)(logs)

    batch = jnp.outer(jnp.array([0.0, 0.1]), jnp.ones(5))
    mapped, alone = jax.jit(jax.vmap(both))(batch), both(batch[1])
    for many, one in zip(*map(jax.tree.leaves, (mapped, alone)), strict=True):
        assert many.dtype == jnp.float32 and not np.allclose(many[0], one, atol=1e-3)
        assert np.allclose(many[1], one, atol=1e-3)


def test_under_jit_a_fault_gives_the_trivial_bound():
    squares = jnp.array([0.5, 0.2, -1.0, np.nan])
    values, slopes = jax.vmap(jax.value_and_grad(lambda square: layers.failure(EYE[0], EYE, square).value))(squares)
    assert values[0] == pytest.approx((1 + 3**0.5) / 4, abs=1e-5)
    assert values[1:].tolist() == [1, 1, 1] and slopes[1:].tolist() == [0, 0, 0]
    assert jax.jit(layers.propagation)(EYE, EYE, 0.2).value == np.inf


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: layers.propagation(np.eye(3), EYE, 0.5), dpjax.InputError, "'objective' has shape"),
        (lambda: layers.propagation(EYE, [EYE, EYE], 0.5), dpjax.InputError, "'squares' has shape"),
        (lambda: layers.propagation(EYE, -EYE, 0.5), dpjax.InputError, "semidefinite"),
        (lambda: layers.propagation(EYE * np.nan, EYE, 0.5), dpjax.InputError, "NaN"),
        (lambda: layers.propagation(EYE, EYE, 0.0), dpjax.InputError, "above 0"),
        (lambda: layers.propagation(EYE, EYE, 0.5, derivative="exact"), dpjax.InputError, "implicit"),
        (lambda: layers.propagation(EYE, np.eye(1001), 0.5), dpjax.InputError, "1000 rows"),
        (lambda: layers.propagation(EYE, EYE, 0.2), dpjax.NoBoundError, "Raise 'squares'"),
        (lambda: layers.failure([0, 0, 1, 2], EYE, 0.5), dpjax.InputError, "from 0 to 1"),
        (lambda: layers.failure(EYE[0], EYE, 0.5, steps=-np.ones((2, 3))), dpjax.InputError, "negative"),
        (lambda: layers.failure(EYE[0], EYE * EYE[0], 0.01, steps=np.zeros((2, 3))), dpjax.NoBoundError, "'steps'"),
        (lambda: jax.jit(jax.grad(lambda b: layers.failure(EYE[0], EYE, b).weights[0]))(0.5), dpjax.InputError, "jit"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("twice", [jax.hessian, lambda function: jax.jit(jax.jacrev(jax.grad(function)))])
def test_a_second_derivative_is_refused(twice, x64):
    with pytest.raises(dpjax.InputError, match="first derivatives only"):
        twice(lambda logs: solve("failure", logs).value)(jnp.zeros(5))
