"""Studies as files, and whole commands on them, with their time and peak memory."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

import dpjax
from benchmarks.runner import Record
from dpjax.problems.build import draw_problem, threshold_for
from dpjax.problems.systems import Part, System, normal

ROOT = Path(__file__).parent.parent
# A small process between, since a child starts with its parent's peak memory.
_LAUNCHER = """
import resource, subprocess, sys
if cap := int(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
status = subprocess.call(sys.argv[2:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


def chain(components: int, bench_rows: int = 100, field_rows: int = 100, simulation_rows: int = 500) -> dpjax.Study:
    """Its true failure rate is 5%."""
    names = [f"s{index}" for index in range(components)] + ["y"]
    parts = {f"c{i}": Part((names[i],), names[i + 1], lambda x: x + 0.05 * np.sin(2 * x)) for i in range(components)}
    system = System(parts, {"s0": normal(0, 1)}, {})
    return draw_problem(
        system, threshold_for(system, 0.05), 0.05, 2349, (bench_rows, field_rows, simulation_rows)
    ).study


def write_table(path: Path, table: Any) -> None:
    pyarrow.csv.write_csv(pa.table({name: np.ravel(values) for name, values in table.items()}), path)


def write_study(study: dpjax.Study, folder: Path, failure: str = "") -> Path:
    """For scalar signals and one limit. `failure` holds further lines of that section."""
    assert isinstance(study.failure, dpjax.Failure)
    for name, table in {"simulation": study.simulation, "field": study.field, **study.benches}.items():
        write_table(folder / f"{name}.csv", table)
    lines = ["format = 1", 'simulation = "simulation.csv"', 'field = "field.csv"']
    lines += ["[failure]", f'signal = "{study.failure.signal}"', failure]
    lines += [f"{side} = {limit}" for side in ("above", "below") if (limit := getattr(study.failure, side)) is not None]
    for name, part in study.components.items():
        lines += [f"[components.{name}]", f'data = "{name}.csv"']
        lines += [f"inputs = {json.dumps(part.inputs)}", f"outputs = {json.dumps(part.outputs)}"]
    (folder / "study.toml").write_text("\n".join(lines))
    return folder / "study.toml"


def run(*arguments: Any, cache: Any, source: Path = ROOT, cap: float = 0) -> Record:
    """The dpjax in `source`, with its compiled code in `cache`, and at most `cap` bytes of memory."""
    command = [sys.executable, "-m", "dpjax", *map(str, arguments), "--json"]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, str(int(cap)), *command],
        cwd=source,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - began
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} ended with status {done.returncode}: {done.stderr}")
    output, _, peak = done.stdout.strip().rpartition("\n")
    return {"seconds": seconds, "gigabytes": int(peak) / 1e9, "f_max": json.loads(output).get("f_max")}
