"""Feedback loops. Truths are formulas, or counts of plain runs."""

import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import dpjax
from dpjax import Component, Failure, InputError, Loop, Rows
from dpjax.problems.loops import draw_study, worst_values
from dpjax.simulator.types import Draws
from dpjax.surrogates.fit import fit
from studies.loops import SELLAR, TANK, UNSTABLE, logged
from tests.helpers import codes, edit, floor, prepared

RNG = np.random.default_rng
ROWS = 2_000
NORMAL = RNG(0).permutation(ndtri((np.arange(ROWS) + 0.5) / ROWS))
STEADY, TIMED = (Loop({"x": "next"}, {"x": 0.0}, steps) for steps in (None, 10))


def bench_of(real, noise=0.0, reach=12.0, **stated):
    x, u = (stats.qmc.LatinHypercube(2, seed=1).random(100) * 2 - 1).T * [[reach], [4.5]]
    return Rows({"x": x, "u": u, "next": real(x, u) + noise * RNG(2).normal(size=100)}, **stated)


def study_of(model, limit, loop=STEADY, bench=None, field=None, **more):
    """next = f(x, u), fed back as x. It is exact unless it has a bench."""
    part = Component("part", ["x", "u"], "next", bench, model=model, exact=bench is None)
    field = {"u": NORMAL} if field is None else field
    return dpjax.Study([part], Failure("next", above=limit), field=field, loop=loop, **more)


def half(x, u):
    return 0.5 * x + u


def limit_of(count, rows=ROWS):
    return stats.beta.ppf(0.95, count + 1, rows - count)


def note(result, code):
    return next(each for each in (*result.assumptions, *result.warnings) if each.code == code)


@pytest.mark.parametrize("gain", [0.5, -0.8, 0.95])
def test_a_steady_loop_counts_its_settled_values(gain):
    found = floor(study_of(lambda x, u: gain * x + u, 2.1 / (1 - gain)), "smooth")
    assert found == pytest.approx(limit_of(np.sum(NORMAL > 2.1)), rel=1e-4)


def test_a_loop_in_time_fails_at_any_step_and_takes_series_and_starts():
    u, first = RNG(3).normal(size=(ROWS, 10)), RNG(4).normal(size=ROWS)
    trajectories = np.array(list(itertools.accumulate(u.T, half, initial=first))[1:])
    study = study_of(half, 3.0, Loop({"x": "next"}, {"x": "first"}, 10), field={"u": u, "first": first})
    result, count = dpjax.bound(study, method="smooth"), np.sum(trajectories.max(axis=0) > 3)
    assert result.f_max == pytest.approx(limit_of(count), rel=1e-4) and count > 3 * np.sum(trajectories[-1] > 3)
    assert result.simulated_rate == pytest.approx(count / ROWS)
    median = dpjax.plots.fan(result, study).axes[0].lines[0].get_ydata()
    assert median == pytest.approx(np.median(trajectories, axis=1))


def test_runs_that_oscillate_or_diverge_count_as_failing():
    def model(x, u):
        return np.where(u > 2, -1.0, np.where(u < -2, -3.0, 0.5)) * x + 0.01

    result, count = dpjax.bound(study_of(model, 1e30), method="smooth"), np.sum(np.abs(NORMAL) > 2)
    assert result.f_max == pytest.approx(limit_of(count), rel=1e-4)
    assert note(result, "unsettled_runs").values["share"] == pytest.approx(count / ROWS)
    timed = dpjax.bound(study_of(model, 1e30, dataclasses.replace(TIMED, steps=60)), method="smooth")
    assert note(timed, "diverged").values["share"] == pytest.approx(np.mean(NORMAL < -2))


@pytest.mark.parametrize("steps", [None, 300])
def test_a_signal_that_dies_away_neither_diverges_nor_stays_unsettled(steps):
    study = study_of(lambda x, u: 0.9 * x + 0 * u, 1.89, Loop({"x": "next"}, {"x": "u"}, steps))
    assert floor(study, "smooth") == pytest.approx(limit_of(np.sum(NORMAL > 2.1) if steps else 0), rel=1e-4)


