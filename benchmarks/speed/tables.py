"""The tables of the timings."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.stats import gmean

from benchmarks.harness.markdown import table, times, title
from benchmarks.harness.records import Record, in_group
from benchmarks.speed.layers import SOLVERS
from benchmarks.speed.solvers import ACCURACY
from benchmarks.speed.tuning import BLIND, NETWORKS, RIVALS, WIDTHS
from dpjax.problems import NAMES

OURS, PEER = "both", "Bayesian, with jumps"
METHODS = {"safeguarded": "default", "paper": "paper's"}
_TIE = 0.01  # of F_max. The search's estimates err by about half of that
_SMOOTH_PEERS = {
    "rigs": ("real rigs, 100 rows", "a bootstrap"),
    "rare": ("rare failures", "OpenTURNS' Kriging with subset simulation"),
    "loops": ("loops", "one plain run of the models over the field"),
    "jax-loops": ("those loops, with models in JAX", "the same"),
}


def percents(runs: Sequence[Record], rival: str) -> np.ndarray:
    return np.array([100 * run["runs"][rival]["f_max"] for run in runs])


def outcomes(runs: Sequence[Record], rival: str) -> tuple[int, int, int]:
    """How often jumps with gradients end lower than the rival, level with it, and higher."""
    ratios = percents(runs, OURS) / percents(runs, rival)
    lower, higher = int(np.sum(ratios < 1 - _TIE)), int(np.sum(ratios > 1 + _TIE))
    return lower, len(runs) - lower - higher, higher


def _time_over_peers(run: Record) -> float:
    """Until each first came level with the higher of their two final estimates."""
    gains = [run["runs"][rival]["gains"] for rival in (OURS, PEER)]
    level = (1 + _TIE) * max(each[-1][1] for each in gains)
    ours, theirs = (next(seconds for seconds, value in each if value <= level) for each in gains)
    return ours / theirs


def _race_row(label: str, runs: Sequence[Record]) -> list[str]:
    means = [100 * np.mean([run["untuned"] for run in runs]), *(percents(runs, rival).mean() for rival in RIVALS)]
    against = " / ".join(map(str, outcomes(runs, PEER)))
    return [label, *(f"{mean:.2f}" for mean in means), against, times(np.median([*map(_time_over_peers, runs)]))]


_RACE = ("untuned", *RIVALS, "lower / level / higher", "time")


def tuning(records: list[Record], method: str) -> str:
    rows = []
    for name in NAMES:
        runs = in_group(records, "tuning", method=method, name=name)
        rows.append(_race_row(f"{title(name)} ({runs[0]['lengthscales']})", runs))
    rows.append(_race_row("**all**", in_group(records, "tuning", method=method)))
    return table(("system (lengthscales)", *_RACE), rows)


def widths(records: list[Record]) -> str:
    rows = [_race_row(str(width + 1), in_group(records, "widths", width=width)) for width in WIDTHS]
    return table(("lengthscales", *_RACE), rows)


def networks(records: list[Record]) -> str:
    groups = (in_group(records, "networks", sizes=sizes) for sizes in NETWORKS)
    rows = [
        [*_race_row(str(runs[0]["numbers"]), runs), *(f"{percents(runs, rival).mean():.2f}" for rival in BLIND)]
        for runs in groups
    ]
    return table(("tuned numbers", *_RACE, *BLIND), rows)


def branin(records: list[Record]) -> str:
    runs = in_group(records, "branin")
    ratios = percents(runs, OURS) / percents(runs, PEER)
    row = " / ".join(map(str, outcomes(runs, PEER))), f"{np.sum(ratios > 1.1)} of {len(runs)}", times(ratios.max())
    return table(("lower / level / higher", "over a tenth higher", "the highest ratio"), [row])


def layers(records: list[Record]) -> str:
    def cell(own: Record | None, ours: Record) -> str:
        if own is None:
            return "not run"
        return f"{own['seconds']:.3g} s ({times(own['seconds'] / ours['seconds'])}), {own['error']:.0e}"

    rows = [
        (f"{run['case']['program']}, {run['case']['rows']}", *(cell(run.get(name), run["dpjax"]) for name in SOLVERS))
        for run in in_group(records, "layers")
    ]
    return table(("program and rows", *SOLVERS), rows)


def sdp(records: list[Record]) -> str:
    programs = [program for run in in_group(records, "sdp") for program in run["programs"]]

    def row(label: str, solver: str, is_accurate: Callable[[Record], bool]) -> tuple[str, ...]:
        # Where a peer never gets there, its last and longest attempt counts, which favours it.
        tried = [program for program in programs if program[solver]]
        attempts = [next(filter(is_accurate, program[solver]), program[solver][-1]) for program in tried]
        seconds = np.array([attempt["seconds"] for attempt in attempts])
        ratios = seconds / [program["ours"][0]["seconds"] for program in tried]
        reached = f"{sum(map(is_accurate, attempts))} of {len(attempts)}"
        return label, reached, f"{gmean(seconds):.2f} s", times(gmean(ratios)), times(ratios.min())

    def is_certified(attempt: Record) -> bool:
        return attempt["excess"] <= ACCURACY

    rows = [
        row("dpjax, certified", "ours", is_certified),
        row("SCS, certified", "scs", is_certified),
        row("SCS, its own objective, uncertified", "scs", lambda attempt: abs(attempt["objective"]) <= ACCURACY),
        row("Clarabel, certified", "clarabel", is_certified),
    ]
    return table(("solver", "within 0.5%", "time, geometric mean", "over dpjax's, geometric mean", "least"), rows)


def large_sdp(records: list[Record]) -> str:
    (run,) = in_group(records, "large-sdp")
    peer = f"{run['scs_seconds']:.0f} s ({times(run['scs_seconds'] / run['seconds'])})", f"{run['scs_excess']:+.0%}"
    return table(
        ("dpjax", "its gap", "SCS", "its certified B²"), [(f"{run['seconds']:.1f} s", f"{run['gap']:.2%}", *peer)]
    )


def back_ends(records: list[Record]) -> str:
    rows = []
    for run in in_group(records, "back-ends"):
        peer = run["commands"]["cvxpylayers"]
        for label, own in run["commands"].items():
            step = (
                f"{own['step']:.2f} s ({times(peer['step'] / own['step'])})"
                if own["step"]
                else "None: it starts at its floor"
            )
            whole = f"{own['seconds']:.0f} s ({times(peer['seconds'] / own['seconds'])})"
            method = METHODS[run["case"]["method"]]
            rows.append((method, label, step, whole, f"{own['gigabytes']:.1f} GB", f"{own['f_max']:.2%}"))
    return table(("method", "back end", "mean step with gradient", "whole command", "peak memory", "F_max"), rows)


def over_peer(records: list[Record], group: str) -> float:
    return float(gmean([run["seconds"] / run["peer"] for run in in_group(records, group)]))


def smooth(records: list[Record]) -> str:
    rows = []
    for group, (label, peer) in _SMOOTH_PEERS.items():
        if runs := in_group(records, group):
            seconds, in_xla = (gmean([run[key] for run in runs]) for key in ("seconds", "in_xla"))
            rows.append((label, len(runs), f"{seconds:.1f} s", f"{in_xla:.0%}", peer, times(over_peer(records, group))))
    return table(("studies", "count", "`tune`", "in XLA", "peer", "over the peer's time"), rows)


def questions(records: list[Record]) -> str:
    runs = in_group(records, "questions")
    rows = [(run["case"]["kind"], *map(times, run["ratios"].values())) for run in runs]
    return table(("time over that of `bound`", *(f"`{name}`" for name in runs[0]["ratios"])), rows)


def mmd(records: list[Record]) -> str:
    rows = []
    for run in in_group(records, "mmd"):
        seconds = f"{run['seconds']:.2f} s", f"{run['peer']:.2f} s", times(run["peer"] / run["seconds"])
        rows.append((run["case"]["precision"], *seconds, f"{abs(run['error']):.0e}"))
    return table(
        ("precision", "dpjax, value and gradient", "scikit-learn, value", "ratio", "relative difference"), rows
    )


def wide_mmd(records: list[Record]) -> str:
    rows = [(run["case"]["signals"], times(run["value"]), times(run["both"])) for run in in_group(records, "wide-mmd")]
    return table(("signals", "time for the value", "with its gradient"), rows)


def steps(records: list[Record]) -> str:
    rows = [
        (title(run["case"]["name"]), METHODS[run["case"]["method"]], times(run["search"]), times(run["fine"]))
        for run in in_group(records, "steps")
    ]
    return table(("system", "method", '`accuracy="search"`', '`accuracy="fine"`'), rows)


def fmus(records: list[Record]) -> str:
    runs, rows = in_group(records, "fmus"), []
    for run in runs:
        plain = run["plain"]["seconds"]
        speeds = (times(plain / run[name]["seconds"]) for name in ("one", "all"))
        errors = (f"{run[name]['error']:.0%}" for name in ("plain", "all"))
        rows.append((run["case"]["kind"], f"{1000 * plain / run['runs']:.2f} ms", *speeds, *errors))
    speed = "speed, 1 core", f"speed, {runs[0]['cores']} cores"
    return table(("a run has", "plain run", *speed, "plain error", "dpjax's error"), rows)


def everything(records: list[Record]) -> str:
    """The tables that these records fill."""
    measured = {record["group"] for record in records}
    by_group = {"widths": widths, "sdp": sdp, "large-sdp": large_sdp, "back-ends": back_ends, "mmd": mmd, "fmus": fmus}
    by_group |= {"questions": questions, "networks": networks, "branin": branin, "layers": layers}
    by_group |= {"wide-mmd": wide_mmd, "steps": steps}
    parts = [f"Tuning the {METHODS[name]} method\n{tuning(records, name)}" for name in METHODS if "tuning" in measured]
    parts += [f"{group}\n{made(records)}" for group, made in by_group.items() if group in measured]
    if measured & set(_SMOOTH_PEERS):
        parts.append(f"The smooth method\n{smooth(records)}")
    return "\n\n".join(parts)
