"""Studies on which earlier releases were run. Their numbers are rounded, so that they hash alike on every machine."""

import dataclasses

import numpy as np
from scipy import stats

import dpjax
from dpjax import RBF, Failure
from tests.helpers import DATA, lattice_study, rebuilt, unit_study


def _draws(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).round(3)


def _join():
    join = dpjax.load_study(DATA / "join")
    return rebuilt(join, failure=dataclasses.replace(join.failure, above=1.5), kernels=join.kernels)


def _two_outputs():
    x, z, field, runs = _draws(1, 4, 30)
    parts = [
        dpjax.Component("one", ["x"], ["u"], {"x": x, "u": x * x}, model=lambda x: x * x),
        dpjax.Component("two", ["x"], ["v"], {"x": z, "v": 2 * z}, model=lambda x: 1.5 * x),
    ]
    failure = dpjax.Region("any", [Failure("u", above=2.5), Failure("v", below=-2.5)])
    return dpjax.Study(parts, failure, simulation={"x": runs}, field={"x": field})


def _repeats():
    x = np.repeat(np.arange(-10, 11) / 4, 3)
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": x, "y": x + _draws(2, 63) / 4}, model=lambda x: x, repeats=True)
    return dpjax.Study([unit], Failure("y", above=1.5), simulation={"x": _draws(3, 200)}, field={"x": _draws(4, 50)})


def _stated_radius():
    stated = {"kernels": {"input->unit": RBF(1.0)}, "radii": {"input->unit": 0.1}}
    return unit_study(_draws(5, 40), None, simulated=_draws(6, 200), failure=Failure("y", above=1.2), **stated)


def _logged_and_wild():
    """A drifting log, a bench with one wild reading, and a model that reads high."""
    bench = np.where(np.arange(40) == 7, 1e6, _draws(7, 40))
    field = np.cumsum(_draws(8, 150)) / 8
    return unit_study(bench, field, simulated=_draws(9, 200), model=lambda x: x + 1, failure=Failure("y", above=1.0))


def drawn(names=("zeta", "alpha", "b", "a"), shift=0.0, gain=1.0):
    """A stated field and a stochastic model. The order of the names is not that of the graph."""
    first, second, p, q = names
    x, z, u, v, noise = _draws(10, 5, 40) * 1.5

    def noisy(x, rng):
        return gain * x + rng.normal(0, 0.1, len(x))

    parts = [
        dpjax.Component("sum", ["u", "v"], ["y"], {"u": u, "v": v, "y": u + v}, model=lambda u, v: u + v),
        dpjax.Component(second, [q], ["v"], {q: z, "v": z / 2}, model=lambda z: z / 2),
        dpjax.Component(first, [p], ["u"], {p: x, "u": x + noise / 16}, model=noisy),
    ]
    field = {q: stats.norm(shift), p: stats.uniform(-2, 4)}
    return dpjax.Study(parts, Failure("y", above=2.0), field=field, draws=2_000)


def _heavy_tail():
    """One output is so far out that release 1.0.0 spanned its grid, and set its scales, by that."""
    x = _draws(11, 40)
    tables = {"simulation": {"x": _draws(12, 200)}, "field": {"x": _draws(13, 60)}}
    x[7] = 45.0
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": x, "y": x}, model=lambda x: x)
    tables["simulation"]["x"][3] = 45.0
    return dpjax.Study([unit], Failure("y", above=1.5), **tables)


def _practice():
    """Every statement about the benches, a clip, and runs of the whole system."""
    x, u, first, second = _draws(14, 4, 60) * [[1.5], [2.0], [0.25], [0.25]]
    at, one, other = _draws(15, 3, 12)
    bench = dpjax.Rows({"x": x, "u": np.minimum(x + first, 2.0)}, accuracy={"u": 0.125})
    parts = [
        dpjax.Component("one", ["x"], ["u"], bench, model=lambda x: x, calibrated=True),
        dpjax.Component("two", ["u"], ["v"], {"u": u, "v": u + second}, model=lambda u: u),
        dpjax.Component("gain", ["v"], ["y"], model=lambda v: 2 * v, exact=True),
    ]
    stated = {"shared_noise": [["one", "two"]], "system_tests": {"x": at, "y": 2 * at + (one + other) / 2}}
    return dpjax.Study(parts, Failure("y", above=4.0), field={"x": _draws(16, 200)}, **stated)


