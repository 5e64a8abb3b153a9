"""The witness: one account of the real system that agrees with the field samples and every bench.

Particles start at the field rows and pass through each component's emulator, which keeps the
dependence between edges. Each bench is then weighted toward the particles that reach it.
"""

import dataclasses
import functools

import numpy as np

from dpjax.evidence.advice import worth_measuring
from dpjax.evidence.balancing import balance, effective_rows
from dpjax.evidence.coverage import find_uncovered, region_of, union
from dpjax.evidence.dependence import Worth, bench_worth
from dpjax.evidence.designs import Design
from dpjax.evidence.emulator import Emulator, Itself
from dpjax.evidence.failed_runs import nearest_of
from dpjax.evidence.features import evenly
from dpjax.evidence.field_worth import field_worth
from dpjax.evidence.margins import to_failure, units_of
from dpjax.evidence.sensors import Clip, find_clips
from dpjax.evidence.taming import tamed
from dpjax.results.records import Coverage
from dpjax.system import columns
from dpjax.system.categories import on_levels
from dpjax.system.columns import Table, named_generator
from dpjax.system.copies import with_runs
from dpjax.system.study import Study, bench_place

_PARTICLES = 2_000  # at least; their own sampling noise is then small beside that of 100 field rows
_EXACT_RUNS = 1_000  # over which the worst case may shift its weights


@dataclasses.dataclass(frozen=True)
class Witness:
    study: Study  # with runs of each exact component on the particles, as its bench
    particles: Table
    uncovered: np.ndarray  # [particles]: left some bench on the way
    emulators: dict[str, Emulator]
    weights: dict[str, np.ndarray]  # component -> α*, one per operating point
    row_weights: dict[str, np.ndarray]  # the same, shared out among repeats
    covered: dict[str, np.ndarray]  # component -> the inputs of the particles that its bench covers
    coverage: dict[str, Coverage]
    field_rows: int
    worths: dict[str, Worth]  # of the field's rows and each bench's residuals, by the table's place
    flaws: list[str]  # of the benches' designs
    clips: list[Clip]  # those that hide whether the system fails


def fit_emulator(study: Study, name: str, table: Table) -> Emulator:
    return Emulator(study.inputs_of(name, table), columns.stack(table, study.outputs_of(name)))


def emulate_component(study: Study, name: str, emulator: Emulator, signals: Table, seed: int) -> Table:
    """One draw of the component's outputs for each row of `signals`."""
    drawn = emulator.draw(study.inputs_of(name, signals), study.generator(seed, name))
    return on_levels(columns.unstack(drawn, study.outputs_of(name), study.simulation), study.levels)


