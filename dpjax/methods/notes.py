"""Assumptions and warnings that several methods share."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from dpjax.diagnostics.dependence import SampleSize
from dpjax.errors import NoBoundError
from dpjax.methods.nuisance import Costs
from dpjax.results.records import Breakdown, Comparison, Coverage, Term
from dpjax.support.sentences import Note
from dpjax.system.columns import row_count
from dpjax.system.drawn import drawn_summary
from dpjax.system.parameters import values_of
from dpjax.system.study import Study

SAYS_NOTHING = 0.999  # a bound above this is as good as 100%
WORTH_MENTIONING = 0.01  # of the field
_HOPELESS = 0.95  # with this much of the field uncovered, too little is left to judge a bench by
_FEW_ROWS = 20  # effective ones, which alone allow a rate of 14%
_NAMED_GAPS = 3
_NEARLY_ALL = 0.9  # of the rows, whose loss is not worth a warning


def common_assumptions(study: Study, sizes: Mapping[str, SampleSize]) -> Iterator[str]:
    yield Note("as_on_bench")
    if study.stated_inputs:
        yield Note("stated_field", signals=study.stated_inputs)
    if drawn := drawn_summary(study):
        yield Note("draws", signals=drawn)
    if study.correlations:
        yield from (Note("rank_correlations", pairs=study.correlations), Note("gaussian_copula"))
    size, remarks = sizes.get("field"), study.remarks["field"]
    if remarks.weights is not None:
        yield Note("weighted_field")
    if study.parameters:
        yield Note("parameters", values=values_of(study.parameters))
    if remarks.complete and study.sampled_inputs:
        yield Note("complete_field")
    elif study.sampled_inputs and not study.field_is_stated:
        yield Note("dependent_field", worth=size.rows) if size and size.cause else Note("independent_field")
    if size and size.spared:
        yield Note("slow_inputs", signals=size.spared)
    for place, each in sizes.items():
        if each.sorted_by is not None and place == "field":
            yield Note("sorted", table=place, signal=each.sorted_by)
    for name, radius in study.radii.items():
        yield Note("stated_radius", edge=name, radius=radius)
    if study.embeddings:
        yield Note("embedded")


def practice_assumptions(study: Study) -> Iterator[str]:
    """Of the methods that give a confidence."""
    if measured := study.measured:
        yield from (Note("designs"), Note("unclipped"))
    kinds = {
        name: "exact" if e.exact else "calibrated" if e.calibrated else "uncalibrated"
        for name, e in study.components.items()
    }
    for code in ("uncalibrated", "calibrated", "exact"):
        if names := [name for name, kind in kinds.items() if kind == code]:
            yield Note(code, components=names)
    yield from (Note("shared_noise", components=group) for group in study.shared_noise)
    if len(measured) > 1 and not any(set(measured) <= set(group) for group in study.shared_noise):
        yield Note("independent_noise", stated=bool(study.shared_noise))
    remarks = {place: study.remarks[place] for place in study.tables()}
    for place, each in remarks.items():
        yield from (Note("accuracy", table=place, signal=signal, size=size) for signal, size in each.accuracy.items())
        if each.real_values:
            yield Note("real_values", table=place, values=each.real_values)
    yield Note("no_offsets", stated=any(each.accuracy for each in remarks.values()))


def terms(study: Study, breakdown: Breakdown, costs: Costs, **apart: float) -> list[Term]:
    """Its four terms, and then the parts that were stated or are above 0.

    `costs` are parts of the estimate. What stands `apart`, by its code, is part of the uncovered share.
    """
    stated = {"by_dependence": study.shared_noise, "by_offsets": any(each.accuracy for each in study.remarks.values())}
    estimate, uncovered = max(breakdown.estimate - sum(costs), 0.0), max(breakdown.uncovered - sum(apart.values()), 0.0)
    rest, own = dataclasses.replace(breakdown, estimate=estimate, uncovered=uncovered), costs._asdict() | apart
    return [
        *rest.terms(),
        *(Term(Note(code), float(value)) for code, value in own.items() if value or stated.get(code)),
    ]


def untested_runs(study: Study, comparisons: Sequence[Comparison]) -> Iterator[str]:
    rows = row_count(study.system_tests) if study.system_tests else 0
    if left := rows - (len(comparisons[0].rows) if comparisons else 0):
        yield Note("untested_runs", rows=rows, left=left)


def _outside(name: str, coverage: Coverage) -> dict[str, Any]:
    return {"component": name, "share": coverage.uncovered, "gaps": [gap.ranges for gap in coverage.gaps[:_NAMED_GAPS]]}


def require_coverage(uncovered: float, coverage: Mapping[str, Coverage], flaws: Iterable[str]) -> None:
    """`flaws` are those of the benches' designs."""
    if uncovered >= _HOPELESS:
        worst = Note("not_covered", **_outside(*max(coverage.items(), key=lambda item: item[1].uncovered)))
        raise NoBoundError(" ".join([worst, *flaws, "`plan` chooses the points."]))


def table_warnings(
    study: Study,
    coverage: Mapping[str, Coverage],
    sizes: Mapping[str, SampleSize],
    failed_share: float,
    counted: bool = True,
    least: float = WORTH_MENTIONING,
) -> Iterator[str]:
    """Of field outside a bench, if it is at `least` this share, of rows that are worth less, and of failed runs.

    `counted` says whether the method allows for the first two.
    """
    for name, each in coverage.items():
        if each.uncovered >= least:
            where = _outside(name, each)
            yield Note("outside", counted=counted, **where) if each.rows else Note("exact_fails", **where)
        if each.effective_rows < min(_FEW_ROWS, each.rows / 2):
            yield Note("few_rows", component=name, rows=each.rows, worth=each.effective_rows)
    for place, size in sizes.items():
        rows = row_count(study.tables()[place])
        if size.cause not in (None, "drift") and size.rows < _NEARLY_ALL * rows:
            yield Note(size.cause, table=place, bench=place != "field", rows=rows, worth=size.rows, counted=counted)
        if not size.settled:
            yield Note("unsettled", table=place)
    if places := [place for place, remarks in study.remarks.items() if remarks.failed is not None]:
        yield Note("failed_runs", tables=places, share=failed_share)
