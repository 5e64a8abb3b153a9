"""Small studies, and answers worked out without the product's code."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import dpjax
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def rbf(a, b, lengthscale):
    a, b = (np.reshape(each, (len(each), -1)) / lengthscale for each in (a, b))
    return np.exp(-cdist(a, b, "sqeuclidean") / 2)


def plain_gram(points, simulated, lengthscale, kernel=rbf):
    means = kernel(points, simulated, lengthscale).mean(axis=1)
    own = kernel(simulated, simulated, lengthscale).mean()
    return kernel(points, points, lengthscale) - means[:, None] - means[None, :] + own


def plain_mmd(a, b, lengthscale):
    return np.sqrt(plain_gram(a, b, lengthscale).mean())


def lemma_one(objective, grams, squares):
    """The SDP as the paper prints it, with its bordered matrix, by an interior-point solver."""
    size = len(objective)
    bordered = cp.Variable((size + 1, size + 1), PSD=True)
    matrix = bordered[:size, :size]
    constraints = [bordered[size, size] == 1, bordered[:size, size] == cp.sum(matrix, axis=1)]
    constraints += [cp.sum(matrix) == 1, matrix >= 0]
    constraints += [cp.trace(gram @ matrix) <= square for gram, square in zip(grams, squares, strict=True)]
    return cp.Problem(cp.Maximize(cp.trace(objective @ matrix)), constraints).solve(solver="CLARABEL")


def unit_study(bench, field, function=lambda x: x, *, simulated=None, model=None, failure=None, **options):
    """One component y = function(x), simulated on N(0, 1) unless told otherwise."""
    if simulated is None:
        simulated = np.random.default_rng(99).normal(size=(500, *np.shape(bench)[1:]))
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": function(bench)}, model=model or function)
    field = None if field is None else {"x": field}
    failure = failure or dpjax.Failure("y", above=2.326)
    return dpjax.Study([unit], failure, simulation={"x": simulated}, field=field, **options)


def lattice_study(unit=1.0):
    """A regular design of 400 rows, a pocket with much of the field, and a pessimistic model. Exact on any machine."""

    def lattice(rows, steps):
        return np.arange(rows)[:, None] * steps % 39 / 2 * unit

    bench = np.stack(np.meshgrid(*[np.arange(20.0)] * 2), axis=-1).reshape(-1, 2) * unit
    field = np.concatenate(
        [np.repeat(bench, 2, axis=0)[::3] * 0.95, lattice(60, [7, 11]), np.full((60, 2), 4.25 * unit)]
    )
    return unit_study(
        bench,
        field,
        lambda x: (x[:, 0] + x[:, 1]) / unit + 30 * np.all(np.abs(x / unit - 4) < 0.5, axis=1),
        simulated=np.concatenate([bench, lattice(100, [5, 17])]),
        model=lambda x: (x[:, 0] + x[:, 1]) / unit + 16,
        failure=dpjax.Failure("y", above=31.25),
    )


def rebuilt(study, change=lambda name, values: values, failure=None, **options):
    """The join study with every column passed through `change`."""

    def table(columns):
        return {name: change(name, values) for name, values in columns.items()}

    wiring = {"mixer": (["u", "v"], ["y"]), "right": (["c"], ["v"]), "left": (["a", "b"], ["u"])}
    parts = [dpjax.Component(name, *ends, table(study.benches[name])) for name, ends in wiring.items()]
    return dpjax.Study(
        parts, failure or study.failure, simulation=table(study.simulation), field=table(study.field), **options
    )


def for_cuda(function, *arguments):
    """The lowered program, which must call nothing on the host."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|infeed|outfeed)", text)
    return text


def line_study(
    read=lambda x: x, bench=None, rows=5_000, model=lambda x: x, failure=None, stated=(), of_field=(), **more
):
    """y = x in a standard normal field, where the bench gives y as it is `read`."""
    rng = np.random.default_rng(98)
    bench = rng.permutation(np.linspace(-4.5, 4.5, 100)) if bench is None else bench
    unit = dpjax.Component("unit", "x", "y", dpjax.Rows({"x": bench, "y": read(bench)}, **dict(stated)), model=model)
    field = dpjax.Rows({"x": rng.permutation(ndtri((np.arange(rows) + 0.5) / rows))}, **dict(of_field))
    return dpjax.Study([unit], failure or dpjax.Failure("y", above=2.326), field=field, **more)


def codes(result):
    return {each.code for each in result.warnings}


def value_of(result, code):
    return next(term.value for term in result.terms if term.label.code == code)


def prepared(study, method):
    """All that `check` computes, which takes no solver."""
    with working_on(study):
        return prepare(study, Settings(method))


def floor(study, method="safeguarded"):
    """What no tuning goes below. A refusal raises, and so passes no test."""
    return prepared(study, method).floor


def fitted_by(method):
    return (getattr(method, "importance", None) or method.analysis).fitted


def on_two_devices(*arguments):
    """What Python prints with these arguments, where JAX sees two CPUs."""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True
    ).stdout
