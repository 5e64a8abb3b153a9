"""Closed loops under the smooth method: validity and tightness, and the cost of the steps."""

import dataclasses
import functools
import itertools
import resource
import time
import timeit
from collections.abc import Iterator
from typing import Any

import numpy as np

import dpjax
from benchmarks import runner
from benchmarks.loop_problems import FIELD_ROWS, SYSTEMS, loop_problem
from benchmarks.markdown import invalid, percent, table, where
from benchmarks.runner import Record
from dpjax import limits
from dpjax.problems.loops import CAR, draw_study, worst_values

RATES, _TIMED = (0.01, 0.001), {100: 10, limits.LOOP_STEPS: 1}  # seeds, by the steps
_GAP = -9.4  # m, which 1% of the cars fall below


def cases() -> Iterator[Record]:
    yield from ({"suite": "cost", "steps": steps} for steps in _TIMED)
    for name, rate, seed in itertools.product(SYSTEMS, RATES, runner.seeds(10)):
        yield {"suite": "bound", "name": name, "rate": rate, "seed": seed}


def cost(steps: int) -> Record:
    """With compiled code at hand. The peak is that of the process, so these cases come first and in rising order."""
    system, times = dataclasses.replace(CAR, loop=dataclasses.replace(CAR.loop, steps=steps)), []
    for seed in runner.seeds(_TIMED[steps]):
        study = draw_study(system, _GAP, seed, FIELD_ROWS)
        runner.tuned(draw_study(CAR, _GAP, seed, FIELD_ROWS), method="smooth")
        field, start = {name: each[:, 0] for name, each in study.field.items()}, time.perf_counter()
        runner.tuned(study, method="smooth")
        seconds, plain = time.perf_counter() - start, functools.partial(worst_values, system, field, None)
        times.append((seconds, float(np.median(timeit.repeat(plain, number=1)))))
    return {"times": times, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def measure(suite: str, **case: Any) -> Record:
    if suite == "cost":
        return cost(**case)
    problem = loop_problem(**case)
    try:
        result = dpjax.tune(problem.study, method="smooth", progress=False)
    except dpjax.NoBoundError:
        return {"truth": problem.truth, "f_max": None, "simulated": None}
    return {"truth": problem.truth, "f_max": result.f_max, "simulated": result.simulated_rate}


def bounds() -> str:
    def cells(**wanted: Any) -> Iterator[str]:
        for rate in RATES:
            runs = where(runner.load("loops"), suite="bound", rate=rate, **wanted)
            ratio, simulated = (np.median(percent(runs, key)) / (100 * rate) for key in ("f_max", "simulated"))
            yield from (f"{ratio:.2f} ({invalid(runs)} of {len(runs)})", f"{simulated:.2f}")

    header = (text for rate in RATES for text in (f"F_max at {100 * rate:g}%", "simulation"))
    return table(("loop", *header), [*((name, *cells(name=name)) for name in SYSTEMS), ("**all**", *cells())])


def costs() -> str:
    def cells(run: Record) -> tuple[str, ...]:
        seconds, plain = np.transpose(run["times"])
        ratios = f"{np.median(seconds / plain):.0f}", f"{np.max(seconds / plain):.0f}"
        return f"{run['steps']:,}", str(len(plain)), f"{np.median(seconds):.1f} s", *ratios, f"{run['peak']:.2f} GB"

    header = "steps", "seeds", "`tune`, median", "over one plain run", "highest", "peak memory"
    return table(header, map(cells, where(runner.load("loops"), suite="cost")))


if __name__ == "__main__":
    runner.main("loops", cases(), measure, __doc__)
