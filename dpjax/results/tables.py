"""Tables that go to a rig."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.support.atomic import PathLike, check_target, make_folder, write_atomically
from dpjax.system import categories
from dpjax.system.columns import Table
from dpjax.system.study import Study

_FORMULA = re.compile(r"[=+\-@\t\r]")


def for_people(table: Table, study: Study) -> Table:
    """With levels as their labels, and a single number per row as a plain column."""
    decoded = categories.decoded(table, study.levels)
    return {signal: values[:, 0] if values.shape[1] == 1 else values for signal, values in decoded.items()}


def _cell(value: Any) -> str:
    """A spreadsheet would run text that begins like a formula. A leading space keeps it text, and is not read back."""
    if not isinstance(value, str):
        return f"{value:.10g}"
    return f" {value}" if _FORMULA.match(value) and not re.fullmatch(r"-[\d.]+", value) else value


def as_csv(table: Table) -> bytes:
    columns: dict[str, np.ndarray] = {}
    for signal, values in table.items():
        labels = [signal] if values.ndim == 1 else [f"{signal}[{index}]" for index in range(values.shape[1])]
        columns |= zip(labels, np.atleast_2d(values.T), strict=True)
    text, rows = io.StringIO(), zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([map(_cell, row) for row in (columns, *rows)])
    return text.getvalue().encode()


def write_tables(folder: PathLike, files: Mapping[Path, bytes], inputs: Iterable[PathLike]) -> list[Path]:
    """No file is replaced by other content, since an earlier one may have had readings written into it."""
    make_folder(folder)
    for path, content in files.items():
        check_target(path, inputs)
        if path.exists() and (not path.is_file() or path.read_bytes() != content):
            raise InputError(f"{path}: this file exists, and may hold measurements. Name a new folder.")
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)
