"""Tables from the validity and ablation runs."""

import itertools
from collections.abc import Sequence

import numpy as np

from benchmarks.ablation import PARTS
from benchmarks.calibration import CONFIDENCES
from benchmarks.logs import COEFFICIENTS
from benchmarks.markdown import invalid, percent, table, title, where
from benchmarks.runner import Record, load
from benchmarks.unseen import BENCHES, RATES
from benchmarks.validity import GROWING_SHIFTS, REAL, SHIFTS, SIZES
from dpjax.problems import NAMES

CONFIGURATIONS = list(itertools.product((False, True), (False, True)))  # biased input, misfit model
# DPBound in Table 1 of Reeb et al. (2023), in percent, in the order of CONFIGURATIONS.
PUBLISHED = {
    "single_borehole": (1.10, 1.75, 16.57, 15.19),
    "single_branin": (19.98, 18.87, 92.7, 93.35),
    "single_four_branch": (23.1, 22.07, 22.69, 21.96),
    "chained_solvers": (14.92, 15.21, 26.39, 26.7),
    "composite_borehole": (8.94, 7.51, 20.96, 15.89),
    "composite_branin": (17.91, 16.6, 89.52, 89.52),
    "composite_four_branch": (36.4, 35.82, 35.83, 35.42),
    "controlled_solvers": (10.39, 11.01, 13.36, 13.51),
}
METHODS = {"safeguarded": "default", "paper": "`--method paper`"}


def _runs(rows: int = 100) -> list[Record]:
    return [run for run in load("validity") if run.get("rows", 100) == rows]


def _spread(records: Sequence[Record], key: str = "f_max") -> str:
    values = percent(records, key)
    return f"{values.mean():.1f}" + f" ± {values.std():.1f}" * (len(values) > 1)


def summary() -> str:
    """The runs in which the bound could have been false come first."""
    runs, logs, rows = _runs(), [run for run in load("logs") if run["source"] != 0], []
    calibration = [run | {"f_max": run["floors"][CONFIDENCES.index(0.95)]} for run in load("calibration")]
    chosen = {
        ("studies of all kinds, truths of 5% to 40% (floor)", "safeguarded"): calibration,
        ("logged fields (floor)", "safeguarded"): [run | {"f_max": run["floor"]} for run in logs],
        ("random systems, flawed benches", "safeguarded"): where(runs, suite="unseen"),
        **{("y = x, field shifts 0 to 3", method): where(runs, suite="shift", method=method) for method in METHODS},
        ("a failing pocket between bench rows", "safeguarded"): where(runs, suite="pocket"),
        ("the paper's systems, where the default cannot be false", "safeguarded"): where(runs, suite="paper"),
    }
    for (label, method), found in chosen.items():
        means = (f"{percent(found, key).mean():.1f}%" for key in ("f_max", "truth"))
        rows.append((label, METHODS[method], f"{invalid(found)} of {len(found):,}", *means))
    return table(("runs", "method", "invalid", "mean F_max", "mean truth"), rows)


def calibration() -> str:
    runs, rows = load("calibration"), []
    suites = {
        "paper": "the paper's systems, bench from the field",
        "unseen": "random systems, bench from the field",
        "real": "real rigs, bench from the field",
        "harmless": "the paper's systems, bench off the field",
        "flawed": "random systems, flawed benches",
        "shift": "y = x, shifted field",
    }
    for label, found in (*((label, where(runs, suite=suite)) for suite, label in suites.items()), ("**all**", runs)):
        truths = np.array([[run["truth"]] for run in found])
        cells = []
        for key in ("floors", "last_bench"):
            values = np.array([run[key] for run in found])
            cells += [
                " / ".join(f"{100 * each:.1f}" for each in np.mean(values < truths, axis=0)),
                f"{100 * values[:, 1].mean():.1f}",
            ]
        rows.append((label, len(found), f"{100 * truths.mean():.1f}", *cells))
    return table(
        (
            "studies",
            "count",
            "mean truth",
            "floor: % below the truth",
            "its mean",
            "last bench alone: % below",
            "its mean",
        ),
        rows,
    )


def logs() -> str:
    rows = []
    for source in (*COEFFICIENTS, "turbine"):
        runs = where(load("logs"), source=source)
        keyed = [([run for run in runs if key in run], key) for key in ("floor", "smooth", "as_independent")]
        cells = [f"{_spread(found, key)}, {invalid(found, key)} of {len(found)} invalid" for found, key in keyed]
        rows.append(
            (
                "turbine hours" if source == "turbine" else f"AR(1), {source:g}",
                f"{percent(runs, 'truth').mean():.1f}",
                *cells,
            )
        )
    tuned = [run for run in load("logs") if "f_max" in run]
    sentence = f"On independent rows the tuned bound has a mean of {percent(tuned).mean():.1f}% in {len(tuned)} runs."
    return table(("field", "truth", "default", "smooth", "default, stated independent"), rows) + f"\n\n{sentence}"


def real() -> str:
    rows = []
    for name, lookup in REAL:
        runs = where(_runs(), suite="real", name=name, lookup=lookup)
        terms = (f"{100 * each:.1f}" for each in np.mean([run["terms"] for run in runs if run["f_max"]], axis=0))
        kind = "lookup" if lookup else "quadratic"
        rows.append(
            (
                title(name),
                kind,
                f"{percent(runs, 'truth').mean():.1f}",
                _spread(runs),
                *terms,
                f"{invalid(runs)} of {len(runs)}",
            )
        )
    return table(
        ("rig", "simulation", "truth", "F_max", "estimate", "uncovered", "sampling", "worst case", "invalid"), rows
    )


