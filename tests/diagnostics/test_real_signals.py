"""Wild cells, clusters, skew, categories and failed runs."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import dpjax
from dpjax import Component, Failure, Rows
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare
from studies.unseen import two_state_problem
from tests.helpers import floor, prepared

METHODS = ["safeguarded", "smooth", "paper"]


def gapped_tables(seed, gap):
    """A third of the field lies past the bench's end, in a hole, or off its diagonal. It never fails on the bench."""
    rng = np.random.default_rng(seed)
    bench, field, runs = (rng.random((rows, 2)) for rows in (100, 150, 100))
    off = rng.permutation(150)[:50]
    if gap == "end":
        field[off, 0] += 1.3
    elif gap == "hole":
        bench[::2, 0] += 2
        field[off, 0] = 1.2 + 0.6 * field[off, 0]
    else:
        bench[:, 1], field[:, 1] = bench[:, 0] + 0.02 * bench[:, 1], field[:, 0] + 0.02 * field[:, 1]
        field[off] = [0.0, 0.85] + 0.15 * rng.random((50, 2))
    named = {"bench": bench, "field": field, "simulation": runs}
    return {name: {"a": each[:, 0], "b": each[:, 1], "y": each.sum(axis=1)} for name, each in named.items()}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    gap=st.sampled_from(["end", "hole", "diagonal"]),
    table=st.sampled_from(["bench", "bench", "field", "simulation"]),
    signal=st.sampled_from("aby"),
    size=st.sampled_from([6, 30, 1e3, 1e9, 9.9e37, 1e140]),
    sign=st.sampled_from([-1, 1]),
)
def test_no_single_cell_hides_a_gap(method, seed, gap, table, signal, size, sign):
    tables = gapped_tables(seed, gap)
    tables[table][signal][seed] = sign * size
    unit = Component("unit", ["a", "b"], ["y"], tables["bench"])
    study = dpjax.Study([unit], Failure("y", above=5), simulation=tables["simulation"], field=tables["field"])
    with working_on(study):
        prepared = prepare(study, Settings(method))
    assert prepared.coverage["unit"].uncovered > 0.31
    assert method == "paper" or prepared.floor > 1 / 3
    # Nor does it blind a kernel, or coarsen the grid.
    assert method == "smooth" or max(np.exp(each.natural).max() for each in prepared.scales.values()) < 10
    assert method != "paper" or prepared.grid.spacing["y"] < 0.3


def test_particles_keep_to_the_clusters_of_a_two_state_component():
    methods = [prepared(two_state_problem(seed).study, "safeguarded") for seed in range(4)]
    assert 0.015 < np.mean([each.floor for each in methods]) < 0.12
    particles = methods[0].reaching
    assert np.mean(np.abs(particles["v"] - 2) < 0.8) < 0.01 < np.mean(particles["v"] > 2.8)


@pytest.mark.slow
def test_skewed_signals_are_covered_by_a_bench_drawn_from_the_field():
    def uncovered(seed):
        rng = np.random.default_rng(seed)

        def run(rows):
            a, b, noise = rng.lognormal(0, [[1.3], [1.3], [0.3]], (3, rows))
            return {"a": a, "b": b, "u": a * np.sqrt(b) * noise, "y": np.log(a * np.sqrt(b) * noise)}

        parts = [Component("one", ["a", "b"], ["u"], run(100)), Component("two", ["u"], ["y"], run(100))]
        study = dpjax.Study(parts, Failure("y", above=20), simulation=run(300), field=run(100))
        return prepared(study, "safeguarded").parts.uncovered

    assert np.mean([uncovered(seed) for seed in range(6)]) < 0.03


HEAT = {"eco": 0.0, "sport": 2.0, "tow": 1.0}


