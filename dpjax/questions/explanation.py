"""What `explain` returns."""

import dataclasses
import itertools
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.results import summary
from dpjax.results.tables import as_csv, write_tables
from dpjax.support.atomic import PathLike
from dpjax.support.phrases import as_given, listed, percent_up, to_resolution
from dpjax.system.columns import Table

_LISTED = 12  # drivers


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explanation:
    """Why the central system fails."""

    failure: str
    f_max: float
    drivers: dict[str, float]  # each cause's share, the largest first
    where: list[str]  # sentences
    runs: Table  # typical failing ones
    by: str | None
    along: Table | None  # "from", "to" and "f_max", of the input `by`
    require: float | None
    warnings: list[str]
    _scatter: dict[str, tuple[np.ndarray, np.ndarray]]  # the leading inputs, in the failures and in the field
    _inputs: tuple[str, ...]

    @property
    def is_met_nowhere(self) -> bool:
        """Whether there is a requirement, and every F_max along the input misses it."""
        return self.require is not None and self.along is not None and self.along["f_max"].min() > self.require

    def write(self, folder: PathLike) -> list[Path]:
        """The runs as `failures.csv`, and F_max along an input as `along.csv`. No file is replaced by other content."""
        tables = {"failures.csv": self.runs} | ({"along.csv": self.along} if self.along else {})
        return write_tables(folder, {Path(folder, name): as_csv(table) for name, table in tables.items()}, self._inputs)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name[0] != "_"}
        tables = {
            key: {name: own.tolist() for name, own in plain[key].items()} for key in ("runs", "along") if plain[key]
        }
        return plain | tables

    def _span(self, first: int, last: int) -> str:
        """Of these rows of `along`."""
        assert self.along is not None
        low, high = self.along["from"][first], self.along["to"][last]
        if isinstance(low, str):
            return listed(self.along["from"][first : last + 1].tolist())
        resolution = (self.along["to"].max() - self.along["from"].min()) / 100 or abs(low) / 1e6 or 1.0
        return " to ".join(dict.fromkeys(f"{to_resolution(end, resolution):.15g}" for end in (low, high)))

    def _along(self) -> list[str]:
        assert self.along is not None and self.by is not None
        bounds = self.along["f_max"]
        rows = [(self._span(row, row), percent_up(f_max)) for row, f_max in enumerate(bounds)]
        lines = ["", summary.printable(f"F_max along {self.by}"), *summary.table((self.by, "F_max"), rows)]
        if (require := self.require) is not None:
            groups = itertools.groupby(range(len(bounds)), key=lambda row: bounds[row] <= require)
            spans = [self._span((own := list(rows))[0], own[-1]) for is_met, rows in groups if is_met]
            where = f"in the rows for {self.by} of {'; '.join(spans)}" if spans else "in none of these rows"
            lines.append(summary.printable(f"The requirement of at most {as_given(require)} is met {where}."))
        if not np.array_equal(self.along["from"], self.along["to"]):
            lines.append("Each bound holds for its range as a whole, and not at the range's worse end.")
        return lines

    def __repr__(self) -> str:
        shares = [(f"{share:.0%}", name) for name, share in list(self.drivers.items())[:_LISTED]]
        lines = [summary.printable(f"F_max = {percent_up(self.f_max)}, that {self.failure}.")]
        lines += ["", "What drives it", *summary.table(("share", "cause"), shares)] if shares else []
        lines += ["", *(textwrap.fill(summary.printable(sentence), 110) for sentence in self.where)]
        return "\n".join([*lines, *(self._along() if self.along else ()), *summary.bullets("Warnings", self.warnings)])
