"""Tables in Markdown."""

from collections.abc import Iterable, Sequence
from typing import Any


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def aligned(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """The same for a terminal."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def title(name: str) -> str:
    return name.replace("_", " ").title()


def times(ratio: float) -> str:
    """With three digits, or two below 1 and from 3, where a third would be noise."""
    return f"{float(f'{ratio:.{3 if 1 <= ratio < 3 else 2}g}'):,g}×"
