"""Assumptions and warnings that several methods share."""

from collections.abc import Iterator, Mapping
from typing import Any

from dpjax.errors import NoBoundError
from dpjax.evidence.dependence import Worth
from dpjax.results.records import Coverage
from dpjax.support.sentences import Note
from dpjax.system.columns import row_count
from dpjax.system.study import Study

SAYS_NOTHING = 0.999  # a bound above this is as good as 100%
WORTH_MENTIONING = 0.01  # of the field
_HOPELESS = 0.95  # with this much of the field uncovered, too little is left to judge a bench by
_FEW_ROWS = 20  # effective ones, which alone allow a rate of 14%
_NAMED_GAPS = 3
_NEARLY_ALL = 0.9  # of the rows, whose loss is not worth a warning


def common_assumptions(study: Study, worths: Mapping[str, Worth]) -> Iterator[str]:
    yield Note("as_on_bench")
    if study.stated_inputs:
        yield Note("stated_field", signals=study.stated_inputs)
    if study.field and not study.field_is_stated:
        worth = worths.get("field")
        yield Note("dependent_field", worth=worth.rows) if worth and worth.cause else Note("independent_field")
    for place, worth in worths.items():
        if worth.sorted_by is not None:
            yield Note("sorted", table=place, signal=worth.sorted_by)
    for name, radius in study.radii.items():
        yield Note("stated_radius", edge=name, radius=radius)
    if study.embeddings:
        yield Note("embedded")


def _outside(name: str, coverage: Coverage) -> dict[str, Any]:
    return {"component": name, "share": coverage.uncovered, "gaps": [gap.ranges for gap in coverage.gaps[:_NAMED_GAPS]]}


def require_coverage(uncovered: float, coverage: Mapping[str, Coverage]) -> None:
    if uncovered >= _HOPELESS:
        raise NoBoundError(Note("not_covered", **_outside(*max(coverage.items(), key=lambda item: item[1].uncovered))))


def table_warnings(
    study: Study,
    coverage: Mapping[str, Coverage],
    worths: Mapping[str, Worth],
    failed_share: float,
    counted: bool = True,
    least: float = WORTH_MENTIONING,
) -> Iterator[str]:
    """Of field outside a bench, if it is at `least` this share, of rows that are worth less, and of failed runs.

    `counted` says whether the method allows for the first two.
    """
    for name, each in coverage.items():
        if each.uncovered >= least:
            yield Note("outside", counted=counted, **_outside(name, each))
        if each.effective_rows < min(_FEW_ROWS, each.rows / 2):
            yield Note("few_rows", component=name, rows=each.rows, worth=each.effective_rows)
    for place, worth in worths.items():
        rows = row_count(study.tables()[place])
        if worth.cause is not None and worth.rows < _NEARLY_ALL * rows:
            yield Note(worth.cause, table=place, bench=place != "field", rows=rows, worth=worth.rows, counted=counted)
        if not worth.settled:
            yield Note("unsettled", table=place)
    if places := [place for place, remarks in study.remarks.items() if remarks.failed is not None]:
        yield Note("failed_runs", tables=places, share=failed_share)
