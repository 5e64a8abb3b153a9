"""No result depends on what a signal, a component or a level is called."""

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure
from dpjax.system.copies import thinned
from tests.helpers import plain_mmd
from tests.released import drawn

METHODS = ["safeguarded", "paper", "smooth"]
# In the opposite alphabetical order, and with a component that has the name of a signal.
NAMINGS = [("zeta", "alpha", "b", "a"), ("a", "motor", "load", "motor")]


def test_a_stated_field_and_a_stochastic_model_are_drawn_alike():
    first, second = map(drawn, NAMINGS)
    assert np.array_equal(first.field["b"], second.field["load"])
    assert np.array_equal(first.simulation["y"], second.simulation["y"])
    assert abs(stats.spearmanr(first.field["a"], first.field["b"]).statistic) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("optimizer", ["gradient", "random"])
def test_tuning_takes_the_same_steps_to_the_same_bound(method, optimizer):
    first, second = (
        dpjax.tune(drawn(names), method=method, optimizer=optimizer, jumps=optimizer == "gradient", steps=5)
        for names in NAMINGS
    )
    assert [step.f_max for step in first.history] == [step.f_max for step in second.history]
    assert first.f_max == second.f_max < 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
def test_a_plan_names_the_same_points(method):
    first, second = (dpjax.plan(drawn(names), rows=7, method=method) for names in NAMINGS)
    assert (list(first.rows.values()), first.forecast) == (list(second.rows.values()), second.forecast)
    for one, other in zip(first.points.values(), second.points.values(), strict=True):
        assert np.array_equal(list(one.values()), list(other.values()))


def test_a_search_thins_its_tables_alike(monkeypatch):
    monkeypatch.setattr("dpjax.limits.SEARCH_TABLE_ROWS", 20)
    first, second = (thinned(drawn(names), 0, dense=False) for names in NAMINGS)
    assert len(first.benches["zeta"]["u"]) == 20
    assert np.array_equal(first.benches["zeta"]["u"], second.benches["a"]["u"])


def with_modes(labels):
    """A mode in the field, and one that a component chooses."""
    rng, labels = np.random.default_rng(0), np.array(labels)

    def run(rows):
        x, mode = rng.normal(size=rows), rng.integers(3, size=rows)
        gear = np.digitize(x + 0.5 * mode + 0.3 * rng.normal(size=rows), [0, 1])
        return {"x": x, "mode": labels[mode], "gear": labels[gear], "y": x + 0.5 * gear + 0.4 * rng.normal(size=rows)}

    parts = [Component("box", ["x", "mode"], ["gear"], run(100)), Component("drive", ["x", "gear"], ["y"], run(100))]
    return dpjax.Study(
        parts, Failure("y", above=2.2), simulation=run(500), field=run(100), categorical=["mode", "gear"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_levels_may_be_called_anything(method):
    first, second = (dpjax.bound(with_modes(each), method=method) for each in (["a", "b", "c"], ["z", "m", "n"]))
    assert first.f_max == pytest.approx(second.f_max, rel=2e-3)
    # Lengthscales follow the labels' order, in a result as where they are stated.
    one, other = (each.edges["input->box"].lengthscale for each in (first, second))
    assert len(set(one)) == 4 and np.take(one, [0, 2, 3, 1]) == pytest.approx(other)


@pytest.mark.slow
def test_a_stated_lengthscale_belongs_to_the_level_in_its_place():
    study, scales = with_modes(["z", "m", "n"]), [1.0, 0.3, 2.0, 9.0]
    field, runs = (np.hstack([table["x"], table["mode"]]) for table in (study.field, study.simulation))
    result = dpjax.bound(study, method="paper", kernels={"input->box": dpjax.RBF(scales)})
    assert result.edges["input->box"].bound == pytest.approx(plain_mmd(field, runs, np.array(scales)))
    dpjax.verify(result, study)
