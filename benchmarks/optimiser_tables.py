"""Tables and the convergence picture from the optimiser runs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.markdown import table, title, where
from benchmarks.optimisers import RIVALS, WIDTHS
from benchmarks.runner import Record, load
from dpjax.problems import NAMES

# About the error of the search's estimates, relative to F_max. Closer values are a tie.
TIE = 0.005
_LABELS = {"gradient": "gradient", "bayes": "Bayesian", "random": "random search"}


def _finals(runs: Sequence[Record], optimizer: str) -> np.ndarray:
    return np.array([100 * run["runs"][optimizer]["f_max"] for run in runs])


def _time_share(run: Record) -> float:
    """When gradient tuning reached the Bayesian result, as a share of the Bayesian run's wall time."""
    ours, theirs = run["runs"]["gradient"], run["runs"]["bayes"]
    reached = [
        t for t, value in zip(ours["seconds"], ours["best"], strict=True) if value <= theirs["best"][-1] * (1 + TIE)
    ]
    return reached[0] / theirs["seconds"][-1] if reached else np.inf


def _tunable(runs: Sequence[Record]) -> list[Record]:
    return [run for run in runs if not run["at_floor"]]


def _row(label: str, runs: Sequence[Record]) -> list[str]:
    columns = [np.array([100 * run["untuned"] for run in runs]), *(_finals(runs, name) for name in RIVALS)]
    share = np.median([_time_share(run) for run in _tunable(runs)]) if _tunable(runs) else np.nan
    invalid = " / ".join(str(np.sum(_finals(runs, name) < 100 * runs[0]["truth"])) for name in RIVALS)
    cells = [f"{each.mean():.2f}" + f" ± {each.std():.1f}" * (len(each) > 1) for each in columns]
    return [label, *cells, "never" if np.isinf(share) else "–" if np.isnan(share) else f"{share:.3f}", invalid]


_HEADER = ("untuned", *_LABELS.values(), "time share", "invalid")


def _systems(method: str) -> str:
    runs = where(load("optimisers"), part="systems", method=method)
    rows = [
        _row(f"{title(name)} ({where(runs, name=name)[0]['lengthscales']})", where(runs, name=name)) for name in NAMES
    ]
    return table(("system (lengthscales)", *_HEADER), [*rows, _row("**all**", runs)])


def default_method() -> str:
    return _systems("safeguarded")


def paper_method() -> str:
    return _systems("paper")


def widths() -> str:
    runs = where(load("optimisers"), part="width")
    return table(("lengthscales", *_HEADER), [_row(str(width + 1), where(runs, name=width)) for width in WIDTHS])


def _command_shares(which: int) -> list[float]:
    runs = where(load("optimisers"), part="command")
    return [run["gradient"][which]["seconds"] / run["bayes"][which]["seconds"] for run in runs]


def commands() -> str:
    rows = []
    for run in where(load("optimisers"), part="command"):
        pairs = list(zip(run["gradient"], run["bayes"], strict=True))
        times = (f"{a['seconds']:.1f} s / {b['seconds']:.1f} s = {a['seconds'] / b['seconds']:.2f}" for a, b in pairs)
        rows.append((title(run["name"]), *times, " / ".join(f"{each['f_max']:.2%}" for each in pairs[0])))
    rows.sort()
    rows.append(("**median**", *(f"{np.median(_command_shares(which)):.2f}" for which in (0, 1)), ""))
    return table(("study", "first run, gradient / Bayesian", "later run", "F_max"), rows)


def against_bayes(method: str) -> tuple[float, float, float]:
    """The two mean bounds in percent, and the median time share."""
    runs = where(load("optimisers"), part="systems", method=method)
    share = float(np.median([_time_share(run) for run in _tunable(runs)]))
    return _finals(runs, "gradient").mean(), _finals(runs, "bayes").mean(), share


def draw_convergence(path: Path) -> None:
    runs = _tunable(where(load("optimisers"), part="systems"))
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    axes = {"evaluations": np.arange(1, 101), "seconds": np.geomspace(0.02, 20, 200)}
    for panel, (axis, grid) in zip(panels, axes.items(), strict=True):
        for name, label in _LABELS.items():
            curves = []
            for run in runs:
                own = run["runs"][name]
                at = own["seconds"] if axis == "seconds" else np.arange(1, len(own["best"]) + 1)
                curves.append(100 * np.array([own["best"][0], *own["best"]])[np.searchsorted(at, grid, side="right")])
            low, middle, high = np.percentile(curves, [25, 50, 75], axis=0)
            panel.plot(grid, middle, label=label)
            panel.fill_between(grid, low, high, alpha=0.15, linewidth=0)
        panel.set(xscale="log", xlabel=axis)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="best F_max so far (%)", ylim=(0, None))
    panels[1].legend(frameon=False, title=f"median and quartiles of {len(runs)} runs")
    figure.savefig(path, dpi=110, metadata={"Software": None})
