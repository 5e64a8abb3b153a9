"""Units that differ, and averaged rows. Truths and textbook bounds are worked out without the product's code."""

import dataclasses
import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dpjax
from dpjax import InputError, plots
from dpjax.bounds.audit import audit
from dpjax.methods.interface import working_on
from dpjax.results import wording
from dpjax.system.study import bench_place
from studies.lasting import FOR_DEFAULT, averaged_problem
from studies.units import detector_problem, textbook_bound, units_problem, wear_problem
from tests.helpers import floor

RNG = np.random.default_rng(38)
X, FIELD = RNG.uniform(-4.5, 4.5, 60), {"x": RNG.normal(size=5_000)}


def codes(notes):
    return [getattr(note, "code", None) for note in notes]


def term(result, code):
    return sum(each.value for each in result.terms if each.label.code == code)


def fleet(offsets, limit=3.0, group="serial", noise=0.05, labels=None, **stated):
    """y = x + the unit's offset."""
    serial = np.arange(len(X)) % len(offsets)
    y = X + np.array(offsets)[serial] + noise * np.random.default_rng(1).normal(size=len(X))
    bench = dpjax.Rows({"x": X, "y": y, "serial": serial if labels is None else np.array(labels)[serial]}, group=group)
    unit = dpjax.Component("unit", ["x"], ["y"], bench, model=lambda x: x, **stated)
    return dpjax.Study([unit], dpjax.Failure("y", above=limit), field=FIELD)


@pytest.mark.parametrize(
    ("units", "effect", "order"),
    [
        (5, "offset", "in turn"),
        (3, "gain", "one sweep each"),
        pytest.param(10, "curve", "shuffled", marks=pytest.mark.slow),
    ],
)
def test_a_few_units_give_about_the_textbook_bound(units, effect, order):
    study = units_problem(1, units, effect, order).study
    result = dpjax.bound(study, method="smooth")
    assert 0.95 < result.f_max / textbook_bound(study, 1, units, effect, is_stated=False) < 1.6
    assert term(result, "by_units") > 0.3 * result.f_max
    assert sum(each.value for each in result.terms) == pytest.approx(result.f_max)
    assert "that were measured" not in wording.claim(result)


def test_units_that_happen_to_be_alike_are_no_proof_that_all_are():
    """By the t distribution, a deviation of 0.15 among three may be one of 0.66."""
    assert floor(fleet([-0.15, 0.0, 0.15]), "smooth") > 3 * stats.norm.sf(3.0 / np.hypot(1, 0.15))


def test_a_long_tail_of_the_units_is_allowed_for():
    """They are the quantiles of a log-normal fleet. A normal one with their mean and deviation fails in 0.6%."""
    offsets = 5 * np.exp(0.5 * stats.norm.ppf(np.arange(0.5, 30) / 30))
    limit = 5 * np.exp(0.5 * stats.norm.isf(0.025))
    result = dpjax.bound(fleet(offsets, limit), method="smooth")
    assert result.breakdown.estimate > 0.015 and result.f_max > 0.04


def test_a_stated_spread_counts_twice_for_one_unit():
    """Once for the new unit, and once for how far the measured one may lie from the mean."""
    result = dpjax.bound(fleet([0.0], group=None, spread={"y": 0.5}), method="smooth")
    textbook = stats.norm.sf((3.0 - 0.5 * stats.norm.ppf(0.95)) / np.hypot(1, 0.5))
    assert textbook < result.f_max < 1.4 * textbook
    assert "measured_units" not in codes(result.assumptions)


def test_units_refute_a_spread_that_is_too_small():
    offsets = [-0.9, -0.3, 0.0, 0.4, 0.8]
    result = dpjax.bound(fleet(offsets, spread={"y": 0.05}), method="smooth")
    assert "wider_than_stated" in codes(result.warnings) and "spread" not in codes(result.assumptions)
    assert result.f_max == pytest.approx(floor(fleet(offsets), "smooth"))


def test_the_spread_of_an_exact_component_is_about_its_model():
    part = dpjax.Component("part", ["x"], ["y"], model=lambda x: x, exact=True, spread={"y": 1.0})
    result = dpjax.bound(dpjax.Study([part], dpjax.Failure("y", above=2.5), field=FIELD), method="smooth")
    assert 1 < result.f_max / np.mean(stats.norm.sf(2.5 - FIELD["x"])) < 1.2


@pytest.fixture(scope="module")
def three_units():
    study = fleet([-0.4, 0.1, 0.5], labels=["A", "B", "C"])
    return study, dpjax.bound(study, method="smooth")


