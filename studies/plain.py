"""Simple systems of any size."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.special import ndtr

import dpjax
from dpjax.problems import Problem
from dpjax.problems.build import draw_problem, threshold_for
from dpjax.problems.systems import Part, System, normal


def chain(components: int, bench_rows: int = 100, field_rows: int = 100, simulation_rows: int = 500) -> dpjax.Study:
    """Its true failure rate is 5%."""
    names = [f"s{index}" for index in range(components)] + ["y"]
    parts = {f"c{i}": Part((names[i],), names[i + 1], lambda x: x + 0.05 * np.sin(2 * x)) for i in range(components)}
    system = System(parts, {"s0": normal(0, 1)}, {})
    rows = bench_rows, field_rows, simulation_rows
    return draw_problem(system, threshold_for(system, 0.05), 0.05, 2349, rows).study


def wide_problem(width: int, seed: int) -> Problem:
    """One component with this many inputs of falling importance, and a simulation shifted in the first."""
    names = [f"x{index}" for index in range(width)]
    part = Part(tuple(names), "y", lambda *values: 0.5 ** np.arange(width) @ np.array(values))
    system = System({"sum": part}, dict.fromkeys(names, normal(0, 1)), {"x0": normal(-0.3, 1)})
    return draw_problem(system, threshold_for(system, 0.01), 0.01, seed, (100, 100, 500), biased_input=True)


def _through(layers: list[np.ndarray], values: Any) -> Any:
    for layer in layers[:-1]:
        values = jnp.tanh(values @ layer)
    return values @ layers[-1]


def with_network(study: dpjax.Study, sizes: Sequence[int], seed: int) -> dpjax.Study:
    """A `wide_problem`'s, whose input kernel has an embedding with layers of these sizes and random weights."""
    rng = np.random.default_rng([seed, 115])
    layers = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in itertools.pairwise(sizes)]
    return study.with_kernels({"input->sum": dpjax.RBF(embedding=Partial(_through, layers))}) if layers else study


def line_problem(seed: int, limit: float = 6.0) -> Problem:
    """y = x on an even bench that reaches past the limit."""
    rng, bench = np.random.default_rng(seed), np.linspace(-7, 7, 100)
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": bench}, model=lambda x: x)
    tables: dict[str, Any] = {"simulation": {"x": rng.normal(size=500)}, "field": {"x": rng.normal(size=20_000)}}
    return Problem(dpjax.Study([unit], dpjax.Failure("y", above=limit), **tables), float(ndtr(-limit)), {}, {})
