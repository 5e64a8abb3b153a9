import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dpjax
from dpjax import Failure
from studies import questions
from tests.helpers import line_study, prepared
from tests.questions.lines import NOISE, STATED, bench, rows, study


def explain(study, **options):
    return dpjax.explain(study, method="smooth", **options)


@pytest.mark.parametrize("limit", [4.0, 10.0])
def test_in_a_plane_the_shares_are_those_of_the_variance(limit, tmp_path):
    explained = explain(study(Failure("y", above=limit), bench(span=7.0)))
    assert explained.drivers == pytest.approx({"a": 0.8, "b": 0.2, "noise of part": 0.0}, abs=0.08)
    assert "at high a and high b" in explained.where[0]
    runs = pd.read_csv(explained.write(tmp_path)[0])
    assert len(runs) == 20 and (runs.y > limit).all() and np.allclose(runs.y, 2 * runs.a + runs.b, atol=10 * NOISE)


def test_an_input_that_only_goes_with_the_cause_has_no_share():
    explained = explain(study(Failure("y", above=2.0), bench(lambda a, b: b), correlations=[("a", "b", 0.95)]))
    assert explained.drivers["b"] > 0.95 and "high a" not in explained.where[0]


def test_failures_at_both_ends():
    explained = explain(study(Failure("y", above=4.0, below=-4.0), bench(lambda a, b: 2 * a + 0.5 * b)))
    assert explained.drivers["a"] > 0.9 and "at both ends of a" in explained.where[0]
    assert explained.runs["a"].min() < -1.5 and explained.runs["a"].max() > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["noise", "units"])
def test_noise_and_units_can_lead(cause):
    own, leading = questions.driven(0, cause)
    assert next(iter(explain(own).drivers)) == leading


def test_a_system_that_never_fails_shows_its_nearest_runs():
    explained = explain(study(Failure("y", above=12.0), field=rows(2_000)))
    assert "come nearest" in explained.where[0] and next(iter(explained.drivers)) == "a"


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_along_a_stated_input_it_is_the_conditional_rate(correlation):
    along = explain(study(correlations=[("a", "b", correlation)]), by="b").along
    of_scores = 2 * np.sin(np.pi * correlation / 6)
    real = stats.norm.sf((4 - (1 + 2 * of_scores) * along["from"]) / np.hypot(2 * (1 - of_scores**2) ** 0.5, NOISE))
    assert np.all(along["f_max"] > 0.95 * real) and np.all(along["f_max"] < 1.5 * real + 3e-4)


def test_along_a_measured_input_one_reads_off_a_requirement():
    field = rows(5_000)
    explained = explain(study(field=field), by="b", require=0.05)
    for low, high, f_max in zip(*explained.along.values(), strict=True):
        inside = (field["b"] >= low) & (field["b"] <= high)
        assert inside.sum() == 500 and np.mean(2 * field["a"][inside] + field["b"][inside] > 4) < f_max
    assert "The requirement of at most 5% is met in the rows for b of" in str(explained)
    assert dpjax.plots.explanation(explained)._repr_png_().startswith(b"\x89PNG")


def test_along_a_parameter():
    own = study(field={"a": STATED["a"]}, parameters={"b": dpjax.Parameter(0.0, (-1.0, 3.0))})
    along = explain(own, by="b").along
    assert along["f_max"] == pytest.approx(stats.norm.sf((4 - along["from"]) / 2), rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "safeguarded"}, "use --method smooth"), ({"by": "y"}, "input for 'by'"), ({"require": 0.1}, "'by'")],
)
def test_bad_options(options, message):
    with pytest.raises(dpjax.InputError, match=message):
        dpjax.explain(study(), **{"method": "smooth"} | options)


def test_failed_runs_count_where_they_lie():
    """The part breaks wherever x is above 1.5, which is in two thirds of the highest tenth of the field."""
    x, stated = stats.norm.isf(np.random.default_rng(0).random(300)), {"failed_values": [-999]}
    own = line_study(lambda x: np.where(x > 1.5, -999, x), x, failure=Failure("y", above=9.0), stated=stated)
    along = explain(own, by="x").along
    assert along["f_max"][-1] > 10 * stats.norm.sf(1.5) and along["f_max"][0] < 0.2


def test_the_typical_runs_fail_where_system_tests_widen_the_noise():
    tests = rows(60, 5)
    tests["y"] = 2 * tests["a"] + tests["b"] + 1.6 * np.random.default_rng(6).normal(size=60)
    own = study(Failure("y", above=5.0), bench(noise=1.0), system_tests=tests)
    assert prepared(own, "smooth").analysis.nuisance.widening > 1.1
    assert np.all(explain(own).runs["y"] > 5.0)