def geared(modes_on_bench, spell=str, model=True):
    rng = np.random.default_rng(0)

    def run(rows, modes):
        load, mode = rng.random(rows), rng.choice(modes, rows)
        return {"load": load, "mode": [spell(each) for each in mode], "y": load + [HEAT[each] for each in mode]}

    heat = {spell(name): value for name, value in HEAT.items()}
    unit = Component(
        "unit",
        ["load", "mode"],
        ["y"],
        run(100, modes_on_bench),
        model=(lambda load, mode: load + [heat[each] for each in mode]) if model else None,
    )
    field, runs = run(400, list(HEAT)), run(200, list(HEAT))
    return dpjax.Study([unit], Failure("y", above=2.7), simulation=runs, field=field, categorical=["mode"]), field


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spell", [str, {"eco": 1, "tow": 3, "sport": 2}.get], ids=["text", "numbers"])
def test_a_level_that_the_bench_lacks_is_uncovered(method, spell):
    """As a number, the missing level lies between the measured ones."""
    study, field = geared(["eco", "tow"], spell)
    with working_on(study):
        coverage = prepare(study, Settings(method)).coverage["unit"]
    assert coverage.uncovered == pytest.approx(np.mean(np.array(field["mode"]) == spell("sport")), abs=0.04)
    assert f"mode = {spell('sport')}" in [str(gap) for gap in coverage.gaps]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "most"), [("safeguarded", 0.5), ("smooth", 0.17), ("paper", 0.8)])
@pytest.mark.parametrize("model", [True, False])
def test_categories_give_a_true_bound_that_verifies(method, most, model):
    study, field = geared(list(HEAT), model=model)
    result = dpjax.bound(study, method=method)
    assert np.mean(field["y"] > 2.7) < result.f_max < most
    dpjax.verify(result, study)


def test_new_data_may_bring_a_new_level():
    study, _ = geared(list(HEAT))
    changed = study.with_data("unit", {"load": [0.5] * 2, "mode": ["boost", "eco"], "y": [1, 2]})
    assert changed.levels["mode"] == ("eco", "sport", "tow", "boost")
    assert changed.benches["unit"]["mode"].tolist() == [[0, 0, 0, 1], [1, 0, 0, 0]]
    assert (changed.field["mode"].shape, study.field["mode"].shape) == ((400, 4), (400, 3))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
@pytest.mark.parametrize("modelled", [True, False])
def test_a_component_may_output_a_category(method, modelled):
    rng = np.random.default_rng(1)

    def shift(speed):
        return np.where(speed > 0.7, "high", "low")

    def run(rows):
        speed, load = rng.random((2, rows))
        return {"speed": speed, "load": load, "gear": shift(speed), "y": load + (shift(speed) == "high")}

    parts = [
        Component("box", ["speed"], ["gear"], run(100), model=shift if modelled else None),
        Component("shaft", ["gear", "load"], ["y"], run(100)),
    ]
    field = run(1000)
    study = dpjax.Study(parts, Failure("y", above=1.5), simulation=run(300), field=field, categorical=["gear"])
    assert np.mean(field["y"] > 1.5) < floor(study, method) < (0.3 if modelled else 0.45)


@pytest.mark.parametrize("method", METHODS)
def test_failed_runs_count_as_failures_where_the_field_meets_them(method):
    """A tenth of the bench failed to give a reading, and a third of the field lies there."""
    x, field = (np.arange(100) + 0.5) / 100, np.random.default_rng(0).random(300) ** 0.26
    unit = Component(
        "unit", ["x"], ["y"], Rows({"x": x, "y": np.where(x > 0.9, -9999, x)}, failed_values=[-9999]), model=lambda x: x
    )
    result = dpjax.bound(
        dpjax.Study([unit], Failure("y", above=5), simulation={"x": x}, field={"x": field}), method=method
    )
    assert result.f_max > np.mean(field > 0.9) > 0.3
    assert any("failed runs in the bench of unit" in text for text in result.warnings)


@pytest.mark.parametrize("levels", [("on", "off"), ("1", "2", "R")])
def test_a_model_gets_levels_as_they_were_written(levels):
    seen = set()

    def model(mode):
        seen.update(mode.tolist())
        return np.zeros(len(mode))

    unit = Component("unit", ["mode"], ["y"], {"mode": levels[:2] * 5, "y": np.zeros(10)}, model=model)
    floor(dpjax.Study([unit], Failure("y", above=1), field={"mode": levels * 9}, categorical=["mode"]), "smooth")
    assert seen == set(levels)


def test_as_many_levels_as_the_limit_allows():
    def study(count):
        mode = np.random.default_rng(0).permutation(np.arange(3 * count) % count)
        unit = Component("unit", ["mode"], ["y"], {"mode": mode, "y": mode}, model=lambda mode: mode)
        return dpjax.Study([unit], Failure("y", above=59.5), field={"mode": mode}, categorical=["mode"])

    assert 4 / 64 < floor(study(64)) < 0.15
    with pytest.raises(dpjax.InputError, match="the limit is 64"):
        study(65)
