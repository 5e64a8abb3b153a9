"""The cases of `practice` as whole problems: each fault of a bench, as it comes and with its remedy stated."""

import dataclasses
from typing import Any

import numpy as np

import dpjax
from dpjax.problems import Problem
from studies import practice

_BENCHES = {100: 0.05, 300: 0.3}  # rows, and their noise
ROWS = tuple(_BENCHES)


def _problem(case: practice.Case, seed: int, rate: float, field_rows: int = 20_000, **more: Any) -> Problem:
    return Problem(case.study(rate, field_rows, seed, **more), rate, {}, {})


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 93])


def design_problem(seed: int, design: str, function: str, rows: int, planned: bool = False, **sizes: Any) -> Problem:
    """`planned` adds the 30 rows that `plan` asks for under the smooth method."""
    rng = _rng(seed)
    case = practice.designed(design, function, rows, _BENCHES[rows], rng)
    problem = _problem(case, seed, **sizes)
    if not planned:
        return problem
    points = dpjax.plan(problem.study, rows=30, costs={"field": np.inf}, method="smooth").points["unit"]
    new = points | case.system(points, rng)
    bench = {name: np.append(values, new[name]) for name, values in problem.study.benches["unit"].items()}
    return dataclasses.replace(problem, study=problem.study.with_data("unit", bench))


def clip_problem(seed: int, clip: str, function: str, rows: int, rate: float, **sizes: Any) -> Problem:
    return _problem(practice.clipped(clip, function, rows, _BENCHES[rows], rate, _rng(seed)), seed, rate, **sizes)


def coarse_problem(seed: int, step: float, function: str, rows: int, rate: float) -> Problem:
    return _problem(practice.coarse(step, function, rows, _BENCHES[rows], _rng(seed)), seed, rate)


def fit_problem(seed: int, fit: str, function: str, rows: int, rate: float, stated: bool) -> Problem:
    """With more noise, which is what a model can be overfitted to."""
    case, _ = practice.fitted(fit, function, rows, _BENCHES[rows] + 0.5, _rng(seed))
    parts = [dataclasses.replace(part, calibrated=stated) for part in case.parts]
    return _problem(case._replace(parts=parts), seed, rate)


def offset_problem(seed: int, offset: str, function: str, rows: int, rate: float, stated: bool) -> Problem:
    case, _ = practice.offset(offset, function, rows, _BENCHES[rows], _rng(seed), stated)
    return _problem(case, seed, rate, accuracy=stated)


def cause_problem(
    seed: int, cause: str, rows: int, tested: bool = False, stated: bool = False, **sizes: Any
) -> Problem:
    case = practice.common_cause(cause, rows, _rng(seed))
    shared_noise = [[part.name for part in case.parts]] if stated else []
    return _problem(case, seed, tested=tested, shared_noise=shared_noise, **sizes)
