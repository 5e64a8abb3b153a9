"""An FMU's runs in dpjax's worker processes, against a plain FMPy loop that resets one instance in this process."""

import os
import shutil
import tempfile
import time
from pathlib import Path

import fmpy
import joblib
import numpy as np

from benchmarks.harness.records import Record
from benchmarks.harness.running import Group
from dpjax.files.fmus import Fmu
from studies.lag_fmu import FAULTS, build

# Steps per run, idle work per step, runs, and the fault.
_KINDS = {
    "one step": (1, 0, 20_000, "none"),
    "200 steps": (200, 0, 5_000, "none"),
    "one heavy step": (1, 1e6, 2_000, "none"),
    "one step, and a reset that keeps state": (1, 0, 20_000, "stale"),
    "one step, and state that outlives an instance": (1, 0, 1_000, "static"),
}


def _plain(path: Path, parameters: dict[str, float], loads: np.ndarray) -> np.ndarray:
    folder, description = fmpy.extract(path), fmpy.read_model_description(path, validate=False)
    instance, found = fmpy.instantiate_fmu(folder, description), []
    for load in loads:
        options = {"start_values": parameters | {"load": load}, "output": ["heat"], "fmu_instance": instance}
        found.append(fmpy.simulate_fmu(folder, model_description=description, **options)["heat"][-1])
        instance.reset()
    instance.freeInstance()
    shutil.rmtree(folder)
    return np.array(found)


def _measure(kind: str) -> Record:
    """The errors are relative, and the largest of all runs."""
    (steps, work, runs, fault), cores = _KINDS[kind], joblib.cpu_count()
    parameters, loads = {"work": work, "fault": FAULTS.index(fault)}, np.random.default_rng(0).normal(10, 1, runs)
    with tempfile.TemporaryDirectory() as folder:
        path, found = build(Path(folder, "lag.fmu"), stop=steps), {"runs": runs, "cores": cores}
        for name, count in (("plain", 0), ("one", 1), ("all", cores)):
            os.environ["LOKY_MAX_CPU_COUNT"], start = str(count or 1), time.perf_counter()
            model = count and Fmu(("lag", ["load"], ["heat"]), path, {}, parameters, {})
            heat = model(loads)[0] if model else _plain(path, parameters, loads)
            found[name] = {"seconds": time.perf_counter() - start, "error": np.abs(heat / (2 * loads) - 1).max()}  # type: ignore[assignment]
    del os.environ["LOKY_MAX_CPU_COUNT"]
    return found


GROUPS = {"fmus": Group(_measure, [{"kind": kind} for kind in _KINDS], alone=True)}
