"""The command line."""

import contextlib
import ctypes
import gc
import sys

from dpjax.cli.options import main

__all__ = ["main"]

_ALLOCATIONS = 50_000  # between collections. Imports and tracing make many objects, and little garbage
_MALLOC = {-1: 2**27, -2: 2**24, -3: 2**25}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes


def own_the_process() -> None:
    """Settings that a library must leave alone. glibc would hand back each large array, and fault in the next."""
    gc.set_threshold(_ALLOCATIONS)
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # another C library
            for option, size in _MALLOC.items():
                ctypes.CDLL(None).mallopt(option, size)


def run() -> int:
    """`main`, in a process that does nothing else."""
    own_the_process()
    status = main()
    gc.freeze()  # or the exit would search every object for cycles, several times
    return status
