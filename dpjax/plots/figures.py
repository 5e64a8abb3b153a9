"""The pictures that every method's result has."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dpjax.errors import InputError, NoBoundError
from dpjax.methods.interface import Method, working_on
from dpjax.methods.registry import as_searched, method_named, prepare_as
from dpjax.plots.canvas import AMBER, BLUE, GREY, LITERAL, RED, as_percent, new_grid, new_panels, wrapped
from dpjax.plots.graph_layout import lay_out
from dpjax.results.result import Result
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.copies import as_labelled
from dpjax.system.failure import Polygon
from dpjax.system.graph import INPUT, OUTPUT
from dpjax.system.study import Study

_MOST_PANELS, _MOST_FED, _MOST_LIMITS = 24, 9, 6


def graph(result: Result) -> Figure:
    """The components, with each edge's signals and radius, and what a loop feeds back."""
    nodes, paths = lay_out([(name.partition("->")[0], name.partition("->")[2]) for name in result.edges])
    depth = max(y for _, y in nodes.values())
    widest = max(Counter(y for _, y in {point for path in paths for point in path}).values())
    figure, panels = new_panels(1, 1, min(0.55 * depth + 0.7, 60), min(max(7.0, 1.1 * widest), 60))
    panel = panels[0, 0]
    panel.set(xlim=(0, 1), ylim=(depth + 0.5, -0.5))
    panel.axis("off")
    for edge, path in zip(result.edges.values(), paths, strict=True):
        panel.plot(*np.transpose(path[:-1]), color=GREY, linewidth=1.2)
        arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "linewidth": 1.2}
        panel.annotate("", (path[-1][0], path[-1][1] - 0.3), path[-2], arrowprops=arrow)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        text = f"{wrapped(', '.join(edge.signals), 18)}\n{edge.bound:.3f}"
        panel.text(*path[-2], text, ha="center", va="center", fontsize=9, bbox=box, **LITERAL)
    notes = (each.values for each in result.assumptions if isinstance(each, Note))
    for feedback in (each["feedback"] for each in notes if "feedback" in each):
        (x, bottom), (_, top), side = nodes[OUTPUT], nodes[INPUT], 1.03
        panel.set_xlim(0, 1.3)
        panel.plot([x, side, side], [bottom, bottom, top], color=AMBER, linestyle="--", linewidth=1.4)
        arrow = {"arrowstyle": "-|>", "color": AMBER, "linestyle": "--", "linewidth": 1.4, "shrinkA": 0, "shrinkB": 24}
        panel.annotate("", nodes[INPUT], (side, top), arrowprops=arrow)
        lines = ["fed back:", *(wrapped(f"{output} → {name}", 24) for name, output in feedback.items())]
        text = "\n".join(lines[:_MOST_FED] + ["…"] * (len(lines) > _MOST_FED))
        panel.text(side + 0.015, bottom / 2, text, va="center", fontsize=9, **LITERAL)
    for name, place in nodes.items():
        colour = GREY if name in (INPUT, OUTPUT) else BLUE
        shape = {"boxstyle": "round,pad=0.4", "facecolor": colour, "edgecolor": "none"}
        panel.text(*place, wrapped(name, 20), ha="center", va="center", color="white", bbox=shape, **LITERAL)
    return figure