def _start(study: Study, seed: int) -> tuple[Table, int]:
    """Copies of the field rows. Simulated runs stand in for inputs that have only a stated radius."""
    known = study.field or {name: study.simulation[name] for name in study.graph.inputs}
    rows = columns.row_count(known)
    index = np.repeat(np.arange(rows), -(-_PARTICLES // rows))
    runs = named_generator(seed, "input").integers(columns.row_count(study.simulation), size=len(index))
    return {name: study.simulation[name][runs] for name in study.graph.inputs} | columns.take(known, index), rows


def _worth(weights: np.ndarray, row_weights: np.ndarray, bench: np.ndarray, reaching: np.ndarray) -> float:
    """The effective sample size of a weighted bench.

    Measuring a point again says nothing about the space between points, so equal inputs count once.
    The exception is a discrete field that meets only measured points, where every row is evidence.
    """
    measured = set(map(bytes, bench + 0.0))
    if all(bytes(row) in measured for row in reaching + 0.0):
        return effective_rows(row_weights)
    return effective_rows(np.bincount(np.unique(bench + 0.0, axis=0, return_inverse=True)[1].ravel(), weights))


def _emulators(study: Study) -> dict[str, Emulator]:
    return {
        name: Itself(functools.partial(study.modelled, name), columns.stack(study.simulation, study.outputs_of(name)))
        if component.exact
        else fit_emulator(study, name, study.benches[name])
        for name, component in study.components.items()
    }


def _margins(study: Study, emulators: dict[str, Emulator], field: Table) -> np.ndarray:
    """See `field_worth.Margins`."""
    rows = columns.row_count(field)
    runs = np.arange(rows) % columns.row_count(study.simulation)
    signals = {name: study.simulation[name][runs] for name in study.graph.inputs} | field
    for name, emulator in emulators.items():
        chance = study.generator(0, name, "margins ").standard_normal((rows, len(emulator.error())))
        drawn = emulator.at(study.inputs_of(name, signals), chance, np.zeros((rows, 2, chance.shape[1])), 1.0)
        signals |= on_levels(columns.unstack(drawn, study.outputs_of(name), study.simulation), study.levels)
    return to_failure(study.failure, signals, units_of(study))


def find_witness(study: Study, seed: int) -> Witness:
    (particles, field_rows), emulators = _start(study, seed), _emulators(study)
    count, worths = columns.row_count(particles), field_worth(study, functools.partial(_margins, study, emulators))
    # A log lingers by chance, and that is no sign of a place that a bench avoids.
    independent = min(field_rows, round(worths["field"].rows)) if "field" in worths else field_rows
    weights, row_weights, covered, worth, counted, overhangs = {}, {}, {}, {}, {}, []
    flaws: list[str] = []
    for (name, component), emulator in zip(study.components.items(), emulators.values(), strict=True):
        reaching, names = (columns.stack(particles, component.inputs), study.labels(component.inputs))
        if component.exact:
            study = with_runs(study, name, runs := evenly(reaching, _EXACT_RUNS), emulator.trend(runs))
            bench, regions = study.operating_points(name), region_of(emulator.fails(reaching), reaching, names)
        else:
            bench = study.operating_points(name)
            regions = find_uncovered(bench, reaching, names, independent, len(study.benches))
            flaws += Design(bench, reaching).flaws(reaching, names, name)
        counted[name] = [region for region in regions if not region.overhang]
        overhangs += [(name, region) for region in regions if region.overhang]
        outside = union(counted[name], count)
        covered[name] = reaching if outside.all() else reaching[~outside]
        weights[name], points = balance(*tamed(bench, covered[name]), samples=field_rows), study.point_of_row(name)
        row_weights[name] = (weights[name] / np.bincount(points))[points]
        if not component.exact:
            own = worths[bench_place(name)] = bench_worth(study, name, emulator.misses(), emulator.unexplained())
            # Uneven weights and dependence each add to the variance. Repeats were counted once already.
            by_rows = 1 / (1 / effective_rows(row_weights[name]) + 1 / own.rows - 1 / len(points))
            worth[name] = min(_worth(weights[name], row_weights[name], bench, reaching), by_rows)
        particles |= emulate_component(study, name, emulator, particles, seed)
    if overhangs:
        name, largest = max(overhangs, key=lambda pair: pair[1].gap.share)
        counted[name].append(largest)
    coverage = {}
    for name, regions in counted.items():
        gaps = sorted((worth_measuring(study, name, region.gap) for region in regions), key=lambda gap: -gap.share)
        rows, share = columns.row_count(study.benches[name]), float(union(regions, count).mean())
        coverage[name] = Coverage(rows * (name in worth), worth.get(name, 0.0), share, tuple(gaps))
    uncovered = union([region for regions in counted.values() for region in regions], count)
    clips = [clip for name in study.measured for clip in find_clips(study, name) if clip.hides]
    counts = coverage, field_rows, worths
    return Witness(study, particles, uncovered, emulators, weights, row_weights, covered, *counts, flaws, clips)


def clipped_shares(witness: Witness) -> list[tuple[Clip, float]]:
    """Each clip with the share of the field on its rows: by their weights, or by nearness."""
    found = []
    for clip in witness.clips:
        nearest = nearest_of(witness.study.inputs_of(clip.component), witness.covered[clip.component])
        found.append((clip, float(max(witness.row_weights[clip.component] @ clip.rows, np.mean(clip.rows[nearest])))))
    return found
