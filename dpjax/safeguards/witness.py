"""The witness: one account of the real system that agrees with the field samples and every bench.

Particles start at the field rows and pass through each component's emulator, which keeps the
dependence between edges. Each bench is then weighted toward the particles that reach it.
"""

import dataclasses

import numpy as np

from dpjax.results.records import Coverage
from dpjax.safeguards.balancing import balance, effective_rows
from dpjax.safeguards.cells import find_cells
from dpjax.safeguards.coverage import find_uncovered, union
from dpjax.safeguards.emulator import Emulator
from dpjax.safeguards.pockets import find_pockets
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study, named_generator

_PARTICLES = 2_000


@dataclasses.dataclass(frozen=True)
class Witness:
    particles: Table
    uncovered: np.ndarray  # [particles]: left some bench on the way
    emulators: dict[str, Emulator]
    weights: dict[str, np.ndarray]  # component -> α*, one per operating point
    cells: dict[str, np.ndarray]  # component -> the cell of each operating point
    coverage: dict[str, Coverage]
    field_rows: int
    seed: int


def operating_points(study: Study, component: str, points: np.ndarray) -> np.ndarray:
    """One row of `points` per weight of the component."""
    return points[np.unique(study._groups(component), return_index=True)[1]]


def outputs_of(study: Study, name: str) -> list[str]:
    """The component's outputs that some edge carries."""
    return [signal for signal in study.benches[name] if signal not in study._components[name].inputs]


def fit_emulator(study: Study, name: str, table: Table) -> Emulator:
    return Emulator(columns.stack(table, study._components[name].inputs), columns.stack(table, outputs_of(study, name)))


def emulate_component(study: Study, name: str, emulator: Emulator, signals: Table, seed: int) -> Table:
    """One draw of the component's outputs for each row of `signals`."""
    drawn = emulator.draw(columns.stack(signals, study._components[name].inputs), named_generator(seed, name))
    outputs = outputs_of(study, name)
    ends = np.cumsum([study.benches[name][signal].shape[1] for signal in outputs])[:-1]
    return dict(zip(outputs, np.split(drawn, ends, axis=1), strict=True))


def _start(study: Study, seed: int) -> tuple[Table, int]:
    """Copies of the field rows. Simulated runs stand in for inputs that have only a stated radius."""
    known = study.field or {name: study.simulation[name] for name in study._graph.inputs}
    rows = columns.row_count(known)
    index = np.repeat(np.arange(rows), -(-_PARTICLES // rows))
    runs = named_generator(seed, "input").integers(columns.row_count(study.simulation), size=len(index))
    return {name: study.simulation[name][runs] for name in study._graph.inputs} | columns.take(known, index), rows


def _worth(study: Study, name: str, weights: np.ndarray, bench: np.ndarray, reaching: np.ndarray) -> float:
    """The effective sample size of a weighted bench.

    Measuring a point again says nothing about the space between points, so equal inputs count once.
    The exception is a discrete field that meets only measured points, where every row is evidence.
    """
    measured = set(map(bytes, bench + 0.0))
    if all(bytes(row) in measured for row in reaching + 0.0):
        return effective_rows(study._row_weights(name, weights))
    return effective_rows(np.bincount(np.unique(bench + 0.0, axis=0, return_inverse=True)[1].ravel(), weights))


def find_witness(study: Study, seed: int) -> Witness:
    particles, field_rows = _start(study, seed)
    count = columns.row_count(particles)
    emulators, weights, cells, worth, counted, overhangs = {}, {}, {}, {}, {}, []
    for name, component in study._components.items():
        bench = operating_points(study, name, columns.stack(study.benches[name], component.inputs))
        reaching, names = (columns.stack(particles, component.inputs), columns.labels(particles, component.inputs))
        regions = find_uncovered(bench, reaching, names, field_rows, len(study.benches))
        counted[name] = [region for region in regions if not region.overhang]
        overhangs += [(name, region) for region in regions if region.overhang]
        outside = union(counted[name], count)
        covered = reaching if outside.all() else reaching[~outside]
        weights[name] = balance(bench, covered)
        worth[name] = _worth(study, name, weights[name], bench, reaching)
        emulator = emulators[name] = fit_emulator(study, name, study.benches[name])
        cells[name] = find_cells(bench, emulator.trend(bench), covered)
        particles |= emulate_component(study, name, emulator, particles, seed)
    if overhangs:
        name, largest = max(overhangs, key=lambda pair: pair[1].gap.share)
        counted[name].append(largest)
    coverage = {
        name: Coverage(
            columns.row_count(study.benches[name]),
            worth[name],
            float(union(regions, count).mean()),
            tuple(sorted((region.gap for region in regions), key=lambda gap: -gap.share)),
        )
        for name, regions in counted.items()
    }
    uncovered = union([region for regions in counted.values() for region in regions], count)
    return Witness(particles, uncovered, emulators, weights, cells, coverage, field_rows, seed)


def through_pockets(study: Study, witness: Witness) -> Table:
    """The particles once more. In a pocket, each takes the outputs of its nearest bench row."""
    signals, changed = dict(witness.particles), False
    for name, component in study._components.items():
        emulator, weights = witness.emulators[name], study._row_weights(name, witness.weights[name])
        bench, reaching = (columns.stack(table, component.inputs) for table in (study.benches[name], signals))
        if changed:
            signals |= emulate_component(study, name, emulator, signals, witness.seed)
        rows = find_pockets(bench, weights, emulator.misses(), reaching, witness.field_rows, len(study.benches))
        for signal in outputs_of(study, name):
            signals[signal] = np.where(rows[:, None] >= 0, study.benches[name][signal][rows], signals[signal])
        changed |= bool(np.any(rows >= 0))
    return signals
