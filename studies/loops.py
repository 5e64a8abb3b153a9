"""Closed loops with misfit models and noisy benches. Each truth is counted in a million plain runs."""

import dataclasses
import types
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

import dpjax
from dpjax import Loop
from dpjax.problems import Problem
from dpjax.problems.loops import CAR, ClosedLoop, Part, Signals, draw_study, hypercube, real_values

FIELD_ROWS = 20_000
Array = np.ndarray


def _normal(**laws: tuple[float, float]) -> Any:
    return lambda rng, rows: {name: rng.normal(*law, rows) for name, law in laws.items()}


SELLAR = ClosedLoop(
    {
        "first": Part(
            ["z1", "z2", "x", "y2"],
            ["y1"],
            lambda z1, z2, x, y2: 4.4 * z1 - 4.6 + z2 + x - 0.17 * y2,
            lambda z1, z2, x, y2: z1**2 + z2 + x - 0.2 * y2,
            0.05,
            ((1.5, 2.9), (0.0, 1.0), (0.0, 1.0), (3.0, 6.8)),
        ),
        "second": Part(
            ["y1", "z1", "z2"],
            ["y2_next"],
            lambda y1, z1, z2: 1.0 + 0.22 * y1 + z1 + z2,
            lambda y1, z1, z2: np.sqrt(y1) + z1 + z2,
            0.05,
            ((1.5, 9.0), (1.5, 2.9), (0.0, 1.0)),
        ),
    },
    Loop({"y2": "y2_next"}, {"y2": 5.0}),
    _normal(z1=(2.2, 0.15), z2=(0.5, 0.1), x=(0.5, 0.1)),
    "y1",
    "below",
)

# Losses grow with the temperature that they cause.
HOT = ClosedLoop(
    {
        "winding": Part(
            ["current", "heat"],
            ["loss"],
            lambda current, heat: 10 * current**2 + 0.36 * heat,
            lambda current, heat: 10 * current**2 + 0.38 * heat + 0.0001 * heat**2,
            0.3,
            ((0.5, 1.5), (20.0, 300.0)),
        ),
        "cooler": Part(
            ["loss", "air"],
            ["heat_next"],
            lambda loss, air: 0.1 * air + 1.9 * loss,
            lambda loss, air: 0.12 * air + 2 * loss - 0.0004 * loss**2,
            0.5,
            ((10.0, 150.0), (-5.0, 45.0)),
        ),
    },
    Loop({"heat": "heat_next"}, {"heat": 100.0}),
    _normal(current=(1.0, 0.1), air=(20, 5)),
    "heat_next",
    "above",
)


def _pi(heat: Array, summed: Array, wanted: Array) -> tuple[Array, Array]:
    return np.clip(0.08 * (wanted - heat) + summed, 0, 1), np.clip(summed + 0.006 * (wanted - heat), 0, 0.8)


def _rooms(rng: np.random.Generator, rows: int) -> Signals:
    draught = lfilter([0.45], [1, -0.9], rng.normal(size=(rows, 60)), axis=1)
    return {"wanted": rng.uniform(45, 60, rows), "air": rng.uniform(10, 30, (rows, 1)) + draught}


HEATER = ClosedLoop(
    {
        "control": Part(["heat", "summed", "wanted"], ["power", "summed_next"], _pi),
        "heater": Part(
            ["heat", "power", "air"],
            ["heat_next"],
            lambda heat, power, air: heat + 3.5 * power - 0.06 * (heat - air),
            lambda heat, power, air: heat + 4 * power**0.9 - 0.04 * (heat - air) * (1 + 0.004 * (heat - air)),
            0.1,
            ((15.0, 75.0), (0.0, 1.0), (4.0, 36.0)),
        ),
    },
    Loop({"heat": "heat_next", "summed": "summed_next"}, {"heat": 20.0, "summed": 0.0}, 60),
    _rooms,
    "heat_next",
    "above",
)


def _mass(force: Array, place: Array, speed: Array, push: Array) -> tuple[Array, Array]:
    speed = speed + 0.2 * (push - force)
    return place + 0.2 * speed, speed