def test_the_units_labels_have_no_say(three_units):
    assert dpjax.bound(fleet([-0.4, 0.1, 0.5], labels=["z9", "7", "k"]), method="smooth").f_max == three_units[1].f_max


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_outputs_of_one_unit_move_together_as_the_bench_shows(sign):
    """Their sum has twice the deviation of either, or none."""
    rng = np.random.default_rng(2)
    x, offsets, serial = rng.uniform(-4.5, 4.5, 120), 0.5 * stats.norm.ppf(np.arange(0.5, 30) / 30), np.arange(120) % 30
    a, b = (x / 2 + own * offsets[serial] + 0.02 * rng.normal(size=120) for own in (1, sign))
    pair = dpjax.Component("pair", ["x"], ["a", "b"], dpjax.Rows({"x": x, "a": a, "b": b, "n": serial}, group="n"))
    total = dpjax.Component("sum", ["a", "b"], ["y"], model=lambda a, b: a + b, exact=True)
    result = dpjax.bound(dpjax.Study([pair, total], dpjax.Failure("y", above=2.5), field=FIELD), method="smooth")
    assert 1 < result.f_max / stats.norm.sf(2.5 / np.hypot(1, sign > 0)) < 2.5


@pytest.mark.slow
def test_a_unit_stays_for_a_whole_loop():
    problem = wear_problem(2, 15)
    result = dpjax.bound(problem.study, method="smooth")
    assert problem.truth < result.f_max < 5 * problem.truth
    # The basis is the same for a result of an earlier computation, for which nothing is bounded again.
    earlier = dataclasses.replace(result, computation=0)
    with working_on(problem.study):
        bases = {line.assumption.code: line.basis for line in audit(earlier, problem.study)}
    assert bases["fed_back_in_time"] == bases["grouped"] == "stated"
    assert bases["fresh_noise"] == bases["no_other_state"] == bases["single_readings"] == "assumed"


@pytest.mark.slow
def test_outcomes_differ_between_units_too():
    problem = detector_problem(0, 10)
    result = dpjax.bound(problem.study, method="smooth")
    assert result.f_max > problem.truth and term(result, "by_units") > 0.1 * result.f_max


@pytest.mark.slow
@pytest.mark.parametrize("stated", ["group", "spread"])
def test_the_default_method_allows_for_units(stated):
    study = units_problem(0, 3, stated=stated, sizes=FOR_DEFAULT).study
    result = dpjax.bound(study)
    assert result.f_max > textbook_bound(study, 0, 3, "offset", is_stated=stated == "spread")
    assert term(result, "by_units") > 0.05
    assert sum(each.value for each in result.terms) == pytest.approx(result.f_max)
    dpjax.verify(result, study)


@pytest.mark.parametrize("method", ["smooth", pytest.param("safeguarded", marks=pytest.mark.slow)])
def test_the_system_sees_single_readings(method):
    problem = averaged_problem(0) if method == "smooth" else averaged_problem(0, FOR_DEFAULT)
    result = dpjax.bound(problem.study, method=method)
    assert result.breakdown.estimate == pytest.approx(problem.truth, rel=0.3) and result.f_max > problem.truth
    assert "averaged" in codes(result.assumptions) and "single_readings" not in codes(result.assumptions)


def test_with_one_unit_the_claim_is_about_that_one(tmp_path):
    study = fleet([0.0])
    result = dpjax.bound(study, method="smooth")
    result.save(tmp_path / "result.json")
    for text in (repr(result), json.dumps(dpjax.load_result(tmp_path / "result.json").to_dict()), result._repr_html_()):
        assert "in real use, with the units that were measured, is at most" in " ".join(text.split())
    assert "five units or more" in dpjax.plan(study, rows=10, method="smooth").warnings[-1]


def test_a_plan_weighs_another_unit_against_more_rows(tmp_path):
    study = fleet([-0.5, 0.1, 0.4])
    cheap, dear = (dpjax.plan(study, budget=100, unit_costs={"unit": cost}, method="smooth") for cost in (5, 500))
    assert cheap.units["unit"] >= 7 and cheap.cost <= 100 and dear.units == {"unit": 0}
    assert cheap.forecast[1] < dear.forecast[0]
    assert len(set(cheap.points["unit"]["serial"])) == cheap.units["unit"]
    assert len(cheap.points["unit"]["x"]) == cheap.rows["unit"]
    assert (cheap.write(tmp_path)[0]).read_text().startswith("x,serial\n")


def test_the_reports_forecast_counts_on_new_units(three_units):
    study, result = three_units
    assert plots.effort(result, study).axes[0].lines[0].get_ydata()[-1] < result.f_max / 3


def test_a_result_with_units_verifies_and_is_tied_to_its_statements(three_units):
    study, result = three_units
    dpjax.verify(result, study)
    with pytest.raises(dpjax.VerificationError, match="other data"):
        dpjax.verify(result, fleet([-0.4, 0.1, 0.5], labels=["A", "B", "C"], spread={"y": 0.5}))


