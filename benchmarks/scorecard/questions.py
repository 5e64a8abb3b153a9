"""The families of the questions that follow a bound. A run's record says whether its answer was right."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import dpjax
from benchmarks.harness.records import Record
from benchmarks.scorecard.family import BOTH, Family
from dpjax import problems
from dpjax.problems import NAMES
from studies import questions, rare


@dataclasses.dataclass(frozen=True)
class Question(Family):
    """Its `build` also asks, and returns the record. `size` says what the record's second figure is."""

    build: Callable[..., Record]  # type: ignore[assignment]
    size: str = ""

    def measure(self, **case: Any) -> Record:
        return self.build(**case)


def _limit(study: dpjax.Study, real_rate: Callable[[float], float], rate: float, method: str) -> Record:
    try:
        limit = dpjax.limit_at(study, rate, method=method).limit
    except dpjax.NoBoundError:
        return {"right": None, "size": None}
    assert limit is not None
    return {"right": bool(real_rate(limit) <= rate), "size": real_rate(limit) / rate}


def _limit_of_a_system(method: str, name: str, rate: float, **options: Any) -> Record:
    return _limit(problems.benchmark(name, **options).study, questions.rate_above(name), rate, method)


def _rare_limit(name: str, seed: int) -> Record:
    system = rare.SYSTEMS[name]
    return _limit(rare.rare_problem(name, seed).study, system.beyond, system.rate, "smooth")


def _comparison(is_doubled: bool, **case: Any) -> Record:
    difference = dpjax.compare(*questions.variants(is_doubled=is_doubled, **case), method="smooth")
    is_right = difference.low > 0 if is_doubled else difference.low <= 0 <= difference.high
    return {"right": is_right, "size": 100 * (difference.high - difference.low)}


def _driver(seed: int, cause: str) -> Record:
    study, leading = questions.driven(seed, cause)
    drivers = dpjax.explain(study, method="smooth").drivers
    return {"right": next(iter(drivers)) == leading, "size": 100 * drivers.get(leading, 0.0)}


_OF_RATE, _WIDTH = "the real rate is {:.2f} of the one asked", "an interval is {:.2f} points wide"
QUESTIONS = {
    "limits": Question(
        "safeguarded",
        "A limit at 10% or 20%: the paper's systems, by the default method",
        24,
        partial(_limit_of_a_system, "safeguarded"),
        {"name": NAMES, "misfit_model": BOTH, "rate": (0.1, 0.2)},
        size=_OF_RATE,
    ),
    "smooth-limits": Question(
        "smooth",
        "A limit at 1% or 0.1%: those, with 20,000 field rows",
        40,
        partial(_limit_of_a_system, "smooth", field_rows=20_000, designed_bench=True),
        {"name": NAMES, "misfit_model": BOTH, "rate": (0.01, 0.001)},
        size=_OF_RATE,
    ),
    "smooth-rare-limits": Question(
        "smooth",
        "A limit at 10⁻⁵ to 10⁻⁸",
        10,
        _rare_limit,
        {"name": [name for name, system in rare.SYSTEMS.items() if system.side == "above"]},
        size=_OF_RATE,
    ),
    "smooth-equals": Question(
        "smooth",
        "No difference between equal systems, with one bench or all tables redrawn",
        40,
        partial(_comparison, False),
        {"name": NAMES, "is_redrawn": BOTH},
        size=_WIDTH,
    ),
    "smooth-doubled": Question(
        "smooth",
        "A rate that doubles from 1%, by one changed component with 100 rows",
        40,
        partial(_comparison, True),
        {"name": NAMES},
        size=_WIDTH,
    ),
    "smooth-drivers": Question(
        "smooth",
        "The leading driver: an input, correlated ones, both ends of one, noise or units",
        42,
        _driver,
        {"cause": questions.CAUSES},
        size="its share is {:.0f}%",
    ),
}
