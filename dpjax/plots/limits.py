"""F_max against the limit."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dpjax.errors import InputError
from dpjax.methods.interface import working_on
from dpjax.methods.registry import as_searched, prepare_as
from dpjax.plots.canvas import BLUE, LITERAL, RED, as_percent, new_panels, wrapped
from dpjax.questions.curve import Curve, curve_of
from dpjax.results.result import Result
from dpjax.system.study import Study


def limits(result: Result, study: Study) -> Figure:
    """F_max against the limit, for a result of `limit_at`, or one of the smooth method with a single limit."""
    with working_on(study):
        own = as_searched(result, study)
        if (curve := curve_of(result, own, prepare_as(result, study))) is None:
            raise InputError("this result has no curve. Give one from limit_at, or a smooth one with a single limit.")
    return picture_of_curve(result, own, curve, None)


def picture_of_curve(result: Result, study: Study, curve: Curve, require: float | None) -> Figure:
    figure, panels = new_panels(1, 1, 2.8)
    panel, (failure,) = panels[0, 0], study.output_limits
    panel.plot(*curve, color=BLUE, label="F_max at other limits")
    panel.plot(failure.thresholds, result.f_max, "o", color=RED, label="this bound")
    if require:
        panel.axhline(require, color="black", linestyle="--", linewidth=1, label="requirement")
    panel.set(yscale="log", ylabel="F_max", ylim=(min(result.f_max, require or 1.0) / 30, 1.3))
    panel.set_xlabel(wrapped(f"limit of {failure.signal}", 60), **LITERAL)
    panel.yaxis.set_minor_locator(NullLocator())
    as_percent(panel.yaxis)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
