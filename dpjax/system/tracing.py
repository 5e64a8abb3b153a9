"""A model that JAX can trace, as a pytree that the simulator can compile and differentiate.

It is traced for one row, in the precision that its author set up, and mapped over all runs. So it compiles once, and a
run's outputs cannot depend on its batch. What it gives is checked against a plain call.
"""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.support.arrays import Array, Columns, columns_of, pytree, static
from dpjax.support.counters import seeds_of
from dpjax.support.tiles import tiled
from dpjax.system import categories, columns
from dpjax.system.categories import Levels
from dpjax.system.columns import Table
from dpjax.system.component import KEYS, Component, KeptModel, one_per_output, run_model, takes_key
from dpjax.system.repeatability import agree

_CHECKED_ROWS = 500  # as many as a simulation has, so that a jitted model need not compile again
_AVERAGED = 8  # keys, over which a stochastic model's mean is taken. The bench corrects what is left, as any error


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """For one row. It takes the inputs, and a key if the model does."""

    jaxpr: Any
    widths: tuple[int, ...]  # of the inputs, as the study holds them
    in_x64: bool
    takes_key: bool

    def __call__(self, constants: Sequence[Any], inputs: list[Array], keys: list[Array]) -> Array:
        """All outputs, side by side."""
        with jax.enable_x64(self.in_x64):
            outputs = jax.core.eval_jaxpr(self.jaxpr, constants, *inputs, *keys)
            return jnp.concatenate([jnp.ravel(values).astype(float) for values in outputs])


_evaluated = jax.custom_jvp(_Program.__call__, nondiff_argnums=(0,))


@_evaluated.defjvp
def _by_inputs(program: _Program, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX would differentiate the model later, in dpjax's precision, where its own rules may break."""
    with jax.enable_x64(program.in_x64):
        try:
            jacobians = jax.jacrev(program, argnums=1)(*primals)
        except ValueError:  # a `while_loop` has only forward mode, as a diffrax solve has only reverse mode
            jacobians = jax.jacfwd(program, argnums=1)(*primals)
    moves = (jnp.tensordot(own, tangent, tangent.ndim) for own, tangent in zip(jacobians, tangents[1], strict=True))
    return _evaluated(program, *primals), sum(moves)


@pytree
class TracedModel:
    program: _Program = static()
    is_random: bool = static()
    constants: tuple[Any, ...]  # such as a network's weights
    levels: tuple[np.ndarray | None, ...] = ()  # of each input that is categorical, as numbers

    def _at_row(self, row: Array, seed: Array) -> Array:
        program, arguments, keys = self.program, [], []
        pieces = jnp.split(row, np.cumsum(program.widths)[:-1])
        for piece, levels, wanted in zip(pieces, self.levels, program.jaxpr.invars, strict=False):
            values = piece if levels is None else piece @ levels
            arguments.append(values.reshape(wanted.aval.shape).astype(wanted.aval.dtype))
        if program.takes_key:
            halves = jnp.stack([seed >> 32, seed]).astype(jnp.uint32)
            keys.append(jax.random.wrap_key_data(halves, impl=KEYS))
        outputs = _evaluated(program, jax.lax.stop_gradient(self.constants), arguments, keys)
        return outputs.astype(jnp.float64)

    def at_row(self, row: Array, normal: Array | None) -> Array:
        """A stochastic model takes its key from the normal number. Without one, this is its mean."""
        if normal is not None:
            at = functools.partial(self._at_row, seed=seeds_of(normal[None])[0])
        else:
            seeds = jnp.arange(_AVERAGED if self.is_random else 1, dtype=jnp.uint64)

            def at(row: Array) -> Array:  # type: ignore[misc]
                return jax.vmap(self._at_row, (None, 0))(row, seeds).mean(axis=0)

        # Where it gives no number, nor does its derivative, which must not reach the other runs' gradient.
        gives_numbers = jnp.isfinite(at(jax.lax.stop_gradient(row))).all()
        return at(jnp.where(gives_numbers, row, jax.lax.stop_gradient(row)))

    def __call__(self, inputs: Columns, normal: Array | None = None) -> Columns:
        """Each column is [systems, runs]."""
        return _at_runs(self, None, (inputs, normal))


# As a lambda, it is left to JAX's own cache. Unlike dpjax's, that knows a user's model by what it computes.
_at_runs = tiled(size=32)(
    lambda model, _, runs: columns_of(jax.vmap(model.at_row)(jnp.stack(runs[0], axis=1), runs[1]))
)


def _trace(component: Component, kept: KeptModel, bench: Table, outputs: Sequence[str], levels: Levels) -> TracedModel:
    # Plain arithmetic has had NumPy's 64-bit numbers so far.
    in_x64, has_key = kept.in_x64 or not kept.in_jax, takes_key(component)
    widths = tuple(bench[name].shape[1] for name in component.inputs)
    shapes = [
        (1,) if name in levels or width == 1 else (1, width)
        for name, width in zip(component.inputs, widths, strict=True)
    ]

    def carried(*arguments: Array) -> list[Array]:
        options = {"key": arguments[-1]} if has_key else {}
        returned = one_per_output(component, kept.function(*arguments[: len(widths)], **options))  # type: ignore[misc]
        return [jnp.asarray(returned[component.outputs.index(name)]) for name in outputs]

    with jax.enable_x64(in_x64), warnings.catch_warnings(action="ignore"):
        examples: list[Any] = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
        closed = jax.make_jaxpr(carried)(*examples, *[jax.random.key(0, impl=KEYS)] * has_key)
    return TracedModel(_Program(closed.jaxpr, widths, in_x64, has_key), kept.is_random, tuple(closed.consts))


def _is_true_to(
    model: TracedModel, component: Component, kept: KeptModel, bench: Table, outputs: Sequence[str], levels: Levels
) -> bool:
    """A stochastic model is compared on one row, since its noise in a batch is not that of each row alone."""
    count = 1 if model.is_random else _CHECKED_ROWS
    rows = columns.take(bench, np.linspace(0, columns.row_count(bench) - 1, count).astype(int))
    with jax.enable_x64(kept.in_x64):
        plain = columns.stack(run_model(component, categories.decoded(rows, levels), None, levels), outputs)
    with_one_key = dataclasses.replace(model, is_random=False)
    with jax.enable_x64(True):
        own = np.concatenate(with_one_key(columns_of(columns.stack(rows, component.inputs)[None]))).T
    fails = np.isnan(plain)
    if own.shape != plain.shape or np.any(np.isfinite(own) == fails):
        return False
    return agree(np.where(fails, 0.0, plain), np.where(fails, 0.0, own), columns.stack(bench, outputs))


def traced_model(
    component: Component, kept: KeptModel, bench: Table, outputs: Sequence[str], levels: Levels
) -> TracedModel | None:
    """None where it must be called from the host. Its program is kept for as long as that stays true to it."""
    if getattr(kept.function, "per_row", False) or not set(outputs).isdisjoint(levels):
        return None
    try:
        numbers = tuple(np.array(levels[name], float) if name in levels else None for name in component.inputs)
        for is_fresh in (False, True) if kept.program else (True,):
            if is_fresh:
                kept.program = _trace(component, kept, bench, outputs, levels)
            model = dataclasses.replace(kept.program, levels=numbers)
            if _is_true_to(model, component, kept, bench, outputs, levels):
                return model
    except Exception:  # foreign code may fail in any way on a tracer. A real error comes again from a plain call
        return None
    return None
