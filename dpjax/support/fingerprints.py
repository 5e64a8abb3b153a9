"""A hash of Python objects that covers the user's own code, and is the same when a program is run again.

Pickle alone will not do. It knows an imported function by its name, and so misses an edit. And it knows a notebook's
function by a file name that changes with each restart.
"""

import functools
import hashlib
import importlib.metadata
import io
import random
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

_OWN = str(Path(__file__).parents[1])
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), _OWN)
# Their wrappers, such as a jitted function, hold caches, or go by a name or a path. What they wrap says what they do.
_WRAPPING = ("jax", "jaxlib", "dpjax")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@functools.cache
def _is_library_file(file: str) -> bool:
    return any(Path(file).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def _is_users(module: str | None) -> bool:
    """Whether a module is anything but an installed library, whose functions its name and version identify."""
    if module is None or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return file is not None and not _is_library_file(file)


_distributions = functools.cache(importlib.metadata.packages_distributions)


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Of the globals, attributes and modules that it or a function within it may use."""
    yield from code.co_names
    yield from (constant for constant in code.co_consts if isinstance(constant, str))  # as for `getattr`
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


class _Describer(cloudpickle.Pickler):
    """Pickles a description in place of each object that pickle would pass over or write differently each time."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._described: dict[tuple[int, int], Any] = {}  # keeping the object keeps its id from being reused
        self._used_names: set[str] = set()
        self.packages: set[str] = set()  # of all functions, classes and modules that it has met

    def persistent_id(self, value: Any) -> Any:
        # A module is described by the members that are used, and so once more when further names have come up.
        key = id(value), len(self._used_names) if isinstance(value, types.ModuleType) else 0
        if key in self._described:
            return list(self._described).index(key)
        description = self._describe(value)
        if description is not None:
            self._described[key] = value
        return description

    def _describe(self, value: Any) -> Any:
        """None leaves the value to pickle."""
        if isinstance(value, types.FunctionType | type):
            self.packages.add(str(value.__module__).partition(".")[0])
        if isinstance(value, types.ModuleType):
            self.packages.add(value.__name__.partition(".")[0])
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, types.FunctionType):
            return self._function(value) if _is_users(value.__module__) else None
        if isinstance(value, types.ModuleType):
            return self._used_members(vars(value)) if _is_users(value.__name__) else None
        if isinstance(value, type):
            return self._class(value) if _is_users(value.__module__) else None
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, _GENERATORS):  # its state says how often it was used
            return type(value).__name__
        is_wrapper = type(value).__module__.partition(".")[0] in _WRAPPING or hasattr(type(value), "cache_clear")
        if is_wrapper and "__wrapped__" in getattr(value, "__dict__", {}):
            return type(value).__name__, value.__wrapped__
        return None

    def _function(self, function: types.FunctionType) -> Any:
        names = set(_names_in(function.__code__))
        self._used_names |= names
        imported = [sys.modules[name] for name in sorted(names & set(sys.modules)) if _is_users(name)]
        used = {name: function.__globals__[name] for name in sorted(names & set(function.__globals__))}
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, defaults, function.__closure__, vars(function), used, imported

    def _used_members(self, members: dict[str, Any]) -> Any:
        return {name: members[name] for name in sorted(self._used_names & set(members))}

    def _class(self, kind: type) -> Any:
        members = {
            name: member.func if isinstance(member, functools.cached_property) else member
            for name, member in vars(kind).items()
            if callable(member) or not name.startswith(("__", "_abc_"))
        }
        return kind.__qualname__, kind.__bases__, members


def fingerprint(value: Any) -> str | None:
    """SHA-256 of a value with the code and data that it refers to. None if any of that cannot be pickled."""
    file = io.BytesIO()
    describer = _Describer(file)
    try:
        describer.dump(value)
    except Exception:  # users' objects may hold anything, and pickling may fail in any way
        return None
    installed = sorted({name for package in describer.packages for name in _distributions().get(package, ())})
    versions = [(name, importlib.metadata.version(name)) for name in installed]
    return hashlib.sha256(file.getvalue() + repr(versions).encode()).hexdigest()
