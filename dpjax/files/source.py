"""Where a table is, and what reading it gives."""

import contextlib
import dataclasses
import importlib
import logging
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from dpjax import limits
from dpjax.errors import DpjaxError, InputError, MissingExtra
from dpjax.support.sentences import Note

_LONGEST = 200  # characters of what a library says


class Source(NamedTuple):
    path: Path
    sheet: str | None = None
    decimal: str | None = None
    # Names for a table without any, or the file's names -> signals.
    columns: Sequence[str] | Mapping[str, str] | None = None
    section: str | None = None  # the group, struct or channel group to read from
    align: str | None = None  # the channel onto whose times the others are held
    encoding: str | None = None

    @property
    def named(self) -> str:
        """Without its folder, since a report may be passed on."""
        return ", ".join(filter(None, (self.path.name, self.sheet, self.section)))

    @property
    def listed(self) -> Sequence[str] | None:
        return None if isinstance(self.columns, Mapping) else self.columns


class Request(NamedTuple):
    """The columns that are needed, by the file's names for them. With none, a reader surveys the first rows."""

    names: Sequence[str]
    signals: Sequence[str]  # every name in the study, so that none is taken for another in a different letter case
    labels: Collection[str]  # those that hold text
    most_rows: int
    optional: Sequence[str] = ()  # further columns, which are read where the table has them
    failed_values: Sequence[float] = ()  # which stand for a failed run, also where the file marks them as missing
    time: str | None = None  # the one of the names that may hold date-times or durations


@dataclasses.dataclass
class Reading:
    place: str
    columns: dict[str, Any] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    rows: Sequence[int] | None = None  # their numbers in the file, unless those count from 1
    is_certain: bool = True  # that its text was decoded rightly
    notes: list[str] = dataclasses.field(default_factory=list)
    objections: list[str] = dataclasses.field(default_factory=list)

    def note(self, code: str, **values: Any) -> None:
        """A result may be passed on, so it names the file without its folder."""
        self.notes.append(Note(code, file=self.place.replace("\\", "/").rpartition("/")[2], **values))


@contextlib.contextmanager
def reading(path: Path, kind: str, remedy: str = "Save it again.") -> Iterator[None]:
    """A library may fail in any way on a damaged file, even by a panic, which is no `Exception`."""
    try:
        yield
    except (DpjaxError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise InputError(
            f"{path}: the {kind} cannot be read ({str(error)[:_LONGEST] or type(error).__name__}). {remedy}"
        ) from None


@contextlib.contextmanager
def overheard(library: str | None) -> Iterator[list[str]]:
    """What a reading library warns of, logs or prints meanwhile. None of it reaches the terminal."""
    said: list[str] = []

    def hear(text: Any, *_: Any) -> bool:
        lines = [line for line in str(text).splitlines() if line.strip()]
        said.extend([" ".join(" ".join(lines[:1] + lines[1:][-1:]).split())[:_LONGEST]] if lines else [])
        return False

    def hear_record(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING and hear(record.getMessage())

    with contextlib.suppress(ImportError):  # its opener names the extra
        importlib.import_module(library or "logging")
    loggers = [logging.getLogger(name) for name in [*logging.root.manager.loggerDict] if name.split(".")[0] == library]
    with contextlib.ExitStack() as stack:
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.NOTSET)
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeFilter, hear_record)
            logger.setLevel(logging.WARNING)
            logger.addFilter(hear_record)
        stack.enter_context(warnings.catch_warnings(action="always"))
        warnings.showwarning = hear  # type: ignore[assignment]
        # These speak of the library's code, and not of the file.
        for kind in (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", kind)
        stack.enter_context(contextlib.redirect_stdout(SimpleNamespace(write=hear, flush=lambda: None)))  # type: ignore[type-var]
        stack.enter_context(np.errstate(all="ignore"))  # a cell that is no number is named later
        yield said


def cut_off(path: Path, kind: str) -> str:
    return f"{path}: the {kind} file is cut off, and its last runs may be the failures. Export it again."


def check_size(path: Path, size: float) -> None:
    """Of what a reader is about to unpack, in bytes."""
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"{path}: it unpacks to over {limits.UNPACKED_BYTES // 10**6} MB, the limit. "
            "Give fewer rows or shorter series."
        )


def optional(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtra(
            f"{what} needs the extra {extra!r}. In the dpjax checkout, run: pip install '.[{extra}]'"
        ) from None
