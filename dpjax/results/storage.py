"""The result file: JSON with a format version, from which a result loads whole."""

import base64
import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.results.result import Result
from dpjax.results.wording import claim
from dpjax.support.atomic import PathLike, check_target, read_bytes, write_atomically
from dpjax.support.sentences import Note

FORMAT = 5
KIND = "dpjax result"
SIGNATURE = f'"{KIND}"'.encode()
_HEADER = ("kind", "format", "checksum")
# Format -> the fields that the next one added, as they are for its files.
_ADDED: dict[int, dict[str, Any]] = {
    1: {"computation": 1, "terms": [], "checks": [], "caution": []},
    2: {"sketches": None},
    3: {"comparisons": []},
    4: {},  # format 5 has other keys in `hashes`
}


def _packed(value: np.ndarray | Note) -> dict[str, Any]:
    if isinstance(value, Note):
        return {"code": value.code, "values": value.values, "text": str(value)}
    return {"shape": list(value.shape), "float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}


def _plain(value: np.ndarray | Note) -> Any:
    return str(value) if isinstance(value, Note) else value.tolist()


def _encode(value: Any, leaf: Any = _packed) -> Any:
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if field.name != "_checksum"]
        return {name.lstrip("_"): _encode(getattr(value, name), leaf) for name in fields}
    if isinstance(value, dict):
        return {key: _encode(each, leaf) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(each, leaf) for each in value]
    return leaf(value) if isinstance(value, np.ndarray | Note) else value


def _unpacked(value: dict[str, Any]) -> Any:
    """The inverse of `_packed`, for each object of the JSON. Others may have a user's names as their keys."""
    if value.keys() == {"shape", "float64"} and isinstance(value["float64"], str):
        return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"])
    if value.keys() == {"code", "values", "text"} and isinstance(value["code"], str):
        try:
            return Note(value["code"], **value["values"])
        except KeyError:  # a code that has been retired
            return value["text"]
    return value


def _decode(raw: bytes, added: dict[str, Any]) -> Result:
    from pydantic import TypeAdapter

    fields = json.loads(raw, object_hook=_unpacked) | added
    private = {"_certificates": fields["certificates"], "_sketches": fields["sketches"], "_checksum": None}
    return TypeAdapter(Result).validate_python(fields | private)


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def checksum(result: Result) -> str:
    return _digest(_encode(result))


def overview(result: Result) -> dict[str, Any]:
    plain = _encode(dataclasses.replace(result, _certificates={}, history=()), _plain)
    del plain["certificates"], plain["sketches"]
    return plain | {"claim": claim(result), "history": [step.f_max for step in result.history]}


def save_result(result: Result, path: PathLike) -> None:
    check_target(path, signature=SIGNATURE)
    # A loaded result keeps the checksum it came with, so that saving it again cannot hide an edit.
    content = {"kind": KIND, "format": FORMAT, "checksum": result._checksum or checksum(result)}
    write_atomically(path, json.dumps(content | _encode(result), indent=1, allow_nan=False).encode())


def load_result(path: PathLike) -> Result:
    """Read a file written by `Result.save` or `--save`."""
    raw = read_bytes(path)
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise InputError(f"{path}: this is not a whole saved result. Give a file written with --save.")
    if content.get("format") not in (*_ADDED, FORMAT):
        raise InputError(f"{path}: the result has format {content.get('format')!r}, not {FORMAT}. Upgrade dpjax.")
    try:
        added = {
            key: value for each, fields in _ADDED.items() if each >= content["format"] for key, value in fields.items()
        }
        result = _decode(raw, added)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: the result is damaged ({cause}). Restore it, or compute it again.") from None
    if "terms" in added and result.breakdown:
        result = dataclasses.replace(result, terms=result.breakdown.terms())
    # The checksum is of the file as it was written, whatever has been added or reworded since.
    intact = content.get("checksum") == _digest({key: content[key] for key in content if key not in _HEADER})
    return dataclasses.replace(result, _checksum=checksum(result) if intact else "edited")
