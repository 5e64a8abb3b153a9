"""The smooth method, against known rates, in cases where its bound could be false."""

import copy
import dataclasses
import json
import pickle

import jax
import numpy as np
import optax
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from sklearn.gaussian_process import kernels

import dpjax
from dpjax import Component, Failure, Polygon, Region
from dpjax.methods.interface import Accuracy, Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.methods.smooth.method import Smooth
from dpjax.support.compilation import compiled
from dpjax.support.phrases import percent_up
from dpjax.surrogates.fit import Chooser
from studies.plain import line_problem
from studies.rough import rough_problem
from tests.helpers import edit, floor, for_cuda, unit_study

RNG = np.random.default_rng
FIELD = RNG(0).normal(size=5_000)


def smooth(study, **options):
    return dpjax.bound(study, method="smooth", **options)


def wavy(x):
    return x + 0.4 * np.sin(3 * x)


@pytest.fixture(scope="module")
def noisy():
    """Two noisy components in a chain, with models that miss their waves."""
    rng = RNG(1)

    def run(rows):
        x = rng.normal(size=rows)
        u = wavy(x) + 0.1 * rng.normal(size=rows)
        return {"x": x, "u": u, "y": wavy(u) + 0.1 * rng.normal(size=rows)}

    parts = [
        Component("one", ["x"], ["u"], run(50), model=lambda x: x),
        Component("two", ["u"], ["y"], run(50), model=lambda u: u),
    ]
    return dpjax.Study(parts, Failure("y", above=float(np.quantile(run(200_000)["y"], 0.95))), field=run(2_000))


@pytest.fixture(scope="module")
def tuned(noisy):
    return dpjax.tune(noisy, method="smooth", steps=15)


def test_with_a_perfect_model_and_a_wide_margin_only_the_field_limits_the_bound():
    assert smooth(line_problem(0).study).f_max == pytest.approx(1 - 0.05 ** (1 / 20_000))


def test_with_a_perfect_model_the_bound_is_clopper_pearsons_on_the_field():
    failures = np.sum(wavy(FIELD) > 2.326)
    found = smooth(unit_study(np.linspace(-5, 5, 30), FIELD, wavy), confidence=0.9).f_max
    assert found == pytest.approx(stats.beta.ppf(0.9, failures + 1, len(FIELD) - failures))


@pytest.mark.slow
@pytest.mark.parametrize("as_table", [False, True])
def test_a_better_model_gives_a_lower_bound(as_table):
    bench, runs = np.linspace(-4, 4, 12), np.linspace(-4.2, 4.2, 200)

    def bound(model):
        unit = Component("unit", ["x"], ["y"], {"x": bench, "y": wavy(bench)}, model=None if as_table else model)
        study = dpjax.Study(
            [unit], Failure("y", above=2.0), simulation={"x": runs, "y": model(runs)}, field={"x": FIELD}
        )
        return smooth(study).f_max

    good, fair, none = (bound(lambda x, share=share: x + share * 0.4 * np.sin(3 * x)) for share in (1.0, 0.7, 0.0))
    assert np.mean(wavy(FIELD) > 2) < good <= fair * 1.02 and good < 0.8 * none


def test_a_sparse_tables_own_error_counts():
    """The table agrees with the bench at every row, and says nothing between them."""
    bench = np.linspace(-4, 4, 12)
    study = dpjax.Study(
        [Component("unit", ["x"], ["y"], {"x": bench, "y": wavy(bench)})],
        Failure("y", above=2.0),
        simulation={"x": bench, "y": wavy(bench)},
        field={"x": FIELD},
    )
    assert smooth(study).breakdown.worst_case > 0.005


def test_the_bound_is_the_floor_and_its_terms_add_up(noisy, tuned):
    assert 0.05 < tuned.f_max == tuned.initial_f_max == smooth(noisy).f_max < 0.25
    assert sum(term.value for term in tuned.terms) == pytest.approx(tuned.f_max)
    assert [term.label for term in tuned.terms if "envelope" in term.label] == ["envelope of one", "envelope of two"]
    assert np.all(np.diff([f_max for _, f_max in tuned.caution]) > 0)


