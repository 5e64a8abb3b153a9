"""Pictures of a chosen design."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from dpjax.design.profiles import profiles
from dpjax.errors import InputError
from dpjax.methods.interface import working_on
from dpjax.methods.registry import as_searched
from dpjax.plots.canvas import AMBER, BLUE, GREY, LITERAL, RED, as_percent, new_grid, new_panels, wrapped
from dpjax.results.records import Design
from dpjax.results.result import Result
from dpjax.system.study import Study


def _design_of(result: Result) -> Design:
    if result.design is None:
        raise InputError("this result has no chosen design. Give one from dpjax.optimize.")
    return result.design


def parameters(result: Result, study: Study) -> Figure:
    """An estimate of F_max against each parameter over its range, with the others as chosen."""
    design = _design_of(result)
    with working_on(study):
        profiled = profiles(result, as_searched(result, study))
    figure, panels = new_grid(len(profiled), 2 if len(profiled) < 5 else 3, 2.3 if len(profiled) < 5 else 1.7)
    lowest, legend = min(result.f_max, design.require or 1.0) / 30, dict[str, Any]()
    for panel, (name, profile) in zip(panels, profiled.items(), strict=True):
        low, high = design.ranges[name]
        panel.plot(profile.values, profile.f_max, color=BLUE, label="F_max, estimated")
        for start, end in np.reshape([low, *profile.covered.ravel(), high], (-1, 2)):
            if end - start > 1e-6 * (high - low):
                panel.axvspan(start, end, color=AMBER, alpha=0.25, linewidth=0, label="not measured")
        if design.require is not None:
            panel.axhline(design.require, color="black", linestyle="--", linewidth=1, label="requirement")
        panel.plot(result.parameters[name], result.f_max, "o", color=RED, clip_on=False, label="chosen")
        panel.set(xlim=(low, high), yscale="log", ylim=(lowest, 1.3))
        panel.set_xlabel(wrapped(name, 28), **LITERAL)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.yaxis.set_minor_locator(NullLocator())
        as_percent(panel.yaxis)
        legend |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def trade_off(result: Result) -> Figure:
    """The least cost against the requirement, and what it would be if nothing were uncertain."""
    design = _design_of(result)
    if not design.trade_off or result.cost is None:
        raise InputError("this design has no cost, or misses its requirement. Give one that meets it at a cost.")
    figure, panels = new_panels(1, 1, 2.8)
    panel, (rates, costs) = panels[0, 0], np.transpose(design.trade_off)
    panel.plot(rates, costs, ".-", color=BLUE, label="least cost, estimated")
    panel.plot(design.require, result.cost, "o", color=RED, label="chosen")
    if design.price_of_uncertainty is not None:
        known = result.cost - design.price_of_uncertainty
        panel.plot(design.require, known, "D", color=GREY, label="with unlimited measuring")
    panel.set(xscale="log", xlabel="requirement", ylabel="cost", xticks=rates)
    panel.xaxis.set_minor_locator(NullLocator())
    as_percent(panel.xaxis)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
