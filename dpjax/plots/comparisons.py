"""Runs of the whole system against their prediction."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dpjax.errors import InputError
from dpjax.plots.canvas import BLUE, LITERAL, RED, new_grid, wrapped
from dpjax.results.records import Comparison
from dpjax.results.result import Result

_MOST_PANELS = 12


def system_tests(result: Result) -> Figure:
    """Each run of the whole system against what the benches predict. Of more than 12 signals, the last are shown."""
    if not result.comparisons:
        raise InputError("this result was compared with no system tests. Give its study 'system_tests'.")
    return picture_of(result.comparisons)


def picture_of(comparisons: Sequence[Comparison]) -> Figure:
    last = next((index for index, each in enumerate(comparisons) if each.departure), len(comparisons))
    shown = comparisons[max(min(last + 1, len(comparisons)) - _MOST_PANELS, 0) :][:_MOST_PANELS]
    figure, panels = new_grid(len(shown), 2, 2.4)
    for panel, each in zip(panels, shown, strict=True):
        at, outside = each.predicted, (each.measured < each.low) | (each.measured > each.high)
        panel.vlines(at, each.low - at, each.high - at, color=BLUE, alpha=0.3, linewidth=3, label="95% of predictions")
        for own, colour, label in ((~outside, "black", "system test"), (outside, RED, "outside that range")):
            panel.plot(at[own], (each.measured - at)[own], ".", color=colour, label=label)
        panel.axhline(np.mean(each.measured - at), color="black", linestyle="--", linewidth=0.8, label="their mean")
        title = wrapped(each.signal, 30) + " departs" * bool(each.departure)
        panel.set_title(title, fontsize=10, color=RED if each.departure else "black", **LITERAL)
        panel.set(xlabel="predicted from the benches", ylabel="measured − predicted")
        panel.xaxis.set_major_locator(MaxNLocator(5))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure
