"""dpjax's own solvers against SCS, Clarabel and the cvxpylayers back end."""

import tempfile
from pathlib import Path

import jax
import numpy as np

import dpjax
from benchmarks.harness.commands import run
from benchmarks.harness.records import Record
from benchmarks.harness.running import FIRST_SEED, Group
from benchmarks.peers.cvxpy_solvers import Attempt, Program, programs_of, solve_ours, solve_peer
from dpjax import problems
from dpjax.methods.interface import Settings
from dpjax.methods.paper.method import Paper
from dpjax.methods.propagation.edge_terms import edge_terms
from dpjax.methods.propagation.walk import LARGE
from dpjax.solvers.programs import Balls, Effort
from studies import rigs
from studies.files import write_study

ACCURACY = 0.005  # on a program's value, B²
_OURS = Effort(tolerance=ACCURACY, budget=3000)  # one setting for every program
_SCS_SECONDS, _SCS_TIMES = 12, 8  # its cap on a small program, and on a large one as a multiple of dpjax's time
_SCS_LADDER = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_RATE = 0.05  # of failure, at which the default method has something to tune
_STEPS = 12  # of tuning the turbine, where the reference back end takes seconds for each


def _small_program(program: Program, with_clarabel: bool) -> Record:
    reference = float(solve_ours(program, Effort(2e-4, 3000))[0].value)
    ours = [solve_ours(program, _OURS) for _ in range(3)]
    ladder = []
    for eps in _SCS_LADDER:
        ladder.append(solve_peer(program, "SCS", eps=eps, time_limit_secs=_SCS_SECONDS))
        if ladder[-1].certified <= reference * (1 + ACCURACY) or ladder[-1].seconds >= _SCS_SECONDS:
            break
    clarabel = [solve_peer(program, "CLARABEL")] if with_clarabel else []
    reference = min(reference, *(attempt.certified for attempt in (*ladder, *clarabel)))

    def judged(attempt: Attempt) -> Record:
        claimed, excess = (min(value / reference - 1, 1e9) for value in (attempt.objective, attempt.certified))
        return {"objective": claimed, "excess": excess, "seconds": attempt.seconds}

    value, seconds = float(ours[0][0].value), float(np.median([seconds for _, seconds in ours]))
    attempts = {"ours": [Attempt(value, value, seconds)], "scs": ladder, "clarabel": clarabel}
    return {solver: [judged(attempt) for attempt in tried] for solver, tried in attempts.items()}


def _small_programs(method: str, name: str, with_clarabel: bool = False) -> Record:
    """Clarabel takes minutes, so it gets the last program alone."""
    with jax.enable_x64(True):
        programs = programs_of(problems.benchmark(name, failure_rate=_RATE).study, method)
        measured = [_small_program(each, with_clarabel and place == "last") for place, each in programs.items()]
    return {"programs": measured}


def _large_program(name: str, share: float) -> Record:
    """Of 1,000 rows. `share` is the input lengthscale over the data's scale."""
    study = problems.benchmark(name, bench_rows=1000, field_rows=100, biased_input=True).study
    with jax.enable_x64(True):
        into, out = Paper(study, Settings("paper")).plan.edges.values()
        first = edge_terms(into.data, into.scales.natural + np.log(share))
        balls = Balls(*jax.tree.map(lambda part: part[None], (first.target, first.source)))
        program = Program(edge_terms(out.data, out.scales.natural).source, balls)
        solve_ours(program, LARGE)  # compiles
        solution, seconds = solve_ours(program, LARGE)
        peer = solve_peer(program, "SCS", eps=1e-6, time_limit_secs=_SCS_TIMES * seconds)
    excess = min(peer.certified / float(solution.value) - 1, 1e9)
    return {"seconds": seconds, "gap": float(solution.gap), "scs_seconds": peer.seconds, "scs_excess": excess}


def _back_ends(method: str) -> Record:
    """Whole commands on the turbine's tables. Each back end starts with no compiled code."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, measured = Path(temporary), {}
        write_study(rigs.real_problem("turbine", FIRST_SEED).study, folder)
        for label, backend in (("cvxpylayers", "cvxpylayers"), ("JAX, first run", "jax"), ("JAX, later run", "jax")):
            options = "--method", method, "--backend", backend, "--steps", _STEPS, "--save", folder / "result.json"
            command = run("tune", folder, *options, cache=folder / backend)
            # The first step compiles, or builds the layers.
            steps = np.diff([step.seconds for step in dpjax.load_result(folder / "result.json").history])
            measured[label] = command | {"step": float(np.mean(steps)) if len(steps) else None}
    return {"commands": measured}


GROUPS = {
    "sdp": Group(
        _small_programs,
        [
            {"method": "paper", "name": "single_four_branch", "with_clarabel": True},
            {"method": "paper", "name": "single_borehole"},
            {"method": "paper", "name": "composite_branin"},
            {"method": "safeguarded", "name": "chained_solvers"},
            {"method": "safeguarded", "name": "controlled_solvers"},
        ],
    ),
    "large-sdp": Group(_large_program, [{"name": "single_borehole", "share": 0.25}]),
    "back-ends": Group(_back_ends, [{"method": "safeguarded"}, {"method": "paper"}], real=True),
}
