"""Writing a file whole or not at all, and never over an input."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from dpjax.errors import InputError

PathLike = str | os.PathLike[str]


def same_file(a: PathLike, b: PathLike) -> bool:
    return Path(a).resolve() == Path(b).resolve() or (
        os.path.exists(a) and os.path.exists(b) and os.path.samefile(a, b)
    )


def check_target(path: PathLike, inputs: Iterable[PathLike] = (), signature: bytes | None = None) -> None:
    """Refuse a path that cannot be written, is an input, or holds something else than our own kind of file.

    `signature` is what such a file has in its first lines.
    """
    target = Path(path)
    if any(same_file(target, each) for each in inputs):
        raise InputError(f"{path}: this is one of the inputs, and dpjax never overwrites those. Choose another name.")
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"{path}: this is a folder, or its folder does not exist. Name a file in an existing folder.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: its folder is not writable. Choose another folder.")
    if signature is None or not target.exists():
        return
    if target.is_file() and target.stat().st_size:
        with target.open("rb") as existing:
            ours = signature in existing.read(400)
    else:
        ours = target.is_file()
    if not ours:
        raise InputError(f"{path}: this file exists and is not one that dpjax would replace. Choose another name.")


def make_folder(folder: PathLike) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}). Choose another folder.") from None


def write_atomically(path: PathLike, content: bytes) -> None:
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from None
    finally:
        draft.unlink(missing_ok=True)


def read_bytes(path: PathLike, most: int | None = None) -> bytes:
    try:
        if most is not None and os.path.getsize(path) > most:
            raise InputError(f"{path}: the file is larger than {most // 10**6} MB, the limit. Give a smaller one.")
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
