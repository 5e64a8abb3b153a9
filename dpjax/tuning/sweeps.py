"""Tuning many studies, or one study in many ways."""

import functools
import hashlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dpjax.errors import DpjaxError, InputError, NoBoundError, choice
from dpjax.methods.registry import method_named
from dpjax.results.result import Result
from dpjax.results.storage import load_result
from dpjax.support.atomic import PathLike, make_folder
from dpjax.support.fingerprints import fingerprint
from dpjax.system import identity
from dpjax.system.study import Study
from dpjax.tuning.parallel import run_jobs
from dpjax.tuning.tuner import tune
from dpjax.version import __version__

_IN_A_SWEEP: dict[str, Any] = {"progress": False, "workers": 1}  # whatever a run states


def _attempt(arguments: dict[str, Any]) -> Result | NoBoundError:
    arguments["study"].check_models()
    try:
        return tune(**arguments | _IN_A_SWEEP)
    except NoBoundError as refusal:
        return refusal


def _file_name(name: str, arguments: dict[str, Any]) -> tuple[str, bool]:
    """Other tables, statements, options or code give another name. Also whether all of that code could be hashed."""
    study = arguments["study"]
    options = sorted((key, value) for key, value in arguments.items() if key not in ("study", *_IN_A_SWEEP))
    code = fingerprint([identity.behaviour(study), options])
    sketches = {place: each.tolist() for place, each in identity.sketches(study).items()}
    computation = method_named(arguments.get("method", "safeguarded")).computation
    parts = __version__, computation, name, study.hashes(), sketches, code, study.notes, study.objections
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", str(name))[:60]
    return f"{readable}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}.json", code is not None


def sweep(
    runs: Mapping[str, Study | Mapping[str, Any]],
    *,
    folder: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Result | DpjaxError]:
    """Tune every run in parallel. A run that supports no bound gives its `NoBoundError` in place of a result.

    A run that keeps killing its worker gives a `DpjaxError`, and the others go on.

    Args:
        runs: Name -> a study, or a dict of `tune`'s arguments with the study under "study".
        folder: Each result is saved here as it arrives, and a repeated call runs only what is missing or has
            changed. A run whose models or options hold something that cannot be pickled is always run again.
        workers: Local processes. `None` uses every core.
        scheduler: The address of a Dask scheduler, to run there instead.
    """
    calls = {name: dict(run) if isinstance(run, Mapping) else {"study": run} for name, run in runs.items()}
    for name, arguments in calls.items():
        if not isinstance(arguments.get("study"), Study):
            raise InputError(f"run {name!r} has no study. Give a dpjax.Study, or a dict with one under 'study'.")
        for key in arguments:
            choice(key, inspect.signature(tune).parameters, f"argument in run {name!r}:")
    paths: dict[str, Path] = {}
    done: dict[str, Result | DpjaxError] = {}
    if folder is not None:
        make_folder(folder)
        for name, arguments in calls.items():
            file_name, is_identified = _file_name(name, arguments)
            paths[name] = Path(folder, file_name)
            if is_identified and paths[name].exists():
                done[name] = load_result(paths[name])
    jobs = {name: functools.partial(_attempt, arguments) for name, arguments in calls.items() if name not in done}
    for name, outcome in run_jobs(jobs, workers, scheduler):
        if isinstance(outcome, Result) and outcome.stopped == "interrupted":
            raise KeyboardInterrupt
        if isinstance(outcome, Result) and paths:
            outcome.save(paths[name])
        done[name] = outcome
    return {name: done[name] for name in calls}
