"""The scorecard as it is printed, and its tables in the manual."""

import itertools
from collections.abc import Sequence

import numpy as np

from benchmarks.harness.markdown import aligned, table, title
from benchmarks.harness.records import Record, in_group
from benchmarks.scorecard.families import FAMILIES
from benchmarks.scorecard.peers import PAPERS_BASELINES
from benchmarks.scorecard.questions import QUESTIONS
from benchmarks.scorecard.scores import Score, moves
from dpjax.problems import NAMES

METHODS = {"safeguarded": "default", "smooth": "smooth"}
# DPBound in Table 1 of Reeb et al. (2023), in percent, in the order of `_CONFIGURATIONS`.
_PUBLISHED = {
    "single_borehole": (1.10, 1.75, 16.57, 15.19),
    "single_branin": (19.98, 18.87, 92.7, 93.35),
    "single_four_branch": (23.1, 22.07, 22.69, 21.96),
    "chained_solvers": (14.92, 15.21, 26.39, 26.7),
    "composite_borehole": (8.94, 7.51, 20.96, 15.89),
    "composite_branin": (17.91, 16.6, 89.52, 89.52),
    "composite_four_branch": (36.4, 35.82, 35.83, 35.42),
    "controlled_solvers": (10.39, 11.01, 13.36, 13.51),
}
_CONFIGURATIONS = list(itertools.product((False, True), (False, True)))  # biased input, misfit model

Pairs = list[tuple[Record, Record]]


def _pairs(new: Sequence[Record], old: Sequence[Record]) -> Pairs:
    """Runs in the same place of a family, where they are of the same kind of study."""
    return [(a, b) for a, b in zip(new, old, strict=False) if a["case"] | {"seed": 0} == b["case"] | {"seed": 0}]


def _compared(new: Sequence[Record], old: Sequence[Record], pairs: Pairs) -> list[str]:
    now = Score.of(new)
    if not pairs:
        return [now.false, now.median, "", "", "new"]
    marks = moves(*(Score.of(runs) for runs in zip(*pairs, strict=True)))
    return [now.false, now.median, Score.of(old).false, Score.of(old).median, ", ".join(marks)]


def beside_committed(measured: list[Record], committed: list[Record]) -> str:
    rows = []
    for method, label in METHODS.items():
        names = [name for name, family in FAMILIES.items() if family.method == method and in_group(measured, name)]
        pairs = {name: _pairs(in_group(measured, name), in_group(committed, name)) for name in names}
        for name in names:
            new, peer = in_group(measured, name), FAMILIES[name].peer
            theirs = Score.of(new, peer)
            rows.append(
                [name, *_compared(new, in_group(committed, name), pairs[name]), peer, theirs.false, theirs.median]
            )
        if len(names) > 1:
            new, old = ([run for run in runs if run["group"] in names] for runs in (measured, committed))
            rows.append([f"all {label}", *_compared(new, old, list(itertools.chain(*pairs.values()))), "", "", ""])
    header = ("family", "false", "F_max/truth", "committed: false", "F_max/truth", "moved", "peer", "false", "/truth")
    return aligned(header, rows)


def families(records: list[Record], *names: str) -> str:
    rows = []
    for name in names:
        family, runs = FAMILIES[name], in_group(records, name)
        own, peer = Score.of(runs), Score.of(runs, family.peer)
        false = f"**{own.false}**" if own.is_false_too_often else own.false
        rows.append((family.title, f"`{name}`", false, own.median, f"{family.peer}: {peer}"))
    return table(("studies", "family", "false", "F_max over the truth", "peer"), rows)


def questions(records: list[Record]) -> str:
    rows = []
    for name, question in QUESTIONS.items():
        if answered := [run for run in in_group(records, name) if run["right"] is not None]:
            right, refused = sum(run["right"] for run in answered), len(in_group(records, name)) - len(answered)
            counted = f"{right} of {len(answered)}" + f", {refused} refused" * bool(refused)
            rows.append(
                (
                    question.title,
                    f"`{name}`",
                    counted,
                    question.size.format(np.median([run["size"] for run in answered])),
                )
            )
    return table(("question", "family", "right", "in the median"), rows)


def f_min(records: list[Record]) -> str:
    """Over the families' runs that have one."""
    rows = []
    for method, label in METHODS.items():
        names = [name for name, family in FAMILIES.items() if family.method == method]
        if runs := [run for run in records if run["group"] in names and run.get("f_min") is not None]:
            ratios = np.array([run["f_min"] / run["truth"] for run in runs])
            rows.append((label, f"{np.sum(ratios > 1)} of {len(ratios):,}", f"{np.median(ratios):.2f}×"))
    return table(("method", "`f_min` above the truth", "`f_min` over the truth, in the median"), rows)


def _percent(runs: Sequence[Record], peer: str | None) -> str:
    values = 100 * Score.of(runs, peer).ratios * [run["truth"] for run in runs]
    return f"{values.mean():.1f} ± {values.std():.1f}"


def papers_table(records: list[Record]) -> str:
    columns, rows = (None, *PAPERS_BASELINES), []
    for (index, (biased, misfit)), name in itertools.product(enumerate(_CONFIGURATIONS), NAMES):
        runs = in_group(records, "paper", name=name, biased_input=biased, misfit_model=misfit)
        labels = "biased" if biased else "perfect", "misfit" if misfit else "perfect", title(name)
        rows.append((*labels, f"{_PUBLISHED[name][index]:.1f}", *(_percent(runs, column) for column in columns)))
    runs, published = in_group(records, "paper"), np.mean(list(_PUBLISHED.values()))
    rows.append(("", "", "**mean**", f"{published:.1f}", *(_percent(runs, column).split()[0] for column in columns)))
    rows.append(("", "", "**false**", "2 of 160", *(Score.of(runs, column).false for column in columns)))
    return table(("input", "model", "system", "paper's Table 1", "dpjax", *PAPERS_BASELINES), rows)


def rigs(records: list[Record]) -> str:
    """The smooth method's bounds, rig by rig."""
    rows = []
    for name in FAMILIES["smooth-rigs"].axes["name"]:
        groups = [in_group(records, group, name=name) for group in ("smooth-rigs", "smooth-rigs-1000")]
        scores = [Score.of(runs, peer) for peer in (None, "a bootstrap") for runs in groups]
        cells = (f"{score.median} ({score.false})" for score in scores)
        rows.append((name.replace("_", " "), f"{groups[0][0]['truth']:.1%}", *cells))
    return table(("rig", "truth", "smooth, 100", "smooth, 1,000", "bootstrap, 100", "bootstrap, 1,000"), rows)
