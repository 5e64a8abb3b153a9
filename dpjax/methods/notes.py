"""Assumptions and warnings that several methods share."""

from collections.abc import Iterator, Mapping

from dpjax.errors import NoBoundError, quoted
from dpjax.evidence.dependence import Worth
from dpjax.results.records import Coverage
from dpjax.results.wording import share
from dpjax.system.columns import row_count
from dpjax.system.study import Study

COUNTED = "That share is counted as failing."
SAYS_NOTHING = 0.999  # a bound above this is as good as 100%
WORTH_MENTIONING = 0.01  # of the field
_HOPELESS = 0.95  # with this much of the field uncovered, too little is left to judge a bench by
_FEW_ROWS = 20  # effective ones, which alone allow a rate of 14%
_NAMED_GAPS = 3
_NEARLY_ALL = 0.9  # of the rows, whose loss is not worth a warning
ALLOWED_FOR = "The bound counts them as that."


def common_assumptions(study: Study, worths: Mapping[str, Worth]) -> list[str]:
    listed = ["Each component behaves in the system as it did on its bench, and depends only on its listed inputs."]
    if study.stated_inputs:
        listed.append(f"In real use, {quoted(study.stated_inputs)} follow the stated distribution.")
    if study.field and not study.field_is_stated:
        worth = worths.get("field")
        listed.append(
            "The field rows are independent samples of real use."
            if worth is None or worth.cause is None
            else f"The field rows cover real use, and are worth {worth.rows:.0f} independent samples of it."
        )
    for place, worth in worths.items():
        if worth.sorted_by is not None:
            listed.append(f"The {place} is sorted by {worth.sorted_by}, which is taken for no sign of a log.")
    for name, radius in study.radii.items():
        listed.append(f"The field is within an MMD of {radius:g} of the simulation on edge {name!r}, as stated.")
    if study.embeddings:
        listed.append("The components respond to each time series only through the features of its embedding.")
    return listed


def advice(name: str, coverage: Coverage) -> str:
    where = "; ".join(str(gap) for gap in coverage.gaps[:_NAMED_GAPS])
    return (
        f"{share(coverage.uncovered)} of the field reaches component {name!r} outside its bench data. "
        f"Measure it at {where}."
    )


def require_coverage(uncovered: float, coverage: Mapping[str, Coverage]) -> None:
    if uncovered >= _HOPELESS:
        raise NoBoundError(advice(*max(coverage.items(), key=lambda item: item[1].uncovered)))


def coverage_warnings(coverage: Mapping[str, Coverage], effect: str, least: float = WORTH_MENTIONING) -> Iterator[str]:
    """`effect` says what the method does about field mass outside a bench."""
    for name, each in coverage.items():
        if each.uncovered >= least:
            yield f"{advice(name, each)} {effect}"
        if each.effective_rows < min(_FEW_ROWS, each.rows / 2):
            yield (
                f"The {each.rows} bench rows of component {name!r} are worth only {each.effective_rows:.0f} "
                "where the field lies. Measure it under conditions more like the field's."
            )


def dependence_warnings(study: Study, worths: Mapping[str, Worth], effect: str) -> Iterator[str]:
    """`effect` says what the method does about rows that depend on each other."""
    for place, worth in worths.items():
        rows, what = row_count(study.tables()[place]), "rows" if place == "field" else "residuals"
        if worth.cause is not None and worth.rows < _NEARLY_ALL * rows:
            cause = "hang together within their groups" if worth.cause == "groups" else "follow each other as in a log"
            remedy = (
                "Add further groups."
                if worth.cause == "groups"
                else "If their order means nothing, state that they are independent."
            )
            yield (
                f"The {rows:,} {what} of the {place} {cause}, and are worth {worth.rows:.0f} independent "
                f"ones. {effect} {remedy}"
            )
        if not worth.settled:
            yield (
                f"The {place} has not settled: it changes over much of its length, as one season does. Conditions "
                "that it has not met may be missed altogether. Log for longer, or across more seasons or units."
            )


def failed_run_warnings(study: Study, share_of_field: float) -> Iterator[str]:
    if places := [place for place, remarks in study.remarks.items() if remarks.failed is not None]:
        yield (
            f"For the failed runs in the {', the '.join(places)}, "
            f"{share(share_of_field)} of the field counts as failing."
        )
