"""Algorithm 1: propagate radii from the inputs to the failure program, then sweep back for the gradient.

Nothing here branches on a value, so with the JAX back end all of it can be traced. Run eagerly, each
jitted piece compiles once per shape, whatever the size of the graph.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dpjax.kernels.mmd import Gram, quadratic
from dpjax.methods.propagation.edge_terms import Terms, edge_slope, edge_terms
from dpjax.methods.propagation.edges import EdgePlan
from dpjax.solvers.programs import Backend, Balls, Centre, Effort, Solution
from dpjax.support.compilation import compiled
from dpjax.system.graph import INPUT, OUTPUT, Graph

FULL = Effort(tolerance=2e-3, budget=3000)
FINE = Effort(tolerance=2e-4, budget=3000)  # for users' gradients, which converge later than values
LARGE = Effort(tolerance=5e-3, budget=450)  # in place of FULL, where an iteration takes a tenth of a second
ROUGH = Effort(tolerance=2e-2, budget=60)  # for warm-started steps of a search
SPARE = Effort(tolerance=2e-2, budget=45)  # in place of LARGE, for a radius that F_max does not use
_LARGE_ROWS = 400  # weights in a program
# Added to every B², relative to the kernel's size. It exceeds the rounding error of αᵀGα by far.
_MARGIN = 1e-11
_RELATIVE_MARGIN = 1e-9  # for the rounding of B² itself


class Plan(NamedTuple):
    """The programs of one study."""

    graph: Graph
    edges: dict[str, EdgePlan]
    # Where a failure program runs, which is a component or OUTPUT -> how far each of its points fails.
    failing: dict[str, Array]
    steps: Array | None  # limits on the shape of the failure program's weights
    kept: dict[str, Any]  # node -> weights; its radii are widened until these fit
    # The failure programs' values -> F_max, and its derivative by each.
    finish: Callable[[Sequence[Array]], tuple[Array, Sequence[Any]]]


class Node(NamedTuple):
    """A component, or the grid, with the balls that its incoming edges put on its weights."""

    balls: Balls
    centre: Centre
    arriving: Array  # [edges], the B² from upstream
    by_witness: Array  # [edges]: the witness, not the upstream bound, set the radius


class Walk(NamedTuple):
    f_max: Array  # 1 where infeasible
    shares: Sequence[Any]  # its derivative by the value of each failure program
    infeasible: Array
    terms: dict[str, Terms]
    nodes: dict[str, Node]
    propagated: dict[str, Solution]  # by edge
    failures: dict[str, Solution]  # by node


@compiled
def _balls(grams: list[Any], squares: list[Any], sizes: list[Array], witness: Any) -> tuple[Balls, Array, Array]:
    arriving = jnp.stack(squares)
    needed = jnp.zeros_like(arriving) if witness is None else jnp.stack([quadratic(g, witness) for g in grams])
    widened = jnp.maximum(arriving, needed) * (1 + _RELATIVE_MARGIN) + _MARGIN * jnp.stack(sizes)
    return Balls(jax.tree.map(lambda *parts: jnp.stack(parts), *grams), widened), arriving, needed > arriving


def _node(
    plan: Plan, backend: Backend, name: str, terms: Mapping[str, Terms], propagated: Mapping[str, Solution]
) -> Node:
    edges = plan.graph.into(name)
    squares: list[Any] = []
    for edge in edges:
        stated = plan.edges[edge.name].stated
        if edge.source != INPUT:
            squares.append(propagated[edge.name].value)
        else:
            squares.append(terms[edge.name].source if stated is None else jnp.asarray(stated**2, jnp.float64))
    own = [terms[edge.name] for edge in edges]
    witness = plan.kept.get(name)
    balls, arriving, by_witness = _balls([t.target for t in own], squares, [t.size for t in own], witness)
    centre = backend.centre(name, balls)
    return Node(balls._replace(squares=centre.squares), centre, arriving, by_witness)


def walk(
    plan: Plan,
    backend: Backend,
    log_scales: Mapping[str, Any],
    effort: Effort = FULL,
    warm: Mapping[str, Any] | None = None,
    every_edge: bool = False,
) -> Walk:
    """F_max needs no radius on an edge that leads to no program. `every_edge` computes those too."""
    graph = plan.graph
    active = {name: edge for name, edge in plan.edges.items() if every_edge or edge.data.target is not None}
    terms = {name: edge_terms(edge.data, log_scales[name]) for name, edge in active.items()}
    nodes: dict[str, Node] = {}
    propagated: dict[str, Solution] = {}
    for name in (*graph.order, *([OUTPUT] if OUTPUT in plan.failing else [])):
        node = nodes[name] = _node(plan, backend, name, terms, propagated)
        for edge in graph.out_of(name):
            if edge.name in active:
                own, objective = effort, terms[edge.name].source
                if effort.budget >= LARGE.budget and node.balls.rows > _LARGE_ROWS:
                    own = LARGE if active[edge.name].data.target is not None else SPARE
                start = (warm or {}).get(edge.name)
                assert objective is not None
                propagated[edge.name] = backend.propagate(
                    edge.name, objective, node.balls, node.centre.weights, own, start
                )
    failures = {
        name: backend.fail(name, failing, nodes[name].balls, plan.steps, effort)
        for name, failing in plan.failing.items()
    }

    rates = [solution.value for solution in failures.values()]
    value, shares = plan.finish(rates)
    infeasible = jnp.stack([*(node.centre.infeasible for node in nodes.values()), *(r < 0 for r in rates)]).any()
    # Comparing this way round turns a NaN into the trivial bound.
    f_max = jnp.where((value < 1) & ~infeasible, value, 1.0)
    return Walk(f_max, shares, infeasible, terms, nodes, propagated, failures)


def excesses(plan: Plan, found: Walk) -> dict[str, Array]:
    """Per edge, how many squared radii away the closest weights lie where its node has none, and else 0."""
    return {
        edge.name: node.centre.excess[index] * node.centre.infeasible
        for name, node in found.nodes.items()
        for index, edge in enumerate(plan.graph.into(name))
    }


@compiled
def _pull_through(
    weights: list[Array], solutions: list[tuple[Array, Gram]], balls: Balls, by_witness: Array, witness: Any
) -> tuple[list[Array], list[Gram]]:
    """From derivatives by a node's optimal values to derivatives by each incoming B² and G (the envelope theorem)."""
    zero = (jnp.zeros_like(balls.squares), jax.tree.map(jnp.zeros_like, balls.grams))
    by_square, by_gram = jax.tree.map(
        lambda first, *parts: sum((w * part for w, part in zip(weights, parts, strict=True)), first), zero, *solutions
    )
    grams = []
    for i in range(len(balls.squares)):
        gram, slope = jax.tree.map(lambda stacked, i=i: stacked[i], (balls.grams, by_gram))
        if witness is not None:
            share = by_witness[i] * by_square[i]
            slope = jax.tree.map(lambda a, b, share=share: a + share * b, slope, jax.grad(quadratic)(gram, witness))
        grams.append(slope)
    return list(by_square), grams


