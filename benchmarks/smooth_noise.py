"""The smooth method where noise decides: on real rigs beside two peers, and on made-up studies."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import noisy, real, runner
from benchmarks.bootstrap import bootstrap
from benchmarks.markdown import invalid, percent, table, where
from benchmarks.runner import Record
from dpjax.problems import Problem
from dpjax.system import columns

ROWS = (30, 100, 300, 1_000)
_HIGH = 0.1  # the second truth. The first is that of each rig's own limit
_DEFAULTS_FIELD = 1_000  # rows. The default method's time is quadratic in them
_PEERS = {"f_max": "smooth", "bootstrap": "bootstrap", "default": "default method"}


def cases() -> Iterator[Record]:
    for seed, name, rows in itertools.product(runner.seeds(20), real.RIGS if real.available() else (), ROWS):
        for rate in (None, _HIGH)[: 1 + (rows in (100, 1_000))]:
            yield {"suite": "rig", "name": name, "rows": rows, "rate": rate, "seed": seed}
    for seed in runner.seeds(20):
        for law, rows in itertools.product(noisy.LAWS, (100, 3_000)):
            yield {"suite": "noise", "law": law, "rows": rows, "seed": seed}
        yield from ({"suite": "outcome", "chance": chance, "seed": seed} for chance in noisy.CHANCES)
    yield from ({"suite": suite, "seed": seed} for suite in ("rounded", "stages") for seed in runner.seeds(40))


def build(suite: str, **case: Any) -> Problem:
    return real.rig_problem(**case) if suite == "rig" else getattr(noisy, f"{suite}_problem")(**case)


def measure(suite: str, **case: Any) -> Record:
    problem = build(suite, **case)
    record = {"truth": problem.truth, "f_max": runner.tuned(study := problem.study, method="smooth")}
    if suite != "rig":
        return record
    small = copy.copy(study)
    small.field = columns.take(study.whole_field, np.arange(_DEFAULTS_FIELD))
    return record | {"bootstrap": bootstrap(study, case["seed"]), "default": runner.floor(small)}


def _cell(runs: Sequence[Record], key: str = "f_max") -> str:
    ratio = np.median(percent(runs, key) / percent(runs, "truth"))
    return f"{ratio:.{1 if ratio >= 2.95 else 2}f} ({invalid(runs, key)} of {len(runs)})"


def rigs() -> str:
    runs, rows = where(runner.load("smooth_noise"), suite="rig"), []
    for rate, name in itertools.product((None, _HIGH), (*real.RIGS, None)):
        own = where(runs, rate=rate, **({"name": name} if name else {}))
        truths = dict.fromkeys(f"{each:.2g}%" for each in np.quantile(percent(own, "truth"), [0, 1]))
        cells = [_cell(where(own, rows=count), key) for key in _PEERS for count in (100, 1_000)]
        rows.append((name.replace("_", " ") if name else "**all four**", " to ".join(truths), *cells))
    return table(
        ("rig", "truth", *(f"{peer}, {count}" for peer in _PEERS.values() for count in ("100", "1,000"))), rows
    )


def made_up() -> str:
    runs = runner.load("smooth_noise")
    rows = [
        (f"noise: {law}", "0.3%", f"{count:,}", _cell(where(runs, law=law, rows=count)))
        for count, law in itertools.product((100, 3_000), noisy.LAWS)
    ]
    for chance in noisy.CHANCES:
        own = where(runs, chance=chance)
        rows.append((f"outcome: {chance}", f"{percent(own, 'truth')[0]:.2g}%", "300", _cell(own)))
    rows.append(("noise: Gaussian, coarsely rounded", "1.4%", "200", _cell(where(runs, suite="rounded"))))
    rows.append(("12 stages that share a bench", "1%", "30", _cell(where(runs, suite="stages"))))
    return table(("study", "truth", "bench rows", "F_max over the truth"), rows)


def draw_rigs(path: Path) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(real.RIGS), sharey=True)
    for panel, name in zip(panels, real.RIGS, strict=True):
        runs = where(runner.load("smooth_noise"), name=name, rate=None)
        for key, label in _PEERS.items():
            low, middle, high = np.percentile([percent(where(runs, rows=n), key) for n in ROWS], [25, 50, 75], axis=1)
            panel.plot(ROWS, middle, "o-", markersize=3, label=label)
            panel.fill_between(ROWS, low, high, alpha=0.15, linewidth=0)
        panel.axhline(100 * runs[0]["truth"], color="black", linestyle="--", linewidth=1, label="truth")
        panel.set(xscale="log", yscale="log", xlabel="rows per bench", title=name.replace("_", " "))
        panel.set_xticks(ROWS, [f"{each:,}" for each in ROWS])
        panel.set_yticks(ticks := (1, 2, 5, 10, 20, 50), [f"{each}%" for each in ticks])
        panel.minorticks_off()
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="F_max, median and quartiles")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    runner.main("smooth_noise", cases(), measure, __doc__)
