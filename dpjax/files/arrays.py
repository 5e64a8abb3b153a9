"""Parquet and NumPy files as channels."""

import contextlib
import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from dpjax.errors import InputError
from dpjax.files.channels import Channel, of_array
from dpjax.files.source import check_size

_BATCH = 1_024  # rows, after each of which the unpacked size is checked
_LONGEST_TEXT = 400


def _parquet_column(path: Path, name: str, plain_text: bool) -> Any:
    """Text stays a dictionary while it is read, or one long entry would be copied into every row."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    parts, size = [], 0
    with pq.ParquetFile(path, read_dictionary=[name] if plain_text else None) as file:
        for batch in file.iter_batches(_BATCH if not plain_text else 2**20, columns=[name], use_threads=False):
            check_size(path, size := size + batch.nbytes)
            parts.append(batch.column(name))
        kind = file.schema_arrow.field(name).type
    if not pa.types.is_dictionary(kind):
        return pa.chunked_array(parts, kind)
    found = [np.zeros(0, object)]
    for part in parts:
        levels = [
            each[:_LONGEST_TEXT] if isinstance(each, str | bytes) else each for each in part.dictionary.to_pylist()
        ]
        found.append(np.array([*levels, None], object)[part.indices.cast(pa.int64()).fill_null(len(levels)).to_numpy()])
    return np.concatenate(found)


@contextlib.contextmanager
def parquet(path: Path) -> Iterator[list[Channel]]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        meta, names = file.metadata, file.schema_arrow.names
        indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
        sizes, texts = dict.fromkeys(names, 0.0), set()
        for group in map(meta.row_group, range(meta.num_row_groups)):
            for index in range(meta.num_columns):
                chunk, leaf = group.column(index), file.schema.column(index)
                name = leaf.path if leaf.path in sizes else next(n for n in names if leaf.path.startswith(f"{n}."))
                width = max(leaf.length or 0, 8)
                # The text in a list is not kept as a dictionary, so each entry may be as long as all that is stored.
                if leaf.physical_type == "BYTE_ARRAY" and leaf.path != name:
                    width = chunk.total_uncompressed_size
                sizes[name] += max(chunk.total_uncompressed_size, chunk.num_values * width)
                if leaf.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                    texts.add(name)
    rows = max(meta.num_rows, 1)
    loads = {name: functools.partial(_parquet_column, path, name, name in texts) for name in names}
    found = [Channel("", name, (meta.num_rows,), loads[name], cell_bytes=int(sizes[name] / rows)) for name in names]
    # pandas keeps an index of evenly rising numbers in the file's description alone.
    for described in (each for each in indexes if isinstance(each, dict) and each["name"] not in (None, *names)):
        steps = range(described["start"], described["stop"], described["step"])
        found.append(Channel("", str(described["name"]), (len(steps),), functools.partial(np.array, steps)))
    yield found


def _array(path: Path, name: str, opener: Any) -> list[Channel]:
    """From the header alone, which may claim any size."""
    with opener() as file:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, kind = read_header(file)

    @functools.cache
    def load() -> np.ndarray:
        check_size(path, float(np.prod(shape, dtype=float)) * max(kind.itemsize, 1))
        if kind.hasobject:
            raise InputError(f"{path}: the NumPy file holds Python objects. Save plain arrays with numpy.savez.")
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    if version >= (3, 0):  # its names are in UTF-8, which only the whole reader decodes
        kind = load().dtype
    return of_array("", name, shape, kind, load)


@contextlib.contextmanager
def numpy(path: Path) -> Iterator[list[Channel]]:
    def whole() -> IO[bytes]:
        return path.open("rb")

    with whole() as file:
        zipped = file.read(2) == b"PK"
    if not zipped:
        yield _array(path, "", whole)
        return
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        yield [each for name in members for each in _array(path, name[:-4], functools.partial(archive.open, name))]
