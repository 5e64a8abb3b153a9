"""A hash of Python objects that covers the user's own code, and is the same when a program is run again.

Pickle alone will not do. It knows an imported function by its name, and so misses an edit. And it knows a notebook's
function by a file name that changes with each restart.
"""

import functools
import hashlib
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

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@functools.cache
def _is_users(module: str | None) -> bool:
    """Whether a module is anything but an installed library, whose functions their names identify."""
    if module is None or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    if file is None or module.partition(".")[0] == "dpjax":
        return False
    return not any(Path(file).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Of the globals, attributes and modules that it or a function within it uses."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


class _Describer(cloudpickle.Pickler):
    """Pickles a description in place of each object that pickle would pass over or write differently each time."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._described: dict[tuple[int, int], Any] = {}  # keeping the object keeps its id from being reused
        self._used_names: set[str] = set()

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
        members = getattr(value, "__dict__", {})
        if "__wrapped__" in members and not _is_users(type(value).__module__):  # such as a jitted function
            return type(value).__name__, members["__wrapped__"]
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
            if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return kind.__qualname__, kind.__bases__, members


def fingerprint(value: Any) -> str | None:
    """SHA-256 of a value with the code and data that it refers to. None if any of that cannot be pickled."""
    file = io.BytesIO()
    try:
        _Describer(file).dump(value)
    except Exception:  # users' objects may hold anything, and pickling may fail in any way
        return None
    return hashlib.sha256(file.getbuffer()).hexdigest()
