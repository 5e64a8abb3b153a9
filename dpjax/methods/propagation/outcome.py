"""What a finished walk says about each edge, or why it gives no bound."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from dpjax.errors import NoBoundError, quoted
from dpjax.kernels.mmd import LowRank, quadratic
from dpjax.methods.propagation.supports import Weighting
from dpjax.methods.propagation.walk import LARGE, Plan, Walk, excesses
from dpjax.results.records import EdgeResult
from dpjax.solvers.programs import LARGE_ROWS
from dpjax.solvers.replay import record
from dpjax.support.sentences import Note
from dpjax.system.graph import OUTPUT

_LOOSE = 0.005  # a relative gap worth a warning, unless the program is large and was not asked for it
_NEGLIGIBLE = 1e-12  # a B² below this is all rounding, and has no tightness


def infeasibility(plan: Plan, found: Walk) -> NoBoundError:
    if faulty := {name: float(excess) ** 0.5 for name, excess in excesses(plan, found).items() if excess > 1}:
        name = plan.edges[next(iter(faulty))].edge.target
        distances = {edge.name: faulty[edge.name] for edge in plan.graph.into(name) if edge.name in faulty}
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
    edges = quoted(edge.name for edge in plan.graph.into(OUTPUT))
    return NoBoundError(
        f"edge {edges}: no distribution of the assumed shape is within this edge's radius of the simulation. "
        "Raise or drop 'lipschitz', or set 'monotone' to false."
    )


def edge_fields(plan: Plan, found: Walk, name: str, weightings: Mapping[str, Weighting]) -> dict[str, Any]:
    """The fields of an `EdgeResult` that come from the walk."""
    edge, solution = plan.edges[name].edge, found.propagated.get(name)
    fields: dict[str, Any] = {"origin": "field" if plan.edges[name].stated is None else "stated"}
    if solution is not None:
        objective = found.terms[name].source
        assert objective is not None
        attained = float(quadratic(jax.tree.map(np.asarray, objective), solution.weights))
        fields = {
            "origin": "low-rank" if isinstance(objective, LowRank) else "sdp",
            "tightness": float(np.clip(attained / solution.value, 0, 1)) if solution.value > _NEGLIGIBLE else 1.0,
            "gap": float(solution.gap),
            "weights": weightings[edge.source].rows.spread(solution.weights),
        }
    if edge.target in found.nodes:
        node, index = found.nodes[edge.target], plan.graph.into(edge.target).index(edge)
        square = node.balls.squares[index]
        if node.by_importance[index]:
            fields["origin"] = "witness"
    else:
        square = found.propagated[name].value
    return fields | {"bound": float(np.sqrt(max(float(square), 0.0)))}


def certificates(plan: Plan, found: Walk) -> dict[str, dict[str, np.ndarray]]:
    solved = {name: (each, plan.edges[name].edge.source) for name, each in found.propagated.items()}
    solved |= {name: (each, name) for name, each in found.failures.items()}
    return {name: record(solution, found.nodes[node].centre) for name, (solution, node) in solved.items()}


def solver_warnings(found: Walk, edges: Mapping[str, EdgeResult]) -> Iterator[str]:
    gaps = {"": max(float(solution.gap) for solution in found.failures.values())}
    for name, solution in found.propagated.items():
        # A radius that leads to no program is reported but not used.
        if found.terms[name].target is None:
            continue
        if edges[name].origin == "low-rank":
            yield Note("low_rank", edge=name)
        elif len(solution.weights) <= LARGE_ROWS or solution.gap > LARGE.tolerance:
            gaps[name] = float(solution.gap)
    for name, gap in gaps.items():
        if gap > _LOOSE:
            yield Note("loose_edge", edge=name, gap=gap) if name else Note("loose", gap=gap)
