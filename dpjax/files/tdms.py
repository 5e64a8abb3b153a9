"""NI TDMS files as channels."""

import contextlib
import functools
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.channels import Channel
from dpjax.files.source import cut_off, optional
from dpjax.files.time_bases import Times

_LEAD_IN, _BIG_ENDIAN = 28, 64  # bytes before each segment, and a flag among them


def _stated_size(path: Path, is_index: bool) -> int:
    """Of the data file, by its segments or by those of its index. The library passes over one that is begun."""
    size, length = 0, path.stat().st_size
    with path.open("rb") as file:
        while lead_in := file.read(_LEAD_IN):
            if len(lead_in) < _LEAD_IN:
                return size + _LEAD_IN * (not is_index)
            whole, described = struct.unpack(">QQ" if lead_in[4] & _BIG_ENDIAN else "<QQ", lead_in[12:])
            size += _LEAD_IN + whole
            file.seek(min(described if is_index else whole, length), 1)
    return size


def _start(channel: Any) -> Fraction:
    """In seconds from 1904, which LabVIEW also writes for relative times. A float would be too coarse."""
    start = channel.properties.get("wf_start_time")
    return Fraction(0) if start is None else int(start.seconds) + Fraction(int(start.second_fractions), 2**64)


def _times(channel: Any, origin: Fraction) -> Times:
    stated = channel.properties
    first = float(_start(channel) - origin) + float(stated.get("wf_start_offset", 0.0))
    return Times.of(first + stated["wf_increment"] * np.arange(len(channel)), str(stated.get("wf_xunit_string", "")))


def _values(channel: Any) -> np.ndarray:
    values = channel.read_data()
    return values.as_datetime64() if hasattr(values, "as_datetime64") else values


@contextlib.contextmanager
def channels(path: Path) -> Iterator[list[Channel]]:
    library, index = optional("nptdms", "tdms", f"{path}: a TDMS file"), path.with_name(f"{path.name}_index")
    cut = cut_off(path, "TDMS")
    if _stated_size(path, False) > path.stat().st_size:
        raise InputError(cut)
    # An index that is stale would hide the later segments. So it only testifies that some are missing.
    if index.is_file() and path.stat().st_size < _stated_size(index, True) < 2**63:
        raise InputError(f"{cut} If only {index.name} is of another file, delete that.")
    with path.open("rb") as stream, library.TdmsFile.open(stream, raw_timestamps=True) as file:
        if file.file_status.incomplete_final_segment:
            raise InputError(cut)
        found = [(group.name, each) for group in file.groups() for each in group.channels()]
        origin = max((_start(each) for _, each in found), default=Fraction(0))
        yield [
            Channel(
                section,
                each.name,
                (len(each),),
                functools.partial(_values, each),
                str(each.properties.get("unit_string", "")),
                functools.partial(_times, each, origin) if "wf_increment" in each.properties else None,
            )
            for section, each in found
        ]
