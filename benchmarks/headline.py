"""The README's one table, from the other benchmarks' results."""

from collections.abc import Sequence

import numpy as np

from benchmarks import optimiser_tables
from benchmarks.markdown import invalid, percent, table, where
from benchmarks.runner import Record, load


def _cell(runs: Sequence[Record], key: str = "f_max") -> str:
    ratio = np.median(percent(runs, key) / percent(runs, "truth"))
    return f"{invalid(runs, key)} of {len(runs)} false, {ratio:.{1 if ratio > 2 else 2}f}×"


def against_peers() -> str:
    small = [run for run in load("validity") if run.get("rows", 100) == 100]
    shifted, paper = (
        [where(small, suite="shift", method=m) for m in ("safeguarded", "paper")],
        where(small, suite="paper"),
    )
    rigs, rare = where(load("smooth_noise"), suite="rig", rate=None, rows=100), where(load("rare"), suite="benches")
    loops, quicker = (
        where(load("loops"), suite="bound"),
        np.median([r["f_max_seconds"] / r["kriging_seconds"] for r in rare]),
    )
    rows = [
        (
            "[A field that is shifted off the bench](docs/validity.md#a-shifted-field)",
            f"default: {_cell(shifted[0])}",
            f"the paper's method: {_cell(shifted[1])}",
        ),
        (
            "[The paper's eight systems](docs/validity.md#the-papers-systems), truth 1%. "
            "**Loose:** 100 rows prove no less than 3%",
            f"default: {_cell(paper)}",
            f"a confidence limit on the simulation: {_cell(paper, 'mccp95')}",
        ),
        (
            "[A failure hidden between bench rows](docs/validity.md#pockets). **Often missed**",
            f"default: {_cell(where(small, suite='pocket'))}",
            "",
        ),
        (
            "[Four real rigs](docs/smooth.md#real-rigs), 100 rows per bench. **The peer is tighter**",
            f"smooth: {_cell(rigs)}",
            f"a bootstrap: {_cell(rigs, 'bootstrap')}",
        ),
        (
            f"[Failures of 10⁻⁵ to 10⁻⁸](docs/rare.md#measured). **The peer is {quicker:.0f} times as fast**",
            f"smooth: {_cell(rare)}",
            f"OpenTURNS' Kriging, an estimate: {_cell(rare, 'kriging')}",
        ),
        (
            "[Closed loops](docs/loops.md#measured)",
            f"smooth: {_cell(loops)}",
            f"the simulation: {_cell(loops, 'simulated')}",
        ),
    ]
    for method, label in (("safeguarded", "default"), ("paper", "paper's")):
        ours, theirs, share = optimiser_tables.against_bayes(method)
        rows.append(
            (
                f"[Tuning the {label} method](docs/speed.md#gradient-against-bayesian-tuning): mean F_max",
                f"gradient: {ours:.1f}%. It reaches the peer's in {share:.1%} of the peer's time",
                f"100 Bayesian evaluations: {theirs:.1f}%",
            )
        )
    return table(("studies", "dpjax", "peer"), rows)