@pytest.fixture(scope="module")
def objective(noisy):
    return dpjax.Objective(noisy, method="smooth")


@pytest.fixture(scope="module")
def with_gradient(objective):
    """One program, in float64, for every point."""
    program = compiled(jax.value_and_grad(objective))

    def at(point):
        with jax.enable_x64(True):
            return program(point)

    return at


@given(st.lists(st.floats(-12, 12), min_size=2, max_size=2))
def test_no_lengthscale_buys_a_false_bound(objective, with_gradient, logs):
    point = {name: np.full(at.shape, log) for (name, at), log in zip(objective.initial.items(), logs, strict=True)}
    assert float(with_gradient(point)[0]) > 0.05


def test_the_objective_is_the_bound_and_has_its_gradient(noisy, objective, with_gradient, x64):
    point = {name: np.asarray(values, float) + 0.3 for name, values in objective.initial.items()}
    value, gradients = with_gradient(point)
    assert value == pytest.approx(smooth(noisy, kernels=objective.kernels(point)).f_max, rel=1e-5)
    assert optax.tree.norm(gradients) > 1e-4
    for name in point:
        up, down = (with_gradient(point | {name: point[name] + step})[0] for step in (1e-4, -1e-4))
        assert gradients[name][0] == pytest.approx(float(up - down) / 2e-4, rel=0.03, abs=1e-5)
    assert "cusolver" in for_cuda(jax.value_and_grad(objective), point)


def test_a_saved_result_verifies_and_a_changed_one_does_not(noisy, tuned, tmp_path):
    tuned.save(tmp_path / "result.json")
    dpjax.verify(dpjax.load_result(tmp_path / "result.json"), noisy)
    calm = tuned._certificates["two"]["bench y"].copy()
    calm[9:13] -= 3  # amplitudes and noise, which would narrow the envelope
    for forgery in (
        {"f_max": 0.99 * tuned.f_max},
        {"_certificates": tuned._certificates | {"two": {"bench y": calm}}},
        {"_certificates": {}},
    ):
        with pytest.raises(dpjax.VerificationError):
            dpjax.verify(dataclasses.replace(tuned, **forgery), noisy)


@pytest.mark.slow
def test_no_edit_of_the_fits_lowers_a_verified_bound_by_two_percent(noisy, tuned):
    """The forger recomputes all else from the fits, and keeps the stretches that tuning found."""
    outcomes, settings = [], Settings("smooth")
    with working_on(noisy):
        honest = Smooth(noisy, settings, Chooser(noisy, tuned._certificates))
        stretches = {name: at - honest.initial[name] for name, at in honest.saved_scales(tuned).items()}
    for columns, step in [(5, 0.02), (5, 1.0), (slice(9, 12), -3.0), (12, -0.3), (12, -1.0), (12, -40.0), (13, -0.5)]:
        fits = copy.deepcopy(tuned._certificates)
        for each in (fit for own in fits.values() for fit in own.values()):
            each[columns] += step
        with working_on(noisy):
            forger = Smooth(noisy, settings, Chooser(noisy, fits))
            forged = forger.describe({name: by + forger.initial[name] for name, by in stretches.items()})
        try:
            dpjax.verify(forged, noisy)
            outcomes.append((True, forged.f_max / tuned.f_max))
        except dpjax.VerificationError:
            outcomes.append((False, forged.f_max / tuned.f_max))
    assert all(ratio >= 0.98 for passed, ratio in outcomes if passed)
    # A fit that differs as on another processor passes, and some of the others would have paid.
    assert outcomes[0][0] and min(ratio for _, ratio in outcomes) < 0.95


def test_a_study_keeps_its_models_through_pickle(noisy, tuned):
    assert floor(pickle.loads(pickle.dumps(noisy)), "smooth") == tuned.f_max


