"""Rows that depend on each other count as what they are worth."""

import numpy as np
import pytest
from scipy.stats import norm

import dpjax
from dpjax import Failure, Rows
from dpjax.diagnostics.dependence import column_sizes, least_of
from dpjax.system.rows import Remarks
from studies.fields import as_independent, autoregression, logged_problem
from tests.helpers import edit, fitted_by, floor, prepared, unit_study

RNG = np.random.default_rng
BENCH = np.linspace(-4, 4, 100)


def worth(values, **remarks):
    values = np.reshape(values, (len(values), -1))
    return least_of(column_sizes(values, list("abcd")[: values.shape[1]], Remarks(**remarks)))


@pytest.mark.parametrize("coefficient", [0.5, 0.9])
def test_a_long_autoregression_is_worth_a_little_less_than_theory_says(coefficient):
    theory = 50_000 * (1 - coefficient) / (1 + coefficient)
    assert 0.75 * theory < worth(autoregression(RNG(0), coefficient, 50_000)).rows < 1.05 * theory


def test_independent_rows_are_seldom_taken_for_a_log():
    def table(seed):
        rng = RNG(seed)
        return np.column_stack([rng.normal(size=200), rng.lognormal(size=200), rng.random(200) < 0.03])

    assert sum(worth(table(seed)).rows < 200 for seed in range(300)) <= 3


def test_dependence_shows_in_the_spread_and_between_interleaved_units():
    rng = RNG(1)
    assert worth(np.exp(autoregression(rng, 0.99, 2000)) * rng.normal(size=2000)).rows < 200
    assert worth(np.column_stack([autoregression(rng, 0.95, 500) for _ in range(4)]).ravel()).rows < 400


