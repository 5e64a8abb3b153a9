import dataclasses
import json
import os
import signal

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dpjax
from studies import designs
from tests.design import sizing
from tests.design.sizing import bench, least_cost, optimize, real_rate, study
from tests.helpers import codes, value_of


def limits(result):
    return {note.code for note in result.design.limited_by}


def is_good(result, require=0.01, limit=sizing.LIMIT, within=1.08):
    least = least_cost(require, limit)
    return real_rate(result.parameters, limit) <= result.f_max <= require and least < result.cost < within * least


@pytest.fixture(scope="module")
def chosen():
    return optimize(study())


def test_the_design_is_true_and_nearly_the_cheapest(chosen):
    assert is_good(chosen)
    assert chosen.cost == pytest.approx(chosen.parameters["a"] + 4 * chosen.parameters["b"])
    assert chosen.parameters["a"] == pytest.approx(2 * chosen.parameters["b"], rel=0.15)
    assert dpjax.bound(study().with_parameters(chosen.parameters), method="smooth").f_max <= chosen.f_max
    assert f"a = {chosen.parameters['a']:.10g}" in chosen.to_dict()["claim"]


def test_it_says_what_other_requirements_and_uncertainty_cost(chosen):
    rates, costs = np.transpose(chosen.design.trade_off)
    assert rates.tolist() == [0.0025, 0.005, 0.01, 0.02, 0.04]
    assert costs / chosen.cost == pytest.approx(least_cost(rates) / least_cost(0.01), rel=0.08)
    assert chosen.design.price_of_uncertainty > 0
    assert chosen.cost - chosen.design.price_of_uncertainty == pytest.approx(least_cost(0.01), rel=0.03)


def test_it_is_saved_and_verified_with_the_study_as_it_was(chosen, tmp_path):
    chosen.save(tmp_path / "r.json")
    loaded = dpjax.load_result(tmp_path / "r.json")
    assert loaded.design == chosen.design and loaded.history == chosen.history
    dpjax.verify(loaded, study())
    for forged in ({"parameters": {"a": 1.0, "b": 1.0}}, {"cost": 1.0}, {"f_max": 0.9 * chosen.f_max}):
        with pytest.raises(dpjax.VerificationError):
            dpjax.verify(dataclasses.replace(chosen, **forged), study())


@pytest.mark.parametrize(("start", "rate"), [(0.5, 1.0), (4.0, 0.0)])
def test_it_starts_where_every_run_fails_and_where_none_does(start, rate):
    narrow = study(start, field={"x": sizing.stats.norm(0, 0.05)}, limit=2.0)
    assert dpjax.bound(narrow, method="smooth").breakdown.estimate == pytest.approx(rate, abs=1e-3)
    result = optimize(narrow)
    a, b = result.parameters.values()
    assert sizing.stats.norm.sf((2 - 1 / a - 1 / b) / np.hypot(0.05, sizing.NOISE)) <= result.f_max <= 0.01
    assert result.cost < 1.12 * 9 / (2 - 2.326 * np.hypot(0.05, sizing.NOISE))


@pytest.mark.parametrize(
    "optimizer", ["rprop", "sgd", optax.adam(0.03), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)]
)
def test_any_optimiser_serves(optimizer):
    assert is_good(optimize(study(), optimizer=optimizer, steps=30))


def test_bayesian_search_serves():
    result = optimize(study(), optimizer="bayes", steps=15)
    assert is_good(result, within=1.2) and len(result.history) == 15 and result.stopped == "budget"


def test_a_cost_is_any_function():
    result = optimize(study(), cost=lambda values: jnp.log(values["a"] * values["b"]))
    assert result.parameters["a"] == pytest.approx(result.parameters["b"], rel=0.15)
    assert result.cost == pytest.approx(np.log(result.parameters["a"] * result.parameters["b"]))
    assert real_rate(result.parameters) <= result.f_max <= 0.01
    dpjax.verify(result, study())


def test_without_a_cost_it_finds_the_lowest_bound():
    result = optimize(study(costs={}, ends=(0.6, 2.0)), require=None)
    assert result.parameters == {"a": 2.0, "b": 2.0} and result.cost is None and limits(result) == {"at_range"}
    assert real_rate(result.parameters) < result.f_max < 2 * real_rate(result.parameters)


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("at_range", {"ends": (0.6, 1.1)}),
        ("at_bench", {"data": bench(high=1.1)}),
        ("few_field_rows", {"field": {"x": np.random.default_rng(0).normal(size=200)}}),
        ("few_bench_rows", {"data": bench(20, noise=0.4), "ends": (0.7, 1.6)}),
    ],
)
def test_it_says_why_no_design_meets_the_requirement(cause, options):
    result = optimize(study(**options))
    assert result.f_max > max(0.01, real_rate(result.parameters)) and cause in limits(result)
    assert ("by_system" in limits(result)) == (cause in ("at_range", "at_bench"))
    assert ("at_range" in limits(result)) <= ("ends" in options)


