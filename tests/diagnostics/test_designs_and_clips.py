"""Designs that cannot see something, and sensors that clip."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import dpjax
from dpjax.diagnostics.designs import Design
from dpjax.diagnostics.sensors import find_clips
from studies import practice
from tests.helpers import codes, line_study, prepared, value_of

FIELD = np.random.default_rng(0).normal(size=(2_000, 8))
METHODS = {"smooth": 5_000, "safeguarded": 300}


def flaws(bench, field=FIELD):
    field = field[:, : bench.shape[1]]
    found = Design.of(bench, field, 0.01).flaws(field, "abcdefgh", "unit")
    return {note.code: "".join(note.values["signals"]) for note in found}


def changed(rng, column, values):
    bench = rng.uniform(-4, 4, (100, 4))
    bench[:, column] = values(bench)
    return bench


@pytest.mark.parametrize(
    ("bench", "expected"),
    [
        (lambda rng: practice.BLIND["one factor at a time"](100, 2, rng), {"never_together": "ab"}),
        (lambda rng: practice.BLIND["one factor at a time"](120, 6, rng), {"never_together": "abcdef"}),
        (lambda rng: practice.BLIND["one factor at a time"](10, 2, rng), {"never_together": "ab"}),
        (lambda rng: practice.BLIND["the same, with unsteady inputs"](100, 2, rng), {"never_together": "ab"}),
        (lambda rng: changed(rng, 1, lambda x: 4 * np.sign(x[:, 1])), {"two_levels": "b"}),
        (lambda rng: changed(rng, 3, lambda x: -x[:, 0]), {"in_step": "ad"}),
        (lambda rng: changed(rng, 2, lambda x: x[:, 0] + x[:, 1]), {"in_step": "abc"}),
        (lambda rng: 4 * np.column_stack([np.cos(t := rng.uniform(0, 7, 100)), np.sin(t)]), {"few_curves": "ab"}),
    ],
)
def test_a_flaw_is_named_with_its_inputs_in_any_units(bench, expected):
    bench = bench(np.random.default_rng(1))
    for scale, origin in ((1.0, 0.0), (np.logspace(-6, 6, 8), 1e3)):
        moved = [((each + origin).T * np.broadcast_to(scale, 8)[: each.shape[1], None]).T for each in (bench, FIELD)]
        assert flaws(*moved).items() >= expected.items()


def test_sound_designs_have_none():
    rng = np.random.default_rng(2)
    for design, rows, width in itertools.product(practice.SOUND.values(), (30, 100, 1_000), (1, 2, 3)):
        assert not flaws(design(rows, width, rng))
    for rows in (12, 40, 200):
        assert not flaws(practice.SOUND["hypercube"](rows, 8, rng))
        assert not flaws(rng.lognormal(size=(rows, 4)), np.exp(FIELD))
    # What the field never does, a bench need not see.
    assert not flaws(changed(rng, 1, lambda x: x[:, 0]), FIELD[:, [0, 0, 1, 2]])


def test_a_rare_combination_is_unseen_too():
    field = FIELD[:, :2] * np.column_stack([np.ones(2_000), np.arange(2_000) < 20])
    unseen = Design.of(practice.BLIND["one factor at a time"](100, 2, None), field, 0.01).unseen(field).any(axis=0)
    assert unseen[:20].mean() > 0.7 and not unseen[20:].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("design", "words"),
    [("one factor at a time", "a and b were never varied together"), ("two levels", "two values only")],
)
def test_a_blind_design_gets_no_low_bound_and_plan_mends_it(method, design, words):
    case = practice.designed(design, "product", 100, 0.0, rng := np.random.default_rng(3))
    study = case.study(0.05, METHODS[method], 0)
    try:
        found = prepared(study, method)
        assert found.floor > 0.8
        said = " ".join(found.findings())
    except dpjax.NoBoundError as error:
        said = str(error)
    assert words in said
    points = dpjax.plan(study, rows=40, costs={"field": np.inf}, method=method).points["unit"]
    new = points | case.system(points, rng)
    mended = study.with_data("unit", {name: np.append(each, new[name]) for name, each in study.benches["unit"].items()})
    found = prepared(mended, method)
    assert words not in " ".join(found.findings()) and 0.05 < found.floor < (0.07 if method == "smooth" else 0.4)


def clips(x, y, failure=dpjax.Failure("y", above=50.0, below=-50.0), **stated):  # noqa: B008
    unit = dpjax.Component("unit", ["x"], ["y"], dpjax.Rows({"x": x, "y": y}, **stated), model=lambda x: x)
    return [
        (each.side, each.value, each.hides) for each in find_clips(dpjax.Study([unit], failure, field={"x": x}), "unit")
    ]


def test_a_pile_at_either_end_is_a_clip_unless_it_is_real_or_harmless():
    x = np.random.default_rng(4).uniform(-3, 3, 100)
    y = np.clip(x, -2.2, 2.0)
    assert clips(x, y) == [(-1, -2.2, True), (1, 2.0, True)] == clips(x, np.round(y, 1))
    assert clips(x, y, real_values=[2.0]) == [(-1, -2.2, True)]
    assert clips(x, y, dpjax.Failure("y", above=2.0)) == [(1, 2.0, True)]
    assert clips(x, y, dpjax.Failure("y", above=1.9)) == [(1, 2.0, False)]
    assert clips(x, np.maximum(x, 0.0)) == [(-1, 0.0, True)]
    assert [side for side, *_ in clips(x[:20], np.minimum(x[:20], np.sort(x[:20])[-2]))] == [1]
    # Only the top level's repeats are clipped.
    levels = np.repeat([0.0, 1, 2], 10)
    assert clips(levels, np.minimum(levels + x[:30] / 50, 1.5)) == [(1, 1.5, True)]


def test_rounding_repeats_and_a_machine_that_is_off_are_no_clips():
    rng, alarms = np.random.default_rng(5), []
    for law, step, rows in itertools.product(
        (rng.normal, rng.exponential, rng.uniform), (0.001, 0.1, 0.25, 1.0), (30, 300, 3_000)
    ):
        alarms.append(bool(clips(x := 2 * law(size=rows), step * np.round(x / step))))
    assert np.mean(alarms) < 0.06
    x = rng.uniform(1, 2, 100)
    resting = np.where(x < 1.3, 1.0, x)
    assert not clips(resting, resting**2)
    assert not clips(x, np.where(x < 1.1, 0.0, x))
    assert not clips(x, np.round(x))


@pytest.mark.parametrize("side", [1, -1])
def test_the_smooth_method_counts_what_lies_beyond_a_clip(side):
    """The model reads low, and the bench never shows a failure."""
    failure = dpjax.Failure("y", **{"above" if side > 0 else "below": side * 2.326})
    read = lambda x: side * np.minimum(side * x, 2.0)  # noqa: E731
    study = line_study(read, model=lambda x: 0.8 * x, failure=failure)
    result, beyond = dpjax.bound(study, method="smooth"), np.mean(side * study.field["x"] > 2)
    assert result.breakdown.estimate + value_of(result, "beyond_clip") == pytest.approx(beyond, rel=0.01)
    assert beyond < result.f_max < 1.3 * beyond and codes(result) == {"clipped"}
    assert f"real_values = [{2 * side}]" in result.warnings[0] and 2 * side not in result.checks[0].measured
    dpjax.verify(result, study)
    stated = line_study(read, model=lambda x: 0.8 * x, failure=failure, stated={"real_values": [2 * side]})
    assert dpjax.bound(stated, method="smooth").f_max < 0.002


def test_the_default_counts_it_too_and_the_papers_method_warns():
    bench, failure = np.random.default_rng(6).normal(size=300), dpjax.Failure("y", above=norm.isf(0.15))
    study = line_study(lambda x: np.minimum(x, 0.9), bench, 300, lambda x: x - 1, failure)
    result = dpjax.bound(study)
    assert value_of(result, "beyond_clip") == pytest.approx(np.mean(study.field["x"] > 0.9), abs=0.02)
    assert 0.15 < result.f_max < 0.3 and sum(term.value for term in result.terms) == pytest.approx(result.f_max)
    assert any("clips" in each and "ignores" in each for each in prepared(study, "paper").findings())


@pytest.mark.parametrize("method", METHODS)
def test_a_clip_upstream_counts_though_the_next_bench_covers_it(method):
    case = practice.clipped("upstream", "bulge", 100, 0.05, 0.1, np.random.default_rng(7))
    found = prepared(case.study(0.1, METHODS[method], 0), method)
    assert "clips" in " ".join(found.findings()) and 0.22 < found.floor < 0.7


@pytest.mark.parametrize("step", [0.25, 1.0])
def test_a_coarse_sensor_is_no_step_and_hides_no_failure(step):
    """With a step of 1, a reading passes the limit only from 2.5 on."""
    result = dpjax.bound(
        line_study(lambda x: step * np.round(x / step), np.linspace(-4.4, 4.4, 300), 20_000), method="smooth"
    )
    assert not codes(result) and 0.01 < result.f_max < 0.03


def test_steps_that_may_be_real_count_too_and_an_even_sweep_has_none():
    """From 1.5 on the reading is 2, which is above this limit."""
    bench, failure = np.linspace(-4.4, 4.4, 100), dpjax.Failure("y", above=1.95)
    assert norm.sf(1.5) < prepared(line_study(np.round, bench, failure=failure), "smooth").floor < norm.sf(0.9)
    assert (
        not prepared(line_study(bench=bench[::5], model=lambda x: x / 2), "smooth")
        .analysis.fitted.components["unit"]
        .steps
    )
