"""Whole commands against those of release 1.0.0, which is taken from the git history. Keep the machine idle.

The turbine case needs that study's path in TURBINE_STUDY.
"""

import compileall
import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import runner
from benchmarks.commands import ROOT, chain, run, write_study
from benchmarks.runner import Record
from dpjax import limits, problems

BASELINE = "7ea586b"
LENGTHS = (5, 10, 20)  # of the shorter chains, which show how time grows
_REPEATS = 5  # of the turbine's runs, which are short
_STUDIES = {
    "components": lambda: chain(30),
    "paper": lambda: problems.benchmark("single_four_branch", bench_rows=1000, biased_input=True).study,
    "field": lambda: chain(3, field_rows=limits.TABLE_ROWS),
}


def cases() -> Iterator[Record]:
    yield from ({"name": name} for name in ["turbine"] * ("TURBINE_STUDY" in os.environ) + list(_STUDIES))


def _median(runs: list[Record]) -> Record:
    return {key: float(np.median([each[key] for each in runs])) for key in runs[0]}


def _turbine(sources: dict[str, Path], folder: Path) -> Record:
    """The two take turns, so that a slow spell of the machine meets both."""
    runs: dict[str, list[Record]] = {}
    for repeat in range(_REPEATS):
        for label, source in sources.items():
            for key in (label, f"{label}_again"):
                found = run("tune", os.environ["TURBINE_STUDY"], cache=folder / f"{label}{repeat}", source=source)
                runs.setdefault(key, []).append(found)
    return {key: _median(each) for key, each in runs.items()}


def measure(name: str) -> Record:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sources = {"ours": ROOT, "baseline": folder / "source"}
        archive = subprocess.run(["git", "archive", BASELINE, "dpjax"], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(sources["baseline"], filter="data")
        for source in sources.values():
            compileall.compile_dir(source / "dpjax", quiet=1)
        if name == "turbine":
            return _turbine(sources, folder)
        command = ["bound", "--method", "paper"] if name == "paper" else ["tune"]
        study = write_study(_STUDIES[name](), folder)
        record: Record = {
            label: run(*command, study, cache=folder / label, source=source) for label, source in sources.items()
        }
        if name == "components":
            record["shorter"] = [
                run("tune", write_study(chain(length), folder), cache=folder / str(length)) for length in LENGTHS
            ]
        return record


if __name__ == "__main__":
    runner.main("release", cases(), measure, __doc__)
