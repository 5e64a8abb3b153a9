"""Tables from the speed and scale runs."""

from collections.abc import Callable

import numpy as np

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
            rows.append((run["method"], label, step, whole, each["steps"], f"{each['f_max']:.2%}"))
    return table(("method", "back end", "mean step with gradient", "whole command", "steps", "F_max"), rows)


def large() -> str:
    rows = []
    for run in where(load("scale"), part="large"):
        full, cheap, scs = run["full"], run["low_rank"], run["scs"]
        rows.append(
            (
                run["name"],
                f"{full['seconds']:.0f} s, gap {full['gap']:.1%}",
                f"{scs['seconds']:.0f} s ({scs['seconds'] / full['seconds']:.1f}×), "
                f"radius {np.sqrt(scs['certified'] / full['value']) - 1:+.1%}",
                f"{cheap['seconds']:.0f} s, radius {np.sqrt(cheap['value'] / full['value']) - 1:+.1%}",
            )
        )
    return table(("input kernel", "dpjax, full SDP", "SCS, certified", "dpjax, low-rank bound"), rows)


def sizes() -> str:
    runs = load("scale")
    chosen = [("`tune`", "{} / {:,} / {:,}".format(*run["sizes"]), run) for run in where(runs, part="tune")]
    chosen += [(f"`bound`, {run['name']}", "1 / 10,000 / 10,000", run) for run in where(runs, part="huge")]
    rows = [
        (*labels, f"{run['seconds']:.0f} s", f"{run['gigabytes']:.1f} GB", f"{run['f_max']:.1%}")
        for *labels, run in chosen
    ]
    return table(("work", "components / bench rows / simulated rows", "time", "peak memory", "F_max"), rows)


def mmd() -> str:
    (run,) = where(load("scale"), part="mmd")
    row = (
        f"{run['seconds']:.2f} s",
        f"{run['peer']:.2f} s",
        f"{run['peer'] / run['seconds']:.2f}×",
        f"{run['compile']:.1f} s",
        f"{run['gigabytes']:.2f} GB",
    )
    return table(("dpjax, value and gradient", "scikit-learn, value", "ratio", "compile", "peak memory"), [row])
