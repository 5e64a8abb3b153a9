"""What all pictures share."""

import io
import textwrap
from typing import Any

from matplotlib.figure import Figure

from dpjax.results.summary import printable
from dpjax.support.phrases import as_given

BLUE, RED, GREY, AMBER = "#1f6aa5", "#c0392b", "#6b7785", "#c97a00"
# A dollar sign in a name is not the start of a formula.
LITERAL: dict[str, Any] = {"parse_math": False}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def new_panels(rows: int, across: int, height: float, width: float = 7.0) -> tuple[Figure, Any]:
    figure = _Figure(figsize=(width, height), layout="constrained")
    panels = figure.subplots(rows, across, squeeze=False)
    for panel in panels.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def new_grid(count: int, most_across: int, row_height: float) -> tuple[Figure, list[Any]]:
    """This many panels, row by row."""
    across = min(most_across, count)
    rows = -(-count // across)
    figure, panels = new_panels(rows, across, row_height * rows + 0.5)
    for panel in panels.flat[count:]:
        panel.set_visible(False)
    return figure, list(panels.flat[:count])


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=2, placeholder="…")


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: as_given(float(f"{value:.3g}")))
