"""The families of the smooth method."""

from collections.abc import Callable
from functools import partial

from benchmarks.scorecard import peers
from benchmarks.scorecard.family import BOTH, Family
from dpjax import problems
from dpjax.problems import NAMES, Problem
from studies import fields, lasting, loops, noisy, planning, practice, practice_problems, rare, rigs, rough, unseen

_RATES = (0.01, 0.1)
_PRACTICE = {"function": tuple(practice.FUNCTIONS), "rows": practice_problems.ROWS, "rate": _RATES}
_CAUSES = {"cause": tuple(practice.CAUSES), "rate": _RATES, "rows": practice_problems.ROWS}
_RIGS = {"name": tuple(rigs.RIGS)}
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
    "between-rows": _family(
        "A narrow resonance, a slanted step, a glitch, or a ripple between a grid's levels",
        20,
        lasting.feature_problem,
        {"feature": lasting.FEATURES},
    ),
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
        "A loop from a log, with noise that lasts", 6, lasting.logged_loop_problem, {"noise": ("coloured", "per unit")}
    ),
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
    "units": _family(
        "One to five units stand for a fleet", 24, lasting.specimens_problem, {"units": (1, 3, 5), "grouped": BOTH}
    ),
    "panels": _family("Three real fatigue panels, with `group`", 16, partial(rigs.panels_problem, panels=3), real=True),
    "sorted-sweeps": _family("A sorted sweep with slow noise", 10, lasting.sorted_sweep_problem),
    "averaged-rows": _family("Rows that are means of ten readings", 5, lasting.averaged_problem),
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
