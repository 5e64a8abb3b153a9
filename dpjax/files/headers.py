"""Finding a sheet's header, and the rows of units and remarks under it."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from dpjax.files import units
from dpjax.files.numbers import readings
from dpjax.files.sheets import Row
from dpjax.system.columns import Headers, Uncomputed, tidy, without_unit

_WIDEST = 5_000  # cells in a row that may be a header
_SOUGHT = 8  # names, one of which a row must mention to be looked at closely
_UNDER, MOST_UNDER = 6, 100  # rows under a header: of units and remarks, which may repeat, and with settings
_SURVEYED = 200  # rows, where the names are not known
_COMMENT = re.compile(r"(#+|%+|//|!|;)\s*")
_NO_READING = re.compile(
    r"\b(n[/.]?a|nan|null|none|inf|ol|ovf|ovld?|open|burnout|timeout|bad|sat\w*|abort\w*|crash\w*|diverg\w*)\b"
    r"|err|fail|fehl|over|under|miss|inval|no (data|signal|value)|[#<>*]",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d+[-./:]\d+[-./:]\d")  # a date or a time
_SETTING = re.compile(r"([^\W\d][^:=]*)[:=]")  # its key
_DASHES = re.compile(r"[-–—=_ ]+")


class Header(NamedTuple):
    position: int  # of its last row among the sheet's first rows
    cells: list[Any]
    score: int  # the names that it holds


def blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _below(head: list[Row], position: int) -> list[Any]:
    """The first row of numbers after this one."""
    return next((cells for _, cells in head[position + 1 : position + 2 + _UNDER] if any(map(readings, cells))), [])


def _settings_end(rows: list[Row]) -> int:
    """After the last of several rows with different keys, as in "Filter: Bessel", above which no cell is a number."""
    keys, end = set[str](), 0
    for index, (_, cells) in enumerate(rows[:MOST_UNDER]):
        if any(readings(cell) or isinstance(cell, Uncomputed) or _CLOCK.match(str(cell)) for cell in cells):
            break
        if (own := _keys(cells)) - keys and not any(map(_NO_READING.search, own)):
            keys, end = keys | own, index + 1
    return end * (len(keys) > _UNDER)


def _keys(cells: list[Any]) -> set[str]:
    """Of the settings that stand over several columns."""
    found = [key[1] for cell in cells if isinstance(cell, str) and (key := _SETTING.match(cell))]
    return {key for key in found if found.count(key) > 1 or len(cells) == 1}


def _width(cells: list[Any]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if not blank(cell)), default=0)


def _uncommented(cells: list[Any], below: list[Any], names: Sequence[str]) -> list[Any]:
    """Without the mark that makes a header a comment. Alone, it is a name only if the rows have a column for it."""
    if not cells or not isinstance(cells[0], str) or cells[0] in names or not (mark := _COMMENT.match(cells[0])):
        return cells
    if rest := cells[0][mark.end() :]:
        return [rest, *cells[1:]]
    return cells[1:] if _width(cells) > _width(below) else cells


def _folded(cells: Sequence[Any]) -> str:
    text = "".join(each for each in cells if isinstance(each, str))
    return re.sub(r"\W", "", text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold()


def _score(names: Sequence[str], cells: list[Any]) -> int:
    texts = Headers([cell for cell in cells if isinstance(cell, str) and cell])
    return sum(bool(texts.matches(name)) for name in names)


def _stacked(upper: list[Any], lower: list[Any], names: Sequence[str]) -> list[Any]:
    """Two rows as one header. A merged cell leaves its neighbours to the right, or the cell below, empty."""
    found, over, wanted = [], "", Headers(names)
    for index in range(max(len(upper), len(lower))):
        top, own = (tidy(row[index]) if index < len(row) and not blank(row[index]) else "" for row in (upper, lower))
        over = top or over
        forms = [own or top, *(f"{over}{joint}{own}" for joint in " _." if over and own)]
        found.append(
            next((form for form in forms if wanted.matches(form) or wanted.matches(without_unit(form))), forms[0])
        )
    return found


def find_header(head: list[Row], names: Sequence[str]) -> Header:
    """The first row, or pair of rows, that holds the most names. One with numbers under it comes first."""
    if not names:
        return _guess_header(head)
    wanted, best, merit = [_folded([name]) for name in names[:_SOUGHT]], None, (0, False)
    mentions = [len(cells) < _WIDEST and any(map(_folded(cells).__contains__, wanted)) for _, cells in head]
    for position in (index for index, mentioned in enumerate(mentions) if mentioned):
        below = _below(head, position)
        cells = _uncommented(head[position][1], below, names)
        if (score := _score(names, cells), bool(below)) > merit:
            best, merit = Header(position, cells, score), (score, bool(below))
        if merit == (len(names), True):
            break
    if best is None or best.score < len(names):
        start = _guess_header(head).position
        for position in range(max(start - 1, 1), min(start + 2, len(head))):
            upper, lower = head[position - 1][1], head[position][1]
            textual = len(upper) + len(lower) < _WIDEST and not any(map(readings, lower))
            if textual and _score(names, cells := _stacked(upper, lower, names)) == len(names):
                return Header(position, cells, len(names))
    return best or _guess_header(head)._replace(score=0)


def _guess_header(head: list[Row]) -> Header:
    """The first of the fullest rows of text that stand directly above the longest run of rows with numbers."""
    runs, start = {0: 0}, None
    for position, (_, cells) in enumerate(head):
        if all(map(blank, cells)):
            continue
        numeric = start is not None and runs[start] >= _SURVEYED or any(map(readings, cells[:_SURVEYED]))
        start = (position if start is None else start) if numeric else None
        if start is not None:
            runs[start] = runs.get(start, 0) + 1
    first = max(runs, key=runs.__getitem__) if any(runs.values()) else len(head)
    below, found = head[first][1] if first < len(head) else [], Header(0, head[0][1] if head else [], 0)
    above = itertools.takewhile(lambda row: not any(map(readings, head[row][1])), reversed(range(first)))
    settings = [row for row in itertools.islice(above, MOST_UNDER) if _keys(head[row][1]) and len(head[row][1]) > 1]
    first = settings[-1] if len(settings) > _UNDER else first
    for position in reversed(range(max(first - _UNDER - 1, 0), first)):
        if any(map(readings, cells := _uncommented(head[position][1], below, ()))):
            break
        filled = sum(not blank(cell) for cell in cells)
        # A title can be longer than the table is wide.
        fits = len(cells) <= len(below) + 1 or not found.score or not below
        if (
            filled >= max(found.score, 1)
            and fits
            and (len(cells) <= len(below) or filled > found.score)
            or filled > 0 == found.score
        ):
            found = Header(position, cells, filled)
    return found


def rows_under(head: list[Row], header: Header, used: Sequence[int]) -> list[Row]:
    """The rows of units, remarks and settings under the header. A run that gave no reading is none of them."""
    found: list[Row] = []
    kinds = []
    settings = _settings_end(head[header.position + 1 :])
    for index, (number, cells) in enumerate(head[header.position + 1 :]):
        if all(map(blank, cells)):
            continue
        cells = _uncommented(cells, header.cells, ())
        if index < settings:
            found.append((number, cells))
            kinds.append("settings")
            continue
        own = [tidy(cells[index]) for index in used if index < len(cells) and not blank(cells[index])]
        texts = [tidy(cell) for cell in cells if not blank(cell)]
        worded = [text for text in own if text != "1" and not _DASHES.fullmatch(text)]
        # Runs that gave a status in place of a reading repeat it, and settings differ.
        repeated = len(found) >= _UNDER and any(cells == each for _, each in found)
        if repeated or len(found) == MOST_UNDER or any(isinstance(cell, Uncomputed) for cell in cells):
            break
        if any(readings(text.strip("()")) or _NO_READING.search(text) for text in worded):
            break
        # A number, a date or a time anywhere in the row marks a run.
        numberless = not any(
            re.match(r"[-+.]?\d", text) and not units.looks_like_unit(text) or text == "1" and not worded
            for text in texts
        )
        if any(map(units.looks_like_unit, worded)):
            kinds.append("units")
        elif numberless and not worded and "1" not in own and "dashes" not in kinds:
            kinds.append("dashes")
        elif numberless and worded:
            kinds.append("remarks" if len(set(worded)) > 1 else "doubtful")
        else:
            break
        found.append((number, cells))
    # One word repeated along a row may be a status. It passes only among other rows of a long header.
    return found if "doubtful" not in kinds or {"units", "settings"} & {*kinds} else found[: kinds.index("doubtful")]
