"""The smooth method's time against the default's, and its memory on a million field rows. One process per case."""

import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import dpjax
from benchmarks import runner
from benchmarks.runner import Record
from benchmarks.unseen import unseen_problem
from dpjax import problems
from dpjax.support.cache import keep_compilations

# Both have three components. The random system is noisy, so that both methods have something to tune.
SYSTEMS = ("composite_branin", "random")


def cases() -> Iterator[Record]:
    for name in SYSTEMS:
        yield from (
            {"name": name, "method": method, "rows": rows}
            for method, rows in (("safeguarded", 100), ("smooth", 20_000))
        )
    yield {"name": "random", "method": "smooth", "rows": 1_000_000}


def _tune(name: str, method: str, rows: int) -> Record:
    keep_compilations()
    if name == "random":
        study = unseen_problem(2351, "field", 0.03, field_rows=rows).study
    else:
        study = problems.benchmark(name, misfit_model=True, field_rows=rows, failure_rate=0.03).study
    began = time.perf_counter()
    f_max = dpjax.tune(study, method=method, progress=False).f_max
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"seconds": time.perf_counter() - began, "gigabytes": peak, "f_max": f_max}


def measure(name: str, method: str, rows: int) -> Record:
    """The second of two runs, which finds its compiled code. A million rows compile too little for that to matter."""
    for _ in range(1 + (rows < 10**6)):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            record = pool.submit(_tune, name, method, rows).result()
    return record


if __name__ == "__main__":
    runner.main("smooth_cost", cases(), measure, __doc__)
