"""Assumptions and warnings that several methods share."""

from collections.abc import Iterator, Mapping

from dpjax.errors import NoBoundError, quoted
from dpjax.results.records import Coverage
from dpjax.results.wording import share
from dpjax.system.study import Study

COUNTED = "That share is counted as failing."
SAYS_NOTHING = 0.999  # a bound above this is as good as 100%
WORTH_MENTIONING = 0.01  # of the field
_HOPELESS = 0.95  # with this much of the field uncovered, too little is left to judge a bench by
_FEW_ROWS = 20  # effective ones, which alone allow a rate of 14%
_NAMED_GAPS = 3


def common_assumptions(study: Study) -> list[str]:
    listed = ["Each component behaves in the system as it did on its bench, and depends only on its listed inputs."]
    if study.stated_inputs:
        listed.append(f"In real use, {quoted(study.stated_inputs)} follow the stated distribution.")
    if set(study.field) - set(study.stated_inputs):
        listed.append("The field rows are independent samples of real use.")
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
