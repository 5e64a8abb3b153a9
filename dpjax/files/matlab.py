"""MATLAB files before 7.3 as channels, and what those of 7.3 have in common with them."""

import contextlib
import functools
import io
import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.channels import Channel
from dpjax.files.source import check_size, cut_off

OBJECT = (
    "is a MATLAB object, such as a table or a timeseries. "
    "Save plain arrays or a struct of them, as with table2struct(T, 'ToScalar', true)."
)
_COMPRESSED = 15  # MATLAB's tag
_HEADER, _START = 128, 4_096  # bytes of the file's header, and of a variable that hold its name and shape
_OBJECT_NAME = re.compile(rb"[A-Za-z]\w*")


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """The name, shape, kind and unpacked size of each. SciPy gives no size, and lists none if one is an object."""
    from scipy.io import matlab, whosmat

    if matlab.matfile_version(path, appendmat=False)[0] == 0:
        yield from ((name, shape, kind, 0) for name, shape, kind in whosmat(path, appendmat=False))
        return
    with path.open("rb") as file:
        header = file.read(_HEADER)
        order = "<" if header[-2:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + size) > path.stat().st_size:
                raise InputError(cut_off(path, "MATLAB"))
            start = file.read(min(size, _START))
            start = zlib.decompressobj().decompress(start, _START) if kind == _COMPRESSED else tag + start
            try:
                yield *whosmat(io.BytesIO(header + start))[0], struct.unpack(f"{order}II", start[:8])[1]
            except TypeError:  # an object has no shape, and its name follows its flags
                name = _OBJECT_NAME.search(start, 28)
                yield name[0].decode() if name else "?", (), "opaque", 0
            file.seek(end)


def plain_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no one-dimensional arrays."""
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape


def logged_signals(section: str, signals: Sequence[tuple[str, Any]], samples: int) -> Iterator[Channel]:
    """Of Simulink's structure, with or without time, from each signal's label and values."""
    for number, (label, values) in enumerate(signals, 1):
        values = np.atleast_1d(np.squeeze(values))
        if values.ndim > 1 and values.shape[-1] == samples != len(values):  # a matrix signal has time last
            values = np.moveaxis(values, -1, 0)
        unlabelled = section.rpartition("/")[2] if len(signals) == 1 else f"signal{number}"
        yield Channel(section, label.strip("<> ") or unlabelled, values.shape, values.copy)


def _within(section: str, name: str, value: Any) -> Iterator[Channel]:
    from scipy.io import matlab

    path = f"{section}/{name}".strip("/")
    signals = value.get("signals") if isinstance(value, dict) else None
    signals = signals if isinstance(signals, list) else [signals]
    if signals and all(isinstance(each, dict) and {"values", "label"} <= set(each) for each in signals):
        pairs = [(each["label"] if isinstance(each["label"], str) else "", each["values"]) for each in signals]
        yield from logged_signals(path, pairs, np.size(value.get("time", ())))
        value = {key: each for key, each in value.items() if key != "signals" or len(signals) == 1}
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):  # one struct per run
        value = {key: np.array([each[key] for each in value], object) for key in value[0]}
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _within(path, key, each)
    elif isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        yield Channel.that_is_unreadable(section, name, OBJECT)
    elif isinstance(value, np.ndarray) and not value.dtype.names:
        yield Channel(section, name, value.shape, value.copy)


@contextlib.contextmanager
def channels(path: Path) -> Iterator[list[Channel]]:
    from scipy.io import loadmat

    def load(name: str, size: int) -> Any:
        check_size(path, size)
        found = loadmat(path, variable_names=[name], simplify_cells=True, appendmat=False)[name]
        return found if isinstance(found, dict | list) else np.atleast_1d(found)

    found: list[Channel] = []
    for name, shape, kind, size in list(_variables(path)):
        if kind == "struct":
            try:
                found += _within("", name, load(name, size))
            except Exception as error:  # whatever it holds, the other variables may be all that is needed
                why = f"cannot be unpacked ({str(error).removeprefix(f'{path}: ')}). Save the needed arrays alone."
                found.append(Channel.that_is_unreadable("", name, why))
        elif kind in ("object", "opaque"):
            found.append(Channel.that_is_unreadable("", name, OBJECT))
        elif kind not in ("function", "sparse", "unknown") and name != "__function_workspace__":
            found.append(Channel("", name, plain_shape(shape), functools.partial(load, name, size)))
    yield found
