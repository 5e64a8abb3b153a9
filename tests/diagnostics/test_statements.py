"""Calibrated and exact models, shared noise, sensor accuracy, and runs of the whole system."""

import dataclasses
import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import beta, norm

import dpjax
from dpjax import Component, InputError, Rows
from dpjax.bounds.audit import audit
from dpjax.diagnostics.calibration import on_bench, signs_of_fitting
from dpjax.methods.interface import working_on
from dpjax.methods.nuisance import Nuisance
from dpjax.simulator.regions import OutsideBand
from dpjax.simulator.types import Report, Response, Runs, Signal, System
from dpjax.support.phrases import percent_up
from dpjax.support.sentences import Note
from studies import practice
from tests.helpers import DATA, codes, edit, line_study, prepared, value_of

METHODS = {"smooth": 5_000, "safeguarded": 300}


def signs(case):
    study = dpjax.Study(case.parts, dpjax.Failure("y", above=3.0), field=dict.fromkeys(case.inputs, np.arange(3.0)))
    return [note.code for note in signs_of_fitting(study, "unit", on_bench(study, "unit"))]


@pytest.mark.parametrize("kind", [each for each in practice.FITS if each != "near rows"])
def test_a_model_that_has_seen_its_rows_is_found_and_its_twin_is_not(kind):
    seen, sound = practice.fitted(kind, "bulge", 200, 0.5, np.random.default_rng(1))
    assert signs(seen) == ["matches_bench" if kind in practice.FITS[:2] else "looks_fitted"] and not signs(sound)
    other = practice.fitted(kind, "bulge", 200, 0.5, np.random.default_rng(2))[0].parts[0].model
    assert not signs(sound._replace(parts=[dataclasses.replace(sound.parts[0], model=other)]))


def test_the_agreement_of_a_calibrated_model_counts_for_nothing():
    seen, _ = practice.fitted("radial basis", "product", 100, 0.8, np.random.default_rng(3))
    plain = dpjax.bound(seen.study(0.02, 5_000, 0), method="smooth")
    assert any("calibrated = true" in each for each in plain.warnings)
    assert any("No model of 'unit' was fitted" in each for each in plain.assumptions)
    bounds = []
    for model in (seen.parts[0].model, lambda a, b: 0 * a):
        stated = seen._replace(parts=[dataclasses.replace(seen.parts[0], calibrated=True, model=model)])
        result = dpjax.bound(study := stated.study(0.02, 5_000, 0), method="smooth")
        assert not codes(result)
        bounds.append(result.f_max)
    assert max(plain.f_max, 0.02) < bounds[0] == bounds[1] < 0.05
    with working_on(study):
        assert [each.without for each in audit(result, study) if "are calibrated" in each.assumption] != ["no bound"]
    with pytest.raises(dpjax.VerificationError, match="other data"):
        dpjax.verify(plain, study)


def test_without_a_model_a_bump_that_noise_hides_still_counts():
    """On these rows the likeliest error is a plane, which gives about half of the truth."""
    case = practice.designed("hypercube", "bulge", 100, 0.55, np.random.default_rng([3, 5]))
    case = case._replace(parts=[dataclasses.replace(case.parts[0], calibrated=True)])
    assert 0.1 < prepared(case.study(0.1, 4_000, 3), "smooth").floor < 0.2


@pytest.mark.parametrize("method", METHODS)
def test_a_simulation_table_that_repeats_the_bench_gets_the_warning(method):
    x, noise = np.random.default_rng(4).normal(size=(2, 50))
    table = {"x": x, "y": x + noise}
    study = dpjax.Study(
        [Component("unit", "x", "y", table)], dpjax.Failure("y", above=2), simulation=table, field={"x": x}
    )
    assert [each.code for each in prepared(study, method).findings()].count("matches_bench") == 1


@pytest.mark.parametrize(("rows", "model", "basis"), [(40, 1, "tested"), (15, 1, "assumed"), (40, 0, "assumed")])
def test_a_model_counts_as_tested_only_where_a_fit_could_have_shown(rows, model, basis):
    (x, noise), runs = np.random.default_rng(4).normal(size=(2, rows)), np.linspace(-2, 2, 30)
    unit = Component("unit", "x", "y", {"x": x, "y": x + noise}, model=(lambda x: x) if model else None)
    study = dpjax.Study([unit], dpjax.Failure("y", above=2), simulation={"x": runs, "y": runs}, field={"x": x})
    # The basis is the same for a result of an earlier computation, for which nothing is bounded again.
    result = dataclasses.replace(dpjax.load_result(DATA / "format4" / "practice-safeguarded.json"), computation=0)
    result = dataclasses.replace(result, assumptions=[Note("uncalibrated", components=["unit"])], warnings=[])
    with working_on(study):
        assert [each.basis for each in audit(result, study)] == [basis]


