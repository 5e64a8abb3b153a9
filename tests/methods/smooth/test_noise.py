"""The smooth method where noise decides, against known rates."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import dpjax
from dpjax import Component, Failure, Region
from studies.noisy import LAWS, noise_problem, outcome_problem, rounded_problem, stages_problem
from tests.helpers import floor

RNG = np.random.default_rng
FIELD = RNG(0).normal(size=10_000)


def smooth(study, **options):
    return dpjax.bound(study, method="smooth", **options)


def single(bench, failure, model=None, field=FIELD):
    outputs = [name for name in bench if name != "x"]
    return dpjax.Study([Component("unit", ["x"], outputs, bench, model=model)], failure, field={"x": field})


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_the_bound_closes_in_on_the_truth_whatever_the_shape_of_the_noise(law):
    few, many = (floor(noise_problem(law, rows, seed=1, rate=0.01).study, "smooth") for rows in (100, 3_000))
    assert 0.01 < many < min(few, 0.02)


def test_every_row_of_a_large_bench_counts():
    """One reading in 200 is a burst, and none of the first 2,000."""
    rng = RNG(3)
    x, burst = rng.normal(size=12_000), np.zeros(12_000)
    burst[rng.choice(np.arange(2_000, 12_000), 60, replace=False)] = 9.0
    study = single({"x": x, "y": x + rng.normal(0, 0.1, 12_000) + burst}, Failure("y", above=5), lambda x: x)
    assert 0.005 < floor(study, "smooth") < 0.012


@pytest.mark.parametrize("seed", [4, 6])
@pytest.mark.slow
def test_a_rounded_signal_holds_where_the_bench_shows_its_top_level_too_seldom(seed):
    problem = rounded_problem(seed)
    assert 1.05 * problem.truth < floor(problem.study, "smooth") < 1.5 * problem.truth


def test_noise_counts_where_it_is_large():
    rng = RNG(4)
    x = rng.uniform(-4, 4, 1_000)
    bench = {"x": x, "y": np.where(x > 0, 1.0, 0.2) * rng.normal(size=1_000)}
    loud, quiet = (
        floor(single(bench, Failure("y", above=1.5), np.zeros_like, side * RNG(0).uniform(1, 3, 5_000)), "smooth")
        for side in (1, -1)
    )
    assert stats.norm.sf(1.5) < loud < 0.13 and quiet < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("together", [0.9, -0.9])
def test_the_noise_of_two_outputs_keeps_its_dependence(together):
    rng, law = RNG(5), stats.multivariate_normal(cov=[[1, together], [together, 1]])
    x, noise = rng.normal(size=1_000), law.rvs(1_000, random_state=rng)
    both = Region("all", [Failure("u", above=1.2), Failure("v", above=1.2)])
    study = single({"x": x, "u": noise[:, 0], "v": noise[:, 1]}, both, lambda x: (0 * x, 0 * x))
    # Independent noise would give 1.3%.
    assert (truth := law.cdf([-1.2, -1.2])) < floor(study, "smooth") < 1.5 * truth + 0.008


@pytest.fixture(scope="module")
def detector():
    problem = outcome_problem("logistic", seed=1, rows=1_000)
    return problem, smooth(problem.study)


def test_a_detector_that_sometimes_misses_is_a_probability(detector):
    problem, result = detector
    assert problem.truth < result.f_max < 3 * problem.truth
    assert not result.warnings and any("probabilities" in text for text in result.assumptions)


def test_an_outcome_is_pictured_at_its_own_values(detector):
    (pictured,) = detector[1].worst_case
    assert set(pictured.values.ravel()) == {0.0, 1.0}


def test_a_detector_that_never_missed_gets_the_rule_of_three():
    x = RNG(6).uniform(-5, 5, 300)
    found = floor(single({"x": x, "miss": 0 * x}, Failure("miss", above=0.5), np.zeros_like), "smooth")
    assert 1 - 0.05 ** (1 / 300) < found < 1.3 * 3 / 300


def test_a_noisy_category_hands_its_probabilities_on():
    rng, cost = RNG(7), {"car": 0.0, "truck": 1.0, "nothing": 5.0}

    def missed(x):
        return 0.5 * expit(2 * x - 4)

    x, kinds = rng.uniform(-4.5, 4.5, 600), np.array(list(cost) * 10)
    seen = np.where(rng.random(600) < missed(x), "nothing", np.where(rng.random(600) < 0.3, "truck", "car"))
    parts = [
        Component("camera", ["x"], ["seen"], {"x": x, "seen": seen}, model=lambda x: np.full(len(x), "car")),
        Component(
            "brake", ["seen"], ["y"], {"seen": kinds, "y": np.vectorize(cost.get)(kinds)}, model=np.vectorize(cost.get)
        ),
    ]
    study = dpjax.Study(parts, Failure("y", above=3), field={"x": FIELD}, categorical=["seen"])
    assert (truth := np.mean(missed(FIELD))) < floor(study, "smooth") < 2.5 * truth


@pytest.mark.slow
def test_the_errors_of_a_part_that_is_used_many_times_add_up():
    """Every stage's mean is uncertain by σ / √V. In k stages that is k times as much, and not √k times."""
    shared = stages_problem(seed=1, stages=6).study
    separate = shared
    for name, bench in shared.benches.items():
        separate = separate.with_data(name, {key: values + 1e-6 * int(name[-1]) for key, values in bench.items()})
    one, many = smooth(shared), smooth(separate)
    assert one.breakdown.worst_case > 1.8 * many.breakdown.worst_case
    assert [any("share a bench" in text for text in each.assumptions) for each in (one, many)] == [True, False]


