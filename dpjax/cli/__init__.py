"""The command line."""

import gc

from dpjax.cli.options import main

__all__ = ["main"]

_ALLOCATIONS = 50_000  # between collections. Imports and tracing make many objects, and little garbage


def run() -> int:
    """`main`, in a process that does nothing else."""
    gc.set_threshold(_ALLOCATIONS)
    status = main()
    gc.freeze()  # or the exit would search every object for cycles, several times
    return status
