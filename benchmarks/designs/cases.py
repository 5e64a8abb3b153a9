"""What is measured of each task."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import FIRST_SEED, Group
from dpjax.methods.smooth import runs
from studies.designs import TASKS, Values

_SEEDS, _BAYES_SEEDS = 5, 2
_KRIGING_RUNS = {False: 2**14, True: 2**12}  # by whether there are many parameters
_MANY_DRAWS, _MORE_SAMPLED = 1_000_000, 8
_CHANGE = 0.3  # of log F_max, to either side of a finite difference along the gradient


@functools.cache
def _cheapest(name: str) -> dict[str, float]:
    return TASKS[name].cheapest()


@functools.cache
def _by_simulation(name: str) -> dict[str, float]:
    return TASKS[name].cheapest(TASKS[name].models, 2**15)


def _judged(name: str, values: Values) -> Record:
    """Its real rate over the requirement, and its cost over the least."""
    task = TASKS[name]
    return {"rate": task.real_rate(values) / task.require, "cost": task.cost_of(values) / task.cost_of(_cheapest(name))}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """In the processor's time, which other work on the machine hardly changes."""
    began = time.process_time()
    return work(), time.process_time() - began


def _design(name: str, seed: int) -> Record:
    from benchmarks.peers.kriging import fitted_part  # OpenTURNS is an extra

    task, study = TASKS[name], TASKS[name].study(seed)
    optimize = functools.partial(dpjax.optimize, study, require=task.require, cost=task.cost, method="smooth")
    result, first_run = _timed(optimize)
    fitted = {
        own: fitted_part(part, study.inputs_of(own), study.benches[own][part.outputs[0]]) if part.real else part
        for own, part in task.parts.items()
    }
    record = {
        "f_max": result.f_max / task.require,
        "steps": len(result.history),
        "first_run": first_run,
        "dpjax": _judged(name, result.parameters),
        "simulation": _judged(name, _by_simulation(name)),
        "kriging": _judged(name, task.cheapest(fitted, _KRIGING_RUNS[len(task.parameters) > 8])),
    }
    if seed < FIRST_SEED + _BAYES_SEEDS:
        by_bayes, seconds = _timed(functools.partial(optimize, optimizer="bayes"))
        record["bayes"] = _judged(name, by_bayes.parameters) | {
            "seconds": seconds,
            "f_max": by_bayes.f_max / task.require,
        }
        record["seconds"] = _timed(optimize)[1]
        record["bound"] = _timed(
            functools.partial(dpjax.bound, study.with_parameters(result.parameters), method="smooth")
        )[1]
    return record


def _gradient(name: str) -> Record:
    """Of log F_max at the true optimum, with each range as the unit. The reference is `bound` on far more runs."""
    task, at = dataclasses.replace(TASKS[name], field_rows=None), _cheapest(name)
    f_max = dpjax.Objective(task.study(FIRST_SEED), method="smooth", wrt="parameters")
    value, by_name = jax.value_and_grad(f_max)(at)
    widths = {own: float(f_max.highest[own] - f_max.lowest[own]) for own in at}
    gradient = np.array([by_name[own] * widths[own] / value for own in at])
    large, step, effort = task.study(FIRST_SEED, draws=_MANY_DRAWS), _CHANGE / np.linalg.norm(gradient), runs.Effort

    def log_bound(own: str, side: float) -> tuple[float, float]:
        moved = float(np.clip(at[own] + side * step * widths[own], *task.parameters[own].range))  # type: ignore[misc]
        with mock.patch.object(runs, "Effort", lambda noise, few, tail: effort(noise, _MORE_SAMPLED * few, tail)):
            bound = dpjax.bound(large.with_parameters(at | {own: moved}), method="smooth").f_max
        return moved / widths[own], np.log(bound)

    changes = np.array([np.subtract(log_bound(own, 1), log_bound(own, -1)) for own in at])
    reference = changes[:, 1] / changes[:, 0]
    bound = dpjax.bound(task.study(FIRST_SEED, at), method="smooth").f_max
    return {
        "error": float(np.linalg.norm(gradient - reference) / np.linalg.norm(reference)),
        "value": float(value) / bound,
    }


_LONGEST_FIRST = sorted(TASKS, key=lambda name: -len(TASKS[name].parameters))
GROUPS = {
    "designs": Group(
        _design, [{"name": name, "seed": FIRST_SEED + run} for name in _LONGEST_FIRST for run in range(_SEEDS)]
    ),
    "gradients": Group(_gradient, [{"name": name} for name in _LONGEST_FIRST[1:]]),
}
