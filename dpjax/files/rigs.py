"""The formats that test benches write, as channels: MATLAB, HDF5, NI TDMS and ASAM MDF."""

import contextlib
import functools
import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.channels import Channel, of_array
from dpjax.files.source import check_size, optional

_COMPRESSED = 15  # MATLAB's tag
_UNREADABLE = "Save plain arrays or a struct of them, as with table2struct(T, 'ToScalar', true)."


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _as_column(values: np.ndarray) -> np.ndarray:
    """MATLAB has no one-dimensional arrays."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _unpacked_sizes(path: Path) -> list[int]:
    """Of each variable in a MATLAB file before 7.3. Its library offers no way to know them before loading."""
    with path.open("rb") as file:
        order, sizes = "<" if file.read(128)[126:] == b"IM" else ">", []
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(size, 4096)), 8))[1]
            sizes.append(size)
            file.seek(end)
    return sizes


def _from_matlab(section: str, name: str, value: Any) -> Iterator[Channel]:
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):  # one struct per run
        value = {key: np.array([each[key] for each in value], object) for key in value[0]}
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _from_matlab(f"{section}/{name}".strip("/"), key, each)
    elif isinstance(value, np.ndarray) and not value.dtype.names:
        yield Channel(section, name, value.shape, value.copy)


@contextlib.contextmanager
def matlab(path: Path) -> Iterator[list[Channel]]:
    from scipy import io

    def load(name: str, size: int) -> Any:
        check_size(path, size)
        return io.loadmat(path, variable_names=[name], simplify_cells=True, appendmat=False)[name]

    try:
        variables = io.whosmat(path, appendmat=False)
    except TypeError:  # objects have no shape
        raise InputError(f"{path}: it holds a MATLAB object, such as a table or a timeseries. {_UNREADABLE}") from None
    old = io.matlab.matfile_version(path, appendmat=False)[0] == 0
    found: list[Channel] = []
    for (name, shape, kind), size in zip(
        variables, [0] * len(variables) if old else _unpacked_sizes(path), strict=False
    ):
        if kind == "struct":
            found += _from_matlab("", name, load(name, size))
        elif kind not in ("object", "opaque", "function", "sparse", "unknown"):
            shape = (max(shape),) if len(shape) == 2 and 1 in shape else shape
            found.append(Channel("", name, shape, lambda name=name, size=size: np.atleast_1d(load(name, size))))  # type: ignore[misc]
    if not found:
        raise InputError(f"{path}: it holds no arrays that dpjax can read. {_UNREADABLE}")
    yield found


def _dataset(dataset: Any, from_matlab: bool) -> Any:
    """With the attributes by which netCDF and its kin mark missing values and pack numbers."""
    values, marks = dataset[()], dataset.attrs
    if from_matlab:
        return _as_column(values.T)
    if values.dtype.kind not in "fiu":
        return values
    missing = np.isin(
        values, [each for key in ("_FillValue", "missing_value") for each in np.ravel(marks.get(key, []))]
    )
    scale, offset = (np.ravel(marks.get(key, usual))[0] for key, usual in (("scale_factor", 1.0), ("add_offset", 0.0)))
    return np.ma.masked_array(values.astype(float) * scale + offset, missing)


@contextlib.contextmanager
def hdf5(path: Path) -> Iterator[list[Channel]]:
    h5py = optional("h5py", "hdf5", f"{path}: an HDF5 or MATLAB 7.3 file")
    found: list[Channel] = []

    def visit(place: str, item: Any) -> None:
        # Data that are kept in other files would escape the study's list of inputs.
        if (
            not isinstance(item, h5py.Dataset)
            or not item.shape
            or item.external
            or item.is_virtual
            or place.startswith("#")
        ):
            return
        kind = _text(item.attrs.get("MATLAB_class", ""))
        if kind and (kind in ("char", "cell") or "MATLAB_empty" in item.attrs or "MATLAB_object_decode" in item.attrs):
            return
        shape = item.shape[::-1] if kind else item.shape
        shape = (max(shape),) if kind and len(shape) == 2 and 1 in shape else shape
        unit = next((_text(item.attrs[key]) for key in ("unit", "units", "Unit", "Units") if key in item.attrs), "")
        section, _, name = place.rpartition("/")
        found.extend(of_array(section, name, shape, item.dtype, functools.cache(lambda: load(item, bool(kind))), unit))

    def load(item: Any, from_matlab: bool) -> Any:
        check_size(path, float(item.size) * item.dtype.itemsize)
        if item.size and not item.id.get_storage_size():
            raise InputError(f"{path}: the dataset {item.name!r} was never written. Export the file again.")
        return _dataset(item, from_matlab)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield found


def _waveform_times(channel: Any) -> np.ndarray:
    start = channel.properties.get("wf_start_time", np.datetime64(0, "us"))
    offset = float(channel.properties.get("wf_start_offset", 0.0))
    first = np.datetime64(start, "us").astype(float) / 1e6 + offset
    return first + channel.properties["wf_increment"] * np.arange(len(channel))


@contextlib.contextmanager
def tdms(path: Path) -> Iterator[list[Channel]]:
    with optional("nptdms", "tdms", f"{path}: a TDMS file").TdmsFile.open(path) as file:
        if file.file_status.incomplete_final_segment:
            raise InputError(
                f"{path}: the TDMS file is cut off, and its last runs may be the failures. Export it again."
            )
        yield [
            Channel(
                group.name,
                each.name,
                (len(each),),
                each.read_data,
                str(each.properties.get("unit_string", "")),
                functools.partial(_waveform_times, each) if "wf_increment" in each.properties else None,
            )
            for group in file.groups()
            for each in group.channels()
        ]


@contextlib.contextmanager
def mdf(path: Path) -> Iterator[list[Channel]]:
    library = optional("asammdf", "mdf", f"{path}: an MDF file")
    logging.getLogger("asammdf").setLevel(logging.CRITICAL)  # the error that follows says it once

    def load(group: int, index: int) -> Any:
        # By default the library would drop the samples that are marked invalid.
        signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
        invalid = signal.invalidation_bits
        if invalid is None or signal.samples.ndim > 1:
            return signal.samples
        return np.ma.masked_array(signal.samples, np.asarray(invalid, bool))

    with library.MDF(path) as file:
        found = []
        for number, group in enumerate(file.groups):
            section = getattr(group.channel_group, "acq_name", "") or str(number)
            shape, times = (group.channel_group.cycles_nr,), functools.cache(functools.partial(file.get_master, number))
            for index, each in enumerate(group.channels):
                if index != file.masters_db.get(number):
                    unit, size = file.get_channel_unit(group=number, index=index), each.bit_count // 8
                    found.append(
                        Channel(section, each.name, shape, functools.partial(load, number, index), unit, times, size)
                    )
        yield found
