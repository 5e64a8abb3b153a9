"""Text files as grids of cells."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from dpjax import limits
from dpjax.errors import InputError
from dpjax.files.text import Text

Row = tuple[int, list[Any]]  # its number in the file, and its cells

_HEAD_CHARACTERS = 1_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SNIFFED, _BINARY = 2_000, 0.03  # a file is binary if this share of its first characters are control codes
# LTspice writes it before each run of a sweep. The runs become one table, without the stepped parameter.
_STEP_LINE = "Step Information:"
_DELIMITERS = (";", "\t", "|", ",", " ")


class Sheet(NamedTuple):
    place: str
    head: list[Row]  # the first rows, among which the header stands
    rows: Callable[[], Iterator[Row]]  # all of them, so that only the needed cells are ever kept
    delimiter: str | None  # None in a workbook
    hides_errors: bool = False  # its reader shows an error cell as empty
    is_certain: bool = True  # that its text was decoded rightly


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
    lines = ("\n" if line.startswith(_STEP_LINE) else line for line in lines)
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


def text_sheet(text: Text, place: str, score: Callable[[list[Row]], tuple[int, ...]], names: Sequence[str]) -> Sheet:
    """Split by the delimiter under which the first rows score best. A score whose first part is 1 is perfect."""
    content = text.content.rstrip("\x1a")  # the end mark of DOS
    if len(_CONTROL.findall(content[:_SNIFFED])) > _BINARY * min(len(content), _SNIFFED):
        raise InputError(
            f"{place}: this is a binary file of a kind that dpjax does not read. Export it as text, Excel, Parquet, "
            'NumPy, MATLAB, HDF5, TDMS or MDF. If it is text in UTF-16 without a mark, state encoding = "utf-16-le".'
        )
    splits = []
    for candidate in _DELIMITERS:
        head: list[Row] = []
        with contextlib.suppress(csv.Error):
            rows = _split(content[:_HEAD_CHARACTERS], candidate, False, names)
            head.extend(itertools.islice(rows, limits.HEADER_ROWS))
        merit = score(head)
        splits.append((merit, candidate, head))
        if merit[0]:
            break
    merit, delimiter, head = max(splits, key=lambda split: split[0])
    # One column has no delimiter, and a cell with a decimal comma stays whole.
    shown = delimiter if merit[-1] else ""
    return Sheet(place, head, lambda: _rows(content, delimiter, place, names), shown, is_certain=text.is_certain)
