"""`dpjax init`: a commented study file for a folder of tables, or a worked example."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpjax.errors import InputError, quoted
from dpjax.files.tables import SUFFIXES, survey
from dpjax.support.atomic import write_atomically
from dpjax.system.columns import stack, without_unit


class _Table(NamedTuple):
    name: str
    source: str  # as TOML
    columns: list[str]


class _Part(NamedTuple):
    table: _Table
    inputs: list[str]
    outputs: list[str]


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _table_files(folder: Path) -> list[Path]:
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in files if path.suffix.lower() in SUFFIXES and not path.name.startswith((".", "~$"))]


def _find_tables(folder: Path) -> list[_Table]:
    tables = []
    for path in _table_files(folder):
        sheets = {sheet: names for sheet, names in survey(path).items() if names}
        for sheet, names in sheets.items():
            alone = sheet is None or len(sheets) == 1
            source = _toml(path.name) if alone else f"{{ path = {_toml(path.name)}, sheet = {_toml(str(sheet))} }}"
            tables.append(
                _Table(path.stem if alone else str(sheet), source, [without_unit(name) or name for name in names])
            )
    return tables


def _take(tables: list[_Table], pattern: str, role: str, folder: Path) -> _Table:
    named = [table for table in tables if re.search(pattern, table.name, re.IGNORECASE)]
    if len(named) != 1:
        raise InputError(
            f"{folder}: {len(named)} of the tables {quoted(t.name for t in tables)} are named like the {role}. "
            f"Name exactly one file or sheet {role!r}."
        )
    tables.remove(named[0])
    return named[0]


def _connect(benches: list[_Table], simulation: _Table, field: _Table) -> tuple[list[_Part], list[_Table]]:
    """The parts, each producing those of its columns that nothing before it has; and the tables left over."""
    spelling = {name.casefold(): name for name in simulation.columns}

    def signals(table: _Table) -> list[str]:
        found = (name if name in simulation.columns else spelling.get(name.casefold()) for name in table.columns)
        return [name for name in found if name is not None]

    # A column that every table has, and calls by such a name, numbers the rows.
    counters = {
        name for name in simulation.columns if re.fullmatch(r"id|index|no\.?|nr\.?|run|row|#", name, re.IGNORECASE)
    }
    known, waiting = set(signals(field)) - counters, list(benches)
    parts: list[_Part] = []
    while True:
        options = [
            _Part(
                table,
                [s for s in signals(table) if s in known],
                [s for s in signals(table) if s not in known | counters],
            )
            for table in waiting
        ]
        options = [part for part in options if part.inputs and part.outputs]
        if not options:
            return parts, waiting
        parts.append(min(options, key=lambda part: len(part.outputs)))
        known.update(parts[-1].outputs)
        waiting.remove(parts[-1].table)


def _study_text(folder: Path, signal: str | None, above: float | None, below: float | None) -> str:
    tables = _find_tables(folder)
    simulation, field = (
        _take(tables, "^sim|simul", "simulation", folder),
        _take(tables, "field|^feld", "field", folder),
    )
    parts, left_over = _connect(tables, simulation, field)
    if not parts:
        raise InputError(
            f"{folder}: no table links the field's columns to further columns of the simulation. "
            "Add one table per component, with the same column names as in the simulation."
        )
    stated = [f"{key} = {value!r}" for key, value in (("above", above), ("below", below)) if value is not None]
    lines = [
        "# A dpjax study. Paths are relative to this file. Run `dpjax check` on it, then `dpjax tune`.",
        "format = 1",
        f"simulation = {simulation.source}  # one row per simulated run, one column per signal",
        f"field = {field.source}  # real-world samples of the system inputs",
        "",
        "# The system fails when this signal passes the limit: `above`, `below`, or both for a band.",
        "[failure]",
        f"signal = {_toml(signal or parts[-1].outputs[-1])}",
        *(stated or ["# above = 100.0  # <- remove the first # and enter your limit"]),
        "",
        "# One section per component. `data` holds bench measurements of that component alone.",
        "# Inputs and outputs were inferred from the column names. Check them.",
    ]
    taken = {"input", "output"}
    for part in parts:
        name = part.table.name.replace("->", "_")
        while name in taken:
            name += "_bench"
        taken.add(name)
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
        lines += [f"[components.{key}]", f"inputs = {_toml(part.inputs)}", f"outputs = {_toml(part.outputs)}"]
        lines += [
            f"data = {part.table.source}",
            "# repeats = true  # if rows with equal inputs are repeated measurements",
            "",
        ]
    lines += [f"# Not used, since it adds no signal of the simulation: {table.source}" for table in left_over]
    return "\n".join(lines).rstrip() + "\n"


def _write_example(folder: Path) -> float:
    from dpjax.problems import example

    study = example().study
    for name, table in ({"simulation": study.simulation, "field": study.field} | study.benches).items():
        rows = [",".join(table), *(",".join(map(repr, row)) for row in np.round(stack(table, list(table)), 6).tolist())]
        write_atomically(folder / f"{name}.csv", "\n".join([*rows, ""]).encode())
    return study.failure.above  # type: ignore[union-attr,return-value]


def write_study(
    folder: Path, example: bool, signal: str | None, above: float | None, below: float | None
) -> tuple[Path, bool]:
    """The study file's path, and whether it has its limit. A folder without tables gets the example."""
    target = folder / "study.toml"
    if target.exists() or (example and _table_files(folder)):
        raise InputError(
            f"{folder}: it already holds a study or tables, and nothing is overwritten. Name a new folder."
        )
    if not _table_files(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be made ({error.strerror}). Name another folder.") from None
        limit = _write_example(folder)
        above = limit if above is None and below is None else above
    write_atomically(target, _study_text(folder, signal, above, below).encode())
    return target, above is not None or below is not None
