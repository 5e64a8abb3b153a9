"""In-memory tables: any mapping, frame or structured array becomes checked float64 columns."""

import functools
import hashlib
import json
import re
import unicodedata
import zlib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError, MissingColumn, concrete, quoted, suggestion
from dpjax.support.randomness import seeded

Table = dict[str, np.ndarray]  # signal -> [rows, dimensions]

_TRUTHS = {"true": "1", "false": "0", "wahr": "1", "falsch": "0"}
BOOLEANS = _TRUTHS | {"yes": "1", "no": "0", "on": "1", "off": "0"}  # as levels, these words stay words
_CELL_ERROR = re.compile(r"#[A-ZÀ-Ü/0_]+[!?]|#N/?[AV]|Err:\d+")
_LONGEST_HEADER = 300
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))$")


def tidy(header: Any) -> str:
    """A header without invisible characters and stray spaces."""
    if (text := str(header)).isascii():
        return " ".join(text.split())
    text = unicodedata.normalize("NFKC", text)
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def without_unit(header: Any) -> str:
    text = tidy(header)
    return text if len(text) > _LONGEST_HEADER else _UNIT.sub("", text)


class Headers:
    """A table's headers, by each spelling under which a signal may be found. None is ever taken for a signal if it is
    the exact name of another of the study's `signals`."""

    def __init__(self, headers: Sequence[Any], signals: Iterable[str] = ()) -> None:
        self.headers, self._signals = headers, {tidy(signal) for signal in signals}
        self._spellings: list[dict[str, list[tuple[int, str]]]] = []
        for fold in (str, str.casefold):
            for clean in (tidy, without_unit):
                self._spellings.append({})
                for index, text in enumerate(map(clean, headers)):
                    self._spellings[-1].setdefault(fold(text), []).append((index, text))

    def matches(self, name: str) -> list[int]:
        """Those that stand for `name`: exactly, else with a unit after them, else in another letter case."""
        name = tidy(name)
        for key, spellings in zip((name, name, name.casefold(), name.casefold()), self._spellings, strict=True):
            if found := [i for i, text in spellings.get(key, ()) if text == name or text not in self._signals]:
                return found
        return []

    def locate(self, name: str, place: str) -> int:
        found, headers = self.matches(name), self.headers
        if not found:
            raise MissingColumn(
                f"{place}: no column {name!r} among {quoted(headers[:30])}. Add it, or correct the signal's name. "
                + suggestion(name, map(tidy, headers)) * bool(len(headers)),
                name,
            )
        if len(found) > 1:
            raise InputError(
                f"{place}: columns {' and '.join(str(i + 1) for i in found)} both match {name!r}. Rename one of them."
            )
        return found[0]


def headers_of(table: Any, place: str) -> list[Any]:
    if isinstance(table, Mapping):
        return list(table)
    if getattr(getattr(table, "dtype", None), "names", None):
        return list(table.dtype.names)
    if hasattr(table, "column_names"):
        return list(table.column_names)
    if hasattr(table, "columns"):
        return list(table.columns)
    raise InputError(
        f"{place}: a {type(table).__name__} has no column names. "
        "Give a dict of arrays, a pandas or Polars frame, or a structured array."
    )


def numeric(values: Any, name: str, place: str, strict: bool = True) -> np.ndarray:
    """One signal as [rows, dimensions]. Rows in messages count from 1. Unless `strict`, a bad number becomes NaN."""
    concrete(values, f"{place}: column {name!r}")
    try:
        array = np.asarray(_plain(values))
        if array.dtype == object and array.ndim == 1 and len(array) and np.ndim(array[0]):
            array = np.stack(list(array))
    except ValueError:
        raise InputError(f"{place}: the rows of column {name!r} differ in length. Make them equal.") from None
    if array.ndim == 0 or array.dtype.kind in "cmMV":
        raise InputError(f"{place}: column {name!r} is not a list of real numbers. Give one value per row.")
    if not array.size:
        raise InputError(f"{place}: the table has no rows. Add at least one.")
    array = array.reshape(len(array), -1)
    if array.dtype.kind not in "fiub":
        array = np.array(
            [[_number(cell, row, name, place, array[:, 0]) for cell in cells] for row, cells in enumerate(array)]
        )
    array = np.array(array, dtype=np.float64)
    if not (good := np.abs(array) < 1e150).all():
        for first in np.argwhere(~good) if strict else ():
            raise bad_cell(place, first[0] + 1, name, array[tuple(first)].item())
        array[~good] = np.nan
    return array


def label_of(cell: Any) -> str:
    """One spelling for a level, whether it comes as 2, 2.0 or "2". Empty where the cell holds none."""
    text = "" if cell is None else tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)
    try:
        number = float(_TRUTHS.get(text.casefold(), text))
    except ValueError:
        return "" if text in ("<NA>", "NaT") else text
    return f"{number + 0.0:.15g}" if np.isfinite(number) else ""


def labelled(values: Any, name: str, place: str, strict: bool = True) -> np.ndarray:
    """A column of levels or groups as text [rows, 1]. Unless `strict`, a label may be empty."""
    concrete(values, f"{place}: column {name!r}")
    cells = np.asarray(_plain(values), object)
    if cells.ndim == 0 or not cells.size or cells.size != len(cells):
        raise InputError(f"{place}: column {name!r} is not a list of labels. Give one per row, and at least one row.")
    spelled = functools.lru_cache(None)(label_of)
    found = np.array([spelled(cell) if isinstance(cell, Hashable) else "" for cell in cells.ravel().tolist()])
    for row in np.flatnonzero(found == "") if strict else ():
        raise bad_cell(place, int(row) + 1, name, None)
    return found[:, None]


