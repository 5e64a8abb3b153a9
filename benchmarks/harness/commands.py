"""Whole commands, with their time and peak memory."""

import json
import os
import subprocess
import sys
import time
from typing import Any

from benchmarks.harness.records import ROOT, Record

# A small process between, since a child starts with its parent's peak memory.
_LAUNCHER = """
import resource, subprocess, sys
if cap := int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
status = subprocess.call(sys.argv[2:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


def run(*arguments: Any, cache: Any, cap: float = 0) -> Record:
    """With its compiled code in `cache`, and at most `cap` bytes of memory."""
    command = [sys.executable, "-m", "dpjax", *map(str, arguments), "--json"]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, str(int(cap)), *command],
        cwd=ROOT,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} ended with status {done.returncode}: {done.stderr}")
    output, _, peak = done.stdout.strip().rpartition("\n")
    return {"seconds": seconds, "gigabytes": int(peak) / 1e9, "f_max": json.loads(output).get("f_max")}
