"""Propagation SDPs taken from real tuning runs, and the peers that solve them through CVXPY."""

import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dpjax
from dpjax.methods.interface import Settings
from dpjax.methods.registry import prepare
from dpjax.solvers.admm import certify
from dpjax.solvers.cones import guess_from_duals, scaled_program
from dpjax.solvers.interior import find_centre
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.solvers.programs import Balls, Effort, Solution
from dpjax.tuning.search import Search
from dpjax.tuning.strategies import strategy_for


class Program(NamedTuple):
    objective: Any
    balls: Balls


class Recorder(JaxBackend):
    """Keeps each feasible program that it solves, with the gap that the step's budget left."""

    def __init__(self) -> None:
        self.programs: list[tuple[Program, float]] = []
        self._feasible = True

    def centre(self, name: str, balls: Balls) -> Any:
        found = super().centre(name, balls)
        self._feasible = not found.infeasible
        return found

    def propagate(self, name: str, objective: Any, balls: Balls, centre: Array, effort: Effort) -> Solution:
        solution = super().propagate(name, objective, balls, centre, effort)
        if self._feasible:
            self.programs.append((Program(objective, balls), float(solution.gap)))
        return solution


def programs_of(study: dpjax.Study, method: str) -> dict[str, Program]:
    """From one tuning run: its first SDP, its last, and the one that our own solver found hardest."""
    search = Search(prepare(study, Settings(method)), 100)
    recorder = Recorder()
    search.method.backend = recorder  # type: ignore[attr-defined]
    search.run(strategy_for("gradient", jumps=True, survey=True), search.space.initial, np.random.default_rng(0))
    first, *middle, last = recorder.programs
    others = [
        pair for pair in middle if not any(np.allclose(pair[0].objective, end[0].objective) for end in (first, last))
    ]
    return {"first": first[0], "hardest": max(others, key=lambda pair: pair[1])[0], "last": last[0]}


def solve_ours(program: Program, effort: Effort) -> tuple[Solution, float]:
    """Cold, with the search for the centre and the certificate included."""
    began = time.perf_counter()
    centre = find_centre(program.balls)
    solution = JaxBackend().propagate("", program.objective, program.balls, centre.weights, effort)
    return jax.block_until_ready(solution), time.perf_counter() - began


class Attempt(NamedTuple):
    objective: float  # what the solver claims
    certified: float  # what its duals prove, through our certificate, which is not charged to it
    seconds: float


def solve_peer(program: Program, solver: str, **options: Any) -> Attempt:
    unit, objective, grams = scaled_program(program.objective, program.balls)
    began = time.perf_counter()
    matrix = cp.Variable(objective.shape, PSD=True)
    constraints = [matrix >= 0, cp.sum(matrix) == 1, *(cp.sum(cp.multiply(np.asarray(g), matrix)) <= 1 for g in grams)]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(np.asarray(objective), matrix))), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver, **options)
    except cp.SolverError:
        return Attempt(np.inf, np.inf, time.perf_counter() - began)
    seconds = time.perf_counter() - began
    if matrix.value is None:
        return Attempt(np.inf, np.inf, seconds)
    outputs = [jnp.asarray(matrix.value), *(jnp.asarray(each.dual_value) for each in constraints)]
    guess = guess_from_duals(outputs, unit, program.balls)
    proved = certify(program.objective, program.balls, find_centre(program.balls).weights, guess).value
    return Attempt(float(np.asarray(problem.value) * unit), float(proved), seconds)
