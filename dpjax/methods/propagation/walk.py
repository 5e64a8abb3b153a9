"""Algorithm 1: propagate radii from the inputs to the failure program.

Under a trace nothing here branches on a value. Run eagerly, each jitted piece compiles once per shape, whatever the
size of the graph, and the few numbers between them are NumPy's.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.kernels.mmd import quadratic
from dpjax.methods.own_numbers import own_key
from dpjax.methods.propagation.edge_data import EdgeData
from dpjax.methods.propagation.edge_terms import Terms, edge_terms
from dpjax.methods.propagation.edges import EdgePlan
from dpjax.solvers.programs import LARGE_ROWS, LEEWAY, Backend, Balls, Centre, Effort, Solution
from dpjax.support.arrays import namespace, traced
from dpjax.support.compilation import compiled, on_host
from dpjax.system.graph import INPUT, OUTPUT, Graph

FULL = Effort(tolerance=2e-3, budget=3000)
FINE = Effort(tolerance=2e-4, budget=3000, for_gradients=True)
LARGE = Effort(tolerance=1e-2, budget=450)  # in place of FULL, where an iteration takes a tenth of a second
ROUGH = Effort(tolerance=2e-2, budget=60)
ESTIMATE = ROUGH._replace(proved=False)  # for the steps of a search
# Added to every B², relative to the kernel's size. It exceeds the rounding error of αᵀGα by far.
_MARGIN = 1e-11
_RELATIVE_MARGIN = 1e-9  # for the rounding of B² itself
_SEARCH_LEEWAY = LEEWAY / 5  # less than a result's, so that a search's points pass in the end
_SINGLE_SQUARE = 1e-4  # the least B² that float32 gives to a few parts in a thousand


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

    def suiting_single(self, log_scales: Mapping[str, Any]) -> set[str]:
        fixed = {name: edge.data for name, edge in self.edges.items() if not edge.learned}
        return {name for name, data in fixed.items() if data.suits_single(log_scales[name])}


class Node(NamedTuple):
    """A component, or the grid, with the balls that its incoming edges put on its weights."""

    balls: Balls
    centre: Centre
    asked: Array  # [edges], the B² before the centre widened them
    by_importance: Array  # [edges]: the importance weights, not the upstream bound, set the radius


class Walk(NamedTuple):
    f_max: Array  # 1 where infeasible
    shares: Sequence[Any]  # its derivative by the value of each failure program
    infeasible: Array
    log_scales: Mapping[str, Any]
    data: dict[str, EdgeData]
    terms: dict[str, Terms]
    nodes: dict[str, Node]
    propagated: dict[str, Solution]  # by edge
    failures: dict[str, Solution]  # by node
    with_gradient: bool | None


@compiled
def _balls(grams: list[Any], squares: list[Any], sizes: list[Array], importance_weights: Any) -> tuple[Balls, Array]:
    arriving = jnp.stack(squares)
    needed = (
        jnp.zeros_like(arriving)
        if importance_weights is None
        else jnp.stack([quadratic(g, importance_weights) for g in grams])
    )
    widened = jnp.maximum(arriving, needed) * (1 + _RELATIVE_MARGIN) + _MARGIN * jnp.stack(sizes)
    return Balls(jax.tree.map(lambda *parts: jnp.stack(parts), *grams), widened), needed > arriving


def _node(
    plan: Plan,
    backend: Backend,
    name: str,
    terms: Mapping[str, Terms],
    propagated: Mapping[str, Solution],
    earlier: Node | None,
    proved: bool,
) -> Node:
    """`earlier` had the same matrices, so its centre stands if the radii do."""
    edges = plan.graph.into(name)
    squares: list[Any] = []
    for edge in edges:
        stated = plan.edges[edge.name].stated
        if edge.source != INPUT:
            squares.append(propagated[edge.name].value)
        else:
            squares.append(terms[edge.name].source if stated is None else np.float64(stated**2))
    own = [terms[edge.name] for edge in edges]
    importance_weights = plan.kept.get(name)
    balls, by_importance = on_host(_balls([t.target for t in own], squares, [t.size for t in own], importance_weights))
    if earlier is not None and np.array_equal(balls.squares, earlier.asked):
        return earlier._replace(by_importance=by_importance)
    centre = on_host(backend.centre(name, balls))
    if any(edge.source != INPUT for edge in edges):
        leeway = LEEWAY if proved else _SEARCH_LEEWAY
        centre = centre._replace(infeasible=centre.infeasible & (centre.excess.max() > 1 + leeway))
    return Node(balls._replace(squares=centre.squares), centre, balls.squares, by_importance)


def _unchanged(
    earlier: Walk | None, data: Mapping[str, EdgeData], log_scales: Mapping[str, Any], with_gradient: bool | None
) -> dict[str, Terms]:
    """The terms of the edges whose kernels and precision are as they were."""
    # The code that also gives gradients rounds otherwise, on some processors.
    if earlier is None or earlier.with_gradient != with_gradient:
        return {}

    def is_same(key: str) -> bool:
        return np.array_equal(earlier.log_scales.get(key, ()), log_scales.get(key, ()))

    return {
        name: terms
        for name, terms in earlier.terms.items()
        if earlier.data[name].single == data[name].single and is_same(name) and is_same(own_key(name))
    }


def walk(
    plan: Plan,
    backend: Backend,
    log_scales: Mapping[str, Any],
    effort: Effort = FULL,
    earlier: Walk | None = None,
    every_edge: bool = False,
    single: Collection[str] = (),
    with_gradient: bool | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> Walk:
    """F_max needs no radius on an edge that leads to no program. `every_edge` computes those too.

    What has not changed since an `earlier` walk of the same effort is taken from it. `single` names the edges
    whose means take float32, which makes F_max an estimate. `with_gradient` says whether a gradient will follow.
    `advance` is told of each component that is done.
    """
    graph = plan.graph
    data = {
        name: dataclasses.replace(edge.at(log_scales.get(own_key(name))), single=name in single)
        for name, edge in plan.edges.items()
        if every_edge or edge.data.target is not None
    }
    same = _unchanged(earlier, data, log_scales, with_gradient)
    kept = {name: plan.kept.get(edge.edge.target) for name, edge in plan.edges.items()}
    terms = {
        name: same.get(name) or edge_terms(data[name], log_scales[name], kept[name], with_gradient) for name in data
    }
    nodes: dict[str, Node] = {}
    propagated, failures = (dict(earlier.propagated), dict(earlier.failures)) if earlier else ({}, {})
    for name in (*graph.order, *([OUTPUT] if OUTPUT in plan.failing else [])):
        before = earlier.nodes[name] if earlier and all(edge.name in same for edge in graph.into(name)) else None
        node = nodes[name] = _node(plan, backend, name, terms, propagated, before, effort.proved)
        # A program stands if its balls and its objective do.
        stands = before is not None and node.centre is before.centre
        own = LARGE if effort.budget >= LARGE.budget and node.balls.rows > LARGE_ROWS else effort
        if not traced(node) and node.centre.infeasible:
            own = ESTIMATE  # there is no bound, and a solver would spend its whole budget in vain
        for edge in (each.name for each in graph.out_of(name) if each.name in terms):
            if not (stands and edge in same):
                objective: Any = terms[edge].source
                propagated[edge] = on_host(backend.propagate(edge, objective, node.balls, node.centre.weights, own))
        if name in plan.failing and not stands:
            failures[name] = on_host(backend.fail(name, plan.failing[name], node.balls, plan.steps, effort))
        advance(name != OUTPUT)

    failures = {name: failures[name] for name in plan.failing}
    rates = [solution.value for solution in failures.values()]
    value, shares = plan.finish(rates)
    xp = namespace(value, nodes)
    infeasible = xp.stack([*(node.centre.infeasible for node in nodes.values()), *(r < 0 for r in rates)]).any()
    # Comparing this way round turns a NaN into the trivial bound.
    f_max = xp.where((value < 1) & ~infeasible, value, 1.0)
    return Walk(f_max, shares, infeasible, log_scales, data, terms, nodes, propagated, failures, with_gradient)


def estimate(
    plan: Plan, backend: Backend, log_scales: Mapping[str, Any], earlier: Walk | None, with_gradient: bool
) -> Walk:
    """A step of a search. Float32 serves on the edges that suit it, unless a radius turns out too small for it."""
    single = plan.suiting_single(log_scales)
    found = walk(plan, backend, log_scales, ESTIMATE, earlier, single=single, with_gradient=with_gradient)
    small = {
        edge.name
        for name, node in found.nodes.items()
        for edge, square in zip(plan.graph.into(name), node.asked, strict=True)
        if square < _SINGLE_SQUARE
    }
    if not single & small:
        return found
    return walk(plan, backend, log_scales, ESTIMATE, found, single=single - small, with_gradient=with_gradient)


def excesses(plan: Plan, found: Walk) -> dict[str, Array]:
    """Per edge, how many squared radii away the closest weights lie where its node has none, and else 0."""
    return {
        edge.name: node.centre.excess[index] * node.centre.infeasible
        for name, node in found.nodes.items()
        for index, edge in enumerate(plan.graph.into(name))
    }