def test_one_wild_reading_makes_no_model_match():
    x = np.append(np.linspace(-2, 2, 39), 1e6)
    study = line_study(bench=x, model=lambda x: x + 1)
    assert not [*signs_of_fitting(study, "unit", on_bench(study, "unit"))]


def controlled(rows, model=lambda y: 2 * y, data=None):
    """A measured part, then software."""
    x = np.random.default_rng(5).normal(size=100) * 1.5
    parts = [Component("unit", "x", "y", {"x": x, "y": np.sinh(x / 2)}, model=lambda x: x / 2)]
    parts.append(Component("gain", "y", "z", data, model=model, exact=True))
    failure = dpjax.Failure("z", above=2 * np.sinh(norm.isf(0.1) / 2))
    return dpjax.Study(parts, failure, field={"x": norm.ppf((np.random.default_rng(0).permutation(rows) + 0.5) / rows)})


@pytest.mark.slow
@pytest.mark.filterwarnings("error:overflow")
@pytest.mark.parametrize("method", METHODS)
def test_an_exact_component_needs_no_bench(method, tmp_path):
    result = dpjax.tune(study := controlled(METHODS[method]), method=method, steps=3)
    assert result.breakdown.estimate == pytest.approx(0.1, abs=0.015) and result.f_max < 0.3
    assert "matches_bench" not in codes(result) and result.coverage["gain"].rows == 0 and "exact" in repr(result)
    result.save(tmp_path / "result.json")
    dpjax.verify(dpjax.load_result(tmp_path / "result.json"), study)
    assert dpjax.plan(study, rows=5, costs={"field": np.inf}, method=method).rows == {"unit": 5, "gain": 0}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_study_of_software_alone_is_a_count_and_a_failed_run_fails(method, tmp_path):
    part = Component("code", "x", "y", model=lambda x: np.where(x < -0.9, np.nan, x), exact=True)
    field = {"x": np.random.default_rng(0).permutation(np.linspace(-1, 1, 400))}
    study = dpjax.Study([part], dpjax.Failure("y", above=0.8), simulation={"x": np.linspace(0, 1, 50)}, field=field)
    result = dpjax.bound(study, method=method)
    assert result.breakdown.uncovered == pytest.approx(0.05) and codes(result) == {"exact_fails"}
    assert result.f_max - result.breakdown.worst_case == pytest.approx(beta.ppf(0.95, 61, 340), rel=0.01)
    dpjax.write_report(result, study, tmp_path / "report.html")


class Margin(NamedTuple):
    """A part whose one output is a function of the noises and the offsets."""

    function: Callable

    def __call__(self, signals, runs, draws, active):
        margin, none = self.function(*runs.noise[0].T, *runs.offsets.T), np.zeros(runs.size, bool)
        return Response({"y": Signal.known(margin[:, None])}, np.ones((1, 1)), none[None], Report((), none, none, ()))


def worst_rate(margins, shared=True, offsets=0, count=100_000):
    """Of a system with two standard normal noises, and perhaps some offsets."""
    even, system = (
        norm.ppf((np.arange(count) + 0.5) / count),
        System((Margin(margins),), OutsideBand("y", 0, np.inf, 1)),
    )
    runs = Runs(
        {}, np.column_stack([even, np.random.default_rng(0).permutation(even)])[None], np.zeros((count, offsets))
    )
    worst = Nuisance([[0, 1]] if shared else [], list(range(offsets))).worst(system, runs).runs
    return np.mean(margins(*worst.noise[0].T, *worst.offsets.T) < 0)


@pytest.mark.parametrize(
    ("margins", "sharp"),
    [
        (lambda p, q: 4 - p - q, 2 * norm.sf(2)),  # Makarov's bound, which tails in turn attain
        (lambda p, q: 4 - p + q, 2 * norm.sf(2)),
        (lambda p, q: 4 - np.abs(p + q), 4 * norm.sf(2)),
        (lambda p, q: np.minimum(2 - p, 2 + q), 2 * norm.sf(2)),
        (lambda p, q: 4 + p * q, 4 * norm.sf(2)),
    ],
)
def test_shared_noise_gets_the_worst_of_all_dependences(margins, sharp):
    assert worst_rate(margins) == pytest.approx(sharp, rel=0.02)


