"""HDF5 files as channels, with those of netCDF-4 and MATLAB 7.3."""

import collections
import contextlib
import functools
import heapq
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files import matlab
from dpjax.files.channels import Channel, of_array
from dpjax.files.source import check_size, optional

_MOST_PATHS = 16  # to one group. Links among groups can multiply them without end


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unpacked(dataset: Any) -> np.ma.MaskedArray:
    """By the attributes with which netCDF and its kin pack numbers, and mark missing and invalid ones."""
    stored, marks = dataset[()], {key: np.ravel(each) for key, each in dataset.attrs.items()}
    filled = (
        bool(dataset.fillvalue) and stored.itemsize > 1
    )  # netCDF gives every type one, though bytes need all values
    codes = [
        *marks.get("_FillValue", ()),
        *marks.get("missing_value", ()),
        *[dataset.fillvalue] * filled,
    ]
    missing, kind = np.isin(stored, codes), stored.dtype
    if stored.dtype.kind == "i" and _text(marks.get("_Unsigned", "")).casefold() == "true":
        kind = np.dtype(stored.dtype.str.replace("i", "u"))
    values = stored.view(kind).astype(float) * marks.get("scale_factor", [1.0])[0] + marks.get("add_offset", [0.0])[0]
    both = marks.get("valid_range", [None, None])
    for end, beyond in ((marks.get("valid_min", both)[0], np.less), (marks.get("valid_max", both)[-1], np.greater)):
        if isinstance(end, np.floating) and kind.kind != "f":  # of the unpacked numbers, and so rounded
            missing |= beyond(values.astype(end.dtype), end)
        elif isinstance(end, np.number):
            missing |= beyond(stored.view(kind), end.astype(kind) if kind.kind == "f" or kind != stored.dtype else end)
    return np.ma.masked_array(values, missing)


def _load(path: Path, dataset: Any) -> Any:
    check_size(path, float(dataset.size) * dataset.dtype.itemsize)
    written, whole = min(dataset.id.get_storage_size(), 1), min(dataset.size, 1)
    if dataset.chunks:
        whole = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks()
    if written < whole:
        part = f"{whole - written} of the {whole} chunks of the" if written else "the"
        raise InputError(
            f"{path}: {part} dataset {dataset.name!r} {'were' if written else 'was'} never written, and would read "
            "as rows of zeros. Export the file again, or cut the dataset to the rows that were recorded."
        )
    if "MATLAB_class" not in dataset.attrs:
        return _unpacked(dataset) if dataset.dtype.kind in "fiu" else dataset[()]
    values = dataset[()].T
    return values.reshape(matlab.plain_shape(values.shape))


def _logged_signals(path: Path, place: str, group: Any) -> Iterator[Channel]:
    """Simulink's structure. With several signals, its members hold references."""

    def members(name: str) -> list[Any]:
        own = group["signals"][name]
        return [group.file[each] for each in np.ravel(own[()])] if own.dtype.kind == "O" else [own]

    def samples(dataset: Any) -> Any:
        return np.zeros(0, int) if "MATLAB_empty" in dataset.attrs else _load(path, dataset)

    labels = ["".join(map(chr, samples(each))) for each in members("label")]
    signals = list(zip(labels, map(samples, members("values")), strict=True))
    return matlab.logged_signals(place, signals, len(samples(group["time"])) if "time" in group else 0)


def _of_dataset(path: Path, section: str, name: str, item: Any) -> list[Channel]:
    kind = _text(item.attrs.get("MATLAB_class", ""))
    # Data that are kept in other files would escape the study's list of inputs.
    if not item.shape or item.external or item.is_virtual or kind in ("char", "cell") or "MATLAB_empty" in item.attrs:
        return []
    shape = matlab.plain_shape(item.shape[::-1]) if kind else item.shape
    unit = next((_text(item.attrs[key]) for key in ("unit", "units", "Unit", "Units") if key in item.attrs), "")
    load = functools.cache(functools.partial(_load, path, item))
    return [each._replace(origin=item.id) for each in of_array(section, name, shape, item.dtype, load, unit)]


def _followed(group: Any, name: str) -> Any:
    try:
        return group[name]
    except (KeyError, RuntimeError):  # a link that leads nowhere, or in a circle
        return None


def _members(file: Any) -> Iterator[tuple[str, Any]]:
    """Every object by each of its paths, soft links last. h5py's own walk gives one path, and passes over links."""
    import h5py

    waiting: list[tuple[bool, str, Any, tuple[Any, ...]]] = [(False, "", file, (file.id,))]
    visits = collections.Counter[Any]()
    while waiting:
        through_soft, place, item, groups_above = heapq.heappop(waiting)
        if place:
            yield place, item
        visits[item.id] += 1
        if not isinstance(item, h5py.Group) or visits[item.id] > _MOST_PATHS:
            continue
        for name in item:
            link, inner = item.get(name, getlink=True), f"{place}/{name}".lstrip("/")
            if isinstance(link, h5py.ExternalLink):
                yield inner, link
                continue
            member = _followed(item, name)
            if member is not None and member.id not in groups_above and member.file == file:
                is_soft = through_soft or isinstance(link, h5py.SoftLink)
                heapq.heappush(waiting, (is_soft, inner, member, (*groups_above, member.id)))


@contextlib.contextmanager
def channels(path: Path) -> Iterator[list[Channel]]:
    h5py = optional("h5py", "hdf5", f"{path}: an HDF5 or MATLAB 7.3 file")
    found: list[Channel] = []

    def visit(place: str, item: Any) -> None:
        section, _, name = place.rpartition("/")
        if place.startswith("#"):
            return
        if isinstance(item, h5py.ExternalLink):  # that file would escape the study's list of inputs
            why = f"is a link to the file {item.filename!r}, which is not followed. Give that file as the table."
            found.append(Channel.that_is_unreadable(section, name, why))
        elif "MATLAB_object_decode" in item.attrs:
            found.append(Channel.that_is_unreadable(section, name, matlab.OBJECT))
        elif isinstance(item, h5py.Dataset):
            found.extend(_of_dataset(path, section, name, item) if not h5py.check_ref_dtype(item.dtype) else ())
        elif "MATLAB_class" in item.attrs and "signals/values" in item and "signals/label" in item:
            found.extend(_logged_signals(path, place, item))

    with h5py.File(path, "r") as file:
        for place, item in _members(file):
            visit(place, item)
        yield found
