import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dpjax
from dpjax.methods.interface import Settings
from dpjax.methods.propagation.gradients import gradient
from dpjax.methods.propagation.walk import FINE, walk
from dpjax.methods.registry import prepare
from dpjax.solvers.backends import backend_named
from tests.helpers import DATA, unit_study

EXPECTED = json.loads((DATA / "join" / "expected.json").read_text())


@pytest.fixture(scope="module")
def objective(join):
    return dpjax.Objective(join, method="paper")


@pytest.mark.parametrize("backend", ["jax", "cvxpylayers"])
def test_join_gradients_match_the_known_differences(join, objective, backend):
    f_max = objective if backend == "jax" else dpjax.Objective(join, method="paper", backend=backend)
    gradients = jax.grad(f_max)(f_max.initial)
    for name, edge in EXPECTED["edges"].items():
        assert gradients[name].sum() == pytest.approx(edge["d_f_max_d_log_scale"], abs=0.003)
    assert not jax.config.jax_enable_x64
    assert jnp.ones(1).dtype == jnp.float32


@pytest.mark.slow
def test_the_default_methods_gradient_matches_finite_differences(busy, x64):
    f_max = dpjax.Objective(busy, backend="cvxpylayers")
    point = {name: values - 0.6 for name, values in f_max.initial.items()}
    here, gradients = jax.value_and_grad(f_max)(point)
    assert sum(float(jnp.abs(slope).sum()) for slope in gradients.values()) > 0.01
    for name, values in point.items():
        for index, step in enumerate(0.01 * np.eye(len(values))):
            # F_max has kinks, where a derivative lies between the two one-sided differences.
            sides = [sign * float(f_max(point | {name: values + sign * step}) - here) / 0.01 for sign in (1, -1)]
            assert min(sides) - 1e-4 <= gradients[name][index] <= max(sides) + 1e-4


@pytest.mark.slow
def test_jit_grad_and_vmap_compose(objective, join):
    batch = {name: jnp.stack([values, values + 0.2]) for name, values in objective.initial.items()}
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(objective)))(batch)
    second = {name: each[1] for name, each in batch.items()}
    assert values[0] == pytest.approx(EXPECTED["f_max"], rel=0.005)
    assert values[1] == pytest.approx(
        dpjax.bound(join, method="paper", kernels=objective.kernels(second)).f_max, rel=1e-3
    )
    assert np.allclose(gradients["input->left"][1], jax.grad(objective)(second)["input->left"], atol=1e-3)


def test_an_infeasible_point_gives_the_trivial_bound_and_a_way_out(objective):
    value, gradients = jax.value_and_grad(objective)(objective.initial | {"input->left": jnp.full(2, -14.0, float)})
    assert value == 1
    assert gradients["input->left"].tolist() == [-1, -1] and optax.tree.norm(gradients) <= 2


@pytest.mark.slow
def test_a_plain_loop_at_the_searchs_accuracy_leaves_a_bound_of_one():
    x = np.linspace(-2, 2, 30)
    study = unit_study(x, x[::2], lambda x: np.cos(4 * x), simulated=x, failure=dpjax.Failure("y", above=0.9))
    f_max, optimiser = dpjax.Objective(study, accuracy="search"), optax.adam(0.3)
    point = f_max.highest
    state, values = optimiser.init(point), []
    for _ in range(25):
        value, gradient = jax.value_and_grad(f_max)(point)
        change, state = optimiser.update(gradient, state)
        point, values = optax.apply_updates(point, change), [*values, float(value)]
    assert min(values[:3]) > 0.999 and values[-1] < 0.7
    assert f_max(point) == pytest.approx(dpjax.bound(study, kernels=f_max.kernels(point)).f_max, 0.03)


def test_a_cvxpylayers_objective_explains_that_it_cannot_be_jitted(join):
    f_max = dpjax.Objective(join, method="paper", backend="cvxpylayers")
    with pytest.raises(dpjax.InputError, match="backend='jax'"):
        jax.jit(f_max)(f_max.initial)


def random_graph(seed):
    """Four components with joins and fan-out. Each has two outputs, and reads only one of another's."""
    rng = np.random.default_rng(seed)
    available, wiring = ["a", "b", "c"], {}
    for index in range(4):
        inputs = [available[-1], str(rng.choice(available[:-1]))]
        wiring[f"part{index}"] = (inputs, [f"p{index}", f"q{index}"], rng.normal(size=(2, 2)))
        available += wiring[f"part{index}"][1]

    def run(rows, shift):
        signals = dict(zip("abc", rng.normal(shift, 1, (3, rows)), strict=True))
        for inputs, outputs, matrix in wiring.values():
            mixed = matrix @ np.stack([signals[name] for name in inputs])
            signals |= dict(zip(outputs, 0.6 * mixed + np.sin(mixed), strict=True))
        return signals

    parts = [dpjax.Component(name, inputs, outputs, run(25, 0)) for name, (inputs, outputs, _) in wiring.items()]
    simulation = run(120, 0.2)
    failure = dpjax.Failure("q3", above=np.quantile(simulation["q3"], 0.98 if seed < 3 else 0.85), grid_points=120)
    return dpjax.Study(parts, failure, simulation=simulation, field=run(60, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "method"), [(0, "paper"), (1, "paper"), (2, "paper"), (3, "safeguarded"), (4, "safeguarded")]
)
def test_the_back_ends_agree_on_random_graphs(seed, method, x64):
    plan, values, gradients = prepare(random_graph(seed), Settings(method)), [], []
    for backend in ("jax", "cvxpylayers"):
        found = walk(plan.plan, backend_named(backend), plan.initial, FINE)
        values.append(float(found.f_max))
        gradients.append(np.concatenate(list(gradient(plan.plan, found).values())))
    assert values[0] == pytest.approx(values[1], rel=0.005)
    assert values[1] < 0.999
    assert np.linalg.norm(gradients[0] - gradients[1]) < 0.02 * np.linalg.norm(gradients[1])


@pytest.mark.parametrize("backend", ["jax", "cvxpylayers"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_lengthscale_that_is_no_number_gives_the_trivial_bound(join, objective, backend, value):
    f_max = objective if backend == "jax" else dpjax.Objective(join, method="paper", backend=backend)
    found, gradients = jax.value_and_grad(f_max)(f_max.initial | {"input->left": jnp.full(2, value, float)})
    assert found == 1
    assert optax.tree.norm(gradients) == 0
