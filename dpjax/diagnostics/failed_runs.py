"""The share of the field that counts as failing because runs have failed."""

from collections.abc import Collection

import numpy as np

from dpjax.diagnostics.dependence import design_effect
from dpjax.diagnostics.features import Standardiser, nearest_rows
from dpjax.diagnostics.winsorising import winsorised
from dpjax.support.binomial import upper_limit
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study, bench_place


def nearest_of(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the nearest of the rows, on the scale of their bulk."""
    rows, points = winsorised(rows, points)
    standardise = Standardiser.of(rows)
    return nearest_rows(standardise(rows), standardise(points))


def _for_few_units(failed: np.ndarray, groups: np.ndarray, confidence: float) -> float:
    """What their share may gain because the rows of a unit fail together, beyond what independent rows leave open."""
    share, rows = float(failed.mean()), len(failed)
    samples = rows / design_effect(1.0 * failed, groups) if groups.any() else rows
    return upper_limit(share, samples, confidence) - upper_limit(share, rows, confidence)


def failed_share(
    study: Study, reaching: Table, confidence: float, run: Collection[str] = (), part: float = 1.0
) -> float:
    """Each table's share of failed runs, summed. On a bench it is at least that of the field nearest to them.

    The simulation's also holds the runs in which a model failed, unless the method counts those on the field itself:
    for an exact component, and for those that it has `run` there.

    Where `reaching` is of only a `part` of the field, runs that no bench places may all lie in that part.
    """
    tables, shares, placed = study.tables(), {}, set()
    for place, remarks in study.remarks.items():
        if remarks.failed is not None:
            lost, kept = remarks.failed_weight, remarks.weights
            if kept is None:
                lost, kept = columns.row_count(remarks.failed), np.ones(columns.row_count(tables[place]))
            shares[place] = float(lost / (lost + kept.sum()))
    for name, component in study.components.items():
        if (failed := study.remarks[bench_place(name)].failed) is None:
            continue
        if signals := [each for each in component.inputs if each in failed and each not in study.embeddings]:
            bench, runs, points = (columns.stack(each, signals) for each in (study.benches[name], failed, reaching))
            nearest = np.mean(
                nearest_of(np.concatenate([bench, runs[np.isfinite(runs).all(axis=1)]]), points) >= len(bench)
            )
            shares[bench_place(name)] = max(shares[bench_place(name)], float(nearest))
            placed.add(bench_place(name))
        if in_groups := study.remarks[bench_place(name)].failed_in_groups:
            shares[bench_place(name)] += _for_few_units(*in_groups, confidence)
    steps = study.steps or 1  # at each of which a component may fail
    broken = sum(e.failed / e.runs for name, e in study.broken.items() if name in study.measured and name not in run)
    shares = {place: share if place in placed else share / part for place, share in shares.items()}
    return min(broken / part + sum(share * (1 if place == "field" else steps) for place, share in shares.items()), 1.0)
