"""Whole commands against those of release 1.0.0, which is taken from the git history. Keep the machine idle.

The turbine case needs that study's path in TURBINE_STUDY.
"""

import compileall
import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import runner
from benchmarks.commands import ROOT, chain, run, write_study
from benchmarks.released import sources_of
from benchmarks.runner import Record
from dpjax import limits, problems

BASELINE = "7ea586b"
LENGTHS = (15, 30, 60, 120)  # of the chains that show how time grows
_REPEATS = 4  # of the turbine's first runs, each with two later ones
_STUDIES = {
    "components": lambda: chain(30),
    "paper": lambda: problems.benchmark("single_four_branch", bench_rows=1000, biased_input=True).study,
    "field": lambda: chain(3, field_rows=limits.TABLE_ROWS),
}


def cases() -> Iterator[Record]:
    yield from ({"name": name} for name in ["turbine"] * ("TURBINE_STUDY" in os.environ) + [*_STUDIES, "growth"])


def _quickest(runs: list[Record]) -> Record:
    """Other work on a shared host only ever adds time."""
    return min(runs, key=lambda each: each["seconds"]) | {"all": [each["seconds"] for each in runs]}


def _turbine(sources: dict[str, Path], folder: Path) -> Record:
    """The two take turns, so that a slow spell of the machine meets both."""
    runs: dict[str, list[Record]] = {}
    for repeat, suffix, label in itertools.product(range(_REPEATS), ("", "_again", "_again"), sources):
        found = run("tune", os.environ["TURBINE_STUDY"], cache=folder / f"{label}{repeat}", source=sources[label])
        runs.setdefault(label + suffix, []).append(found)
    return {key: _quickest(each) for key, each in runs.items()}


def _growth(folder: Path) -> Record:
    """All lengths share their compiled code."""
    runs: dict[str, list[Record]] = {}
    for length in (*LENGTHS, *LENGTHS):
        runs.setdefault(str(length), []).append(run("tune", write_study(chain(length), folder), cache=folder / "cache"))
    return {key: _quickest(each) for key, each in runs.items()}


def measure(name: str) -> Record:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if name == "growth":
            return _growth(folder)
        sources = {"ours": ROOT, "baseline": sources_of(BASELINE)}
        for source in sources.values():
            compileall.compile_dir(source / "dpjax", quiet=1)
        if name == "turbine":
            return _turbine(sources, folder)
        command = ["bound", "--method", "paper"] if name == "paper" else ["tune"]
        study = write_study(_STUDIES[name](), folder)
        runs: dict[str, list[Record]] = {}
        for repeat, label in itertools.product(range(2 if name == "field" else 1), sources):
            found = run(*command, study, cache=folder / f"{label}{repeat}", source=sources[label])
            runs.setdefault(label, []).append(found)
        return {label: _quickest(each) for label, each in runs.items()}


if __name__ == "__main__":
    runner.main("release", cases(), measure, __doc__)
