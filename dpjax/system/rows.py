"""What a user states about the rows of one table."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError, choice, concrete, finite_number, whole_number
from dpjax.system import columns
from dpjax.system.columns import Table

_SAME = 1e-6  # a code that was stored in single precision differs by less


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A table with a statement about its rows. Give it wherever a table goes.

    Args:
        group: A column of trips, units or days. Rows with one value in it belong together. Real use meets new ones.
        independent: The rows, or their groups, are independent whatever their order suggests.
        real_values: Values that look like fill or overload codes, or like a sensor's clip, and are measurements.
        failed_values: Codes that mark a failed run. Such a run counts as a failure of the system.
        accuracy: Signal name -> a size. Every reading of that signal may be off by one offset of at most this size.
        weight: A column of the field. Each row stands for this much use, such as hours or distance.
        complete: The field is the use to be judged, such as a duty cycle, and no sample of it.
        time: A column of a bench in a `Loop`. The bench is a log, and a row's next state is the following row's.
        averaged: Each row of a bench is the mean of so many readings, and the system sees single ones.
    """

    table: Any = dataclasses.field(repr=False)
    _: dataclasses.KW_ONLY
    group: str | None = None
    independent: bool = False
    real_values: Sequence[float] = ()
    failed_values: Sequence[float] = ()
    accuracy: Mapping[str, float] = dataclasses.field(default_factory=dict)
    weight: str | None = None
    complete: bool = False
    time: str | None = None
    averaged: int = 1

    def __post_init__(self) -> None:
        for key in (key for key in ("group", "weight", "time") if not isinstance(getattr(self, key), str | None)):
            raise InputError(f"{key!r} is {getattr(self, key)!r}. Give the name of one column.")
        for key in (key for key in ("independent", "complete") if not isinstance(getattr(self, key), bool)):
            raise InputError(f"{key!r} is {getattr(self, key)!r}. Give true or false.")
        for key in ("real_values", "failed_values"):
            listed = np.ravel(np.array(concrete(getattr(self, key), f"one of {key!r}"), object))
            object.__setattr__(self, key, tuple(finite_number(each, f"one of {key!r}") for each in listed))
        for value in set(self.real_values) & set(self.failed_values):
            raise InputError(f"{value:g} is among both 'real_values' and 'failed_values'. Keep it in one.")
        if not isinstance(self.accuracy, Mapping):
            raise InputError(f"'accuracy' is {self.accuracy!r}. Give each signal's name with its largest offset.")
        sizes = {name: finite_number(size, f"the accuracy of {name!r}") for name, size in self.accuracy.items()}
        for name in (name for name, size in sizes.items() if size < 0):
            raise InputError(f"the accuracy of {name!r} is {sizes[name]:g}. Give the offset's size, without a sign.")
        object.__setattr__(self, "accuracy", sizes)
        object.__setattr__(self, "averaged", whole_number(self.averaged, "'averaged'", 1))


class Remarks(NamedTuple):
    """The statement, as it applies to the rows that were read."""

    groups: np.ndarray | None = None  # [rows], numbered from 0
    independent: bool = False
    real_values: tuple[float, ...] = ()
    failed: Table | None = None  # the rows that were taken out, with NaN for each code
    accuracy: Mapping[str, float] = {}  # above 0, in the order of the table's signals
    weights: np.ndarray | None = None  # [rows]
    failed_weight: float = 0.0  # of the rows that were taken out
    complete: bool = False
    group: str | None = None  # the column of those groups
    averaged: int = 1
    steps: np.ndarray | None = None  # [rows], of a log: the number of each row's step
    failed_in_groups: tuple[np.ndarray, np.ndarray] | None = None  # of all given rows: whether it failed, and its group

    @property
    def units(self) -> int:
        return 1 if self.groups is None else int(self.groups.max()) + 1

    @property
    def has_a_unit_per_row(self) -> bool:
        return self.groups is not None and self.units == len(self.groups)

    def shared_groups(self, rows: int) -> np.ndarray:
        """Each row's. Where every row is of another unit, their differences are all in the noise, as on one unit."""
        return np.zeros(rows, int) if self.groups is None or self.has_a_unit_per_row else self.groups


def is_among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    if values.dtype.kind != "f":
        return np.isin(values, [columns.label_of(code) for code in codes])
    return np.any(np.isclose(values[..., None], np.array(codes, float), _SAME, 0), axis=-1)


def as_rows(given: Any) -> Rows:
    return given if isinstance(given, Rows) else Rows(given)


def read_rows(
    given: Any,
    names: Sequence[str],
    place: str,
    most_rows: int,
    signals: Sequence[str],
    labels: Sequence[str],
    steps: np.ndarray | None = None,
) -> tuple[Table, Remarks]:
    rows = as_rows(given)
    for name in rows.accuracy:
        choice(name, names, f"signal in the 'accuracy' of {place}:")
    if (rows.weight is not None or rows.complete) and place != "field":
        raise InputError(f"{place}: 'weight' and 'complete' describe real use. State them on the field alone.")
    if rows.time is not None:
        raise InputError(f"{place}: 'time' makes a bench in a loop a log. State it on such a bench alone.")
    table = columns.select(rows.table, names, place, most_rows, signals, labels)

    def column(name: str, as_text: bool) -> np.ndarray:
        found = columns.select(rows.table, [name], place, most_rows, signals, [name] * as_text)[name]
        if found.shape != (columns.row_count(table), 1):
            raise InputError(f"{place}: the column {name!r} differs in length. Give every row one value in it.")
        return found[:, 0]

    coded = {name: is_among(values, rows.failed_values) for name, values in table.items()}
    failed = np.any(np.hstack(list(coded.values())), axis=1)
    if failed.all():
        raise InputError(f"{place}: every row is a failed run. Add rows with measurements.")
    groups = None if rows.group is None else np.unique(column(rows.group, True)[~failed], return_inverse=True)[1]
    accuracy = {name: rows.accuracy[name] for name in names if rows.accuracy.get(name)}
    remarks = Remarks(groups, rows.independent, tuple(rows.real_values), accuracy=accuracy, complete=rows.complete)
    remarks = remarks._replace(
        group=rows.group, averaged=rows.averaged, steps=None if steps is None else steps[~failed]
    )
    if rows.weight is not None:
        weights = column(rows.weight, False)
        for row in np.flatnonzero(weights < 0):
            raise InputError(
                f"{place}, row {row + 1}, column {rows.weight!r}: the weight is {weights[row]:g}. Give 0 or more."
            )
        if not weights[~failed].any():
            raise InputError(f"{place}: no row with measurements has a weight in {rows.weight!r}. Give some above 0.")
        remarks = remarks._replace(weights=weights[~failed], failed_weight=math.fsum(weights[failed]))
    if not failed.any():
        return table, remarks
    if rows.group is not None:
        remarks = remarks._replace(
            failed_in_groups=(failed, np.unique(column(rows.group, True), return_inverse=True)[1])
        )
    lost = {name: np.where(coded[name], np.nan, each)[failed] for name, each in table.items() if name not in labels}
    return columns.take(table, ~failed), remarks._replace(failed=lost or {"": np.zeros((failed.sum(), 1))})
