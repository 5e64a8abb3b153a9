"""Text files as grids of cells."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from dpjax import limits
from dpjax.errors import InputError

Row = tuple[int, list[Any]]  # its number in the file, and its cells

_HEAD_CHARACTERS = 1_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SNIFFED, _BINARY = 2_000, 0.03  # a file is binary if this share of its first characters are control codes
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254")
_CODE_PAGES = (*_WINDOWS_PAGES, "cp850", "mac_roman", "cp932", "gbk", "cp949", "big5", "latin-1")
_DELIMITERS = (";", "\t", "|", ",", " ")


class Sheet(NamedTuple):
    place: str
    head: list[Row]  # the first rows, among which the header stands
    rows: Callable[[], Iterator[Row]]  # all of them, so that only the needed cells are ever kept
    delimiter: str | None  # None in a workbook
    hides_errors: bool = False  # its reader shows an error cell as empty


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


def _spaced(cells: list[str], names: Sequence[str]) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it, and a comment mark is no column."""
    joined: list[str] = []
    for cell in filter(None, cells):
        last = joined[-1] if joined else ""
        opened = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        if (
            joined
            and (opened or cell[0] in "([" and last[0] not in "([" and not last[0].isdigit())
            and cell not in names
        ):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _split(text: str, delimiter: str, strict: bool, names: Sequence[str]) -> Iterator[Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    for cells in reader:
        if delimiter == " ":
            bracketed = any("(" in c or "[" in c for c in cells)
            cells = _spaced(cells, names) if bracketed else cells[: len(cells) - (cells[-1:] == [""])]
        yield number, cells
        number = reader.line_num + 1


def _rows(text: str, delimiter: str, place: str, names: Sequence[str]) -> Iterator[Row]:
    number = 0
    try:
        for number, cells in _split(text, delimiter, True, names):  # noqa: B007 (the error names the next row)
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"{place}, row {number + 1}: a quotation mark is misplaced ({error}). Remove or close it."
        ) from None


def text_sheet(raw: bytes, place: str, score: Callable[[list[Row]], tuple[int, ...]], names: Sequence[str]) -> Sheet:
    """The decoding and delimiter under which the first rows score best. A score whose first part is 1 is perfect.

    Numbers read alike in every code page, so the study's own names can settle which one a file uses.
    """
    best: tuple[tuple[int, ...], str, str, list[Row]] | None = None
    # Without a name beyond ASCII, the first code page that fits is as good as any.
    texts = itertools.islice(decodings(raw), None if not all(map(str.isascii, names)) else 1)
    for text, delimiter in ((text, delimiter) for text in texts for delimiter in _DELIMITERS):
        if len(_CONTROL.findall(text[:_SNIFFED])) > _BINARY * min(len(text), _SNIFFED):
            continue
        head: list[Row] = []
        with contextlib.suppress(csv.Error):
            head.extend(itertools.islice(_split(text[:_HEAD_CHARACTERS], delimiter, False, names), limits.HEADER_ROWS))
        if (merit := score(head)) > (best[0] if best else ()):
            best = merit, text, delimiter, head
        if merit[0]:
            break
    if best is None:
        raise InputError(
            f"{place}: this is a binary file of a kind that dpjax does not read. Export it as text, Excel, Parquet, "
            "NumPy, MATLAB, HDF5, TDMS or MDF."
        )
    merit, text, delimiter, head = best
    # One column has no delimiter, and a cell with a decimal comma stays whole.
    return Sheet(place, head, lambda: _rows(text, delimiter, place, names), delimiter if merit[-1] else "")
