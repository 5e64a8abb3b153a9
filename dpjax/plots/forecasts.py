"""Pictures of how far a bound can be trusted, and of what more measurements would give."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dpjax.errors import InputError
from dpjax.methods.forecasting import Forecaster
from dpjax.methods.interface import working_on
from dpjax.methods.registry import prepare_as
from dpjax.planning.sharing import path, room, row_counts
from dpjax.plots.canvas import BLUE, GREY, LITERAL, RED, as_percent, new_grid, new_panels, wrapped
from dpjax.results.result import Result
from dpjax.system.columns import row_count
from dpjax.system.study import Study

_MOST_PANELS = 12
_EFFORT = 4  # times the bench rows that there are
_MOST_EFFORT = 5_000


def envelopes(result: Result) -> Figure:
    """Each bench row against what the other rows predict. Of more than 12 outputs, the refuted ones come first."""
    if not result.checks:
        raise InputError("this result has no envelopes. Give one of the smooth method.")
    checks = list(result.checks)
    if len(checks) > _MOST_PANELS:
        checks = sorted(checks, key=lambda each: not each.refuting)[:_MOST_PANELS]
    figure, panels = new_grid(len(checks), 2, 2.3)
    for panel, check in zip(panels, checks, strict=True):
        at, refuting = check.predicted, np.isin(check.rows, check.refuting)
        panel.vlines(
            at, check.low - at, check.high - at, color=BLUE, alpha=0.3, linewidth=2, label="envelope with noise"
        )
        panel.plot(at[~refuting], (check.measured - at)[~refuting], ".", color=GREY, markersize=4, label="bench row")
        panel.plot(at[refuting], (check.measured - at)[refuting], "x", color=RED, label="refutes smoothness")
        panel.set_title(wrapped(f"{check.component}: {check.signal}", 36), fontsize=10, **LITERAL)
        panel.set(xlabel="predicted from the other rows", ylabel="measured − predicted")
        panel.xaxis.set_major_locator(MaxNLocator(5))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def caution(result: Result) -> Figure:
    """F_max as the envelopes are widened."""
    if not result.caution:
        raise InputError("this result has no envelopes. Give one of the smooth method.")
    figure, panels = new_panels(1, 1, 2.6)
    panels[0, 0].plot(*np.transpose(result.caution), "o-", color=BLUE)
    panels[0, 0].set(xlabel="factor on every envelope", ylabel="F_max", ylim=(0, 1.1 * result.caution[-1][1]))
    as_percent(panels[0, 0].yaxis)
    return figure


def effort(result: Result, study: Study) -> Figure:
    """The forecast of F_max against the number of new rows, shared out as `plan` would."""
    with working_on(study):
        if (forecaster := prepare_as(result, study).forecaster()) is None:
            raise InputError(f"the method {result.method!r} cannot say what more rows would give. Use another one.")
        return effort_of(result, study, forecaster)


def effort_of(result: Result, study: Study, forecaster: Forecaster) -> Figure:
    most = room(study, forecaster)
    budget = min(_EFFORT * sum(map(row_count, study.benches.values())), _MOST_EFFORT)
    plans = list(path(forecaster, row_counts(forecaster, dict.fromkeys(most, 1.0)), most, budget))[1:]
    counts = [sum(forecaster.all_rows(rows).values()) for rows in plans]
    low, likely, high = np.reshape([forecaster.forecast(rows) for rows in plans], (-1, 3)).T
    figure, panels = new_panels(1, 1, 2.9)
    panel, highest = panels[0, 0], np.max(high, initial=result.f_max)
    panel.fill_between(counts, low, high, color=BLUE, alpha=0.2, linewidth=0, label="forecast range")
    panel.plot(counts, likely, color=BLUE, label="likely")
    panel.plot(0, result.f_max, "o", color=RED, label="this bound")
    where = "on the benches, on new units" if forecaster.rows_per_unit else "on the benches"
    panel.set(xlabel=f"new rows, {where} and in the field", ylabel="F_max", ylim=(0, 1.1 * highest))
    as_percent(panel.yaxis)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
