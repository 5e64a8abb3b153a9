"""How much the input shift and each component's model set simulation and reality apart."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dpjax.kernels.blocks import Sample
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.propagation.edge_terms import edge_terms
from dpjax.methods.propagation.edges import EdgePlan
from dpjax.methods.propagation.gradients import sweep_back
from dpjax.methods.propagation.walk import Effort, walk
from dpjax.methods.safeguarded.method import Safeguarded
from dpjax.methods.scales import features_of
from dpjax.solvers.jax_backend import JaxBackend
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.copies import thinned, unlabelled
from dpjax.system.graph import INPUT, OUTPUT, Edge
from dpjax.system.study import Study

_EFFORT = Effort(tolerance=5e-3, budget=450)
_LEAST_ROWS = 10  # of the simulation within a bench, below which all its runs are compared


class _AroundTheSimulation(Safeguarded):
    def reference(self, edge: Edge) -> None:
        return None


class Priority(NamedTuple):
    component: str | None  # None stands for the input shift
    discrepancy: float  # the MMD that it causes by itself, the largest over its edges
    share: float  # of the sum over all causes of discrepancy × the output radius's derivative by it

    @property
    def name(self) -> str:
        return "input shift" if self.component is None else f"model of {self.component}"


def _squared_mmd(study: Study, edge: EdgePlan, a: Table, b: Table) -> float:
    first, second = (features_of(study, edge.edge, table) for table in (a, b))
    samples = [Sample(jnp.asarray(p - second[0]), jnp.asarray(np.full(len(p), 1 / len(p)))) for p in (first, second)]
    data = dataclasses.replace(edge.data, source=samples[0], reference=samples[1], target=None)
    return float(edge_terms(data, edge.scales.natural).source)  # type: ignore[arg-type]


def _input_shift(study: Study, edge: EdgePlan) -> float:
    if edge.stated is not None:
        return edge.stated
    # Two samples of one distribution differ by about this much, since a data-scaled kernel averages 1/2.
    chance = sum(0.5 / columns.row_count(table) for table in (study.field, study.simulation))
    return float(np.sqrt(max(_squared_mmd(study, edge, study.field, study.simulation) - chance, 0.0)))


def _misfits(method: Safeguarded, name: str) -> dict[str, float]:
    """The model's outputs against the bench's, on the same simulated inputs, so that upstream errors cancel."""
    study, plan, fitted = method.study, method.plan, method.importance.fitted
    runs, points = study.simulation, study.inputs_of(name, study.simulation)
    if name in study.measured:
        measured = ~fitted.domain_with(name, study.inputs_of(name), points).outside(points)
        runs = columns.take(runs, measured) if measured.sum() >= _LEAST_ROWS else runs
    noise = study.generator(method.settings.seed, name).standard_normal((columns.row_count(runs), fitted.noises))
    real = fitted.alone(name, study.inputs_of(name, runs), noise)
    return {e.name: _squared_mmd(study, plan.edges[e.name], real, runs) ** 0.5 for e in study.graph.out_of(name)}


def priorities(study: Study, *, seed: int = 0) -> list[Priority]:
    """The input shift and each component's model, by how far each sets the simulated output apart from reality.

    It guides work on the simulation. For what would lower F_max, see `plan` and the report.

    A cause's contribution is the discrepancy that it puts on its edges, times the derivative of the output
    radius by those edges' radii. Both are
    taken around the unweighted simulation at data-scaled kernels, since tuned ones work around a bad model.
    """
    stated = {name: kernel for name, kernel in study.kernels.items() if study.radii.get(name)}
    plain = thinned(unlabelled(study), seed, dense=False).with_kernels(stated)
    with working_on(plain):
        method = _AroundTheSimulation(plain, Settings(seed=seed))
        plan = method.plan
        found = walk(plan, JaxBackend(), method.initial, _EFFORT, every_edge=True)
        outputs = {edge.name: jnp.float64(1) for edge in plain.graph.into(OUTPUT)}
        by_square, _ = sweep_back(plan, found, outputs, through_importance=True)
        radii = {name: float(jnp.sqrt(found.propagated[name].value)) for name in outputs}
        for name, node in found.nodes.items():
            radii |= {
                e.name: float(r) for e, r in zip(plain.graph.into(name), jnp.sqrt(node.balls.squares), strict=True)
            }
        causes: dict[str | None, dict[str, float]] = {name: _misfits(method, name) for name in plain.graph.order}
        causes[None] = {edge.name: _input_shift(plain, plan.edges[edge.name]) for edge in plain.graph.out_of(INPUT)}
    effects = {
        cause: sum(float(by_square[name]) * radii[name] * size for name, size in sizes.items())
        for cause, sizes in causes.items()
    }
    total = sum(effects.values()) or 1.0
    ranked = [Priority(cause, max(causes[cause].values()), effect / total) for cause, effect in effects.items()]
    return sorted(ranked, key=lambda each: -each.share)
