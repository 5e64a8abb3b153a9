"""Honest results that earlier releases save on the other suites' studies, and what today's `verify` says of them.

Run it with --again whenever a method's numbers change. It needs the git history, and keeps the saved results in build/.
"""

import hashlib
import itertools
import json
import subprocess
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import dpjax
from benchmarks import logs, planning, real, released, runner, smooth, unseen, validity
from benchmarks.markdown import invalid, table, where
from benchmarks.released import Recipe
from benchmarks.runner import Record
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.methods.smooth.method import Smooth
from dpjax.problems import Problem
from dpjax.support.sentences import Note
from dpjax.verification import examine

RELEASES = {"7ea586b": "1.0.0", "7e220c6": "1.2.0"}
_MISSED = 0.05  # of the field. More than the overhang that chance gives, which the releases count differently
_RISEN = 1.3  # times a release's published bound, from which a study is one of the hardest
_SPECIAL = {"wild": unseen.wild_problem, "two_state": unseen.two_state_problem, "slight": unseen.slight_shift_problem}


def some(listed: Iterable[Record], count: int) -> Iterator[Record]:
    """So many of each suite, drawn once and for all."""
    suites: dict[str, list[Record]] = {}
    for case in listed:
        suites.setdefault(case["suite"], []).append(case)
    for each in suites.values():
        yield from (each[index] for index in np.random.default_rng(0).permutation(len(each))[:count])


def _most_risen(release: str) -> Iterator[Record]:
    """The smooth method's studies whose bound has risen most since the figures that this release published."""
    lines = subprocess.check_output(["git", "show", f"{release}:benchmarks/results/smooth.jsonl"], cwd=released.ROOT)
    before = {each["key"]: each["f_max"] or 1.0 for each in map(json.loads, lines.splitlines())}
    risen = {each["key"] for each in runner.load("smooth") if (each["f_max"] or 1.0) > _RISEN * before[each["key"]]}
    return (case for case in smooth.cases() if runner.key_of(case) in risen)


