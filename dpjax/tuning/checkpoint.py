"""The checkpoint file: every evaluation so far.

It holds no optimiser state. A search is a deterministic function of its evaluations, so playing them
back restores any optimiser exactly.
"""

import functools
import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError
from dpjax.kernels.families import kernel_name
from dpjax.methods.interface import Method
from dpjax.methods.registry import prepare
from dpjax.methods.scales import compared_on, natural_scale
from dpjax.support.atomic import PathLike, read_bytes, write_atomically
from dpjax.system import identity
from dpjax.system.copies import by_name

FORMAT = 2
SIGNATURE = b"dpjax_checkpoint"


class Evaluation(NamedTuple):
    point: np.ndarray  # log-lengthscales, less their data-scaled values
    value: float  # F_max, or inf where a program is infeasible
    slope: np.ndarray  # where infeasible, −1 on the edges at fault
    seconds: float


def path_of(checkpoint: PathLike, start: int) -> PathLike:
    return f"{checkpoint}.start{start}" if start else checkpoint


class Checkpoint:
    """Of one start of a search on this method. It belongs to a study and to options, and to no computation."""

    def __init__(self, path: PathLike, method: Method, optimizer: str, start: int) -> None:
        self.path, self._method = path_of(path, start), method
        settings = tuple(getattr(method.settings, name) for name in ("method", "backend", "confidence", "seed"))
        self._options = settings, optimizer, start

    @functools.cached_property
    def _header(self) -> dict[str, Any]:
        study = self._method.study
        kernels = sorted((name, kernel_name(each), each.lengthscale) for name, each in study.kernels.items())
        return {
            "format": FORMAT,
            "fingerprint": self._fingerprint(kernels),
            "hashes": study.hashes(),
            "sketches": {place: each.tolist() for place, each in identity.sketches(study).items()},
        }

    def _fingerprint(self, *parts: Any) -> str:
        return hashlib.sha256(repr((*parts, *self._options)).encode()).hexdigest()

    def save(self, evaluations: list[Evaluation]) -> None:
        arrays: dict[str, Any] = {SIGNATURE.decode(): np.array(json.dumps(self._header))}
        arrays |= dict(zip(Evaluation._fields, map(np.array, zip(*evaluations, strict=True)), strict=True))
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_atomically(self.path, buffer.getvalue())

    def _read(self) -> tuple[dict[str, Any], list[Evaluation]]:
        if not Path(self.path).exists() or not Path(self.path).stat().st_size:
            return {}, []
        raw = read_bytes(self.path)
        try:
            arrays = dict(np.load(io.BytesIO(raw)))
            header = json.loads(str(arrays[SIGNATURE.decode()]))
            if header["format"] in (1, FORMAT):
                rows = zip(*(arrays[field] for field in Evaluation._fields), strict=True)
                return header, [Evaluation(point, float(f), slope, float(time)) for point, f, slope, time in rows]
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path}: this is not a whole checkpoint. Name another file to start afresh."
            ) from None
        raise InputError(f"{self.path}: the checkpoint has format {header['format']!r}, not {FORMAT}. Upgrade dpjax.")

    def load(self) -> list[Evaluation]:
        header, evaluations = self._read()
        data = header.get("hashes", {}), header.get("sketches", {})
        if header and (
            header.get("fingerprint") != self._header["fingerprint"] or identity.changed(self._method.study, *data)
        ):
            raise InputError(
                f"{self.path}: the checkpoint belongs to other data or options. Restore those, or name another file."
            )
        return evaluations

    def migrate(self, whole: Method) -> bool:
        """Rewrite a file of format 1 that belongs to the `whole` study. True if that had to be taken on trust.

        Its fingerprint holds the lengthscales at the start, and its points follow the edges in the order of names.
        """
        header, evaluations = self._read()
        if header.get("format") != 1:
            return False
        old = prepare(by_name(whole.study.labelled or whole.study), whole.settings).for_search()[0]
        # Release 1.0 let wild values set the scales.
        wild = {
            edge.name: natural_scale(*compared_on(old.study, edge))
            for edge in old.study.graph.edges
            if old.kernels[edge.name].lengthscale is None
        }
        known = header.get("fingerprint", "") in (
            self._fingerprint(
                old.study.hashes(),
                [(kernel_name(each), np.round(start[name], 9).tolist()) for name, each in old.kernels.items()],
            )
            for start in (old.initial, old.initial | wild)
        )
        before, now = ([(name, i) for name in m.tunable for i in range(len(m.initial[name]))] for m in (old, whole))
        # A start that was fitted cannot be found again to nine digits.
        if not (known or whole.fits_its_start and all(each.point.shape == (len(now),) for each in evaluations)):
            return False
        if not known:
            write_atomically(f"{self.path}.format1", read_bytes(self.path))  # it may be another study's
        order = [before.index(each) for each in now]
        self.save([each._replace(point=each.point[order], slope=each.slope[order]) for each in evaluations])
        return not known
