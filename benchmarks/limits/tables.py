"""The table of the size limits."""

from benchmarks.harness.markdown import table
from benchmarks.harness.records import Record, in_group
from benchmarks.limits.cases import CASES


def limits(records: list[Record]) -> str:
    rows = []
    for name, case in CASES.items():
        options = f"`{' '.join(case.options)}`" if case.options else ""
        for run in in_group(records, name):
            rows.append((case.label, options, f"{run['seconds']:.0f} s", f"{run['gigabytes']:.1f} GB"))
    return table(("limit", "options", "time", "peak memory"), rows)
