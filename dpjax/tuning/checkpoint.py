"""The checkpoint file: every evaluation so far.

It holds no optimiser state. A search is a deterministic function of its evaluations, so playing them
back restores any optimiser exactly.
"""

import io
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError
from dpjax.support.atomic import PathLike, read_bytes, write_atomically

FORMAT = 1
SIGNATURE = b"dpjax_checkpoint"


class Evaluation(NamedTuple):
    point: np.ndarray  # log-lengthscales, less their data-scaled values
    value: float  # F_max, or inf where a program is infeasible
    slope: np.ndarray  # where infeasible, −1 on the edges at fault
    seconds: float


def save_checkpoint(path: PathLike, fingerprint: str, evaluations: list[Evaluation]) -> None:
    # Format 1 may list warm starts for the solvers. Today's need none.
    header = {"format": FORMAT, "fingerprint": fingerprint, "warm": []}
    arrays: dict[str, Any] = {SIGNATURE.decode(): np.array(json.dumps(header))}
    arrays |= {
        field: np.array(column)
        for field, column in zip(Evaluation._fields, zip(*evaluations, strict=True), strict=True)
    }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def load_checkpoint(path: PathLike, fingerprints: Iterable[str]) -> list[Evaluation]:
    if not Path(path).exists() or not Path(path).stat().st_size:
        return []
    raw = read_bytes(path)
    try:
        arrays = dict(np.load(io.BytesIO(raw)))
        header = json.loads(str(arrays[SIGNATURE.decode()]))
        if header["format"] == FORMAT and header["fingerprint"] in fingerprints:
            rows = zip(*(arrays[field] for field in Evaluation._fields), strict=True)
            return [Evaluation(point, float(value), slope, float(time)) for point, value, slope, time in rows]
    except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: this is not a whole checkpoint. Name another file to start afresh.") from None
    if header["format"] != FORMAT:
        raise InputError(f"{path}: the checkpoint has format {header['format']!r}, not {FORMAT}. Upgrade dpjax.")
    raise InputError(f"{path}: the checkpoint belongs to other data or options. Restore those, or name another file.")