def sweep_back(plan: Plan, found: Walk, seeds: Mapping[str, Any], through_witness: bool = False) -> tuple[dict, dict]:
    """Derivatives by each edge's arriving B², and by its target's G, of Σ seeds · optimal values.

    `seeds` is keyed by the node of a failure program, or by an edge. With `through_witness`, a radius
    counts as passed on even where the witness has overruled it.
    """
    graph = plan.graph
    by_square, by_gram = {name: seed for name, seed in seeds.items() if name in plan.edges}, {}
    for name, node in reversed(found.nodes.items()):
        pairs = [(by_square[e.name], found.propagated[e.name]) for e in graph.out_of(name) if e.name in by_square]
        if name in seeds:
            pairs.append((seeds[name], found.failures[name]))
        if not pairs:
            continue
        duals = [(solution.certificate["multipliers"], solution.slopes[1]) for _, solution in pairs]
        witness = plan.kept.get(name)
        squares, grams = _pull_through([w for w, _ in pairs], duals, node.balls, node.by_witness, witness)
        for i, edge in enumerate(graph.into(name)):
            by_square[edge.name] = squares[i] if through_witness else squares[i] * ~node.by_witness[i]
            by_gram[edge.name] = grams[i]
    return by_square, by_gram


def gradient(plan: Plan, found: Walk, log_scales: Mapping[str, Any]) -> dict[str, Array]:
    """The derivative of F_max by the log-lengthscales of every tunable edge."""
    seeds = {name: (found.f_max < 1) * jnp.float64(c) for name, c in zip(found.failures, found.shares, strict=True)}
    by_square, by_gram = sweep_back(plan, found, seeds)
    slopes = {}
    for name in (name for name, edge in plan.edges.items() if edge.tunable):
        by_source = None if plan.edges[name].stated is not None else by_square[name]
        if name in found.propagated:
            by_source = jax.tree.map(lambda part, name=name: by_square[name] * part, found.propagated[name].slopes[0])
        slopes[name] = edge_slope(plan.edges[name].data, log_scales[name], by_source, by_gram[name])
    return slopes
