"""Repeated measurements, other failure regions, time series and replaced data: in Python and in a study file."""

import numpy as np
import pandas as pd
import pytest

import dpjax
from dpjax import RBF, Component, Failure, Polygon, Region
from tests.helpers import edit, lemma_one, plain_gram, rebuilt

METHODS = ["safeguarded", "paper"]


def from_file(folder, tables, text):
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(f'format = 1\nsimulation = "simulation.csv"\nfield = "field.csv"\n{text}')
    return dpjax.load_study(folder)


@pytest.mark.slow
def test_repeated_measurements_share_a_weight(tmp_path):
    rng = np.random.default_rng(0)
    points, simulated, field = np.linspace(-2, 2, 8), rng.normal(size=120), rng.normal(size=60)
    x = np.tile(points, 6)
    bench, simulation = (
        {"x": x, "y": x + rng.normal(size=48)},
        {"x": simulated, "y": simulated + rng.normal(size=120)},
    )
    kernels = {"input->unit": RBF(1.0), "unit->output": RBF(1.0)}

    def study(repeats):
        unit = Component("unit", ["x"], ["y"], bench, repeats=repeats)
        return dpjax.Study([unit], Failure("y", above=3), simulation=simulation, field={"x": field}, kernels=kernels)

    mixing = np.tile(np.eye(8), 6) / 6
    objective = mixing @ plain_gram(bench["y"], simulation["y"], 1.0) @ mixing.T
    expected = lemma_one(objective, [plain_gram(points, simulated, 1.0)], [plain_gram(field, simulated, 1.0).mean()])
    edge = dpjax.bound(study(True), method="paper").edges["unit->output"]
    assert edge.bound == pytest.approx(np.sqrt(expected), rel=2e-3)
    assert np.ptp(edge.weights.reshape(6, 8), axis=0).max() == 0
    text = """
        failure = { signal = "y", above = 3 }
        components.unit = { inputs = ["x"], outputs = ["y"], data = "unit.csv", repeats = true }
    """
    loaded = from_file(tmp_path, {"unit": bench, "simulation": simulation, "field": {"x": field}}, text)
    assert dpjax.bound(loaded, kernels=kernels).f_max == dpjax.bound(study(True)).f_max


@pytest.mark.parametrize("method", METHODS)
def test_below_mirrors_above_and_a_band_holds_both(join, folder, method):
    def bound(sign, **limits):
        study = rebuilt(join, lambda name, v: sign * v if name == "y" else v, Failure("y", **limits))
        return dpjax.bound(study, method=method).f_max

    above, below, band = bound(1, above=2.0), bound(1, below=-0.5), bound(1, below=-0.5, above=2.0)
    assert bound(-1, below=-2.0) == pytest.approx(above, rel=5e-3)
    assert band >= max(above, below) * 0.999
    edit(folder / "study.toml", "above = 3.0", "above = 2.0\nbelow = -0.5")
    assert dpjax.load_study(folder).failure.thresholds == (-0.5, 2.0)


PLANE = np.random.default_rng(1).uniform(-1, 1, (3, 2, 100))
LIMITS = [Failure("u", above=0.4), Failure("v", below=-0.2)]
LISTED = '[{ signal = "u", above = 0.4 }, { signal = "v", below = -0.2 }]'
SQUARE = [[-0.9, -0.9], [0.9, -0.9], [0.9, 0.9], [-0.9, 0.9]]


def plane(index):
    return dict(zip("abuv", [*PLANE[index], *PLANE[index]], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("failure", "text", "truth"),
    [
        (Region("all", LIMITS), f"all = {LISTED}", 0.3 * 0.4),
        (Region("any", LIMITS), f"any = {LISTED}", 1 - 0.7 * 0.6),
        (Polygon(["u", "v"], "outside", SQUARE), f'signals = ["u", "v"]\noutside = {SQUARE}', 1 - 0.81),
    ],
    ids=["all", "any", "polygon"],
)
def test_a_region_of_two_outputs(tmp_path, method, failure, text, truth):
    part = '[components.unit]\ninputs = ["a", "b"]\noutputs = ["u", "v"]\ndata = "unit.csv"'
    study = from_file(
        tmp_path, {"unit": plane(0), "simulation": plane(1), "field": plane(2)}, f"[failure]\n{text}\n{part}"
    )
    assert study.failure == failure
    fine = dict(zip("uv", np.meshgrid(*[np.linspace(-0.9995, 0.9995, 2000)] * 2), strict=True))
    assert failure.fails(fine).mean() == pytest.approx(truth)
    assert (
        truth
        < dpjax.bound(study, method=method, kernels={"input->unit": RBF(0.3), "unit->output": RBF(0.3)}).f_max
        < 0.999
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_region_of_two_components_allows_for_any_dependence(method):
    def bound(failure):
        parts = [Component("one", ["a"], ["u"], plane(0)), Component("two", ["b"], ["v"], plane(0))]
        study = dpjax.Study(parts, failure, simulation=plane(1), field=plane(2))
        return dpjax.bound(study, method=method, kernels=dict.fromkeys(study.edges, RBF(0.7))).f_max

    assert 0.3 < bound(Region("all", LIMITS)) < 0.7 < bound(Region("any", LIMITS))


def test_a_time_series_through_an_embedding(tmp_path):
    rng = np.random.default_rng(2)

    def runs(rows, level):
        series = rng.normal(level, 1, (rows, 1)) + rng.normal(0, 0.3, (rows, 1)) * np.sin(np.linspace(0, 6, 12))
        return {"speed": series, "y": series.mean(axis=1)}

    tables = {"unit": runs(100, 0), "simulation": runs(500, 0), "field": runs(100, 0.5)}
    unit = Component("unit", ["speed"], ["y"], tables["unit"])
    options = {
        "simulation": tables["simulation"],
        "field": tables["field"],
        "embeddings": {"speed": dpjax.embeddings.Cosine(2)},
    }
    result = dpjax.tune(dpjax.Study([unit], Failure("y", above=1.5), **options), steps=6)
    assert len(result.edges["input->unit"].lengthscale) == 2
    assert 0.1587 < result.f_max < 0.6
    flat = {name: {f"s{i:02d}": t["speed"][:, i] for i in range(12)} | {"y": t["y"]} for name, t in tables.items()}
    text = """
        failure = { signal = "y", above = 1.5 }
        components.unit = { inputs = ["speed"], outputs = ["y"], data = "unit.csv" }
        series.speed = { columns = "s{00..11}", embedding = "cosine", features = 2 }
    """
    assert dpjax.tune(from_file(tmp_path, flat, text), steps=6).f_max == pytest.approx(result.f_max)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("component", "signal", "kept"), [("right", "v", ["left->mixer"]), ("mixer", "y", ["left->mixer", "right->mixer"])]
)
def test_new_data_for_one_component_recompute_only_what_lies_downstream(join, method, component, signal, kept):
    changed = join.with_data(component, join.benches[component] | {signal: join.benches[component][signal] * 1.1})
    again = dpjax.bound(changed, method=method, reuse=dpjax.bound(join, method=method))
    assert [name for name, edge in again.edges.items() if edge.reused] == kept
    assert again.f_max == pytest.approx(dpjax.bound(changed, method=method).f_max, rel=1e-6)
    dpjax.verify(again, changed)
