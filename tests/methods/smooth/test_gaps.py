"""Field about which no bench row speaks: in a pocket, between a grid's levels, or beside a row that refutes the fit."""

import numpy as np
import pytest

import dpjax
from studies.lasting import feature_problem, shown_resonance_problem
from tests.methods.test_units import FIELD, X, codes, fleet


def _pocket(*more):
    """A fifth of the field dwells at 0.505, where the part fails."""
    rng = np.random.default_rng(0)
    x = np.append(rng.permutation(np.linspace(0, 1, 101) + 0.001 * rng.uniform(-1, 1, 101)), more)
    field = np.where(rng.random(5_000) < 0.2, rng.uniform(0.504, 0.506, 5_000), rng.random(5_000))
    y = 0.2 * x + (np.abs(x - 0.505) < 0.002) + 0.01 * rng.normal(size=len(x))
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": x, "y": y}, model=lambda x: 0.2 * x)
    return dpjax.Study([unit], dpjax.Failure("y", above=0.5), field={"x": field})


def test_a_pocket_is_named_with_the_bound_that_counts_it_and_a_row_there_makes_that_the_bound():
    result = dpjax.bound(_pocket(), method="smooth")
    (note,) = (note for note in result.warnings if note.code == "dwells_between_rows")
    low, high = note.values["gaps"][0]["x"]
    assert 0.5 < low < 0.505 < high < 0.51
    assert result.f_max < 0.05 and 0.19 < result.f_max_with_gaps < 0.26
    assert "With that counted as failing, F_max would be 2" in " ".join(repr(result).split())
    assert dpjax.bound(_pocket(0.505), method="smooth").f_max > 0.2


@pytest.mark.parametrize("feature", ["ripple on a grid", pytest.param("skipped integers", marks=pytest.mark.slow)])
def test_field_between_a_grids_levels_is_named(feature):
    problem = feature_problem(feature, 0)
    result = dpjax.bound(problem.study, method="smooth")
    assert "between_levels" in codes(result.warnings) and result.f_max_with_gaps > 0.4


def test_a_random_design_has_no_such_gaps():
    assert dpjax.bound(fleet([0.0]), method="smooth").f_max_with_gaps is None


@pytest.mark.parametrize("seed", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_what_a_lone_row_leaves_in_doubt_is_uncovered(seed):
    """One row meets the resonance's flank, or one on each side."""
    problem = shown_resonance_problem(seed)
    result = dpjax.bound(problem.study, method="smooth")
    assert "refuting_rows" in codes(result.warnings) and result.breakdown.uncovered > problem.truth
    assert any(low < 0.7 < high for gap in result.coverage["unit"].gaps for low, high in gap.ranges.values())
    dpjax.verify(result, problem.study)


def _with_error(error):
    y = X + error + 0.02 * np.random.default_rng(5).normal(size=len(X))
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": X, "y": y}, model=lambda x: x)
    return dpjax.bound(dpjax.Study([unit], dpjax.Failure("y", above=4.0), field=FIELD), method="smooth")


def test_a_glitch_where_the_field_never_goes_may_happen_anywhere():
    """It was seen once in 60 rows, and fails every run in which it happens."""
    assert _with_error(8.0 * (np.argsort(np.argsort(X)) == 2)).f_max > 1 / len(X)


def test_a_step_that_the_rows_bracket_leaves_nothing_uncovered():
    result = _with_error(0.5 * (X > 0.3))
    assert "refuting_rows" in codes(result.warnings) and result.breakdown.uncovered < 1e-3
