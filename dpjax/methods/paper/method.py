"""The paper's method: one weight per operating point, and a failure program on a grid."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from dpjax import limits
from dpjax.errors import InputError
from dpjax.kernels.mmd import Pool
from dpjax.methods import notes
from dpjax.methods.interface import LogScales
from dpjax.methods.paper.grid import POINTS_PER_LENGTHSCALE, build_grid
from dpjax.methods.propagation.edges import EdgePlan, plan_edge, with_lowest
from dpjax.methods.propagation.method import Propagation
from dpjax.methods.propagation.supports import Weighting, weighting
from dpjax.methods.propagation.walk import Plan, Walk
from dpjax.methods.scales import features_of, has_collapsed
from dpjax.results.records import Distribution
from dpjax.system import columns
from dpjax.system.graph import OUTPUT, Edge

_REACH = (1e-6, 1e3)  # of tuning, as factors of the data's scale. The paper's own values go as low.
_LEAST_EMBEDDED = 0.05  # that factor on an output edge whose embedding hides the grid's spacing
_BLIND = 30.0  # at this factor, a shift of one deviation moves the kernel by less than 0.1%
_ROUNDING = 1.001  # a lengthscale at the box's edge is not yet too short for the grid
_ROWS_PER_POINT = 4  # an exact G costs the square of the rows at each step, and the search keeps every repeat


class Paper(Propagation):
    computation = 2
    states_confidence = False
    dense = True
    captions = {
        "edges": "A radius says how far the real signals on an edge can lie from the simulated ones, as a maximum "
        "mean discrepancy (MMD) under that edge's kernel.",
        "outputs": "The simulation, and the worst case that the data allow.",
    }

    def weighting(self, component: str) -> Weighting:
        rows = self.study.point_of_row(component)
        count = int(rows.max()) + 1
        low_rank = count > limits.FULL_SDP_ROWS or len(rows) > _ROWS_PER_POINT * limits.FULL_SDP_ROWS
        if self.settings.backend == "cvxpylayers" and (low_rank or count > limits.CVXPYLAYERS_ROWS):
            raise InputError(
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
        grid = self.grid = build_grid(
            study.failure, [study.simulation, *study.benches.values()], lengthscales, self.rules.without_wild
        )
        return Plan(
            study.graph,
            {edge.name: self._plan_edge(edge) for edge in study.graph.edges},
            {OUTPUT: jnp.asarray(grid.failing)},
            None if grid.steps is None else jnp.asarray(grid.steps),
            {} if grid.binned is None else {OUTPUT: grid.binned},
            lambda rates: (lost + (1 - lost) * rates[0], [1 - lost]),
        )

    def _plan_edge(self, edge: Edge) -> EdgePlan:
        study, kernel = self.study, self.kernels[edge.name]
        if edge.target != OUTPUT:
            return plan_edge(study, edge, kernel, self.weightings, _REACH, self.rules)
        plan = plan_edge(
            study, edge, kernel, self.weightings, _REACH, self.rules, grid=features_of(study, edge, self.grid.points)
        )
        least = plan.scales.natural + np.log(_LEAST_EMBEDDED)
        if kernel.embedding is None:
            least = np.log(self._least_lengthscale(edge))
        return with_lowest(plan, np.minimum(least, plan.scales.highest))

    def _least_lengthscale(self, edge: Edge) -> np.ndarray:
        return np.array([POINTS_PER_LENGTHSCALE * self.grid.spacing[signal] for signal in edge.signals])

    def findings(self) -> list[str]:
        ignored = "The paper's method ignores this, so it may be too low."
        return [
            *self.grid.warnings,
            *notes.coverage_warnings(self.coverage, ignored),
            *notes.dependence_warnings(self.study, self.witness.worths, ignored),
            *notes.failed_run_warnings(self.study, self.failed_share),
        ]

    def account(self, found: Walk, log_scales: LogScales) -> dict[str, Any]:
        signals = tuple(self.grid.points)
        weights = np.asarray(found.failures[OUTPUT].weights)
        return {
            "breakdown": None,
            "terms": (),
            "worst_case": (Distribution(signals, columns.stack(self.grid.points, signals), weights),),
            "assumptions": [
                *notes.common_assumptions(self.study, {}),
                "Every input that a component meets in the field is one of its bench rows.",
                *self.grid.assumptions,
            ],
            "warnings": [*self._kernel_warnings(log_scales), *self.findings()],
        }

    def _kernel_warnings(self, log_scales: LogScales) -> Iterator[str]:
        for name, each in self.plan.edges.items():
            if each.edge.target == OUTPUT:
                too_short = self.kernels[name].embedding is None and np.any(
                    self._least_lengthscale(each.edge) > _ROUNDING * np.exp(log_scales[name])
                )
                if too_short:
                    yield (
                        f"The grid's spacing exceeds a fifth of the lengthscale on edge {name!r}, which biases the "
                        "bound downward. Raise 'grid_points' or the lengthscale."
                    )
            elif has_collapsed(each.data.kernel, each.data.scaled_target(log_scales[name])):
                yield (
                    f"The kernel on edge {name!r} has collapsed: it no longer sees where the field lies, so this bound "
                    "can be too low unless the bench was drawn from the field. Use the default method."
                )
            elif np.any(log_scales[name] > each.scales.natural + np.log(_BLIND)):
                yield (
                    f"A lengthscale on edge {name!r} is so long that the kernel barely sees that signal, and a shift "
                    "in it may be missed. Use the default method."
                )
