"""Blind designs, clipped sensors, fitted models, common causes and offsets, beside sound benches."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import dpjax
from benchmarks import habits, real, runner
from benchmarks.runner import Record
from dpjax.evidence.system_runs import Refuted
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.support.sentences import Note
from dpjax.system import columns

RATES = (0.01, 0.1)
METHODS = {"smooth": 20_000, "safeguarded": 1_000}  # and their field rows
STEPS = {"a step of 0.1": 0.1, "a step of 0.5": 0.5, "a step of 1": 1.0}
DESIGN_ALARMS = {"two_levels", "in_step", "never_together", "few_curves"}
FIT_ALARMS = {"matches_bench", "looks_fitted"}
ALARMS = {*DESIGN_ALARMS, *FIT_ALARMS, "clipped", "refuted_by_runs"}
_BENCHES = ((300, 0.3), (100, 0.05))  # rows and noise, for even and odd seeds
_KINDS = {
    "design": habits.BLIND,
    "clip": habits.CLIPS,
    "fit": habits.FITS,
    "offset": habits.OFFSETS,
    "sound": habits.SOUND,
    "coarse": STEPS,
}


def cases() -> Iterator[Record]:
    for method, rate in itertools.product(METHODS, RATES):
        common = {"method": method, "rate": rate}
        for (kind, variants), function, seed in itertools.product(_KINDS.items(), habits.FUNCTIONS, runner.seeds(2)):
            yield from (
                {"kind": kind, "variant": each, "function": function, "seed": seed, **common} for each in variants
            )
        for variant, seed in itertools.product(habits.CAUSES, runner.seeds(6)):
            yield {"kind": "cause", "variant": variant, "seed": seed, **common}
    for method, name, seed in itertools.product(METHODS, real.RIGS if real.available() else (), runner.seeds(20)):
        yield {"kind": "rig", "variant": name, "seed": seed, "method": method}


def judged(study: dpjax.Study, method: str) -> Record:
    """The floor, which no tuning goes below, and the alarms that `check` raises. A refusal has no floor."""
    try:
        with working_on(study):
            prepared = prepare(study, Settings(method))
            codes = {each.code for each in prepared.findings() if isinstance(each, Note)}
        return {"f_max": min(prepared.floor, 1.0), "alarms": sorted(codes & ALARMS)}
    except Refuted:
        return {"f_max": None, "alarms": ["refuted_by_runs"]}
    except dpjax.NoBoundError:
        return {"f_max": None, "alarms": judged_for_planning(study, method)}


def judged_for_planning(study: dpjax.Study, method: str) -> list[str]:
    try:
        with working_on(study):
            found = prepare(study, Settings(method, planning=True)).findings()
    except dpjax.NoBoundError:
        return []
    return sorted({each.code for each in found if isinstance(each, Note)} & ALARMS)


def _planned(case: habits.Case, study: dpjax.Study, method: str, rng: np.random.Generator) -> dpjax.Study:
    """With 30 more rows, where `plan` wants them."""
    points = dpjax.plan(study, rows=30, costs={"field": np.inf}, method=method).points["unit"]
    new = points | case.system(points, rng)
    return study.with_data("unit", {name: np.append(each, new[name]) for name, each in study.benches["unit"].items()})


def _studies(kind: str, variant: str, seed: int, method: str, rate: float, function: str = "") -> dict[str, Any]:
    """The study as it comes is `plain`."""
    rng, (rows, noise) = np.random.default_rng([seed, 93, *(variant + function).encode()]), _BENCHES[seed % 2]
    study_of = functools.partial(habits.Case.study, rate=rate, rows=METHODS[method], seed=int(rng.integers(2**31)))
    if kind == "design":
        study = study_of(case := habits.designed(variant, function, rows, noise, rng))
        return {"plain": study, "planned": _planned(case, study, method, rng)}
    if kind == "clip":
        return {"plain": study_of(habits.clipped(variant, function, rows, noise, rate, rng))}
    if kind == "coarse":
        return {"plain": study_of(habits.coarse(STEPS[variant], function, rows, noise, rng))}
    if kind == "sound":
        case = habits.designed(variant, function, rows, noise, rng)
        return {"plain": study_of(case), "tested": study_of(case, tested=True)}
    if kind == "fit":
        case, sound = habits.fitted(variant, function, rows, noise + 0.5, rng)
        stated = case._replace(parts=[dataclasses.replace(each, calibrated=True) for each in case.parts])
        return {"plain": study_of(case), "stated": study_of(stated), "sound": study_of(sound)}
    if kind == "offset":
        case, sound = habits.offset(variant, function, rows, noise, copy.deepcopy(rng), stated=False)
        stated, _ = habits.offset(variant, function, rows, noise, rng, stated=True)
        studies = {"plain": study_of(case), "sound": study_of(sound)}
        return studies | {"stated": study_of(stated, accuracy=True, tested=True)}
    case, sound = (habits.common_cause(variant, rows, copy.deepcopy(rng), each) for each in (False, True))
    return {
        "plain": study_of(case),
        "tested": study_of(case, tested=True),
        "stated": study_of(case, tested=True, shared_noise=[[each.name for each in case.parts]]),
        "sound": study_of(sound, tested=True),
    }


def _rig(name: str, seed: int, method: str) -> Record:
    problem = real.rig_problem(name, seed, (100, 300)[seed % 2])
    study, table = problem.study, real.measurements(real.RIGS[name].file)
    runs = real.rows_of(table, np.random.default_rng([seed, 94]).permutation(len(table[study.failure.signals[0]]))[:30])
    parts = [dataclasses.replace(each, data=study.benches[part]) for part, each in study.components.items()]
    field = columns.take(study.field, np.arange(min(study.whole_field_rows, METHODS[method])))
    studies = (
        dpjax.Study(parts, study.failure, simulation=study.simulation, field=field, system_tests=e)
        for e in (None, runs)
    )
    return {"truth": problem.truth} | {
        key: judged(each, method) for key, each in zip(("plain", "tested"), studies, strict=True)
    }


def measure(**case: Any) -> Record:
    if case["kind"] == "rig":
        return _rig(case["variant"], case["seed"], case["method"])
    return {"truth": case["rate"]} | {key: judged(each, case["method"]) for key, each in _studies(**case).items()}


if __name__ == "__main__":
    runner.main("practice", cases(), measure, __doc__)
