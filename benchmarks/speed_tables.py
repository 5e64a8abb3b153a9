"""Tables from the runs on speed, scale and limits."""

from collections.abc import Callable

import numpy as np

from benchmarks.limits import CASES
from benchmarks.markdown import table, where
from benchmarks.runner import Record, load

ACCURACY = 0.005  # on a program's value, B²


def _geometric(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def sdp() -> str:
    runs = where(load("speed"), part="sdp")
    programs = [program for run in runs for program in run["programs"].values()]

    def row(label: str, attempts: Callable[[Record], list[Record]], accurate: Callable[[Record], bool]) -> tuple:
        # Where a peer never gets there, its last and longest attempt counts, which favours it.
        pairs = [(p["ours"], next(filter(accurate, tried), tried[-1])) for p in programs if (tried := attempts(p))]
        ratios = [peer["seconds"] / ours["seconds"] for ours, peer in pairs]
        reached = f"{sum(accurate(peer) for _, peer in pairs)} of {len(pairs)}"
        seconds = _geometric([peer["seconds"] for _, peer in pairs])
        return label, reached, f"{seconds:.2f} s", f"{_geometric(ratios):.1f}×", f"{min(ratios):.1f}×"

    def certified(attempt: Record) -> bool:
        return attempt["excess"] <= ACCURACY

    rows = [
        row("dpjax, certified", lambda p: [p["ours"]], certified),
        row("SCS, certified", lambda p: p["scs"], certified),
        row("SCS, its own objective, uncertified", lambda p: p["scs"], lambda each: abs(each["objective"]) <= ACCURACY),
        row("Clarabel, certified", lambda p: [p["clarabel"]] if p["clarabel"] else [], certified),
    ]
    compiling = next(run["compile"] for run in runs if run["compile"])
    header = ("solver", "within 0.5%", "time, geometric mean", "ratio to dpjax, geometric mean", "least ratio")
    return f"{table(header, rows)}\n\nCompiling the solver takes {compiling:.1f} s, once per shape."


def turbine() -> str:
    rows = []
    for run in where(load("speed"), part="tune"):
        peer = run["cvxpylayers"]
        for key, label in (("cvxpylayers", "cvxpylayers"), ("jax", "JAX, first run"), ("jax_again", "JAX, later runs")):
            each = run[key]
            step = f"{each['step']:.2f} s ({peer['step'] / each['step']:.1f}×)"
            whole = f"{each['seconds']:.0f} s ({peer['seconds'] / each['seconds']:.1f}×)"
            rows.append((run["method"], label, step, whole, f"{each['f_max']:.2%}"))
    return table(("method", "back end", "mean step with gradient", "whole command", "F_max"), rows)


def large() -> str:
    rows = []
    for run in where(load("scale"), part="large"):
        full, cheap, scs = run["full"], run["low_rank"], run["scs"]
        excess = scs["certified"] / full["value"] - 1
        rows.append(
            (
                run["name"],
                f"{full['seconds']:.1f} s",
                f"{full['gap']:.2%}, {1 - run['attained'] / full['value']:.2%}",
                f"{scs['seconds']:.0f} s ({scs['seconds'] / full['seconds']:.1f}×), B² {excess:+.1%}",
                f"{cheap['seconds']:.1f} s, B² {cheap['value'] / full['value'] - 1:+.1%}",
            )
        )
    return table(("input kernel", "dpjax", "its gap: reported, proved", "SCS, certified", "low-rank bound"), rows)


def _cost(run: Record) -> tuple[str, str, str]:
    return f"{run['seconds']:.0f} s", f"{run['gigabytes']:.1f} GB", f"{run['f_max']:.1%}"


def limits() -> str:
    runs = {run["name"]: run for run in load("limits")}
    rows = [
        (case.label, case.options and f"`{' '.join(case.options)}`" or "", *_cost(runs[name]))
        for name, case in CASES.items()
    ]
    return table(("limit", "options", "time", "peak memory", "F_max"), rows)


def mmd() -> str:
    rows = [
        (
            run["name"],
            f"{run['seconds']:.2f} s",
            f"{run['peer']:.2f} s",
            f"{run['peer'] / run['seconds']:.1f}×",
            f"{abs(run['error']):.0e}",
            f"{run['compile']:.1f} s",
            f"{run['gigabytes']:.1f} GB",
        )
        for run in where(load("scale"), part="mmd")
    ]
    header = (
        "dpjax, value and gradient",
        "scikit-learn, value",
        "ratio",
        "relative difference",
        "compile",
        "peak memory",
    )
    return table(("precision", *header), rows)
