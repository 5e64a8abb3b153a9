"""A fleet of units that differ from each other, of which a bench has a few."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import ndtr

import dpjax
from dpjax.problems import Problem
from studies.lasting import FOR_SMOOTH, TRUTH_ROWS, Sizes, bench_inputs, curve, line, single

_SPREAD, _NOISE = 0.6, 0.1
# A unit's effect is a standard normal combination of these shapes [shapes, points].
EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "offset": lambda x: np.full((1, len(x)), _SPREAD),
    "gain": lambda x: _SPREAD / 7.5 * (curve(x) + 5)[None],
    "curve": lambda x: _SPREAD / np.sqrt(2) * np.array([wave(k * x) for k in (0.4, 0.9) for wave in (np.sin, np.cos)]),
}
ORDERS = ("in turn", "shuffled", "one sweep each")


def _amounts(seed: int, units: int, effect: str) -> np.ndarray:
    """[units, shapes], of the measured ones."""
    return np.random.default_rng([seed, 107]).normal(size=(units, len(EFFECTS[effect](np.zeros(1)))))


def units_problem(
    seed: int,
    units: int,
    effect: str = "offset",
    order: str = "in turn",
    stated: str = "group",
    sizes: Sizes = FOR_SMOOTH,
) -> Problem:
    """`stated` is "group", "spread" (with the group), or "nothing". Then the truth is that of the measured units."""
    rng, measured = np.random.default_rng([seed, 101]), _amounts(seed, units, effect)

    def real(x: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return curve(x) + np.sum(amounts.T * EFFECTS[effect](x), axis=0) + _NOISE * rng.normal(size=len(x))

    serial, points = np.arange(sizes.bench_rows) * units // sizes.bench_rows, bench_inputs(rng, sizes)
    if order == "shuffled":
        serial = rng.permutation(serial)
    elif order == "one sweep each":
        points = points[np.lexsort([points, serial])]
    table = {"x": points, "y": real(points, measured[serial]), "serial": serial}
    x, fleet = rng.normal(size=TRUTH_ROWS), rng.normal(size=(TRUTH_ROWS, measured.shape[1]))
    y = real(x, measured[rng.integers(units, size=len(x))] if stated == "nothing" else fleet)
    bench = dpjax.Rows(table, group=None if stated == "nothing" else "serial")
    return single(sizes, x, y, bench, line, spread={"y": _SPREAD} if stated == "spread" else None)


def skewed_problem(seed: int, units: int, rate: float = 0.03) -> Problem:
    """The units' offsets are log-normal, with their long side toward failure. They cause most of the variance."""
    rng, sizes = np.random.default_rng([seed, 110]), FOR_SMOOTH._replace(rate=rate)

    def real(x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return curve(x) + 5 * np.exp(0.4 * offsets) + _NOISE * rng.normal(size=len(x))

    serial, points = np.arange(sizes.bench_rows) % units, bench_inputs(rng, sizes)
    table = {"x": points, "y": real(points, rng.normal(size=units)[serial]), "serial": serial}
    x, fleet = rng.normal(size=(2, TRUTH_ROWS))
    return single(sizes, x, real(x, fleet), dpjax.Rows(table, group="serial"), line)


def textbook_bound(study: dpjax.Study, seed: int, units: int, effect: str, is_stated: bool) -> float:
    """It knows each measured unit's effect and all else, and draws only the fleet's mean and deviation."""
    x, limit = stats.norm.ppf(np.linspace(0, 1, 1_001)[1::2]), study.failure.above  # type: ignore[union-attr]
    effects, quantiles = _amounts(seed, units, effect) @ EFFECTS[effect](x), stats.qmc.Sobol(2, rng=0).random(2_048)
    deviation = np.full((1, 1), _SPREAD)
    if not is_stated:
        deviation = effects.std(axis=0, ddof=1) * np.sqrt((units - 1) / stats.chi2.ppf(quantiles[:, :1], units - 1))
    mean = curve(x) + effects.mean(axis=0) + deviation * stats.norm.ppf(quantiles[:, 1:]) / np.sqrt(units)
    return float(np.quantile(ndtr((mean - limit) / np.hypot(deviation, _NOISE)).mean(axis=1), 0.95))


def detector_problem(seed: int, units: int, sizes: Sizes = FOR_SMOOTH) -> Problem:
    """A yes or no, whose threshold differs from unit to unit."""
    rng, rows = np.random.default_rng([seed, 108]), max(sizes.bench_rows, 300)
    edge = stats.norm.isf(3 * sizes.rate) * np.sqrt(1 + _SPREAD**2 + 0.5**2)

    def misses(x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return 1.0 * (x + _SPREAD * offsets + 0.5 * rng.normal(size=len(x)) > edge)

    serial, points = np.arange(rows) % units, bench_inputs(rng, sizes._replace(bench_rows=rows))
    bench = dpjax.Rows(
        {"x": points, "y": misses(points, rng.normal(size=units)[serial]), "serial": serial}, group="serial"
    )
    field = {"x": rng.normal(size=sizes.field_rows)}
    simulation = {"x": field["x"][:500], "y": np.zeros(500)}
    unit, failure = dpjax.Component("unit", ["x"], ["y"], bench), dpjax.Failure("y", above=0.5)
    return Problem(dpjax.Study([unit], failure, field=field, simulation=simulation), 3 * sizes.rate, {}, {})


def wear_problem(seed: int, units: int, steps: int = 20) -> Problem:
    """Each unit wears at a rate of its own, and the bench is a log of a few."""
    rng = np.random.default_rng([seed, 109])

    def wear(count: int, steps: int) -> np.ndarray:
        gains = 1 + 0.1 * rng.normal(size=(count, 1)) + 0.02 * rng.normal(size=(count, steps))
        return np.cumsum(np.column_stack([rng.uniform(-1, 1, count), gains]), axis=1)

    logged, fleet = wear(units, steps + 10), wear(TRUTH_ROWS, steps)
    serial, time = np.indices(logged.shape)
    log = dpjax.Rows({"wear": logged.ravel(), "t": time.ravel(), "serial": serial.ravel()}, time="t", group="serial")
    part = dpjax.Component("part", ["wear"], ["worn"], log, model=lambda wear: wear + 1.0)
    failure, loop = dpjax.Failure("worn", above=steps + 4.0), dpjax.Loop({"wear": "worn"}, {"wear": "new"}, steps)
    study = dpjax.Study([part], failure, field={"new": fleet[:5_000, 0]}, loop=loop)
    return Problem(study, float(np.mean(fleet[:, -1] > failure.above)), {}, {})
