"""Running a suite's cases side by side. Each is stored as it ends, so a run that is stopped goes on where it was."""

import argparse
import contextlib
import fcntl
import functools
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.harness import records
from benchmarks.harness.records import Record
from dpjax.support.cache import keep_compilations
from dpjax.tuning.parallel import run_jobs
from studies import rigs

FIRST_SEED = 2349  # the paper's. The methods were developed on seeds below 1,000


class Group(NamedTuple):
    """Cases that are measured, and replaced, together."""

    measure: Callable[..., Record]  # takes a case's values as keywords
    cases: Sequence[dict[str, Any]]
    real: bool = False  # needs the folder REAL_DATA
    alone: bool = False  # needs all cores


def parser(description: str | None, groups: Collection[str]) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, epilog=f"names: {', '.join(groups)}")
    made.add_argument("--only", nargs="+", choices=groups, default=groups, metavar="NAME", help="run only these")
    made.add_argument("--workers", type=int, default=os.cpu_count(), help="processes (default: one for each core)")
    made.add_argument("--accept", action="store_true", help="make the new figures the committed ones")
    return made


@functools.cache
def _take_a_core() -> None:
    """Workers that each spread over all cores only get in each other's way. A lock lasts as long as its worker."""
    threadpool_limits(1)
    for core in sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else ():
        with contextlib.suppress(BlockingIOError):
            lock = os.open(Path(tempfile.gettempdir(), f"dpjax-core-{os.getuid()}-{core}"), os.O_CREAT | os.O_RDWR)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.sched_setaffinity(0, {core})
            return


def _measured(name: str, measure: Callable[..., Record], case: dict[str, Any], parent: int) -> Record:
    if os.getpid() != parent:
        _take_a_core()
    keep_compilations()
    began = time.perf_counter()
    return {"group": name, "case": case} | measure(**case) | {"took": round(time.perf_counter() - began, 1)}


def _key(name: str, case: dict[str, Any]) -> str:
    return f"{name} {json.dumps(case, sort_keys=True)}"


def run(suite: str, groups: dict[str, Group], options: argparse.Namespace) -> list[Record]:
    """The records of the groups that the options choose. With --accept, they become the committed ones."""
    chosen = {name: groups[name] for name in options.only if rigs.available() or not groups[name].real}
    if skipped := [name for name in options.only if name not in chosen]:
        print(f"Skipped, since REAL_DATA names no folder (docs/benchmarks.md): {', '.join(skipped)}", file=sys.stderr)
    path, stamp = records.fresh_file(suite), records.provenance()
    done = {_key(record["group"], record["case"]): record for record in records.read(path)}
    wanted = {_key(name, case): (name, case) for name, group in chosen.items() for case in group.cases}
    with tqdm(desc=suite, total=len(wanted), initial=len(wanted.keys() & done), mininterval=10) as bar:
        for alone, workers in ((False, options.workers), (True, 1)):
            jobs = {
                key: functools.partial(_measured, name, chosen[name].measure, case, os.getpid())
                for key, (name, case) in wanted.items()
                if key not in done and chosen[name].alone == alone
            }
            for _, record in run_jobs(jobs, workers, None):
                if isinstance(record, Exception):
                    raise record
                records.append(path, record)
                bar.update()
    done = {_key(record["group"], record["case"]): record for record in records.read(path)}
    measured = [done[key] | stamp for key in wanted]
    if options.accept:
        records.accept(suite, measured)
    return measured
