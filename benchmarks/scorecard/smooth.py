"""The families of the smooth method."""

from collections.abc import Callable
from functools import partial

from benchmarks.scorecard import peers
from benchmarks.scorecard.family import BOTH, Family
from dpjax import problems
from dpjax.problems import NAMES, Problem
from studies import (
    directions,
    fields,
    lasting,
    loops,
    noisy,
    planning,
    practice,
    practice_problems,
    rare,
    rigs,
    rough,
    units,
    unseen,
)

_RATES = (0.01, 0.1)
_PRACTICE = {"function": tuple(practice.FUNCTIONS), "rows": practice_problems.ROWS, "rate": _RATES}
_CAUSES = {"cause": tuple(practice.CAUSES), "rate": _RATES, "rows": practice_problems.ROWS}
_RIGS = {"name": tuple(rigs.RIGS)}
_UNITS = {"effect": tuple(units.EFFECTS), "order": units.ORDERS}
_STATED: dict[str, Callable[[int], Problem]] = {"switch": fields.switch_problem, "angle": fields.angle_problem}
_REAL_USE = {"trips": rigs.trips_problem, "year": rigs.year_problem}

_system = partial(problems.benchmark, field_rows=20_000)
_family = partial(Family, "smooth")
_FAMILIES = {
    "systems": _family(
        "The paper's eight systems, truth 1%",
        64,
        _system,
        {"name": NAMES, "misfit_model": BOTH, "designed_bench": BOTH},
    ),
    "systems-rare": _family(
        "Those with misfit models and a stated field, truths of 0.1% and 0.01%",
        16,
        partial(_system, misfit_model=True, designed_bench=True, stated_field=True),
        {"name": NAMES, "failure_rate": (1e-3, 1e-4)},
    ),
    "off-the-field": _family(
        "Those with a bench off the field, truth 1%",
        16,
        partial(_system, harmless_bench=True),
        {"name": NAMES, "misfit_model": BOTH},
    ),
    "flawed-benches": _family(
        "Random systems, with flawed benches",
        24,
        partial(unseen.unseen_problem, field_rows=5_000),
        {"bench": unseen.BENCHES, "rate": unseen.RATES},
    ),
    "rough": _family(
        "Steps, kinks, resonances and awkward noise, truth 2%",
        56,
        rough.rough_problem,
        {"flaw": tuple(rough.FLAWS), "dimensions": (1, 3), "designed": BOTH},
    ),
    "directions": _family(
        "10 to 50 inputs that act through one to three directions",
        48,
        directions.directions_problem,
        {"response": tuple(directions.RESPONSES), "inputs": (10, 20, 50), "noise": (0.0, 0.03)},
        peers.UNPROJECTED,
    ),
    "ridge": _family(
        "A ridge in 20 inputs, at 10⁻⁸", 20, partial(rare.rare_problem, "ridge, 20 inputs"), {}, peers.UNPROJECTED
    ),
    "series": _family(
        "A series of 100 steps as one input",
        24,
        directions.series_problem,
        {"history": tuple(directions.HISTORIES), "memory": (1, 8, 30)},
        peers.UNPROJECTED,
    ),
    "slanted-steps": _family(
        "A slanted step in 6 or 20 inputs", 40, directions.slanted_step_problem, {"inputs": (6, 20)}, peers.UNPROJECTED
    ),
    "ridge-cliffs": _family(
        "A cliff at the end of a ridge, which one row shows", 24, directions.cliff_problem, {}, peers.UNPROJECTED
    ),
    "no-directions": _family(
        "10 or 30 inputs with no such structure",
        24,
        directions.unstructured_problem,
        {"response": tuple(directions.UNSTRUCTURED), "inputs": (10, 30)},
        peers.UNPROJECTED,
    ),
    "between-rows": _family(
        "A narrow resonance, a slanted step, a glitch, or a ripple between a grid's levels",
        20,
        lasting.feature_problem,
        {"feature": lasting.FEATURES},
    ),
    "resonances": _family("A narrow resonance that some row shows", 40, lasting.shown_resonance_problem),
    "pockets": _family("A pocket, 100 rows", 10, partial(unseen.pocket_problem, rows=100), {"dimensions": (1, 2)}),
    "noise": _family(
        "Noise of four shapes, 100 rows, truth 0.3%",
        16,
        partial(noisy.noise_problem, rows=100),
        {"law": tuple(noisy.LAWS)},
    ),
    "noise-3000": _family(
        "The same, 3,000 rows", 24, partial(noisy.noise_problem, rows=3_000), {"law": tuple(noisy.LAWS)}
    ),
    "outcomes": _family("A yes or no, 300 rows", 12, noisy.outcome_problem, {"chance": tuple(noisy.CHANCES)}),
    "stages": _family("Twelve stages that share a bench of 30 rows", 6, noisy.stages_problem),
    "rigs": _family(
        "Five real rigs, 100 rows, truths of 1% to 2%",
        80,
        partial(rigs.rig_problem, rows=100),
        _RIGS,
        peers.BOOTSTRAP,
        real=True,
    ),
    "rigs-1000": _family(
        "The same, 1,000 rows", 15, partial(rigs.rig_problem, rows=1_000), _RIGS, peers.BOOTSTRAP, real=True
    ),
    "rigs-common": _family(
        "Those rigs, truth 10%",
        10,
        partial(rigs.rig_problem, rate=0.1),
        _RIGS | {"rows": (100, 1_000)},
        peers.BOOTSTRAP,
        real=True,
    ),
    "logs": _family(
        "A logged field, AR(1)", 24, fields.logged_problem, {"coefficient": (0.0, 0.9, 0.99), "rate": (0.1, 0.2)}
    ),
    "turbine-logs": _family(
        "Consecutive hours of the turbine",
        6,
        partial(rigs.real_problem, "turbine", rows=200, rate=0.15, logged=True),
        {"field_rows": (200, 500, 1_000)},
        real=True,
    ),
    "real-use": _family(
        "The car's trips with `group`, and a `complete` turbine year",
        8,
        lambda seed, use: _REAL_USE[use](seed, 100),
        {"use": tuple(_REAL_USE)},
        real=True,
    ),
    "collective": _family("A load collective with `weight` and `complete`", 16, fields.collective),
    "stated-fields": _family(
        "A correlated switch, and a circular angle",
        4,
        lambda seed, field: _STATED[field](seed),
        {"field": tuple(_STATED)},
    ),
    "rare": _family(
        "Sixteen systems, truths of 10⁻⁵ to 10⁻⁸", 32, rare.rare_problem, {"name": tuple(rare.SYSTEMS)}, peers.KRIGING
    ),
    "hidden-regions": _family(
        "Exact components, with a region to which no slope leads", 16, rare.turned_problem, {"name": tuple(rare.HIDDEN)}
    ),
    "loops": _family(
        "Seven loops, truths of 1% and 0.1%",
        28,
        loops.loop_problem,
        {"name": tuple(loops.SYSTEMS), "rate": (0.01, 0.001)},
    ),
    "slow-loop": _family("A steady loop that moves by 5·10⁻⁶ in a pass", 2, lasting.slow_loop_problem),
    "logged-loops": _family(
        "A loop from a log of 30 trials, with coloured noise or an offset per trial",
        28,
        partial(lasting.logged_loop_problem, trials=30),
        {"noise": ("coloured", "per unit")},
    ),
    "wear": _family("Units that wear at their own rates, from a log", 15, units.wear_problem, {"units": (3, 5, 15)}),
    "sound-designs": _family(
        "A sound design, grids among them",
        24,
        practice_problems.design_problem,
        {"design": tuple(practice.SOUND), **_PRACTICE},
    ),
    "designs": _family(
        "A blind design", 12, practice_problems.design_problem, {"design": tuple(practice.BLIND), **_PRACTICE}
    ),
    "designs-planned": _family(
        "The same, with 30 planned rows more",
        12,
        partial(practice_problems.design_problem, planned=True),
        {"design": tuple(practice.BLIND), **_PRACTICE},
    ),
    "clips": _family("A sensor that clips", 18, practice_problems.clip_problem, {"clip": practice.CLIPS, **_PRACTICE}),
    "coarse": _family("A coarse sensor", 12, practice_problems.coarse_problem, {"step": (0.1, 0.5, 1.0), **_PRACTICE}),
    "fits": _family(
        "A fitted model, with `calibrated`",
        14,
        partial(practice_problems.fit_problem, stated=True),
        {"fit": practice.FITS, **_PRACTICE},
    ),
    "fits-unstated": _family(
        "A fitted model, **not stated**",
        7,
        partial(practice_problems.fit_problem, stated=False),
        {"fit": practice.FITS, **_PRACTICE},
    ),
    "causes": _family(
        "A common cause, with `shared_noise`", 5, partial(practice_problems.cause_problem, stated=True), _CAUSES
    ),
    "causes-tested": _family(
        "A common cause, with 30 `system_tests`", 10, partial(practice_problems.cause_problem, tested=True), _CAUSES
    ),
    "causes-unstated": _family("A common cause, **not stated**", 5, practice_problems.cause_problem, _CAUSES),
    "offsets": _family(
        "A sensor's offset, with `accuracy`",
        12,
        partial(practice_problems.offset_problem, stated=True),
        {"offset": tuple(practice.OFFSETS), **_PRACTICE},
    ),
    "offsets-unstated": _family(
        "A sensor's offset, **not stated**",
        4,
        partial(practice_problems.offset_problem, stated=False),
        {"offset": tuple(practice.OFFSETS), **_PRACTICE},
    ),
    **{
        f"units-{count}": _family(
            f"{count} units, with `group`", 45, partial(units.units_problem, units=count), _UNITS, peers.textbook(count)
        )
        for count in (3, 5, 10, 30)
    },
    **{
        f"spread-{count}": _family(
            f"{count} {noun}, with `spread`",
            40,
            partial(units.units_problem, units=count, stated="spread"),
            {"order": units.ORDERS},
            peers.textbook(count, is_stated=True),
        )
        for count, noun in ((1, "unit"), (3, "units"))
    },
    "skewed-units": _family("5 to 30 log-normal units, truth 3%", 42, units.skewed_problem, {"units": (5, 10, 30)}),
    "measured-units": _family(
        "1 to 5 units with neither. The truth is their own",
        24,
        partial(units.units_problem, stated="nothing"),
        {"units": (1, 3, 5), "order": ("in turn", "shuffled")},
    ),
    "unit-outcomes": _family("A yes or no, from 3 to 30 units", 20, units.detector_problem, {"units": (3, 5, 10, 30)}),
    "panels": _family("3, 5 and 10 real fatigue panels", 42, rigs.panels_problem, {"panels": (3, 5, 10)}, real=True),
    "sorted-sweeps": _family("A sorted sweep with slow noise", 40, partial(lasting.sweep_problem, correlation=0.97)),
    "sound-sweeps": _family(
        "A sorted sweep with white noise",
        40,
        partial(lasting.sweep_problem, correlation=0.0),
        peers=peers.shuffled("smooth", lasting.FOR_SMOOTH),
    ),
    "averaged-rows": _family("Means of ten readings, with `averaged`", 20, lasting.averaged_problem),
    "plans": _family(
        "Eight systems and two random ones, after planned rows",
        10,
        partial(planning.planned_problem, "smooth"),
        {"name": (*NAMES, "field", "box")},
        peers.unplanned("smooth"),
    ),
    "rig-plans": _family(
        "Five real rigs, after planned rows",
        5,
        partial(planning.planned_problem, "smooth"),
        _RIGS,
        peers.unplanned("smooth"),
        real=True,
    ),
}
FAMILIES = {f"smooth-{name}": family for name, family in _FAMILIES.items()}
