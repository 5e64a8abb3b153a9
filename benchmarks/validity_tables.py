"""Tables from the validity and ablation runs."""

import itertools
from collections.abc import Sequence

import numpy as np

from benchmarks.ablation import PARTS
from benchmarks.markdown import table, title, where
from benchmarks.runner import Record, load
from benchmarks.unseen import BENCHES, RATES
from benchmarks.validity import GROWING_RATE, GROWING_SHIFTS, SHIFTS, SIZES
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
PUBLISHED_TIGHTNESS = {(0.99, 1.01): 87.3, (0.9, 0.99): 3.4, (0.1, 0.9): 6.6, (0.0, 0.1): 2.7}
METHODS = {"safeguarded": "default", "paper": "`--method paper`"}


def _runs(rows: int = 100) -> list[Record]:
    return [run for run in load("validity") if run.get("rows", 100) == rows]


def _percent(records: Sequence[Record], key: str = "f_max") -> np.ndarray:
    """A refusal counts as 100%."""
    return np.array([100 * (1.0 if record[key] is None else record[key]) for record in records])


def _invalid(records: Sequence[Record], key: str = "f_max") -> int:
    return int(np.sum(_percent(records, key) < _percent(records, "truth")))


def _spread(records: Sequence[Record], key: str = "f_max") -> str:
    values = _percent(records, key)
    return f"{values.mean():.1f} ± {values.std():.1f}"


def summary() -> str:
    runs, rows = _runs(), []
    suites = {
        "paper": "the paper's systems",
        "harmless": "the same, bench off the field",
        "shift": "y = x, field shifts 0 to 3",
        "unseen": "random systems, flawed benches",
    }
    for (suite, label), method in itertools.product(suites.items(), METHODS):
        if chosen := where(runs, suite=suite, method=method):
            values, truth = _percent(chosen), _percent(chosen, "truth").mean()
            rows.append(
                (
                    label,
                    METHODS[method],
                    len(chosen),
                    _invalid(chosen),
                    f"{values.mean():.1f}%",
                    f"{truth:.1f}%",
                    np.sum(values > 95),
                )
            )
    return table(("runs", "method", "count", "invalid", "mean F_max", "mean truth", "refused or above 95%"), rows)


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
            *(f"{_percent(runs, k).mean():.1f}" for k in keys),
        )
    )
    rows.append(("", "", f"**invalid, of {len(runs)}**", "2", *(str(_invalid(runs, key)) for key in keys)))
    return table(("input", "model", "system", "paper's Table 1", "dpjax", "MCCP 95%", "MCCP 99%", "SurrModel"), rows)


def tightness() -> str:
    runs = _runs()
    chosen = (where(runs, suite="paper"), where(runs, suite="harmless", method="paper"))
    found = [np.concatenate([run.get("tightness", []) for run in each]) for each in chosen]
    rows = [
        (
            f"{low:g} to {min(high, 1):g}",
            f"{share}%",
            *(f"{np.mean((low <= each) & (each < high)):.1%}" for each in found),
        )
        for (low, high), share in PUBLISHED_TIGHTNESS.items()
    ]
    return table(
        ("γ", "paper", "default", "`--method paper`, bench off the field"), [*rows, ("SDPs", 440, *map(len, found))]
    )


def _by_method(runs: Sequence[Record]) -> list[str]:
    chosen = [where(runs, method=method) for method in METHODS]
    return [cell for each in chosen for cell in (_spread(each), f"{_invalid(each)} of {len(each)}")]


_BY_METHOD = [cell for label in METHODS.values() for cell in (label, "invalid")]


def harmless() -> str:
    runs = where(_runs(), suite="harmless")
    return table(("system", *_BY_METHOD), [(title(name), *_by_method(where(runs, name=name))) for name in NAMES])


def shifts() -> str:
    chosen = [where(_runs(), suite="shift", shift=shift) for shift in SHIFTS]
    rows = [(f"{runs[0]['shift']:g}", f"{100 * runs[0]['truth']:.1f}", *_by_method(runs)) for runs in chosen]
    return table(("field shift", "truth", *_BY_METHOD), rows)


def _by_size(chosen: dict[str, Record]) -> str:
    """One line per label, for the default method's runs that match."""
    sized, lines = [where(_runs(rows), method="safeguarded") for rows in SIZES], []
    for label, wanted in chosen.items():
        found = [where(runs, **wanted) for runs in sized]
        invalid = f"{' / '.join(str(_invalid(runs)) for runs in found)} of {len(found[0])}"
        lines.append((label, f"{_percent(found[0], 'truth').mean():.1f}", *map(_spread, found), invalid))
    return table(("runs", "truth", *(f"V = {rows:,}" for rows in SIZES), "invalid"), lines)


def growth() -> str:
    plain = {"suite": "paper", "misfit": False, "biased": False}
    return _by_size(
        {title(name): plain | {"name": name} for name in NAMES}
        | {"**all eight**": plain}
        | {f"y = x, field shift {shift:g}": {"suite": "shift", "shift": shift} for shift in GROWING_SHIFTS}
        | {"y = x, gloomy model": {"suite": "gloomy"}}
    )


def unseen_growth() -> str:
    return _by_size({bench: {"suite": "unseen", "bench": bench, "rate": GROWING_RATE} for bench in BENCHES})


def pockets() -> str:
    labels = {1: "one input", 2: "two inputs"}
    return _by_size({label: {"suite": "pocket", "dimensions": count} for count, label in labels.items()})


def unseen() -> str:
    runs = where(_runs(), suite="unseen")
    rows = [
        (bench, *(_spread(where(runs, bench=bench, rate=rate)) for rate in RATES), _invalid(where(runs, bench=bench)))
        for bench in BENCHES
    ]
    return table(("bench", *(f"truth {rate:.0%}" for rate in RATES), "invalid"), rows)


def ablation() -> str:
    runs, rows = load("ablation"), []
    for part, (name, _) in PARTS.items():
        pair = [where(runs, name=name, without=without)[0] for without in (None, part)]
        means = (f"{100 * np.mean(run['f_max']):.1f}" for run in pair)
        invalid = " / ".join(str(np.sum(np.array(run["f_max"]) < run["truth"])) for run in pair)
        rows.append((part, name, f"{100 * pair[0]['truth']:.1f}", *means, f"{invalid} of {len(pair[0]['f_max'])}"))
    return table(("part", "problems", "truth", "with it", "without", "invalid"), rows)
