"""Categorical signals. Each becomes one column of 0 and 1 per level, so that all levels are equally far apart."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dpjax import limits
from dpjax.errors import InputError
from dpjax.system.columns import Table
from dpjax.system.set_points import SINGLE

Levels = Mapping[str, tuple[str, ...]]  # by signal
_FRACTION = re.compile(r"-?\d+(\.\d+|(\.\d+)?e-\d+)")


def _same_number(label: str, levels: Iterable[str]) -> str | None:
    """The level that is this fraction in another precision."""
    fractions = {each: float(each) for each in (label, *levels) if _FRACTION.fullmatch(each)}
    own = fractions.pop(label, np.nan)
    return next((level for level, value in fractions.items() if abs(value - own) <= SINGLE * abs(own)), None)


def with_levels_of(tables: Iterable[Table], known: Levels) -> dict[str, tuple[str, ...]]:
    """The known levels, then the further ones in these tables of labels."""
    found, tables = {}, list(tables)
    for name, levels in known.items():
        seen = {str(label) for table in tables if name in table for label in np.unique(table[name])}
        found[name] = levels
        for label in sorted(seen):
            if label not in found[name] and not _same_number(label, found[name]):
                found[name] += (label,)
        if len(found[name]) > limits.LEVELS:
            raise InputError(
                f"categorical: {name!r} has {len(found[name])} levels, and the limit is {limits.LEVELS}. "
                "Merge some, or leave it out of 'categorical' if it is a quantity."
            )
    return found


def encoded(table: Table, levels: Levels) -> Table:
    """A label that is no level gives NaN. A table that was encoded before gets the levels added since."""
    changed = dict(table)
    for name in set(table) & set(levels):
        values = table[name]
        if values.dtype.kind == "f":
            changed[name] = np.pad(values, ((0, 0), (0, len(levels[name]) - values.shape[1])))
        else:
            hits = values == np.array(levels[name])
            for label in np.unique(values[~hits.any(axis=1)]):
                hits |= (values == label) & (np.array(levels[name]) == _same_number(str(label), levels[name]))
            changed[name] = np.where(hits.any(axis=1, keepdims=True), hits, np.nan)
    return changed


def decoded(table: Table, levels: Levels) -> Table:
    """Each row takes the level whose column is largest."""
    return table | {name: np.array(levels[name])[table[name].argmax(axis=1), None] for name in set(table) & set(levels)}


def first_seen(tables: Iterable[Table], name: str) -> np.ndarray:
    """The signal's columns, in the order in which their levels first occur."""
    return np.argsort(np.concatenate([table[name] for table in tables if name in table]).argmax(axis=0), kind="stable")


def reordered(table: Table, orders: Mapping[str, Any]) -> Table:
    return table | {name: table[name][:, order] for name, order in orders.items() if name in table}


def on_levels(table: Table, levels: Levels) -> Table:
    return encoded(decoded(table, levels), levels)
