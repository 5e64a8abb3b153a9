"""Users' Python files as modules below this one. A module's name spells out its file's path.

So any process can import it by that name, as the workers of a pool that a model spawns must. And two files that are
both called models.py stay apart.
"""

import contextlib
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

__path__: list[str] = []  # which makes this a package


@contextlib.contextmanager
def neighbours_of(path: Path) -> Iterator[None]:
    """The files beside it can be imported meanwhile, also by a process that is started."""
    sys.path.insert(0, str(path.parent))
    try:
        yield
    finally:
        sys.path.remove(str(path.parent))


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """From the source. Python's cached bytecode would miss an edit within the same second."""
        return self.source_to_code(self.get_data(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        with neighbours_of(Path(self.path)):
            super().exec_module(module)


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        package, _, name = fullname.rpartition(".")
        if package != __name__:
            return None
        file = os.fsdecode(bytes.fromhex(name.partition("_")[2]))
        return importlib.util.spec_from_file_location(fullname, file, loader=_Loader(fullname, file))


sys.meta_path.append(_Finder())


def module_of(path: Path, digest: str) -> ModuleType:
    """It runs once for each `digest` of the file's content."""
    return importlib.import_module(f"{__name__}.m{digest[:16]}_{bytes(path.resolve()).hex()}")
