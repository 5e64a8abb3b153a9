"""One edge's data and scales, in the form that the walk needs."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from dpjax.diagnostics.winsorising import without_outliers
from dpjax.kernels.blocks import Sample
from dpjax.kernels.families import Kernel, form_of, is_built_in
from dpjax.methods import scales
from dpjax.methods.propagation.edge_data import EdgeData, Support
from dpjax.methods.propagation.supports import Weighting
from dpjax.methods.scales import Scales, features_of
from dpjax.system.graph import INPUT, OUTPUT, Edge
from dpjax.system.study import Study


@dataclasses.dataclass(frozen=True)
class EdgePlan:
    edge: Edge
    data: EdgeData
    scales: Scales
    stated: float | None  # a radius given by the user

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

    `reference` replaces the plain simulation, and `grid` holds the points of an output edge. Both are features.
    """
    stated, (real, simulated) = study.radii.get(edge.name), scales.compared_on(study, edge)
    pooled, natural = np.concatenate([real, simulated]), scales.natural_scale(*without_outliers(real, simulated))
    initial, form = scales.stated_scale(edge.name, kernel, natural), form_of(kernel, len(natural), edge.name)
    # A radial kernel ignores the origin, and signals near 1e9 would lose digits to it.
    origin = np.median(pooled, axis=0) if is_built_in(kernel) else 0.0
    if not is_built_in(kernel):
        scales.check_own_kernel(edge.name, form, pooled / np.exp(initial))

    source: Support | Sample | None = None
    if edge.source != INPUT:
        source = weightings[edge.source].on_outputs(real - origin)
    elif stated is None:
        source = uniform(real - origin)
    target = None if grid is None else Support(grid - origin, None, False)
    if edge.target != OUTPUT:
        points = study.operating_points(edge.target, features_of(study, edge, study.benches[edge.target]))
        target = weightings[edge.target].on_inputs(points - origin)
    reference = reference or uniform(simulated)
    data = EdgeData(Sample(reference.points - origin, reference.weights), source, target, form).on_device()
    return EdgePlan(edge, data, Scales(natural, initial, *(natural + np.log(factor) for factor in reach)), stated)


def with_lowest(plan: EdgePlan, lowest: np.ndarray) -> EdgePlan:
    return dataclasses.replace(plan, scales=plan.scales._replace(lowest=lowest))
