"""Noise that wanders along a bench's rows, and sweeps in which it passes for an effect of the input."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import dpjax
from dpjax.diagnostics.sweeps import sweep_of
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL
from dpjax.surrogates.fit import fit
from studies.lasting import FOR_DEFAULT, logged_loop_problem, sweep_problem
from tests.methods.test_units import FIELD, codes


def of_table(x, y, serial=None):
    bench = {"x": x, "y": y} if serial is None else dpjax.Rows({"x": x, "y": y, "n": 1 * serial}, group="n")
    unit = dpjax.Component("unit", ["x"], ["y"], bench, model=lambda x: x)
    return dpjax.Study([unit], dpjax.Failure("y", above=2.6), field=FIELD)


def test_a_sorted_sweep_holds_both_readings_of_a_rough_residual():
    problem = sweep_problem(7, 0.97)
    result = dpjax.bound(problem.study, method="smooth")
    assert result.breakdown.estimate < problem.truth < result.f_max
    assert "slow_noise" in codes(result.warnings) and "one_sweep" in codes(result.assumptions)


@pytest.mark.slow
def test_the_default_method_counts_a_rough_sweep_as_fewer_rows():
    problem = sweep_problem(2364, 0.97, sizes=FOR_DEFAULT)
    result = dpjax.bound(problem.study)
    assert "rough_sweep" in codes(result.warnings) and result.coverage["unit"].effective_rows < 100
    assert result.breakdown.estimate < problem.truth < result.f_max - result.breakdown.worst_case


def test_a_sound_sweep_costs_nothing():
    swept, shuffled = (dpjax.bound(sweep_problem(2, 0.0, order).study, method="smooth") for order in (True, False))
    assert swept.f_max == pytest.approx(shuffled.f_max, rel=0.05) and not swept.warnings


def test_a_table_that_was_sorted_by_its_result_is_no_log():
    rng = np.random.default_rng(3)
    x = rng.uniform(-4.5, 4.5, 100)
    y = x + 0.5 * rng.normal(size=100)
    by_result, as_measured = (dpjax.bound(of_table(x[rows], y[rows]), method="smooth") for rows in (np.argsort(y), ...))
    assert "slow_noise" not in codes(by_result.warnings)
    assert by_result.breakdown.estimate == pytest.approx(as_measured.breakdown.estimate, rel=0.05)


@pytest.mark.parametrize("method", ["smooth", pytest.param("safeguarded", marks=pytest.mark.slow)])
def test_a_plan_asks_a_sweep_for_points_that_then_show_its_drift(method):
    """The rig's reading falls by 1 over the sweep, so the part seems to have a lower gain."""
    rng, x = np.random.default_rng(4), np.linspace(-4.5, 4.5, 80)
    noise = 0.05 * rng.normal(size=200)
    swept = x - np.linspace(0, 1, 80) + noise[:80]
    plan = dpjax.plan(of_table(x, swept), rows=12, costs={"field": np.inf}, method=method)
    again = plan.points["unit"]["x"][:6]
    assert set(again) <= set(x) and np.sum(np.diff(again) < 0) >= 3 and "hysteresis" in plan.warnings[0]

    def after(readings):
        return dpjax.bound(of_table(np.append(x, again), np.append(swept, readings + noise[80:86])), method=method)

    steady, drifted = after(np.interp(again, x, swept - noise[:80])), after(again - 1)
    assert "drift" not in codes(steady.warnings) and "tested_sweep" in codes(steady.assumptions)
    assert "drift" in codes(drifted.warnings)
    assert drifted.f_max > max(1.5 * steady.f_max, np.mean(stats.norm.sf(2.6 + np.linspace(0, 1))))


@pytest.mark.slow
def test_a_run_carries_slow_noise_as_the_log_has_it():
    """An integrator's variance after n steps is n (1 + ρ) / (1 − ρ) times that of one, less a start-up term."""
    rng, steps, kept = np.random.default_rng(5), 20, 0.8
    u = rng.uniform(-4, 4, 300)
    noise = lfilter([0.1 * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=400))[100:]
    log = dpjax.Rows({"u": u, "d": np.append(0.0, (0.1 * u + noise)[:-1]), "t": np.arange(300.0)}, time="t")
    source = dpjax.Component("source", ["u", "d"], ["push"], log, model=lambda u, d: 0.1 * u)
    total = dpjax.Component("sum", ["s", "push"], ["next"], model=lambda s, push: s + push, exact=True)
    loop = dpjax.Loop({"s": "next", "d": "push"}, {"s": 0.0, "d": 0.0}, steps)
    study = dpjax.Study([source, total], dpjax.Failure("next", above=9), field={"u": np.zeros(50)}, loop=loop)
    with jax.enable_x64(True):
        fitted = fit(study)
        last = simulate(fitted.system, fitted.typical_runs(4_000, "test"), CENTRAL, trajectories=True).signals["next"]
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    assert np.std(last[0, :, -1]) == pytest.approx(0.1 * np.sqrt(np.sum(kept**lags)), rel=0.2)


@pytest.mark.slow
def test_a_loop_with_coloured_noise_does_not_assume_fresh_noise():
    problem = logged_loop_problem("coloured", 0, steps=5, trials=30)
    result = dpjax.bound(problem.study, method="smooth")
    assert problem.truth < result.f_max < 10 * problem.truth
    assert "no_other_state" in codes(result.assumptions) and "fresh_noise" not in codes(result.assumptions)


def _sweep(x, serial):
    return sweep_of(of_table(x, x, serial), "unit")


def test_what_counts_as_a_sweep_and_as_a_revisit():
    x, one = np.linspace(-4, 4, 60), np.zeros(65)
    assert list(_sweep(np.append(0.0, x), one[:61]).rows) == list(range(1, 61))
    assert _sweep(np.random.default_rng(0).permutation(x), np.arange(60) % 30) is None
    assert _sweep(np.append(x, x[50:0:-10]), one).is_tested
    assert not _sweep(np.append(x, x[50:0:-10]), np.arange(65) // 60).is_tested
    assert set(_sweep(np.append(x[::3], x), np.arange(80) >= 20).to_repeat // 20) == {1, 2, 3}
