"""A loop's failure signal over time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dpjax.errors import InputError
from dpjax.methods.interface import FAN, Trajectories, working_on
from dpjax.methods.registry import as_searched, prepare_as
from dpjax.plots.canvas import BLUE, LITERAL, RED, new_panels, wrapped
from dpjax.results.result import Result
from dpjax.system.failure import Polygon
from dpjax.system.study import Study

_SHOWN = 3.0  # times the span of the limit and the inner band, beyond which runs that grow without end are cut off


def fan(result: Result, study: Study) -> Figure:
    """Each failure signal at each step of a loop in time, in the plausible systems and in the simulation."""
    with working_on(study):
        if (trajectories := prepare_as(result, study).trajectories()) is None:
            raise InputError("this study has no loop in time. Give one whose Loop has steps.")
    return fan_of(trajectories, as_searched(result, study))


def fan_of(trajectories: Trajectories, study: Study) -> Figure:
    limits, middle = study.output_limits, len(FAN) // 2
    figure, panels = new_panels(len(limits), 1, 3.4 * len(limits))
    for limit, (panel,) in zip(limits, panels, strict=True):
        plausible, simulated = trajectories.plausible[limit.signal], trajectories.simulated.get(limit.signal)
        steps = np.arange(1, len(plausible) + 1)
        bands = ", ".join(f"{100 * (1 - 2 * each):g}%" for each in FAN[middle - 1 :: -1])
        for band in range(middle):
            label = None if band else f"plausible: median, {bands}"
            panel.fill_between(steps, *plausible.T[[band, -1 - band]], color=RED, alpha=0.16, linewidth=0, label=label)
        panel.plot(steps, plausible[:, middle], color=RED)
        if simulated is not None:
            label = f"simulation: median, {100 * (1 - 2 * FAN[0]):g}%"
            panel.plot(steps, simulated[:, middle], color=BLUE, label=label)
            panel.plot(steps, simulated[:, [0, -1]], color=BLUE, linewidth=0.8)
        for index, threshold in enumerate(limit.thresholds):
            name = "extent of the polygon" if isinstance(study.failure, Polygon) else "limit"
            panel.axhline(threshold, color="black", linestyle="--", linewidth=1, label=None if index else name)
        inner = np.append(plausible[:, [middle - 1, middle + 1]], limit.thresholds)
        (low, high), room = panel.get_ylim(), _SHOWN * np.ptp(inner) or np.inf
        panel.set(xlabel="step", ylim=(max(low, inner.min() - room), min(high, inner.max() + room)))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set_ylabel(wrapped(limit.signal, 40), **LITERAL)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