@pytest.mark.parametrize("loop", [STEADY, TIMED])
def test_a_run_on_which_the_part_fails_on_its_way_counts_as_failing(loop):
    def model(x, u):
        return np.where((u > 2.1) & (x == 1), np.nan, x / 2 + 1)

    assert floor(study_of(model, 9.0, loop), "smooth") == pytest.approx(limit_of(np.sum(NORMAL > 2.1)), rel=1e-4)


def test_a_slow_model_that_fails_in_a_later_pass_counts_too():
    def slow(x, u):
        return np.where((u > 2) & (x > 3) & (x < 3.5), np.nan, half(x, u))

    slow.per_row = True
    study = study_of(slow, 99.0, STEADY, bench_of(half), {"u": (u := NORMAL[:500])})
    lost = np.sum((u > 2) & np.any([abs(u * (2 - 0.5**k) - 3.25) < 0.25 for k in range(20)], axis=0))
    assert study.broken["part"][:2] == (lost, 500) and floor(study, "smooth") > lost / 500 > 0


def test_the_start_decides_between_two_steady_states():
    def model(x, u):
        return np.tanh(3 * x) + 0.01 * u

    from_the_field = study_of(model, 0.0, Loop({"x": "next"}, {"x": "x"}), field={"u": 0 * NORMAL, "x": NORMAL - 2})
    assert floor(from_the_field, "smooth") == pytest.approx(limit_of(np.sum(NORMAL > 2)), rel=1e-4)
    assert floor(study_of(model, 0.0, Loop({"x": "next"}, {"x": 0.5})), "smooth") > 0.999


def test_an_error_adds_up_over_the_steps_and_noise_does_not():
    def summed(x, u):
        return x + 0.02 * u

    steps, noise = 25, 0.1
    loop, bench = dataclasses.replace(TIMED, steps=steps), bench_of(lambda x, u: summed(x, u) + 0.1, noise)
    runs = RNG(5).normal(0.1 + 0.02 * NORMAL.repeat(20), noise, (steps, 20 * ROWS)).cumsum(axis=0).max(axis=0)
    found = prepared(study_of(summed, np.quantile(runs, 0.9), loop, bench), "smooth")
    ends = np.mean(found.analysis.survey.screening.typical.ranges["next"], axis=1)
    # With one draw for all steps, the deviation would be 2.5.
    assert np.std(ends) == pytest.approx(np.hypot(0.02 * steps, noise * steps**0.5), rel=0.2)
    # The mean error is known to 0.01, and so the end to 0.25. That is a third of its deviation.
    assert (
        max(0.1, 1.5 * found.analysis.survey.screening.shares.failing) < found.floor < 0.45
        and not found.simulated.any()
    )


def test_a_step_outside_the_bench_counts_even_if_the_run_comes_back():
    u = np.zeros((ROWS, 10))
    u[:100, 2:6] = 4.0
    field, bench = Rows({"u": u}, independent=True), bench_of(half, reach=4.0)
    result = dpjax.bound(study := study_of(half, 100.0, TIMED, bench, field), method="smooth")
    assert (
        result.coverage["part"].uncovered == pytest.approx(0.05) and result.coverage["part"].gaps[0].ranges["x"][1] > 7
    )
    assert note(result, "left_in_time").values["first"] == 5
    new = dpjax.plan(study, require=0.01, method="smooth", costs={"field": np.inf}).points["part"]
    more = {name: np.append(each, (new | {"next": half(**new)})[name]) for name, each in bench.table.items()}
    assert floor(study.with_data("part", more), "smooth") < 0.01


