"""Plain text for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence

from dpjax.results import wording
from dpjax.results.records import Comparison, Coverage
from dpjax.results.result import Result
from dpjax.system.parameters import Parameters

DRAWN = ("mean", "deviation", "lowest", "highest")


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """An empty column is left out."""
    filled = [index for index in range(len(header)) if any(row[index] for row in rows)]
    cells = [[printable(row[index]) for index in filled] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def bullets(title: str, items: Sequence[str]) -> list[str]:
    wrapped = [textwrap.fill(printable(item), 110, initial_indent="  - ", subsequent_indent="    ") for item in items]
    return ["", title, *wrapped] if items else []


def coverage_table(coverage: Mapping[str, Coverage]) -> list[str]:
    rows = [
        (
            name,
            *((str(c.rows), f"{c.effective_rows:.0f}") if c.rows else ("exact", "")),
            wording.share(c.uncovered),
            str(c.gaps[0]) if c.gaps else "",
        )
        for name, c in coverage.items()
    ]
    return ["", "Bench coverage", *table(("component", "rows", "effective", "field outside", "where"), rows)]


def parameter_table(parameters: Parameters) -> list[str]:
    rows = [
        (name, f"{own.value:.10g}", "{:g} to {:g}".format(*own.range) if own.range else "", f"{own.cost or ''}")
        for name, own in parameters.items()
    ]
    return ["", "Parameters", *table(("parameter", "value", "range", "cost"), rows)] if rows else []


def drawn_table(drawn: Mapping[str, Sequence[float]]) -> list[str]:
    rows = [(name, *(f"{each:.4g}" for each in figures)) for name, figures in drawn.items()]
    return ["", "Drawn signals", *table(("signal", *DRAWN), rows)] if drawn else []


def comparison_table(comparisons: Sequence[Comparison]) -> list[str]:
    title = "System tests (position in deviations of the prediction, spread over the predicted one)"
    rows = table(("signal", "runs", "position", "spread", "verdict"), [*map(wording.comparison, comparisons)])
    return ["", title, *rows] if comparisons else []


def verified(result: Result, today: Result) -> str:
    stated, now = (wording.percent_up(each.f_max) for each in (result, today))
    found = f"the certificates prove F_max = {stated} on these data."
    if today is not result:
        found = f"an earlier computation gave F_max = {stated} on these data, and today's gives {now}."
    level = "none stated" if result.confidence is None else f"{100 * result.confidence:.10g}%"
    settings = f"Method: {result.method}, computation {result.computation}. Confidence: {level}."
    return "\n".join([f"Verified: {found}", settings, printable(wording.claim(result))])


def _design(result: Result) -> list[str]:
    lines = ["", textwrap.fill(" ".join(wording.design(result)), 110)] if result.design else [""]
    columns = wording.parameters(result)
    lines += table([*columns], [*zip(*columns.values(), strict=True)])
    return lines + bullets("What limits the design", result.design.limited_by if result.design else [])


def summarise(result: Result, required: float | None = None, details: bool = False) -> str:
    """What there is to decide on comes first. The `details` say how it was computed."""
    lines = [] if result.limit is None else [f"Limit = {result.limit:.10g}"]
    lines += [f"F_max = {wording.percent_up(result.f_max)}", textwrap.fill(printable(wording.claim(result)), 110)]
    lines += [] if required is None else [textwrap.fill(wording.requirement(result, required), 110)]
    if result.f_min and (required is None or wording.meets(result, required)):
        lines.append(wording.least(result))
    lines += [] if result.earlier is None else [textwrap.fill(printable(wording.earlier(result)), 110)]
    lines += [] if result.f_max_with_gaps is None else [textwrap.fill(wording.with_gaps(result), 110)]
    values = [wording.share(term.value, 2) for term in result.terms]
    width = max([9, *map(len, values)])
    lines += [f"  {value:>{width}}  {printable(term.label)}" for value, term in zip(values, result.terms, strict=True)]
    if result.simulated_rate is not None:
        lines.append(f"The simulation alone fails in {wording.share(result.simulated_rate, 2)} of its runs.")
    if result.by_limit:
        own = [(wording.percent_up(part.f_max), part.failure) for part in result.by_limit]
        lines += ["", "Each limit by itself", *table(("F_max", "failure"), own)]
    lines += _design(result) if result.parameters else []
    lines += (
        bullets("Warnings", result.warnings) + coverage_table(result.coverage) + comparison_table(result.comparisons)
    )
    if result.caution:
        steps = [(f"{factor:g}", wording.percent_up(f_max)) for factor, f_max in result.caution]
        lines += ["", "If the components were less smooth", *table(("envelopes times", "F_max"), steps)]
    lines += bullets("Assumptions", result.assumptions)
    lines += [] if result.initial_f_max is None else ["", wording.tuning(result)]
    if details:
        edges = wording.edges(result)
        lines += ["", "Edges (each radius is an MMD under that edge's kernel)"]
        lines += table([*edges], [*zip(*edges.values(), strict=True)])
    return "\n".join(lines)
