"""Files of named arrays, each of which may have a unit and times of its own. Only the needed ones are unpacked."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError, MissingColumn, quoted, suggestion
from dpjax.files import time_bases, units
from dpjax.files.source import Reading, Request, Source, check_size
from dpjax.files.time_bases import Times
from dpjax.system import columns
from dpjax.system.rows import is_among

_CELL_BYTES = 8
_NUMBERED = re.compile(r"#\d+$")  # tells apart the sections of one name
_NAMED_TEXTS = 12


class Coded(NamedTuple):
    """The values of a channel that stores numbers, and has a text for each."""

    texts: np.ndarray
    numbers: np.ndarray


class Channel(NamedTuple):
    section: str
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    unit: str = ""
    times: Callable[[], Times] | None = None
    cell_bytes: int = _CELL_BYTES
    unreadable: str = ""  # why, and the remedy. It matters only if the channel is needed
    origin: Hashable = None  # the same for channels that are links to one array

    @classmethod
    def that_is_unreadable(cls, section: str, name: str, why: str) -> "Channel":
        return cls(section, name, (), list, unreadable=why)

    @property
    def path(self) -> str:
        return f"{self.section}/{self.name}".lstrip("/")

    @property
    def size(self) -> float:
        return float(np.prod(self.shape, dtype=float)) * max(self.cell_bytes, _CELL_BYTES)

    @property
    def spelled_unit(self) -> str:
        return (self.unit or units.in_header(self.name)).strip("[]()")

    @property
    def is_clock(self) -> bool:
        return time_bases.is_clock(columns.without_unit(self.name), self.spelled_unit)


def of_array(
    section: str, name: str, shape: tuple[int, ...], kind: np.dtype, load: Callable[[], Any], unit: str = ""
) -> list[Channel]:
    """An array of records gives one channel per field. Each costs the whole array, which is unpacked for it."""
    if not kind.names:
        return [Channel(section, name, shape, load, unit, None, kind.itemsize)]
    within = f"{section}/{name}".strip("/")
    share = -(-kind.itemsize // len(kind.names))
    return [Channel(within, each, shape, lambda each=each: load()[each], "", None, share) for each in kind.names]  # type: ignore[misc]


def _distinct(channels: Sequence[Channel]) -> list[Channel]:
    """Of those that are one array under one name, the first."""
    first: dict[Hashable, Channel] = {}
    for index, channel in enumerate(channels):
        first.setdefault(index if channel.origin is None else (channel.origin, channel.name), channel)
    return list(first.values())


def _in_section(channels: Sequence[Channel], source: Source) -> list[Channel]:
    if source.section is None:
        return list(channels)
    wanted = source.section.strip("/")
    if not (found := [e for e in channels if wanted in (e.section.strip("/"), _NUMBERED.sub("", e.section))]):
        sections = dict.fromkeys(each.section for each in channels)
        raise InputError(
            f"{source.path}: there is no section {source.section!r}. {suggestion(source.section, sections)}"
        )
    return found


def _stop_if_unreadable(channels: Sequence[Channel], source: Source, lack: str) -> None:
    for each in (each for each in channels if each.unreadable):
        raise InputError(f"{source.path}: {lack}, and {each.path!r} {each.unreadable}")


def _listed(channels: Sequence[Channel], source: Source) -> list[Channel]:
    """The columns of the file's one matrix, under the study's names."""
    listed = list(source.listed or ())
    fitting = [each for each in _distinct(channels) if (*each.shape, 1)[1:2] == (len(listed),) and len(each.shape) <= 2]
    if len(fitting) != 1:
        _stop_if_unreadable(channels, source, "it has no one matrix with these 'columns'")
        shapes = ", ".join(str(each.shape) for each in channels[:5])
        raise InputError(
            f"{source.path}: an array of shape {shapes} needs a name for each column, and there must be one "
            "such array. "
            'Give the names in the study file, as in { path = "table.npy", columns = ["x", "y"] }.'
        )
    check_size(source.path, fitting[0].size)
    matrix = np.reshape(fitting[0].load(), (-1, len(listed)))
    return [Channel("", name, column.shape, column.copy) for name, column in zip(listed, matrix.T, strict=True)]


def _matches(name: str, channels: Sequence[Channel], headers: columns.Headers) -> list[int]:
    """By its name among the `headers`, or else by its whole path. The time t is never taken for a signal T."""
    found = [index for index in headers.matches(name) if name != "T" or not channels[index].is_clock]
    for paths in ([e.path for e in channels], [f"{_NUMBERED.sub('', e.section)}/{e.name}" for e in channels]):
        found = found or "/" in name and columns.Headers(paths).matches(name.lstrip("/")) or []
    return found


def _locate(name: str, channels: Sequence[Channel], headers: columns.Headers, source: Source) -> Channel:
    names, found = headers.headers, _distinct([channels[index] for index in _matches(name, channels, headers)])
    if len(found) > 1:
        raise InputError(
            f"{source.path}: the channels {quoted(each.path for each in found[:10])} all match {name!r}. "
            f'Name a section, as in section = "{found[0].section}", or map a whole path to the signal, as in '
            f'columns = {{ "{found[0].path}" = "{name}" }}.'
        )
    _stop_if_unreadable(found or channels, source, f"no column {name!r} can be read")
    if not found:
        raise MissingColumn(
            f"{source.path}: no column {name!r} among {quoted(names[:30])}. "
            "Correct the signal's name, or map a channel "
            f'to it, as in columns = {{ channel = "signal" }}. {suggestion(name, names) * bool(names)}',
            name,
        )
    return found[0]


def _times(channel: Channel, channels: Sequence[Channel]) -> Times | None:
    """Its own, or those of a channel of times beside it."""
    if channel.times is not None:
        return channel.times()
    beside = [e for e in channels if e.section == channel.section and e.shape[:1] == channel.shape[:1] and e.is_clock]
    clock = max(beside, key=lambda each: len(columns.without_unit(each.name)), default=None)
    return clock and Times.of(clock.load(), clock.spelled_unit)


def _on_one_base(
    found: Reading, chosen: dict[str, Channel], channels: Sequence[Channel], source: Source, request: Request
) -> None:
    """Rows must be simultaneous. Nothing is aligned unless the study asks for it."""
    one_section = len({each.section for each in chosen.values()}) == 1
    if source.align is None and one_section and not any(each.times for each in chosen.values()):
        return
    times = {each.path: _times(each, channels) for each in chosen.values()}
    if source.align is None:
        known = time_bases.in_one_unit(times, found.place)
        if len({len(each) for each in found.columns.values()}) > 1 or not time_bases.are_same(known):
            listed = ", ".join(f"{each.path} ({len(found.columns[name])} samples)" for name, each in chosen.items())
            raise InputError(
                f"{source.path}: the channels {listed} are on different time bases. Resample them, or hold each at "
                f'the times of one, as in align = "{next(iter(chosen.values())).name}".'
            )
        if len(known) < len(times):
            found.note("paired_by_row")
        return
    base = _locate(source.align, channels, columns.Headers([each.name for each in channels]), source)
    times[base.path] = _times(base, channels)
    rows = time_bases.held(times, base.path, found.place)
    for name, each in chosen.items():
        # Holding would pass over a missing sample, so every one is checked first.
        (columns.labelled if name in request.labels else columns.numeric)(found.columns[name], name, found.place)
        found.columns[name] = np.asarray(found.columns[name])[rows[each.path]]
    found.note("aligned", channel=source.align, lost=base.shape[0] - len(rows[base.path]), samples=base.shape[0])


def _loaded(channel: Channel, as_labels: bool, found: Reading, said: list[str]) -> Any:
    """A library that warns as it unpacks a channel has guessed, or has left something out."""
    before, values = len(said), channel.load()
    for warning in said[before:]:
        raise InputError(
            f"{found.place}: channel {channel.path!r} cannot be read as it was meant ({warning}). "
            "Export it again, with its values in physical units."
        )
    if not isinstance(values, Coded):
        return values
    if not as_labels:
        numbers, rows = np.unique(np.ma.getdata(values.numbers), return_index=True)
        texts = [
            f"{number:.15g} is {values.texts[row]!s}" for number, row in zip(numbers, rows[:_NAMED_TEXTS], strict=False)
        ]
        found.note("stored_numbers", channel=channel.path, texts=texts + ["others"] * (len(numbers) > _NAMED_TEXTS))
    return values.texts if as_labels else values.numbers


def read_channels(channels: Sequence[Channel], source: Source, request: Request, said: list[str]) -> Reading:
    """`said` grows by each warning of the library."""
    found, channels = Reading(str(source.path)), _in_section(channels, source)
    if source.listed is not None or any(not each.name for each in channels):
        channels = _listed(channels, source)
    headers = columns.Headers([each.name for each in channels], request.signals)
    further = (name for name in request.optional if _matches(name, channels, headers))
    chosen = {name: _locate(name, channels, headers, source) for name in (*request.names, *further)}
    if source.align is None and any(each.shape[:1] > (request.most_rows,) for each in chosen.values()):
        raise columns.too_many_rows(found.place, request.most_rows)
    check_size(source.path, sum(each.size for each in chosen.values()))
    found.columns = {name: _loaded(each, name in request.labels, found, said) for name, each in chosen.items()}
    for values in (each for each in found.columns.values() if np.ma.is_masked(each) and each.dtype.kind in "fiu"):
        values.mask = values.mask & ~is_among(values.data.astype(float), request.failed_values)
    spelled = {name: each.spelled_unit * bool(each.unit or each.name != name) for name, each in chosen.items()}
    found.units = {name: unit for name, unit in spelled.items() if units.canonical(unit)}
    _on_one_base(found, chosen, channels, source, request)
    for text in list(dict.fromkeys(said))[:_NAMED_TEXTS]:
        found.note("library_warning", text=text)
    return found


def survey_channels(channels: Sequence[Channel], source: Source, rows: int) -> dict[str, dict[str, list[Any]]]:
    """Per section, the first values of each channel that is a plain column."""
    columnar = [each for each in _distinct(channels) if each.name and len(each.shape) == 1 and each.shape[0] > 1]
    check_size(source.path, sum(each.size for each in columnar))
    found: dict[str, dict[str, list[Any]]] = {}
    for each in columnar:
        values = each.load()
        values = (values.numbers if isinstance(values, Coded) else values)[:rows]
        found.setdefault(each.section, {})[each.name] = (
            values.to_pylist() if hasattr(values, "to_pylist") else values.tolist()
        )
    return found