@pytest.mark.parametrize("order", ["rising", "falling", "by level, then by value", "in two parts"])
def test_a_table_that_is_merely_sorted_is_no_log(order):
    rng = RNG(2)
    a, level = rng.normal(size=600), rng.integers(3, size=600)
    table = np.column_stack([a, a + 0.5 * rng.normal(size=600), level])
    keys = {
        "rising": [a],
        "falling": [-a],
        "by level, then by value": [a, level],
        "in two parts": [a, np.arange(600) // 300],
    }
    found = worth(table[np.lexsort(keys[order])])
    assert (found.rows, found.sorted_by) == (600, "c" if "level" in order else "a")


def test_a_rising_signal_does_not_hide_that_the_others_are_a_log():
    assert worth(np.column_stack([np.arange(2000), autoregression(RNG(3), 0.95, 2000)])).rows < 150


def test_groups_count_once_as_far_as_their_rows_are_alike():
    rng = RNG(4)
    groups = rng.permutation(np.arange(1000) // 50)
    assert worth(rng.normal(size=20)[groups], groups=groups).rows == pytest.approx(20, rel=0.01)
    assert worth(rng.normal(size=1000), groups=groups).rows > 400


@pytest.mark.slow
def test_slow_logs_give_true_bounds_where_independent_rows_would_not():
    problems = [logged_problem(0.99, seed, rows=300) for seed in range(8)]
    assert sum(floor(as_independent(each.study)) < each.truth for each in problems) >= 2
    for method in ("safeguarded", "smooth"):
        assert all(floor(each.study, method) > each.truth for each in problems), method


@pytest.mark.parametrize("method", ["safeguarded", "smooth", "paper"])
def test_the_result_says_what_a_log_is_worth_and_that_it_has_not_settled(method):
    result = dpjax.bound(unit_study(BENCH, autoregression(RNG(5), 0.99, 500)), method=method)
    assert any("500 rows of the field follow each other as in a log" in text for text in result.warnings)
    assert any("has not settled" in text for text in result.warnings)


def test_the_user_can_state_that_rows_are_independent():
    log = autoregression(RNG(6), 0.99, 500)
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": BENCH, "y": BENCH}, model=lambda x: x)
    stated, shuffled = (
        dpjax.Study([unit], Failure("y", above=3.9), field=field)
        for field in (Rows({"x": log}, independent=True), {"x": RNG(0).permutation(log)})
    )
    assert floor(stated, "smooth") == floor(shuffled, "smooth") == pytest.approx(1 - 0.05 ** (1 / 500))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_bench_that_drifts_is_worth_less(method):
    rng = RNG(7)
    bench, field = rng.normal(size=(2, 300))
    drift = 0.5 * autoregression(rng, 0.95, 300)
    drifting, steady = (
        dpjax.bound(unit_study(bench, field, lambda x, noise=noise: x + noise, model=lambda x: x), method=method)
        for noise in (drift, rng.permutation(drift))
    )
    costs = [own.breakdown.sampling + own.breakdown.worst_case for own in (drifting, steady)]
    assert costs[0] > max(0.05, costs[1])
    if method == "smooth":
        assert [[note.code for note in own.warnings].count("slow_noise") for own in (drifting, steady)] == [1, 0]
    else:
        assert drifting.coverage["unit"].effective_rows < 50 < 200 < steady.coverage["unit"].effective_rows
        assert any("residuals of the bench of unit" in text for text in drifting.warnings)


def test_a_study_file_names_the_column_of_trips(folder):
    header, *rows = (folder / "field.csv").read_text().split()
    trips = [f"{rows[index % 6]},trip {index % 6}" for index in RNG(8).permutation(60)]
    (folder / "field.csv").write_text("\n".join([f"{header},trip", *trips]))
    edit(folder / "study.toml", 'field = "field.csv"', 'field = { path = "field.csv", group = "trip" }')
    assert floor(dpjax.load_study(folder)) >= 1 - 0.05 ** (1 / 6)


def test_a_sorted_field_costs_nothing():
    field = norm.ppf((np.arange(200) + 0.5) / 200)
    assert floor(unit_study(field, field, np.tanh)) == pytest.approx(1 - 0.05 ** (1 / 200), rel=1e-3)


def seasonal(function, limit):
    """A quick load and a slow temperature, on a bench that spans both."""
    rng = RNG(9)
    load, ambient = rng.uniform(-4.5, 4.5, (2, 150))
    bench = {"load": load, "ambient": ambient, "y": function(load, ambient)}
    unit = dpjax.Component("unit", ["load", "ambient"], "y", bench, model=function)
    field = {"load": rng.normal(size=3000), "ambient": 0.5 * np.sin(np.linspace(0, 5, 3000))}
    return dpjax.Study([unit], Failure("y", above=limit), field=field)


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_slow_input_counts_as_far_as_it_could_move_the_failure(method):
    def rows(function, limit):
        found = prepared(seasonal(function, limit), method)
        return fitted_by(found).field_size.rows

    assert rows(lambda load, ambient: load + 0.002 * ambient, 2.0) > 1000
    assert rows(lambda load, ambient: load + ambient, 2.0) < 20
    # No row of these logs fails. In the second, the slow input has no effect at all where the log has been.
    assert rows(lambda load, ambient: load + ambient, 5.0) < 20
    assert rows(lambda load, ambient: load + 3 * np.maximum(ambient - 2, 0), 5.0) < 20


def test_failures_that_come_in_stretches_count_once():
    def follows_for_a_while(seed):
        """Each input alone is white noise. They agree, and so fail, in a few long stretches."""
        rng = RNG(seed)
        load, together = rng.normal(size=3000), np.repeat(rng.random(15) < 0.3, 200)
        field = {"a": load, "b": np.where(together, load, -load), "slow": autoregression(rng, 0.9, 3000)}
        unit = dpjax.Component("unit", list(field), "y", model=lambda a, b, slow: a * b + 0 * slow, exact=True)
        return dpjax.Study([unit], Failure("y", above=0.01), field=field)

    assert fitted_by(prepared(follows_for_a_while(0), "smooth")).field_size.rows < 40


def test_the_result_names_the_slow_input_that_it_spares_and_suggests_a_complete_field():
    result = dpjax.bound(seasonal(lambda load, ambient: load + 0.002 * ambient, 2.0), method="smooth")
    assert any("few changes of 'ambient'" in each for each in result.assumptions) and result.f_max < 0.04
    slow = dpjax.bound(seasonal(lambda load, ambient: load + ambient, 2.0), method="smooth")
    assert any("complete = true" in each for each in slow.warnings)


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_daily_swing_does_not_hide_a_season_that_the_benches_have_seen(method):
    def rows(season):
        rng, hours = RNG(10), np.arange(1000)
        cold, pressure = rng.normal(size=(2, 200))
        unit = dpjax.Component("unit", ["cold", "pressure"], "y", {"cold": cold, "pressure": pressure, "y": cold})
        field = {"cold": season + 0.3 * autoregression(rng, 0.7, 1000), "pressure": np.sin(hours / 150)}
        runs = {"cold": pressure, "pressure": cold, "y": pressure}
        found = prepared(dpjax.Study([unit], Failure("y", above=1.0), simulation=runs, field=field), method)
        return fitted_by(found).field_size.rows

    assert rows(-1.0) < 10 and rows(0.0) > 100
