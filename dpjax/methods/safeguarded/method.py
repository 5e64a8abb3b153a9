"""The default method: radii that always hold the importance weights, and a failure program on the last benches."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.diagnostics.balancing import balance
from dpjax.diagnostics.calibration import on_bench, signs_of_fitting
from dpjax.diagnostics.features import evenly
from dpjax.diagnostics.winsorising import winsorised
from dpjax.kernels.blocks import Sample
from dpjax.kernels.mmd import Pool
from dpjax.methods import lasting, notes
from dpjax.methods.few_units import with_new_units
from dpjax.methods.forecasting import Forecaster
from dpjax.methods.interface import LogScales
from dpjax.methods.nuisance import Nuisance
from dpjax.methods.propagation.edges import EdgePlan, plan_edge, with_lowest
from dpjax.methods.propagation.importance import Importance
from dpjax.methods.propagation.method import Propagation
from dpjax.methods.propagation.supports import Weighting, weighting
from dpjax.methods.propagation.walk import FULL, Plan, Walk, walk
from dpjax.methods.safeguarded.cells import CELLS, crowds, find_cells
from dpjax.methods.safeguarded.floor import combination, failing_shares, find_f_min, find_floor
from dpjax.methods.safeguarded.forecast import SafeguardedForecaster
from dpjax.methods.scales import has_collapsed, least_open_factor, values_on
from dpjax.methods.system_tests import compare, widening_for
from dpjax.results.records import Breakdown, Distribution, LimitBound, Term
from dpjax.solvers.replay import Replay
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.copies import restated
from dpjax.system.failure import limits_of
from dpjax.system.graph import OUTPUT, Edge

# Of tuning, as factors of the data's scale. Beyond it no kernel has a gradient, even in tight clusters.
_REACH = (1e-4, 10.0)
# Particles in a reference sample: enough to stand for the field, and few enough for a quadratic cost.
_PARTICLES_PER_FIELD_ROW = 2
_REFERENCE_PARTICLES = (200, 4_000)
# Tuning ends where only this share of a bench's rows still see their nearest neighbour. Where the field crowds
# onto a few rows, the fitted weights are least right and the worst case is needed most, so it ends sooner.
_SEEING, _SEEING_IN_A_CROWD = 0.15, 0.5
_TINY = 1e-300  # keeps a division defined


def guarded_reference(simulated: np.ndarray, particles: np.ndarray, importance: Importance) -> Sample:
    """The simulation is only a reference sample, so it may be moved toward the field.

    Weights alone cannot reach where no run has been, so some particles join the runs.
    """
    count = int(np.clip(_PARTICLES_PER_FIELD_ROW * importance.field_rows, *_REFERENCE_PARTICLES))
    points = np.concatenate([simulated, evenly(particles, count)])
    return Sample(points, balance(*winsorised(points, particles)))


def _escape(edge: EdgePlan) -> float:
    """The share of the field that a stated radius lets lie far from all data, where it has MMD share · √c."""
    return edge.stated / max(edge.data.reference_mean(edge.scales.initial), _TINY) ** 0.5 if edge.stated else 0.0


class Safeguarded(Propagation):
    computation = 6
    dense = False
    captions = {
        "edges": "A radius says how far the real signals on an edge can lie from the simulated ones, as a maximum "
        "mean discrepancy (MMD) under that edge's kernel. The simulation is first weighted toward the field.",
        "outputs": "The simulation, and the worst case that the data allow. The worst case is a weighting of the "
        "bench rows; the other terms of the bound come on top of it.",
    }

    def weighting(self, component: str) -> Weighting:
        """Within a cell, rows keep the proportions of the importance weights. So those are still one of the choices."""
        bench, importance = self.study.operating_points(component), self.importance
        rows, reaching = winsorised(bench, importance.covered[component])
        cells = find_cells(rows, lambda: winsorised(self._trend(component, bench))[0], reaching)
        weights = importance.weights[component] + _TINY
        points = Pool(cells, weights / np.bincount(cells, weights)[cells], int(cells.max()) + 1)
        return weighting(self.study.point_of_row(component), points, low_rank=False)

    def _trend(self, component: str, inputs: np.ndarray) -> np.ndarray:
        return columns.stack(self.importance.fitted.alone(component, inputs), self.study.outputs_of(component))

    def lay_out(self) -> Plan:
        self._crowded = {
            name: crowds(*winsorised(self.study.inputs_of(name), covered), field_rows=self.importance.field_rows)
            for name, covered in self.importance.covered.items()
        }
        edges = {edge.name: self._plan_edge(edge) for edge in self.study.graph.edges}
        study, importance, settings = self.study, self.importance, self.settings
        if not settings.planning:
            notes.require_coverage(float(importance.uncovered.mean()), importance.coverage, importance.flaws)
        self.comparisons = compare(importance.fitted)
        self._nuisance = nuisance = Nuisance.of(importance.fitted, widening=widening_for(self.comparisons))
        self._clipped, shares = sum(share for _, share in self.clips), failing_shares(study)
        escape = self.failed_share + self._clipped + sum(map(_escape, edges.values()))
        self.parts = find_floor(study, importance, shares, escape, nuisance, settings.confidence, settings.seed)
        self.floor = self.parts.total
        failing = {name: jnp.asarray(self.weightings[name].average(share)) for name, share in shares.items()}
        kept = {
            name: np.bincount(self.weightings[name].points.groups, weights)
            for name, weights in self.importance.weights.items()
        }
        return Plan(self.study.graph, edges, failing, None, kept, self._finish)

    def reference(self, edge: Edge) -> Sample | None:
        """None leaves the simulation as it is, which a stated radius needs."""
        if edge.name in self.study.radii:
            return None
        tables = (self.study.simulation, self.importance.particles)
        simulated, particles = (values_on(self.study, edge, table) for table in tables)
        return guarded_reference(simulated, particles, self.importance)

    def _plan_edge(self, edge: Edge) -> EdgePlan:
        plan = plan_edge(self.study, edge, self.kernels[edge.name], self.weightings, _REACH, self.reference(edge))
        natural = plan.scales.natural
        if edge.target == OUTPUT:
            return plan
        if not (factor := least_open_factor(plan.data.scaled_target(natural), self._seeing(edge))):
            return plan
        return with_lowest(plan, np.clip(natural + np.log(factor), plan.scales.lowest, natural))

    def _seeing(self, edge: Edge) -> float:
        return _SEEING_IN_A_CROWD if self._crowded[edge.target] else _SEEING

    def is_too_narrow(self, edge: str, found: Walk) -> bool:
        data, seeing = found.data[edge], self._seeing(self.plan.edges[edge].edge)
        return has_collapsed(data.kernel, data.scaled_target(found.log_scales[edge]), seeing)

    def _rate(self, rates: Sequence[Array]) -> Any:
        return sum(c * rate for c, rate in zip(combination(self.study, rates), rates, strict=True))

    def _finish(self, rates: Sequence[Array]) -> tuple[Array, list[Any]]:
        rate = self._rate(rates)
        gradients = [self.parts.gradient(rate) * c for c in combination(self.study, rates)]
        return self.floor + self.parts.worst_case(rate), gradients

    @functools.cached_property
    def f_min(self) -> float:
        return find_f_min(self.importance, self.parts, self._nuisance, self.settings.confidence, self.settings.seed)

    def by_limit(self, log_scales: LogScales, backend: Replay) -> list[LimitBound]:
        bounds = []
        for part in self.study.requirements:
            alone = copy.copy(self)
            alone.study = restated(self.study, failure=part)
            fitted = self.importance.fitted.for_requirement(part)
            alone.importance = dataclasses.replace(self.importance, study=alone.study, fitted=fitted)
            bounds.append(LimitBound(str(part), float(walk(alone.lay_out(), backend, log_scales, FULL).f_max)))
        return bounds

    def forecaster(self) -> Forecaster:
        of_rows = SafeguardedForecaster(self.study, self.settings, self.importance, self.parts)
        return with_new_units(of_rows, self.parts.few_units)

    def findings(self) -> list[str]:
        listed = [*self.importance.flaws, *(clip.note(share) for clip, share in self.clips)]
        listed += [*self._fitted, *notes.untested_runs(self.study, self.comparisons)]
        if any(axis.monotone or axis.lipschitz for axis in limits_of(self.study.failure)):
            listed.append(Note("shape_unused"))
        if any(self.study.radii.values()):
            listed.append(Note("radius_only"))
        return [
            *listed,
            *lasting.findings(self.importance.fitted),
            *notes.table_warnings(self.study, self.coverage, self.importance.fitted.sizes, self.failed_share),
        ]

    @functools.cached_property
    def _fitted(self) -> list[str]:
        study = self.study
        return [note for name in study.measured for note in signs_of_fitting(study, name, on_bench(study, name))]

    def _assumptions(self) -> Iterator[str]:
        yield from notes.common_assumptions(self.study, self.importance.fitted.sizes)
        yield from notes.practice_assumptions(self.study)
        yield from lasting.assumptions(self.importance.fitted)
        yield Note("between_rows")
        pools = {name: self.weightings[name].points for name in self.study.measured}
        if pooled := [name for name, each in pools.items() if each.count < len(each.groups)]:
            yield Note("cells", components=pooled, cells=CELLS)
        yield Note("effective_rows", rows=self.parts.effective_rows)

    def account(self, found: Walk, log_scales: LogScales) -> dict[str, Any]:
        parts, rate = self.parts, self._rate([each.value for each in found.failures.values()])
        breakdown = Breakdown(parts.estimate, parts.uncovered, parts.sampling, float(parts.worst_case(rate)))
        terms = notes.terms(self.study, breakdown, parts.costs, beyond_clip=min(self._clipped, parts.uncovered))
        if parts.by_simulation:
            first, *others = terms
            terms = [
                Term(first.label, max(first.value - parts.by_simulation, 0.0)),
                Term(Note("by_simulation"), parts.by_simulation),
                *others,
            ]
        if parts.few_units.measured:
            terms.append(Term(Note("by_units"), parts.few_units.cost))
            breakdown = dataclasses.replace(breakdown, sampling=breakdown.sampling + parts.few_units.cost)
        worst = []
        for name, solution in found.failures.items():
            signals = self.study.edges[f"{name}->{OUTPUT}"]
            weights = self.weightings[name].rows.spread(solution.weights)
            worst.append(Distribution(signals, columns.stack(self.study.benches[name], signals), weights))
        return {
            "breakdown": breakdown,
            "terms": tuple(terms),
            "worst_case": tuple(worst),
            "assumptions": list(self._assumptions()),
            "warnings": self.findings(),
        }
