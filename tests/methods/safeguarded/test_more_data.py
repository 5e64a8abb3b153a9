"""With more rows the default bound falls toward the truth, and stays above it."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

import dpjax
from dpjax import RBF, Failure, problems
from dpjax.diagnostics.coverage import Domain, chance_for
from dpjax.methods.interface import Settings
from dpjax.methods.registry import prepare
from dpjax.methods.safeguarded.cells import find_cells
from dpjax.methods.safeguarded.pockets import find_pockets
from studies.unseen import cliff_problem, pocket_problem
from tests.helpers import floor, lattice_study, plain_gram, prepared, unit_study


def noisy(rows):
    """Failing rows lie among passing ones, so weights that are free per row can pick them out."""
    rng = np.random.default_rng(0)
    bench, field = rng.normal(size=(2, rows))
    failure = Failure("y", above=np.sqrt(2) * norm.isf(0.05))
    return unit_study(bench, field, lambda x: x + rng.normal(size=len(x)), failure=failure)


@pytest.mark.slow
def test_the_bound_of_a_noisy_component_falls_toward_the_truth():
    found = [dpjax.tune(noisy(rows), steps=12).f_max for rows in (100, 300, 1000)]
    assert found[0] > found[1] > found[2] > 0.05
    assert found[0] < 0.135 and found[2] < 0.094


@pytest.mark.slow
def test_the_bound_of_a_chain_falls_toward_the_truth():
    study = problems.benchmark("chained_solvers", seed=2, bench_rows=1000, field_rows=1000).study
    assert 0.01 < dpjax.tune(study, steps=20).f_max < 0.09


def test_the_worst_case_over_cells_is_that_of_a_plain_program_over_rows(x64):
    study = noisy(300)
    result, plan = dpjax.bound(study, kernels={"input->unit": RBF(0.3)}), prepared(study, "safeguarded")
    importance_weights, cells = plan.importance.weights["unit"], plan.weightings["unit"].points.groups
    reference, bench = plan.plan.edges["input->unit"].data.reference, study.benches["unit"]
    origin = np.median(np.concatenate([study.field["x"], study.simulation["x"]]))
    # The signed measure of weights less anchor, under the plain kernel matrix of all their points.
    points = np.concatenate([bench["x"][:, 0], np.asarray(reference.points)[:, 0] + origin])
    values, vectors = np.linalg.eigh(plain_gram(points, points[:1], 0.3))
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12]
    weights = cp.multiply(cp.Variable(100, nonneg=True)[cells], importance_weights)
    distance = cp.norm(cp.hstack([weights, -np.asarray(reference.weights)]) @ root)
    fails = study.failure.fails(bench)
    worst = cp.Problem(
        cp.Maximize(fails @ weights), [cp.sum(weights) == 1, distance <= result.edges["input->unit"].bound]
    ).solve(solver="CLARABEL")
    assert worst > fails @ importance_weights + 0.01
    assert result.worst_case[0].weights @ fails == pytest.approx(worst, rel=0.005)
    assert result.f_max > worst
    assert any("'unit' form at most 100 cells" in text for text in result.assumptions)


def test_a_search_on_thinned_tables_says_so_and_is_certified_on_every_row(monkeypatch):
    monkeypatch.setattr("dpjax.limits.SEARCH_TABLE_ROWS", 300)
    study = noisy(1000)
    result = dpjax.tune(study, steps=4)
    assert any("at most 300 rows" in warning for warning in result.warnings)
    assert len(result.worst_case[0].weights) == 1000
    dpjax.verify(result, study)


def test_cells_are_neighbours_and_shrink_to_rows_where_the_field_dwells():
    bench = np.random.default_rng(0).permutation(1000)[:, None] / 1000
    field = np.concatenate([bench, np.repeat(np.arange(500, 505), 100)[:, None] / 1000])
    cells = find_cells(bench, lambda: bench, field)[np.argsort(bench[:, 0])]
    assert len(set(cells)) == 1 + np.count_nonzero(np.diff(cells)) == 100
    assert np.all(np.bincount(cells)[cells[500:505]] == 1)


def test_equal_inputs_share_a_cell():
    bench = np.arange(300)[:, None] % 3 * 1.0
    cells = find_cells(bench, lambda: 0 * bench, bench)
    assert len(set(zip(cells, bench[:, 0], strict=True))) == len(set(cells)) == 3


def test_a_regular_design_gets_the_same_cells_and_floor_in_any_units():
    plans = [prepare(lattice_study(unit), Settings()) for unit in (1.0, 0.37, 1e7 / 3)]
    for plan in plans[1:]:
        assert np.array_equal(plan.weightings["unit"].points.groups, plans[0].weightings["unit"].points.groups)
        assert plan.floor == pytest.approx(plans[0].floor, rel=1e-4)


def test_enough_data_overrule_a_pessimistic_model():
    study = problems.linear_gaussian(model_offset=1.5, bench_rows=1000, field_rows=1000).study
    assert study.failure.fails(study.simulation).mean() > 0.15
    assert 0.01 < floor(study) < 0.04


def test_a_few_heavy_runs_of_a_biased_simulation_do_not_set_the_allowance():
    study = problems.benchmark("chained_solvers", biased_input=True, seed=2, bench_rows=1000, field_rows=1000).study
    assert 0.01 < floor(study) < 0.045


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_bench_that_avoids_a_cliff_does_not_overrule_the_model(seed):
    problem = cliff_problem(seed, 8, 1000, simulated=True)
    assert floor(problem.study) > problem.truth


@pytest.mark.parametrize(("dimensions", "rows"), [(1, 300), (1, 1000), (2, 1000)])
def test_in_a_failing_pocket_the_field_fails_as_its_nearest_rows_do(dimensions, rows):
    study = pocket_problem(0, dimensions, rows).study
    bench = study.benches["unit"]
    nearest = bench["y"][cdist(study.field["x"], bench["x"]).argmin(axis=1)].mean()
    assert nearest > 0.15 > 5 * bench["y"].mean()
    parts = prepared(study, "safeguarded").parts
    really = np.mean(np.linalg.norm(study.field["x"] - 0.5, axis=1) < {1: 0.005, 2: 0.0565}[dimensions])
    assert parts.estimate > 0.05 and nearest - 0.015 < parts.estimate + parts.uncovered < 1.2 * max(really, nearest)


def test_a_pocket_takes_both_a_crowd_and_rows_that_stand_out():
    rng = np.random.default_rng(0)
    bench, spread = rng.random((2, 300, 6))
    dwelling = spread.copy()
    dwelling[:60, 2] = rng.normal(0.5, 0.002, 60)
    noise, band = rng.normal(size=(300, 1)), np.abs(bench[:, [2]] - 0.5) < 0.01
    assert np.all(find_pockets(bench, noise, dwelling, 300, 1) == -1)
    assert np.all(find_pockets(bench, noise + 5 * band, spread, 300, 1) == -1)
    rows = find_pockets(bench, noise + 5 * band, dwelling, 300, 1)[:60]
    assert np.array_equal(rows, np.argmin(np.abs(dwelling[:60, [2]] - bench[:, 2]), axis=1))


def test_a_pocket_upstream_reaches_the_output():
    first = pocket_problem(0, 1, 1000).study
    x, u = first.benches["unit"]["x"], np.linspace(-0.2, 1.2, 1000)
    parts = [
        dpjax.Component("one", ["x"], ["u"], {"x": x, "u": first.benches["unit"]["y"]}, model=lambda x: 0 * x),
        dpjax.Component("two", ["u"], ["y"], {"u": u, "y": u}, model=lambda u: u),
    ]
    assert floor(dpjax.Study(parts, first.failure, simulation={"x": x}, field=first.field)) > 0.18


def test_a_harmless_set_point_costs_little_once_a_row_is_measured_there():
    rng = np.random.default_rng(0)
    bench, field = rng.random((2, 1000, 3))
    field[:, 2], bench[:2, 2] = rng.choice([0.3, 0.6], 1000), (0.3, 0.6)
    study = unit_study(
        bench,
        field,
        lambda x: x.sum(axis=1) + rng.normal(0, 0.5, len(x)),
        simulated=bench,
        failure=Failure("y", above=3),
    )
    truth = norm.sf(3, field.sum(axis=1), 0.5).mean()
    assert truth < floor(study) < truth + 0.03


def test_chance_gaps_in_a_large_design_are_no_holes_but_a_true_hole_is(x64):
    rng = np.random.default_rng(0)
    bench, field = rng.uniform(-6, 6, (1000, 2)), rng.normal(size=(1000, 2))

    def uncovered(rows):
        return Domain.of(rows, field, chance_for(len(rows), 1000, 2)).outside(field)

    assert uncovered(bench).mean() < 0.01
    hole = np.linalg.norm(field, axis=1) < 1.5
    assert uncovered(bench[np.linalg.norm(bench, axis=1) > 1.5])[hole].mean() > 0.9
