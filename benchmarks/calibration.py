"""How often the default method's floor is below the truth, at three confidences, where it could well be.

Beside it stands the Clopper-Pearson limit on the last bench alone.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from benchmarks import real, runner
from benchmarks.runner import Record
from benchmarks.unseen import BENCHES, unseen_problem
from dpjax import problems
from dpjax.evidence.witness import clipped_shares, find_witness
from dpjax.methods.safeguarded.chain import Excess
from dpjax.methods.safeguarded.floor import failing_shares, find_floor
from dpjax.support.binomial import upper_limit

CONFIDENCES = (0.8, 0.95, 0.99)
_RIGS = ("light_tunnel", "hydraulic", "turbine")
RATES = (0.05, 0.1, 0.2, 0.3, 0.4)


def cases() -> Iterator[Record]:
    for seed, name in itertools.product(runner.seeds(30), problems.NAMES):
        yield {"suite": "paper", "name": name, "seed": seed}
    for seed, name in itertools.product(runner.seeds(10), problems.NAMES):
        yield {"suite": "harmless", "name": name, "seed": seed}
    for seed, bench in itertools.product(runner.seeds(40), BENCHES):
        yield {"suite": "unseen" if bench == "field" else "flawed", "name": bench, "seed": seed}
    for seed in runner.seeds(200):
        yield {"suite": "shift", "name": "line", "seed": seed}
    for seed, name in itertools.product(runner.seeds(70), _RIGS if real.available() else ()):
        yield {"suite": "real", "name": name, "seed": seed}


def build(suite: str, name: str, seed: int) -> problems.Problem:
    rate = RATES[seed % len(RATES)]
    if suite == "real":
        return real.real_problem(name, seed, rate=rate, lookup=name == "hydraulic")
    if suite == "shift":
        # The model reads far too low, so that the simulation is of no help.
        return problems.linear_gaussian(field_shift=float(ndtri(0.99) + ndtri(rate)), model_offset=-9, seed=seed)
    if suite in ("unseen", "flawed"):
        return unseen_problem(seed, name, rate)
    return problems.benchmark(name, seed=seed, failure_rate=rate, biased_input=True, harmless_bench=suite == "harmless")


def measure(**case: Any) -> Record:
    problem = build(**case)
    study, witness = problem.study, find_witness(problem.study, 0)
    escape, shares = sum(share for _, share in clipped_shares(witness)), failing_shares(study)
    floors = [find_floor(study, witness, shares, escape, Excess(), each, 0).total for each in CONFIDENCES]
    fails = study.failure.fails(study.benches[study.graph.order[-1]])
    alone = [upper_limit(float(np.mean(fails)), len(fails), each) for each in CONFIDENCES]
    return {"truth": problem.truth, "floors": [min(each, 1.0) for each in floors], "last_bench": alone}


if __name__ == "__main__":
    runner.main("calibration", cases(), measure, __doc__)