def _swinging(real: Any, model: Any, field: Any, *more: str) -> ClosedLoop:
    ranges = ((-2.5, 3.5), (-2.5, 2.5), *[(0.0, 1.0)] * len(more))
    parts = {
        "mount": Part(["place", "speed", *more], ["force"], model, real, 0.02, ranges),
        "mass": Part(["force", "place", "speed", "push"], ["place_next", "speed_next"], _mass),
    }
    loop = Loop({"place": "place_next", "speed": "speed_next"}, {"place": 0.0, "speed": 0.0}, 100)
    return ClosedLoop(parts, loop, field, "place_next", "above")


def _shaken(rng: np.random.Generator, rows: int) -> Signals:
    size, pace = rng.uniform(0.05, 0.2, (rows, 1)), rng.uniform(0.3, 2.0, (rows, 1))
    return {"push": size * np.sin(0.2 * pace * np.arange(100))}


# A damping ratio of 0.05, shaken at paces around its own.
DAMPED = _swinging(lambda x, v: x + 0.03 * x**3 + 0.1 * v, lambda x, v: 1.05 * x + 0.16 * v, _shaken)
# The damping turns negative with wear above 0.85, which 2.25% of the field has. The model's never does.
UNSTABLE = _swinging(
    lambda x, v, wear: x + (0.85 - wear) * v,
    lambda x, v, wear: x + (0.85 - 0.6 * wear) * v,
    lambda rng, rows: {"push": rng.uniform(0.2, 0.4, rows), "wear": rng.triangular(0, 0, 1, rows)},
    "wear",
)


def _drain(level: Array, valve: Array) -> Array:
    return level + 0.3 * valve - 0.12 * np.sqrt(np.maximum(level, 0))


TANK = ClosedLoop(
    {
        "float": Part(["level", "wanted"], ["valve"], lambda level, wanted: np.clip(0.5 + wanted - level, 0, 1)),
        "tank": Part(
            ["level", "valve"],
            ["level_next"],
            lambda level, valve: level + 0.27 * valve - 0.09 * level,
            _drain,
            0.01,
            ((0.1, 3.5), (0.0, 1.0)),
        ),
    },
    Loop({"level": "level_next"}, {"level": "first_level"}, 50),
    lambda rng, rows: {"wanted": rng.normal(1.8, 0.25, rows), "first_level": rng.uniform(0.5, 1.5, rows)},
    "level_next",
    "above",
)


def logged(part: Part, rows: int, rng: np.random.Generator) -> dpjax.Rows:
    """Five trials of a part whose first input is its state. The other steps at random, and time jumps in between."""
    (state, driven), (starts, ends), length = part.inputs, part.ranges, rows // 5
    inputs = np.clip(rng.uniform(-0.2, 1.2, (length // 2, 5)), 0, 1).repeat(2, axis=0) * np.ptp(ends) + ends[0]
    states = [np.linspace(*starts, 5)]
    for each in inputs[:-1]:
        states.append(part.measured([states[-1], each], rng.normal(size=5)))
    times = np.arange(length)[:, None] + 100 * np.arange(5)
    table = {name: np.ravel(each, "F") for name, each in ((state, states), (driven, inputs), ("t", times))}
    return dpjax.Rows(table, time="t")


SYSTEMS = {
    "Sellar, steady": SELLAR,
    "gain 0.8, steady": HOT,
    "car following": CAR,
    "heater under PI": HEATER,
    "lightly damped": DAMPED,
    "tank, from a log": TANK,
    "partly unstable": UNSTABLE,
}


def _in_jax(part: Part) -> Part:
    """With the same code for its model, but on `jax.numpy`, and jitted."""
    twin = types.FunctionType(part.model.__code__, part.model.__globals__ | {"np": jax.numpy})
    return part._replace(model=jax.jit(twin))


def loop_problem(name: str, seed: int, rate: float, field_rows: int = FIELD_ROWS, in_jax: bool = False) -> Problem:
    system = SYSTEMS[name]
    limit = float(np.quantile(real_values(system), rate if system.side == "below" else 1 - rate))
    bench = logged if system is TANK else hypercube
    if in_jax:
        system = dataclasses.replace(system, parts={name: _in_jax(part) for name, part in system.parts.items()})
    return Problem(draw_study(system, limit, seed, field_rows, bench), rate, {}, {})
