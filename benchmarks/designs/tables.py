"""The manual's tables of designs."""

import numpy as np

from benchmarks.harness.markdown import table, times
from benchmarks.harness.records import Record, in_group
from dpjax.support.phrases import as_given
from studies.designs import TASKS

_PEERS = {"dpjax": "dpjax", "simulation": "the simulation", "kriging": "OpenTURNS' Kriging"}


def _median(runs: list[Record], chooser: str, key: str) -> float:
    return float(np.median([run[chooser][key] for run in runs]))


def score(runs: list[Record], chooser: str) -> str:
    missed = sum(run[chooser]["rate"] > 1 for run in runs)
    rate, cost = (_median(runs, chooser, key) for key in ("rate", "cost"))
    return f"{missed} of {len(runs)} miss, rate {times(rate)}, cost {cost:.3f}×"


def _cells(runs: list[Record]) -> list[str]:
    return [f"{sum(run['f_max'] <= 1 for run in runs)} of {len(runs)}", *(score(runs, chooser) for chooser in _PEERS)]


def designs(records: list[Record]) -> str:
    rows = []
    for name, task in TASKS.items():
        if runs := in_group(records, "designs", name=name):
            label = name, str(len(task.parameters)), as_given(float(f"{task.require:.2g}"))
            rows.append((*label, *_cells(runs)))
    rows.append(("all", "", "", *_cells(in_group(records, "designs"))))
    return table(("task", "parameters", "requirement", "F_max meets it", *_PEERS.values()), rows)


def bayes(records: list[Record]) -> str:
    rows = []
    for name in TASKS:
        if runs := [run for run in in_group(records, "designs", name=name) if "bayes" in run]:
            own, peer, bound = np.mean(
                [(run["seconds"], run["bayes"]["seconds"], run["bound"]) for run in runs], axis=0
            )
            costs = (f"{_median(runs, chooser, 'cost'):.3f}×" for chooser in ("dpjax", "bayes"))
            steps, first = (np.mean([run[key] for run in runs]) for key in ("steps", "first_run"))
            rows.append(
                (name, *costs, f"{steps:.0f}", times(own / peer), times(own / bound), f"{first:.0f} s, {own:.0f} s")
            )
    header = "cost by gradient", "by Bayesian search", "gradients", "time, over Bayesian search's", "over one `bound`"
    return table(("task", *header, "first and later run"), rows)


def gradients(records: list[Record]) -> str:
    runs = in_group(records, "gradients")
    rows = [(run["case"]["name"], f"{run['value']:.2f}×", f"{run['error']:.1%}") for run in runs]
    return table(("task", "value, over `bound`", "error of the gradient"), rows)


def everything(records: list[Record]) -> str:
    parts = [designs, bayes] if in_group(records, "designs") else []
    return "\n\n".join(part(records) for part in (*parts, gradients))
