"""The report's pictures. Each function returns a Matplotlib figure, which also displays in a notebook."""

from dpjax.plots.comparisons import system_tests
from dpjax.plots.courses import fan
from dpjax.plots.figures import coverage, graph, outputs, tuning
from dpjax.plots.outlooks import caution, effort, envelopes

__all__ = ["caution", "coverage", "effort", "envelopes", "fan", "graph", "outputs", "system_tests", "tuning"]
