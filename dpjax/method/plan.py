"""Everything about a bound that does not depend on the lengthscales, worked out once."""

import dataclasses
from collections.abc import Mapping
from contextlib import AbstractContextManager

import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from dpjax import limits
from dpjax.compilation import numerics
from dpjax.errors import InputError, choice, confidence_level, whole_number
from dpjax.kernels import RBF, Kernel, is_built_in
from dpjax.method import scales
from dpjax.method.edge_terms import EdgeData, Support
from dpjax.method.grid import POINTS_PER_LENGTHSCALE, Grid, build_grid
from dpjax.method.scales import Scales
from dpjax.method.supports import Weighting, by_cell, by_operating_point
from dpjax.mmd import Sample
from dpjax.safeguards.balancing import balance
from dpjax.safeguards.features import evenly
from dpjax.safeguards.floor import Floor, failing_shares, find_floor
from dpjax.safeguards.witness import Witness, find_witness, operating_points
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.graph import INPUT, OUTPUT, Edge
from dpjax.system.study import Study, embed

_ANCHOR_PARTICLES = (200, 4_000)  # the fewest and the most


@dataclasses.dataclass(frozen=True)
class Settings:
    method: str = "safeguarded"
    backend: str = "jax"
    confidence: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        choice(self.method, ("safeguarded", "paper"), "method")
        choice(self.backend, ("jax", "cvxpylayers"), "backend")
        object.__setattr__(self, "confidence", confidence_level(self.confidence))
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", 0))


@dataclasses.dataclass(frozen=True)
class EdgePlan:
    edge: Edge
    kernel: Kernel
    data: EdgeData
    scales: Scales
    stated: float | None  # a radius given by the user
    tunable: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    study: Study
    settings: Settings
    edges: dict[str, EdgePlan]
    witness: Witness
    weightings: dict[str, Weighting]  # by component
    # Where a failure program runs -> how far each of its points fails. The paper's runs at OUTPUT,
    # on the grid. The default's run on the benches of the components that output the failure signals.
    failing: dict[str, Array]
    grid: Grid | None  # the paper method only
    floor: Floor | None  # the default method only
    kept: dict[str, np.ndarray]  # node -> weights; its radii are widened until these fit

    @property
    def initial(self) -> dict[str, np.ndarray]:
        return {name: edge.scales.initial for name, edge in self.edges.items()}

    @property
    def tunable(self) -> list[str]:
        return [name for name, edge in self.edges.items() if edge.tunable]


def _uniform(points: np.ndarray) -> Sample:
    return Sample(points, np.full(len(points), 1 / len(points)))


