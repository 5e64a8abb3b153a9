"""One edge's data and scales, in the form that the walk needs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from dpjax.diagnostics.winsorising import without_outliers
from dpjax.kernels.blocks import Sample
from dpjax.kernels.families import Kernel, is_built_in
from dpjax.kernels.forms import can_learn, embedded, form_at, has_weights
from dpjax.methods import scales
from dpjax.methods.propagation.edge_data import EdgeData, Support
from dpjax.methods.propagation.supports import Weighting
from dpjax.methods.scales import Scales
from dpjax.support.arrays import Array
from dpjax.system.graph import INPUT, OUTPUT, Edge
from dpjax.system.study import Study


class Learnable(NamedTuple):
    """Of a kernel whose own numbers may move."""

    kernel: Kernel
    signals: list[np.ndarray] | None  # from which an embedding with weights makes the edge's `points`
    origin: Any  # of those


@dataclasses.dataclass(frozen=True)
class EdgePlan:
    edge: Edge
    data: EdgeData
    scales: Scales
    stated: float | None  # a radius given by the user
    learned: Learnable | None = None

    def at(self, numbers: Array | None) -> EdgeData:
        """With these own numbers of its kernel. They may be traced."""
        if self.learned is None or numbers is None:
            return self.data
        kernel, signals, origin = self.learned
        data = dataclasses.replace(self.data, kernel=form_at(self.data.kernel, numbers))
        if signals is None:
            return data
        features = [embedded(kernel, numbers, own) - origin for own in signals]
        padding = (0, 0), (0, data.reference.points.shape[1] - features[0].shape[1])
        return data.with_points(jnp.pad(own, padding) for own in features)

    @property
    def tunable(self) -> bool:
        """A stated radius holds for the stated kernel alone."""
        return not self.stated and self.data.target is not None


def uniform(points: np.ndarray) -> Sample:
    return Sample(points, np.full(len(points), 1 / len(points)))


def plan_edge(
    study: Study,
    edge: Edge,
    kernel: Kernel,
    weightings: Mapping[str, Weighting],
    reach: tuple[float, float],
    reference: Sample | None = None,
    grid: np.ndarray | None = None,
) -> EdgePlan:
    """`reach` is the tuning range, as factors of the data-scaled lengthscale.

    `reference` replaces the plain simulation, and `grid` holds the points of an output edge. Both are `values_on` it.
    """
    stated, (real, simulated) = study.radii.get(edge.name), scales.compared_on(study, edge)
    source: Support | Sample | None = None
    if edge.source != INPUT:
        source = weightings[edge.source].on_outputs(real)
    elif stated is None:
        source = uniform(real)
    target = None if grid is None else Support(grid, None, False)
    if edge.target != OUTPUT:
        points = study.operating_points(edge.target, scales.values_on(study, edge, study.benches[edge.target]))
        target = weightings[edge.target].on_inputs(points)
    data, signals = EdgeData(reference or uniform(simulated), source, target, kernel), None

    of_simulation = scales.signals_on(study, edge, study.simulation)
    if has_weights(kernel, of_simulation):
        signals = data.points
        real, simulated, *features = (scales.embed_by(kernel, own, edge.name) for own in (real, simulated, *signals))
        data = data.with_points(features)
    pooled, natural = np.concatenate([real, simulated]), scales.natural_scale(*without_outliers(real, simulated))
    initial = scales.stated_scale(edge.name, kernel, natural)
    form = scales.checked_form(edge.name, kernel, pooled / np.exp(initial))
    # A radial kernel ignores the origin, and signals near 1e9 would lose digits to it.
    origin = np.median(pooled, axis=0) if is_built_in(kernel) else 0.0
    data = dataclasses.replace(data, kernel=form).with_points(own - origin for own in data.points).on_device()
    plan = EdgePlan(edge, data, Scales(natural, initial, *(natural + np.log(factor) for factor in reach)), stated)
    if plan.tunable and can_learn(kernel, form, of_simulation):
        return dataclasses.replace(plan, learned=Learnable(kernel, signals, origin))
    return plan


def with_lowest(plan: EdgePlan, lowest: np.ndarray) -> EdgePlan:
    return dataclasses.replace(plan, scales=plan.scales._replace(lowest=lowest))
