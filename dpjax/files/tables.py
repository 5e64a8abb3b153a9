"""Reading the columns that a study needs from a file of any supported kind."""

import io
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax import limits
from dpjax.errors import InputError, quoted
from dpjax.files.layout import find_header, header_score, numeric_headers, read_sheet
from dpjax.files.sheets import Sheet, check_unpacked_size, text_sheet, workbook_sheets
from dpjax.support.atomic import read_bytes
from dpjax.system import columns

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".npz", ".npy")


class Source(NamedTuple):
    path: Path
    sheet: str | None = None
    decimal: str | None = None
    columns: Sequence[str] | None = None  # names for a plain NumPy array


def _kind(raw: bytes, path: Path) -> str:
    """By content, since files are often named for what they are not."""
    if raw.startswith(b"PAR1"):
        return "parquet"
    if raw.startswith(b"\x93NUMPY") or (raw.startswith(b"PK\3\4") and b".npy" in raw[:300]) or path.suffix == ".npz":
        return "numpy"
    return "workbook" if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) else "text"


def _parquet(raw: bytes, path: Path, most_rows: int) -> Any:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
        if file.metadata.num_rows > most_rows:
            raise columns.too_many_rows(str(path), most_rows)
        return file.read(use_threads=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: the Parquet file cannot be read ({error}). Save it again.") from None


def _numpy(raw: bytes, source: Source) -> Any:
    check_unpacked_size(raw, source.path)
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        loaded = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{source.path}: the NumPy file is damaged or holds Python objects. Save plain arrays with numpy.savez."
        ) from None
    if isinstance(loaded, dict) or loaded.dtype.names:
        return loaded
    loaded = loaded[:, None] if loaded.ndim == 1 else loaded
    if loaded.ndim != 2 or len(source.columns or ()) != loaded.shape[1]:
        raise InputError(
            f"{source.path}: an array of shape {loaded.shape} needs a name for each column. "
            'Give them in the study file, as in { path = "table.npy", columns = ["x", "y"] }.'
        )
    if len(set(source.columns or ())) < loaded.shape[1]:
        raise InputError(f"{source.path}: 'columns' lists a name twice. Give each column its own.")
    return dict(zip(source.columns or (), loaded.T, strict=True))


def _open(source: Source, names: Sequence[str], most_rows: int) -> dict[str | None, Any]:
    """Sheet name -> a `Sheet`, or None -> the file's only table."""
    raw = read_bytes(source.path, limits.FILE_BYTES)
    kind = _kind(raw, source.path)
    for key, kinds in (("sheet", ["workbook"]), ("columns", ["numpy"]), ("decimal", ["workbook", "text"])):
        if getattr(source, key) is not None and kind not in kinds:
            raise InputError(f"{source.path}: {key!r} does not apply to a {kind} file. Remove it from the study file.")
    if kind == "workbook":
        return dict(workbook_sheets(raw, source.path, source.sheet).items())
    if kind == "text":
        return {None: text_sheet(raw, str(source.path), partial(header_score, names), most_rows)}
    return {None: _parquet(raw, source.path, most_rows) if kind == "parquet" else _numpy(raw, source)}


def read_table(
    source: Source, names: Sequence[str], signals: Sequence[str], most_rows: int, notes: list[str]
) -> columns.Table:
    """`signals` lists every name in the study, so that none is mistaken for another in a different letter case."""
    tables = _open(source, names, most_rows)
    if len(tables) != 1:
        fitting = {name: sheet for name, sheet in tables.items() if find_header(sheet, names)[1] == len(names)}
        if len(fitting) != 1:
            raise InputError(
                f"{source.path}: {len(fitting)} of its sheets {quoted(tables)} have the columns {quoted(names)}. "
                'Name the sheet in the study file, as in { path = "book.xlsx", sheet = "bench" }.'
            )
        tables = fitting
    (table,) = tables.values()
    if isinstance(table, Sheet):
        table = read_sheet(table, names, signals, source.decimal, notes)
    return columns.select(table, names, str(source.path), most_rows, signals)


def survey(path: Path) -> dict[str | None, list[str]]:
    """The numeric columns of each table in a file, by sheet name."""
    found = {}
    for name, table in _open(Source(path), (), limits.TABLE_ROWS).items():
        if isinstance(table, Sheet):
            found[name] = numeric_headers(table)
        else:
            headers = columns.headers_of(table, str(path))
            found[name] = [str(header) for header in headers if np.asarray(table[header]).dtype.kind in "fiu"]
    return found