def guarded_anchor(simulated: np.ndarray, particles: np.ndarray, field_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights. The simulation is only an anchor, so it may be moved toward the field.

    Weights alone cannot reach where no run has been, so two particles per field row join the runs.
    """
    points = np.concatenate([simulated, evenly(particles, int(np.clip(2 * field_rows, *_ANCHOR_PARTICLES)))])
    return points, balance(points, particles)


def _plan_edge(
    study: Study,
    edge: Edge,
    weightings: Mapping[str, Weighting],
    witness: Witness,
    grid: Grid | None,
    move_anchor: bool,
) -> EdgePlan:
    guarded, stated, kernel = grid is None, study.radii.get(edge.name), study.kernels.get(edge.name, RBF())

    def features(table: Table) -> np.ndarray:
        values = columns.stack(table, edge.signals)
        return values if kernel.embedding is None else embed(kernel.embedding, values, edge.name, "kernels")

    simulated = features(study.simulation)
    # Not the target's bench, so that new data for a component change nothing upstream of it.
    real = study.benches[edge.source] if edge.source != INPUT else study.field if stated is None else study.simulation
    pooled = np.concatenate([features(real), simulated])
    natural = np.log(columns.spread(pooled) * np.sqrt(pooled.shape[1]))
    initial = scales.stated_scale(edge.name, kernel, natural)
    # A radial kernel ignores the origin, and signals near 1e9 would lose digits to it.
    origin = np.median(pooled, axis=0) if is_built_in(kernel) else 0.0
    if not is_built_in(kernel):
        scales.check_own_kernel(edge.name, kernel, pooled / np.exp(initial))

    source: Support | Sample | None = None
    if edge.source != INPUT:
        source = weightings[edge.source].on_outputs(features(real) - origin)
    elif stated is None:
        source = _uniform(features(real) - origin)
    lowest, highest = (natural + np.log(factor) for factor in (scales.GUARDED_RANGE if guarded else scales.PAPER_RANGE))
    target = None
    if edge.target != OUTPUT:
        points = operating_points(study, edge.target, features(study.benches[edge.target]))
        target = weightings[edge.target].on_inputs(points - origin)
        if guarded and (factor := scales.least_open_factor(target.points / np.exp(natural))):
            lowest = np.clip(natural + np.log(factor), lowest, natural)
    elif grid is not None:
        target = Support(features(grid.points) - origin, None, False)
        least = natural + np.log(0.05)
        if kernel.embedding is None:
            least = np.log([POINTS_PER_LENGTHSCALE * grid.spacing[signal] for signal in edge.signals])
        lowest = np.minimum(least, highest)

    anchor = _uniform(simulated - origin)
    if guarded and move_anchor and stated is None:
        points, weights = guarded_anchor(simulated, features(witness.particles), witness.field_rows)
        anchor = Sample(points - origin, weights)
    # A stated radius holds for the stated kernel alone.
    tunable = not stated and target is not None
    data = EdgeData(anchor, source, target, kernel._form()).on_device()
    return EdgePlan(edge, kernel, data, Scales(natural, initial, lowest, highest), stated, tunable)


def _plan_grid(study: Study) -> Grid:
    lengthscales: dict[str, float] = {}
    for edge in study._graph.into(OUTPUT):
        kernel = study.kernels.get(edge.name)
        if kernel is not None and kernel.lengthscale is not None and kernel.embedding is None:
            lengthscales |= dict.fromkeys(edge.signals, float(np.min(kernel.lengthscale)))
    return build_grid(study.failure, [study.simulation, *study.benches.values()], lengthscales)


def _escape(edge: EdgePlan) -> float:
    """The share of the field that a stated radius lets lie far from all data, where it has MMD share · √c."""
    if not edge.stated:
        return 0.0
    return edge.stated / max(edge.data.anchor_mean(edge.scales.initial), 1e-300) ** 0.5


def _check_backend(study: Study, weightings: Mapping[str, Weighting]) -> None:
    for name, each in weightings.items():
        if each.low_rank or each.rows.count > limits.CVXPYLAYERS_ROWS:
            raise InputError(
                f"component {name!r} has {columns.row_count(study.benches[name]):,} bench rows, and under the "
                f"paper's method the cvxpylayers back end stops at {limits.CVXPYLAYERS_ROWS}. Use the jax back end."
            )


def working_on(study: Study) -> AbstractContextManager[None]:
    """The context in which a study's plan is made and used."""
    if not isinstance(study, Study):
        raise InputError(f"the study is a {type(study).__name__}. Give a dpjax.Study, or use dpjax.load_study(path).")
    return numerics(max(map(columns.row_count, study.benches.values())))


def make_plan(study: Study, settings: Settings, move_anchors: bool = True) -> Plan:
    """Call it within `working_on`. `move_anchors` lets the default method weight the simulation toward the field."""
    # These matrices are too small for threads to pay, and one thread gives the same sums everywhere.
    with threadpool_limits(1):
        witness = find_witness(study, settings.seed)
        grid = _plan_grid(study) if settings.method == "paper" else None
        weightings = {
            name: by_operating_point(study, name) if grid else by_cell(study, name, witness) for name in study.benches
        }
        if settings.backend == "cvxpylayers":
            _check_backend(study, weightings)
        edges = {
            edge.name: _plan_edge(study, edge, weightings, witness, grid, move_anchors) for edge in study._graph.edges
        }
        common = (study, settings, edges, witness, weightings)
        if grid is not None:
            kept = {} if grid.binned is None else {OUTPUT: grid.binned}
            return Plan(*common, {OUTPUT: jnp.asarray(grid.failing)}, grid, None, kept)
        shares = failing_shares(study)
        floor = find_floor(study, witness, shares, sum(map(_escape, edges.values())), settings.confidence)
    failing = {name: jnp.asarray(weightings[name].average(share)) for name, share in shares.items()}
    kept = {name: np.bincount(witness.cells[name], weights) for name, weights in witness.weights.items()}
    return Plan(*common, failing, None, floor, kept)
