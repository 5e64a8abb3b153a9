"""Reading the columns that a study needs from a file of any supported kind."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dpjax import limits
from dpjax.errors import InputError, MissingColumn, quoted
from dpjax.files import arrays, hdf5, matlab, mdf, tdms, text
from dpjax.files.channels import read_channels, survey_channels
from dpjax.files.headers import find_header
from dpjax.files.layout import SURVEYED_ROWS, merit, read_sheet, survey_sheet
from dpjax.files.sheets import Sheet, text_sheet
from dpjax.files.source import Reading, Request, Source, overheard, reading
from dpjax.files.workbooks import workbook_sheets
from dpjax.support.atomic import read_bytes
from dpjax.system import columns
from dpjax.system.times import seconds

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OPENERS = {
    "Parquet file": arrays.parquet,
    "NumPy file": arrays.numpy,
    "MATLAB file": matlab.channels,
    "HDF5 file": hdf5.channels,
    "TDMS file": tdms.channels,
    "MDF file": mdf.channels,
}
_LIBRARIES = {"TDMS file": "nptdms", "MDF file": "asammdf"}  # which log their doubts
_SHEETS = ("text file", "workbook")
_KEYS = {
    "encoding": ("text file",),
    "sheet": ("workbook",),
    "decimal": _SHEETS,
    "section": tuple(_OPENERS),
    "align": tuple(_OPENERS),
}


def _kind(path: Path) -> str:
    """By content, since files are often named for what they are not."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is no file. Name the file that holds the table.")
        with path.open("rb") as file:
            start = file.read(2_056)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
    zipped, suffix = start.startswith(b"PK\3\4"), path.suffix.lower()
    is_binary = b"\0" in start  # a text's header may begin as these formats do
    signs = {
        "Parquet file": is_binary and start.startswith(b"PAR1"),
        "NumPy file": start.startswith(b"\x93NUMPY") or (zipped and b".npy" in start[:300]) or suffix == ".npz",
        "HDF5 file": any(start[at:].startswith(_HDF5) for at in (0, 512, 1024, 2048)),
        "MATLAB file": start[126:128] in (b"IM", b"MI")
        and b"\0" in start[116:126]
        or suffix == ".mat"
        and 0 in start[:4],
        "TDMS file": is_binary and start.startswith(b"TDSm"),
        "MDF file": is_binary and start.startswith((b"MDF     ", b"UnFinMF ")),
        "workbook": zipped or start.startswith(b"\xd0\xcf\x11\xe0"),
    }
    return next((kind for kind, found in signs.items() if found), "text file")


def _sheets(kind: str, source: Source, names: Sequence[str]) -> dict[str | None, Sheet]:
    raw = read_bytes(source.path, limits.FILE_BYTES)
    if kind == "workbook":
        return dict(workbook_sheets(raw, source.path, source.sheet).items())
    score = functools.partial(merit, names, source.listed)
    return {None: text_sheet(text.decoded(raw, source.encoding), str(source.path), score, names)}


def _read(source: Source, request: Request) -> Reading:
    kind = _kind(source.path)
    for key, kinds in _KEYS.items():
        if getattr(source, key) is not None and kind not in kinds:
            raise InputError(f"{source.path}: {key!r} does not apply to a {kind}. Remove it from the study file.")
    if source.listed is not None and len(set(source.listed)) < len(source.listed):
        raise InputError(f"{source.path}: 'columns' lists a name twice. Give each column its own.")
    if kind in _OPENERS:
        with reading(source.path, kind), overheard(_LIBRARIES.get(kind)) as said, _OPENERS[kind](source.path) as found:
            return read_channels(found, source, request, said)
    sheets, names = _sheets(kind, source, request.names), request.names
    if len(sheets) != 1:
        fitting = {name: sheet for name, sheet in sheets.items() if find_header(sheet.head, names).score == len(names)}
        if len(fitting) != 1:
            raise InputError(
                f"{source.path}: {len(fitting)} of its sheets {quoted(sheets)} have the columns {quoted(names)}. "
                'Name the sheet in the study file, as in { path = "book.xlsx", sheet = "bench" }.'
            )
        sheets = fitting
    (sheet,) = sheets.values()
    if not sheet.is_certain and source.listed is None:
        present = columns.Headers(find_header(sheet.head, names).cells)
        for name in names:
            if not name.isascii() and not present.matches(name):
                cause = f"no column {name!r} is found, and the file is not in UTF-8."
                raise MissingColumn(f"{sheet.place}: {cause} {text.REMEDY}", name)
    return read_sheet(sheet, source, request)


def read_table(source: Source, request: Request) -> Reading:
    """The request and the reading are by the study's names, whatever the file calls its columns."""
    mapped = {signal: name for name, signal in source.columns.items()} if isinstance(source.columns, Mapping) else {}
    own = {signal: mapped.get(signal, signal) for signal in request.names}
    for signal in set(own) & set(mapped.values()) - set(mapped):
        raise InputError(
            f"{source.path}: 'columns' maps {signal!r} to another signal, so {signal!r} has no column. Map one to it."
        )
    labels = [own[signal] for signal in request.labels if signal in own]
    further = {signal: mapped.get(signal, signal) for signal in request.optional}
    further = {signal: name for signal, name in further.items() if signal in mapped or name not in mapped.values()}
    names, known = list(dict.fromkeys(own.values())), [*request.signals, *own.values()]
    time = None if request.time is None else own[request.time]
    in_file = Request(names, known, labels, request.most_rows, list(further.values()), request.failed_values, time)
    found = _read(source, in_file)
    own |= {signal: name for signal, name in further.items() if name in found.columns}
    table = {signal: found.columns[name] for signal, name in own.items()}
    with reading(source.path, "table"):
        if request.time is not None:
            table[request.time] = seconds(table[request.time], request.time, found.place, found.rows)
        found.columns = columns.select(table, list(own), found.place, request.most_rows, (), request.labels)
    found.units = {signal: found.units[name] for signal, name in own.items() if name in found.units}
    return found


def survey(path: Path) -> dict[tuple[str, str] | None, dict[str, list[Any]]]:
    """The first cells of each column of each table in a file. A table goes by the key and value that select it."""
    source, kind = Source(path), _kind(path)
    if kind not in _OPENERS:
        return {
            ("sheet", name) if name else None: survey_sheet(sheet) for name, sheet in _sheets(kind, source, ()).items()
        }
    with reading(path, kind), overheard(_LIBRARIES.get(kind)), _OPENERS[kind](path) as channels:
        return {
            ("section", name) if name else None: table
            for name, table in survey_channels(channels, source, SURVEYED_ROWS).items()
        }