def test_a_slight_noise_costs_little_and_offsets_act_together_or_at_a_peak():
    assert norm.sf(2) < worst_rate(lambda p, q: 2 - p - 0.001 * q) < 1.15 * norm.sf(2)
    assert worst_rate(lambda p, q, a, b: np.sign(4 - p - a + b), False, 2) == pytest.approx(norm.sf(2), rel=0.01)
    assert worst_rate(lambda p, q, a, b: 2 - p + 9 * (a - 0.5) ** 2, False, 2) == pytest.approx(norm.sf(2), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_common_cause_is_allowed_for_or_shown_by_system_tests(method, tmp_path):
    case = practice.common_cause("two stages, opposed", 100, np.random.default_rng(6))
    study, shared = case.study(0.1, 300, 1), [["stage 1", "stage 2"]]

    def stating(**more):
        return dpjax.Study(case.parts, study.failure, field=study.field, **more)

    plain, runs = dpjax.bound(study, method=method), case.runs(30, np.random.default_rng(7))
    stated = dpjax.bound(tested := stating(shared_noise=shared, system_tests=runs), method=method)
    assert plain.breakdown.estimate < 0.1 and 0.15 < stated.breakdown.estimate < 0.3
    assert value_of(stated, "by_dependence") > 0.1
    assert min(sum(term.value for term in stated.terms), 1) == pytest.approx(stated.f_max)
    dpjax.verify(stated, tested)
    with working_on(study):
        line = next(each for each in audit(plain, study) if "no common cause" in each.assumption)
    assert (line.basis, line.without) == ("assumed", percent_up(stated.f_max))
    runs["s2"] = 4 * runs["s2"] + 3 * runs["s1"]  # the second stage's noise is four times that on its bench
    with pytest.raises(dpjax.NoBoundError, match="s2 is the first signal to depart: it scatters [23].*shared_noise"):
        dpjax.bound(stating(system_tests=runs), method=method)


@pytest.mark.parametrize("method", METHODS)
def test_runs_that_only_suggest_wider_noise_widen_the_bound(method):
    rng, failure = np.random.default_rng(10), dpjax.Failure("y", above=2.0)
    errors, noise = (0.5 * rng.permutation(norm.ppf((np.arange(n) + 0.5) / n)) for n in (100, 30))
    runs = {"x": (x := rng.normal(size=30)), "y": x + 1.4 * noise}
    result = dpjax.bound(
        line_study(lambda x: x + errors, None, 1_000, failure=failure, system_tests=runs), method=method
    )
    assert 1.4 < result.comparisons[0].widening < 1.8
    plain, widened = norm.sf(2 / np.hypot(1, [0.5, 0.5 * result.comparisons[0].widening]))
    assert value_of(result, "by_system_tests") == pytest.approx(widened - plain, rel=0.35)
    assert result.breakdown.estimate > 0.9 * widened and "noise widened" in repr(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("where", ["x", "y", "field"])
def test_the_bound_holds_for_the_worst_offset_and_gives_its_share(method, where):
    accuracy, failure = {"accuracy": {"y" if where == "y" else "x": 0.5}}, dpjax.Failure("y", below=-2.0)
    stated = {"of_field": accuracy} if where == "field" else {"stated": accuracy}
    study = line_study(rows=METHODS[method], model=lambda x: 1.1 * x, failure=failure, **stated)
    result, (nominal, worst) = dpjax.bound(study, method=method), (np.mean(study.field["x"] < e) for e in (-2, -1.5))
    assert value_of(result, "by_offsets") == pytest.approx(worst - nominal, rel=0.1) and result.f_max > worst
    assert any("one offset of up to 0.5" in each for each in result.assumptions)
    with pytest.raises(dpjax.VerificationError, match="other data"):
        dpjax.verify(result, line_study(rows=METHODS[method], model=lambda x: 1.1 * x, failure=failure))


@pytest.mark.parametrize("method", METHODS)
def test_system_tests_are_compared_in_position_and_by_their_furthest_run(method):
    x, noise = np.random.default_rng(8).normal(size=(2, 30))
    x[0], errors = 40.0, 0.1 * np.random.default_rng(9).normal(size=100)

    def bound(y=None, **stated):
        runs = None if y is None else Rows({"x": x, "y": y}, **stated)
        return dpjax.bound(line_study(lambda x: x + errors, rows=METHODS[method], system_tests=runs), method=method)

    result = bound(y := x + 0.1 * noise)
    (found,) = result.comparisons
    assert "untested_runs" in codes(result) and found.rows.tolist() == [*range(2, 31)]
    assert found.predicted == pytest.approx(x[1:], abs=0.12) and 0.6 < found.spread < 1.5 and found.departure is None
    assert bound(x + 0.05 * noise).f_max == bound().f_max
    with pytest.raises(dpjax.NoBoundError, match=r"y is the first signal to depart: on average it lies \+0.[45]"):
        bound(y + 0.5)
    assert bound(y + 0.5, accuracy={"y": 0.5}).comparisons[0].position > 3
    with pytest.raises(dpjax.NoBoundError, match="in data row 8 it"):
        bound(x + 0.02 * noise + 2.0 * (np.arange(30) == 7))


def test_the_commands_read_every_key_and_report_a_refutation(cli, folder):
    study = folder / "study.toml"
    a, b, c = np.loadtxt(folder / "field.csv", delimiter=",", skiprows=1).T

    def write_runs(shift):
        u = np.tanh(a) + 0.5 * b + shift
        runs = np.column_stack([a, b, c, u, u + 0.5 * (c + 0.2 * c**2)])
        np.savetxt(folder / "runs.csv", runs, delimiter=",", header="a,b,c,u,y", comments="")

    assert len(json.loads(cli("check", study, "--json")[1])["questions"]) == 6
    edit(study, "format = 1", 'format = 1\nsystem_tests = "runs.csv"\nshared_noise = [["left", "right"]]')
    edit(study, 'data = "left.csv"', 'data = { path = "left.csv", accuracy = { u = 0.3 } }\ncalibrated = true')
    write_runs(0.0)
    status, out, _ = cli("check", study, "--json")
    assert (
        status == 0 and list(json.loads(out)["system_tests"]) == ["u", "y"] and len(json.loads(out)["questions"]) == 2
    )
    status, _, err = cli("bound", study, "--method", "paper")
    assert status == 2 and "'accuracy', 'shared_noise', 'system_tests'. Use the default" in err
    write_runs(5.0)
    status, _, err = cli("bound", study, "--report", folder / "report.html")
    assert status == 3 and "u is the first signal to depart" in err
    assert "departs in position" in (folder / "report.html").read_text()


def test_each_question_that_init_writes_can_be_answered_in_place(cli, tmp_path):
    cli("init", "--example", tmp_path)
    path = tmp_path / "study.toml"
    (tmp_path / "runs.csv").write_text("\n".join((tmp_path / "simulation.csv").read_text().splitlines()[:20]))
    lines = path.read_text().splitlines()
    keys = (
        "# system_tests",
        "# shared_noise",
        "# calibrated",
        "# spread",
        "# data.averaged",
        "# data.accuracy",
        "# data.real",
    )
    path.write_text("\n".join(each[2:] if each.startswith(keys) else each for each in lines))
    study = dpjax.load_study(path)
    assert study.system_tests and study.shared_noise and all(each.calibrated for each in study.components.values())
    assert all(each.spread for each in study.components.values())
    assert sum(bool(each.accuracy) and each.averaged == 10 for each in study.remarks.values()) == len(study.components)


def test_an_exact_component_in_a_file(tmp_path):
    (tmp_path / "code.py").write_text("def double(x):\n    return 2 * x\n")
    text = 'format = 1\n[distributions]\nx = { type = "norm" }\n[failure]\nsignal = "y"\nabove = 4\n'
    (tmp_path / "study.toml").write_text(text + '[components.c]\ninputs = ["x"]\noutputs = ["y"]\nexact = true\n')
    with pytest.raises(InputError, match="'model' is missing"):
        dpjax.load_study(tmp_path)
    edit(tmp_path / "study.toml", "exact", 'model = { python = "code.py", function = "double" }\nexact')
    result = dpjax.bound(dpjax.load_study(tmp_path, run_models=True), method="smooth")
    assert result.f_max == pytest.approx(norm.sf(2), rel=0.06)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Component("c", "x", "y", calibrated=True, exact=True), "Keep one"),
        (lambda: Component("c", "x", "y", calibrated="yes"), "true or false"),
        (lambda: controlled(20, None), "no model"),
        (lambda: controlled(20, lambda y, rng: y), "takes no 'rng'"),
        (lambda: controlled(20, data={"y": [1, 2, 3], "z": [2, 4, 7]}), "differs from 'z' in data row 3"),
        (lambda: controlled(20).with_data("unit", None), "has no data"),
        (lambda: Rows({}, accuracy=0.5), "each signal's name"),
        (lambda: Rows({}, accuracy={"y": -1}), "without a sign"),
        (lambda: line_study(stated={"accuracy": {"yy": 1}}), "Did you mean 'y'"),
        (lambda: line_study(simulation=Rows({"x": [1, 2]}, accuracy={"x": 1})), "no sensors"),
        (lambda: line_study(shared_noise=["unit", "unit"]), "lists of components"),
        (lambda: line_study(shared_noise=[["unit", "unit"]]), "two or more"),
        (lambda: line_study(shared_noise=[["unit", "unti"]]), "Did you mean 'unit'"),
        (lambda: line_study(system_tests={"x": [1, 2]}), "system_tests: no column 'y'"),
        (lambda: line_study(system_tests=dict.fromkeys("xy", np.zeros(1_001))), "more than 1,000 rows"),
    ],
)
def test_a_wrong_statement_names_its_remedy(build, words):
    with pytest.raises(InputError, match=words):
        build()
