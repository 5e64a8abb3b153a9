"""How JAX runs: compiled quickly and only once, in float64, on no more threads than pay."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from dpjax import limits
from dpjax.support.arrays import traced
from dpjax.support.executables import Executable, Store

Function = TypeVar("Function", bound=Callable[..., Any])

# On a CPU these halve the compile time of the solvers, and their loops run no slower. The last speeds up kernels.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}
_store: Store | None = None
_probe = jax.jit(lambda: 0)  # its result is traced within any `jit`, whatever the arguments at hand
_rehearsing = contextvars.ContextVar("rehearsing", default=False)


class _NotStored(Exception):
    """Ends a rehearsal at a function that it cannot get under way."""


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options() -> dict[str, Any] | None:
    """Those that this XLA knows. The first went with JAX 0.11."""
    if jax.default_backend() != "cpu":
        return None
    if _are_known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _are_known({name: value})}


def default_devices() -> list[jax.Device]:
    """Those on which JAX would work now."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def is_tracing() -> bool:
    """Whether some `jit` is staging what runs now."""
    return traced(_probe())


def branch(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`lax.cond`. Outside a trace it is a plain `if`, so that the branch not taken is not compiled."""
    if traced(condition):
        return jax.lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()


def on_host(tree: Any) -> Any:
    """Its numbers and vectors as NumPy's, unless they are traced. JAX would compile each small operation on them."""
    return jax.tree.map(lambda leaf: leaf if traced(leaf) or np.ndim(leaf) > 1 else np.asarray(leaf), tree)


def rounded_up(bound: Any, kind: Any) -> Any:
    """An upper bound in a precision that may be lower."""
    value = bound.astype(kind)
    return jax.numpy.where(value < bound, jax.numpy.nextafter(value, np.array(np.inf, kind)), value)


def store_in(folder: Path | None) -> None:
    """Keep the package's compiled functions in this private folder from now on, or nowhere."""
    global _store
    try:
        _store = None if folder is None else Store(folder)
    except ImportError:  # it rests on an experimental part of JAX. JAX's own cache is only slower
        _store = None


def _blank(result: Any) -> Any:
    zeros = np.zeros(result.shape, result.dtype)
    return zeros.item() if result.weak_type and not result.shape else zeros


def rehearse(work: Callable[[], Any]) -> None:
    """Get the compiled functions that `work` calls under way, all at once. They do not run, and return zeros."""
    if _store is not None and jax.device_count() == 1:
        token = _rehearsing.set(True)
        try:
            with np.errstate(all="ignore"), contextlib.suppress(_NotStored):
                work()
        finally:
            _rehearsing.reset(token)


class Compiled:
    """`jax.jit`, with the options above wherever the call is the outermost, since only that may have any."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self.nested = function, jax.jit(function)
        self._outermost = functools.cache(lambda: jax.jit(function, compiler_options=_options()))
        name = f"{function.__module__}.{function.__qualname__}"
        # Only for these do the package's sources and the arguments say all that they compute.
        self._is_storable = name.startswith("dpjax.") and "<" not in name
        self._fetched: dict[Any, Executable | None] = {}

    @property
    def has_code(self) -> bool:
        """From the store, for some arguments."""
        return bool(self._fetched)

    def _stored(self, arguments: tuple) -> Executable | None:
        if _store is None or not self._is_storable or jax.device_count() > 1:
            return None
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves)), jax.dtypes.canonicalize_dtype(float)
        if signature not in self._fetched:
            self._fetched[signature] = _store.fetch(self._function, arguments, _options)
        return self._fetched[signature]

    def like(self, *arguments: Any) -> Callable[..., Any]:
        """What to call, outside any trace, for arguments of these shapes."""
        executable = self._stored(arguments)
        if not _rehearsing.get():
            return executable.code.result() if executable else self._outermost()
        if executable is None:
            raise _NotStored
        return lambda *_: jax.tree.map(_blank, executable.results)

    def __call__(self, *arguments: Any) -> Any:
        return (self.nested if traced(arguments) or is_tracing() else self.like(*arguments))(*arguments)


def compiled(function: Function) -> Function:
    return Compiled(function)  # type: ignore[return-value]


@contextlib.contextmanager
def numerics(rows: int) -> Iterator[None]:
    """Float64 for the duration, and one BLAS thread where matrices of this many rows are too small for more."""
    with jax.enable_x64(True), threadpool_limits(1 if rows <= limits.SEARCH_BENCH_ROWS else None):
        yield
