"""How JAX runs: compiled quickly and only once, in float64, on no more threads than pay."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

from dpjax import limits

Function = TypeVar("Function", bound=Callable[..., Any])

# On a CPU these halve the compile time of the solvers, and their loops run no slower. The last speeds up kernels.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # another XLA need not know them
        return None
    return _CPU_OPTIONS


def _tracing(arguments: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (*jax.tree.leaves(arguments), jax.lax.neg(0)))


def compiled(function: Function) -> Function:
    """`jax.jit`, with the options above wherever the call is the outermost, since only that may have any."""
    nested = jax.jit(function)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_options()))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if _tracing(arguments) else outermost())(*arguments)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def numerics(rows: int) -> Iterator[None]:
    """Float64 for the duration, and one BLAS thread where matrices of this many rows are too small for more."""
    with jax.enable_x64(True), threadpool_limits(1 if rows <= limits.SEARCH_BENCH_ROWS else None):
        yield
