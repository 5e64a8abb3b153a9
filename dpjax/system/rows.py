"""What a user states about the rows of one table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError, choice, finite_number
from dpjax.system import columns
from dpjax.system.columns import Table

_SAME = 1e-6  # a code that was stored in single precision differs by less


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A table with a statement about its rows. Give it wherever a table goes.

    Args:
        group: A column of trips, units or days. Rows with one value in it belong together.
        independent: The rows, or their groups, are independent whatever their order suggests.
        real_values: Values that look like fill or overload codes, or like a sensor's clip, and are measurements.
        failed_values: Codes that mark a failed run. Such a run counts as a failure of the system.
        accuracy: Signal name -> a size. Every reading of that signal may be off by one offset of at most this size.
    """

    table: Any = dataclasses.field(repr=False)
    _: dataclasses.KW_ONLY
    group: str | None = None
    independent: bool = False
    real_values: Sequence[float] = ()
    failed_values: Sequence[float] = ()
    accuracy: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.group is not None and not isinstance(self.group, str):
            raise InputError(f"'group' is {self.group!r}. Give the name of one column.")
        if not isinstance(self.independent, bool):
            raise InputError(f"'independent' is {self.independent!r}. Give true or false.")
        for key in ("real_values", "failed_values"):
            listed = np.ravel(np.array(getattr(self, key), object))
            object.__setattr__(self, key, tuple(finite_number(each, f"one of {key!r}") for each in listed))
        for value in set(self.real_values) & set(self.failed_values):
            raise InputError(f"{value:g} is among both 'real_values' and 'failed_values'. Keep it in one.")
        if not isinstance(self.accuracy, Mapping):
            raise InputError(f"'accuracy' is {self.accuracy!r}. Give each signal's name with its largest offset.")
        sizes = {name: finite_number(size, f"the accuracy of {name!r}") for name, size in self.accuracy.items()}
        for name in (name for name, size in sizes.items() if size < 0):
            raise InputError(f"the accuracy of {name!r} is {sizes[name]:g}. Give the offset's size, without a sign.")
        object.__setattr__(self, "accuracy", sizes)


class Remarks(NamedTuple):
    """The statement, as it applies to the rows that were read."""

    groups: np.ndarray | None = None  # [rows], numbered from 0
    independent: bool = False
    real_values: tuple[float, ...] = ()
    failed: Table | None = None  # the rows that were taken out, with NaN for each code
    accuracy: Mapping[str, float] = {}  # above 0, in the order of the table's signals

    def identity(self, computed: Sequence[str]) -> tuple[Any, ...] | None:
        """For the hash of a study. None where nothing is stated that changes a bound."""
        if self.groups is None and not self.independent and self.failed is None and not self.accuracy:
            return None
        groups = None if self.groups is None else columns.digest({"": self.groups})
        read = {name: np.nan_to_num(each) * (name not in computed) for name, each in (self.failed or {}).items()}
        failed = self.failed and columns.digest(read)
        return groups, self.independent, failed, *sorted(self.accuracy.items())


def is_among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    if values.dtype.kind != "f":
        return np.isin(values, [columns.label_of(code) for code in codes])
    return np.any(np.isclose(values[..., None], np.array(codes, float), _SAME, 0), axis=-1)


def as_rows(given: Any) -> Rows:
    return given if isinstance(given, Rows) else Rows(given)


def read_rows(
    given: Any, names: Sequence[str], place: str, most_rows: int, signals: Sequence[str], labels: Sequence[str]
) -> tuple[Table, Remarks]:
    rows = as_rows(given)
    for name in rows.accuracy:
        choice(name, names, f"signal in the 'accuracy' of {place}:")
    table, groups = columns.select(rows.table, names, place, most_rows, signals, labels), None
    if rows.group is not None:
        named = columns.select(rows.table, [rows.group], place, most_rows, signals, [rows.group])[rows.group]
        if len(named) != columns.row_count(table):
            raise InputError(f"{place}: the column {rows.group!r} differs in length. Give every row its group.")
        groups = np.unique(named, return_inverse=True)[1].ravel()
    accuracy = {name: rows.accuracy[name] for name in names if rows.accuracy.get(name)}
    remarks = Remarks(groups, rows.independent, tuple(rows.real_values), accuracy=accuracy)
    coded = {name: is_among(values, rows.failed_values) for name, values in table.items()}
    failed = np.any(np.hstack(list(coded.values())), axis=1)
    if not failed.any():
        return table, remarks
    if failed.all():
        raise InputError(f"{place}: every row is a failed run. Add rows with measurements.")
    lost = {name: np.where(coded[name], np.nan, each)[failed] for name, each in table.items() if name not in labels}
    groups = None if groups is None else np.unique(groups[~failed], return_inverse=True)[1]
    remarks = remarks._replace(groups=groups, failed=lost or {"": np.zeros((failed.sum(), 1))})
    return columns.take(table, ~failed), remarks