def _plain(values: Any) -> Any:
    """Masked cells and Arrow's nulls stay missing. NumPy alone would fill a dictionary column's with a neighbour."""
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), np.ma.getdata(values))
    if hasattr(values, "to_pylist") and (
        values.null_count or not str(values.type).startswith(("double", "float", "int"))
    ):
        return values.to_pylist()
    return values


def repeated(values: Any, copies: int) -> Any:
    """A column as it was given, so many times below itself."""
    return list(_plain(values)) * copies if hasattr(values, "__len__") else values


def _number(cell: Any, row: int, name: str, place: str, column: Any) -> float:
    try:
        return float(BOOLEANS.get(cell.strip().casefold(), cell) if isinstance(cell, str) else cell)
    except (TypeError, ValueError, OverflowError):
        raise bad_cell(place, row + 1, name, cell, column) from None


class Uncomputed(str):
    """A workbook's formula that has no saved value."""


def bad_cell(place: str, row: int, name: str, cell: Any, column: Sequence[Any] = ()) -> InputError:
    """The cause and its remedy. `column` holds the cell's neighbours."""
    text, kept = "" if cell is None else str(cell).strip(), "No row is skipped for you, because it may be the failure."
    shown, words = repr(text[:60]), sum(isinstance(each, str) and each.strip()[:1].isalpha() for each in column[:100])
    if isinstance(cell, Uncomputed):
        fault = f"the formula {shown} has no saved value. Open the workbook in a spreadsheet, recalculate and save it."
    elif not text:
        fault = f"the cell is empty. Enter the measured value. {kept}"
    elif _CELL_ERROR.fullmatch(text):
        fault = f"the cell holds the error {text}. Correct its formula, or enter the measured value. {kept}"
    elif text.endswith("%"):
        fault = (
            f"{shown} has a percent sign, and could mean a percentage or a fraction. "
            "Write plain numbers in the unit of the other tables."
        )
    elif words > max(len(column[:100]) / 2, 2) and text.casefold() != "nan":
        fault = (
            f"{shown} is text, as is most of the column. If these are categories, code them as numbers, "
            f"or list the signal in the study, as in categorical = [{json.dumps(name, ensure_ascii=False)}]."
        )
    else:
        fault = f"{shown} is not a finite number. Enter the measured value. {kept}"
    return InputError(f"{place}, row {row}, column {name!r}: {fault}")


def select(
    table: Any,
    names: Sequence[str],
    place: str,
    most_rows: int,
    signals: Iterable[str] = (),
    labels: Collection[str] = (),
) -> Table:
    """The columns among `labels` hold text, and the others numbers."""
    listed = headers_of(table, place)
    headers = Headers(listed, [*signals, *names])
    chosen = {
        name: (labelled if name in labels else numeric)(table[listed[headers.locate(name, place)]], name, place)
        for name in names
    }
    lengths = {name: len(values) for name, values in chosen.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{place}: the columns differ in length ({lengths}). Give every signal in every row.")
    if max(lengths.values(), default=0) > most_rows:
        raise too_many_rows(place, most_rows)
    return chosen


def too_many_rows(place: str, most_rows: int) -> InputError:
    return InputError(f"{place}: the table has more than {most_rows:,} rows, the limit. Give a random sample of it.")


def stack(table: Table, names: Sequence[str]) -> np.ndarray:
    return np.concatenate([table[name] for name in names], axis=1)


def unstack(values: np.ndarray, names: Sequence[str], like: Table) -> Table:
    """The inverse of `stack` along the last axis, for signals as wide as in `like`."""
    end = 0
    return {name: values[..., end : (end := end + like[name].shape[1])] for name in names}


def first_rows(labels: np.ndarray) -> np.ndarray:
    """For labels [rows, 1], the row in which each first stands. So no name has a say in their order."""
    _, first, label_of = np.unique(labels[:, 0], return_index=True, return_inverse=True)
    return first[label_of]


def row_count(table: Table) -> int:
    return len(next(iter(table.values())))


def take(table: Table, rows: np.ndarray) -> Table:
    return {name: values[rows] for name, values in table.items()}


def labels(table: Table, names: Sequence[str]) -> list[str]:
    """One name per column of `stack`."""
    widths = {name: table[name].shape[1] for name in names}
    return [name if width == 1 else f"{name}[{i}]" for name, width in widths.items() for i in range(width)]


def spread(points: np.ndarray) -> np.ndarray:
    """The standard deviation of each column. A constant column gets its size, or 1, so that it can divide."""
    deviation = np.std(points - points[0], axis=0)
    return np.where(deviation > 0, deviation, np.where(points[0] != 0, np.abs(points[0]), 1.0))


def named_generator(seed: int, name: str) -> np.random.Generator:
    """A random stream of its own for each purpose. For a user's component or signal, the name is its `Graph.key`."""
    return seeded(seed, zlib.crc32(name.encode()))


def digest(table: Table) -> str:
    """SHA-256 of the numbers, so that the same table in another file format has the same hash."""
    state = hashlib.sha256()
    for name in sorted(table):
        state.update(f"{name}{table[name].shape}".encode())
        state.update((table[name] + 0.0).astype("<f8").tobytes())
    return state.hexdigest()
