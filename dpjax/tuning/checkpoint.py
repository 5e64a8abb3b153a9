"""The checkpoint file: every evaluation so far.

It holds no optimiser state. A search is a deterministic function of its evaluations, so playing them
back restores any optimiser exactly.
"""

import functools
import graphlib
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
from dpjax.methods.scales import kernel_samples
from dpjax.methods.space import Space
from dpjax.support.atomic import PathLike, read_bytes, write_atomically
from dpjax.system import identity
from dpjax.system.graph import INPUT, OUTPUT

FORMAT = 3
SIGNATURE = b"dpjax_checkpoint"


class Evaluation(NamedTuple):
    point: np.ndarray  # see `Space`
    value: float  # F_max, or inf where a program is infeasible
    gradient: np.ndarray  # where infeasible, −1 on the edges at fault
    seconds: float


_COLUMNS = ("point", "value", "slope", "seconds")  # the names of those fields in a file


def path_of(checkpoint: PathLike, start: int) -> PathLike:
    return f"{checkpoint}.start{start}" if start else checkpoint


class Checkpoint:
    """Of one start of a search on this method. It belongs to a study and to options, and to no computation."""

    def __init__(self, path: PathLike, method: Method, optimizer: str, start: int) -> None:
        self.path, self._method = path_of(path, start), method
        settings = tuple(getattr(method.settings, name) for name in ("method", "backend", "confidence", "seed"))
        stated = sorted((name, kernel_name(each), each.lengthscale) for name, each in method.study.kernels.items())
        self._options_hash = hashlib.sha256(repr((stated, settings, optimizer, start)).encode()).hexdigest()

    @functools.cached_property
    def _kernel_sketches(self) -> dict[str, np.ndarray]:
        """They show a change in a kernel's own parameters, or in its embedding."""
        study = self._method.study
        stated = [edge for edge in study.graph.edges if edge.name in study.kernels]
        return {edge.name: identity.sketch(kernel_samples(study, edge)) for edge in stated}

    @functools.cached_property
    def _header(self) -> dict[str, Any]:
        study = self._method.study
        return {
            "format": FORMAT,
            "fingerprint": self._options_hash,
            "hashes": study.hashes(),
            "sketches": {place: each.tolist() for place, each in identity.sketches(study).items()},
            "kernels": {name: each.tolist() for name, each in self._kernel_sketches.items()},
        }

    def save(self, evaluations: list[Evaluation]) -> None:
        arrays: dict[str, Any] = {SIGNATURE.decode(): np.array(json.dumps(self._header))}
        arrays |= dict(zip(_COLUMNS, map(np.array, zip(*evaluations, strict=True)), strict=True))
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_atomically(self.path, buffer.getvalue())

    def _read(self) -> tuple[dict[str, Any], list[Evaluation]]:
        """Its header and evaluations. Raises `InputError` if it shows that it belongs to other data or options."""
        if not Path(self.path).exists() or not Path(self.path).stat().st_size:
            return {}, []
        raw = read_bytes(self.path)
        try:
            arrays = dict(np.load(io.BytesIO(raw)))
            header = json.loads(str(arrays[SIGNATURE.decode()]))
            is_known = header["format"] in range(1, FORMAT + 1)
            rows = zip(*(arrays[field] for field in _COLUMNS), strict=True) if is_known else ()
            evaluations = [
                Evaluation(point, float(value), gradient, float(time)) for point, value, gradient, time in rows
            ]
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path}: this is not a whole checkpoint. Name another file to start afresh."
            ) from None
        if not is_known:
            raise InputError(
                f"{self.path}: the checkpoint has format {header['format']!r}, not {FORMAT}. Upgrade dpjax."
            )
        if not self._fits(header, evaluations):
            raise InputError(
                f"{self.path}: the checkpoint belongs to other data or options. Restore those, or name another file."
            )
        return header, evaluations

    def _fits(self, header: dict[str, Any], evaluations: list[Evaluation]) -> bool:
        method, is_own = self._method, Space(self._method).is_own_number
        size = len(is_own) if header["format"] == FORMAT else np.count_nonzero(~is_own)
        if any(each.point.shape != (size,) for each in evaluations):
            return False
        if header["format"] == 1:  # it has a single hash, of the study and of fitted numbers that are not kept
            return True
        kernels = header.get("kernels", {})
        return (
            header.get("fingerprint") == self._options_hash
            and not identity.changed(method.study, header.get("hashes", {}), header.get("sketches", {}))
            and all(identity.agree(self._kernel_sketches.get(name), saved) for name, saved in kernels.items())
        )

    def load(self) -> list[Evaluation]:
        return self._read()[1]

    def migrate(self) -> bool:
        """Rewrite a file of an earlier format, and say whether there was one.

        Such a file does not record all of its study's identity. It may be another study's, so a copy is kept.
        """
        header, evaluations = self._read()
        if header.get("format", FORMAT) == FORMAT:
            return False
        if header["format"] == 1:
            order = _order_of_format_1(self._method)
            evaluations = [
                each._replace(point=each.point[order], gradient=each.gradient[order]) for each in evaluations
            ]
        own = 0, int(Space(self._method).is_own_number.sum())  # earlier formats left those numbers as stated
        evaluations = [
            each._replace(point=np.pad(each.point, own), gradient=np.pad(each.gradient, own)) for each in evaluations
        ]
        write_atomically(f"{self.path}.format{header['format']}", read_bytes(self.path))
        self.save(evaluations)
        return True


def _order_of_format_1(method: Method) -> list[int]:
    """Where each lengthscale stands in its points. Their edges follow the components, sorted by flow and by name."""
    graph = method.study.graph
    sources = {
        target: [edge.source for edge in graph.into(target) if edge.source != INPUT]
        for target in (*sorted(graph.order), OUTPUT)
    }
    targets = graphlib.TopologicalSorter(sources).static_order()
    stored = [edge.name for target in targets for edge in graph.into(target)]

    def lengthscales(edges: list[str]) -> list[tuple[str, int]]:
        return [(name, axis) for name in edges if name in method.tunable for axis in range(len(method.initial[name]))]

    return list(map(lengthscales(stored).index, lengthscales(method.tunable)))