def worst_case() -> str:
    runs, rows = [run for run in where(load("validity"), method="safeguarded") if run["f_max"] is not None], []
    for label, pocket in (("pockets", True), ("all others", False)):
        found = [
            run | {"floor": min(sum(run["terms"][:3]), 1.0)} for run in runs if (run["suite"] == "pocket") == pocket
        ]
        means = (f"{percent(found, key).mean():.1f}" for key in ("f_max", "floor"))
        rows.append((label, *means, f"{invalid(found)} / {invalid(found, 'floor')} of {len(found)}"))
    return table(("runs", "with it", "without", "invalid"), rows)


def paper_table() -> str:
    runs, rows = where(_runs(), suite="paper", method="safeguarded"), []
    keys = ("f_max", "mccp95", "mccp99", "surr_model")
    for (index, (biased, misfit)), name in itertools.product(enumerate(CONFIGURATIONS), NAMES):
        chosen = where(runs, name=name, biased=biased, misfit=misfit)
        labels = ("biased" if biased else "perfect", "misfit" if misfit else "perfect", title(name))
        rows.append((*labels, f"{PUBLISHED[name][index]:.1f}", *(_spread(chosen, key) for key in keys)))
    rows.append(
        (
            "",
            "",
            "**mean**",
            f"{np.mean(list(PUBLISHED.values())):.1f}",
            *(f"{percent(runs, k).mean():.1f}" for k in keys),
        )
    )
    rows.append(("", "", f"**invalid, of {len(runs)}**", "2", *(str(invalid(runs, key)) for key in keys)))
    return table(("input", "model", "system", "paper's Table 1", "dpjax", "MCCP 95%", "MCCP 99%", "SurrModel"), rows)


def _by_method(runs: Sequence[Record]) -> list[str]:
    chosen = [where(runs, method=method) for method in METHODS]
    return [cell for each in chosen for cell in (_spread(each), f"{invalid(each)} of {len(each)}")]


_BY_METHOD = [cell for label in METHODS.values() for cell in (label, "invalid")]


def harmless() -> str:
    runs = where(_runs(), suite="harmless")
    chosen = {title(name): where(runs, name=name) for name in NAMES} | {"**all**": runs}
    return table(
        ("system", "F_max", "invalid"),
        [(label, _spread(each), f"{invalid(each)} of {len(each)}") for label, each in chosen.items()],
    )


def shifts() -> str:
    chosen = [where(_runs(), suite="shift", shift=shift) for shift in SHIFTS]
    rows = [(f"{runs[0]['shift']:g}", f"{100 * runs[0]['truth']:.1f}", *_by_method(runs)) for runs in chosen]
    return table(("field shift", "truth", *_BY_METHOD), rows)


def _by_size(chosen: dict[str, Record]) -> str:
    """One line per label, for the default method's runs that match."""
    sized, lines = [where(_runs(rows), method="safeguarded") for rows in SIZES], []
    for label, wanted in chosen.items():
        seeds = {run["seed"] for run in where(sized[-1], **wanted)}
        found = [[run for run in where(runs, **wanted) if run["seed"] in seeds] for runs in sized]
        false = f"{' / '.join(str(invalid(runs)) for runs in found)} of {len(found[0])}"
        lines.append((label, f"{percent(found[0], 'truth').mean():.1f}", *map(_spread, found), false))
    return table(("runs", "truth", *(f"V = {rows:,}" for rows in SIZES), "invalid"), lines)


def growth() -> str:
    plain = {"suite": "paper", "misfit": False, "biased": False}
    return _by_size(
        {title(name): plain | {"name": name} for name in NAMES}
        | {"**all eight**": plain}
        | {f"y = x, field shift {shift:g}": {"suite": "shift", "shift": shift} for shift in GROWING_SHIFTS}
        | {"y = x, gloomy model": {"suite": "gloomy"}}
    )


def pockets() -> str:
    labels = {1: "one input", 2: "two inputs"}
    return _by_size({label: {"suite": "pocket", "dimensions": count} for count, label in labels.items()})


def unseen() -> str:
    runs = where(_runs(), suite="unseen")
    rows = [
        (bench, *(_spread(where(runs, bench=bench, rate=rate)) for rate in RATES), invalid(where(runs, bench=bench)))
        for bench in BENCHES
    ]
    return table(("bench", *(f"truth {rate:.0%}" for rate in RATES), "invalid"), rows)


def ablation() -> str:
    runs, rows = load("ablation"), []
    for part, (name, _) in PARTS.items():
        pair = [where(runs, name=name, without=without)[0] for without in (None, part)]
        means = (f"{100 * np.mean(run['f_max']):.1f}" for run in pair)
        false = " / ".join(str(np.sum(np.array(run["f_max"]) < run["truth"])) for run in pair)
        rows.append((part, name, f"{100 * pair[0]['truth']:.1f}", *means, f"{false} of {len(pair[0]['f_max'])}"))
    return table(("part", "problems", "truth", "with it", "without", "invalid"), rows)
