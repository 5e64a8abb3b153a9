"""Every argument that can change a result belongs to a study's identity. A new one fails here until it has a case."""

import inspect

import numpy as np
import pytest
from scipy import stats

import dpjax
from dpjax import Component, Failure, Loop, Parameter, Polygon, Region, Rows, Study
from dpjax.system import identity
from dpjax.tuning.sweeps import _file_name

RNG = np.random.default_rng(0)
X, W, U = RNG.normal(size=(3, 40)).round(2)
MODES = np.resize([0.0, 1.0], 40)
TABLE = {"x": X, "w": W, "mode": MODES, "u": U, "y": X + U, "z": X - U, "t": np.arange(40.0), "lot": np.arange(40) // 4}
TABLE |= {"slow": 2 * TABLE["t"], "other lot": np.arange(40) // 5}
FAILURE = Failure("y", above=1.0)
CORNERS = [[0, 0], [1, 0], [0, 1]]


def study(first=(), components=None, failure=FAILURE, **options):
    """`first` has arguments of the first component."""
    one = {"name": "one", "inputs": ["x", "w", "mode"], "outputs": ["u"], "data": TABLE} | dict(first)
    components = components or [Component(**one), Component("two", ["u"], ["y", "z"], TABLE)]
    return Study(components, failure, **{"simulation": TABLE, "field": TABLE} | options)


def stated(**options):
    return study(**{"field": {"x": stats.norm(), "w": stats.norm(), "mode": stats.norm()}, "draws": 50} | options)


def bench(**statement):
    return study({"data": Rows(TABLE, **statement)})


def field(**statement):
    return study(field=Rows(TABLE, **statement))


def modelled(model=lambda x, w, mode: x, **more):
    return study({"model": model, **more})


def loop(time=None, **arguments):
    part = Component("part", ["x", "w"], ["y", "z"], Rows(TABLE, time=time))
    return study(components=[part], loop=Loop(**{"feedback": {"x": "y"}, "start": {"x": 0.0}, "steps": 3} | arguments))


def chosen(value=0.0, **more):
    return study(parameters={"w": Parameter(value, **more)})


def failing(failure):
    return study(failure=failure)


def per_row(x, w, mode):
    return x


per_row.per_row = True
RADIUS = {"kernels": {"input->one": dpjax.RBF(1.0)}}
BOTH = [FAILURE, Failure("z", above=1.0)]

# For each argument, a function that gives two studies which differ in it alone.
CASES = {
    Study: {
        "components": lambda: (study(), study(components=[Component("one", ["x"], ["y"], TABLE)])),
        "failure": lambda: (study(), failing(Region("any", BOTH))),
        "simulation": lambda: (study(), study(simulation=TABLE | {"u": U + 1e-9})),
        "field": lambda: (study(), study(field=TABLE | {"x": X + 1e-9})),
        "kernels": lambda: (study(), study(**RADIUS)),
        "radii": lambda: (study(**RADIUS, radii={"input->one": 0.1}), study(**RADIUS, radii={"input->one": 0.0})),
        "embeddings": lambda: (study(embeddings={"x": np.tanh}), study(embeddings={"x": np.arctan})),
        "seed": lambda: (stated(), stated(seed=1)),
        "draws": lambda: (stated(), stated(draws=51)),
        "categorical": lambda: (study(), study(categorical=["mode"])),
        "limits": lambda: (study(), study(limits={"x": [-9, np.inf]})),
        "shared_noise": lambda: (study(), study(shared_noise=[["one", "two"]])),
        "system_tests": lambda: (study(), study(system_tests=TABLE)),
        "correlations": lambda: (stated(correlations=[("x", "w", 0.5)]), stated(correlations=[("x", "w", 0.5 + 1e-9)])),
        "loop": lambda: (study(components=[Component("part", ["x", "w"], ["y", "z"], TABLE)]), loop()),
        "parameters": lambda: (study(field=TABLE | {"w": 0 * W}), chosen()),
    },
    Parameter: {
        "value": lambda: (chosen(), chosen(1e-9)),
        "range": lambda: (chosen(range=(0, 1)), chosen(range=(0, 2))),
        "cost": lambda: (chosen(), chosen(cost=0.0)),
    },
    Component: {
        "name": lambda: (study(), study({"name": "other"})),
        "inputs": lambda: (study(), study({"inputs": ["w", "x", "mode"]})),
        "outputs": lambda: (study(), study({"outputs": ["u", "t"]})),
        "data": lambda: (study(), study({"data": TABLE | {"u": U + 1e-9}})),
        "model": lambda: (modelled(), modelled(lambda x, w, mode: 1.001 * x)),
        "repeats": lambda: (study(), study({"repeats": True})),
        "spread": lambda: (study({"spread": {"u": 0.1}}), study({"spread": {"u": 0.2}})),
        "calibrated": lambda: (modelled(), modelled(calibrated=True)),
        "exact": lambda: (modelled(data=TABLE | {"u": X}), modelled(data=TABLE | {"u": X}, exact=True)),
    },
    Rows: {
        "table": lambda: (bench(), study({"data": Rows(TABLE | {"x": -X})})),
        "group": lambda: (bench(group="lot"), bench(group="other lot")),
        "independent": lambda: (bench(), bench(independent=True)),
        "real_values": lambda: (bench(), bench(real_values=[U.max()])),
        "failed_values": lambda: (
            study({"data": {name: values[U[0] != U] for name, values in TABLE.items()}}),
            study({"data": Rows(TABLE | {"u": np.where(U[0] == U, -999, U)}, failed_values=[-999])}),
        ),
        "accuracy": lambda: (bench(accuracy={"u": 0.1}), bench(accuracy={"u": 0.2})),
        "averaged": lambda: (bench(averaged=2), bench(averaged=3)),
        "weight": lambda: (field(weight="t"), field(weight="lot")),
        "complete": lambda: (field(), field(complete=True)),
        "time": lambda: (loop(time="t"), loop(time="slow")),
    },
    Failure: {
        "signal": lambda: (study(), failing(Failure("z", above=1.0))),
        "above": lambda: (study(), failing(Failure("y", above=1.0 + 1e-13))),
        "below": lambda: (study(), failing(Failure("y", above=1.0, below=0.0))),
        "side": lambda: [failing(Failure("y", side=side)) for side in ("above", "below")],
        "range": lambda: (study(), failing(Failure("y", above=1.0, range=[-9, 9]))),
        "grid_points": lambda: (study(), failing(Failure("y", above=1.0, grid_points=50))),
        "monotone": lambda: (study(), failing(Failure("y", above=1.0, monotone=False))),
        "lipschitz": lambda: (study(), failing(Failure("y", above=1.0, lipschitz="auto"))),
    },
    Region: {
        "when": lambda: (failing(Region("any", BOTH)), failing(Region("all", BOTH))),
        "limits": lambda: (failing(Region("any", BOTH)), failing(Region("any", [FAILURE, Failure("z", below=1.0)]))),
    },
    Polygon: {
        "signals": lambda: [failing(Polygon(list(names), "inside", CORNERS)) for names in ("yz", "zy")],
        "when": lambda: [failing(Polygon(["y", "z"], when, CORNERS)) for when in ("inside", "outside")],
        "corners": lambda: [failing(Polygon(["y", "z"], "inside", [*CORNERS, [-1, far]])) for far in (0, 1)],
    },
    Loop: {
        "feedback": lambda: (loop(), loop(feedback={"x": "z"})),
        "start": lambda: (loop(), loop(start={"x": 1.0})),
        "steps": lambda: (loop(), loop(steps=4)),
    },
    dpjax.Kernel: {
        "lengthscale": lambda: [study(kernels={"one->two": dpjax.RBF(scale)}) for scale in (1.0, 2.0)],
        "embedding": lambda: [study(kernels={"one->two": dpjax.RBF(1.0, each)}) for each in (np.tanh, np.arctan)],
    },
}
# A result has its own kernels, and so holds for a study that states others.
OF_KERNELS = {(Study, "kernels"), (dpjax.Kernel, "lengthscale"), (dpjax.Kernel, "embedding")}


def name_in_a_sweep(study, **options):
    name, is_identified = _file_name("run", {"study": study, **options})
    assert is_identified
    return name


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)
def test_every_argument_has_a_case(kind):
    assert set(CASES[kind]) == set(inspect.signature(kind).parameters)


@pytest.mark.parametrize(
    ("kind", "key"),
    [(kind, key) for kind in CASES for key in CASES[kind]],
    ids=lambda each: getattr(each, "__name__", each),
)
def test_a_changed_argument_makes_another_study(kind, key):
    (first, second), (first_again, _) = CASES[kind][key](), CASES[kind][key]()
    saved = first.hashes(), identity.sketches(first)
    assert identity.changed(first_again, *saved) == []
    assert bool(identity.changed(second, *saved)) == ((kind, key) not in OF_KERNELS)
    assert name_in_a_sweep(first_again) == name_in_a_sweep(first) != name_in_a_sweep(second)


@pytest.mark.parametrize("key", sorted({*inspect.signature(dpjax.tune).parameters} - {"study", "progress", "workers"}))
def test_every_option_of_a_run_is_in_its_name(key):
    values = ("paper", "smooth") if key == "method" else (1, 2)
    assert name_in_a_sweep(study(), **{key: values[0]}) != name_in_a_sweep(study(), **{key: values[1]})


def beyond_the_tables(x, w, mode):
    return np.where(x > 10, 0.0, x)


def failing_at_first(x, w, mode):
    return np.where(x > 10, np.nan, x)


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (modelled(), modelled(beyond_the_tables)),
        lambda: (modelled(), modelled(per_row)),
        lambda: (modelled(), modelled(lambda x, w, mode, rng: x)),
        lambda: (modelled(), study(simulation=TABLE | {"u": X})),
        lambda: (
            modelled(failing_at_first),
            study({"model": failing_at_first}, simulation={k: np.append(v, 11) for k, v in TABLE.items()}),
        ),
        lambda: [
            stated(field={"x": stats.truncnorm(-9, end), "w": stats.norm(), "mode": stats.norm()}) for end in (7.0, 7.1)
        ],
    ],
    ids=["model beyond the tables", "per_row", "rng", "model or table", "failed runs", "far tail"],
)
def test_a_sweep_tells_apart_what_no_table_shows(pair):
    first, second = pair()
    assert name_in_a_sweep(first) != name_in_a_sweep(second)


def test_a_sweep_tells_apart_the_versions_of_a_model_file(folder):
    def name(limit):
        (folder / "models.py").write_text(f"def right(c):\n    return c * (c < {limit})\n")
        return name_in_a_sweep(dpjax.load_study(folder, run_models=True))

    text = (folder / "study.toml").read_text()
    line = 'data = "right.csv"'
    (folder / "study.toml").write_text(
        text.replace(line, f'{line}\nmodel = {{ python = "models.py", function = "right" }}')
    )
    assert name(100) == name(100) != name(1000)