def idling(rows, rng):
    """An engine that is off, idles, or runs. Added noise would give it speeds in between, and below 0."""
    load = rng.random(rows)
    speed = np.where(rng.random(rows) < 0.3 - load / 2, 0.0, np.maximum(800, 3_000 * load + rng.normal(0, 400, rows)))
    return {"load": load, "speed": speed, "flow": speed / 100 + rng.normal(0, 1, rows)}


def engine(rng, fastest=np.inf):
    second = idling(500, rng)
    second = {name: values[second["speed"] < fastest] for name, values in second.items()}
    parts = [
        Component("drive", ["load"], ["speed"], idling(500, rng)),
        Component("intake", ["speed"], ["flow"], second),
    ]
    return dpjax.Study(parts, Failure("flow", above=33), simulation=idling(300, rng), field=idling(5_000, rng))


def test_noise_does_not_take_the_field_to_values_that_no_signal_has():
    result = smooth(engine(RNG(8)))
    # Chance leaves 2 of 500 beyond the ends of each of the two benches.
    assert result.breakdown.uncovered < 4 / 500
    assert (truth := np.mean(idling(10**6, RNG(9))["flow"] > 33)) < result.f_max < 3 * truth


@pytest.mark.slow
def test_a_real_gap_behind_a_noisy_component_is_found_and_the_advice_is_possible():
    study = engine(RNG(8), fastest=2_400)
    result, plan = smooth(study), dpjax.plan(study, rows=30, costs={"field": np.inf}, method="smooth")
    assert result.breakdown.uncovered == pytest.approx(np.mean(study.field["load"] > 0.8), rel=0.25)
    assert all(gap.ranges["speed"][0] >= 0 for gap in result.coverage["intake"].gaps)
    speeds = plan.points["intake"]["speed"]
    assert np.any(speeds > 2_400) and np.all((speeds == 0) | (speeds >= 800))


def test_a_model_runs_a_limited_number_of_times():
    rng, calls = RNG(10), {"one": 0, "two": 0}

    def part(name, source, target):
        def model(values):
            calls[name] += len(values)
            return values

        x = rng.uniform(-6, 6, 50)
        return Component(name, [source], [target], {source: x, target: x + rng.normal(0, 0.1, 50)}, model=model)

    study = dpjax.Study([part("one", "x", "u"), part("two", "u", "y")], Failure("y", above=2), field={"x": FIELD})
    dpjax.tune(study, method="smooth", steps=5)
    assert len(FIELD) < calls["one"] < 2 * len(FIELD) and calls["two"] < 500_000


def test_no_seed_can_be_tried_for_a_lower_bound():
    study = noise_problem("Gaussian", 100, seed=2).study
    assert len({smooth(study, seed=seed).f_max for seed in range(3)}) == 1


def test_a_row_that_was_logged_twice_neither_hides_the_noise_nor_makes_a_clip():
    rng = RNG(11)
    x = rng.uniform(-4, 4, 150)
    y, twice = x + rng.normal(0, 0.5, 150), np.append(np.argsort(x)[5::12], 0)
    twice[-1] = np.argmax(y)
    copied = {"x": np.append(x, x[twice] + 1e-3 * (twice == twice[-1])), "y": np.append(y, y[twice])}
    plain, other = (smooth(single(bench, Failure("y", above=2.5), lambda x: x)) for bench in ({"x": x, "y": y}, copied))
    assert other.f_max == pytest.approx(plain.f_max, rel=0.25) and not other.warnings