def test_a_start_outside_the_bench_is_an_assumption_of_a_steady_loop():
    near, far = (
        dpjax.bound(study_of(half, 4.2, Loop({"x": "next"}, {"x": x}), bench_of(half)), method="smooth")
        for x in (0, 99)
    )
    assert near.f_max == pytest.approx(far.f_max) and note(far, "way_unseen").values["components"] == ["part"]
    assert all(each.code != "way_unseen" for each in near.assumptions)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "limit", "bench"),
    [
        pytest.param(SELLAR, 3.9, {}, marks=pytest.mark.processors),
        (TANK, 2.2, {"bench": logged}),
        (dataclasses.replace(UNSTABLE, loop=dataclasses.replace(UNSTABLE.loop, steps=40)), 0.78, {}),
    ],
    ids=["Sellar", "log", "unstable"],
)
def test_misfit_models_and_noisy_benches_give_a_true_bound(system, limit, bench):
    values = worst_values(system, system.field(RNG(6), 50_000), RNG(7))
    truth = np.mean(values > limit if system.side == "above" else values < limit)
    found = prepared(draw_study(system, limit, 0, ROWS, **bench), "smooth")
    assert 2 * found.simulated.mean() < truth < found.floor < 3 * truth


@pytest.mark.slow
def test_a_simulation_of_passes_and_a_model_that_runs_row_by_row_stand_in_for_a_function():
    bench, runs, calls = bench_of(lambda x, u: 0.6 * x + u), bench_of(half).table, []

    def slow(x, u):
        calls.append(len(x))
        return half(x, u)

    slow.per_row = True
    part = Component("part", ["x", "u"], "next", bench)
    tabled = dpjax.Study([part], Failure("next", above=4), simulation=runs, field={"u": NORMAL}, loop=STEADY)
    for study in (tabled, study_of(slow, 4.0, bench=bench)):
        result = dpjax.bound(study, method="smooth")
        assert ndtr(-1.6) < result.f_max < 1.3 * ndtr(-1.6)
        assert result.simulated_rate == pytest.approx(ndtr(-2), rel=0.05)
    assert sum(calls) < 20_000


def test_the_tail_of_a_steady_loop_is_sampled():
    study = study_of(lambda x, u: 0.2 * x + u, 5 / 0.8, field={"u": stats.norm()}, draws=20_000)
    assert ndtr(-5) < floor(study, "smooth") < 1.4 * ndtr(-5)


def test_an_offset_is_magnified_by_the_loop():
    bench = bench_of(half, accuracy={"next": 0.25})
    assert ndtr(-1.75) < floor(study_of(half, 4.0, bench=bench), "smooth") < 1.25 * ndtr(-1.75)


@pytest.mark.parametrize("series", [True, False])
def test_system_tests_of_a_loop_in_time_are_compared_at_their_worst(series):
    def bound(gain):
        u, noise = NORMAL[:20], 0.1 * RNG(8).normal(size=(10, 20))
        trajectories = np.array(
            list(itertools.accumulate(noise, lambda x, each: gain * x + u + each, initial=0 * u))[1:]
        ).T
        tests = {"u": u, "next": trajectories if series else trajectories.max(axis=1)}
        return dpjax.bound(study_of(half, 4.0, TIMED, bench_of(half, 0.1), system_tests=tests), method="smooth")

    assert abs(bound(0.5).comparisons[0].position) < 1
    with pytest.raises(dpjax.NoBoundError, match="next is the first signal"):
        bound(0.8)


def test_a_result_is_tuned_saved_and_belongs_to_its_loop(tmp_path):
    study = pickle.loads(pickle.dumps(study_of(half, 4.0, TIMED, bench_of(half, 0.1))))
    dpjax.tune(study, method="smooth", steps=3, progress=False).save(tmp_path / "result.json")
    result = dpjax.load_result(tmp_path / "result.json")
    dpjax.verify(result, study)
    assert "'next' as 'x', for 10 steps" in note(result, "fed_back_in_time") and "left_in_time" not in codes(result)
    with pytest.raises(dpjax.VerificationError, match="statements"):
        dpjax.verify(result, study_of(half, 4.0, dataclasses.replace(TIMED, steps=11), bench_of(half, 0.1)))


def pairs_of(log, **stated):
    table = {"u": np.zeros(len(log["t"]))} | log
    bench = study_of(half, 1.0, TIMED, Rows(table, time="t", **stated)).benches["part"]
    return np.hstack([bench["x"], bench["next"]]).tolist()


