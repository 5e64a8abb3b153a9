"""A line on the terminal for work that turns out to take long. Its clock runs on while a solver is busy."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

_QUIET_SECONDS = 2.0  # before the line shows, and between its updates
_wanted: contextvars.ContextVar[bool | None] = contextvars.ContextVar("wanted", default=None)


@contextlib.contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """`None` shows progress on a terminal."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextlib.contextmanager
def working(what: str, total: int | None = None, unit: str = "") -> Iterator[Callable[[int], object]]:
    """Gives a function that is told how many more of the `total` are done."""
    form = "{desc}: " + f"{{n}} of {{total}} {unit}, " * (total is not None) + "{elapsed}"
    disable, ended = None if (wanted := _wanted.get()) is None else not wanted, threading.Event()
    with tqdm(desc=what, total=total, leave=False, disable=disable, delay=_QUIET_SECONDS, bar_format=form) as bar:

        def tick() -> None:
            while not ended.wait(_QUIET_SECONDS):
                bar.miniters = 0
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        if not bar.disable:
            clock.start()
        try:
            yield bar.update
        finally:
            ended.set()
            if clock.is_alive():
                clock.join()
