import dataclasses
import json
import signal
import subprocess
import sys
import time
import types

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dpjax
from dpjax import RBF
from dpjax.methods.interface import Accuracy, Settings
from dpjax.methods.paper.method import Paper
from dpjax.methods.registry import METHODS, Entry, prepare
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.support import progress
from dpjax.tuning.search import Search
from studies.plain import chain
from tests.helpers import rebuilt, unit_study
from tests.test_architecture import Bowl


@pytest.fixture(scope="module")
def tuned(join):
    return dpjax.tune(join, method="paper")


def values(result):
    return [step.f_max for step in result.history]


def test_tuning_converges_to_a_certified_point(join, tuned):
    kernels = {name: type(join.kernels[name])(edge.lengthscale) for name, edge in tuned.edges.items()}
    assert tuned.stopped == "converged"
    assert tuned.initial_f_max == pytest.approx(0.29056, rel=0.005)
    assert tuned.f_max < 0.7 * tuned.initial_f_max
    # The point lies against a wall of infeasibility, which magnifies the radii's last digits.
    reference = dpjax.bound(join, method="paper", kernels=kernels, backend="cvxpylayers")
    assert 0.98 * tuned.f_max < reference.f_max < 1.005 * tuned.f_max


def test_it_backs_off_from_infeasible_steps(join):
    """With 25 bench rows and 60 field rows, short input lengthscales leave no feasible weights."""
    result = dpjax.tune(join, method="paper", optimizer=optax.sgd(1e3), steps=40)
    assert None in values(result)
    assert result.f_max < result.initial_f_max


def test_it_retreats_when_the_best_points_fail_the_full_solve(join, tuned, monkeypatch):
    """A cheap solve leaves other radii than the full one, so it can pass points that are infeasible."""
    ranked = sorted((step for step in tuned.history if step.f_max), key=lambda step: step.f_max)
    lowest = [step for rank, step in enumerate(ranked) if rank < 5 or step.f_max < 1.05 * tuned.f_max]
    certified, refused, passed = Paper.describe, [], []

    def stricter(plan, scales):
        if any(
            all(np.allclose(scales[n], np.log(v), 0, 1e-12) for n, v in step.lengthscales.items()) for step in lowest
        ):
            refused.append(scales)
            raise dpjax.NoBoundError("infeasible in full")
        passed.append(certified(plan, scales))
        return passed[-1]

    monkeypatch.setattr(Paper, "describe", stricter)
    result = dpjax.tune(join, method="paper")
    assert refused and result.f_max == min(each.f_max for each in passed) < 1.25 * tuned.f_max


def test_it_goes_on_where_the_best_points_certificate_stays_loose(join, tuned, monkeypatch):
    certified, tried = Paper.describe, []

    def loose_at_first(plan, scales):
        tried.append(certified(plan, scales))
        return dataclasses.replace(tried[0], f_max=1.2 * tried[0].f_max) if len(tried) == 1 else tried[-1]

    monkeypatch.setattr(Paper, "describe", loose_at_first)
    assert dpjax.tune(join, method="paper").f_max < 1.1 * tuned.f_max


@pytest.fixture(scope="module")
def from_the_data_scale(join):
    return dpjax.tune(rebuilt(join), method="paper")


@pytest.mark.slow
@pytest.mark.parametrize("lengthscale", [1e-6, 1e3])
def test_it_leaves_an_infeasible_or_flat_start(join, from_the_data_scale, lengthscale):
    """It must end as the same kernels do from their data-scaled start."""
    study = rebuilt(join, kernels={name: RBF(lengthscale) for name in join.edges if name.startswith("input")})
    result = dpjax.tune(study, method="paper")
    assert result.initial_f_max > 0.5
    assert result.f_max < 1.1 * from_the_data_scale.f_max < 0.25


@pytest.mark.slow
def test_a_long_move_does_not_spoil_the_cheap_solves():
    """The first probes are far apart. Each must still come near the full solve at its point."""
    study = dpjax.problems.benchmark("chained_solvers", seed=1).study
    for step in dpjax.tune(study, method="paper", steps=5).history[2:]:
        kernels = {name: RBF(lengthscale) for name, lengthscale in step.lengthscales.items()}
        assert step.f_max < 1.1 * dpjax.bound(study, method="paper", kernels=kernels).f_max


class Wells(Bowl):
    """Equal lengthscales fall into a well of 0.2. Unequal ones, near the start, reach 0.1."""

    def value(self, logs):
        deep = jnp.array([1.8, 0.2, 1.8, 0.2, 1.0])
        return jnp.minimum(0.2 + 0.05 * jnp.sum((logs[:4] + 2) ** 2), 0.1 + 0.08 * jnp.sum((logs - deep) ** 2))


