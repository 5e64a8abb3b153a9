"""Plain text for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence

from dpjax.results import wording
from dpjax.results.records import Comparison, Coverage
from dpjax.results.result import Result

DRAWN = ("mean", "deviation", "lowest", "highest")


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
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


def summarise(result: Result) -> str:
    lines = [f"F_max = {wording.percent_up(result.f_max)}", textwrap.fill(printable(wording.claim(result)), 110)]
    values = [wording.share(term.value, 2) for term in result.terms]
    width = max([9, *map(len, values)])
    lines += [f"  {value:>{width}}  {printable(term.label)}" for value, term in zip(values, result.terms, strict=True)]
    lines.append(f"The simulation alone fails in {wording.share(result.simulated_rate, 2)} of its runs.")
    if result.initial_f_max is not None:
        lines.append(wording.tuning(result))
    rows = [
        (
            name,
            ", ".join(edge.signals),
            f"{edge.bound:.4f}",
            wording.ORIGINS[edge.origin] + " (reused)" * edge.reused,
            "" if edge.tightness is None else f"{edge.tightness:.2f}",
            "" if edge.gap is None else f"{edge.gap:.2%}",
            f"{edge.kernel} {wording.numbers(edge.lengthscale)}",
        )
        for name, edge in result.edges.items()
    ]
    lines += ["", "Edges (each radius is an MMD under that edge's kernel)"]
    lines += table(("edge", "signals", "radius", "from", "tightness", "gap", "kernel, lengthscales"), rows)
    lines += coverage_table(result.coverage) + comparison_table(result.comparisons)
    if result.caution:
        steps = [(f"{factor:g}", wording.percent_up(f_max)) for factor, f_max in result.caution]
        lines += ["", "With more caution", *table(("envelopes times", "F_max"), steps)]
    return "\n".join([*lines, *bullets("Assumptions", result.assumptions), *bullets("Warnings", result.warnings)])
