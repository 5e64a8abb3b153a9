"""The folder in which the command keeps compiled code between runs. The library leaves JAX's settings alone."""

import atexit
import contextlib
import os
import re
import stat
import warnings
from pathlib import Path
from typing import Any

import jax

from dpjax.limits import CACHE_BYTES
from dpjax.support.compilation import store_in

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def is_private(folder: Path) -> bool:
    """Whether nobody else can change what the folder holds. Whoever can, can run code as this user."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private by other means
        return True
    folder = folder.resolve()
    for path in (folder, *folder.parents):
        status = path.stat()
        # In a sticky folder such as /tmp, others can add entries but cannot replace ours.
        sticky = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.getuid()) or (status.st_mode & _OTHERS_WRITE and not sticky):
            return False
    if not folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH):
        return True
    return not any(entry.stat().st_mode & _OTHERS_WRITE for entry in folder.iterdir())


def _folder() -> Path | None:
    stated = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if stated == "":
        return None
    try:
        folder = Path(stated or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dpjax"))
        folder.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        folder.mkdir(exist_ok=True, mode=0o700)
        return folder if os.access(folder, os.W_OK) and is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def _heal_on_warning(folder: Path) -> None:
    """JAX warns of a damaged entry, compiles, and then writes no entry where one exists. So it is removed between."""
    show = warnings.showwarning

    def heal(message: Any, *rest: Any, **options: Any) -> None:
        if not (damaged := _DAMAGED.match(str(message))):
            return show(message, *rest, **options)
        for entry in folder.glob(f"{damaged[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()
        return None

    warnings.filterwarnings("always", _DAMAGED.pattern)
    warnings.showwarning = heal


def _trim(folder: Path) -> None:
    """Remove what was used longest ago. In a folder of the user's choosing, JAX's entries may be other programs'."""
    with contextlib.suppress(OSError):  # another run may be at it too
        paths = [*folder.glob("dpjax-*"), *(folder.glob("jit_*-cache") if folder.name == "dpjax" else ())]
        entries = {entry: entry.stat() for entry in paths}
        total = 0
        for entry in sorted(entries, key=lambda each: -max(entries[each].st_atime, entries[each].st_mtime)):
            if (total := total + entries[entry].st_size) > CACHE_BYTES:
                entry.unlink(missing_ok=True)


def keep_compilations() -> None:
    folder = _folder()
    # JAX reads the environment itself, so an unsafe folder is switched off. Worker processes read it too.
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "" if folder is None else str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    store_in(folder)
    if folder is not None:
        _heal_on_warning(folder)
        atexit.unregister(_trim)
        atexit.register(_trim, folder)
