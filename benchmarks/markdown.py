"""Small helpers for the published tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from benchmarks.runner import Record


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def where(records: Iterable[Record], **wanted: Any) -> list[Record]:
    return [record for record in records if all(record.get(key) == value for key, value in wanted.items())]


def title(name: str) -> str:
    return name.replace("_", " ").title()


def percent(records: Sequence[Record], key: str = "f_max") -> np.ndarray:
    """A refusal counts as 100%."""
    return np.array([100 * (1.0 if record[key] is None else record[key]) for record in records])


def invalid(records: Sequence[Record], key: str = "f_max") -> int:
    return int(np.sum(percent(records, key) < percent(records, "truth")))
