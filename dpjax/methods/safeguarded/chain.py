"""The emulators in a chain, for what the particles do not show: the study's leeway, and its system tests."""

from typing import NamedTuple

import numpy as np

from dpjax.evidence.coverage import find_uncovered, union
from dpjax.evidence.leeway import OFFSETS, Chances, Costs, Leeway
from dpjax.evidence.margins import to_failure
from dpjax.evidence.system_runs import Prediction
from dpjax.evidence.witness import Witness
from dpjax.system import columns
from dpjax.system.categories import on_levels
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import SYSTEM_TESTS, Study

_RUNS = 10_000
_NOISY = 1e-4  # of an output's variance, below which what the emulator misses is taken for no noise


class Excess(NamedTuple):
    costs: Costs = Costs()  # as shares of the field
    sharing: int = 1  # the most noises in one group. Each one's tail is read so many times further out


class Chain:
    def __init__(self, study: Study, witness: Witness, source: str, widening: float = 1.0) -> None:
        self._study, self._emulators, self._clips = study, witness.emulators, witness.clips
        noisy = {name: np.flatnonzero(each.unexplained() > _NOISY).tolist() for name, each in self._emulators.items()}
        self.leeway = Leeway(study, noisy, source, widening)
        self.widths = {name: len(each.error()) for name, each in self._emulators.items()}

    def run(
        self, inputs: Table, chances: Chances, systems: np.ndarray, widening: float = 1.0
    ) -> tuple[Table, dict[str, np.ndarray], np.ndarray]:
        """Every signal, what each bench would read of its inputs, and which runs are clipped or break a model."""
        study, signals, arriving, lost = self._study, dict(inputs), {}, np.zeros(len(systems), bool)
        for name, emulator in self._emulators.items():
            at = arriving[name] = study.inputs_of(name, signals) + self.leeway.at_inputs(name, chances)
            lucks = study.generator(0, name, "systems ").standard_normal((systems.max() + 1, 2, self.widths[name]))
            outputs = emulator.at(at, chances[name], lucks[systems] * (systems > 0)[:, None, None], widening)
            clipped = (each.room(outputs) < 0 for each in self._clips if each.component == name)
            lost |= np.any([emulator.fails(at), *clipped], axis=0)
            outputs = outputs + self.leeway.at_outputs(name, chances)
            signals |= on_levels(columns.unstack(outputs, study.outputs_of(name), study.simulation), study.levels)
        return signals, arriving, lost


def excess(study: Study, witness: Witness, widening: float, seed: int) -> Excess:
    chain = Chain(study, witness, "field", widening)
    rng, covered = named_generator(seed, "leeway"), np.flatnonzero(~witness.uncovered)
    if not chain.leeway or not len(covered):
        return Excess()
    rows = covered[np.arange(_RUNS) * len(covered) // _RUNS]
    inputs, central = columns.take({n: witness.particles[n] for n in study.graph.inputs}, rows), np.zeros(_RUNS, int)
    chances = {name: rng.standard_normal((_RUNS, width)) for name, width in chain.widths.items()}
    chances[OFFSETS] = np.zeros((_RUNS, len(chain.leeway.offsets)))
    units = {name: float(columns.spread(witness.particles[name])[0]) for name in study.failure.signals}
    ends = {name: np.quantile(study.inputs_of(name), [0, 1], axis=0) for name in study.measured}

    def beyond(arriving: dict[str, np.ndarray]) -> np.ndarray:
        outside = (np.any(arriving[name] != np.clip(arriving[name], *each), axis=1) for name, each in ends.items())
        return np.any([np.zeros(_RUNS, bool), *outside], axis=0)

    overhanging = beyond(chain.run(inputs, chances, central)[1])  # the sampling allowance is for these

    def margins(chances: Chances, widening: float) -> np.ndarray:
        signals, arriving, lost = chain.run(inputs, chances, central, widening)
        found = to_failure(study.failure, signals, units)
        return np.where(lost | beyond(arriving) & ~overhanging, np.minimum(found, -np.finfo(float).tiny), found)

    costs = chain.leeway.worst(chances, margins)[1].times(len(covered) / len(witness.uncovered))
    return Excess(costs, max(map(len, chain.leeway.groups), default=1))


def prediction(study: Study, witness: Witness) -> Prediction:
    chain = Chain(study, witness, SYSTEM_TESTS)

    def run(inputs: Table, chances: Chances, systems: np.ndarray) -> tuple[Table, np.ndarray]:
        signals, arriving, lost = chain.run(inputs, chances, systems)
        for name in () if systems.any() else study.measured:
            bench, labels = study.operating_points(name), study.labels(study.components[name].inputs)
            lost |= union(find_uncovered(bench, arriving[name], labels, len(lost), len(study.benches)), len(lost))
        return signals, ~lost

    return Prediction(chain.leeway, chain.widths, run)
