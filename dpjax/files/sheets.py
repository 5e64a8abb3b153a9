"""Text files and workbooks as grids of cells."""

import codecs
import csv
import io
import itertools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dpjax import limits
from dpjax.errors import InputError, suggestion
from dpjax.system.columns import tidy, too_many_rows

HEADER_ROWS = 60  # how far down the header may stand
Row = tuple[int, list[Any]]  # its number in the file, and its cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gbk",
    "cp949",
    "big5",
    "latin-1",
)
_DELIMITERS = (";", "\t", "|", ",", " ")


class Sheet(NamedTuple):
    place: str
    rows: list[Row]
    delimiter: str | None  # None in a workbook


def decodings(raw: bytes) -> Iterator[str]:
    """The text as the file marks it, or else under each legacy code page in turn."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and 4 * head.count(0) > len(head):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for encoding in (marked,) if marked else ("utf-8-sig", *_CODE_PAGES):
        try:
            yield raw.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if encoding == "utf-8-sig":
            return


def _split(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    for cells in reader:
        yield number, cells
        number = reader.line_num + 1


def text_sheet(raw: bytes, place: str, score: Callable[[list[Any]], int], most_rows: int) -> Sheet:
    """The decoding and delimiter under which some row scores best as a header.

    Numbers read alike in every code page, so the study's own names can settle which one a file uses.
    """
    best: tuple[tuple[int, int], str, str] | None = None
    for text in decodings(raw):
        for delimiter in _DELIMITERS:
            try:
                head = list(itertools.islice(_split(text[:1_000_000], delimiter, False), HEADER_ROWS))
            except csv.Error:
                continue
            merit = max(((score(cells), len(cells) > 1) for _, cells in head), default=(0, 0))
            if best is None or merit > best[0]:
                best = merit, text, delimiter
    if best is None or best[1][:2000].count("\0") > 100:
        raise InputError(f"{place}: this is not a text table. Save it as CSV, TSV, Excel, Parquet or NumPy.")
    (_, several), text, delimiter = best
    rows: list[Row] = []
    filled = 0
    try:
        for row in _split(text, delimiter, True):
            rows.append(row)
            filled += any(row[1])
            if filled > most_rows + HEADER_ROWS:
                raise too_many_rows(place, most_rows)
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{place}, row {line}: a quotation mark is misplaced ({error}). Remove or close it.") from None
    return Sheet(place, rows, delimiter if several else "")


def workbook_sheets(raw: bytes, path: Path, wanted: str | None) -> dict[str, Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    check_unpacked_size(raw, path)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if wanted is not None:
            names = [name for name in names if name == wanted] or [
                n for n in names if tidy(n).casefold() == tidy(wanted).casefold()
            ]
            if not names:
                raise InputError(f"{path}: there is no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except CalamineError as error:
        raise InputError(
            f"{path}: the workbook cannot be opened ({error}). Save it again, without a password."
        ) from None
    return {name: Sheet(f"{path}, sheet {name!r}", list(enumerate(grid, 1)), None) for name, grid in grids.items()}


def check_unpacked_size(raw: bytes, path: Path) -> None:
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    except zipfile.BadZipFile:
        return
    if size > 2 * limits.FILE_BYTES:
        raise InputError(
            f"{path}: it unpacks to over {2 * limits.FILE_BYTES // 10**6} MB, the limit. Give a smaller file."
        )
