"""A small design whose real failure rate is a formula: y = x + 1/a + 1/b + noise, for a standard normal x."""

import numpy as np
from scipy import stats
from scipy.stats import qmc

import dpjax

NOISE, LIMIT = 0.05, 4.0
COSTS = {"a": 1.0, "b": 4.0}


def real_rate(values, limit=LIMIT):
    return stats.norm.sf((limit - 1 / values["a"] - 1 / values["b"]) / np.hypot(1, NOISE))


def least_cost(require, limit=LIMIT):
    """By Lagrange, a = 2b."""
    return 9 / (limit - np.hypot(1, NOISE) * stats.norm.isf(require))


def bench(rows=80, seed=0, low=0.5, high=4.0, noise=NOISE):
    rng = np.random.default_rng(seed)
    x, a, b = qmc.scale(qmc.LatinHypercube(3, seed=rng).random(rows), [-6, low, low], [6, high, high]).T
    return {"x": x, "a": a, "b": b, "y": x + 1 / a + 1 / b + noise * rng.normal(size=rows)}


def model(x, a, b):
    return x + 0.7 / a + 0.8 / b


def study(start=1.0, data=None, field=None, costs=COSTS, ends=(0.5, 4.0), limit=LIMIT, model=model):
    part = dpjax.Component("part", ["x", "a", "b"], "y", data or bench(), model=model)
    parameters = {name: dpjax.Parameter(start, ends, costs.get(name)) for name in "ab"}
    field = {"x": stats.norm()} if field is None else field
    return dpjax.Study([part], dpjax.Failure("y", above=limit), field=field, parameters=parameters, draws=20_000)


def optimize(study, require=0.01, **options):
    return dpjax.optimize(study, require=require, method="smooth", **options)
