"""The smooth method's time on each kind of study, once compiled, beside a peer's on the same study."""

import functools
import time
import timeit
from collections.abc import Callable
from typing import Any

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import FIRST_SEED, Group
from benchmarks.peers.bootstrap import bootstrap
from dpjax.problems.loops import worst_values
from studies import loops, questions, rare, rigs


def _later_run(work: Callable[[], Any]) -> Record:
    """The first run compiles. XLA works on threads of its own, but for the smallest calls, which count as Python's."""
    work()
    began, in_python = time.process_time(), time.thread_time()
    seconds = timeit.timeit(work, number=1)
    return {"seconds": seconds, "in_xla": 1 - (time.thread_time() - in_python) / (time.process_time() - began)}


def _beside(study: dpjax.Study, peer: Callable[[], Any]) -> Record:
    own = _later_run(lambda: dpjax.tune(study, method="smooth", progress=False))
    return own | {"peer": _later_run(peer)["seconds"]}


def _rig(name: str) -> Record:
    study = rigs.rig_problem(name, FIRST_SEED, 100).study
    return _beside(study, functools.partial(bootstrap, study, FIRST_SEED))


def _rare(name: str) -> Record:
    from benchmarks.peers.kriging import estimate  # OpenTURNS is an extra

    study = rare.rare_problem(name, FIRST_SEED).study
    return _beside(study, functools.partial(estimate, study, FIRST_SEED))


def _loop(name: str, in_jax: bool = False) -> Record:
    study = loops.loop_problem(name, FIRST_SEED, 0.01, in_jax=in_jax).study
    field = {signal: values.squeeze() for signal, values in study.field.items()}
    return _beside(study, functools.partial(worst_values, loops.SYSTEMS[name], field, None))


def _questions(kind: str) -> Record:
    """Each one's time, over that of `bound`."""
    if kind == "a rare failure":
        a, b = (rare.rare_problem(next(iter(rare.SYSTEMS)), FIRST_SEED + run).study for run in range(2))
    elif kind == "a loop":
        a, b = (loops.loop_problem("heater under PI", FIRST_SEED + run, 0.01).study for run in range(2))
    else:
        a, b = questions.variants(FIRST_SEED, "chained_solvers", is_doubled=True)
    asked: dict[str, Callable[..., Any]] = {
        "limit": functools.partial(dpjax.limit_at, a, 1e-6 if kind == "a rare failure" else 0.01),
        "explain": functools.partial(dpjax.explain, a),
        "explain --by": functools.partial(dpjax.explain, a, by=a.graph.field[0]),
        "compare": functools.partial(dpjax.compare, a, b),
    }
    bound = _later_run(functools.partial(dpjax.bound, a, method="smooth"))["seconds"]
    return {
        "ratios": {
            name: _later_run(functools.partial(ask, method="smooth"))["seconds"] / bound for name, ask in asked.items()
        }
    }


_LOOPS = [{"name": name} for name in ("car following", "heater under PI", "Sellar, steady")]
GROUPS = {
    "questions": Group(_questions, [{"kind": kind} for kind in ("a chain", "a rare failure", "a loop")]),
    "rigs": Group(_rig, [{"name": name} for name in rigs.RIGS], real=True),
    "rare": Group(_rare, [{"name": name} for name in list(rare.SYSTEMS)[::2]]),
    "loops": Group(_loop, _LOOPS),
    "jax-loops": Group(functools.partial(_loop, in_jax=True), _LOOPS),
}
