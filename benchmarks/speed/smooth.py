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
from studies import loops, rare, rigs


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


_LOOPS = [{"name": name} for name in ("car following", "heater under PI", "Sellar, steady")]
GROUPS = {
    "rigs": Group(_rig, [{"name": name} for name in rigs.RIGS], real=True),
    "rare": Group(_rare, [{"name": name} for name in list(rare.SYSTEMS)[::2]]),
    "loops": Group(_loop, _LOOPS),
    "jax-loops": Group(functools.partial(_loop, in_jax=True), _LOOPS),
}
