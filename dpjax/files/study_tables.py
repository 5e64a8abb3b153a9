"""Reading all tables of one study, and what only shows when they are seen together."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dpjax.errors import InputError
from dpjax.files import text, units
from dpjax.files.sections import Entry
from dpjax.files.source import Reading, Request
from dpjax.files.tables import read_table
from dpjax.system.plausibility import code_remedy, first_code
from dpjax.system.rows import Rows


class Reader:
    """`series` gives the columns of each signal that has several. `signals` lists all, and `labels` those with text.

    The series `in_time` have their columns only in tables of whole runs.
    """

    def __init__(
        self, signals: Sequence[str], series: Mapping[str, Sequence[str]], labels: Sequence[str], in_time: Sequence[str]
    ) -> None:
        self._signals, self._series, self._labels, self._in_time = signals, series, labels, in_time
        self._units: dict[str, tuple[str, str]] = {}  # column -> its first unit, and where that stood
        self._levels: dict[str, list[tuple[Reading, set[str]]]] = {}  # by signal, each table's
        self.notes: list[str] = []
        self.objections: list[str] = []

    def read(
        self,
        entry: Entry,
        signals: Sequence[str],
        most_rows: int,
        optional: Sequence[str] = (),
        whole_runs: bool = False,
    ) -> Rows:
        series = {name: each for name, each in self._series.items() if whole_runs or name not in self._in_time}
        parts = {signal: series.get(signal, [signal]) for signal in signals}
        group = [entry.rows.group] if entry.rows.group and entry.rows.group not in parts else []
        numbers = [name for name in (entry.rows.weight, entry.rows.time) if name and name not in parts]
        names = list(dict.fromkeys(name for each in (*parts.values(), group, numbers) for name in each))
        further = {signal: self._series.get(signal, [signal]) for signal in optional}
        request = Request(
            names, [*self._signals, *names], [*self._labels, *group], most_rows, (), entry.rows.failed_values
        )
        if entry.rows.time in numbers:
            request = request._replace(time=entry.rows.time)
        found = read_table(entry.source, request._replace(optional=[*itertools.chain(*further.values())]))
        parts |= {signal: each for signal, each in further.items() if set(each) <= set(found.columns)}
        self.notes += found.notes
        self.objections += found.objections
        self._check_codes(found, entry.rows)
        for name in found.columns.keys() & self._labels:
            self._levels.setdefault(name, []).append((found, set(np.unique(found.columns[name]).tolist())))
        if not entry.ignore_units:
            self._check_units(found.place, found.units)
        table = {signal: np.hstack([found.columns[name] for name in each]) for signal, each in parts.items()}
        return dataclasses.replace(entry.rows, table=table | {name: found.columns[name] for name in (*group, *numbers)})

    @property
    def units(self) -> dict[str, str]:
        """By signal, as the first table or model that has one spells it."""
        firsts = {signal: self._series.get(signal, [signal])[0] for signal in self._signals}
        return {signal: self._units[name][0].strip("[]() ") for signal, name in firsts.items() if name in self._units}

    def _check_codes(self, found: Reading, rows: Rows) -> None:
        for name, values in found.columns.items():
            if coded := first_code(values, [*rows.real_values, *rows.failed_values]):
                row = coded[0] + 1 if found.rows is None else found.rows[coded[0]]
                remedy = code_remedy(coded[1], '{{ path = "table.csv", {} }}')
                self.objections.append(f"{found.place}, row {row}, column {name!r}: {remedy}")

    def check_levels(self) -> None:
        """Once all tables are read. A level that a wrong code page has garbled is one that the others lack."""
        for name, tables in self._levels.items():
            certain = set[str]().union(*(levels for table, levels in tables if table.is_certain))
            doubtful = [(table, levels) for table, levels in tables if not table.is_certain]
            # Two tables that are garbled alike match each other. That proves nothing if a Unicode table has a level
            # such as "зима" that neither has.
            is_unmatched = any(not level.isascii() for level in certain.difference(*(own for _, own in doubtful)))
            for table, levels in doubtful:
                alike = [] if is_unmatched else [own for other, own in doubtful if other is not table]
                for level in sorted(levels.difference(certain, *alike)):
                    if not level.isascii():
                        raise InputError(
                            f"{table.place}: the level {level!r} of {name!r} matches no other table's, and the file is "
                            f'not in UTF-8. {text.REMEDY} If the level is right as shown, state "cp1252".'
                        )

    def compare_model(self, path: Path, stated: Mapping[str, Sequence[str]]) -> None:
        """Its units, with those of the tables and of the models before it. A signal has one, or one per column."""
        for signal, own in stated.items():
            names = self._series.get(signal, [signal])
            pairs = zip(names, own if len(own) > 1 else [*own] * len(names), strict=False)
            self._check_units(str(path), {name: unit for name, unit in pairs if units.canonical(unit)})

    def _check_units(self, own: str, stated: Mapping[str, str]) -> None:
        for name, unit in stated.items():
            first, place = self._units.setdefault(name, (unit, own))
            if units.disagree(first, unit):
                self.objections.append(
                    f"{own}: {name!r} is in {unit} here, but in {first} in {place}. Units are never converted. "
                    "Convert one of them. If only its label is wrong, give that table or FMU ignore_units = true."
                )