def cases() -> Iterator[Record]:
    default = [case for case in validity.cases() if case["method"] == "safeguarded"]
    sources = (*logs.COEFFICIENTS, *["turbine"] * real.available())
    for release, count in zip(RELEASES, (16, 8), strict=True):
        listed = [*some(default, count), *(case | {"method": "paper"} for case in some(default, 2))]
        for seed in runner.seeds(count // 4):
            listed += [{"suite": "log", "method": "safeguarded", "source": each, "seed": seed} for each in sources]
            listed += [{"suite": name, "method": "safeguarded", "seed": seed} for name in _SPECIAL]
        listed += [{"suite": "small", "method": "safeguarded", "seed": seed} for seed in runner.seeds(2 * count)]
        yield from ({"release": release, **case} for case in listed if case["method"] != "paper" or "rows" not in case)
    drawn = list(some(smooth.cases(), 5))
    yield from ({"release": "7e220c6", "method": "smooth", **case} for case in drawn)
    further = (case for case in _most_risen("7e220c6") if case not in drawn)
    yield from ({"release": "7e220c6", "chosen": "hardest", "method": "smooth", **case} for case in further)
    for method in ("safeguarded", "smooth", "paper"):
        yield from (
            {"release": "7e220c6", "suite": "drawn_by_name", "method": method, "seed": s} for s in runner.seeds(6)
        )


def _drawn_by_name(seed: int) -> tuple[Recipe, float]:
    """A stated field and a stochastic model, whose draws those releases seeded by name."""
    rng, rate = np.random.default_rng([seed, 86]), (0.1, 0.02, 0.002)[seed % 3]

    def add(a: np.ndarray, b: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return a + b + rng.normal(0, 0.1, len(a))

    a, b = rng.normal(0, 1.5, (2, 100))
    unit = {"name": "unit", "inputs": ["a", "b"], "outputs": ["y"], "data": {"a": a, "b": b, "y": add(a, b, rng)}}
    failure = {"signal": "y", "above": np.sqrt(2.01) * stats.norm.isf(rate)}
    return {"components": [unit | {"model": add}], "failure": failure, "field": dict.fromkeys("ab", stats.norm())}, rate


def _small(seed: int) -> tuple[Recipe, float]:
    """Few noisy rows, in every other study as repeats on a grid. Here two sound estimates lie furthest apart."""
    rng, rate, repeats = np.random.default_rng([seed, 87]), (0.05, 0.1, 0.2)[seed % 3], bool(seed % 2)
    x = np.repeat(np.linspace(-2.5, 2.5, 21), 3) if repeats else rng.normal(size=40)
    unit = {"name": "unit", "inputs": ["x"], "outputs": ["y"], "data": {"x": x, "y": x + rng.normal(0, 0.25, len(x))}}
    failure = {"signal": "y", "above": np.hypot(1, 0.25) * stats.norm.isf(rate)}
    runs, field = rng.normal(size=200), rng.normal(size=50)
    tables = {"simulation": {"x": runs, "y": runs}, "field": {"x": field}}
    return {"components": [unit | {"repeats": repeats}], "failure": failure, **tables}, rate


_RECIPES = {"drawn_by_name": _drawn_by_name, "small": _small}


def _problem(suite: str, method: str, seed: int, **case: Any) -> Problem:
    if suite == "log":
        return logs.build(case["source"], seed)
    if suite in _SPECIAL:
        return _SPECIAL[suite](seed)
    return (smooth if method == "smooth" else validity).build(suite, seed, **case)


def measure(release: str, **case: Any) -> Record:
    case.pop("chosen", None)
    problem = None
    if case["suite"] in _RECIPES:
        recipe, truth = _RECIPES[case["suite"]](case["seed"])
    else:
        problem = _problem(**case)
        recipe, truth = released.recipe_of(problem.study, with_models=case["method"] == "smooth"), problem.truth
    path = released.sources_of(release) / f"{hashlib.sha256(runner.key_of(case).encode()).hexdigest()[:16]}.json"
    if not path.exists():
        released.call(release, released.save, recipe, case["method"], path)
    if not path.exists():
        return {"f_max": None}
    result, study = dpjax.load_result(path), released.study_from(recipe)
    verdict = examine(result, study)
    assert verdict is not None
    record = {"truth": truth, "f_max": result.f_max, "today": verdict.today and verdict.today.f_max}
    return record | {"reason": verdict.superseded, "fault": verdict.today and _fault(result, verdict.today, problem)}


def _fails_within_reach(problem: Problem) -> float:
    """The share of the field that the real system takes to a failure without leaving a bench."""
    study, signals = problem.study, planning.real_signals(problem)
    with working_on(study):
        method = prepare(study, Settings("smooth"))
    assert isinstance(method, Smooth)
    gaps = np.hstack([reach.gaps(study.inputs_of(name, signals)) for name, reach in method.carrier.reaches.items()])
    return float(np.mean((gaps.max(axis=1) < 0) & study.failure.fails(signals)))


def _fault(saved: dpjax.Result, today: dpjax.Result, problem: Problem | None) -> str | None:
    """A corrected fault that the saved result has."""
    new = {each.code for each in today.warnings if isinstance(each, Note) and each not in saved.warnings}
    if new & {"log", "groups"}:
        return "counted dependent rows as independent"
    if not (today.breakdown and saved.breakdown):
        return None
    if today.breakdown.uncovered > saved.breakdown.uncovered + _MISSED:
        return "missed field outside a bench"
    if saved.method == "smooth" and problem:
        within = _fails_within_reach(problem) if problem.system else problem.truth - saved.breakdown.uncovered
        if within > saved.f_max - saved.breakdown.uncovered:
            return "allowed for fewer failures inside the benches than the real system has"
    return None


def summary() -> str:
    records = [each for each in runner.load("earlier") if each["f_max"] is not None]
    rows, methods = [], ("safeguarded", "smooth", "paper")
    for (commit, release), method, chosen in itertools.product(RELEASES.items(), methods, (None, "hardest")):
        if runs := where(records, release=commit, method=method, chosen=chosen):
            sound = max(each["today"] / each["f_max"] for each in where(runs, fault=None))
            name = f"{method}, {chosen}" if chosen else method
            rows.append((release, name, len(runs), len(where(runs, reason=None)), f"{sound:.2f}"))
    superseded = [each for each in records if each["reason"]]
    faults = [
        (fault or "none known", len(runs := where(superseded, fault=fault)), invalid(runs))
        for fault in dict.fromkeys(each["fault"] for each in superseded)
    ]
    header = ("release", "method", "results", "pass", "today's bound over theirs, at most, without a fault")
    return "\n\n".join([table(header, rows), table(("fault of the superseded", "results", "below the truth"), faults)])


if __name__ == "__main__":
    runner.main("earlier", cases(), measure, __doc__)