def test_it_finds_the_deeper_of_two_basins(join, monkeypatch):
    monkeypatch.setitem(sys.modules, "dpjax.methods.wells", types.SimpleNamespace(Wells=Wells))
    monkeypatch.setitem(METHODS, "wells", Entry("a test", "wells:Wells"))
    result = dpjax.tune(join, method="wells")
    in_the_well = [step.f_max for step in result.history if max(step.lengthscales["input->left"]) < 0.5]
    assert min(in_the_well) == pytest.approx(0.2, rel=0.05)
    assert result.f_max == pytest.approx(0.1, rel=0.01)


def test_a_search_without_gradients_gets_the_same_jumps(busy):
    alone = dpjax.tune(busy, optimizer="jumps")
    assert values(alone)[:2] == values(dpjax.tune(busy, steps=2))
    for optimizer in ("bayes", "random"):
        result = dpjax.tune(busy, optimizer=optimizer, steps=len(alone.history) + 12)
        assert values(result)[:-12] == values(alone)
        assert result.stopped == "budget" and result.f_max < 1.005 * alone.f_max < alone.initial_f_max


def test_an_optimizer_whose_first_step_is_none_still_descends(busy):
    result = dpjax.tune(busy, optimizer=optax.adam(optax.linear_schedule(0.0, 0.4, 1)), jumps=False, steps=4)
    assert result.f_max < 0.99 * result.initial_f_max


def test_without_jumps_every_step_is_a_short_one(cli, folder, busy):
    def longest_step(result):
        points = [np.log(np.concatenate([*step.lengthscales.values()])) for step in result.history]
        return np.abs(np.diff(points, axis=0)).max()

    assert longest_step(dpjax.tune(busy, jumps=False)) < 2 < longest_step(dpjax.tune(busy))
    assert json.loads(cli("tune", folder, "--no-jumps", "--json")[1])["optimizer"] == "gradient without jumps"
    assert cli("tune", folder, "--no-jumps", "--optimizer", "jumps")[0] == 2


@pytest.fixture(scope="module")
def box(busy):
    return dpjax.Objective(busy)


@pytest.mark.parametrize("optimizer", ["rprop", "rmsprop", "sgd", "random", "bayes", optax.adamw(0.2)])
def test_every_optimizer_starts_alike_stays_in_the_box_and_improves(busy, box, optimizer):
    result = dpjax.tune(busy, optimizer=optimizer, jumps=False, steps=14)
    assert result.f_max < result.initial_f_max
    assert result.history[0].lengthscales["input->left"] == pytest.approx((1.0, 0.8))
    for step in result.history:
        for name, lengthscale in step.lengthscales.items():
            assert np.all(
                (box.lowest[name] - 1e-5 <= np.log(lengthscale)) & (np.log(lengthscale) <= box.highest[name] + 1e-5)
            )


@pytest.mark.slow
def test_an_optimizer_with_its_own_line_search():
    x = np.random.default_rng(0).normal(size=100)
    result = dpjax.tune(unit_study(x, x[::-1] + 0.1, lambda x: 1.5 * x), optimizer=optax.lbfgs(), steps=12)
    assert result.f_max < result.initial_f_max


def test_the_reference_back_end_tunes_to_the_same_bound(busy):
    found = [dpjax.tune(busy, backend=backend, steps=7).f_max for backend in ("jax", "cvxpylayers")]
    assert found[0] == pytest.approx(found[1], rel=0.01)


def test_a_long_solve_shows_that_it_is_at_work(join, capsys, monkeypatch):
    solve = JaxBackend.fail

    def slow(*arguments):
        """It ends once the line has been written."""
        while "solving: 3 of 3 components" not in capsys.readouterr().err and next(waits, None):
            time.sleep(0.01)
        return solve(*arguments)

    waits = iter(range(1, 6_000))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(JaxBackend, "fail", slow)
    monkeypatch.setattr(Paper, "get_ready", lambda *_: None)
    with progress.shown(True):
        dpjax.bound(join, method="paper")
    assert next(waits, None)


