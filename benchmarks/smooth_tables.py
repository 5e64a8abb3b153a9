"""Tables from the runs of the smooth method, and of planning."""

from collections.abc import Sequence

import numpy as np

from benchmarks.markdown import invalid, percent, table, title, where
from benchmarks.real import RIGS
from benchmarks.rough import FLAWS
from benchmarks.runner import Record, load
from benchmarks.unseen import BENCHES
from dpjax.problems import NAMES

ROWS = {
    "eight systems, field-drawn and Latin hypercube benches, truth 1%": ("drawn", "designed"),
    "Latin hypercube, truth 0.1%": ("designed_rare",),
    "Latin hypercube, misfit model, stated distribution, truth 0.01%": ("stated",),
    "bench toward harmless outputs, truth 1%": ("harmless",),
    "bench toward harmless outputs, truth 0.1%": ("harmless_rare",),
    "random systems, flawed benches, truths 3% to 30%": ("unseen",),
    "steps, kinks, resonances and awkward noise, truth 2%": ("rough",),
    "turbine and light tunnel, truths 1.6% and 1%": ("real",),
    "y = x, limit at 6, truth 10⁻⁹": ("line",),
}


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}%" if value < 10 else f"{value:.0f}%"


def _median(runs: Sequence[Record], key: str = "f_max") -> str:
    return _figure(float(np.median(percent(runs, key))))


def summary() -> str:
    rows = []
    for label, suites in ROWS.items():
        runs, peers = ([run for run in load(name) if run["suite"] in suites] for name in ("smooth", "smooth_peers"))
        beside = (f"{_median(peers, key)}, {invalid(peers, key)} of {len(peers)}" for key in ("f_max", "estimate"))
        rows.append((label, f"{invalid(runs)} of {len(runs)}", _median(runs), _figure(percent(runs).mean()), *beside))
    return table(
        ("runs", "invalid", "median", "mean", "default: median, invalid", "plain estimate: median, below the truth"),
        rows,
    )


def systems() -> str:
    runs = load("smooth")
    kinds = {"drawn": "field-drawn", "designed": "hypercube", "designed_rare": "hypercube, 0.1%"}
    columns = {f"{label}, misfit": {"suite": suite, "misfit": True} for suite, label in kinds.items()}
    columns = {
        "hypercube, perfect model": {"suite": "designed", "misfit": False},
        **columns,
        "stated, 0.01%": {"suite": "stated"},
    }
    rows = [
        (title(name), *(_median(where(runs, name=name, **wanted)) for wanted in columns.values())) for name in NAMES
    ]
    return table(("system", *columns), rows)


def flaws() -> str:
    found = {flaw: where(load("smooth"), flaw=flaw) for flaw in FLAWS}
    return table(
        ("flaw", "median", "invalid"),
        [(flaw, _median(runs), f"{invalid(runs)} of {len(runs)}") for flaw, runs in found.items()],
    )


def four_branch() -> str:
    runs = where(load("planning"), name="four_branch")
    ratios = percent(runs) / percent(runs, "truth")
    row = _median(runs, "truth"), f"{invalid(runs)} of {len(runs)}", f"{np.median(ratios):.2f}", f"{ratios.max():.2f}"
    return table(("truth", "invalid", "F_max over the truth, in the median", "at most"), [row])


def planning() -> str:
    runs, rows = load("planning"), []
    smooth, default = (where(runs, method=each) for each in ("smooth", "safeguarded"))
    chosen = {
        "smooth, eight systems": [run for run in smooth if run["name"] in NAMES],
        "smooth, random systems": [run for run in smooth if run["name"] in BENCHES],
        **{f"smooth, {name.replace('_', ' ')}": where(smooth, name=name) for name in RIGS},
        "default, flawed benches": [run for run in default if run["name"] in BENCHES],
        "default, light tunnel": where(default, name="light_tunnel"),
        "**all**": [run for run in runs if "unplanned" in run],
    }
    for label, found in chosen.items():
        planned, other = (percent(found, key) - percent(found, "truth") for key in ("f_max", "unplanned"))
        # Where the unplanned bound is false, a ratio means nothing.
        ratio = np.median(planned[other > 0] / other[other > 0])
        made = [run for run in found if run["f_max"] is not None]
        held = (
            np.mean([run[key][0] <= run["f_max"] <= run[key][1] for run in made])
            for key in ("first_forecast", "forecast")
        )
        time = np.median([run["plan_seconds"] / run["tune_seconds"] for run in made])
        cells = (
            f"{np.median(planned):.2f} / {np.median(other):.2f}",
            f"{ratio:.2f}",
            " / ".join(f"{each:.0%}" for each in held),
        )
        rows.append((label, f"{invalid(found)} of {len(found)}", *cells, f"{time:.2f}"))
    return table(
        (
            "runs",
            "invalid",
            "points above the truth, planned / not",
            "their ratio",
            "forecast holds: all rows / last round",
            "time over a `tune`'s",
        ),
        rows,
    )
