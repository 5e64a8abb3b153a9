"""Errors that last over a stretch of time, and features that fall between a bench's rows.

Inputs are standard normal in the field. A `Sizes` suits the study to a method.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import dpjax
from dpjax.problems import Problem

Rng = np.random.Generator
TRUTH_ROWS = 400_000


class Sizes(NamedTuple):
    rate: float
    bench_rows: int
    field_rows: int
    designed: bool  # a hypercube over ±4.5, or else a sample that is a little wider than real use


FOR_SMOOTH, FOR_DEFAULT = Sizes(0.01, 120, 20_000, True), Sizes(0.15, 300, 1_000, False)


def bench_inputs(rng: Rng, sizes: Sizes, width: int = 1) -> np.ndarray:
    if sizes.designed:
        points = 9 * stats.qmc.LatinHypercube(width, rng=rng).random(sizes.bench_rows) - 4.5
    else:
        points = 1.1 * rng.normal(size=(sizes.bench_rows, width))
    return points[:, 0] if width == 1 else points


def single(
    sizes: Sizes, x: np.ndarray, y: np.ndarray, bench: Any, model: Callable[..., np.ndarray], **stated: Any
) -> Problem:
    """`x` and `y` are many real runs of the whole fleet."""
    limit = float(np.quantile(y, 1 - sizes.rate))
    unit = dpjax.Component("unit", ["x"], ["y"], bench, model=model, **stated)
    study = dpjax.Study([unit], dpjax.Failure("y", above=limit), field={"x": x[: sizes.field_rows]})
    return Problem(study, float(np.mean(y > limit)), {}, {})


def curve(x: np.ndarray) -> np.ndarray:
    return x + 0.2 * np.sin(x)


def line(x: np.ndarray) -> np.ndarray:
    return 0.9 * x


def _coloured(rng: Rng, shape: tuple[int, ...], correlation: float) -> np.ndarray:
    """Standard normal noise with this correlation between neighbours along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 0] /= np.sqrt(1 - correlation**2)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, axis=-1)


def _noisy_bench(
    rng: Rng, sizes: Sizes, points: np.ndarray, noise: np.ndarray, deviation: float, **stated: Any
) -> Problem:
    x, single_readings = rng.normal(size=(2, TRUTH_ROWS))
    bench = dpjax.Rows({"x": points, "y": curve(points) + deviation * noise}, **stated)
    return single(sizes, x, curve(x) + deviation * single_readings, bench, line)


def averaged_problem(seed: int, sizes: Sizes = FOR_SMOOTH, readings: int = 10) -> Problem:
    """Each bench row is the mean of several readings, as stated. The system sees single ones."""
    rng = np.random.default_rng([seed, 102])
    points = bench_inputs(rng, sizes)
    return _noisy_bench(
        rng, sizes, points, rng.normal(size=(readings, len(points))).mean(axis=0), 0.8, averaged=readings
    )


def sweep_problem(seed: int, correlation: float, is_sorted: bool = True, sizes: Sizes = FOR_SMOOTH) -> Problem:
    """The part's own noise has this correlation from row to row. In a sorted sweep it passes for an effect of x."""
    rng = np.random.default_rng([seed, 103])
    points = bench_inputs(rng, sizes)
    noise, order = _coloured(rng, points.shape, correlation), np.argsort(points)
    if is_sorted:
        points = points[order]
    elif not correlation:  # the very rows of the sorted sweep
        noise = noise[np.argsort(order)]
    return _noisy_bench(rng, sizes, points, noise, 0.6)


def feature_problem(feature: str, seed: int) -> Problem:
    """A component with one of `FEATURES`, of which its model knows nothing."""
    rng = np.random.default_rng([seed, 104])
    (points, x), hidden = _FEATURES[feature](rng)

    def model(x: np.ndarray) -> np.ndarray:
        return 0.3 * x[:, -1]

    def real(x: np.ndarray) -> np.ndarray:
        return model(x) + hidden(x) + 0.03 * rng.normal(size=len(x))

    return single(FOR_SMOOTH, x, real(x), {"x": points, "y": real(points)}, model)


def shown_resonance_problem(seed: int) -> Problem:
    """The first of those resonances at which some bench row stands out by ten times the noise."""
    problems = (feature_problem("resonance", 1_000 * seed + attempt) for attempt in itertools.count())
    return next(
        problem
        for problem in problems
        if np.max((bench := problem.study.benches["unit"])["y"][:, 0] - 0.3 * bench["x"][:, -1]) > 10 * 0.03
    )


_Feature = tuple[tuple[np.ndarray, np.ndarray], Callable[[np.ndarray], np.ndarray]]  # bench and field inputs; effect


def _resonance(rng: Rng) -> _Feature:
    """With a half-width of 0.03 deviations, on 60 rows."""
    inputs = bench_inputs(rng, FOR_SMOOTH._replace(bench_rows=60), 2), rng.normal(size=(TRUTH_ROWS, 2))
    return inputs, lambda x: 2 / (1 + ((x[:, 0] - 0.7) / 0.03) ** 2)


