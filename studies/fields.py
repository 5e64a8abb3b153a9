"""Fields that are no plain sample: logs, a load collective, and distributions that are awkward to draw."""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

import dpjax
from dpjax.problems import Problem

_HOURS, _CLASSES = 5_000, 12  # of the collective, and per signal


def with_field(study: dpjax.Study, field: Any) -> dpjax.Study:
    """Its models are known by the simulation alone."""
    parts = [dataclasses.replace(each, data=study.benches[name]) for name, each in study.components.items()]
    return dpjax.Study(parts, study.failure, simulation=study.simulation, field=field)


def as_independent(study: dpjax.Study) -> dpjax.Study:
    """With the statement, false for a log, that its field rows are independent."""
    return with_field(study, dpjax.Rows(study.field, independent=True))


def autoregression(rng: np.random.Generator, coefficient: float, rows: int) -> np.ndarray:
    """Standard normal in every row."""
    shocks = rng.normal(size=rows) * np.sqrt(1 - coefficient**2)
    return lfilter([1.0], [1.0, -coefficient], shocks, zi=[coefficient * rng.normal()])[0]


def logged_problem(coefficient: float, seed: int, rate: float = 0.1, rows: int = 1_000) -> Problem:
    rng = np.random.default_rng([seed, 82])
    bench, simulated = rng.normal(size=(2, rows))
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": bench}, model=lambda x: x)
    failure, field = dpjax.Failure("y", above=ndtri(1 - rate)), autoregression(rng, coefficient, rows)
    return Problem(dpjax.Study([unit], failure, simulation={"x": simulated}, field={"x": field}), rate, {}, {})


def collective(seed: int, rows: int = 100) -> Problem:
    """Hours in classes of load and speed, on a noisy component. About 3% of them fail."""
    rng, noise = np.random.default_rng([seed, 90]), 0.05

    def heat(load: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return load**2 + 0.5 * speed + 0.2 * np.sin(3 * load * speed)

    hours = (np.floor(rng.beta([2, 3], [4, 3], (_HOURS, 2)) * _CLASSES) + 0.5) / _CLASSES
    classes, counts = np.unique(hours, axis=0, return_counts=True)
    load, speed = rng.random((2, rows))
    bench = {"load": load, "speed": speed, "heat": heat(load, speed) + rng.normal(0, noise, rows)}
    part = dpjax.Component("gear", ["load", "speed"], ["heat"], bench, model=lambda load, speed: load**2 + 0.6 * speed)
    summed = dpjax.Rows({"load": classes[:, 0], "speed": classes[:, 1], "hours": counts}, weight="hours", complete=True)
    limit = float(np.quantile(heat(*hours.T), 0.97))
    study = dpjax.Study([part], dpjax.Failure("heat", above=limit), field=summed)
    return Problem(study, float(np.mean(stats.norm.sf(limit, heat(*hours.T), noise))), {}, {})


def switch_problem(seed: int, rate: float = 0.04, share: float = 0.1, rank: float = 0.4) -> Problem:
    """A switch that is on in this share of the runs, and has this rank correlation with a normal load.

    The truth is that of the Gaussian copula which really gives that rank correlation.
    """
    edge, scores = ndtri(1 - share), ndtri((np.arange(100_000) + 0.5) / 100_000)  # of the load

    def chance_on(correlation: float) -> np.ndarray:
        return ndtr((correlation * scores - edge) / np.sqrt(1 - correlation**2))

    def spearman(correlation: float) -> float:
        return np.mean(chance_on(correlation) * (ndtr(scores) - 0.5)) / np.sqrt(share * (1 - share) / 12)

    on = chance_on(brentq(lambda correlation: spearman(correlation) - rank, 0, 0.999))
    limit = brentq(lambda limit: np.mean(on * (scores + 2 > limit) + (1 - on) * (scores > limit)) - rate, 0, 10)
    unit = dpjax.Component("unit", ["on", "load"], ["y"], model=lambda on, load: load + 2 * on, exact=True)
    field, correlations = {"on": stats.bernoulli(share), "load": stats.norm()}, [("on", "load", rank)]
    study = dpjax.Study([unit], dpjax.Failure("y", above=limit), field=field, correlations=correlations, seed=seed)
    return Problem(study, rate, {}, {})


def angle_problem(seed: int, rate: float = 0.04) -> Problem:
    """An angle in degrees, with a circular distribution."""
    angle = stats.vonmises(15, scale=np.degrees(1))
    unit = dpjax.Component("unit", ["angle"], ["y"], model=lambda angle: angle, exact=True)
    failure = dpjax.Failure("y", above=angle.isf(rate))
    return Problem(dpjax.Study([unit], failure, field={"angle": angle}, draws=10_000, seed=seed), rate, {}, {})
