"""The picture of an explanation."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dpjax.plots.canvas import BLUE, GREY, LITERAL, RED, as_percent, new_panels, wrapped
from dpjax.questions.explanation import Explanation
from dpjax.support.atomic import PathLike, check_target, write_atomically

_MOST_BARS = 8
_SIGNATURE = "dpjax explanation"


def _drivers(panel: Any, shares: dict[str, float]) -> None:
    names = list(shares)[:_MOST_BARS]
    panel.barh(range(len(names)), [shares[name] for name in names], color=BLUE)
    panel.set_yticks(range(len(names)), [wrapped(name, 22) for name in names], **LITERAL)
    panel.set(xlabel="share in the failures", ylim=(max(len(names), 3) - 0.5, -0.5))
    as_percent(panel.xaxis)


def _where(panel: Any, scatter: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    names, (failing, field) = list(scatter), zip(*scatter.values(), strict=True)
    if len(names) == 2:
        panel.plot(*field, ".", color=GREY, alpha=0.3, markersize=3, label="real use")
        panel.plot(*failing, ".", color=RED, markersize=3, label="failures")
        panel.set_ylabel(wrapped(names[1], 30), **LITERAL)
    else:
        bins = np.histogram_bin_edges(np.append(failing[0], field[0]), 30)
        for (values,), colour, label in ((field, GREY, "real use"), (failing, RED, "failures")):
            panel.stairs(
                np.histogram(values, bins)[0] / len(values), bins, fill=True, color=colour, alpha=0.5, label=label
            )
        panel.set_ylabel("share")
        as_percent(panel.yaxis)
    panel.set_xlabel(wrapped(names[0], 30), **LITERAL)
    panel.legend(frameon=False, markerscale=3, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, columnspacing=1)


def _along(panel: Any, explained: Explanation) -> None:
    assert explained.along is not None and explained.by is not None
    low, high, f_max = explained.along.values()
    if low.dtype.kind != "f":
        panel.plot(f_max, "o", color=BLUE)
        panel.set_xticks(range(len(low)), [wrapped(level, 12) for level in low], **LITERAL)
    else:
        panel.plot((low + high) / 2, f_max, "o-" if np.array_equal(low, high) else "o", color=BLUE, markersize=4)
        panel.hlines(f_max, low, high, color=BLUE)
    if explained.require is not None:
        panel.axhline(explained.require, color="black", linestyle="--", linewidth=1, label="requirement")
        panel.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    panel.set(
        yscale="log",
        ylabel="F_max",
        ylim=(min(f_max.min(), explained.require or 1.0) / 4, min(4 * max(f_max.max(), explained.require or 0.0), 1.3)),
    )
    panel.set_xlabel(wrapped(explained.by, 30), **LITERAL)
    panel.yaxis.set_minor_locator(NullLocator())
    as_percent(panel.yaxis)


def explanation(explained: Explanation) -> Figure:
    """The drivers, the failures among real use in the two leading inputs, and F_max along any input that was named."""
    count = 1 + bool(explained._scatter) + bool(explained.along)
    figure, panels = new_panels(1, count, 3.2, 3.6 * count)
    _drivers(panels[0, 0], explained.drivers)
    if explained._scatter:
        _where(panels[0, 1], explained._scatter)
    if explained.along:
        _along(panels[0, -1], explained)
    return figure


def write_picture(explained: Explanation, folder: PathLike) -> Path:
    """It replaces only an earlier one."""
    path, content = Path(folder, "failures.png"), io.BytesIO()
    check_target(path, explained._inputs, _SIGNATURE.encode())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        explanation(explained).savefig(content, format="png", dpi=130, metadata={"Software": _SIGNATURE})
    write_atomically(path, content.getvalue())
    return path
