"""The JAX back end against its peers. Product and peer run one after the other, in the same run.

The turbine cases need that study's path in TURBINE_STUDY. Its data are not part of this project.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import dpjax
from benchmarks import runner
from benchmarks.commands import run
from benchmarks.programs import Program, programs_of, solve_ours, solve_peer
from benchmarks.runner import Record
from benchmarks.speed_tables import ACCURACY
from dpjax import problems
from dpjax.solvers.programs import Effort
from dpjax.support.cache import keep_compilations
from dpjax.support.compilation import store_in

OURS = Effort(tolerance=ACCURACY, budget=3000)  # one setting for every program
SCS_SECONDS = 12
STEPS = 12  # of tuning the turbine, where the reference back end takes seconds for each
# Failures are common enough here that the default method has something to tune.
RATE = 0.05
COMPOSITE = ("chained_solvers", "composite_branin", "composite_four_branch", "controlled_solvers")


def cases() -> Iterator[Record]:
    if "TURBINE_STUDY" in os.environ:
        yield from ({"part": "tune", "method": method, "name": "turbine"} for method in ("paper", "safeguarded"))
    for method, names in (("paper", problems.NAMES), ("safeguarded", COMPOSITE)):
        yield from ({"part": "sdp", "method": method, "name": name} for name in names)


def _one_program(program: Program, with_clarabel: bool) -> Record:
    reference = float(solve_ours(program, Effort(2e-4, 3000))[0].value)
    runs = [solve_ours(program, OURS) for _ in range(3)]
    ladder = []
    for eps in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        ladder.append(solve_peer(program, "SCS", eps=eps, time_limit_secs=SCS_SECONDS))
        if ladder[-1].certified <= reference * (1 + ACCURACY) or ladder[-1].seconds >= SCS_SECONDS:
            break
    clarabel = solve_peer(program, "CLARABEL") if with_clarabel else None
    reference = min(reference, *(each.certified for each in (*ladder, *filter(None, [clarabel]))))

    def peer(each: tuple[float, float, float]) -> Record:
        return {
            "objective": min(each[0] / reference - 1, 1e9),
            "excess": min(each[1] / reference - 1, 1e9),
            "seconds": each[2],
        }

    return {
        "edges": len(program.balls.squares),
        "ours": {"excess": float(runs[0][0].value) / reference - 1, "seconds": float(np.median([t for _, t in runs]))},
        "scs": [peer(each) for each in ladder],
        "clarabel": clarabel and peer(clarabel),
    }


def _compile_seconds(program: Program) -> float:
    def cached(enabled: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()

    jax.clear_caches()
    cached(False)
    store_in(None)
    seconds = solve_ours(program, OURS)[1] - solve_ours(program, OURS)[1]
    cached(True)
    keep_compilations()
    return seconds


def _command(method: str, backend: str, cache: str) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "result.json")
        options = "--method", method, "--backend", backend, "--steps", STEPS, "--save", saved
        seconds = run("tune", os.environ["TURBINE_STUDY"], *options, cache=cache)["seconds"]
        result = dpjax.load_result(saved)
    # The first step compiles, or builds the layers.
    steps = np.diff([step.seconds for step in result.history])
    return {"seconds": seconds, "f_max": result.f_max, "steps": len(steps) + 1, "step": float(np.mean(steps))}


def measure(part: str, method: str, name: str) -> Record:
    if part == "tune":
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            runs = {"jax": ("jax", ours), "jax_again": ("jax", ours), "cvxpylayers": ("cvxpylayers", theirs)}
            return {label: _command(method, *each) for label, each in runs.items()}
    with jax.enable_x64(True):
        programs = programs_of(problems.benchmark(name, failure_rate=RATE).study, method)
        # Clarabel takes minutes, so it gets the last program of three runs.
        chosen = method == "paper" and name in problems.NAMES[1:6:2]
        found = {label: _one_program(program, chosen and label == "last") for label, program in programs.items()}
        return {"programs": found, "compile": _compile_seconds(programs["first"]) if name == "single_branin" else None}


if __name__ == "__main__":
    runner.main("speed", cases(), measure, __doc__)