def outputs(result: Result, study: Study) -> Figure:
    """The simulated and the worst-case distribution at each of the first six limits, as shares and as tails."""
    study = as_searched(result, study)
    limits = study.output_limits[:_MOST_LIMITS]
    figure, panels = new_panels(len(limits), 2, 3.1 * len(limits))
    for number, (limit, (shares, tails)) in enumerate(zip(limits, panels, strict=True)):
        # A signal with several limits may have a worst case for each.
        of_signal = [each for each in result.worst_case if limit.signal in each.signals]
        worst = of_signal[min(sum(other.signal == limit.signal for other in limits[:number]), len(of_signal) - 1)]
        values, simulated = (worst.values[:, worst.signals.index(limit.signal)], study.simulation[limit.signal][:, 0])
        shown = np.concatenate([simulated, values[worst.weights > 1e-4 * worst.weights.max()], limit.thresholds])
        width = (np.ptp(shown) or 1.0) / 28
        first = limit.thresholds[-1] - width * np.ceil((limit.thresholds[-1] - shown.min()) / width + 1)
        bins = first + width * np.arange(32)
        sign = 1 if limit.above is not None else -1
        drawn = [(values, worst.weights, "worst case", RED)]
        if study.is_simulated and not study.steps:  # in time its table has single steps, and no whole runs
            drawn.insert(0, (simulated, np.full(len(simulated), 1 / len(simulated)), "simulation", BLUE))
        for points, weights, name, colour in drawn:
            shares.stairs(np.histogram(points, bins, weights=weights)[0], bins, color=colour, label=name, linewidth=1.5)
            order = np.argsort(-sign * points)
            tails.step(
                [*points[order][:1], *points[order]], [0, *np.cumsum(weights[order])], where="post", color=colour
            )
        least = min(1e-3, result.f_max / 3) if result.confidence else 1e-3
        tails.set(yscale="log", ylim=(least, 1.1), ylabel=f"share {'above' if sign > 0 else 'below'} this value")
        shares.set_ylabel("share")
        for panel in (shares, tails):
            panel.set_xlim(bins[0], bins[-1])
            panel.set_xlabel(wrapped(limit.signal, 40), **LITERAL)
            as_percent(panel.yaxis)
            for index, threshold in enumerate(limit.thresholds):
                name = "extent of the polygon" if isinstance(study.failure, Polygon) else "limit"
                panel.axvline(threshold, color="black", linestyle="--", linewidth=1, label=None if index else name)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def reaching_and_method(result: Result, study: Study) -> tuple[Table, Method | None]:
    """The method is None for a result of an earlier computation. If today's refuses its study, the tables stand in."""
    todays = result.computation == method_named(result.method).computation
    try:
        method = prepare_as(result, study)
    except (InputError, NoBoundError):
        if todays:
            raise
        return study.simulation | study.field, None
    return as_labelled(method.study, method.reaching), method if todays else None


def coverage(result: Result, study: Study) -> Figure:
    """Each component's inputs on the bench and in the field. Of more than 24, those with gaps come first."""
    with working_on(study):
        return coverage_of(result, study, reaching_and_method(result, study)[0])


def coverage_of(result: Result, study: Study, particles: Table) -> Figure:
    entries = []
    for name in study.measured or study.components:
        component = study.components[name]
        arrays = (columns.stack(table, component.inputs).T for table in (study.benches[name], particles))
        for label, bench, field in zip(study.labels(component.inputs), *arrays, strict=True):
            gaps = [gap.ranges[label] for gap in result.coverage[name].gaps if list(gap.ranges) == [label]]
            entries.append((name, label, bench, field, gaps))
    if len(entries) > _MOST_PANELS:
        entries = sorted(entries, key=lambda entry: not entry[4])[:_MOST_PANELS]
    figure, panels = new_grid(len(entries), 3, 1.45)
    legend: dict[str, Any] = {}
    for panel, (name, label, bench, field, gaps) in zip(panels, entries, strict=True):
        low, high = min(bench.min(), field.min()), max(bench.max(), field.max())
        margin = 0.02 * (high - low) + 1e-9 * abs(high) or 1.0
        bins = np.linspace(low - margin, high + margin, 21)
        panel.stairs(np.histogram(field, bins)[0] / len(field), bins, fill=True, color=GREY, alpha=0.4, label="field")
        panel.stairs(np.histogram(bench, bins)[0] / len(bench), bins, color=BLUE, linewidth=1.4, label="bench")
        for start, end in gaps:
            panel.axvspan(start - margin, end + margin, color=AMBER, alpha=0.4, linewidth=0, label="worth measuring")
        panel.set(yticks=[])
        panel.spines["left"].set_visible(False)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.set_title(wrapped(f"{name}: {label}", 28), fontsize=10, **LITERAL)
        legend |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def tuning(result: Result) -> Figure:
    """The search's estimate of F_max at each evaluation, and the best so far."""
    if not result.history:
        raise InputError("this result has no tuning history. Give one from dpjax.tune.")
    values = np.array([np.nan if step.f_max is None else step.f_max for step in result.history])
    counts = np.arange(1, len(values) + 1)
    figure, panels = new_panels(1, 1, 2.8)
    panel = panels[0, 0]
    panel.plot(counts, values, ".", color=GREY, label="each evaluation")
    panel.step(counts, np.fmin.accumulate(values), where="post", color=BLUE, label="best so far")
    panel.set(xlabel="evaluation", ylabel="F_max, estimated", ylim=(0, None))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    as_percent(panel.yaxis)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
