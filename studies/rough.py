"""Components that are not smooth, or whose noise is awkward. Their models know nothing of it."""

from collections.abc import Callable

import numpy as np

import dpjax
from dpjax.problems import Problem

Rough = Callable[[np.ndarray, np.random.Generator], np.ndarray]
# What is added to y = mean(x) + 0.3 sin(2 x₁), for standard normal inputs. The first input is x[:, 0].
FLAWS: dict[str, Rough] = {
    "step": lambda x, rng: 2.0 * (x[:, 0] > 1.6),
    "slanted step": lambda x, rng: 1.5 * (x.sum(axis=1) > 1.5 * np.sqrt(x.shape[1])),
    "small step": lambda x, rng: 0.4 * (x[:, 0] > 0.8),
    "kink": lambda x, rng: 3.0 * np.maximum(x[:, 0] - 1.4, 0),
    "resonance": lambda x, rng: 2.5 / (1 + ((x[:, 0] - 0.7) / 0.15) ** 2),
    "growing noise": lambda x, rng: 0.1 * np.exp(0.7 * x[:, 0]) * rng.normal(size=len(x)),
    "skewed noise": lambda x, rng: 0.4 * rng.exponential(size=len(x)),
}


def rough_problem(flaw: str, dimensions: int, designed: bool, seed: int, rate: float = 0.02) -> Problem:
    rng = np.random.default_rng([seed, 81])

    def model(x: np.ndarray) -> np.ndarray:
        x = x.reshape(len(x), -1)
        return x.mean(axis=1) + 0.3 * np.sin(2 * x[:, 0])

    def real(x: np.ndarray) -> np.ndarray:
        return model(x) + FLAWS[flaw](x, rng)

    bench, field, runs, many = (rng.normal(size=(rows, dimensions)) for rows in (100, 20_000, 500, 400_000))
    if designed:
        bench = 8 * (np.argsort(rng.random(bench.shape), axis=0) + rng.random(bench.shape)) / len(bench) - 4
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": real(bench)}, model=model)
    failure = dpjax.Failure("y", above=float(np.quantile(real(many), 1 - rate)))
    return Problem(dpjax.Study([unit], failure, simulation={"x": runs}, field={"x": field}), rate, {}, {})
