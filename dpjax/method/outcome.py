"""From a finished walk to a `Result`, or to the reason why there is none."""

import importlib.metadata
import platform
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dpjax.errors import NoBoundError, quoted
from dpjax.kernels import kernel_name
from dpjax.method import notes
from dpjax.method.plan import Plan
from dpjax.method.walk import Walk, infeasible_edges
from dpjax.mmd import LowRank, quadratic
from dpjax.results.records import Breakdown, Distribution, EdgeResult
from dpjax.results.result import Result
from dpjax.solvers.replay import record
from dpjax.system import columns
from dpjax.system.graph import OUTPUT
from dpjax.version import __version__


def infeasibility(plan: Plan, found: Walk) -> NoBoundError:
    if faulty := infeasible_edges(plan, found):
        name = plan.edges[next(iter(faulty))].edge.target
        distances = {edge.name: faulty[edge.name] for edge in plan.study._graph.into(name) if edge.name in faulty}
        if name == OUTPUT:
            return NoBoundError(
                f"edge {quoted(distances)}: no distribution on the grid is within this edge's radius of the "
                "simulation. Widen the failure's 'range', raise 'grid_points', or lengthen the lengthscale."
            )
        return NoBoundError(
            f"edge {quoted(distances)}: no weights on the bench rows of {name!r} come within the radius of the "
            f"simulation (the closest are {100 * (max(distances.values()) - 1):.3g}% too far). Lengthen the "
            f"lengthscale, measure {name!r} where the simulation runs, or use the default method."
        )
    edges = quoted(edge.name for edge in plan.study._graph.into(OUTPUT))
    return NoBoundError(
        f"edge {edges}: no distribution of the assumed shape is within this edge's radius of the simulation. "
        "Raise or drop 'lipschitz', or set 'monotone' to false."
    )


def _edge(plan: Plan, found: Walk, name: str, log_scale: np.ndarray, reused: bool) -> EdgeResult:
    each = plan.edges[name]
    edge, solution = each.edge, found.propagated.get(name)
    origin = "field" if each.stated is None else "stated"
    details: dict[str, Any] = {}
    if solution is not None:
        objective = found.terms[name].source
        assert objective is not None
        origin = "low-rank" if isinstance(objective, LowRank) else "sdp"
        attained = float(quadratic(objective, solution.weights))
        details = {
            "tightness": float(np.clip(attained / solution.value, 0, 1)) if solution.value > 1e-12 else 1.0,
            "gap": float(solution.gap),
            "weights": plan.weightings[edge.source].rows.spread(solution.weights),
        }
    if edge.target in found.nodes:
        node, index = found.nodes[edge.target], plan.study._graph.into(edge.target).index(edge)
        square = node.balls.squares[index]
        origin = "witness" if node.by_witness[index] else origin
    else:
        square = found.propagated[name].value
    # exp(log(ℓ)) is not quite ℓ, and a stated lengthscale should come back as it was written.
    lengthscale = tuple(float(f"{value:.14g}") for value in np.exp(log_scale))
    radius = float(np.sqrt(max(float(square), 0.0)))
    return EdgeResult(edge.signals, kernel_name(each.kernel), lengthscale, radius, origin, reused=reused, **details)


def _worst_case(plan: Plan, found: Walk, name: str) -> Distribution:
    weights = np.asarray(found.failures[name].weights)
    if plan.grid is not None:
        return Distribution(tuple(plan.grid.points), columns.stack(plan.grid.points, list(plan.grid.points)), weights)
    signals = plan.study.edges[f"{name}->{OUTPUT}"]
    return Distribution(
        signals, columns.stack(plan.study.benches[name], signals), plan.weightings[name].rows.spread(weights)
    )


def _versions(backend: str) -> dict[str, str]:
    libraries = ["jax", "numpy", "scipy", "optax", *(["cvxpy", "cvxpylayers", "diffcp"] * (backend == "cvxpylayers"))]
    installed = {name: importlib.metadata.version(name) for name in libraries}
    return {"dpjax": __version__, "python": platform.python_version()} | installed


def describe(plan: Plan, found: Walk, log_scales: Mapping[str, np.ndarray], reused: Collection[str] = ()) -> Result:
    """`found` must have been walked on every edge."""
    if found.infeasible:
        raise infeasibility(plan, found)
    study, settings, floor = plan.study, plan.settings, plan.floor
    edges = {name: _edge(plan, found, name, log_scales[name], name in reused) for name in plan.edges}
    certificates = {
        name: record(solution, found.nodes[plan.edges[name].edge.source].balls.squares)
        for name, solution in found.propagated.items()
    }
    certificates |= {name: record(each, found.nodes[name].balls.squares) for name, each in found.failures.items()}
    breakdown = None
    if floor is not None:
        breakdown = Breakdown(floor.estimate, floor.uncovered, floor.sampling, float(floor.worst_case(found.rate)))
    return Result(
        f_max=float(found.f_max),
        failure=str(study.failure),
        method=settings.method,
        backend=settings.backend,
        confidence=None if floor is None else settings.confidence,
        seed=settings.seed,
        gap=max(float(solution.gap) for solution in found.failures.values()),
        simulated_rate=float(np.mean(study.failure.fails(study.simulation))),
        breakdown=breakdown,
        edges=edges,
        coverage=plan.witness.coverage,
        assumptions=notes.assumptions(plan),
        warnings=notes.warnings(plan, found, edges, log_scales),
        worst_case=tuple(_worst_case(plan, found, name) for name in found.failures),
        hashes=study._hashes(),
        versions=_versions(settings.backend),
        _certificates=certificates,
    )
