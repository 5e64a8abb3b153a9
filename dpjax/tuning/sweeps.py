"""Tuning many studies, or one study in many ways."""

import functools
import hashlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle

from dpjax.errors import DpjaxError, InputError, NoBoundError, choice
from dpjax.methods.registry import method_named
from dpjax.methods.scales import kernel_identity
from dpjax.results.result import Result
from dpjax.results.storage import load_result
from dpjax.support.atomic import PathLike, make_folder
from dpjax.system.identity import sketches
from dpjax.system.study import Study
from dpjax.tuning.parallel import run_jobs
from dpjax.tuning.tuner import tune
from dpjax.version import __version__


def _attempt(arguments: dict[str, Any]) -> Result | NoBoundError:
    try:
        return tune(**{**arguments, "progress": False, "workers": 1})
    except NoBoundError as refusal:
        return refusal


def _file_name(name: str, arguments: dict[str, Any]) -> str:
    """Changed data or options give another name, so a stale result is never taken for a finished run."""
    study = arguments["study"]
    options = [
        (key, value if isinstance(value, str | int | float) else cloudpickle.dumps(value))
        for key, value in sorted(arguments.items())
        if key != "study"
    ]
    kernels = {
        e.name: kernel_identity(study, e, study.kernels[e.name]) for e in study.graph.edges if e.name in study.kernels
    }
    computation = method_named(arguments.get("method", "safeguarded")).computation
    data = study.hashes(), [each.tolist() for each in sketches(study).values()]
    identity = repr((__version__, computation, name, data, kernels, options))
    readable = re.sub(r"[^A-Za-z0-9_-]+", "_", str(name))[:60]
    return f"{readable}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"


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
        folder: Each result is saved here as it arrives, and a repeated call runs only what is missing.
        workers: Local processes. `None` uses every core.
        scheduler: The address of a Dask scheduler, to run there instead.
    """
    calls = {name: dict(run) if isinstance(run, Mapping) else {"study": run} for name, run in runs.items()}
    for name, arguments in calls.items():
        if not isinstance(arguments.get("study"), Study):
            raise InputError(f"run {name!r} has no study. Give a dpjax.Study, or a dict with one under 'study'.")
        for key in arguments:
            choice(key, inspect.signature(tune).parameters, f"argument in run {name!r}:")
    paths = {}
    if folder is not None:
        make_folder(folder)
        paths = {name: Path(folder, _file_name(name, arguments)) for name, arguments in calls.items()}
    done: dict[str, Result | DpjaxError] = {name: load_result(path) for name, path in paths.items() if path.exists()}
    jobs = {name: functools.partial(_attempt, arguments) for name, arguments in calls.items() if name not in done}
    for name, outcome in run_jobs(jobs, workers, scheduler):
        if isinstance(outcome, Result) and outcome.stopped == "interrupted":
            raise KeyboardInterrupt
        if isinstance(outcome, Result) and paths:
            outcome.save(paths[name])
        done[name] = outcome
    return {name: done[name] for name in calls}
