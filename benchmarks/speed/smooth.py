"""The smooth method's time on each kind of study, once compiled, beside a peer's on the same study."""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import dpjax
from benchmarks.harness.records import Record
from benchmarks.harness.running import FIRST_SEED, Group
from benchmarks.peers.bootstrap import bootstrap
from dpjax.problems.loops import worst_values
from studies import loops, rare, rigs


def _seconds(work: Callable[[], Any]) -> float:
    """The quicker of two runs. The first compiles."""
    return min(timeit.repeat(work, number=1, repeat=2))


def _beside(study: dpjax.Study, peer: Callable[[], Any]) -> Record:
    return {"seconds": _seconds(lambda: dpjax.tune(study, method="smooth", progress=False)), "peer": _seconds(peer)}


def _rig(name: str) -> Record:
    study = rigs.rig_problem(name, FIRST_SEED, 100).study
    return _beside(study, functools.partial(bootstrap, study, FIRST_SEED))


def _rare(name: str) -> Record:
    from benchmarks.peers.kriging import estimate  # OpenTURNS is an extra

    study = rare.rare_problem(name, FIRST_SEED).study
    return _beside(study, functools.partial(estimate, study, FIRST_SEED))


def _loop(name: str) -> Record:
    study = loops.loop_problem(name, FIRST_SEED, 0.01).study
    field = {signal: values.squeeze() for signal, values in study.field.items()}
    return _beside(study, functools.partial(worst_values, loops.SYSTEMS[name], field, None))


GROUPS = {
    "rigs": Group(_rig, [{"name": name} for name in rigs.RIGS], real=True),
    "rare": Group(_rare, [{"name": name} for name in list(rare.SYSTEMS)[::2]]),
    "loops": Group(_loop, [{"name": name} for name in ("car following", "heater under PI", "Sellar, steady")]),
}
