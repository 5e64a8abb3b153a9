"""Fields whose rows have weights, and fields that are the use itself."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Failure, InputError, Rows
from studies.fields import collective
from tests.helpers import edit, floor, prepared

RNG = np.random.default_rng
BENCH = RNG(0).permutation(np.linspace(-1, 11.2, 89))  # 100 rows with the loads, as other tests compile
LOADS, HOURS = np.arange(11.0), np.array([400, 200, 100, 100, 50, 50, 30, 20, 20, 20, 10])
METHODS = ["safeguarded", "smooth", "paper"]


def study_of(field, limit=7.5, **more):
    bench = np.union1d(BENCH, LOADS)  # the default method needs a row at each class
    unit = dpjax.Component("unit", "x", "y", {"x": bench, "y": bench}, model=lambda x: x)
    return dpjax.Study([unit], Failure("y", above=limit), field=field, **more)


def summed(hours=HOURS, loads=LOADS, **stated):
    return Rows({"x": loads, "hours": hours}, **{"weight": "hours", "complete": True} | stated)


def test_a_complete_field_has_no_allowance_for_chance():
    result = dpjax.bound(study := study_of(summed()), method="smooth")
    assert 0.05 <= result.f_max < 0.0501
    assert "over this use" in " ".join(str(result).split()) and "in real use is" not in str(result)
    assert floor(study_of({"x": RNG(1).permutation(LOADS.repeat(HOURS))}), "smooth") > 0.06
    assert floor(pickle.loads(pickle.dumps(study))) == floor(study)


@pytest.mark.parametrize("method", METHODS)
def test_a_collective_gives_the_bound_of_the_rows_that_it_sums_up(method):
    listed = Rows({"x": RNG(2).permutation(LOADS.repeat(HOURS))}, complete=True)
    one, other, unweighted = (
        dpjax.bound(study_of(each), method=method).f_max
        for each in (summed(HOURS / 7), listed, Rows({"x": LOADS}, complete=True))
    )
    assert 0.05 <= one == pytest.approx(other, rel=1e-3) and one < 0.9 * unweighted


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_heavy_row_that_fails_counts_by_its_weight(method):
    assert floor(study_of(summed(HOURS[::-1])), method) >= 0.7


def test_a_rare_class_is_not_rounded_away_and_one_without_hours_does_not_count():
    hours = np.array([1e6] * 9 + [9.0, 0.0])
    assert 1e-6 * 0.999 <= floor(study_of(summed(hours, np.append(LOADS[:-1], 50.0)), 8.5), "smooth") < 1.2e-6


def test_noise_on_a_collective_is_bounded():
    problem = collective(0)
    assert problem.truth < floor(problem.study, "smooth") < 2 * problem.truth


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_weighted_sample_is_worth_its_sum_over_its_heaviest_row(method):
    x, hours = RNG(3).uniform(0, 5, 400), np.resize([1.0, 1.0, 1.0, 7.0], 400)
    found = prepared(study_of(summed(hours, x, complete=False)), method)
    assert found.floor >= 0.999 * (1 - 0.05 ** (7 / 1000)) and found.floor < 0.15
    assert any(note.code == "weights" and "complete = true" in note for note in found.findings())


def test_equal_weights_change_nothing():
    x = RNG(4).uniform(0, 10, 300)
    weighted = floor(study_of(summed(np.full(300, 2.5), x, complete=False)), "smooth")
    assert weighted == pytest.approx(stats.beta.ppf(0.95, (x > 7.5).sum() + 1, (x <= 7.5).sum()), rel=1e-3)


def test_a_failed_run_counts_by_its_weight():
    field = summed(HOURS, np.append(-9999.0, LOADS[1:]), failed_values=[-9999])
    assert floor(study_of(field, 10.5), "smooth") >= 0.4


def test_a_stated_input_beside_a_complete_table_is_drawn_for_every_row():
    unit = dpjax.Component("unit", ["x", "gust"], "y", model=lambda x, gust: x + gust, exact=True)
    field = Rows({"x": LOADS, "hours": HOURS, "gust": stats.norm()}, weight="hours", complete=True)
    truth = stats.norm.sf(10 - LOADS) @ HOURS / 1000
    assert 0.98 * truth < floor(dpjax.Study([unit], Failure("y", above=10), field=field), "smooth") < 1.15 * truth


def test_a_result_belongs_to_its_weights_and_its_statement():
    result = dpjax.bound(study_of(summed()), method="smooth")
    dpjax.verify(result, study_of(summed()))
    for other in (summed(HOURS[::-1]), summed(complete=False)):
        with pytest.raises(dpjax.VerificationError, match="other data"):
            dpjax.verify(result, study_of(other))


def test_a_plan_asks_for_no_rows_of_a_complete_field():
    assert not dpjax.plan(study_of(summed()), budget=20).rows.get("field")


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (summed(-HOURS), "row 1, column 'hours': the weight is -400"),
        (summed(0 * HOURS), "no row with measurements has a weight"),
        (summed(np.append(HOURS[1:], np.nan)), "hours"),
        (summed(HOURS[1:]), "differs in length"),
        (summed(weight="hour"), "hours"),
        (Rows({"x": stats.norm()}, complete=True), "this field is drawn"),
    ],
)
def test_a_bad_statement_is_named(field, message):
    with pytest.raises(InputError, match=message):
        study_of(field)


def test_a_bench_takes_no_weights():
    unit = dpjax.Component("unit", "x", "y", Rows({"x": BENCH, "y": BENCH}, complete=True), model=lambda x: x)
    with pytest.raises(InputError, match="on the field alone"):
        dpjax.Study([unit], Failure("y", above=1), field={"x": LOADS})
    with pytest.raises(InputError, match="true or false"):
        dataclasses.replace(summed(), complete="yes")


def test_a_study_file_states_both(cli, folder):
    header, *rows = (folder / "field.csv").read_text().split()
    (folder / "field.csv").write_text("\n".join([f"{header},time [h]", *(f"{r},{i % 3}" for i, r in enumerate(rows))]))
    edit(
        folder / "study.toml", 'field = "field.csv"', 'field = { path = "field.csv", weight = "time", complete = true }'
    )
    shares = dpjax.load_study(folder).use.shares
    assert len(shares) == sum(i % 3 > 0 for i in range(len(rows))) and shares.max() == pytest.approx(2 * shares.min())
    status, out, _ = cli("bound", folder, "--json")
    assert status == 0 and any("The field is complete" in each for each in json.loads(out)["assumptions"])


def test_a_light_class_shows_in_the_picture_and_where_a_bench_run_failed():
    (pictured,) = dpjax.bound(study_of(summed()), method="smooth").worst_case
    assert pictured.weights @ (pictured.values[:, 0] > 9.5) == pytest.approx(0.01, rel=0.05)
    x = np.append(np.linspace(-1, 9.4, 999), 10.0)
    bench = Rows({"x": x, "y": np.append(x[:-1], -9999)}, failed_values=[-9999])
    unit = dpjax.Component("unit", "x", "y", bench, model=lambda x: x)
    assert prepared(dpjax.Study([unit], Failure("y", above=20), field=summed()), "smooth").analysis.failed_share > 0.01