def test_every_command_works(cli, folder, tmp_path):
    edit(folder / "study.toml", "above = 3.0", "above = 1.5")
    files = ["--save", tmp_path / "r.json", "--checkpoint", tmp_path / "c.npz"]
    options, report = ["--method", "smooth", "--json", "--steps", 6], ["--report", tmp_path / "r.html"]
    first, resumed = (json.loads(cli("tune", folder, *options, *files, *more)[1]) for more in ([], report))
    assert first["f_max"] == resumed["f_max"] <= first["initial_f_max"]
    assert cli("verify", folder, tmp_path / "r.json")[0] == 0
    assert cli("tune", folder, *options, "--optimizer", "bayes", "--require", "1%")[0] == 1
    assert "--method smooth" in cli("check", folder)[1]


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["step", "kink", "resonance", "growing noise"])
@pytest.mark.parametrize("designed", [False, True])
def test_a_flaw_that_the_bench_shows_stays_under_the_bound(flaw, designed):
    problem = rough_problem(flaw, 1, designed, seed=7)
    assert problem.truth < floor(problem.study, "smooth") < 0.3


def test_a_single_row_that_stands_out_is_named_and_counted():
    bench = np.linspace(-4, 4, 80)
    result = smooth(
        unit_study(bench, FIELD, lambda x: 0.1 * x + 5 * (np.abs(x - bench[44]) < 0.09), model=lambda x: 0.1 * x)
    )
    assert any("'unit' refutes smoothness" in text and "45" in text for text in result.warnings)
    assert result.f_max > np.mean(np.abs(FIELD - bench[44]) < 0.09)


def test_a_flat_bench_is_no_licence_to_extrapolate():
    result = smooth(unit_study(np.linspace(-4, 1.5, 100), FIELD, np.zeros_like))
    assert result.breakdown.uncovered > 0.8 * np.mean(FIELD > 1.6)
    with pytest.raises(dpjax.NoBoundError, match="'unit' outside its bench"):
        smooth(unit_study(np.linspace(-4, 4, 100), FIELD + 20))
    with pytest.raises(dpjax.NoBoundError, match="at least 8"):
        smooth(unit_study(np.linspace(-4, 4, 5), FIELD))


@pytest.mark.parametrize(("frequency", "phase"), [(2.2, 0.0), (1.8, 2.1)])
def test_a_narrow_peak_behind_a_roughly_known_component_is_not_missed(frequency, phase):
    """The first component is known only roughly. The second fails in a narrow range, and at neither end of it."""
    x, u = np.linspace(-4, 4, 9), np.linspace(-8, 8, 40)

    def peak(u):
        return np.exp(-(((u - 0.6) / 0.1) ** 2))

    def first(x):
        return 0.6 * np.sin(frequency * x + phase)

    parts = [
        Component("one", ["x"], ["u"], {"x": x, "u": first(x)}, model=np.zeros_like),
        Component("two", ["u"], ["y"], {"u": u, "y": peak(u)}, model=peak),
    ]
    study = dpjax.Study(parts, Failure("y", above=0.5), field={"x": FIELD})
    assert floor(study, "smooth") > np.mean(peak(first(FIELD)) > 0.5) > 0.1