def test_progress_goes_to_standard_error(join, capsys):
    dpjax.tune(join, steps=3, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "tuning" in err


@pytest.mark.parametrize("sigint", [signal.SIG_IGN], indirect=True)
def test_an_ignored_ctrl_c_stays_ignored(join, sigint, monkeypatch):
    solve = Search._solve
    monkeypatch.setattr(Search, "_solve", lambda *given: signal.raise_signal(signal.SIGINT) or solve(*given))
    assert dpjax.tune(join, method="paper", steps=3).stopped == "budget"
    assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN


def test_ctrl_c_reports_the_best_so_far_and_the_run_resumes(join, tuned, sigint, tmp_path, monkeypatch):
    solve, solved = Search._solve, []
    gained = next(count for count, step in enumerate(tuned.history, 1) if (step.f_max or 1) < 0.9 * tuned.initial_f_max)

    def interrupting(search, *arguments):
        solved.append(len(search.evaluations))
        if len(solved) == gained:
            signal.raise_signal(signal.SIGINT)
        return solve(search, *arguments)

    monkeypatch.setattr(Search, "_solve", interrupting)
    stopped = dpjax.tune(join, method="paper", checkpoint=tmp_path / "run")
    assert (stopped.stopped, len(stopped.history)) == ("interrupted", gained)
    assert tuned.f_max < stopped.f_max < stopped.initial_f_max
    dpjax.verify(stopped, join)
    resumed = dpjax.tune(join, method="paper", checkpoint=tmp_path / "run")
    assert (resumed.f_max, values(resumed)) == (tuned.f_max, values(tuned))
    assert solved == list(range(len(tuned.history)))
    with pytest.raises(dpjax.InputError, match="other data or options"):
        dpjax.tune(join, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_result(cli, folder, tuned):
    arguments = ["tune", str(folder), "--method", "paper", "--json", "--checkpoint", str(folder / "run")]
    with subprocess.Popen([sys.executable, "-m", "dpjax", *arguments]) as process:
        while process.poll() is None and not (folder / "run").exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert json.loads(cli(*arguments)[1]) == json.loads(json.dumps(tuned.to_dict()))


@pytest.mark.processors
@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_step_takes_over_only_what_has_not_changed(with_gradient, busy, x64):
    method = prepare(busy, Settings())
    first = method.evaluate(method.initial, Accuracy.SEARCH, with_gradient)
    moved = method.initial | {"input->left": method.initial["input->left"] - 1}
    reusing, afresh = (method.evaluate(moved, Accuracy.SEARCH, True, memo) for memo in (first.memo, None))
    assert (reusing.memo.propagated["right->mixer"] is first.memo.propagated["right->mixer"]) == with_gradient
    assert reusing.f_max == afresh.f_max != first.f_max
    assert all(np.array_equal(reusing.gradients[name], gradient) for name, gradient in afresh.gradients.items())


@pytest.mark.slow
def test_on_a_long_chain_it_does_as_well_as_any_common_scale():
    study = chain(11, bench_rows=40)
    result = dpjax.tune(study, steps=20)
    start = {name: np.array(each) for name, each in result.history[0].lengthscales.items()}
    common = [{name: RBF(each * np.exp(shift)) for name, each in start.items()} for shift in (0, -1.5, -2.75)]
    assert result.f_max <= 1.01 * min(dpjax.bound(study, kernels=kernels).f_max for kernels in common)
    assert result.f_max < 0.95 * result.initial_f_max


@pytest.mark.slow
@pytest.mark.processors
def test_a_step_is_feasible_where_only_uniform_weights_are():
    """Collapsed kernels pass the radius 1/100 + 1/500 on unchanged, and any less leaves no weights."""
    study = dpjax.problems.benchmark("composite_borehole", seed=1).study
    result = dpjax.tune(study, method="paper", steps=6)
    assert result.history[1].f_max is not None  # the shortest lengthscales
    assert result.f_max < 0.2 * result.initial_f_max
    assert result.f_max <= 1.01 * result.history[1].f_max


@pytest.mark.slow
def test_one_route_of_short_kernels_serves_where_all_of_them_are_infeasible():
    """Its last component takes a minimum of four branches. Bayesian optimisation finds 6.3%."""
    study = dpjax.problems.benchmark("composite_four_branch", seed=0).study
    result = dpjax.tune(study, method="paper", steps=20)
    assert values(result)[1] is None and result.f_max < 0.07


@pytest.mark.slow
def test_a_route_alone_can_be_lower_than_all_edges_together():
    """With all edges short, the search ends at 24.4%, and so does Bayesian optimisation."""
    assert dpjax.tune(dpjax.problems.benchmark("composite_branin", seed=12).study, method="paper").f_max < 0.22


def test_a_small_budget_takes_the_same_path_and_gains_though_no_jump_does(join, tuned):
    result = dpjax.tune(join, method="paper", steps=4)
    assert values(result) == values(tuned)[:4] and values(result)[1] is None
    assert result.f_max < 0.98 * result.initial_f_max


def test_it_follows_a_wall_of_infeasibility(tuned):
    """Away from the wall, the lowest value is 20.4%."""
    assert tuned.f_max < 0.17
