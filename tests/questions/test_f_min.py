import json

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax.results import wording
from dpjax.support.phrases import region
from studies.directions import unstructured_problem
from tests.helpers import edit, line_study, prepared, unit_study, value_of
from tests.questions.lines import DEVIATION, bench, rows, study


def f_min(study, method):
    with dpjax.methods.interface.working_on(study):
        return prepared(study, method).f_min


def test_without_uncertainty_it_is_clopper_and_pearsons():
    own = line_study(rows=1_000, failure=dpjax.Failure("y", above=stats.norm.isf(0.05)))
    assert f_min(own, "smooth") == pytest.approx(stats.beta.ppf(0.05, 50, 951), rel=1e-3)
    assert f_min(line_study(rows=1_000, failure=dpjax.Failure("y", above=4.0)), "smooth") == 0


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_what_only_counts_as_failing_is_no_evidence(method):
    x, failure = np.random.default_rng(0).normal(size=400), dpjax.Failure("y", above=1.0)
    assert 0.7 * stats.norm.sf(1.0) < f_min(line_study(bench=x, failure=failure), method) < stats.norm.sf(1.0)
    assert f_min(line_study(bench=x[x < 0.8], failure=failure), method) < 0.005
    # The sensor may read 0.5 too high.
    offset = line_study(bench=x, failure=failure, stated={"accuracy": {"y": 0.5}})
    assert 0 < f_min(offset, method) < stats.norm.sf(1.5)


def test_wide_envelopes_are_no_evidence():
    problem = unstructured_problem("sphere", 12, seed=0)
    assert f_min(problem.study, "smooth") < problem.truth


def test_a_missed_requirement_says_why():
    many, few = (dpjax.bound(study(field=rows(count)), method="smooth") for count in (5_000, 100))
    assert few.f_min < 0.02 < many.f_min < stats.norm.sf(4 / DEVIATION) < many.f_max
    assert "fails too often" in wording.requirement(many, 0.02) and "cannot tell yet" in wording.requirement(few, 0.02)


def test_what_only_the_simulation_shows_has_a_term_of_its_own():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    between = np.sort(x)[[49, 50]] @ [[0.9, 0.1], [0.1, 0.9]]
    own = unit_study(
        x,
        rng.normal(size=100),
        lambda x: 0 * x + rng.normal(0, 0.1, len(x)),
        model=lambda x: 9.0 * (x > between[0]) * rng.random(len(x)),
    )
    result = dpjax.bound(own)
    assert value_of(result, "estimate") == 0 and value_of(result, "by_simulation") > 0.02 and result.f_min == 0
    assert sum(term.value for term in result.terms) == pytest.approx(result.f_max)


def test_reuse_takes_the_method_and_seed_and_shows_the_earlier_bound(cli, folder):
    first = json.loads(cli("bound", folder, "--method", "paper", "--seed", 4, "--json", "--save", folder / "r.json")[1])
    edit(folder / "mixer.csv", "1.152153543", "1.2")
    again = json.loads(cli("bound", folder, "--reuse", folder / "r.json", "--json")[1])
    assert (again["method"], again["seed"]) == ("paper", 4)
    assert again["earlier"] == {"f_max": first["f_max"], "changed": ["bench of mixer"]}
    assert "Changed since: the bench of mixer" in " ".join(
        cli("bound", folder, "--reuse", folder / "r.json")[1].split()
    )


@pytest.mark.parametrize(
    ("ends", "words"),
    [((22.595, 54.68), "22 to 55"), ((100000.12, 100000.38), "100000.12 to 100000.38"), ((-0.0123, 3.0), "-0.1 to 3")],
)
def test_a_range_has_the_digits_that_tell_its_ends_apart(ends, words):
    assert region({"x": ends}) == f"x from {words}"


def test_check_promises_no_floor_that_noise_rules_out():
    recommend = dpjax.methods.registry.method_named("smooth").recommendation
    for noise, is_promised in ((0.0, True), (0.5, False)):
        own = study(data=bench(noise=noise, span=4.0))
        assert ("can go down to" in recommend(own, prepared(own, "safeguarded").has_noise)) == is_promised


@pytest.mark.slow
def test_the_assumed_tail_is_no_evidence_in_a_loop():
    """The noise is uniform, so it never reaches the limit. The tail that is assumed does, in many runs of 50 steps."""
    x, rng = np.linspace(-2, 2, 40), np.random.default_rng(0)
    part = dpjax.Component("part", ["x", "u"], "y", {"x": x, "u": rng.permutation(x), "y": rng.uniform(-1, 1, 40)})
    field, loop = {"u": rng.uniform(-1, 1, 2_000)}, dpjax.Loop({"x": "y"}, {"x": 0.0}, 50)
    result = dpjax.bound(dpjax.Study([part], dpjax.Failure("y", above=1.1), field=field, loop=loop), method="smooth")
    assert result.breakdown.estimate > 0.1 and result.f_min == 0


def test_few_units_leave_doubt_even_if_all_their_rows_fail():
    rng, unit = np.random.default_rng(0), np.arange(100) % 3
    x = rng.normal(size=100)
    data = dpjax.Rows({"x": x, "y": 0.01 * x + np.array([1.0, 2.0, 3.0])[unit], "unit": unit}, group="unit")
    part = dpjax.Component("part", "x", "y", data, model=lambda x: 2 + 0.01 * x)
    own = dpjax.Study([part], dpjax.Failure("y", above=0.0), field={"x": rng.normal(size=300)})
    # By the non-central t, three such units show only that 55% lie above 0.
    assert 0.1 < f_min(own, "safeguarded") < 0.7


def test_reuse_names_another_confidence_or_a_shorter_bench():
    first = dpjax.bound(own := study(field=rows(500)), method="smooth", seed=4)
    again = dpjax.bound(own.with_data("part", {name: values[:-2] for name, values in bench().items()}), reuse=first)
    assert (again.method, again.seed, again.earlier.changed) == ("smooth", 4, ("bench of part",))
    assert dpjax.bound(own, reuse=first, confidence=0.99).earlier.changed == ("confidence",)
