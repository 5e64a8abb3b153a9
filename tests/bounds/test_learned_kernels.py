"""F_max by a kernel's own numbers and an embedding's weights: in `Objective`, in `tune` and in a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import dpjax
from dpjax import RBF
from tests.helpers import unit_study
from tests.kernels.own import Neural, Rational

X, NEAR, RUNS = np.random.default_rng(0).normal(size=(3, 30))
INPUT, OUTPUT = "input->unit", "unit->output"


def study_with(kernel, limit=2.326, **more):
    failure = dpjax.Failure("y", above=limit)
    return unit_study(X, NEAR + 0.2, simulated=RUNS, kernels={INPUT: kernel} | more, failure=failure)


def _columns_of(columns, values):
    return values[:, columns]


class Power(Rational):
    """It is semidefinite only up to a shape of 1."""

    def evaluate(self, x, y):
        return jnp.exp(-((jnp.sum((x - y) ** 2) + 1e-30) ** self.shape))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "edge", "study"),
    [
        ("paper", OUTPUT, study_with(RBF(), **{OUTPUT: Rational(0.7)})),
        ("safeguarded", INPUT, study_with(RBF(embedding=Neural(1, 2)), 1.0)),
    ],
)
def test_the_gradient_is_that_of_finite_differences_of_bound(method, edge, study, x64, compilations):
    f_max = dpjax.Objective(study, method=method, wrt="kernels")
    (value, gradient), (point, unravel) = jax.value_and_grad(f_max)(f_max.initial), ravel_pytree(f_max.initial)
    own = {name: jax.tree.map(lambda leaf, name=name: leaf * (name == edge), each) for name, each in gradient.items()}
    direction = ravel_pytree(own)[0] * (point != f_max.initial[edge].lengthscale[0])
    step = 0.03 * direction / np.linalg.norm(direction)
    ahead, other = float(f_max(unravel(point + step))), unravel(point - step)
    with compilations() as compiled:
        behind = float(f_max(other))
    assert not compiled
    assert (ahead - behind) / 2 == pytest.approx(float(step @ direction), rel=0.05) and ahead > 1.001 * value
    assert dpjax.bound(study, method=method, kernels=unravel(point + step)).f_max == pytest.approx(ahead, rel=3e-3)


@pytest.mark.slow
def test_tune_moves_the_numbers_and_a_result_keeps_them(tmp_path):
    study = study_with(Rational(0.7), **{OUTPUT: Rational(0.7)})
    tuned = dpjax.tune(study, method="paper", steps=15, jumps=False, checkpoint=tmp_path / "steps")
    (shape,) = tuned.edges[INPUT].numbers
    assert tuned.f_max < tuned.initial_f_max and 0 < shape != 0.7
    assert tuned.edges[OUTPUT].numbers == (0.7,)  # they could make that kernel finer than the grid
    tuned.save(tmp_path / "result.json")
    dpjax.verify(saved := dpjax.load_result(tmp_path / "result.json"), study)
    assert saved.kernels(study)[INPUT].shape == shape
    assert dpjax.bound(study, method="paper", kernels=saved.kernels(study)).f_max == pytest.approx(tuned.f_max, 1e-3)
    again = dpjax.tune(study, method="paper", steps=15, jumps=False, checkpoint=tmp_path / "steps")
    assert again.edges[INPUT].numbers == (shape,)


@pytest.mark.slow
def test_learned_weights_do_not_pass_the_default_methods_floor():
    tuned = dpjax.tune(study := study_with(RBF(embedding=Neural(1, 2)), 1.0), steps=25)
    floor = tuned.f_max - tuned.breakdown.worst_case
    assert floor <= tuned.f_max < tuned.initial_f_max
    plain = dpjax.bound(study_with(RBF(), 1.0))
    assert floor == pytest.approx(plain.f_max - plain.breakdown.worst_case)
    dpjax.verify(tuned, study)


@pytest.mark.slow
def test_numbers_at_which_a_kernel_is_not_semidefinite_give_no_bound():
    study = study_with(Power(0.95))
    tuned = dpjax.tune(study, method="paper", steps=15, jumps=False)
    assert tuned.edges[INPUT].numbers[0] <= 1
    object.__setattr__(tuned.edges[INPUT], "numbers", (1.5,))
    with pytest.raises(dpjax.NoBoundError, match="not positive semidefinite"):
        dpjax.bound(study, reuse=tuned)
    f_max = dpjax.Objective(study, wrt="kernels", accuracy="search")
    value, gradient = jax.value_and_grad(f_max)({INPUT: Power(1.5)})
    assert f_max({INPUT: Power(0.95)}) < 1 == value and gradient[INPUT].shape == 0


@pytest.mark.slow
def test_a_kernel_is_checked_on_the_bench_rows_that_a_sample_of_a_long_field_misses():
    """The other rows lie too far apart to show that it is not semidefinite."""
    kernel, field = Power(1.5), np.round(np.random.default_rng(1).normal(size=6_000))
    kernel.lengthscale = 0.01
    bench = np.concatenate([np.arange(-4.0, 5), 0.005 * np.arange(1, 4)])
    with pytest.raises(dpjax.NoBoundError, match="not positive semidefinite"):
        dpjax.bound(unit_study(bench, field, simulated=field[:3_000], kernels={INPUT: kernel}), method="paper")


@pytest.mark.slow
def test_own_numbers_that_make_a_kernel_finer_than_the_grid_are_warned_of():
    def is_warned_of(gain):
        kernel = RBF(1.0, embedding=jax.tree_util.Partial(jnp.multiply, gain))
        warnings = dpjax.bound(study_with(RBF(), **{OUTPUT: kernel}), method="paper").warnings
        return any(own.code == "coarse_grid" for own in warnings)

    assert is_warned_of(30.0) and not is_warned_of(1.0)


def test_a_results_kernels_keep_a_stated_radius():
    study = unit_study(X, None, kernels={INPUT: RBF(np.std(X))}, radii={INPUT: 0.05})
    result = dpjax.bound(study)
    assert dpjax.bound(study, kernels=result.kernels(study)).f_max == pytest.approx(result.f_max)


def test_kernels_unlike_the_studys_are_refused():
    def taking(columns):
        return RBF(embedding=jax.tree_util.Partial(_columns_of, columns))

    f_max = dpjax.Objective(study_with(Rational(0.7)), wrt="kernels")
    with_embedding = Rational(0.7)
    with_embedding.embedding = np.tanh
    for wrong in {}, {INPUT: with_embedding}, {INPUT: RBF(1.0)}, {INPUT: 1.0}, {INPUT: Rational(np.ones(2))}:
        with pytest.raises(dpjax.InputError, match="kernel"):
            f_max(wrong)
    by_column = dpjax.Objective(study_with(taking(np.array([0]))), wrt="kernels")
    with pytest.raises(dpjax.InputError, match="not like that"):
        by_column({INPUT: taking(np.array([-1]))})
    by_numpy = RBF(embedding=jax.tree_util.Partial(lambda gain, values: np.tanh(gain * values), 2.0))
    with pytest.raises(dpjax.InputError, match="no gradient"):
        dpjax.Objective(study_with(by_numpy), wrt="kernels")


@pytest.mark.slow
def test_the_smooth_method_has_that_gradient_too(x64):
    real = np.sin(2 * X) + 0.1 * RUNS
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": X, "y": real})
    field = {"x": 0.7 * np.random.default_rng(1).normal(size=2_000)}
    study = dpjax.Study([unit], dpjax.Failure("y", above=1.2), field=field, kernels={INPUT: Rational(0.3)})
    f_max = dpjax.Objective(study, method="smooth", wrt="kernels")

    def at(shape):
        kernel = Rational(shape)
        kernel.lengthscale = 0.3
        return f_max({INPUT: kernel})

    slope = float(at(0.3 + 1e-4) - at(0.3 - 1e-4)) / 2e-4
    assert abs(slope) > 1e-3 and jax.grad(at)(0.3) == pytest.approx(slope, rel=0.03)
