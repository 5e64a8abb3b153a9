"""`dpjax init`: a commented study file for a folder of tables, or a worked example."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpjax.errors import InputError, MissingExtra, quoted
from dpjax.files.examples import WITH_MODELS, write_example
from dpjax.files.tables import survey
from dpjax.files.units import signal_name
from dpjax.results.summary import printable
from dpjax.support.atomic import make_folder, write_atomically

# Files that are no tables, and that a folder may hold without `init` asking about them.
_OTHER = re.compile(r"\.(md|rst|py|toml|ipynb|pdf|html|png|jpg|svg|docx|fmu|tdms_index)", re.IGNORECASE)
_OTHER_NAMES = re.compile(r"(readme|license|licence|makefile|notice)(\.txt)?|\..*|~\$.*", re.IGNORECASE)
_COUNTER = re.compile(r"id|index|no\.?|nr\.?|run|row|#|record|\w+[ _-](id|no\.?|nr\.?)", re.IGNORECASE)
_CLOCK = re.compile(r"t|time|zeit|timestamp|x_value|sample|step|iter\w*|count\w*|case|trial", re.IGNORECASE)
_NUMBER = r"([ _-]?(id|no\.?|nr\.?|number))?"
_UNIT = re.compile(rf"(serial|s/?n|seriennummer|unit|specimen|panel|cell|part|device|dut){_NUMBER}", re.IGNORECASE)
_SIMULATION, _FIELD = "^sim|simul", "field|^feld"
_SYSTEM_TESTS = "^system[ _-]?(test|run)s?$"
_MOST_LEVELS = 20  # of a text column that is taken for categorical


class _Table(NamedTuple):
    name: str
    location: dict[str, str]  # its path, and any sheet or group within that file
    cells: dict[str, list[Any]]  # the first ones, by the name of the signal

    @property
    def keys(self) -> list[str]:
        """Its location, as TOML."""
        return [f"{key} = {_toml(value)}" for key, value in self.location.items()]

    @property
    def source(self) -> str:
        """The same, as one value."""
        return f"{{ {', '.join(self.keys)} }}" if len(self.location) > 1 else _toml(self.location["path"])

    @property
    def columns(self) -> list[str]:
        """Those that hold numbers or a few levels."""
        return [
            name
            for name, cells in self.cells.items()
            if _is_numeric(cells) or 1 < len(set(map(str, cells))) <= min(_MOST_LEVELS, len(cells) / 3)
        ]


def _is_numeric(cells: list[Any]) -> bool:
    return 2 * sum(isinstance(cell, int | float) for cell in cells) >= max(len(cells), 1)


def _counts_rows(name: str, tables: list["_Table"]) -> bool:
    """By its name, or because it rises by one, or like a clock, in every table that has it."""
    found = [
        np.diff(np.array(t.cells[name], object))
        for t in tables
        if name in t.cells and all(isinstance(c, int | float) for c in t.cells[name])
    ]
    rising = len(found) > 1 and all(len(steps) > 1 and np.all(steps > 0) for steps in found)
    by_one = rising and all(np.all(steps == 1) for steps in found)
    return bool(_COUNTER.fullmatch(name) or by_one or rising and _CLOCK.fullmatch(name) and name != "T")


def _repeats_labels(cells: list[Any]) -> bool:
    """Whether they are texts or whole numbers, each of which stands in several rows."""
    are_labels = all(isinstance(cell, str) or (isinstance(cell, int | float) and cell % 1 == 0) for cell in cells)
    return are_labels and 1 < len(set(cells)) <= len(cells) / 2


class _Part(NamedTuple):
    table: _Table
    inputs: list[str]
    outputs: list[str]


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _table_files(folder: Path) -> list[Path]:
    """Any file may be a table, whatever it is called."""
    files = sorted(path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else []
    return [path for path in files if not _OTHER.fullmatch(path.suffix) and not _OTHER_NAMES.fullmatch(path.name)]


def _find_tables(folder: Path, remarks: list[str]) -> list[_Table]:
    tables = []
    for path in _table_files(folder):
        try:
            found = {key: cells for key, cells in survey(path).items() if any(map(_is_numeric, cells.values()))}
        except InputError as error:
            if re.search(f"{_SIMULATION}|{_FIELD}", path.stem, re.IGNORECASE) or isinstance(error, MissingExtra):
                raise
            found = {}
        # Sections that share no channel are parts of one recording.
        names = [name for cells in found.values() for name in cells]
        if len(found) > 1 and all(key and key[0] == "section" for key in found) and len(set(names)) == len(names):
            found = {None: {name: column for cells in found.values() for name, column in cells.items()}}
        if not found:
            remarks.append(f"{path.name} is not used, since no table with a header was found in it.")
        for key, cells in found.items():
            stem, location = path.stem, {"path": path.name}
            if key is not None and len(found) > 1:
                stem, location[key[0]] = key[1], key[1]
            tables.append(_Table(stem, location, {signal_name(name): each for name, each in cells.items()}))
    return tables


def _take(tables: list[_Table], pattern: str, role: str, folder: Path) -> _Table:
    named = [table for table in tables if re.search(pattern, table.name, re.IGNORECASE)]
    if len(named) != 1:
        raise InputError(
            f"{folder}: {len(named)} of the tables {quoted(t.name for t in tables)} are named like the {role}. "
            f"Name exactly one file or sheet {role!r}, and give it a header row. For an example, name a new folder."
        )
    tables.remove(named[0])
    return named[0]


def _all_columns(tables: list[_Table]) -> _Table:
    """What stands in for a simulation, as the list of signals. Each has the spelling that it has first."""
    firsts: dict[str, tuple[str, list[Any]]] = {}
    for table in tables:
        for name in table.columns:
            firsts.setdefault(name.casefold(), (name, table.cells[name]))
    return _Table("", {}, dict(firsts.values()))


def _connect(
    benches: list[_Table], simulation: _Table, field: _Table, counters: set[str]
) -> tuple[list[_Part], list[_Table]]:
    """The parts, each producing those of its columns that nothing before it has; and the tables left over."""
    spelling = {name.casefold(): name for name in simulation.columns}

    def signals(table: _Table) -> list[str]:
        found = (name if name in simulation.columns else spelling.get(name.casefold()) for name in table.columns)
        return [name for name in found if name is not None]

    known, waiting = set(signals(field)) - counters, list(benches)
    parts: list[_Part] = []
    while True:
        taken = known | counters
        options = [
            _Part(t, [s for s in signals(t) if s in known], [s for s in signals(t) if s not in taken]) for t in waiting
        ]
        options = [part for part in options if part.inputs and part.outputs]
        if not options:
            return parts, waiting
        parts.append(min(options, key=lambda part: len(part.outputs)))
        known.update(parts[-1].outputs)
        waiting.remove(parts[-1].table)


def _names(parts: list[_Part]) -> list[str]:
    taken = ["input", "output"]
    for part in parts:
        name = part.table.name.replace("->", "_")
        while name in taken:
            name += "_bench"
        taken.append(name)
    return taken[2:]


def _shared_noise(names: list[str]) -> list[str]:
    question = "# Do components share a supply, a temperature or another cause of noise?"
    return [question, f"# shared_noise = [{_toml(names[:2])}]"] if len(names) > 1 else []


def _data_lines(part: _Part, group: str | None, left_out: list[str]) -> list[str]:
    """With a line for each key, so that each can be switched on alone.

    A column that is named like a unit is taken for the group. Any other that could be one, such as a day or a
    batch, is only proposed: many days on one unit say nothing of the next.
    """
    lines = [f"data.{key}" for key in part.table.keys]
    if group is not None:
        lines.append(f"data.group = {_toml(group)}  # real use meets other units than these")
    else:
        likely = next((name for name in left_out if _repeats_labels(part.table.cells[name])), "serial")
        lines.append(
            f"# data.group = {_toml(likely)}  # Are the rows of several units? Else the bound is about these alone."
        )
    return [
        *lines,
        "# data.averaged = 10  # Is each row the mean of several readings?",
        f"# data.accuracy = {{ {_toml(part.outputs[0])} = 0.1 }}  # May a sensor be off?",
        "# data.real_values = [0.0]  # Does an output really stop at some value, where a sensor might clip?",
    ]


def _study_text(folder: Path, signal: str | None, above: float | None, below: float | None, remarks: list[str]) -> str:
    tables = _find_tables(folder, remarks)
    counters = {name for table in tables for name in table.cells if _counts_rows(name, tables)}
    is_simulated = any(re.search(_SIMULATION, table.name, re.IGNORECASE) for table in tables)
    simulation = _take(tables, _SIMULATION, "simulation", folder) if is_simulated else _all_columns(tables)
    field = _take(tables, _FIELD, "field", folder)
    runs = [table for table in tables if re.search(_SYSTEM_TESTS, table.name, re.IGNORECASE)][:1]
    signals = {name.casefold() for name in (simulation if is_simulated else field).cells if name not in counters}
    units = {
        name for table in tables for name in table.cells if _UNIT.fullmatch(name) and name.casefold() not in signals
    }
    counters |= units
    parts, left_over = _connect([table for table in tables if table not in runs], simulation, field, counters)
    if not parts:
        raise InputError(
            f"{folder}: no table links the field's columns to further columns{' of the simulation' * is_simulated}. "
            "Add one table per component, with the same column names in all tables."
        )
    used = {name.casefold() for part in parts for name in (*part.inputs, *part.outputs)}
    left_out = [[name for name in part.table.cells if name.casefold() not in used] for part in parts]
    # Of several, the one with the fewest units gives the most cautious bound.
    groups = [
        min((name for name in own if name in units), key=lambda name: len(set(part.table.cells[name])), default=None)
        for part, own in zip(parts, left_out, strict=True)
    ]
    for part, own, group in zip(parts, left_out, groups, strict=True):
        if group is not None:
            remarks.append(f"The column {group!r} of {part.table.name} is taken to name its units. Check that.")
        for name in (name for name in own if name != group):
            reason = "is not in the simulation"
            if name in counters or name not in part.table.columns:
                reason = "counts the rows" if name in counters else "holds neither numbers nor a few levels"
            remarks.append(f"The column {name!r} of {part.table.name} is left out, since it {reason}.")
    remarks += [f"{table.source} is not used, since it adds no signal of the simulation." for table in left_over]
    if not is_simulated:
        remarks.append("No table is named like a simulation. Without one, add --method smooth to every command.")
    categorical = [
        name for name, cells in simulation.cells.items() if name.casefold() in used and not _is_numeric(cells)
    ]
    names = _names(parts)
    lines = [
        "# A dpjax study. Paths are relative to this file. Run `dpjax check` on it, then `dpjax tune`.",
        "format = 1",
        f"simulation = {simulation.source}  # one row per simulated run, one column per signal"
        if is_simulated
        else '# simulation = "simulation.csv"  # one row per simulated run. Without it, use --method smooth',
        f"field = {field.source}  # real-world samples of the system inputs",
        "# Is it a log of trips? Or the use to be judged itself, such as a duty cycle with hours per row? Then:",
        f'# field = {{ {", ".join(field.keys)}, group = "trip" }}',
        f'# field = {{ {", ".join(field.keys)}, complete = true, weight = "hours" }}',
        *[f"categorical = {_toml(categorical)}  # levels, not quantities"] * bool(categorical),
        "# Are there runs of the whole real system, even a few?",
        f"system_tests = {runs[0].source}" if runs else '# system_tests = "runs.csv"',
        *_shared_noise(names),
        "",
        "# The system fails when this signal passes the limit: `above`, `below`, or both for a band.",
        "[failure]",
        f"signal = {_toml(signal or parts[-1].outputs[-1])}",
        *(_limits(above, below) or ["# above = 100.0  # <- remove the first # and enter your limit"]),
        "",
        "# [report]  # its head",
        '# title = "Thermal release of the drive"',
        '# author = "Validation team"',
        '# requirement = "REQ-12"',
        "",
        "# Is an input chosen, and not sampled, such as a size or a gain? `dpjax optimize` can then choose it.",
        "# [parameters]",
        "# gain = { value = 1.0, range = [0.2, 3.0], cost = 2.0 }",
        "",
        "# One section per component. `data` holds bench measurements of that component alone.",
        "# Inputs and outputs were inferred from the column names. Check them.",
    ]
    for name, part, group, own in zip(names, parts, groups, left_out, strict=True):
        key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
        lines += [f"[components.{key}]", f"inputs = {_toml(part.inputs)}", f"outputs = {_toml(part.outputs)}"]
        lines += [
            *_data_lines(part, group, own),
            f"# spread = {{ {_toml(part.outputs[0])} = 0.5 }}  # Does a data sheet give the deviation between units?",
            "# repeats = true  # Are rows with equal inputs repeated measurements?",
            "# calibrated = true  # Was its model fitted to these rows?",
            "# exact = true  # Is its model the part itself, as software is? Then it needs `model`, and no data.",
        ]
        if (fmu := f"{part.table.name}.fmu") in (each.name for each in folder.iterdir()):
            lines.append(f"# model = {{ fmu = {_toml(fmu)}, stop_time = 1.0 }}  # needs --run-models")
        lines.append("")
    lines += [f"# {printable(remark)}" for remark in remarks]
    return "\n".join(lines).rstrip() + "\n"


def _limits(above: float | None, below: float | None) -> list[str]:
    return [f"{key} = {value!r}" for key, value in (("above", above), ("below", below)) if value is not None]


def write_study(
    folder: Path, example: str | None, signal: str | None, above: float | None, below: float | None
) -> tuple[Path, bool, list[str]]:
    """Its path, whether it has its limit, and what was left out. A folder without tables gets the plain example."""
    target, with_models = folder / "study.toml", WITH_MODELS.get(example or "")
    remarks: list[str] = []
    if target.exists() or (with_models and (folder / "models.py").exists()) or (example and _table_files(folder)):
        raise InputError(
            f"{folder}: it already holds a study or tables, and nothing is overwritten. Name a new folder."
        )
    if not _table_files(folder):
        make_folder(folder)
        remarks.append("These tables are made up, as a worked example.")
        if with_models:
            write_atomically(target, with_models(folder, _limits(above, below)).encode())
            return target, True, remarks
        limit = write_example(folder)
        above = limit if above is None and below is None else above
    write_atomically(target, _study_text(folder, signal, above, below, remarks).encode())
    return target, above is not None or below is not None, remarks
