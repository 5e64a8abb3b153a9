"""A family of studies, and how one of its runs is measured."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dpjax
from benchmarks.harness.records import Record
from dpjax.problems import Problem

Case = dict[str, Any]  # a seed, and a value for each of the family's axes
Peer = Callable[[dpjax.Study, Case], float | None]  # None stands for a refusal
BOTH = (False, True)  # an axis
SIMULATION = "the simulation"  # every family's last peer: the failure rate of the models alone


def tuned(study: dpjax.Study, method: str) -> dpjax.Result | None:
    """With default settings. None for a refusal."""
    try:
        return dpjax.tune(study, method=method, progress=False)
    except dpjax.NoBoundError:
        return None


@dataclasses.dataclass(frozen=True)
class Family:
    """Studies of one kind under one method.

    Attributes:
        build: Takes a seed and one value of each axis, as keywords.
        axes: The runs take turns through their values.
        peers: The first stands in the tables.
    """

    method: str
    title: str
    runs: int
    build: Callable[..., Problem]
    axes: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    peers: Mapping[str, Peer] = dataclasses.field(default_factory=dict)
    real: bool = False  # it needs the folder REAL_DATA

    @property
    def peer(self) -> str:
        return next(iter(self.peers), SIMULATION)

    def cases(self, first_seed: int) -> list[Case]:
        """Each of its runs has a seed of its own, so that they are independent.

        Each axis also moves on with those before it. So a few runs already meet most values of every axis, and as
        many as there are combinations meet each once.

        >>> family = Family("", "", 4, Problem, {"a": "xy", "b": (0, 1)})
        >>> [tuple(case.values()) for case in family.cases(7)]
        [(7, 'x', 0), (8, 'y', 1), (9, 'x', 1), (10, 'y', 0)]
        """
        cases = []
        for run in range(self.runs):
            case: Case = {"seed": first_seed + run}
            turns, shift = run, 0
            for name, values in self.axes.items():
                turns, place = divmod(turns, len(values))
                shift += place
                case[name] = values[shift % len(values)]
            cases.append(case)
        return cases

    def measure(self, **case: Any) -> Record:
        problem = self.build(**case)
        result = tuned(problem.study, self.method)
        peers = {name: peer(problem.study, case) for name, peer in self.peers.items()}
        if result is not None:
            peers[SIMULATION] = result.simulated_rate
        f_max, f_min = (None, None) if result is None else (result.f_max, result.f_min)
        return {"truth": problem.truth, "f_max": f_max, "f_min": f_min, "peers": peers}
