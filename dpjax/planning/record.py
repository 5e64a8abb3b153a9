"""What `plan` returns, and its tables for the rig."""

import dataclasses
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.results import summary
from dpjax.results.tables import as_csv, write_tables
from dpjax.support.atomic import PathLike
from dpjax.support.phrases import percent_up, share, values


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """What to measure next. docs/planning.md describes each field."""

    method: str
    f_max: float  # the least that today's data can give
    rows: dict[str, int]  # new ones, by component
    units: dict[str, int]  # new ones, on which that component's rows are to be measured
    field_rows: int
    cost: float
    points: dict[str, dict[str, np.ndarray]]  # component -> input -> its values
    forecast: tuple[float, float]
    parameters: dict[str, float]  # the design for which it is made
    require: float | None
    reachable: bool | None  # whether `require` is likely to be met after this plan. None if that is open
    verdict: str
    warnings: list[str]
    _inputs: tuple[str, ...]

    def _files(self, folder: PathLike) -> dict[Path, bytes]:
        files: dict[Path, bytes] = {}
        for name, table in self.points.items():
            stem = re.sub(r'[<>:"/\\|?*\x00-\x1f]|^\.', "_", name)[:200]
            while any(path.stem.casefold() == stem.casefold() for path in files):
                stem += "_"
            files[Path(folder, f"{stem}.csv")] = as_csv(table)
        return files

    def write(self, folder: PathLike) -> list[Path]:
        """One `<component>.csv` each, with a column per input. No file is replaced by other content."""
        return write_tables(folder, self._files(folder), self._inputs)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: every field but the points."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in ("points", "_inputs")}

    def __repr__(self) -> str:
        counts = [(name, str(count), str(self.units[name] or "")) for name, count in self.rows.items()]
        counts.append(("(the field)", str(self.field_rows), ""))
        lines = [textwrap.fill(summary.printable(self.verdict), 110)]
        if self.parameters:
            lines.append(textwrap.fill(summary.printable(f"The plan is for {values(self.parameters)}."), 110))
        if self.cost:
            lines += ["", *summary.table(("measure", "new rows", "on new units"), counts), ""]
            lines.append(
                f"Forecast of F_max after tuning: {share(self.forecast[0], 2)} to {percent_up(self.forecast[1])}."
            )
        lines.append(f"Today's data cannot give less than {percent_up(self.f_max)}.")
        return "\n".join([*lines, *summary.bullets("Warnings", self.warnings)])
