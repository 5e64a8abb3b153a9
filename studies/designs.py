"""Designs to choose, with misfit models and noisy benches. Each real rate is counted, or integrated, in plain NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import dpjax
from dpjax import Failure, Loop, Parameter, Region
from dpjax.problems.loops import Part, hypercube
from dpjax.system.columns import named_generator

Array = np.ndarray
Values = Mapping[str, float]
_RUNS = 2**20  # on which a real rate is counted
_SEARCH_RUNS = 2**17  # and a least cost is sought
_MOVES, _MOVE = 12, 0.15  # of a range. Without such limits SLSQP can leap to where no run shows it the way back


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A system to design. Each of its random inputs is normal, with the given mean and deviation."""

    parts: Mapping[str, Part]  # in the order in which they run
    inputs: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, Parameter]
    failure: Failure | Region
    require: float
    cost: Callable[[Mapping[str, Any]], Any] | None = None  # where it is not that of the parameters
    loop: Loop | None = None
    rows: int = 100  # on each bench
    field_rows: int | None = None  # None states the field
    aimed: Mapping[str, float] = dataclasses.field(default_factory=dict)  # the scores around which a rare failure lies

    def study(self, seed: int, start: Values | None = None, **options: Any) -> dpjax.Study:
        components = []
        for index, (name, part) in enumerate(self.parts.items()):
            data = None if part.real is None else hypercube(part, self.rows, named_generator(seed, f"bench {index}"))
            components.append(dpjax.Component(name, part.inputs, part.outputs, data, model=part.model, exact=not data))
        field: dict[str, Any] = {name: stats.norm(*law) for name, law in self.inputs.items()}
        if self.field_rows:
            rng = named_generator(seed, "field")
            field = {name: rng.normal(*law, self.field_rows) for name, law in self.inputs.items()}
        study = dpjax.Study(
            components, self.failure, field=field, loop=self.loop, parameters=self.parameters, seed=seed, **options
        )
        return study.with_parameters(start or {})

    def cost_of(self, values: Values) -> float:
        if self.cost:
            return float(self.cost(values))
        return sum((own.cost or 0.0) * values[name] for name, own in self.parameters.items())

    @functools.cache  # noqa: B019
    def _draws(self, runs: int) -> tuple[dict[str, Array], Array]:
        """The inputs, and the runs' weights."""
        scores = ndtri(qmc.Sobol(len(self.inputs), seed=0).random(runs))
        shift = np.array([self.aimed.get(name, 0.0) for name in self.inputs])
        weights = np.exp(-scores @ shift - shift @ shift / 2) / runs
        laws = zip(self.inputs.items(), (scores + shift).T, strict=True)
        return {name: mean + deviation * own for (name, (mean, deviation)), own in laws}, weights

    def margins(self, values: Values, runs: int, parts: Mapping[str, Part] | None = None) -> Array:
        """Of the real system, or of other parts. Each is in its signal's own unit."""
        rng, loop, least = np.random.default_rng(0), self.loop, np.full(runs, np.inf)
        given = self._draws(runs)[0] | {name: np.full(runs, value) for name, value in values.items()}
        state: dict[str, Any] = {name: given.get(start, start) for name, start in loop.start.items()} if loop else {}  # type: ignore[arg-type]
        for _ in range((loop and loop.steps) or 1):
            signals = given | state
            for part in (parts or self.parts).values():
                normals = rng.standard_normal(runs) if part.noise else np.zeros(1)
                outputs = part.measured([signals[name] for name in part.inputs], normals)
                signals |= zip(part.outputs, outputs if isinstance(outputs, tuple) else [outputs], strict=True)
            state = {name: signals[output] for name, output in loop.feedback.items()} if loop else {}
            for limit in self.failure.limits if isinstance(self.failure, Region) else [self.failure]:
                (low, high), own = limit._band, signals[limit.signal]  # type: ignore[union-attr]
                least = np.minimum(least, np.minimum(own - low, high - own))
        return least

    def real_rate(self, values: Values) -> float:
        runs = _RUNS // 8 if self.loop else _RUNS
        return float(self._draws(runs)[1] @ (self.margins(values, runs) < 0))

    def cheapest(self, parts: Mapping[str, Part] | None = None, runs: int = _SEARCH_RUNS) -> dict[str, float]:
        """The design that meets the requirement at the least cost: in the real system, or with other parts."""
        runs, names = min(runs, _SEARCH_RUNS // (8 if self.loop else 1)), list(self.parameters)
        low, high = np.transpose([own.range for own in self.parameters.values()])

        def values(point: Array) -> dict[str, float]:
            return dict(zip(names, (low + (high - low) * point.clip(0, 1)).tolist(), strict=True))

        def quantile(point: Array) -> float:
            margins = self.margins(values(point), runs, parts)
            order = np.argsort(margins)
            window = np.exp(-(np.log(np.cumsum(self._draws(runs)[1][order]) / self.require) ** 2) / 0.02)
            window *= self._draws(runs)[1][order] / np.cumsum(self._draws(runs)[1][order])
            return float(window @ margins[order] / window.sum())

        point = (np.array([self.parameters[name].value for name in names]) - low) / (high - low)
        scale = abs(self.cost_of(values(point))) or 1.0
        for _ in range(_MOVES):
            last, near = point, np.clip(np.column_stack([point - _MOVE, point + _MOVE]), 0, 1)
            point = optimize.minimize(
                lambda point: self.cost_of(values(point)) / scale,
                last,
                method="SLSQP",
                bounds=near,
                constraints={"type": "ineq", "fun": quantile},
                options={"eps": 1e-4, "ftol": 1e-5, "maxiter": 30},
            ).x
            if np.abs(point - last).max() < 0.99 * _MOVE:
                break
        return values(point)

    @property
    def models(self) -> dict[str, Part]:
        """The parts as the simulation has them."""
        return {name: part._replace(real=None, noise=0.0) for name, part in self.parts.items()}


# Youn and Choi, "An investigation of nonlinearity of reliability-based design optimization approaches", 2004.
# Each of its three limits is to hold with Φ(3). The optimum is (3.439, 3.287), at which two of them are active.
YOUN_CHOI_OPTIMUM = {"d1": 3.439, "d2": 3.287}
_PLANE = ((1.5, 7.5), (1.5, 7.5))
YOUN_CHOI = Task(
    {
        "scatter": Part(["d1", "d2", "e1", "e2"], ["x1", "x2"], lambda d1, d2, e1, e2: (d1 + e1, d2 + e2)),
        "first": Part(
            ["x1", "x2"], ["g1"], lambda a, b: a**2 * b / 18 - 0.9, lambda a, b: a**2 * b / 20 - 1, 0.01, _PLANE
        ),
        "second": Part(
            ["x1", "x2"],
            ["g2"],
            lambda a, b: (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 110 - 1,
            lambda a, b: (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
            0.005,
            _PLANE,
        ),
        "third": Part(
            ["x1", "x2"],
            ["g3"],
            lambda a, b: 85 / (a**2 + 8 * b + 5) - 1,
            lambda a, b: 80 / (a**2 + 8 * b + 5) - 1,
            0.01,
            _PLANE,
        ),
    },
    {"e1": (0.0, 0.3), "e2": (0.0, 0.3)},
    {"d1": Parameter(5.0, (0.0, 10.0), 1.0), "d2": Parameter(5.0, (0.0, 10.0), 1.0)},
    Region("any", [Failure(name, below=0.0) for name in ("g1", "g2", "g3")]),
    require=2 * ndtr(-3.0),
)


def _stage(index: int, sizes: int) -> Part:
    """It passes on a load, less what its sizes take off with falling returns. Its model takes off too much."""
    weights = np.linspace(1.0, 0.6, sizes) * (1 + 0.3 * np.cos(index)) * 0.6 / sizes

    def real(load: Array, *own: Array) -> Array:
        return (
            load
            + 0.04 * np.sin(2 * load)
            + 0.3
            - sum(w * np.log1p(3 * size) for w, size in zip(weights, own, strict=True))
        )

    def model(load: Array, *own: Array) -> Array:
        return load + 0.28 - sum(1.05 * w * np.tanh(2 * size) * 1.25 for w, size in zip(weights, own, strict=True))

    names = [f"load{index}", *(f"size{index}_{place}" for place in range(sizes))]
    return Part(names, [f"load{index + 1}"], model, real, 0.02, ((-1.8, 2.2), *[(0.0, 1.0)] * sizes))


def chain(stages: int, sizes: int, limit: float, field_rows: int | None) -> Task:
    parts = {f"stage{index}": _stage(index, sizes) for index in range(stages)}
    names = [name for part in parts.values() for name in part.inputs[1:]]
    parameters = {name: Parameter(0.5, (0.05, 0.95), 1 + 0.4 * np.sin(2.0 * place)) for place, name in enumerate(names)}
    failure = Failure(f"load{stages}", above=limit)
    return Task(parts, {"load0": (0.3, 0.25)}, parameters, failure, 0.01, field_rows=field_rows)


# After Wu et al., "Safety-factor based approach for probability-based design optimization", 2001.
def _stress(width: Array, depth: Array, across: Array, down: Array) -> Array:
    return 0.6 * down / (width * depth**2) + 0.6 * across / (width**2 * depth)


_BEAM = ((1.8, 3.6), (2.8, 4.6), (50.0, 1000.0), (500.0, 1600.0))
CANTILEVER = Task(
    {
        "beam": Part(
            ["width", "depth", "across", "down"], ["stress"], lambda *own: 0.9 * _stress(*own), _stress, 0.1, _BEAM
        ),
        "steel": Part(["stress", "strength"], ["reserve"], lambda stress, strength: strength - stress),
    },
    {"across": (500.0, 100.0), "down": (1000.0, 100.0), "strength": (40.0, 2.0)},
    {"width": Parameter(2.0, (1.0, 4.0)), "depth": Parameter(3.0, (1.0, 5.0))},
    Failure("reserve", below=0.0),
    require=ndtr(-3.0),
    cost=lambda values: values["width"] * values["depth"],
)


def _cooled(power: Array, air: Array, fins: Array, flow: Array) -> Array:
    return air + power * (0.25 + 1 / (fins**0.8 * (0.4 + np.sqrt(flow))))


_SINK = ((10.0, 70.0), (-5.0, 55.0), (1.0, 4.0), (0.3, 3.0))
HEAT_SINK = Task(
    {
        "sink": Part(
            ["power", "air", "fins", "flow"],
            ["heat"],
            lambda power, air, fins, flow: air + power * (0.22 + 1 / (fins**0.9 * (0.4 + np.sqrt(flow)))),
            _cooled,
            0.05,
            _SINK,
        )
    },
    {"power": (40.0, 4.0), "air": (25.0, 4.0)},
    {"fins": Parameter(1.5, (1.0, 4.0), 3.0), "flow": Parameter(1.0, (0.3, 3.0), 2.0)},
    Failure("heat", above=68.0),
    require=1e-5,
    rows=150,
    aimed={"power": 2.1, "air": 3.7},
)


def _pi(level: Array, summed: Array, gain: Array, reset: Array) -> tuple[Array, Array]:
    return np.clip(-gain * level - summed, -2.0, 2.0), summed + reset * level


CONTROLLER = Task(
    {
        "control": Part(["level", "summed", "gain", "reset"], ["valve", "summed_next"], _pi),
        "tank": Part(
            ["level", "valve", "inflow"],
            ["level_next"],
            lambda level, valve, inflow: 0.9 * level + 0.3 * valve + 0.25 * inflow,
            lambda level, valve, inflow: 0.94 * level + 0.25 * valve - 0.01 * valve**2 + 0.25 * inflow,
            0.005,
            ((-1.5, 1.5), (-2.0, 2.0), (-0.6, 2.0)),
        ),
    },
    {"inflow": (0.7, 0.25)},
    {"gain": Parameter(0.5, (0.1, 4.0), 1.0), "reset": Parameter(0.05, (0.01, 1.0), 3.0)},
    Failure("level_next", above=0.65, below=-0.3),
    require=0.01,
    loop=Loop({"level": "level_next", "summed": "summed_next"}, {"level": 0.0, "summed": 0.0}, 30),
    field_rows=20_000,
)

# A part must be neither loose nor tight, so it fails at both ends. Its set point costs nothing.
PRESS_FIT = Task(
    {
        "lathe": Part(
            ["set_point", "care", "wobble"], ["size"], lambda set_point, care, wobble: set_point + wobble / care
        ),
        "hub": Part(
            ["size", "warmth"],
            ["grip"],
            lambda size, warmth: 2 * size - 0.1 * warmth,
            lambda size, warmth: 2.2 * size + 0.15 * size**2 - 0.12 * warmth - 0.3,
            0.03,
            ((-1.5, 2.5), (-4.5, 4.5)),
        ),
    },
    {"wobble": (0.0, 1.0), "warmth": (0.0, 1.0)},
    {"set_point": Parameter(0.0, (-0.5, 1.5)), "care": Parameter(8.0, (1.0, 12.0), 1.0)},
    Failure("grip", above=2.5, below=-0.5),
    require=0.01,
)

# Its cheapest design would take the pump beyond the speeds at which it was measured.
PUMP = Task(
    {
        "drive": Part(["demand", "bore"], ["speed"], lambda demand, bore: demand / bore**2),
        "pump": Part(
            ["speed", "bearing"],
            ["wear"],
            lambda speed, bearing: 0.8 * speed / bearing,
            lambda speed, bearing: speed**1.2 / bearing,
            0.02,
            ((0.1, 2.0), (0.5, 3.0)),
        ),
    },
    {"demand": (2.0, 0.3)},
    {"bore": Parameter(1.0, (0.8, 2.5), 4.0), "bearing": Parameter(1.0, (0.5, 3.0), 1.5)},
    Failure("wear", above=1.0),
    require=0.02,
    field_rows=2_000,
)

TASKS = {
    "Youn and Choi": YOUN_CHOI,
    "chain of 8": chain(4, 2, 0.5, 20_000),
    "chain of 30": chain(10, 3, -0.1, None),
    "cantilever": CANTILEVER,
    "heat sink": HEAT_SINK,
    "controller": CONTROLLER,
    "press fit": PRESS_FIT,
    "pump": PUMP,
}
