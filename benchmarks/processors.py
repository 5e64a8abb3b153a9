"""The same studies as on an older x86 processor: whether results saved here verify there, and where tuning ends."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import dpjax
from benchmarks import earlier, released, runner, smooth, validity
from benchmarks.markdown import table, where
from benchmarks.runner import Record
from dpjax.support.cache import keep_compilations

OLDER = {"OPENBLAS_CORETYPE": "Sandybridge", "XLA_FLAGS": "--xla_cpu_max_isa=AVX"}


def cases() -> Iterator[Record]:
    small = [case for case in validity.cases() if case["method"] == "safeguarded" and "rows" not in case]
    for method, case in itertools.product(("safeguarded", "paper"), earlier.some(small, 6)):
        yield case | {"method": method}
    yield from ({"method": "smooth", **case} for case in earlier.some(smooth.cases(), 8))


def checked(result: dpjax.Result, study: dpjax.Study) -> Record:
    keep_compilations()
    record: Record = {"error": None, "there": runner.tuned(study, method=result.method)}
    try:
        dpjax.verify(result, study)
    except dpjax.VerificationError as error:
        record["error"] = str(error)
    return record


def measure(method: str, **case: Any) -> Record:
    study = (smooth if method == "smooth" else validity).build(**case).study
    try:
        result = dpjax.tune(study, method=method, progress=False)
    except dpjax.NoBoundError:
        return {"f_max": None}
    return {"f_max": result.f_max} | released.call(None, checked, result, study, **OLDER)


def summary() -> str:
    rows = []
    for method in ("safeguarded", "smooth", "paper"):
        runs = [each for each in where(runner.load("processors"), method=method) if each["f_max"] is not None]
        apart = np.array([abs((each["there"] or 1.0) / each["f_max"] - 1) for each in runs])
        rows.append((method, len(runs), len(where(runs, error=None)), f"{np.median(apart):.2%}", f"{apart.max():.2%}"))
    return table(("method", "results", "verify there", "tuned bounds differ, in the median", "at most"), rows)


if __name__ == "__main__":
    from benchmarks import processors  # the other process finds its functions only under this name

    runner.main("processors", cases(), processors.measure, __doc__)
