"""Components with many inputs, which act through a few directions or through none. They have no useful model."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import signal, stats

import dpjax
from dpjax.problems import Problem

Function = Callable[[np.ndarray], np.ndarray]  # of [rows, directions], or of [rows, inputs]
Draw = Callable[[int], np.ndarray]  # so many rows of inputs

_FIELD_ROWS, _TRUTH_ROWS = 20_000, 400_000
_SPAN = 3.5  # deviations, to either side, of a designed bench
STEPS = 100

# By name: the number of directions, and the response along them.
RESPONSES: dict[str, tuple[int, Function]] = {
    "wave": (1, lambda z: z[:, 0] + 0.8 * np.sin(2 * z[:, 0])),
    "growth": (1, lambda z: np.sinh(0.8 * z[:, 0])),
    "bowl": (1, lambda z: 0.5 * (z[:, 0] - 0.4) ** 2),
    "wave and bowl": (2, lambda z: np.sin(1.5 * z[:, 0]) + 0.4 * z[:, 1] ** 2),
    "product": (2, lambda z: (1 + 0.5 * z[:, 0]) * np.tanh(z[:, 1])),
    "length": (2, lambda z: np.sqrt(1 + (z[:, 0] + 1) ** 2 + z[:, 1] ** 2)),
    "largest": (3, lambda z: np.log(np.exp(1.5 * z).sum(axis=1)) / 1.5),
    "twist": (3, lambda z: np.sin(z[:, 0]) + 0.4 * z[:, 1] * z[:, 2] + 0.5 * z[:, 1]),
}
# As many inputs, with no direction that stands out.
UNSTRUCTURED: dict[str, Function] = {
    "waves": lambda x: np.sin(x + np.arange(x.shape[1])).sum(axis=1) / x.shape[1] ** 0.5,
    "sphere": lambda x: np.sum(x**2, axis=1) / (2 * x.shape[1]) ** 0.5,
    "neighbours": lambda x: np.sum(x[:, 1:] * np.tanh(x[:, :-1]), axis=1) / x.shape[1] ** 0.5,
    "a few inputs": lambda x: np.sin(x[:, 0]) + 0.3 * x[:, 1] ** 2 + 0.3 * x[:, 2] * x[:, 3] + 0.3 * np.tanh(x[:, 4]),
}


def _lagging(series: np.ndarray, steps: float) -> np.ndarray:
    """A first-order lag with this time constant."""
    return signal.lfilter([1 - np.exp(-1 / steps)], [1, -np.exp(-1 / steps)], series, axis=1)


def _swing(series: np.ndarray) -> np.ndarray:
    """The amplitude with which a damped oscillator is left."""
    return abs(series @ np.exp((-0.03 + 0.2j) * np.arange(STEPS)[::-1])) / 8


# What a load over time does to a part.
HISTORIES: dict[str, Function] = {
    "final heat": lambda x: np.exp(_lagging(x, 20)[:, -1]),
    "dose": lambda x: np.tanh(2 * x.mean(axis=1)) + 2 * x.mean(axis=1) ** 2,
    "swing": lambda x: _swing(x + 0.5) ** 2,
    "heat and dose": lambda x: _lagging(x, 8)[:, -1] * (1 + x[:, :60].mean(axis=1)),
}


def _problem(real: Function, bench: np.ndarray, draw: Draw, noise: float, rng: np.random.Generator) -> Problem:
    """It fails in 1% of all runs. The noise is in deviations of the output."""
    field = draw(_FIELD_ROWS)
    deviation = noise * np.std(real(field))

    def read(x: np.ndarray) -> np.ndarray:
        return real(x) + deviation * rng.standard_normal(len(x))

    outputs = np.concatenate([read(draw(_FIELD_ROWS)) for _ in range(_TRUTH_ROWS // _FIELD_ROWS)])
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": read(bench)})
    study = dpjax.Study([unit], dpjax.Failure("y", above=float(np.quantile(outputs, 0.99))), field={"x": field})
    return Problem(study, 0.01, {}, {})


def _of_normal_inputs(real: Function, inputs: int, rows: int, noise: float, rng: np.random.Generator) -> Problem:
    """Half of the benches are drawn from the field, and half are Latin hypercubes."""

    def draw(count: int) -> np.ndarray:
        return rng.standard_normal((count, inputs))

    designed = _SPAN * (2 * stats.qmc.LatinHypercube(inputs, seed=rng).random(rows) - 1)
    return _problem(real, designed if rng.random() < 0.5 else draw(rows), draw, noise, rng)


def _rows_for(unknowns: int) -> int:
    return int(np.clip(50 * round(unknowns / 10), 150, 300))


def directions_problem(response: str, inputs: int, noise: float, seed: int) -> Problem:
    """Its directions are random. It has five rows for each of their numbers, but from 150 to 300."""
    (count, along), rng = RESPONSES[response], np.random.default_rng([seed, 111])
    directions = np.linalg.qr(rng.standard_normal((inputs, count)))[0]
    return _of_normal_inputs(lambda x: along(x @ directions), inputs, _rows_for(count * inputs), noise, rng)


def unstructured_problem(response: str, inputs: int, seed: int) -> Problem:
    return _of_normal_inputs(UNSTRUCTURED[response], inputs, 200, 0.02, np.random.default_rng([seed, 112]))


def slanted_step_problem(inputs: int, seed: int) -> Problem:
    """A tenth of the field lies beyond a step in a random direction. A slope in another one decides what fails."""
    rng = np.random.default_rng([seed, 113])
    across, along = np.linalg.qr(rng.standard_normal((inputs, 2)))[0].T
    return _of_normal_inputs(lambda x: 1.5 * (x @ across > 1.28) + 0.3 * x @ along, inputs, 200, 0.02, rng)


def cliff_problem(seed: int) -> Problem:
    """A ridge in 10 inputs ends in a cliff, past which 1% of the field lies, and just one bench row."""
    rng = np.random.default_rng([seed, 116])
    direction, edge = np.linalg.qr(rng.standard_normal((10, 1)))[0][:, 0], stats.norm.isf(0.01)

    def real(x: np.ndarray) -> np.ndarray:
        return np.tanh(x @ direction) + 2.0 * (x @ direction > edge) + 0.02 * rng.standard_normal(len(x))

    benches = (rng.standard_normal((200, 10)) for _ in itertools.count())
    bench = next(own for own in benches if np.sum(own @ direction > edge) == 1)
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": real(bench)})
    field = {"x": rng.standard_normal((_FIELD_ROWS, 10))}
    return Problem(dpjax.Study([unit], dpjax.Failure("y", above=2.0), field=field), 0.01, {}, {})


def series_problem(history: str, memory: float, seed: int) -> Problem:
    """One input is a random load of 100 steps, which forgets in so many. The bench has 300 such loads."""
    rng = np.random.default_rng([seed, 114])

    def draw(count: int) -> np.ndarray:
        loads = _lagging(rng.standard_normal((count, 2 * STEPS)), memory)[:, STEPS:]
        return loads / np.sqrt(np.tanh(0.5 / memory))

    return _problem(HISTORIES[history], draw(300), draw, 0.02, rng)
