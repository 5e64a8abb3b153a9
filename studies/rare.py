"""Systems that fail between once in 10⁵ and once in 10⁸ runs. Each truth is a formula or a simple integral."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import ndtr

import dpjax
from dpjax.problems import Problem

ROWS = 150
SPAN = 1e-10  # of each signal's probability lies beyond either end of a bench
_Z = np.linspace(-9, 9, 18_001)
NORMAL = stats.norm()

Function = Callable[[np.ndarray], np.ndarray]  # of the inputs [rows, d]


class System(NamedTuple):
    rate: float
    regions: int
    inputs: dict[str, Any]  # their distributions
    parts: dict[str, tuple[list[str], Function]]  # by their output. The last is "y"
    beyond: Callable[[float], float]  # the probability of failing, given the limit
    inner: dict[str, Any] = {}  # the distributions of the signals between parts
    side: str = "above"  # or "below", or "band" for both signs
    correlations: tuple[tuple[str, str, float], ...] = ()


def _mean_over_normal(values: np.ndarray) -> float:
    return float(trapezoid(values * NORMAL.pdf(_Z), _Z))


def _single(rate: float, regions: int, inputs: list[Any], function: Function, beyond: Any, **more: Any) -> System:
    named = {f"x{index}": each for index, each in enumerate(inputs)}
    return System(rate, regions, named, {"y": (list(named), function)}, beyond, **more)


def _bent(rate: float, regions: int, inputs: int, function: Function, deviation: float = 1.0, **more: Any) -> System:
    """A normal sum of normal inputs, bent so that no plane fits the bench."""

    def beyond(limit: float) -> float:
        return regions * ndtr(-3 * np.arcsinh(limit / 3))

    return _single(rate, regions, [NORMAL] * inputs, lambda x: 3 * np.sinh(function(x) / deviation / 3), beyond, **more)


def _lognormal(*pairs: tuple[Any, float]) -> Any:
    """The product of these log-normal ones, each to its power."""
    deviation = np.hypot.reduce([power * each.args[0] for each, power in pairs])
    return stats.lognorm(deviation, scale=np.prod([each.median() ** power for each, power in pairs]))


def _product(limit: float) -> float:
    """That |a b| exceeds it, for two standard normal numbers."""
    return _mean_over_normal(2 * ndtr(-limit / np.maximum(np.abs(_Z), 1e-9)))


def _branches(x: np.ndarray) -> np.ndarray:
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
    return np.maximum(np.abs(along) - 0.2 * across**2, np.abs(across))


def _decoy(x: np.ndarray) -> np.ndarray:
    """Near the origin only the first input matters. Most failures come from the second."""
    return 0.9 * x[:, 0] + 3 * np.logaddexp(0, 3 * (x[:, 1] - 4.6))


def _systems() -> dict[str, System]:
    load, strength = dpjax.distribution("lognorm", mean=100, std=20), dpjax.distribution("lognorm", mean=300, std=30)
    wind, wall = dpjax.distribution("gumbel_r", mean=40, std=8), stats.norm(200, 15)
    force, arm, width, depth = (
        dpjax.distribution("lognorm", mean=m, std=s) for m, s in ((5, 1), (2, 0.1), (3, 0.2), (4, 0.2))
    )
    moment, slopes = _lognormal((force, 1), (arm, 1)), 1 / np.arange(2, 22) ** 0.5
    eight, pearson = {f"x{index}": NORMAL for index in range(8)}, 2 * np.sin(np.pi * np.array([0.6, -0.3]) / 6)
    names = list(eight)

    def level(x: np.ndarray) -> np.ndarray:
        return x.sum(axis=1) / x.shape[1] ** 0.5

    return {
        "load over strength": _single(
            1e-6, 1, [load, strength], lambda x: x[:, 0] / x[:, 1], _lognormal((load, 1), (strength, -1)).sf
        ),
        "Gumbel wind": _single(
            1e-5, 1, [wind, wall], lambda x: x[:, 0] - x[:, 1], lambda c: _mean_over_normal(wind.sf(c + 200 + 15 * _Z))
        ),
        "ridge, 10 inputs": _bent(1e-7, 1, 10, level),
        "ridge, 20 inputs": _bent(1e-8, 1, 20, lambda x: x @ slopes, np.hypot.reduce(slopes)),
        "correlated": _bent(
            1e-7, 1, 3, level, np.sqrt(1 + 2 * pearson.sum() / 3), correlations=(("x0", "x1", 0.6), ("x1", "x2", -0.3))
        ),
        "sum of lifetimes": _single(
            1e-6, 1, [stats.gamma(3)] * 6, lambda x: x.sum(axis=1), stats.gamma(18).cdf, side="below"
        ),
        "sphere": _single(1e-5, 1, [NORMAL] * 4, lambda x: np.sum(x**2, axis=1), stats.chi2(4).sf),
        "parabola": _single(
            1e-7,
            2,
            [NORMAL] * 2,
            lambda x: x[:, 1] + 0.25 * x[:, 0] ** 2,
            lambda c: _mean_over_normal(ndtr(_Z**2 / 4 - c)),
        ),
        "band": _bent(1e-6, 2, 5, level, side="band"),
        "decoy": _single(
            1e-6, 2, [NORMAL] * 2, _decoy, lambda c: _mean_over_normal(ndtr((_decoy(np.outer(_Z, [0, 1])) - c) / 0.9))
        ),
        "three planes": _single(
            1e-7,
            3,
            [NORMAL] * 12,
            lambda x: x.reshape(-1, 3, 4).sum(axis=2).max(axis=1) / 2,
            lambda c: -np.expm1(3 * np.log1p(-ndtr(-c))),
        ),
        "four branches": _single(
            1e-6,
            4,
            [NORMAL] * 2,
            _branches,
            lambda c: 2 * ndtr(-c) + _mean_over_normal((np.abs(_Z) < c) * 2 * ndtr(-c - 0.2 * _Z**2)),
        ),
        "product": _single(1e-7, 4, [NORMAL] * 2, lambda x: x.prod(axis=1), _product, side="band"),
        "beam, 2 parts": System(
            1e-7,
            1,
            {"force": force, "arm": arm, "width": width, "depth": depth},
            {
                "moment": (["force", "arm"], lambda x: x.prod(axis=1)),
                "y": (["moment", "width", "depth"], lambda x: x[:, 0] / x[:, 1] / x[:, 2] ** 2),
            },
            _lognormal((moment, 1), (width, -1), (depth, -2)).sf,
            {"moment": moment},
        ),
        "line, 3 parts": System(
            1e-5,
            1,
            eight,
            {
                "u": (names[:4], level),
                "v": (["u", *names[4:6]], level),
                "y": (["v", *names[6:]], lambda x: np.sinh(level(x) / 3)),
            },
            lambda c: ndtr(-3 * np.arcsinh(c)),
            {"u": NORMAL, "v": NORMAL},
        ),
        "join, 3 parts": System(
            1e-8,
            4,
            eight,
            {"u": (names[:4], level), "v": (names[4:], level), "y": (["u", "v"], lambda x: x.prod(axis=1))},
            _product,
            {"u": NORMAL, "v": NORMAL},
            "band",
        ),
    }


def _beside(rate: float, inputs: int, hidden: Function, share: float) -> System:
    """The last input leads to a limit, and most failures come from a region where `hidden` is above 0."""

    def function(x: np.ndarray) -> np.ndarray:
        return np.maximum(x[:, -1], 10 * (hidden(x) > 0) - 10 * (hidden(x) <= 0))

    return _single(rate, 2, [NORMAL] * inputs, function, lambda c: 1 - (1 - share * (c < 10)) * ndtr(c))


SYSTEMS = _systems()
# No slope leads to these regions, so they break the smooth method's assumption and serve as exact components only.
HIDDEN = {
    "a step in 1 of 20 inputs": _beside(3e-7, 20, lambda x: x[:, 0] - 5, ndtr(-5)),
    "a step in 2 of 10 inputs": _beside(1.2e-7, 10, lambda x: x[:, :2].min(axis=1) - 3.4, ndtr(-3.4) ** 2),
    "a slab 0.02 deviations thin": _beside(3e-6, 3, lambda x: 0.01 - np.abs(x[:, 0] - 4), ndtr(4.01) - ndtr(3.99)),
    "a ball of radius 0.3, in 3 inputs": _beside(
        1.3e-6, 4, lambda x: 0.09 - np.sum((x[:, :3] - [-3, 2.5, 1.5]) ** 2, axis=1), stats.ncx2(3, 17.5).cdf(0.09)
    ),
}


def failure_of(system: System, rate: float) -> dpjax.Failure:
    ends = (-1e3 if system.side == "above" else 1e-3), 1e3
    with np.errstate(all="ignore"):
        limit = brentq(lambda each: system.beyond(each) - rate, *ends, xtol=1e-12)
    return dpjax.Failure("y", **({"above": limit, "below": -limit} if system.side == "band" else {system.side: limit}))


def _misfit(function: Function, laws: list[Any], rng: np.random.Generator) -> Function:
    """A wrong gain and offset, a wave across all inputs, and a twist of two. Each is about a fifth of the spread."""
    spread = np.std(function(np.column_stack([each.rvs(2_000, random_state=rng) for each in laws])))
    (gain, offset, twist), phase = rng.choice([-1, 1], 3) * rng.uniform(0.5, 1.5, 3), rng.uniform(0, 2 * np.pi)
    (middle, scale), across = np.array([(each.mean(), each.std()) for each in laws]).T, rng.normal(size=len(laws))

    def model(x: np.ndarray) -> np.ndarray:
        z = (x - middle) / scale
        wave = np.sin(z @ across / np.linalg.norm(across) / 2 + phase)
        return (1 + 0.05 * gain) * function(x) + 0.2 * spread * (
            offset + wave + twist * np.tanh(z[:, 0] / 4) * z[:, -1] / 2
        )

    return model


def rare_problem(
    name: str, seed: int, rate: float | None = None, noise: float = 0.0, span: float = SPAN, exact: bool = False
) -> Problem:
    """`noise` is on the benches' readings of y, in deviations of y. `exact` components need no bench."""
    system, rng = (SYSTEMS | HIDDEN)[name], np.random.default_rng([seed, 91])
    laws, components, truths, models = system.inputs | system.inner, [], {}, {}
    for output, (inputs, function) in system.parts.items():
        own = [laws[each] for each in inputs]
        ends = np.array([(each.ppf(span), each.isf(span)) for each in own])
        rows = stats.qmc.scale(stats.qmc.LatinHypercube(len(own), seed=rng).random(ROWS), *ends.T)
        truths[output], models[output] = function, function if exact else _misfit(function, own, rng)
        spread = np.std(function(np.column_stack([each.rvs(2_000, random_state=rng) for each in own])))
        read = function(rows) + noise * spread * (output == "y") * rng.standard_normal(ROWS)
        bench = None if exact else dict(zip(inputs, rows.T, strict=True)) | {output: read}
        components.append(
            dpjax.Component(f"to {output}", inputs, [output], bench, model=_by_columns(models[output]), exact=exact)
        )
    rate = rate or system.rate
    study = dpjax.Study(components, failure_of(system, rate), field=system.inputs, correlations=system.correlations)
    return Problem(study, rate, truths, models)  # type: ignore[arg-type]


def turned_problem(name: str, seed: int) -> Problem:
    """One of `HIDDEN` as an exact component, with its inputs swapped and mirrored.

    dpjax samples a tail with one fixed stream of random numbers. This meets that stream from another side.
    """
    system, rng = HIDDEN[name], np.random.default_rng([seed, 92])
    inputs, function = system.parts["y"]
    order, signs = rng.permutation(len(inputs)), rng.choice([-1, 1], len(inputs))
    unit = dpjax.Component(
        "unit", inputs, ["y"], model=_by_columns(lambda x: function(signs * x[:, order])), exact=True
    )
    study = dpjax.Study([unit], failure_of(system, system.rate), field=system.inputs, seed=seed)
    return Problem(study, system.rate, {}, {})


def with_plain_draws(study: dpjax.Study) -> dpjax.Study:
    """The same field from a sampler, whose tail cannot be searched."""
    components = [
        dataclasses.replace(each, data=study.benches[name], model=study.callable_model(name))
        for name, each in study.components.items()
    ]
    return dpjax.Study(components, study.failure, field=lambda rng, rows: study.whole_field)


def _by_columns(function: Function) -> Callable[..., np.ndarray]:
    return lambda *columns: function(np.column_stack(columns))
