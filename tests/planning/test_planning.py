"""`plan`, and the whole loop: plan, measure, append, bound."""

import csv
import json

import numpy as np
import pytest

import dpjax
from dpjax import Component, Failure
from dpjax.methods.interface import working_on
from dpjax.methods.registry import prepare_as
from studies.planning import build, with_rows
from tests.diagnostics.test_real_signals import geared
from tests.helpers import edit, floor, unit_study

METHODS = ["safeguarded", "smooth"]
RNG = np.random.default_rng


def cliff(x):
    """Nothing on a bench that ends at 1 shows that it fails above 1.3."""
    return 0.3 * np.sin(2 * x) + 3.0 * (x > 1.3)


def short_bench(seed, function=cliff, **options):
    rng = RNG(seed)
    return unit_study(rng.uniform(-3, 1, 30), rng.normal(size=500), function, model=np.zeros_like, **options)


def measured(study, plan, function):
    x = plan.points["unit"]["x"][:, None]
    return with_rows(study, "unit", {"x": x, "y": function(x)})


@pytest.mark.slow
def test_planned_rows_do_not_cost_a_bench_its_reach():
    """Without rows at the ends, the second round leaves 4% of the field uncovered."""
    _, study, _, rig = build("smooth", "composite_branin", 2350)
    for _ in range(2):
        plan = dpjax.plan(study, rows=30, costs={"field": np.inf}, method="smooth")
        for name in (name for name, count in plan.rows.items() if count):
            study = with_rows(study, name, rig(name, np.column_stack(list(plan.points[name].values()))))
        assert dpjax.bound(study, method="smooth").breakdown.uncovered < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_rounds_of_planning_find_a_cliff_and_never_give_a_false_bound(method):
    for seed in range(2):  # the scorecard counts false bounds over many more
        study = short_bench(seed)
        for _ in range(3):
            study = measured(study, dpjax.plan(study, rows=10, costs={"field": np.inf}, method=method), cliff)
            assert floor(study, method) > np.mean(study.field["x"] > 1.3) > 0.07
        assert np.sum(study.benches["unit"]["x"] > 1.3) >= 3


@pytest.mark.slow
@pytest.mark.parametrize(("method", "require"), [("safeguarded", 0.05), ("smooth", 0.01)])
def test_a_requirement_is_met_after_its_plan_and_within_the_forecast(method, require):
    study = short_bench(0, np.tanh)
    plan = dpjax.plan(study, require=require, costs={"field": np.inf}, method=method)
    after = dpjax.tune(measured(study, plan, np.tanh), method=method).f_max
    assert plan.reachable is not False and plan.f_max > 2 * require
    assert plan.forecast[0] * 0.999 <= after <= min(plan.forecast[1], require)
    # The rule of three needs 59 rows for 5%. The smooth method needs only to close the gap.
    assert plan.rows["unit"] < (120 if method == "safeguarded" else 30)


def test_a_requirement_is_called_likely_only_if_the_forecast_meets_it():
    study, options = short_bench(0, np.tanh), {"costs": {"field": np.inf}, "method": "smooth"}
    easy, hard = (dpjax.plan(study, require=require, **options) for require in (0.02, 0.01))
    assert easy.reachable and "likely to meet" in easy.verdict and np.mean(easy.forecast) < 0.02 < easy.f_max
    assert hard.reachable is None and "may meet" in hard.verdict and hard.forecast[0] < 0.01 < 0.8 * hard.forecast[1]


@pytest.mark.parametrize("method", METHODS)
def test_it_says_when_the_system_fails_too_often_or_no_bench_will_do(method):
    bench, field = RNG(1).normal(size=(2, 100))
    failing = dpjax.plan(unit_study(bench, field, failure=Failure("y", above=0.5)), require=0.05, method=method)
    assert (failing.reachable, failing.cost) == (False, 0) and "system itself fails" in failing.verdict
    safe = unit_study(np.linspace(-4, 4, 100), field, np.tanh)
    assert "No number of bench rows" in dpjax.plan(safe, require=0.01, costs={"field": np.inf}, method=method).verdict
    plan = dpjax.plan(safe, require=0.01, method=method)
    assert 299 <= 100 + plan.field_rows < 1200 and "No number of bench rows alone" in plan.verdict
    assert "already" in dpjax.plan(safe, require=0.5, method=method).verdict


@pytest.mark.parametrize("method", METHODS)
def test_rows_go_to_the_bench_that_lacks_them_and_a_budget_is_kept(method):
    rng = RNG(2)
    x, u = rng.normal(size=300), rng.uniform(-3, 0.5, 20)
    parts = [
        Component("ample", ["x"], ["u"], {"x": x, "u": x}, model=lambda x: x),
        Component("thin", ["u"], ["y"], {"u": u, "y": np.tanh(u)}, model=lambda u: u),
    ]
    study = dpjax.Study(parts, Failure("y", above=2), field={"x": rng.normal(size=2000)})
    plan = dpjax.plan(study, rows=6, method=method)
    assert plan.rows["ample"] == 0 and plan.rows["thin"] >= 3
    plan = dpjax.plan(study, budget=100, costs={"thin": 7, "ample": 2, "field": 0.5}, method=method)
    assert 99.5 <= plan.cost == 7 * plan.rows["thin"] + 2 * plan.rows["ample"] + 0.5 * plan.field_rows <= 100


