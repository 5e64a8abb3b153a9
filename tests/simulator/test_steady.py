"""A steady loop is judged by its distance to the root, and by that root's stability. Truths are formulas."""

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure, Loop
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL
from dpjax.surrogates.fit import fit
from studies.lasting import slow_loop_problem
from tests.helpers import floor

U = np.linspace(-2.05, 2.05, 42)


def settled(model, start=0.0, u=U):
    """Each run's steady state, or NaN."""
    part = Component("part", ["x", "u"], "next", model=model, exact=True)
    field = {"u": u, "first": start + 0 * u if np.ndim(start) < 2 else start}
    fitted = fit(dpjax.Study([part], Failure("next", above=1e9), field=field, loop=Loop({"x": "next"}, {"x": "first"})))
    simulated = simulate(fitted.system, fitted.runs(fitted.study.field), CENTRAL)
    return np.where(simulated.unsettled[0], np.nan, simulated.signals["next"][0, :, 0])


@pytest.mark.parametrize("gain", [-0.999, -0.5, 0.0, 0.5, 0.99, 1 - 1e-4, 1 - 1e-6])
def test_a_linear_loop_reaches_its_root_however_slow_it_is(gain, x64):
    assert settled(lambda x, u: gain * x + (1 - gain) * u) == pytest.approx(U, abs=1e-4)


@pytest.mark.parametrize("pace", [0.3, 1e-5])
def test_a_run_ends_in_the_basin_that_it_starts_in(pace, x64):
    """Newton's method alone would end at the unstable root between two basins, or in another one."""
    starts = np.linspace(-4.4, 4.4, 42)
    assert settled(lambda x, u: x - pace * np.sin(2 * x), starts) == pytest.approx(
        np.pi * np.round(starts / np.pi), abs=1e-4
    )


@pytest.mark.parametrize("gain", [-1.001, -1.0, 1 + 1e-5, 3.0])
def test_a_root_that_is_not_stable_is_no_steady_state(gain, x64):
    assert np.isnan(settled(lambda x, u: gain * (x - u) + u, U + 1e-3)).all()


def test_nor_is_one_that_a_run_starts_on(x64):
    assert np.isnan(settled(lambda x, u: 1.5 * (x - u) + u, U)).all()


def test_a_runaway_that_only_slows_down_near_a_missed_root_does_not_settle(x64):
    """x² + u has a root only below 0. Just above, the passes nearly stop, and then run away."""
    u = np.array([-0.04, -1e-4, 1e-6, 1e-4, 0.04])
    expected = np.where(u < 0, -np.sqrt(np.abs(u)), np.nan)
    assert settled(lambda x, u: x + 0.1 * (x**2 + u), -1.0, u) == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_a_slow_mode_does_not_hide_behind_a_quick_one_and_a_held_state_is_stable(x64):
    def model(quick, slow, held, u):
        return 0.1 * quick + u + held, slow + 1e-6 * (quick - slow), held

    names = {"quick": "q", "slow": "s", "held": "h"}
    part = Component("part", [*names, "u"], list(names.values()), model=model, exact=True)
    loop, u = Loop(names, {"quick": 0.0, "slow": 0.0, "held": 0.9}), stats.norm.ppf((np.arange(500) + 0.5) / 500)
    study, count = dpjax.Study([part], Failure("s", above=3.0), field={"u": u}, loop=loop), np.sum(u > 1.8)
    assert floor(study, "smooth") == pytest.approx(stats.beta.ppf(0.95, count + 1, 500 - count), rel=1e-4)


def test_a_slow_measured_loop_gets_a_true_bound():
    problem = slow_loop_problem(0)
    assert problem.truth < floor(problem.study, "smooth") < 1.3 * problem.truth