def test_a_log_is_never_paired_across_a_gap_a_restart_or_two_groups():
    x = np.arange(8.0)
    assert pairs_of({"x": x, "t": [0, 0.1, 0.201, 0.4, 0.5, 0, 0.1, 0.1]}) == [[0, 1], [1, 2], [3, 4], [5, 6]]
    assert pairs_of({"x": x[:5], "t": x[:5], "rig": list("bbaaa")}, group="rig") == [[0, 1], [2, 3], [3, 4]]
    assert pairs_of({"x": x[:6], "t": x[:6] // 2, "rig": list("ababab")}, group="rig") == [
        [0, 2],
        [2, 4],
        [1, 3],
        [3, 5],
    ]
    assert pairs_of({"x": [0, 1, -9999, 3, 4], "t": x[:5]}, failed_values=[-9999]) == [[0, 1], [3, 4]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Loop({}), "each input with the output"),
        (lambda: Loop({"x": "next"}), "'x' has no 'start'"),
        (lambda: Loop({"x": "next"}, {"y": 0}), "'y'"),
        (lambda: Loop({"x": "next"}, {"x": np.nan}), "start of 'x'"),
        (lambda: Loop({"x": "next"}, {"x": 0}, 2_001), "steps"),
        (lambda: study_of(half, 1, {"x": "next"}), "not a dpjax.Loop"),
        (lambda: study_of(half, 1, Loop({"next": "x"}, {"next": 0})), "input = output"),
        (lambda: study_of(half, 1, Loop({"z": "next"}, {"z": 0})), "no component reads 'z'"),
        (lambda: study_of(half, 1, Loop({"x": "nxt"}, {"x": 0})), "Did you mean 'next'"),
        (lambda: study_of(half, 1, Loop({"x": "next"}, {"x": "next"})), "no field signal"),
        (lambda: study_of(half, 1, Loop({"x": "next"}, {"x": "first"})), "'first'"),
        (lambda: study_of(half, 1, Loop({"x": "next", "u": "next"}, {"x": 0, "u": 0})), "nothing from the field"),
        (lambda: study_of(half, 1, TIMED, categorical=["x"]), "plain numbers"),
        (lambda: study_of(half, 1, TIMED, Rows({"x": NORMAL, "u": NORMAL})), "name its time column"),
        (lambda: study_of(half, 1, STEADY, bench_of(half, time="u")), "leave the key out"),
        (lambda: study_of(half, 1, TIMED, field=Rows({"u": NORMAL}, time="u")), "such a bench alone"),
        (lambda: pairs_of({"x": NORMAL, "t": np.zeros(ROWS)}), "does not rise"),
        (lambda: study_of(half, 1, TIMED, bench_of(half), {"u": np.ones((50, 9))}), "10 steps"),
    ],
)
def test_a_bad_loop_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_what_takes_no_loop_says_so():
    study = study_of(half, 1.0, bench=bench_of(half))
    for method in ("safeguarded", "paper"):
        with pytest.raises(InputError, match="--method smooth, or measure the whole loop as one component"):
            dpjax.tune(study, method=method)
    for function in (dpjax.mccp, dpjax.surr_model, dpjax.priorities):
        with pytest.raises(InputError, match="takes no feedback loop"):
            function(study)


def test_shared_noise_in_time_is_refused():
    timed = dataclasses.replace(SELLAR.loop, steps=5)
    study = draw_study(dataclasses.replace(SELLAR, loop=timed), 3.0, 0, 50)
    study.shared_noise = [("first", "second")]
    with pytest.raises(InputError, match="together, as one"):
        dpjax.bound(study, method="smooth")


