"""The gradient of a walk, by a sweep from the failure programs back to the inputs."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.kernels.mmd import Gram, quadratic
from dpjax.methods.own_numbers import own_key
from dpjax.methods.propagation.edge_terms import edge_gradient, edge_terms
from dpjax.methods.propagation.edges import EdgePlan
from dpjax.methods.propagation.walk import Plan, Walk
from dpjax.solvers.programs import Balls
from dpjax.support.compilation import compiled, on_host


@compiled
def _pull_through(
    weights: list[Array],
    solutions: list[tuple[Array, Gram]],
    balls: Balls,
    by_importance: Array,
    importance_weights: Any,
) -> tuple[list[Array], list[Gram]]:
    """From derivatives by a node's optimal values to derivatives by each incoming B² and G."""
    zero = (jnp.zeros_like(balls.squares), jax.tree.map(jnp.zeros_like, balls.grams))
    by_square, by_gram = jax.tree.map(
        lambda first, *parts: sum((w * part for w, part in zip(weights, parts, strict=True)), first), zero, *solutions
    )
    grams = []
    for i in range(len(balls.squares)):
        gram, gradient = jax.tree.map(lambda stacked, i=i: stacked[i], (balls.grams, by_gram))
        if importance_weights is not None:
            share = by_importance[i] * by_square[i]
            gradient = jax.tree.map(
                lambda a, b, share=share: a + share * b, gradient, jax.grad(quadratic)(gram, importance_weights)
            )
        grams.append(gradient)
    return list(by_square), grams


def sweep_back(
    plan: Plan, found: Walk, seeds: Mapping[str, Any], through_importance: bool = False
) -> tuple[dict, dict]:
    """Derivatives by each edge's arriving B², and by its target's G, of Σ seeds · optimal values.

    `seeds` is keyed by the node of a failure program, or by an edge. With `through_importance`, a radius
    counts as passed on even where the importance weights have overruled it.
    """
    graph = plan.graph
    by_square, by_gram = {name: seed for name, seed in seeds.items() if name in plan.edges}, {}
    for name, node in reversed(found.nodes.items()):
        pairs = [(by_square[e.name], found.propagated[e.name]) for e in graph.out_of(name) if e.name in by_square]
        if name in seeds:
            pairs.append((seeds[name], found.failures[name]))
        if not pairs:
            continue
        duals = [(solution.square_gradients, solution.gradients[1]) for _, solution in pairs]
        importance_weights = plan.kept.get(name)
        squares, grams = on_host(
            _pull_through([w for w, _ in pairs], duals, node.balls, node.by_importance, importance_weights)
        )
        for i, edge in enumerate(graph.into(name)):
            by_square[edge.name] = squares[i] if through_importance else squares[i] * ~node.by_importance[i]
            by_gram[edge.name] = grams[i]
    return by_square, by_gram


def _of_learned(edge: EdgePlan, log_scale: Any, numbers: Any, share: Any, source: Any, target: Gram) -> list[Array]:
    """As `edge_gradient`, and by the kernel's own numbers too. JAX does it, through the kernel and its embedding."""

    def product(a: Any, b: Any) -> Any:
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b)))

    def pulled(log_scale: Array, numbers: Array) -> Array:
        terms = edge_terms(edge.at(numbers), log_scale, with_gradient=False)
        of_source = 0.0 if terms.source is None else terms.source if source is None else product(terms.source, source)
        return product(terms.target, target) + share * of_source

    return on_host(list(jax.grad(pulled, (0, 1))(log_scale, numbers)))


def gradient(plan: Plan, found: Walk) -> dict[str, Array]:
    """The derivative of F_max by the log-lengthscales of every tunable edge, and by any own numbers of its kernel."""
    seeds = {name: (found.f_max < 1) * np.float64(1) * c for name, c in zip(found.failures, found.shares, strict=True)}
    by_square, by_gram = sweep_back(plan, found, seeds)
    gradients, scales = {}, found.log_scales
    for name, edge in ((name, edge) for name, edge in plan.edges.items() if edge.tunable):
        by_source = found.propagated[name].gradients[0] if name in found.propagated else None
        pulls = by_square[name], by_source, by_gram[name]
        if edge.learned:
            gradients[name], gradients[own_key(name)] = _of_learned(edge, scales[name], scales[own_key(name)], *pulls)
        else:
            gradients[name] = edge_gradient(found.data[name], scales[name], found.terms[name], *pulls)
    return gradients
