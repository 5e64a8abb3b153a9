"""The paper's method: one weight per operating point, and a failure program on a grid."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from dpjax import limits
from dpjax.errors import InputError, StudyError, quoted
from dpjax.kernels.mmd import Pool
from dpjax.methods import lasting, notes
from dpjax.methods.interface import LogScales, Settings
from dpjax.methods.paper.grid import POINTS_PER_LENGTHSCALE, build_grid
from dpjax.methods.propagation.edges import EdgePlan, plan_edge, with_lowest
from dpjax.methods.propagation.method import Propagation
from dpjax.methods.propagation.supports import Weighting, weighting
from dpjax.methods.propagation.walk import Plan, Walk
from dpjax.methods.scales import has_collapsed, likeness, values_on
from dpjax.results.records import Distribution
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.failure import limits_of
from dpjax.system.graph import OUTPUT, Edge
from dpjax.system.study import Study, bench_place

_REACH = (1e-6, 1e3)  # of tuning, as factors of the data's scale. The paper's own values go as low.
_LEAST_EMBEDDED = 0.05  # that factor on an output edge whose embedding hides the grid's spacing
_BLIND = 30.0  # at this factor, a shift of one deviation moves the kernel by less than 0.1%
_LEAST_LIKENESS = 0.95  # of neighbouring grid points. Every built-in kernel has more at its least lengthscale
_ROUNDING = 1.001  # a lengthscale at the box's edge is not yet too short for the grid
_ROWS_PER_POINT = 4  # an exact G costs the square of the rows at each step, and the search keeps every repeat


class Paper(Propagation):
    computation = 6
    states_confidence = False
    dense = True
    captions = {
        "edges": "A radius says how far the real signals on an edge can lie from the simulated ones, as a maximum "
        "mean discrepancy (MMD) under that edge's kernel.",
        "outputs": "The simulation, and the worst case that the data allow.",
    }

    def __init__(self, study: Study, settings: Settings) -> None:
        stated = {
            "exact": len(study.measured) < len(study.components),
            "accuracy": any(each.accuracy for each in study.remarks.values()),
            "shared_noise": study.shared_noise,
            "system_tests": study.system_tests,
            "group": any(study.remarks[bench_place(name)].units > 1 for name in study.measured),
            "spread": any(each.spread for each in study.components.values()),
            "averaged": any(each.averaged > 1 for each in study.remarks.values()),
        }
        signals = [limit.signal for limit in limits_of(study.failure)]
        if study.graph.conditions or len(signals) > min(2, len(set(signals))):
            raise StudyError(
                "failure: the paper's method has a grid, for one limit on each of two outputs at most. "
                "Use the default or the smooth method."
            )
        if keys := [key for key, given in stated.items() if given]:
            raise InputError(
                f"the paper's method cannot allow for {quoted(keys)}. Use the default or the smooth method."
            )
        super().__init__(study, settings)

    def weighting(self, component: str) -> Weighting:
        rows = self.study.point_of_row(component)
        count = int(rows.max()) + 1
        low_rank = count > limits.FULL_SDP_ROWS or len(rows) > _ROWS_PER_POINT * limits.FULL_SDP_ROWS
        if self.settings.backend == "cvxpylayers" and (low_rank or count > limits.CVXPYLAYERS_ROWS):
            raise StudyError(
                f"component {component!r} has {len(rows):,} bench rows, and under the paper's method the "
                f"cvxpylayers back end stops at {limits.CVXPYLAYERS_ROWS:,}. Use the jax back end."
            )
        return weighting(rows, Pool(np.arange(count), np.ones(count), count), low_rank)

    def lay_out(self) -> Plan:
        study = self.study
        lengthscales: dict[str, float] = {}
        for edge in study.graph.into(OUTPUT):
            kernel = self.kernels[edge.name]
            if kernel.lengthscale is not None and kernel.embedding is None:
                lengthscales |= dict.fromkeys(edge.signals, float(np.min(kernel.lengthscale)))
        self.floor = lost = self.failed_share
        grid = self.grid = build_grid(study.failure, [study.simulation, *study.benches.values()], lengthscales)
        edges = {edge.name: self._plan_edge(edge) for edge in study.graph.edges}
        failing, steps = {OUTPUT: jnp.asarray(grid.failing)}, None if grid.steps is None else jnp.asarray(grid.steps)
        kept = {} if grid.binned is None else {OUTPUT: grid.binned}
        return Plan(study.graph, edges, failing, steps, kept, lambda rates: (lost + (1 - lost) * rates[0], [1 - lost]))

    def _plan_edge(self, edge: Edge) -> EdgePlan:
        study, kernel = self.study, self.kernels[edge.name]
        if edge.target != OUTPUT:
            return plan_edge(study, edge, kernel, self.weightings, _REACH)
        plan = plan_edge(study, edge, kernel, self.weightings, _REACH, grid=values_on(study, edge, self.grid.points))
        least = plan.scales.natural + np.log(_LEAST_EMBEDDED)
        if kernel.embedding is None:
            least = np.log(self._least_lengthscale(edge))
        return with_lowest(plan, np.minimum(least, plan.scales.highest))

    def _least_lengthscale(self, edge: Edge) -> np.ndarray:
        return np.array([POINTS_PER_LENGTHSCALE * self.grid.spacing[signal] for signal in edge.signals])

    def findings(self) -> list[str]:
        tables = notes.table_warnings(
            self.study, self.coverage, self.importance.fitted.sizes, self.failed_share, counted=False
        )
        clips = (clip.note(share, counted=False) for clip, share in self.clips)
        return [*self.grid.warnings, *self.importance.flaws, *clips, *tables]

    def account(self, found: Walk, log_scales: LogScales) -> dict[str, Any]:
        signals = tuple(self.grid.points)
        weights = np.asarray(found.failures[OUTPUT].weights)
        return {
            "breakdown": None,
            "terms": (),
            "worst_case": (Distribution(signals, columns.stack(self.grid.points, signals), weights),),
            "assumptions": [
                *notes.common_assumptions(self.study, {}),
                *lasting.unit_notes(self.importance.fitted),
                Note("inputs_are_rows"),
                *self.grid.assumptions,
            ],
            "warnings": [*self._kernel_warnings(found), *self.findings()],
        }

    def _kernel_warnings(self, found: Walk) -> Iterator[str]:
        log_scales = found.log_scales
        for name, each in self.plan.edges.items():
            if each.edge.target == OUTPUT:
                too_short = self.kernels[name].embedding is None and np.any(
                    self._least_lengthscale(each.edge) > _ROUNDING * np.exp(log_scales[name])
                )
                if each.learned:  # its own numbers may make it narrow at any lengthscale
                    data = found.data[name]
                    too_short |= np.less(likeness(data.kernel, data.scaled_target(log_scales[name])), _LEAST_LIKENESS)
                if too_short:
                    yield Note("coarse_grid", edge=name)
            elif has_collapsed(found.data[name].kernel, found.data[name].scaled_target(log_scales[name])):
                yield Note("collapsed", edge=name)
            elif np.any(log_scales[name] > each.scales.natural + np.log(_BLIND)):
                yield Note("blind", edge=name)