def test_a_plan_measures_beyond_the_bench_that_limits_the_cost():
    first = bench(low=1.6)
    result = optimize(study(2.0, first))
    assert "at_bench" in limits(result) and min(result.parameters.values()) > 1.5
    points = dpjax.plan(study(2.0, first), rows=30, design=result, method="smooth").points["part"]
    assert np.median(points["b"]) < 1.4
    points["y"] = points["x"] + 1 / points["a"] + 1 / points["b"] + np.random.default_rng(1).normal(0, sizing.NOISE, 30)
    # They replace as many rows, since a bench of another size would be compiled anew.
    after = optimize(study(2.0, {name: np.append(first[name][30:], points[name]) for name in first}))
    assert real_rate(after.parameters) <= after.f_max <= 0.01 and after.cost < 0.9 * result.cost


def test_a_design_is_not_fitted_to_the_rows_that_bound_it():
    """Ten weights with a fixed sum can be turned away from the few worst of 400 rows. The real rate stays."""
    names = [f"w{index}" for index in range(10)]

    def mixed(x, *weights):
        weights = jnp.stack(weights, axis=1)
        return jnp.sum(x * weights, axis=1) / jnp.linalg.norm(weights, axis=1)

    part = dpjax.Component("mixer", ["x", *names], "y", model=mixed, exact=True)
    parameters = dict.fromkeys(names, dpjax.Parameter(0.5, (-1.0, 1.0)))
    for seed in range(3):
        field = {"x": np.random.default_rng(seed).normal(size=(400, 10))}
        result = optimize(dpjax.Study([part], dpjax.Failure("y", above=1.5), field=field, parameters=parameters), None)
        assert result.breakdown.estimate < 0.9 * sizing.stats.norm.sf(1.5) or value_of(result, "by_choice") > 0
        assert result.f_max > sizing.stats.norm.sf(1.5)


def test_ctrl_c_gives_the_best_design_so_far(sigint):
    calls = []

    def cost(values):
        calls.append(None)
        if len(calls) == 4:
            os.kill(os.getpid(), signal.SIGINT)
        return values["a"] + 4 * values["b"]

    result = optimize(study(), cost=cost)
    assert result.stopped == "interrupted" and len(result.history) == 4 and "design_interrupted" in codes(result)
    assert is_good(result, within=1.3)


def test_a_model_that_fails_in_part_of_the_range_is_kept_from():
    def fragile(x, a, b):
        return np.where((a < 1.4) & (b < 1.4), np.nan, sizing.model(x, a, b))

    data = bench(200)
    data = {name: values[np.maximum(data["a"], data["b"]) > 1.4] for name, values in data.items()}
    assert is_good(optimize(study(3.0, data, model=fragile)), within=1.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "safeguarded"}, "use --method smooth"),
        ({"require": 0.0}, "between 0 and 1"),
        ({"require": None, "cost": sum}, "needs a requirement"),
        ({"cost": 3.0}, "Give a function"),
        ({"cost": lambda values: values["c"]}, "cannot be differentiated"),
        ({"cost": lambda values: np.sqrt(values["a"])}, "Write it in JAX"),
        ({"optimizer": "adamm"}, "Did you mean 'adam'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dpjax.InputError, match=message):
        dpjax.optimize(study(), **{"require": 0.01, "method": "smooth"} | options)


def test_a_range_that_no_bench_covers_gives_no_bound():
    with pytest.raises(dpjax.NoBoundError, match="no value in the range of 'a'"):
        optimize(study(6.0, ends=(5.0, 8.0)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Youn and Choi", "heat sink", "controller"])
def test_three_limits_a_rare_requirement_and_a_loop(name):
    """The benchmarks run these with all their draws and steps."""
    task, options = designs.TASKS[name], {"draws": 20_000} if "Youn" in name else {}
    if task.loop:
        task = dataclasses.replace(task, loop=dataclasses.replace(task.loop, steps=5))
    result = optimize(task.study(0, **options), task.require)
    assert task.real_rate(result.parameters) <= result.f_max <= task.require
    assert result.cost < 1.06 * task.cost_of(designs.YOUN_CHOI_OPTIMUM if "Youn" in name else task.cheapest())


@pytest.mark.slow
def test_the_command_exits_1_with_the_best_design_and_a_plan_takes_that(cli, tmp_path):
    smooth, saved = ("--method", "smooth", "--run-models"), tmp_path / "r.json"
    assert cli("init", tmp_path, "--example", "--parameters")[0] == 0
    status, out, err = cli("optimize", tmp_path, "--require", "0.01%", "--json", "--save", saved, *smooth)
    assert status == 1 and set(json.loads(out)["parameters"]) == {"fins", "flow"} and "too few rows" in err
    assert "The plan is for fins" in cli("plan", tmp_path, "--rows", 10, "--design", saved, *smooth)[1]