def test_the_lines_that_a_cycle_is_given_make_it_a_loop(cli, tmp_path):
    (tmp_path / "m.py").write_text("def f(u, b):\n    return u + b / 2\n\ndef g(a):\n    return a\n")
    np.savetxt(tmp_path / "field.csv", NORMAL, header="u", comments="")
    text = 'format = 1\nfield = "field.csv"\n[failure]\nsignal = "a"\nabove = 4.2\n'
    for name, inputs, output in (("f", ["u", "b"], "a"), ("g", ["a"], "b")):
        text += f"[components.{name}]\ninputs = {inputs}\noutputs = ['{output}']\nexact = true\n"
        text += f"model = {{ python = 'm.py', function = '{name}' }}\n"
    (path := tmp_path / "study.toml").write_text(text)
    status, _, err = cli("check", path, "--run-models")
    lines = err[err.index("[loop]") :]
    signal = lines.split('"')[3]
    path.write_text(text.replace(f"'{signal}']\noutputs", f"'{signal}_before']\noutputs") + lines)
    assert status == 2 and f"rename '{signal}' to '{signal}_before'" in err
    assert floor(dpjax.load_study(path, run_models=True), "smooth") == pytest.approx(
        limit_of(np.sum(NORMAL > 2.1)), rel=1e-4
    )


def test_a_study_file_has_series_and_a_log(cli, tmp_path):
    u, pushes = RNG(9).normal(size=(300, 3)), RNG(10).uniform(-5, 5, 200)
    x = list(itertools.accumulate(pushes[:-1], half, initial=0.0))
    np.savetxt(tmp_path / "field.csv", u, delimiter=",", header="u_0,u_1,u_2", comments="")
    np.savetxt(
        tmp_path / "log.csv", np.c_[np.arange(200) / 10, x, pushes], delimiter=",", header="t [s],x,u", comments=""
    )
    (tmp_path / "m.py").write_text("def f(x, u):\n    return 0.4 * x + u\n")
    (path := tmp_path / "study.toml").write_text(
        'format = 1\nfield = "field.csv"\n[failure]\nsignal = "next"\nabove = 2\n[series.u]\ncolumns = "u_{0..2}"\n'
        "[loop]\nfeedback = { x = 'next' }\nstart = { x = 0 }\nsteps = 3\n[components.f]\ninputs = ['x', 'u']\n"
        "outputs = ['next']\nmodel = { python = 'm.py', function = 'f' }\ndata = { path = 'log.csv', time = 't' }\n"
    )
    count = np.sum(np.max(list(itertools.accumulate(u.T, half)), axis=0) > 2)
    result = dpjax.bound(dpjax.load_study(path, run_models=True), method="smooth")
    assert result.f_max == pytest.approx(limit_of(count, 300), rel=0.02) and "0.1 in its time" in str(result)
    edit(path, ", time = 't'", "")
    assert 'time = "t"' in cli("check", path, "--run-models", "--method", "smooth")[2]


@pytest.mark.slow
def test_the_closed_loop_example_leads_to_a_report(cli, tmp_path):
    assert "--method smooth --run-models" in cli("init", "--example", "--loop", tmp_path)[1]
    edit(tmp_path / "study.toml", "steps = 100", "steps = 8")
    status, out, _ = cli("bound", tmp_path, "--method", "smooth", "--run-models", "--report", tmp_path / "report.html")
    assert status == 0 and "for 8 steps" in out and "Over time" in (tmp_path / "report.html").read_text()
    assert cli("init", "--loop", tmp_path)[0] == 2


@pytest.mark.parametrize("smooth", [True, False])
def test_a_polynomial_stands_in_only_where_it_is_true_to_the_paths(smooth, x64):
    def real(x, u):
        return half(x, u) + np.sin(x / 6) * u / 4 if smooth else half(x, u) + np.sin(1.5 * x)

    study = study_of(half, 4.0, dataclasses.replace(TIMED, steps=1), bench_of(real, 0.05), {"u": NORMAL[:50]})
    paths = fit(study).system.parts[0].surrogate.quantities[0].paths
    assert (paths.polynomial is not None) == smooth
    x, u = RNG(11).uniform(-1.3, 1.3, (2, 1, 500)) * [[[12.0]], [[4.5]]]
    given = (x, u), half(x, u), Draws.beside_central(np.arange(1, 257))
    quick, exact = paths.at(*given), dataclasses.replace(paths, polynomial=None).at(*given)
    deviation = np.std(exact.error[1:], axis=0)
    assert np.max(np.abs(quick.mean - exact.mean) / deviation) < 0.5
    assert np.std((quick.error - exact.error)[1:] / deviation) < 0.1
