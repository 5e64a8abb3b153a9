"""The report's pictures. Each function returns a Matplotlib figure, which also displays in a notebook."""

from dpjax.plots.comparisons import system_tests
from dpjax.plots.designs import parameters, trade_off
from dpjax.plots.explanations import explanation
from dpjax.plots.figures import coverage, graph, outputs, tuning
from dpjax.plots.forecasts import caution, effort, envelopes
from dpjax.plots.limits import limits
from dpjax.plots.trajectories import fan

__all__ = [
    "caution",
    "coverage",
    "effort",
    "envelopes",
    "explanation",
    "fan",
    "graph",
    "limits",
    "outputs",
    "parameters",
    "system_tests",
    "trade_off",
    "tuning",
]
