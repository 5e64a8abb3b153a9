"""ASAM MDF files as channels."""

import collections
import contextlib
import functools
import gc
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.channels import Channel, Coded
from dpjax.files.source import cut_off, optional
from dpjax.files.time_bases import Times

_ALL_INVALID = 1  # a channel's flag, from version 4
_AXES = {1: "s", 2: "angle", 3: "distance"}  # by a master channel's sync type. The others only count the samples
_NO_READING = re.compile(r"\bsna\b|not[ _]?avail|invalid|^n/?a$", re.IGNORECASE)


def _opened(library: Any, path: Path) -> Any:
    """What the library has half built when it fails would print an exception of its own as it is collected."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return library.MDF(path)
        except Exception as error:
            reason = str(error) or type(error).__name__
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise ValueError(reason)


def _load(path: Path, file: Any, group: int, index: int) -> Any:
    channel, rows = file.groups[group].channels[index], file.groups[group].channel_group.cycles_nr
    if getattr(channel, "flags", 0) & _ALL_INVALID:  # on which some versions of the library crash
        return np.ma.masked_array(np.zeros(rows), True)
    # By default the library would drop the samples that are marked invalid.
    stored = file.get(group=group, index=index, raw=True, ignore_invalidation_bits=True)
    if len(stored) < rows:
        raise InputError(cut_off(path, "MDF"))
    if getattr(channel, "conversion_addr", 0) and channel.conversion is None:
        raise InputError(f"{path}: the conversion of channel {channel.name!r} is damaged. Export the file again.")
    values, invalid = stored.physical().samples, np.zeros(len(stored), bool)
    if stored.invalidation_bits is not None:
        invalid |= np.asarray(stored.invalidation_bits, bool)
    if values.dtype.kind != "S" or stored.samples.dtype.kind not in "fiu" or values.ndim > 1:
        mask = np.broadcast_to(invalid.reshape(-1, *[1] * (values.ndim - 1)), values.shape).copy()
        return np.ma.masked_array(values, mask) if invalid.any() else values
    texts = np.char.decode(values, "utf-8", "replace")
    scaled = not all(isinstance(each, bytes | None) for each in channel.conversion.referenced_blocks.values())
    # Where only some values have a text, those are states such as "no signal", and no readings.
    if scaled or np.any(texts == ""):
        return np.ma.masked_array(np.where(texts == "", stored.samples.astype(str), texts), invalid)
    missing = np.isin(texts, [each for each in np.unique(texts) if _NO_READING.search(each)])
    return Coded(np.ma.masked_array(texts, invalid), np.ma.masked_array(stored.samples, invalid | missing))


def _numbered(names: Sequence[str]) -> list[str]:
    """Those that occur several times get #1, #2 and so on."""
    counts, seen, found = collections.Counter(names), collections.Counter[str](), []
    for name in names:
        seen[name] += 1
        found.append(f"{name}#{seen[name]}" if counts[name] > 1 else name)
    return found


def _of_group(path: Path, file: Any, number: int, section: str) -> Iterator[Channel]:
    group, master = file.groups[number], file.masters_db.get(number)
    axis = None if master is None else _AXES.get(getattr(group.channels[master], "sync_type", 1))
    times = functools.cache(lambda: Times.of(file.get_master(number), axis or ""))
    # The master comes last, so that it takes no other channel's name.
    names = [each.name for index, each in enumerate(group.channels) if index != master]
    own = dict(zip((index for index in range(len(group.channels)) if index != master), _numbered(names), strict=True))
    if master is not None and group.channels[master].name not in names:
        own[master] = group.channels[master].name
    for index, name in own.items():
        load, unit = (
            functools.partial(_load, path, file, number, index),
            file.get_channel_unit(group=number, index=index),
        )
        size = group.channels[index].bit_count // 8
        yield Channel(section, name, (group.channel_group.cycles_nr,), load, unit, times if axis else None, size)


@contextlib.contextmanager
def channels(path: Path) -> Iterator[list[Channel]]:
    with _opened(optional("asammdf", "mdf", f"{path}: an MDF file"), path) as file:
        names = [getattr(each.channel_group, "acq_name", "") or str(number) for number, each in enumerate(file.groups)]
        yield [each for pair in enumerate(_numbered(names)) for each in _of_group(path, file, *pair)]