def _collective():
    x = _draws(17, 40) * 2
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": x, "y": x + _draws(18, 40) / 8}, model=lambda x: x)
    field = dpjax.Rows({"x": np.arange(-2.0, 3.0), "hours": [4, 30, 50, 14, 2]}, weight="hours", complete=True)
    return dpjax.Study([unit], Failure("y", above=1.5), field=field)


def _tail():
    """Two correlated inputs, and a failure of about one in ten million."""
    a, b = (np.arange(60)[:, None] * [7, 23] % 61 / 4 - 7.5).T
    bench = {"a": a, "b": b, "y": a + b + a * b / 16}
    unit = dpjax.Component("unit", ["a", "b"], ["y"], bench, model=lambda a, b: a + b)
    field = {"a": stats.norm(), "b": stats.norm()}
    return dpjax.Study([unit], Failure("y", above=10.0), field=field, correlations=[("a", "b", 0.4)], draws=20_000)


def _loop():
    x, u = (np.arange(60)[:, None] * [7, 23] % 61 / [4, 8] - [7.5, 3.75]).T
    bench = {"x": x, "u": u, "next": x / 2 + u + x * u / 64 + _draws(19, 60) / 16}
    part = dpjax.Component("part", ["x", "u"], ["next"], bench, model=lambda x, u: x / 2 + u)
    loop = dpjax.Loop({"x": "next"}, {"x": 0.0}, steps=4)
    return dpjax.Study([part], Failure("next", above=3.0), field={"u": _draws(20, 300)}, loop=loop)


def _units():
    """Four units with averaged rows, before a part with a stated spread."""
    (x, u, noise), serial = _draws(21, 3, 48) * np.array([[1.5], [2.0], [0.125]]), np.arange(48) % 4
    bench = dpjax.Rows({"x": x, "u": x + _draws(22, 4)[serial] / 4 + noise, "n": serial}, group="n", averaged=2)
    parts = [
        dpjax.Component("one", ["x"], ["u"], bench, model=lambda x: x),
        dpjax.Component("two", ["u"], ["y"], {"u": u, "y": u + noise[::-1]}, model=lambda u: u, spread={"y": 0.25}),
    ]
    return dpjax.Study(parts, Failure("y", above=2.5), field={"x": _draws(23, 300)})


STUDIES = {
    "units": _units,
    "loop": _loop,
    "collective": _collective,
    "tail": _tail,
    "practice": _practice,
    "drawn": drawn,
    "heavy_tail": _heavy_tail,
    "join": _join,
    "shifted": lambda: dpjax.load_study(DATA / "shifted"),
    "lattice": lattice_study,
    "two_outputs": _two_outputs,
    "repeats": _repeats,
    "stated_radius": _stated_radius,
    "logged_and_wild": _logged_and_wild,
}
# Where eight steps of release 1.0.0's tuning ended.
TUNED = {
    "join safeguarded": [[0.159589, 0.09385264], 0.03368227, 0.02277274, 0.0307697, 1.5],
    "join paper": [[0.3678794, 0.2943036], 0.2575156, 0.3678794, 0.5518192, 1.5],
    "shifted safeguarded": [1.155893, 0.9968158],
    "shifted paper": [1.155893e-06, 0.9968158],
}
SAVED = sorted(f"{path.parent.name}/{path.stem}" for path in DATA.glob("format*/*.json") if path.stem != "numbers")


def saved(name):
    """The result and its study."""
    stem = name.partition("/")[2].partition("-")[0]
    return dpjax.load_result(DATA / f"{name}.json"), STUDIES[{"result": "join", "large": "lattice"}.get(stem, stem)]()
