"""Assumptions and warnings that several methods share."""

from collections.abc import Iterator, Mapping

from dpjax.results.records import Coverage
from dpjax.system.study import Study

COUNTED = "That share is counted as failing."
SAYS_NOTHING = 0.999  # a bound above this is as good as 100%
_WORTH_MENTIONING = 0.01  # of the field
_FEW_ROWS = 20  # effective ones, which alone allow a rate of 14%
_NAMED_GAPS = 3


def common_assumptions(study: Study) -> list[str]:
    listed = ["Each component behaves in the system as it did on its bench, and depends only on its listed inputs."]
    if study.field:
        listed.append("The field rows are independent samples of real use.")
    for name, radius in study.radii.items():
        listed.append(f"The field is within an MMD of {radius:g} of the simulation on edge {name!r}, as stated.")
    if study.embeddings:
        listed.append("The components respond to each time series only through the features of its embedding.")
    return listed


def advice(name: str, coverage: Coverage) -> str:
    where = "; ".join(str(gap) for gap in coverage.gaps[:_NAMED_GAPS])
    return (
        f"{coverage.uncovered:.1%} of the field reaches component {name!r} outside its bench data. "
        f"Measure it at {where}."
    )


def coverage_warnings(coverage: Mapping[str, Coverage], effect: str) -> Iterator[str]:
    """`effect` says what the method does about field mass outside a bench."""
    for name, each in coverage.items():
        if each.uncovered >= _WORTH_MENTIONING:
            yield f"{advice(name, each)} {effect}"
        if each.effective_rows < min(_FEW_ROWS, each.rows / 2):
            yield (
                f"The {each.rows} bench rows of component {name!r} are worth only {each.effective_rows:.0f} "
                "where the field lies. Measure it under conditions more like the field's."
            )
