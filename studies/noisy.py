"""Made-up studies in which noise decides: its tail, an outcome of 0 or 1, and a part that is used many times."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

import dpjax
from dpjax.problems import Problem

LAWS = {
    "Gaussian": stats.norm(),
    "uniform": stats.uniform(-(3**0.5), 2 * 3**0.5),
    "Student's t, 4 degrees": stats.t(4, scale=0.5**0.5),
    "log-normal": stats.lognorm(1.0, scale=0.46),
}
# The probability of a 1, for standard normal inputs.
CHANCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "logistic": lambda x: expit(2 * x[:, 0] - 6.3),
    "both ends": lambda x: expit(0.6 * x[:, 0] ** 2 - 5.5),
    "floor": lambda x: 0.008 + 0.6 * expit(4 * x[:, 0] - 10),
    "two inputs": lambda x: expit(1.5 * x[:, 0] + x[:, 1] - 5.7),
}
_FIELD_ROWS = 20_000
_QUANTILES = ndtri((np.arange(20_000) + 0.5) / 20_000)


@functools.cache
def _limit(law: str, rate: float) -> float:
    return brentq(lambda limit: np.mean(LAWS[law].sf(limit - 0.5 * _QUANTILES)) - rate, 0, 100)


def noise_problem(law: str, rows: int, seed: int, rate: float = 0.003) -> Problem:
    """y = 0.5 x + noise of deviation 1. The model has no noise, and the bench is drawn as the field is."""
    rng = np.random.default_rng([seed, 87])
    x = rng.normal(size=rows)
    bench = {"x": x, "y": 0.5 * x + LAWS[law].rvs(rows, random_state=rng)}
    unit = dpjax.Component("unit", ["x"], ["y"], bench, model=lambda x: 0.5 * x)
    failure = dpjax.Failure("y", above=_limit(law, rate))
    return Problem(dpjax.Study([unit], failure, field={"x": rng.normal(size=_FIELD_ROWS)}), rate, {}, {})


def rounded_problem(seed: int, rows: int = 200) -> Problem:
    """y = x + noise of deviation 0.2, read to the nearest half. The bench is a Latin hypercube over ±4 deviations."""
    rng = np.random.default_rng([seed, 90])
    x = 8 * (rng.permutation(rows) + rng.random(rows)) / rows - 4
    bench = {"x": x, "y": np.round(2 * (x + 0.2 * rng.normal(size=rows))) / 2}
    unit = dpjax.Component("unit", ["x"], ["y"], bench, model=lambda x: x)
    study = dpjax.Study([unit], dpjax.Failure("y", above=2.25), field={"x": rng.normal(size=_FIELD_ROWS)})
    return Problem(study, float(ndtr(-2.25 / np.hypot(1, 0.2))), {}, {})


def outcome_problem(chance: str, seed: int, rows: int = 300) -> Problem:
    """A detector that sometimes misses, measured evenly over ±4 deviations. Its model never misses."""
    rng, width = np.random.default_rng([seed, 88]), 1 + (chance == "two inputs")
    x = rng.uniform(-4, 4, (rows, width))
    bench = {"x": x, "miss": 1.0 * (rng.random(rows) < CHANCES[chance](x))}
    unit = dpjax.Component("detector", ["x"], ["miss"], bench, model=lambda x: np.zeros(len(x)))
    truth = float(np.mean(CHANCES[chance](np.random.default_rng(0).normal(size=(1_000_000, width)))))
    field = {"x": rng.normal(size=(_FIELD_ROWS, width))}
    return Problem(dpjax.Study([unit], dpjax.Failure("miss", above=0.5), field=field), truth, {}, {})


def stages_problem(seed: int, stages: int = 12, rows: int = 30, rate: float = 0.01) -> Problem:
    """Equal stages s → s + 0.1 + noise, with one bench for all of them. Their model adds too little."""
    rng, start, step, noise = np.random.default_rng([seed, 89]), 0.3, 0.1, 0.05
    before = np.linspace(-5 * start, 6 * start + stages * step, rows)
    after = before + step + noise * rng.normal(size=rows)
    parts = [
        dpjax.Component(
            f"stage {k}", [f"s{k}"], [f"s{k + 1}"], {f"s{k}": before, f"s{k + 1}": after}, model=lambda s: s + 0.08
        )
        for k in range(stages)
    ]
    failure = dpjax.Failure(f"s{stages}", above=stages * step + ndtri(1 - rate) * np.hypot(start, noise * stages**0.5))
    return Problem(dpjax.Study(parts, failure, field={"s0": start * rng.normal(size=_FIELD_ROWS)}), rate, {}, {})
