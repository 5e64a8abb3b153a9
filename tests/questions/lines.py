"""y = 2a + b + noise, whose rates are formulas."""

import numpy as np
from scipy import stats
from scipy.stats import qmc

import dpjax

NOISE = 0.1
DEVIATION = np.sqrt(5 + NOISE**2)
STATED = {"a": stats.norm(), "b": stats.norm()}


def bench(function=lambda a, b: 2 * a + b, seed=0, noise=NOISE, span=6.0):
    rng = np.random.default_rng(seed)
    a, b = (span * (2 * qmc.LatinHypercube(2, seed=rng).random(100) - 1)).T
    return {"a": a, "b": b, "y": function(a, b) + noise * rng.normal(size=100)}


def rows(count, seed=1):
    return dict(zip("ab", np.random.default_rng(seed).normal(size=(2, count)), strict=True))


def study(failure=None, data=None, field=STATED, **options):
    part = dpjax.Component("part", ["a", "b"], "y", data or bench(), model=lambda a, b: 1.7 * a + b)
    return dpjax.Study([part], failure or dpjax.Failure("y", above=4.0), field=field, draws=20_000, **options)
