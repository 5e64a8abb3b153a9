"""Importance weights: one account of the real system that agrees with the field samples and every bench.

*Particles* start at the field rows and go through the central system of a fit to the benches alone, which keeps the
dependence between edges. Each bench is then weighted toward the particles that reach it.
"""

import dataclasses

import numpy as np

from dpjax.diagnostics.balancing import balance, effective_rows
from dpjax.diagnostics.failed_runs import nearest_of
from dpjax.diagnostics.features import evenly
from dpjax.diagnostics.gaps import Extent, extents, named_gaps
from dpjax.diagnostics.sensors import Clip
from dpjax.diagnostics.winsorising import winsorised
from dpjax.results.records import Coverage
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Central, Report, Runs
from dpjax.surrogates.fit import fit
from dpjax.surrogates.fitted import Fitted
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.copies import with_runs
from dpjax.system.study import Study

_PARTICLES = 2_000  # at least; their own sampling noise is then small beside that of 100 field rows
_EXACT_RUNS = 1_000  # over which the worst case may shift its weights


@dataclasses.dataclass(frozen=True)
class Importance:
    study: Study  # with runs of each exact component on the particles, as its bench
    fitted: Fitted
    runs: Runs  # from which the particles stem
    particles: Table  # every signal's observable values
    uncovered: np.ndarray  # [particles]: left some bench on the way
    weights: dict[str, np.ndarray]  # component -> α*, one per operating point
    row_weights: dict[str, np.ndarray]  # the same, shared out among repeats
    covered: dict[str, np.ndarray]  # component -> the inputs of the particles that its bench covers
    coverage: dict[str, Coverage]
    field_rows: int
    flaws: list[str]  # of the benches' designs


def _particle_runs(fitted: Fitted, seed: int) -> tuple[Runs, int]:
    """Copies of the field rows, and their number. Simulated runs stand in for inputs that have only a stated radius."""
    study = fitted.study
    known = study.field or {name: study.simulation[name] for name in study.graph.inputs}
    rows = columns.row_count(known)
    index = np.repeat(np.arange(rows), -(-_PARTICLES // rows))
    simulated = named_generator(seed, "input").integers(columns.row_count(study.simulation), size=len(index))
    inputs = {name: study.simulation[name][simulated] for name in study.graph.inputs} | columns.take(known, index)
    # Each component has a stream of its own, so that new data for another one move none of its particles.
    noise = [
        study.generator(seed, name).standard_normal((len(index), len(own.noises))) for name, own in fitted.parts.items()
    ]
    return fitted.runs(inputs, np.hstack(noise)), rows


def _effective_size(weights: np.ndarray, row_weights: np.ndarray, bench: np.ndarray, reaching: np.ndarray) -> float:
    """Of a weighted bench.

    Measuring a point again says nothing about the space between points, so equal inputs count once.
    The exception is a discrete field that meets only measured points, where every row is evidence.
    """
    measured = set(map(bytes, bench + 0.0))
    if all(bytes(row) in measured for row in reaching + 0.0):
        return effective_rows(row_weights)
    return effective_rows(np.bincount(np.unique(bench + 0.0, axis=0, return_inverse=True)[1].ravel(), weights))


def _coverage(fitted: Fitted, name: str, report: Report, size: float) -> Coverage:
    study, lost = fitted.study, np.asarray(report.uncovered)
    points, weights = np.transpose(report.inputs)[lost], np.full(lost.sum(), 1 / len(lost))
    if name in study.measured:
        gaps = named_gaps(study, name, fitted.domain(name), [extents(fitted.domain(name), points, weights)])
        return Coverage(columns.row_count(study.benches[name]), size, float(lost.mean()), gaps)
    labels = study.labels(study.components[name].inputs)
    return Coverage(0, 0.0, float(lost.mean()), (Extent.of(points, weights).as_gap(labels),) if lost.any() else ())


def _without_largest_overhang(fitted: Fitted, central: Central) -> tuple[Fitted, Central]:
    """The allowance for finite samples is for the overhangs that chance gives. The study's largest counts besides."""
    reaching = {name: np.transpose(own.inputs) for name, own in zip(fitted.parts, central.reports, strict=True)}
    shares = {name: fitted.domain(name).overhanging(reaching[name]) for name in fitted.components}
    if not any(own.any() for own in shares.values()):
        return fitted, central
    name = max(shares, key=lambda name: shares[name].max())
    largest = np.arange(shares[name].size).reshape(shares[name].shape) == shares[name].argmax()
    domain, index = fitted.domain(name).cut_at(largest), list(fitted.parts).index(name)
    reports = list(central.reports)
    reports[index] = reports[index]._replace(outside=domain.outside(reaching[name]))
    return fitted.with_domains({name: domain}), central._replace(reports=tuple(reports))


def find_importance(study: Study, seed: int) -> Importance:
    fitted = fit(study, is_smooth=False)
    runs, field_rows = _particle_runs(fitted, seed)
    central = simulate(fitted.with_parts(lambda _, part: part.observed()).system, runs, CENTRAL).central
    fitted, central = _without_largest_overhang(fitted, central)
    particles = {name: np.asarray(values) for name, values in central.observable.items()}
    weights, row_weights, covered, coverage = {}, {}, {}, {}
    flaws: list[str] = []
    for (name, component), report in zip(study.components.items(), central.reports, strict=True):
        reaching = study.inputs_of(name, particles)
        if component.exact:
            outputs = columns.stack(particles, study.outputs_of(name))
            study = with_runs(study, name, evenly(reaching, _EXACT_RUNS), evenly(outputs, _EXACT_RUNS))
        bench, points = study.operating_points(name), study.point_of_row(name)
        covered[name] = reaching if report.uncovered.all() else reaching[~report.uncovered]
        weights[name] = balance(*winsorised(bench, covered[name]), samples=field_rows)
        row_weights[name], size = (weights[name] / np.bincount(points))[points], 0.0
        if not component.exact:
            flaws += fitted.domain(name).design.flaws(reaching, study.labels(component.inputs), name)
            # Uneven weights and dependence each add to the variance. Repeats were counted once already.
            variance = 1 / effective_rows(row_weights[name]) + 1 / fitted.components[name].size.rows - 1 / len(points)
            size = min(_effective_size(weights[name], row_weights[name], bench, reaching), 1 / variance)
        coverage[name] = _coverage(fitted, name, report, size)
    uncovered = np.asarray(central.uncovered)
    return Importance(
        study, fitted, runs, particles, uncovered, weights, row_weights, covered, coverage, field_rows, flaws
    )


def clipped_shares(importance: Importance) -> list[tuple[Clip, float]]:
    """Each clip with the share of the field on its rows: by their weights, or by nearness."""
    shares = []
    for clip in importance.fitted.clips:
        nearest = nearest_of(importance.study.inputs_of(clip.component), importance.covered[clip.component])
        by_weights = importance.row_weights[clip.component] @ clip.rows
        shares.append((clip, float(max(by_weights, np.mean(clip.rows[nearest])))))
    return shares
