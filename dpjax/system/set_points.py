"""A *set point* is a value that a bench repeats. Tables may hold it in different precisions, as 0.1 and 0.100000001."""

from collections.abc import Iterable, Mapping

import numpy as np

from dpjax.system.columns import Table

SINGLE = 2.0**-22  # of a value, by which rounding it to single precision twice may move it

Spellings = tuple[np.ndarray, np.ndarray]  # sorted values, and the one that stands for each


def spellings(signal: str, benches: Iterable[Table], tables: Iterable[Table]) -> Spellings | None:
    """Values that agree in single precision take the shortest among them, unless one table tells them apart."""
    counted = [np.unique(each[signal], return_counts=True) for each in benches if signal in each]
    if not len(points := np.concatenate([np.zeros(0), *(values[counts > 1] for values, counts in counted)])):
        return None
    own = [np.unique(each[signal]) for each in tables if signal in each]
    pool = np.unique(np.concatenate(own))
    group_of = np.cumsum(np.append(0, np.diff(pool) > SINGLE * np.abs(pool[1:])))
    groups = [group_of[np.searchsorted(pool, each)] for each in (points, *own)]
    told_apart = np.concatenate([each[1:][np.diff(each) == 0] for each in groups[1:]])
    chosen = np.isin(group_of, np.setdiff1d(groups[0], told_apart)) & (np.bincount(group_of)[group_of] > 1)
    parts = np.split(pool[chosen], np.flatnonzero(np.diff(group_of[chosen])) + 1) if chosen.any() else []
    shortest = [min(part.tolist(), key=lambda value: len(repr(value))) for part in parts for _ in part]
    return (pool[chosen], np.array(shortest)) if shortest else None


def respelled(table: Table, found: Mapping[str, Spellings]) -> Table:
    changed = dict(table)
    for name in set(table) & set(found):
        values, shortest = found[name]
        at = np.searchsorted(values, table[name]).clip(max=len(values) - 1)
        changed[name] = np.where(values[at] == table[name], shortest[at], table[name])
    return changed