def test_the_papers_method_stops_and_names_one_that_allows_for_them():
    for study, key in (
        (fleet([0, 1]), "group"),
        (fleet([0], spread={"y": 1}), "spread"),
        (averaged_problem(0).study, "averaged"),
    ):
        with pytest.raises(InputError, match=f"cannot allow for '{key}'. Use the default or the smooth"):
            dpjax.bound(study, method="paper")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fleet([0], spread=0.5), "Give each output's name with its deviation"),
        (lambda: fleet([0], spread={"x": 0.5}), "output in the 'spread'"),
        (lambda: fleet([0], spread={"y": -1}), "deviation of 0 or more"),
        (lambda: dpjax.Rows({}, averaged=0), "'averaged' is 0. Give a whole number"),
        (lambda: dpjax.Rows({}, averaged=2.5), "Give a whole number"),
        (
            lambda: dpjax.Study(
                [dpjax.Component("unit", ["x"], ["y"], {"x": X, "y": X})],
                dpjax.Failure("y", above=1),
                field=dpjax.Rows(FIELD, averaged=4),
            ),
            "field: 'averaged' describes a bench's readings",
        ),
    ],
)
def test_a_bad_statement_stops_with_its_remedy(make, message):
    with pytest.raises(InputError, match=message):
        make()


def _tables(folder, column, labels):
    serial = np.arange(len(X)) % len(labels)
    y = X + np.array([-0.4, 0.1, 0.5])[serial] + 0.05 * np.random.default_rng(1).normal(size=len(X))
    pd.DataFrame({column: np.array(labels)[serial], "x": X, "y": y}).to_csv(folder / "unit.csv", index=False)
    pd.DataFrame(FIELD).to_csv(folder / "field.csv", index=False)
    pd.DataFrame({"x": FIELD["x"][:200], "y": FIELD["x"][:200]}).to_csv(folder / "simulation.csv", index=False)


@pytest.mark.parametrize(("column", "labels"), [("Serial No.", ["A-17", "B-02", "C-40"]), ("unit_id", [7, 8, 9])])
def test_init_takes_a_serial_number_for_the_group(cli, tmp_path, column, labels):
    _tables(tmp_path, column, labels)
    assert "is taken to name its units" in cli("init", tmp_path, "--above", 3)[1]
    study = dpjax.load_study(tmp_path)
    assert list(study.components["unit"].inputs) == ["x"] and study.remarks[bench_place("unit")].units == 3


def test_init_asks_about_any_other_label(cli, tmp_path):
    _tables(tmp_path, "Prüfling", ["a", "b", "c"])
    cli("init", tmp_path, "--above", 3)
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace("# data.group", "data.group"))
    assert dpjax.load_study(tmp_path).remarks[bench_place("unit")].group == "Prüfling"


def test_init_only_proposes_days(cli, tmp_path):
    _tables(tmp_path, "day", [1, 2, 3])
    cli("init", tmp_path, "--above", 3)
    assert '# data.group = "day"' in (tmp_path / "study.toml").read_text()


def _bench(y, serial, **stated):
    bench = dpjax.Rows({"x": X, "y": y + 0.05 * np.sin(1e3 * X), "n": serial}, group="n", **stated)
    unit = dpjax.Component("unit", ["x"], ["y"], bench, model=lambda x: x)
    return dpjax.Study([unit], dpjax.Failure("y", above=3.0), field=FIELD)


@pytest.mark.parametrize("method", ["smooth", pytest.param("safeguarded", marks=pytest.mark.slow)])
def test_a_dead_unit_is_one_of_five_and_not_twelve_rows_of_sixty(method):
    serial = np.arange(len(X)) % 5
    study = _bench(np.where(serial == 0, -999 - 0.05 * np.sin(1e3 * X), X), serial, failed_values=[-999])
    assert floor(study, method) > stats.beta.ppf(0.95, 2, 4)


@functools.cache
def _with_even_rows():
    serial = np.arange(len(X)) % 5
    return dpjax.bound(_bench(X + 2 * (serial == 4), serial), method="smooth").f_max


@pytest.mark.parametrize("rows", [1, 2])
def test_a_unit_with_few_rows_counts_as_much_as_any(rows):
    serial = np.where(np.abs(np.arange(len(X)) - 20 - (rows - 1) / 2) < rows / 2, 4, np.arange(len(X)) // 15)
    assert floor(_bench(X + 2 * (serial == 4), serial), "smooth") > 0.7 * _with_even_rows()


def test_the_dimensions_of_a_signal_share_its_spread():
    part = dpjax.Component("part", ["x"], ["v"], model=lambda x: np.outer(x, np.ones(8)), exact=True, spread={"v": 1.0})
    mean = dpjax.Component("mean", ["v"], ["y"], model=lambda v: v.mean(axis=1), exact=True)
    result = dpjax.bound(dpjax.Study([part, mean], dpjax.Failure("y", above=2.5), field=FIELD), method="smooth")
    assert result.f_max > np.mean(stats.norm.sf(2.5 - FIELD["x"]))
