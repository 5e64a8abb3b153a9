"""The result file: JSON with a format version, from which a result loads whole."""

import base64
import dataclasses
import hashlib
import json
import math
import types
import typing
from collections.abc import Collection
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.results.result import Result
from dpjax.support.atomic import PathLike, check_target, read_bytes, write_atomically

FORMAT = 2
KIND = "dpjax result"
SIGNATURE = f'"{KIND}"'.encode()


def _pack(array: np.ndarray) -> dict[str, Any]:
    return {"shape": list(array.shape), "float64": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _encode(value: Any, array: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if field.name != "_checksum"]
        return {name.lstrip("_"): _encode(getattr(value, name), array) for name in fields}
    if isinstance(value, dict):
        return {key: _encode(each, array) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(each, array) for each in value]
    return array(value) if isinstance(value, np.ndarray) else value


def _decode(value: Any, kind: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _decode(value, arguments[0])
    if kind is np.ndarray:
        return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"])
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(value[name.lstrip("_")], hint) for name, hint in hints.items()})
    if origin is dict:
        return {key: _decode(each, arguments[1]) for key, each in value.items()}
    if origin in (list, tuple):
        return origin(_decode(each, arguments[0]) for each in value)
    if not isinstance(value, int | float if kind is float else kind) or (kind is float and not math.isfinite(value)):
        raise TypeError(f"{value!r} is not a {kind.__name__}")
    return kind(value)


def checksum(result: Result, without: Collection[str] = ()) -> str:
    content = {key: value for key, value in _encode(result, _pack).items() if key not in without}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _from_format_1(content: dict[str, Any]) -> Result:
    """Format 1 lacks some fields, and its checksum covers only the others."""
    added: dict[str, Any] = {"computation": 1, "terms": [], "checks": [], "caution": []}
    result = _decode(content | added, Result)
    intact = result._checksum == checksum(result, without=added)
    result = dataclasses.replace(result, terms=result.breakdown.terms() if result.breakdown else ())
    return dataclasses.replace(result, _checksum=checksum(result)) if intact else result


def overview(result: Result) -> dict[str, Any]:
    plain = _encode(dataclasses.replace(result, _certificates={}, history=()), np.ndarray.tolist)
    del plain["certificates"]
    return plain | {"history": [step.f_max for step in result.history]}


def save_result(result: Result, path: PathLike) -> None:
    check_target(path, signature=SIGNATURE)
    # A loaded result keeps the checksum it came with, so that saving it again cannot hide an edit.
    content = {"kind": KIND, "format": FORMAT, "checksum": result._checksum or checksum(result)}
    write_atomically(path, json.dumps(content | _encode(result, _pack), indent=1, allow_nan=False).encode())


def load_result(path: PathLike) -> Result:
    """Read a file written by `Result.save` or `--save`."""
    raw = read_bytes(path)
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise InputError(f"{path}: this is not a whole saved result. Give a file written with --save.")
    if content.get("format") not in (1, FORMAT):
        raise InputError(f"{path}: the result has format {content.get('format')!r}, not {FORMAT}. Upgrade dpjax.")
    try:
        # Only a result that was never saved has no checksum.
        content["checksum"] = content.get("checksum") or "missing"
        return _from_format_1(content) if content["format"] == 1 else _decode(content, Result)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path}: the result is damaged ({error}). Restore it, or compute it again.") from None