@pytest.mark.parametrize(
    "failure",
    [
        Failure("u", below=-1.5, above=2),
        Region("any", [Failure("u", above=2), Failure("v", above=1.9)]),
        Region("all", [Failure("u", above=1), Failure("v", above=1)]),
        Polygon(["u", "v"], "inside", [[0, 0], [1, 0], [0, 1]]),
        Polygon(["u", "v"], "outside", [[-3, -3], [2, -3], [2, 2], [-3, 2]]),
    ],
    ids=str,
)
def test_every_failure_region_with_vector_stepped_and_repeated_inputs(failure):
    rng = RNG(3)

    def run(x, gear):
        noise = 0.03 * rng.normal(size=(2, len(x)))
        return {
            "x": x,
            "gear": gear,
            "u": x[:, 0] + 0.2 * gear + noise[0],
            "v": np.tanh(x[:, 1]) + 0.5 * x[:, 0] + noise[1],
        }

    points = np.repeat(rng.uniform(-4, 4, (50, 2)), 2, axis=0)
    bench, field = (
        run(points, np.repeat(rng.integers(3, size=50), 2)),
        run(rng.normal(size=(3000, 2)), rng.integers(3, size=3000)),
    )
    unit = Component(
        "unit", ["x", "gear"], ["u", "v"], bench, repeats=True, model=lambda x, gear: (x[:, 0], np.tanh(x[:, 1]))
    )
    truth = np.mean(failure.fails(field))
    assert truth < floor(dpjax.Study([unit], failure, field=field), "smooth") < 1.5 * truth + 0.015


@pytest.mark.parametrize("method", ["safeguarded", "paper", "smooth"])
@pytest.mark.parametrize(
    "field", [{"x": stats.norm(0.3, 1)}, lambda rng, rows: {"x": rng.normal(0.3, 1, rows)}], ids=["scipy", "sampler"]
)
def test_every_method_takes_a_stated_distribution(method, field):
    bench = np.linspace(-5, 5, 60)
    unit = Component("unit", ["x"], ["y"], {"x": bench, "y": bench}, model=lambda x: x)
    study = dpjax.Study([unit], Failure("y", above=2.0), field=field)
    result = dpjax.bound(study, method=method)
    assert stats.norm.sf(1.7) < result.f_max < (0.047 if method == "smooth" else 0.8)
    assert any("'x' follow the stated distribution" in text for text in result.assumptions)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('c = { type = "uniform", loc = -1, scale = 2 }', None),
        ('c = { type = "normal" }', "Did you mean 'Normal'"),
        ('c = { type = "gamma" }', "'a' is missing"),
        ('c = { type = "norm", scale = -1 }', "no parameters of norm"),
        ('u = { type = "norm" }', "system input"),
    ],
)
def test_a_distribution_in_the_study_file(folder, line, message):
    edit(folder / "study.toml", "[kernels]", f"[distributions]\n{line}\n[kernels]")
    if message is None:
        drawn = dpjax.load_study(folder).field["c"][:, 0]
        assert len(drawn) == 60 and stats.kstest(drawn, stats.uniform(-1, 2).cdf).pvalue > 0.01
    else:
        with pytest.raises(dpjax.InputError, match=message):
            dpjax.load_study(folder)


@pytest.mark.parametrize(
    ("fraction", "text"), [(0.1234001, "12.35%"), (0.0012341, "0.124%"), (1.5e-7, "0.0000150%"), (0.0, "0.00%")]
)
def test_small_bounds_keep_their_digits_and_round_up(fraction, text):
    assert percent_up(fraction) == text


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "smoothness"), [(dpjax.Matern32, 1.5), (dpjax.Matern52, 2.5)])
def test_matern_kernels_serve_the_other_methods(kernel, smoothness, x64):
    bench, field, runs = RNG(4).normal(size=(3, 30))
    study = unit_study(bench, field + 0.5, simulated=runs, kernels={"input->unit": kernel(0.8)})

    def radius(lengthscale):
        matrix = kernels.Matern(lengthscale, nu=smoothness)(np.concatenate([field + 0.5, runs])[:, None])
        signs = np.repeat([1, -1], 30) / 30
        return np.sqrt(signs @ matrix @ signs)

    assert dpjax.bound(study, method="paper").edges["input->unit"].bound == pytest.approx(radius(0.8))
    method = prepare(study, Settings("paper"))
    up, here, down = (
        method.evaluate(method.initial | {"input->unit": np.log([0.8]) + step}, Accuracy.GRADIENT, True)
        for step in (0.01, 0.0, -0.01)
    )
    assert here.gradients["input->unit"][0] == pytest.approx(float(up.f_max - down.f_max) / 0.02, rel=0.05, abs=2e-3)
