"""The smooth method's time, its memory, and how far its own draws move F_max."""

import multiprocessing
import timeit
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

import dpjax
from benchmarks import noisy, real, runner
from benchmarks.markdown import table, where
from benchmarks.runner import Record
from benchmarks.unseen import unseen_problem
from dpjax import problems
from dpjax.methods.smooth import parts

_SEED = runner.SEEDS[0]
STUDIES = {
    "Composite Branin": lambda: problems.benchmark("composite_branin", misfit_model=True, field_rows=20_000),
    "random system": lambda: unseen_problem(_SEED + 2, "field", 0.03, field_rows=20_000),
    "random system, 1,000,000 field rows": lambda: unseen_problem(_SEED + 2, "field", 0.03, field_rows=10**6),
    "Gaussian noise": lambda: noisy.noise_problem("Gaussian", 100, _SEED),
    "Gaussian noise, 3,000 bench rows": lambda: noisy.noise_problem("Gaussian", 3_000, _SEED),
    "car engine": lambda: real.rig_problem("car_engine", _SEED, 100),
    "turbine": lambda: real.rig_problem("turbine", _SEED, 100),
    "turbine, 1,000 bench rows": lambda: real.rig_problem("turbine", _SEED, 1_000),
}


def cases() -> Iterator[Record]:
    yield from ({"name": name} for name in STUDIES if real.available() or not name.startswith(("car", "turbine")))


def _peak(name: str) -> float:
    dpjax.tune(STUDIES[name]().study, method="smooth", progress=False)
    # `getrusage` would count the parent's memory too.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def measure(name: str) -> Record:
    """The least of three times, of which the first compiles."""
    study = STUDIES[name]().study
    seconds = min(timeit.repeat(lambda: runner.tuned(study, method="smooth"), number=1, repeat=3))
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        record: Record = {"seconds": seconds, "gigabytes": pool.submit(_peak, name).result()}
    record["seeds"], record["streams"] = [runner.tuned(study, method="smooth", seed=seed) for seed in range(8)], []
    for stream in range(8):
        with mock.patch.object(parts, "STREAM", stream):
            record["streams"].append(runner.tuned(study, method="smooth"))
    return record


def summary() -> str:
    rows = []
    for name in STUDIES:
        (run,) = where(runner.load("smooth_cost"), name=name)
        seeds, streams = run["seeds"], run["streams"]
        spreads = f"{np.ptp(seeds) / np.mean(seeds):.1%}", f"{np.std(streams, ddof=1) / np.mean(streams):.1%}"
        rows.append((name, f"{run['seconds']:.1f} s", f"{run['gigabytes']:.2f} GB", *spreads))
    header = ("study", "`tune`", "peak memory", "range over 8 seeds", "deviation over 8 streams")
    return table(header, rows)


if __name__ == "__main__":
    runner.main("smooth_cost", cases(), measure, __doc__)
