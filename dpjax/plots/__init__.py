"""The report's pictures. Each function returns a Matplotlib figure, which also displays in a notebook."""

from dpjax.plots.figures import coverage, graph, outputs, tuning

__all__ = ["coverage", "graph", "outputs", "tuning"]
