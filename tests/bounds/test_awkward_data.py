import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpjax
from dpjax import Failure, InputError
from tests.helpers import plain_mmd, rebuilt, unit_study

METHODS = ["safeguarded", "paper"]
X = np.random.default_rng(0).normal(size=100)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0.0), (1e-9, 0.0), (1.0, 1e9)])
def test_a_change_of_units_changes_nothing(join, method, scale, offset):
    def bound(scale, offset):
        def convert(name, values):
            return values if name == "b" else values * scale + offset

        return dpjax.bound(rebuilt(join, convert, Failure("y", above=2 * scale + offset)), method=method)

    assert bound(scale, offset).f_max == pytest.approx(bound(1.0, 0.0).f_max, rel=1e-3)


@pytest.mark.slow
def test_a_change_of_units_does_not_change_the_tuned_bound(join):
    found = [dpjax.tune(rebuilt(join, lambda _, v, s=s: v * s, Failure("y", above=2 * s))).f_max for s in (1.0, 1e-9)]
    assert found[0] == pytest.approx(found[1], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", ["b", "c", "v", "y"])
def test_constant_columns_work(join, method, constant):
    result = dpjax.tune(
        rebuilt(join, lambda name, v: np.full_like(v, 0.1) if name == constant else v, Failure("y", above=3.0)),
        method=method,
        steps=4,
    )
    assert 0 < result.f_max < 1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_duplicate_rows_work(join, method):
    def duplicate(_, values):
        return values[np.arange(len(values)) // 2]

    assert 0 < dpjax.tune(rebuilt(join, duplicate), method=method, steps=4).f_max < 1


@pytest.mark.slow
def test_copies_of_a_bench_row_add_no_evidence():
    def bound(copies):
        return dpjax.bound(unit_study(np.tile(np.linspace(-3, 3, 25), copies), X, np.tanh)).f_max

    assert bound(4) == pytest.approx(bound(1), rel=0.1)


@pytest.mark.slow
def test_a_discrete_field_that_meets_only_measured_points_gets_credit_for_every_row():
    levels = np.tile([0.0, 1.0, 2.0, 5.0], 25)
    assert dpjax.bound(unit_study(levels, levels, np.tanh)).f_max == pytest.approx(1 - 0.05**0.01, rel=1e-3)


@pytest.mark.slow
def test_a_single_row_in_every_table_proves_next_to_nothing():
    assert dpjax.tune(unit_study(X[:1], X[:1], simulated=X[:1])).f_max == pytest.approx(0.95)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, lambda c: pd.DataFrame(c).to_records(index=False)])
def test_frames_are_tables(frame):
    table = frame({" X ": X, "y": 2 * X, "note": ["text"] * 100})
    study = dpjax.Study(
        [dpjax.Component("unit", ["x"], ["y"], table)], Failure("y", above=1), simulation=table, field=table
    )
    assert np.array_equal(study.benches["unit"]["x"][:, 0], X)


@pytest.mark.parametrize(
    "column",
    [
        pd.array([1.0, None, 3.0], "Float64"),
        pl.Series([1, None, 3]),
        [1, "n/a", 3],
        [1, np.inf, 3],
        np.ma.masked_equal([1, 2, 3], 2),
    ],
)
def test_a_missing_value_in_memory_is_named(column):
    with pytest.raises(InputError, match="field, row 2, column 'x'"):
        unit_study(X, column)


def test_a_stochastic_model_follows_the_seed():
    def simulated(seed):
        return unit_study(X, X, model=lambda x, rng: x + rng.normal(size=len(x)), seed=seed).simulation["y"]

    assert np.array_equal(simulated(1), simulated(1))
    assert not np.array_equal(simulated(1), simulated(2))


@pytest.mark.slow
def test_a_kernel_or_embedding_of_ones_own():
    class Gaussian(dpjax.Kernel):
        def evaluate(self, x, y):
            return jnp.exp(-jnp.sum((x - y) ** 2) / 2)

    study = unit_study(X, X[::-1] + 0.2)

    def bound(kernel):
        return dpjax.bound(study, kernels={"input->unit": kernel}, method="paper")

    assert bound(Gaussian(0.7)).f_max == pytest.approx(bound(dpjax.RBF(0.7)).f_max, rel=1e-3)
    expected = plain_mmd(np.tanh(X + 0.2), np.tanh(study.simulation["x"]), 0.7)
    assert bound(dpjax.RBF(0.7, embedding=np.tanh)).edges["input->unit"].bound == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda r: 1 - r, "positive semidefinite"),
        (lambda r: jnp.exp(-jnp.sqrt(r)), "no gradient"),
        (np.exp, "jax.numpy"),
    ],
)
def test_an_invalid_kernel_is_refused(formula, message):
    class Own(dpjax.Kernel):
        def evaluate(self, x, y):
            return formula(jnp.sum((x - y) ** 2))

    with pytest.raises(InputError, match=message):
        dpjax.bound(unit_study(X, X, kernels={"input->unit": Own()}))