@pytest.mark.parametrize("method", METHODS)
def test_points_keep_to_the_limits_and_to_levels(method):
    points = dpjax.plan(
        short_bench(0, limits={"x": [-2, 1.5]}), rows=200, costs={"field": np.inf}, method=method
    ).points
    assert len(points["unit"]["x"]) == 200 and points["unit"]["x"].min() >= -2 and points["unit"]["x"].max() == 1.5
    modes = dpjax.plan(geared(["eco", "tow"])[0], rows=12, costs={"field": np.inf}, method=method).points["unit"][
        "mode"
    ]
    assert "sport" in modes and set(modes) <= {"eco", "sport", "tow"}


def test_the_command_writes_one_table_per_bench_and_replaces_no_file(cli, folder, tmp_path):
    def plan(out, *options):
        return cli("plan", folder, "--rows", 40, "--out", out, "--json", *options)

    status, out, _ = plan(tmp_path / "next")
    found = json.loads(out)
    assert status == 0 and sum(found["rows"].values()) + found["field_rows"] == 40
    for name, inputs in {"left": ["a", "b"], "right": ["c"], "mixer": ["u", "v"]}.items():
        header, *rows = csv.reader((tmp_path / "next" / f"{name}.csv").read_text().splitlines())
        assert (header, len(rows)) == (inputs, found["rows"][name])
    assert plan(tmp_path / "next")[:2] == (0, out)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.csv")}
    assert plan(tmp_path / "next", "--seed", 1)[0] == plan(folder)[0] == 2
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.csv")} == before


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--rows", 0],
        ["--rows", 5, "--require", 0.1],
        ["--rows", 5, "--cost", "lfet=2"],
        ["--budget", 5, "--cost", "left=0"],
        ["--rows", 5, "--method", "paper"],
    ],
)
def test_bad_options_exit_2(cli, folder, options):
    assert cli("plan", folder, *options)[:2] == (2, "")


def test_an_unreachable_requirement_exits_1(cli, folder):
    edit(folder / "study.toml", "above = 3.0", "above = 0.0")
    assert cli("plan", folder, "--require", "1%")[0] == 1


def test_names_stay_text_and_stay_inside_the_folder(tmp_path):
    x = np.linspace(0, 1, 20)
    unit = Component("../up", ["=cmd()"], ["y"], {"=cmd()": x, "y": x}, model=lambda x: x)
    (path,) = dpjax.plan(dpjax.Study([unit], Failure("y", above=2), field={"=cmd()": RNG(0).random(99)}), rows=3).write(
        tmp_path
    )
    assert path.parent == tmp_path and path.read_text().startswith(" =cmd()")


def fixes(result, study):
    with working_on(study):
        return {fix.action: fix.saving for fix in prepare_as(result, study).forecaster().fixes(result)}


@pytest.mark.parametrize("method", METHODS)
def test_the_saving_named_for_a_gap_is_what_closing_it_saves(method):
    field = RNG(3).random(100)
    gapped, closed = (
        unit_study(np.linspace(0, end, 100), field, model=lambda x: x, simulated=field) for end in (0.7, 1.0)
    )
    result = dpjax.tune(gapped, method=method)
    action, saving = max(fixes(result, gapped).items(), key=lambda pair: pair[1])
    assert action.startswith("Measure unit at x from 0.7")
    assert saving == pytest.approx(result.f_max - dpjax.tune(closed, method=method).f_max, abs=0.005)


def test_the_saving_named_for_more_rows_is_the_rule_of_threes():
    x = np.linspace(-2, 2, 100)
    study = unit_study(x, x, np.tanh)
    found = fixes(dpjax.bound(study), study)
    assert found["Double the effective rows of every table"] == pytest.approx(0.05**0.005 - 0.05**0.01, rel=1e-3)
    assert found["Double the effective rows of the field"] == pytest.approx(0, abs=1e-6)


def test_advice_on_two_stray_field_rows_names_a_range_worth_measuring():
    bench = np.linspace(200, 400, 100)
    field = RNG(0).permutation(np.concatenate([np.linspace(201, 399, 98), [423.5, 425.18]]))
    (gap,) = dpjax.bound(unit_study(bench, field, np.zeros_like, simulated=bench)).coverage["unit"].gaps
    assert gap.ranges["x"][0] == 400 and 435 < gap.ranges["x"][1] < 460