def _slanted_step(rng: Rng) -> _Feature:
    """In the sum of six inputs, where 1.5% of the field lies beyond."""
    inputs = rng.normal(size=(FOR_SMOOTH.bench_rows, 6)), rng.normal(size=(TRUTH_ROWS, 6))
    return inputs, lambda x: 2.0 * (x.sum(axis=1) > stats.norm.isf(0.015) * np.sqrt(6))


def _glitch(rng: Rng) -> _Feature:
    """Of a hundred times the noise, in 1.2% of all runs."""
    inputs = bench_inputs(rng, FOR_SMOOTH, 2), rng.normal(size=(TRUTH_ROWS, 2))
    return inputs, lambda x: 3.0 * (rng.random(len(x)) < 0.012)


def _beside_a_load(rng: Rng, on_bench: np.ndarray, in_field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    load = bench_inputs(rng, FOR_SMOOTH._replace(bench_rows=len(on_bench)))
    return rng.permutation(np.c_[on_bench, load]), np.c_[in_field, rng.normal(size=TRUTH_ROWS)]


def _ripple(rng: Rng) -> _Feature:
    """Of 24 periods a turn, where the bench steps the angle by one period."""
    inputs = _beside_a_load(rng, np.tile(np.arange(0, 361, 15.0), 8), rng.uniform(0, 360, TRUTH_ROWS))
    return inputs, lambda x: 0.2 * np.sin(np.radians(24 * x[:, 0]))


def _skipped_integers(rng: Rng) -> _Feature:
    """Multiples of 4 below 20 are worse, and the bench has odd values and 20."""
    inputs = _beside_a_load(rng, rng.choice([*range(1, 20, 2), 20], 200), rng.integers(1, 21, TRUTH_ROWS))
    return inputs, lambda x: 0.3 * np.isin(x[:, 0], [4, 8, 12, 16])


_FEATURES = {
    "resonance": _resonance,
    "slanted step": _slanted_step,
    "glitch": _glitch,
    "ripple on a grid": _ripple,
    "skipped integers": _skipped_integers,
}
FEATURES = tuple(_FEATURES)


def logged_loop_problem(noise: str, seed: int, steps: int = 30, trials: int = 100) -> Problem:
    """next = 0.85 s + 0.1 u + noise, from a log of trials of ten steps. The noise is "coloured", or "per unit"."""
    rng = np.random.default_rng([seed, 105])

    def states(first: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """[runs, steps + 1], for inputs [runs, steps]."""
        if noise == "coloured":
            shocks = 0.1 * _coloured(rng, inputs.shape, 0.8)
        else:
            shocks = 0.07 * (rng.normal(size=(len(inputs), 1)) + rng.normal(size=inputs.shape))
        later = lfilter([1.0], [1, -0.85], 0.1 * inputs + shocks, zi=0.85 * first[:, None])[0]
        return np.column_stack([first, later])

    u = rng.normal(size=TRUTH_ROWS // 2)
    highest = states(np.zeros(len(u)), np.repeat(u[:, None], steps, axis=1))[:, 1:].max(axis=1)
    inputs = rng.uniform(-4.5, 4.5, (trials, 11))
    trial, time = np.indices(inputs.shape)
    log: dict[str, Any] = {
        "s": states(np.linspace(-5, 5, trials), inputs[:, :-1]),
        "u": inputs,
        "t": time,
        "trial": trial,
    }
    bench = dpjax.Rows({name: np.ravel(values) for name, values in log.items()}, time="t", group="trial")
    plant = dpjax.Component("plant", ["s", "u"], ["next"], bench, model=lambda s, u: 0.83 * s + 0.1 * u)
    failure = dpjax.Failure("next", above=float(np.quantile(highest, 1 - FOR_SMOOTH.rate)))
    loop, field = dpjax.Loop({"s": "next"}, {"s": 0.0}, steps), {"u": u[: FOR_SMOOTH.field_rows]}
    return Problem(dpjax.Study([plant], failure, field=field, loop=loop), FOR_SMOOTH.rate, {}, {})


def slow_loop_problem(seed: int) -> Problem:
    """A lag that moves by 5e-6 of its distance in a pass. Its steady state is its input."""
    rng = np.random.default_rng([seed, 106])
    u, x = rng.uniform(-5, 5, (2, 100))
    bench = {"u": u, "x": x, "y": x + 5e-6 * (u - x)}
    lag = dpjax.Component("lag", ["u", "x"], ["y"], bench, model=lambda u, x: x + 3.5e-6 * (u - x))
    failure, loop = dpjax.Failure("y", above=stats.norm.isf(0.1)), dpjax.Loop({"x": "y"}, {"x": 0.0})
    return Problem(dpjax.Study([lag], failure, field={"u": rng.normal(size=2_000)}, loop=loop), 0.1, {}, {})
