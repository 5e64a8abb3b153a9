"""Compiled functions kept on disk. A later run loads them, where JAX's own cache would trace and lower them again."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from dpjax.errors import InputError
from dpjax.support.atomic import write_atomically

_DIGEST = hashlib.sha256().digest_size
_MOST_THREADS = 4  # tracing, in one thread, feeds no more


def _processor() -> str:
    """Its instructions. Where the system does not list them, each host is taken to have its own."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


@functools.cache
def _surroundings() -> bytes:
    """All that compiled code depends on, besides its function, its arguments and JAX's settings."""
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        sources.update(path.read_bytes())
    device = jax.devices()[0]
    versions = sys.version, np.__version__, jax.__version__, jaxlib.__version__, device.client.platform_version
    machine = _processor(), platform.machine(), device.device_kind, os.environ.get("XLA_FLAGS")
    return repr((sources.hexdigest(), versions, machine)).encode()


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK as it lowers a call to it. Loaded code that calls it before that would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


class Executable(NamedTuple):
    code: Future  # of something to call
    results: Any  # their shapes and types


class Store:
    """The folder must be private, since its entries are code. Compiling and loading go on in other threads."""

    def __init__(self, folder: Path) -> None:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        self.folder, self._serialize, self._deserialize = folder, serialize, deserialize_and_load
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> Future:
        # JAX keeps the precision per thread.
        return self._threads.submit(jax.enable_x64(jax.config.values["jax_enable_x64"])(work), *arguments)

    def fetch(self, function: Callable[..., Any], arguments: tuple, options: Callable[[], Any]) -> Executable | None:
        """The executable for arguments like these, or None where they cannot be stored, as a user's kernel cannot.

        An entry that is missing, damaged or will not load is compiled and written.
        """
        leaves, structure = jax.tree.flatten(arguments)
        try:
            pickle.dumps(structure)
        except (AttributeError, TypeError, pickle.PicklingError):
            return None
        types = [(each.shape, each.dtype.name, each.weak_type) for each in map(jax.typeof, leaves)]
        identity = function.__module__, structure, types, sorted(jax.config.values.items())
        key = hashlib.sha256(_surroundings() + repr(identity).encode())
        path = self.folder / f"dpjax-{function.__name__}-{key.hexdigest()}"

        def lower() -> Any:
            def renamed(*arguments: Any) -> Any:
                return function(*arguments)

            # A new name, so that JAX's own cache misses. What that has loaded lacks its machine code once stored again.
            renamed.__name__ = name
            return jax.jit(renamed, compiler_options=options()).lower(*arguments)

        def build(lowered: Any) -> Any:
            built = lowered.compile()
            # A full disk, or code that cannot be stored, costs only time.
            with contextlib.suppress(InputError, OSError, ValueError, TypeError, NotImplementedError):
                for duplicate in self.folder.glob(f"*{name}*"):
                    duplicate.unlink()
                content = pickle.dumps((_results(lowered), *self._serialize(built)))
                write_atomically(path, hashlib.sha256(content).digest() + content)
            return built

        def load(code: bytes, inputs: Any, outputs: Any) -> Any:
            try:
                return self._deserialize(code, inputs, outputs)
            except Exception:
                return build(lower())

        name = f"{function.__name__}_{uuid.uuid4().hex}"
        if stored := _read(path):
            _load_lapack()
            return Executable(self._submit(load, *stored[1:]), stored[0])
        lowered = lower()
        return Executable(self._submit(build, lowered), _results(lowered))


def _results(lowered: Any) -> Any:
    return jax.tree.map(
        lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type), lowered.out_info
    )


def _read(path: Path) -> tuple | None:
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))  # in use, whatever the file system notes
            return pickle.loads(content[_DIGEST:])
    return None
