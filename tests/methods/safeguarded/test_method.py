import dataclasses
import json

import numpy as np
import pytest
from scipy.stats import beta, norm

import dpjax
from dpjax import RBF, Failure, problems
from dpjax.diagnostics.coverage import Domain, chance_for
from tests.helpers import DATA, unit_study

SAMPLES = norm.ppf((np.arange(100) + 0.5) / 100)
EVEN = (np.arange(100) + 0.5) / 100


def test_the_shifted_study_stays_above_its_truth(cli):
    status, out, _ = cli("tune", DATA / "shifted/study.toml", "--json")
    found = json.loads(out)
    assert status == 0
    assert 0.2044 < found["f_max"] < 0.7
    assert any("'unit' outside its bench" in warning and "x from 2 to" in warning for warning in found["warnings"])


@pytest.mark.parametrize("lengthscale", [1e-8, 1e-4, 1e-2, 1.0, 1e4])
def test_no_lengthscale_buys_a_false_bound(lengthscale):
    """The field lies inside the bench but mostly at its failing end, so only the weights can see it."""
    study = unit_study(EVEN, np.sqrt(EVEN), simulated=np.linspace(0, 1, 500), failure=Failure("y", above=0.8))
    assert dpjax.bound(study, kernels={"input->unit": RBF(lengthscale)}).f_max > 1 - 0.8**2


def test_a_long_lengthscale_cannot_hide_a_shift_in_one_dimension():
    rng = np.random.default_rng(0)
    bench, field = rng.normal(size=(100, 4)), rng.normal([0, 0, 0, 1], 1, (100, 4))
    study = unit_study(bench, field, lambda x: x[:, 3], failure=Failure("y", above=1.3))
    assert dpjax.bound(study, kernels={"input->unit": RBF([1e-3, 1e-3, 1e-3, 1e9])}).f_max > norm.sf(0.3)


@pytest.mark.slow
def test_dependence_between_edges_is_not_lost_at_a_join():
    """Every signal has the bench's marginal, but u and v move together in the field."""
    rng = np.random.default_rng(0)
    x, z, u, v, field = rng.normal(size=(5, 100))
    parts = [
        dpjax.Component("one", ["x"], ["u"], {"x": x, "u": x}),
        dpjax.Component("two", ["x"], ["v"], {"x": z, "v": z}),
        dpjax.Component("sum", ["u", "v"], ["y"], {"u": u, "v": v, "y": u + v}),
    ]
    x, u, v = rng.normal(size=(3, 500))
    study = dpjax.Study(
        parts, Failure("y", above=2.0), simulation={"x": x, "u": u, "v": v, "y": 0 * u}, field={"x": field}
    )
    assert dpjax.bound(study, kernels=dict.fromkeys(study.edges, RBF(1e-6))).f_max > norm.sf(1.0)


def test_a_field_wholly_outside_the_bench_exits_3_with_the_range_to_measure(cli, folder):
    rows = "".join(f"{index / 20},{1 + index / 20},{50 + index / 10}\n" for index in range(11))
    (folder / "field.csv").write_text("a,b,c\n" + rows)
    status, _, err = cli("tune", folder)
    assert status == 3
    assert "'right'" in err and "c from 50 to 51" in err


@pytest.mark.parametrize(
    ("bench", "field", "unseen"),
    [
        (EVEN, np.where(EVEN > 0.97, EVEN + 5, EVEN), 0.03),
        (0.7 * EVEN, EVEN, 0.3),
        (np.where(EVEN < 0.5, 0.8 * EVEN, 0.2 + 0.8 * EVEN), EVEN, 0.2),
    ],
    ids=["outliers", "end", "hole"],
)
def test_field_mass_outside_the_bench_counts_as_failing(bench, field, unseen):
    result = dpjax.bound(unit_study(bench, field, np.zeros_like))
    assert result.coverage["unit"].uncovered == pytest.approx(unseen, abs=0.011)
    assert result.f_max > unseen + 0.02


def test_a_bench_on_the_diagonal_does_not_cover_the_square(x64):
    rng = np.random.default_rng(0)
    bench = np.column_stack([EVEN, EVEN + rng.normal(0, 0.01, 100)])
    field = rng.random((100, 2))
    assert Domain.of(bench, field, chance_for(len(bench), 100, 2)).outside(field).mean() > 0.5


def test_a_factorial_design_covers_a_field_between_its_levels(x64):
    bench = np.stack(np.meshgrid(*[np.linspace(-4, 4, 7)] * 2), axis=-1).reshape(-1, 2)
    field = np.random.default_rng(0).normal(size=(100, 2))
    assert not Domain.of(bench, field, chance_for(len(bench), 100, 2)).outside(field).any()


def test_with_no_failure_anywhere_the_bound_is_clopper_pearsons():
    study = unit_study(SAMPLES, SAMPLES, np.tanh)
    for confidence in (0.9, 0.95, 0.99):
        result = dpjax.bound(study, confidence=confidence)
        assert result.f_max == pytest.approx(beta.ppf(confidence, 1, 100), rel=1e-4)
        assert sum(dataclasses.astuple(result.breakdown)) == pytest.approx(result.f_max)
        assert not any("monoton" in text or "Lipschitz" in text for text in result.assumptions)


def test_a_failure_that_only_the_simulation_knows_of_counts():
    def pocket(x):
        return 5.0 * (np.abs(x - 0.5) < 0.04)

    bench = np.where(EVEN < 0.5, 0.9 * EVEN, 0.1 + 0.9 * EVEN)
    assert dpjax.bound(unit_study(bench, EVEN, pocket, simulated=np.linspace(0, 1, 500))).f_max > 0.08


@pytest.mark.parametrize(("set_point", "uncovered"), [(0.5, 0.2), (0.505, 0.0)], ids=["between rows", "on a row"])
def test_a_field_that_dwells_between_two_rows_is_uncovered_until_a_planned_row_is_measured(set_point, uncovered):
    field = np.concatenate([np.linspace(0.01, 0.99, 80), set_point + np.linspace(-0.002, 0.002, 20)])
    study = unit_study(EVEN, field, simulated=np.linspace(0, 1, 500))
    coverage = dpjax.bound(study).coverage["unit"]
    assert coverage.uncovered == pytest.approx(uncovered, abs=0.015)
    if uncovered:
        assert coverage.gaps[0].ranges["x"] == pytest.approx((0.498, 0.502), abs=0.003)
        planned = dpjax.plan(study, rows=1, costs={"field": np.inf}).points["unit"]["x"]
        assert planned == pytest.approx([0.5], abs=0.001)
        again = unit_study(np.append(EVEN, planned), field, simulated=np.linspace(0, 1, 500))
        assert dpjax.bound(again).coverage["unit"].uncovered < 0.015


def test_a_stated_radius_raises_the_bound_though_no_bench_row_fails():
    def bound(radius):
        return dpjax.bound(
            unit_study(SAMPLES, None, np.tanh, kernels={"input->unit": RBF(1.0)}, radii={"input->unit": radius})
        )

    assert bound(0.2).f_max > 0.2 > 0.1 > bound(0.0).f_max


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, 0.75, 1.5, 2.5])
def test_tuned_bounds_on_a_shifting_field_hold(shift):
    found = [
        (dpjax.tune(p.study).f_max, p.truth)
        for p in (problems.linear_gaussian(field_shift=shift, seed=s) for s in range(4))
    ]
    assert all(f_max >= truth for f_max, truth in found)
    assert shift > 0 or np.mean([f_max for f_max, _ in found]) < 0.1
