"""Files of named arrays, each of which may have a unit and times of its own. Only the needed ones are unpacked."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError, quoted, suggestion
from dpjax.files import units
from dpjax.files.source import Reading, Request, Source, check_size
from dpjax.system import columns

_TIME_NAMES = ("time", "t", "tout", "timestamp", "timestamps", "zeit")
_SAME_TIME = 0.01  # of a sampling interval
_CELL_BYTES = 8


class Channel(NamedTuple):
    section: str
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    unit: str = ""
    times: Callable[[], np.ndarray] | None = None
    cell_bytes: int = _CELL_BYTES

    @property
    def path(self) -> str:
        return f"{self.section}/{self.name}".lstrip("/")

    @property
    def size(self) -> float:
        return float(np.prod(self.shape, dtype=float)) * max(self.cell_bytes, _CELL_BYTES)


def of_array(
    section: str, name: str, shape: tuple[int, ...], kind: np.dtype, load: Callable[[], Any], unit: str = ""
) -> list[Channel]:
    """An array of records gives one channel per field. Each costs the whole array, which is unpacked for it."""
    if not kind.names:
        return [Channel(section, name, shape, load, unit, None, kind.itemsize)]
    within = f"{section}/{name}".strip("/")
    share = -(-kind.itemsize // len(kind.names))
    return [Channel(within, each, shape, lambda each=each: load()[each], "", None, share) for each in kind.names]  # type: ignore[misc]


def _in_section(channels: Sequence[Channel], source: Source) -> list[Channel]:
    if source.section is None:
        return list(channels)
    if not (found := [each for each in channels if each.section.strip("/") == source.section.strip("/")]):
        sections = dict.fromkeys(each.section for each in channels)
        raise InputError(
            f"{source.path}: there is no section {source.section!r}. {suggestion(source.section, sections)}"
        )
    return found


def _listed(channels: Sequence[Channel], source: Source) -> list[Channel]:
    """The columns of the file's one matrix, under the study's names."""
    listed = list(source.listed or ())
    fitting = [each for each in channels if (*each.shape, 1)[1:2] == (len(listed),) and len(each.shape) <= 2]
    if len(fitting) != 1:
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
    """By its name among the `headers`, or else by its whole path."""
    return headers.matches(name) or columns.Headers([each.path for each in channels]).matches(name.lstrip("/"))


def _locate(name: str, channels: Sequence[Channel], headers: columns.Headers, source: Source) -> Channel:
    names, found = headers.headers, _matches(name, channels, headers)
    if len(found) > 1:
        raise InputError(
            f"{source.path}: the channels {quoted(channels[index].path for index in found[:10])} all match {name!r}. "
            'Name a section, as in section = "run1", or map a whole path to the signal, as in columns = '
            '{ "run1/x" = "x" }.'
        )
    if not found:
        raise InputError(
            f"{source.path}: no column {name!r} among {quoted(names[:30])}. "
            "Correct the signal's name, or map a channel "
            f'to it, as in columns = {{ channel = "signal" }}. {suggestion(name, names) * bool(names)}'
        )
    return channels[found[0]]


def _times(channel: Channel, channels: Sequence[Channel]) -> np.ndarray | None:
    """Its own, or those of a channel of times beside it."""
    if channel.times is not None:
        return np.asarray(channel.times(), float)
    for each in channels:
        if (
            each.section == channel.section
            and each.shape[:1] == channel.shape[:1]
            and columns.without_unit(each.name).casefold() in _TIME_NAMES
            and each.name != "T"
        ):
            values = np.ravel(each.load())
            dated = values.dtype.kind == "M"
            return values.astype("datetime64[us]").astype(float) / 1e6 if dated else values.astype(float)
    return None


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and bool(np.all(np.abs(a - b) <= _SAME_TIME * np.ptp(a) / max(len(a), 1)))


def _on_one_base(
    found: Reading, chosen: dict[str, Channel], channels: Sequence[Channel], source: Source, request: Request
) -> None:
    """Rows must be simultaneous. Nothing is aligned unless the study asks for it."""
    if (
        source.align is None
        and len({each.section for each in chosen.values()}) == 1
        and not any(each.times for each in chosen.values())
    ):
        return
    times = {name: _times(each, channels) for name, each in chosen.items()}
    known = [each for each in times.values() if each is not None]
    lengths = {len(values) for values in found.columns.values()}
    if source.align is None:
        if len(lengths) > 1 or not all(_same(known[0], each) for each in known):
            listed = ", ".join(f"{each.path} ({len(found.columns[name])} samples)" for name, each in chosen.items())
            raise InputError(
                f"{source.path}: the channels {listed} are on different time bases. Resample them, or hold each at "
                f'the times of one, as in align = "{next(iter(chosen.values())).name}".'
            )
        if len(known) < len(chosen):
            found.note("paired_by_row")
        return
    base = _times(_locate(source.align, channels, columns.Headers([each.name for each in channels]), source), channels)
    if base is None or len(known) < len(chosen) or any(not len(each) or np.any(np.diff(each) < 0) for each in known):
        raise InputError(
            f"{source.path}: 'align' needs rising times for every channel, and some have none. Resample them."
        )
    kept = (base >= max(each[0] for each in known)) & (base <= min(each[-1] for each in known))
    if not kept.any():
        raise InputError(f"{source.path}: its channels were never recorded at the same time. Give channels of one run.")
    for name, own in zip(times, known, strict=True):
        # Holding would pass over a missing sample, so every one is checked first.
        (columns.labelled if name in request.labels else columns.numeric)(found.columns[name], name, found.place)
        found.columns[name] = np.asarray(found.columns[name])[np.searchsorted(own, base[kept], "right") - 1]
    found.note("aligned", channel=source.align, lost=np.sum(~kept), samples=len(base))


def read_channels(channels: Sequence[Channel], source: Source, request: Request) -> Reading:
    found, channels = Reading(str(source.path)), _in_section(channels, source)
    if source.listed is not None or any(not each.name for each in channels):
        channels = _listed(channels, source)
    headers = columns.Headers([each.name for each in channels], request.signals)
    further = (name for name in request.optional if _matches(name, channels, headers))
    chosen = {name: _locate(name, channels, headers, source) for name in (*request.names, *further)}
    if source.align is None and any(each.shape[:1] > (request.most_rows,) for each in chosen.values()):
        raise columns.too_many_rows(found.place, request.most_rows)
    check_size(source.path, sum(each.size for each in chosen.values()))
    found.columns = {name: each.load() for name, each in chosen.items()}
    spelled = {name: each.unit or units.in_header(each.name) * (each.name != name) for name, each in chosen.items()}
    found.units = {name: unit.strip("[]()") for name, unit in spelled.items() if units.canonical(unit)}
    _on_one_base(found, chosen, channels, source, request)
    return found


def survey_channels(channels: Sequence[Channel], source: Source, rows: int) -> dict[str, dict[str, list[Any]]]:
    """Per section, the first values of each channel that is a plain column."""
    columnar = [each for each in channels if each.name and len(each.shape) == 1 and each.shape[0] > 1]
    check_size(source.path, sum(each.size for each in columnar))
    found: dict[str, dict[str, list[Any]]] = {}
    for each in columnar:
        values = each.load()[:rows]
        found.setdefault(each.section, {})[each.name] = (
            values.to_pylist() if hasattr(values, "to_pylist") else values.tolist()
        )
    return found
