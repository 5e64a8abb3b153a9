"""Failures far below what plain draws can prove. Each truth is a formula."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import dpjax
from dpjax import Failure
from dpjax.methods.smooth.search import Found
from dpjax.methods.smooth.tail import Proposal
from studies.rare import NORMAL, SYSTEMS, failure_of, rare_problem, with_plain_draws
from tests.helpers import codes, floor

RNG = np.random.default_rng


def line(bench, limit, noise=0.0, law=NORMAL, **more):
    read = bench + noise * RNG(0).normal(size=len(bench))
    unit = dpjax.Component("unit", "x", "y", {"x": bench, "y": read}, model=lambda x: 0.9 * x)
    return dpjax.Study([unit], Failure("y", above=limit), field={"x": law}, **{"draws": 20_000} | more)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_benchmarks_formula_agrees_with_counting(name):
    system, rng = SYSTEMS[name], RNG(1)
    signals = {signal: law.rvs(100_000, random_state=rng) for signal, law in system.inputs.items()}
    if system.correlations:
        signals = {key: each[:, 0] for key, each in rare_problem(name, 0, exact=True).study.whole_field.items()}
    for output, (inputs, function) in system.parts.items():
        signals[output] = function(np.column_stack([signals[each] for each in inputs]))
    assert np.mean(failure_of(system, 0.02).fails({"y": signals["y"][:, None]})) == pytest.approx(0.02, rel=0.08)


def test_the_weights_give_the_fields_probabilities_wherever_the_centres_lie():
    counts = np.array([40_000, 30_000, 20_000, 20_000, 20_000, 70_000])
    proposal = Proposal(np.array([[4.0, 0, 0], [0, -3, 3]]), np.array([0.7, 0.3]), counts)
    weights = proposal.weights(points := proposal.draw(RNG(2).random((counts.sum(), 4))))
    found = [weights.sum(), weights @ (points[:, 0] > 4.5), weights @ (points[:, 2] < -6)]
    assert found == pytest.approx([1, ndtr(-4.5), ndtr(-6)], rel=0.15) and found[0] == pytest.approx(1, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["decoy", "four branches", "three planes", "correlated", "join, 3 parts", "sphere", "a step in 1 of 20 inputs"],
)
def test_every_region_is_found(name):
    problem = rare_problem(name, 0, exact=True)
    assert problem.truth < floor(problem.study, "smooth") < 1.6 * problem.truth


@pytest.mark.parametrize("name", ["product", "a step in 1 of 20 inputs"])
def test_a_search_that_finds_nothing_still_leaves_a_bound(name, monkeypatch):
    def nothing(judge, width, rng):
        return Found(np.zeros((1, width)), np.ones(1), np.zeros((0, width)))

    monkeypatch.setattr("dpjax.methods.smooth.tail.search", nothing)
    problem = rare_problem(name, 0, exact=True)
    assert problem.truth < floor(problem.study, "smooth") < 3 * problem.truth


@pytest.mark.slow
def test_a_chain_with_misfit_models_reaches_one_in_ten_million(tmp_path):
    study = rare_problem("beam, 2 parts", 0).study
    result = dpjax.tune(study, method="smooth", progress=False)
    assert 1e-7 < result.f_max < 3e-7 and "far_tail" in codes(result) and "by_noise_tail" not in codes(result)
    assert "or 1 in" in " ".join(str(result).split())
    result.save(tmp_path / "result.json")
    dpjax.verify(dpjax.load_result(tmp_path / "result.json"), study)


@pytest.mark.slow
def test_a_sampler_keeps_to_plain_draws():
    study = with_plain_draws(line(np.linspace(-7, 7, 40), 5.5))
    assert floor(study, "smooth") == pytest.approx(1 - 0.05 ** (1 / 20_000), rel=1e-3)


@pytest.mark.slow
def test_the_tail_beyond_a_bench_counts_and_a_plan_closes_it():
    bench = RNG(3).permutation(np.linspace(-4, 4, 100))
    result = dpjax.bound(line(bench, 5.5), method="smooth")
    assert 2 * ndtr(-4.6) < result.breakdown.uncovered < 2 * ndtr(-4) and result.coverage["unit"].gaps
    plan = dpjax.plan(line(bench, 5.5), require=1e-7, method="smooth")
    assert ndtr(-5.5) < floor(line(np.append(bench, plan.points["unit"]["x"]), 5.5), "smooth") < 1e-7


@pytest.mark.slow
def test_a_bound_that_rests_on_the_tail_of_the_noise_says_so():
    bench = RNG(4).permutation(np.linspace(-7, 7, 100))
    result = dpjax.bound(line(bench, 7.0, noise=0.3), method="smooth")
    assert "by_noise_tail" in codes(result) and result.f_max > stats.t(3).sf(7 / 0.3) / 10
    assert "by_noise_tail" not in codes(dpjax.bound(line(bench, 2.0, noise=0.3), method="smooth"))


def test_a_rare_level_that_no_bench_has_is_uncovered():
    x, mode = np.linspace(-7, 7, 40), np.arange(40) % 2
    unit = dpjax.Component("unit", ["x", "mode"], "y", {"x": x, "mode": mode, "y": x}, model=lambda x, mode: x)
    field = {"x": NORMAL, "mode": stats.rv_discrete(values=([0, 1, 2], [0.5, 0.5 - 1e-6, 1e-6]))}
    study = dpjax.Study([unit], Failure("y", above=6), field=field, categorical=["mode"], draws=20_000)
    assert 1e-6 < floor(study, "smooth") < 2e-6


def test_an_offset_counts_in_the_tail():
    bench = dpjax.Rows({"x": (x := np.linspace(-7, 7, 40)), "y": x}, accuracy={"y": 0.5})
    unit = dpjax.Component("unit", "x", "y", bench, model=lambda x: 0.9 * x)
    study = dpjax.Study([unit], Failure("y", above=5.5), field={"x": NORMAL}, draws=20_000)
    assert ndtr(-5) < floor(study, "smooth") < 1.5 * ndtr(-5)
