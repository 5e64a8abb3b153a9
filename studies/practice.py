"""Made-up studies from benches as engineers run them. Inputs are standard normal in the field.

Each builder gives a `Case`, whose `Study` takes further statements. The truth is that of a million real runs.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, RBFInterpolator, RegularGridInterpolator
from scipy.special import ndtri

import dpjax

Columns = dict[str, np.ndarray]
Rng = np.random.Generator
_SPAN, _TRUTH_ROWS, _SYSTEM_RUNS = 4.5, 1_000_000, 30


class Function(NamedTuple):
    inputs: str
    real: Callable[..., np.ndarray]
    model: Callable[..., np.ndarray]


FUNCTIONS = {
    "product": Function("ab", lambda a, b: a + b + 0.6 * a * b, lambda a, b: a + b),
    "difference": Function("ab", lambda a, b: a + 0.8 * b + 0.25 * (a - b) ** 2, lambda a, b: a + 0.8 * b),
    "bulge": Function(
        "ab", lambda a, b: a + 0.5 * b + np.exp(-((a - 1.5) ** 2 + (b - 1) ** 2) / 4), lambda a, b: a + b / 2
    ),
    "three inputs": Function(
        "abc",
        lambda a, b, c: a + 0.7 * b + 0.5 * c + 0.4 * a * c + 0.4 * np.sin(b),
        lambda a, b, c: a + 0.7 * b + c / 2,
    ),
}


class Case(NamedTuple):
    parts: list[dpjax.Component]
    inputs: str
    system: Callable[[Columns, Rng], Columns]  # every real signal, from the inputs
    signal: str = "y"
    side: str = "above"
    field_offsets: dict[str, float] = {}

    def runs(self, rows: int, rng: Rng) -> Columns:
        inputs = dict(zip(self.inputs, rng.normal(size=(len(self.inputs), rows)), strict=True))
        return inputs | self.system(inputs, rng)

    def limit(self, rate: float) -> float:
        values = self.runs(_TRUTH_ROWS, np.random.default_rng(0))[self.signal]
        return float(np.quantile(values, 1 - rate if self.side == "above" else rate))

    def study(
        self, rate: float, rows: int, seed: int, accuracy: bool = False, tested: bool = False, **more: Any
    ) -> dpjax.Study:
        """`accuracy` states that of the field, and `tested` adds runs of the whole system."""
        rng = np.random.default_rng([seed, 91])
        field = {name: rng.normal(size=rows) + self.field_offsets.get(name, 0.0) for name in self.inputs}
        sizes = {name: abs(each) for name, each in self.field_offsets.items() if accuracy}
        tests = self.runs(_SYSTEM_RUNS, np.random.default_rng([seed, 92])) if tested else None
        failure = dpjax.Failure(self.signal, **{self.side: self.limit(rate)})  # type: ignore[arg-type]
        return dpjax.Study(self.parts, failure, field=dpjax.Rows(field, accuracy=sizes), system_tests=tests, **more)


def _grid(levels: int, width: int, span: float = _SPAN) -> np.ndarray:
    return np.array(list(itertools.product(np.linspace(-span, span, levels), repeat=width)))


def _hypercube(rows: int, width: int, rng: Rng) -> np.ndarray:
    return _SPAN * (2 * (np.argsort(rng.random((rows, width)), axis=0) + rng.random((rows, width))) / rows - 1)


def _one_at_a_time(rows: int, width: int, rng: Rng) -> np.ndarray:
    return np.kron(np.eye(width), np.linspace(-_SPAN, _SPAN, rows // width)[:, None])


def _swept(rows: int, width: int, rng: Rng) -> np.ndarray:
    points = _hypercube(rows, width, rng)
    points[:, 1] = points[:, 0] + 0.03 * rng.normal(size=rows)
    return points


def _trajectories(rows: int, width: int, rng: Rng, knots: int) -> np.ndarray:
    """Three, each through this many random points."""
    through = _hypercube(3 * knots, width, rng).reshape(3, knots, width)
    return np.vstack([CubicSpline(np.arange(knots), each)(np.linspace(0, knots - 1, rows // 3)) for each in through])


Design = Callable[[int, int, Rng], np.ndarray]
BLIND: dict[str, Design] = {
    "one factor at a time": _one_at_a_time,
    "the same, with unsteady inputs": lambda n, d, rng: (x := _one_at_a_time(n, d, rng)) + rng.normal(0, 0.03, x.shape),
    "swept together": _swept,
    "two levels": lambda n, d, rng: _grid(2, d, 3.5).repeat(n // 2**d, axis=0),
    "three ramps": lambda n, d, rng: _trajectories(n, d, rng, 2),
    "three winding paths": lambda n, d, rng: _trajectories(n, d, rng, 4),
}
SOUND: dict[str, Design] = {
    "random": lambda n, d, rng: rng.normal(size=(n, d)),
    "hypercube": _hypercube,
    "full grid": lambda n, d, rng: _grid(round(n ** (1 / d)), d),
    "three levels with repeats": lambda n, d, rng: _grid(3, d, 3.5).repeat(n // 3**d, axis=0),
}


def unit(function: str, points: np.ndarray, noise: float, rng: Rng, read: Callable[..., Any] = np.asarray) -> Case:
    """One component, whose output the bench gives as it is `read`."""
    names, real, model = FUNCTIONS[function]

    def system(inputs: Columns, rng: Rng) -> Columns:
        return {"y": real(*inputs.values()) + noise * rng.normal(size=len(inputs["a"]))}

    inputs = dict(zip(names, points.T, strict=True))
    bench = inputs | {"y": read(system(inputs, rng)["y"])}
    return Case([dpjax.Component("unit", list(names), ["y"], bench, model=model)], names, system)


def designed(design: str, function: str, rows: int, noise: float, rng: Rng) -> Case:
    return unit(function, (BLIND | SOUND)[design](rows, len(FUNCTIONS[function].inputs), rng), noise, rng)


def coarse(step: float, function: str, rows: int, noise: float, rng: Rng) -> Case:
    points = _hypercube(rows, len(FUNCTIONS[function].inputs), rng)
    return unit(function, points, noise, rng, lambda y: step * np.round(y / step))


CLIPS = ("at the top", "at the bottom", "on a random bench", "and coarse", "just past the limit", "upstream")


def clipped(where: str, function: str, rows: int, noise: float, rate: float, rng: Rng) -> Case:
    """The clip lies where 2.5 times the truth passes it, or 0.8 times for one just past the limit."""
    names, real, model = FUNCTIONS[function]
    design = SOUND["random" if where == "on a random bench" else "hypercube"]
    case = unit(function, design(rows, len(names), rng), noise, rng)
    case = case._replace(side="below") if where == "at the bottom" else case
    clip, (part,) = case.limit(rate * (0.8 if where == "just past the limit" else 2.5)), case.parts
    read = (np.maximum if where == "at the bottom" else np.minimum)(part.data["y"], clip)
    parts = [dataclasses.replace(part, data=part.data | {"y": np.round(read, 1) if where == "and coarse" else read})]
    if where != "upstream":
        return case._replace(parts=parts)

    def system(inputs: Columns, rng: Rng) -> Columns:
        return (first := case.system(inputs, rng)) | {"z": 2 * first["y"] + 0.1 * rng.normal(size=len(first["y"]))}

    y = np.linspace(part.data["y"].min(), part.data["y"].max(), rows)
    later = dpjax.Component(
        "gain", ["y"], ["z"], {"y": y, "z": 2 * y + rng.normal(0, 0.1, rows)}, model=lambda y: 1.9 * y
    )
    return case._replace(parts=[*parts, later], system=system, signal="z")


def _learner(kind: str) -> Any:
    from sklearn import ensemble, linear_model, neighbors, neural_network, pipeline, preprocessing

    steps = {
        "boosted trees": [ensemble.GradientBoostingRegressor(random_state=0)],
        "a forest": [ensemble.RandomForestRegressor(20, random_state=0)],
        "near rows": [neighbors.KNeighborsRegressor(3)],
        "a polynomial": [preprocessing.PolynomialFeatures(4), linear_model.LinearRegression()],
        "a network": [
            neural_network.MLPRegressor(hidden_layer_sizes=(30, 30), solver="lbfgs", max_iter=100, random_state=0)
        ],
    }
    return pipeline.make_pipeline(preprocessing.StandardScaler(), *steps[kind])


FITS = ("a map on a grid", "radial basis", "boosted trees", "a forest", "near rows", "a polynomial", "a network")


def fitted(kind: str, function: str, rows: int, noise: float, rng: Rng) -> tuple[Case, Case]:
    """With a model that was made from the bench, and with the one that was not."""
    case = designed("full grid" if kind == "a map on a grid" else "hypercube", function, rows, noise, rng)
    (part,) = case.parts
    points, y = np.column_stack([part.data[name] for name in case.inputs]), part.data["y"]
    predict: Callable[[np.ndarray], np.ndarray]
    if kind == "a map on a grid":
        axes = [np.unique(each) for each in points.T]
        predict = RegularGridInterpolator(axes, y.reshape([*map(len, axes)]), bounds_error=False, fill_value=None)
    elif kind == "radial basis":
        predict = RBFInterpolator(points, y, kernel="linear", degree=1)
    else:
        with warnings.catch_warnings(action="ignore"):  # that the network has not converged
            predict = _learner(kind).fit(points, y).predict
    return case._replace(parts=[dataclasses.replace(part, model=lambda *x: predict(np.column_stack(x)))]), case


def _correlated(rho: float) -> Callable[[int, int, Rng], np.ndarray]:
    return lambda count, rows, rng: rho**0.5 * rng.normal(size=rows) + (1 - rho) ** 0.5 * rng.normal(size=(count, rows))


def _shocks(count: int, rows: int, rng: Rng) -> np.ndarray:
    """In one run of eight, all are in their upper eighth. Otherwise none is."""
    own, shock = rng.random((count, rows)), rng.random(rows) < 1 / 8
    return ndtri(np.where(shock, 1 - own / 8, own * 7 / 8))


def _in_turn(count: int, rows: int, rng: Rng) -> np.ndarray:
    """Two that are in step, but opposed within their upper 4%. So their sum is high in all of those runs."""
    first = rng.random(rows)
    return ndtri(np.stack([first, np.where(first > 0.96, 1.96 - first, first)]))


# The number of stages, the deviations of the input and of each noise, each stage's gain, and the noises' joint law.
CAUSES: dict[str, tuple[int, float, float, float, Callable[[int, int, Rng], np.ndarray]]] = {
    "four stages, correlated at 0.64": (4, 0.5, 0.3, 1.0, _correlated(0.64)),
    "six stages, correlated at 0.3": (6, 0.5, 0.3, 1.0, _correlated(0.3)),
    "three stages, with common shocks": (3, 0.3, 0.3, 1.0, _shocks),
    "two stages, opposed": (2, 0.4, 0.4, -1.0, lambda n, rows, rng: _correlated(0.9)(n, rows, rng) * [[1], [-1]]),
    "two stages, with tails in turn": (2, 0.1, 0.4, 1.0, _in_turn),
}


def common_cause(cause: str, rows: int, rng: Rng, independent: bool = False) -> Case:
    """Stages s → gain · s + noise, each with a bench of its own."""
    count, start, noise, gain, law = CAUSES[cause]
    law, names = _correlated(0.0) if independent else law, ["a", *(f"s{k + 1}" for k in range(count))]
    gains = [start, *[gain] * (count - 1)]

    def system(inputs: Columns, rng: Rng) -> Columns:
        found = dict(inputs)
        for k, own in enumerate(law(count, len(inputs["a"]), rng)):
            found[names[k + 1]] = gains[k] * found[names[k]] + noise * own
        return found

    parts = []
    for k, own in enumerate(gains):
        before = _hypercube(rows, 1, rng)[:, 0] * (np.hypot(start, k * noise) if k else 1.0)
        bench = {names[k]: before, names[k + 1]: own * before + noise * rng.normal(size=rows)}
        parts.append(dpjax.Component(f"stage {k + 1}", [names[k]], [names[k + 1]], bench, model=lambda s, g=own: g * s))
    return Case(parts, "a", system, names[-1])


# Each offset makes the system look better than it is.
OFFSETS: dict[str, tuple[dict[str, float], dict[str, float]]] = {
    "on the output": ({"y": -0.6}, {}),
    "on an input": ({"a": 0.35}, {}),
    "on the field": ({}, {"a": -0.35}),
    "on all of them": ({"a": 0.15, "b": 0.15, "y": -0.2}, {"a": -0.15}),
}


def offset(where: str, function: str, rows: int, noise: float, rng: Rng, stated: bool) -> tuple[Case, Case]:
    """With sensors that are off, and with true ones."""
    sound, (on_bench, on_field) = designed("hypercube", function, rows, noise, rng), OFFSETS[where]
    (part,) = sound.parts
    table = {name: values + on_bench.get(name, 0.0) for name, values in part.data.items()}
    data = dpjax.Rows(table, accuracy={name: abs(each) for name, each in on_bench.items() if stated})
    return sound._replace(parts=[dataclasses.replace(part, data=data)], field_offsets=on_field), sound
