"""Running a benchmark's jobs, resumably: each finished job is one line of results/NAME.jsonl."""

import argparse
import contextlib
import functools
import json
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import dpjax
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.support.atomic import write_atomically
from dpjax.support.cache import keep_compilations
from dpjax.tuning.parallel import run_jobs

RESULTS = Path(__file__).parent / "results"
SEEDS = range(2349, 2354)  # the paper's. The method was developed on seeds below 1,000.


def seeds(count: int) -> range:
    """The reported seeds. FIRST_SEED=0 gives development seeds in their place."""
    first = int(os.environ.get("FIRST_SEED", SEEDS[0]))
    return range(first, first + count)


Record = dict[str, Any]


def load(name: str, folder: Path = RESULTS) -> list[Record]:
    path = folder / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    records = (json.loads(line) for line in lines if line.endswith("}"))
    return list({record["key"]: record for record in records}.values())  # a case's last line counts


def commit() -> str:
    """The last that changed the package. A plus marks changes since then."""

    def git(*arguments: str) -> str:
        return subprocess.run(
            ["git", *arguments, "dpjax"], cwd=RESULTS.parents[1], capture_output=True, text=True
        ).stdout

    return (git("log", "-1", "--abbrev=7", "--format=%h").strip() or "unknown") + "+" * bool(
        git("status", "--porcelain")
    )


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return platform.processor()


def _line(record: Record) -> str:
    return json.dumps(record, separators=(",", ":")) + "\n"


def key_of(case: Record) -> str:
    return " ".join(f"{name}={value}" for name, value in case.items())


def tuned(study: dpjax.Study, **options: Any) -> float | None:
    """F_max from `tune`, or None for a refusal."""
    try:
        return dpjax.tune(study, progress=False, **options).f_max
    except dpjax.NoBoundError:
        return None


def floor(study: dpjax.Study, method: str = "safeguarded") -> float:
    """What no tuning goes below. A refusal counts as 1."""
    try:
        with working_on(study):
            return min(prepare(study, Settings(method)).floor, 1.0)
    except dpjax.NoBoundError:
        return 1.0


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


@functools.cache
def _take_a_core() -> None:
    """Workers that each spread over all cores only get in each other's way. A lock lasts as long as its worker."""
    import fcntl

    for core in sorted(os.sched_getaffinity(0)):
        with contextlib.suppress(BlockingIOError):
            lock = os.open(Path(tempfile.gettempdir(), f"dpjax-core-{os.getuid()}-{core}"), os.O_CREAT | os.O_RDWR)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.sched_setaffinity(0, {core})
            return


def _on_one_core(measure: Callable[..., Record], case: Record) -> Record:
    if hasattr(os, "sched_setaffinity"):
        _take_a_core()
    keep_compilations()
    return measure(**case)


def main(name: str, cases: Iterable[Record], measure: Callable[..., Record], description: str | None) -> None:
    """Call `measure(**case)` for each case that has no line yet."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", default="", metavar="REGEX", help="run the cases that match, such as 'seed=2349'")
    parser.add_argument("--list", action="store_true", help="print the cases that would run")
    parser.add_argument("--workers", type=int, default=1, help="processes; keep 1 where times are compared")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder, to measure afresh")
    parser.add_argument("--again", action="store_true", help="also run the cases that another commit has measured")
    options, today = parser.parse_args(), commit()
    keep_compilations()
    done = {
        record["key"] for record in load(name, options.results) if record.get("commit") == today or not options.again
    }
    waiting = {key: case for case in cases if (key := key_of(case)) not in done and re.search(options.only, key)}
    if options.list:
        print("\n".join(waiting))
        return
    options.results.mkdir(parents=True, exist_ok=True)
    path, stamp = options.results / f"{name}.jsonl", {"commit": today, "processor": _processor()}
    jobs = {
        key: functools.partial(_on_one_core, measure, case)
        if options.workers > 1
        else functools.partial(measure, **case)
        for key, case in waiting.items()
    }
    for count, (key, record) in enumerate(run_jobs(jobs, options.workers, options.scheduler), 1):
        if isinstance(record, Exception):
            raise record
        with path.open("a") as file:
            file.write(_line({"key": key} | stamp | waiting[key] | _rounded(record)))
        print(f"{count}/{len(jobs)} {key}", flush=True)
    if jobs and options.again:
        write_atomically(path, "".join(map(_line, load(name, options.results))).encode())
