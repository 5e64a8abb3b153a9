"""The tables of `benchmarks.practice`."""

from collections.abc import Collection, Sequence

import numpy as np

from benchmarks import habits, practice, runner
from benchmarks.markdown import invalid, percent, table, where
from benchmarks.runner import Record

_NAMING = {
    "design": practice.DESIGN_ALARMS,
    "clip": {"clipped"},
    "fit": practice.FIT_ALARMS,
    "cause": {"refuted_by_runs"},
    "offset": {"refuted_by_runs"},
}
_ROWS = {
    ("design", "plain"): "**blind design**",
    ("design", "planned"): "with 30 planned rows more",
    ("clip", "plain"): "**clipped sensor**",
    ("fit", "plain"): "**fitted model**, not stated",
    ("fit", "stated"): "with `calibrated`",
    ("fit", "sound"): "a model that never saw the bench",
    ("cause", "plain"): "**common cause**, not stated",
    ("cause", "tested"): "with 30 `system_tests`",
    ("cause", "stated"): "with those and `shared_noise`",
    ("cause", "sound"): "independent noise, with 30 `system_tests`",
    ("offset", "plain"): "**sensor offset**, not stated",
    ("offset", "stated"): "with `accuracy` and 30 `system_tests`",
    ("offset", "sound"): "true sensors",
}


def _runs(study: str, **wanted: str) -> list[Record]:
    """Each case with the outcome of one of its studies."""
    return [each | each[study] for each in where(runner.load("practice"), **wanted)]


def _alarmed(runs: Sequence[Record], codes: Collection[str] = practice.ALARMS) -> list[Record]:
    return [each for each in runs if set(each["alarms"]) & set(codes)]


def _faults(method: str) -> str:
    rows = []
    for (kind, study), label in _ROWS.items():
        runs = _runs(study, kind=kind, method=method)
        named, stopped = _alarmed(runs, _NAMING[kind]), where(runs, f_max=None)
        medians = (f"{np.median(percent(where(runs, rate=rate))):.3g}%" for rate in practice.RATES)
        rows.append(
            (label, len(runs), invalid(runs), invalid(runs) - invalid(named), len(named), len(stopped), *medians)
        )
    truths = (f"F_max, truth {rate:.0%}" for rate in practice.RATES)
    return table(("study", "runs", "false", "false and silent", "cause named", "stopped", *truths), rows)


def smooth() -> str:
    return _faults("smooth")


def default() -> str:
    return _faults("safeguarded")


def sound() -> str:
    kinds = {each: {"kind": "sound", "variant": each} for each in habits.SOUND}
    kinds |= {"hypercube, coarse sensor": {"kind": "coarse"}, "four real rigs": {"kind": "rig"}}
    rows = []
    for label, wanted in kinds.items():
        cells: list[object] = []
        for method in practice.METHODS:
            runs = _runs("plain", method=method, **wanted)
            tested = [] if wanted["kind"] == "coarse" else _runs("tested", method=method, **wanted)
            cells += [invalid(runs), len(_alarmed(runs)), len(_alarmed(tested, {"refuted_by_runs"})) if tested else ""]
        rows.append((label, len(runs), *cells))
    columns = (f"{method}: {each}" for method in ("smooth", "default") for each in ("false", "alarm", "refuted"))
    return table(("bench", "runs", *columns), rows)
