"""The families of the default method. With 100 rows it never gives under 2.95%, so most truths lie above that."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.special import ndtri

from benchmarks.scorecard import peers
from benchmarks.scorecard.family import BOTH, Family
from dpjax import problems
from dpjax.problems import NAMES, Problem
from studies import fields, lasting, planning, practice, practice_problems, rigs, units, unseen

RATES = (0.05, 0.1, 0.2, 0.3, 0.4)
_PRACTICE: dict[str, Any] = {"rate": 0.1, "field_rows": 1_000}
_SIZES: dict[str, Any] = {"sizes": lasting.FOR_DEFAULT}
_FUNCTIONS = {"function": tuple(practice.FUNCTIONS), "rows": practice_problems.ROWS}
_HIDDEN: dict[str, Callable[[int], Problem]] = {
    "past the bench": lambda seed: unseen.cliff_problem(seed, 1, 100, simulated=False),
    "with a wild cell": unseen.wild_problem,
    "in 8 dimensions": lambda seed: unseen.cliff_problem(seed, 8, 300, simulated=True),
}


def _blind_model(seed: int, rate: float) -> Problem:
    """The model reads far too low, so that the simulation is of no help."""
    return problems.linear_gaussian(field_shift=float(ndtri(0.99) + ndtri(rate)), model_offset=-9, seed=seed)


def _more_rows(seed: int, name: str) -> Problem:
    sizes = {"bench_rows": 1_000, "field_rows": 1_000, "simulation_rows": 1_000}
    if name == "gloomy model":
        return problems.linear_gaussian(model_offset=1.5, seed=seed, **sizes)
    return problems.benchmark(name, seed=seed, **sizes)  # type: ignore[arg-type]


def _rig(seed: int, name: str, rate: float | None = None) -> Problem:
    """A regression smears the two states of the hydraulic rig, so its simulation looks rows up."""
    return rigs.real_problem(name, seed, rate=rate, lookup=name == "hydraulic")


_family = partial(Family, "safeguarded")
FAMILIES = {
    "paper": _family(
        "The paper's eight systems, truth 1%",
        160,
        problems.benchmark,
        {"name": NAMES, "biased_input": BOTH, "misfit_model": BOTH},
        peers.PAPERS_BASELINES,
    ),
    "common-failures": _family(
        "The paper's eight systems, truths of 5% to 40%",
        40,
        partial(problems.benchmark, biased_input=True),
        {"name": NAMES, "failure_rate": RATES},
        peers.LAST_BENCH,
    ),
    "off-the-field": _family(
        "The eight systems, with a bench off the field",
        40,
        partial(problems.benchmark, biased_input=True, harmless_bench=True),
        {"name": NAMES, "failure_rate": RATES},
        peers.LAST_BENCH,
    ),
    "more-rows": _family(
        "Those systems and a pessimistic model, 1,000 rows, truth 1%", 9, _more_rows, {"name": (*NAMES, "gloomy model")}
    ),
    "shifts": _family(
        "y = x, with the field shifted by 1 to 3",
        40,
        problems.linear_gaussian,
        {"field_shift": (1.0, 1.5, 2.0, 2.5, 3.0)},
        peers.PAPERS_METHOD,
    ),
    "blind-models": _family(
        "A shifted field, and a model that never fails", 40, _blind_model, {"rate": RATES}, peers.LAST_BENCH
    ),
    "flawed-benches": _family(
        "Random systems, with flawed benches",
        48,
        unseen.unseen_problem,
        {"bench": unseen.BENCHES, "rate": unseen.RATES},
        peers.LAST_BENCH,
    ),
    "cliffs": _family(
        "A cliff that the bench avoids", 12, lambda seed, cliff: _HIDDEN[cliff](seed), {"cliff": tuple(_HIDDEN)}
    ),
    "clusters": _family("A component with two states", 6, unseen.two_state_problem),
    "pockets": _family("A pocket, 100 rows", 40, partial(unseen.pocket_problem, rows=100), {"dimensions": (1, 2)}),
    "pockets-300": _family(
        "A pocket, 300 rows, also beside three other inputs",
        40,
        partial(unseen.pocket_problem, rows=300),
        {"dimensions": (1, 2), "others": (0, 3)},
    ),
    "logs": _family(
        "A logged field, AR(1)",
        30,
        partial(fields.logged_problem, rows=300),
        {"coefficient": (0.0, 0.9, 0.99), "rate": (0.1, 0.2)},
    ),
    "rigs": _family(
        "Five real rigs, truths of 1% to 2%", 25, _rig, {"name": tuple(rigs.RIGS)}, peers.LAST_BENCH, real=True
    ),
    "rigs-common": _family(
        "Five real rigs, truths of 5% to 40%",
        25,
        _rig,
        {"name": tuple(rigs.RIGS), "rate": RATES},
        peers.LAST_BENCH,
        real=True,
    ),
    "turbine-logs": _family(
        "Consecutive hours of the turbine",
        9,
        partial(rigs.real_problem, "turbine", rate=0.15, logged=True),
        {"field_rows": (200, 500, 1_000)},
        real=True,
    ),
    "designs": _family(
        "A blind design",
        6,
        partial(practice_problems.design_problem, **_PRACTICE),
        {"design": tuple(practice.BLIND), **_FUNCTIONS},
    ),
    "clips": _family(
        "A sensor that clips",
        6,
        partial(practice_problems.clip_problem, **_PRACTICE),
        {"clip": practice.CLIPS, **_FUNCTIONS},
    ),
    "causes-unstated": _family(
        "A common cause, **not stated**",
        5,
        partial(practice_problems.cause_problem, rows=100, **_PRACTICE),
        {"cause": tuple(practice.CAUSES)},
    ),
    "units": _family(
        "3 to 30 units, with `group`",
        48,
        partial(units.units_problem, **_SIZES),
        {"units": (3, 5, 10, 30), "effect": tuple(units.EFFECTS), "order": units.ORDERS},
    ),
    "spread": _family(
        "1 and 3 units, with `spread`", 40, partial(units.units_problem, stated="spread", **_SIZES), {"units": (1, 3)}
    ),
    "panels": _family("3, 5 and 10 real fatigue panels", 42, rigs.panels_problem, {"panels": (3, 5, 10)}, real=True),
    "sorted-sweeps": _family(
        "A sorted sweep with slow noise", 40, partial(lasting.sweep_problem, correlation=0.97, **_SIZES)
    ),
    "sound-sweeps": _family(
        "A sorted sweep with white noise",
        40,
        partial(lasting.sweep_problem, correlation=0.0, **_SIZES),
        peers=peers.shuffled("safeguarded", lasting.FOR_DEFAULT),
    ),
    "averaged-rows": _family("Means of ten readings, with `averaged`", 20, partial(lasting.averaged_problem, **_SIZES)),
    "plans": _family(
        "Flawed benches, after planned rows",
        7,
        partial(planning.planned_problem, "safeguarded"),
        {"name": unseen.BENCHES[1:]},
        peers.unplanned("safeguarded"),
    ),
}
