"""A whole command at each size limit that the docs state, from files, under a cap on its memory."""

import dataclasses
import functools
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from benchmarks.harness.commands import run
from benchmarks.harness.records import Record
from dpjax import limits
from dpjax.files.examples import write_loop_example
from studies.files import write_study, write_table
from studies.plain import chain

CAP = 4e9  # bytes
_UNDER = 0.99  # of a limit on bytes, which a file is filled to
_PAPER = ("--method", "paper")
_MODELS = ("--method", "smooth", "--run-models")
_LAYERS = (*_PAPER, "--backend", "cvxpylayers")
_TOP = 'format = 1\nsimulation = "simulation.{0}"\nfield = "field.{0}"\n'
_UNIT = '[failure]\nsignal = "y"\nabove = 1.645\n[components.unit]\noutputs = ["y"]\ndata = "unit.{0}"\ninputs = {1}\n'


def _unit(folder: Path, draw: Callable[[int], dict], suffix: str, top: str = "", end: str = "", **rows: int) -> None:
    """One component, whose tables `draw` gives. Its output is about standard normal."""
    for name, count in ({"simulation": 500, "field": 100, "unit": 100} | rows).items():
        if suffix == "npz":
            np.savez(folder / f"{name}.npz", **draw(count))
        else:
            write_table(folder / f"{name}.csv", draw(count))
    inputs = ["x"] if end else [name for name in draw(1) if name != "y"]
    (folder / "study.toml").write_text(_TOP.format(suffix) + top + _UNIT.format(suffix, inputs) + end)


def _dimensions(folder: Path, rng: np.random.Generator) -> None:
    def draw(rows: int) -> dict:
        values = rng.normal(size=(limits.EDGE_DIMENSIONS, rows))
        return {f"x{index}": each for index, each in enumerate(values)} | {"y": values[0]}

    _unit(folder, draw, "csv", unit=1_000)


def _levels(folder: Path, rng: np.random.Generator) -> None:
    def draw(rows: int) -> dict:
        levels = rng.permutation(rows) % limits.LEVELS
        return {"mode": [f"mode {each}" for each in levels], "y": rng.normal(size=rows) + levels / 640}

    _unit(folder, draw, "csv", top='categorical = ["mode"]\n', unit=1_000)


def _series(folder: Path, rng: np.random.Generator, packed: bool = False) -> None:
    length = limits.SERIES_COLUMNS

    def draw(rows: int) -> dict:
        level = rng.normal(size=rows)
        values = level + rng.normal(size=(length, rows))
        return {"y": level} | ({"x": values.T} if packed else {f"x_{i:04}": each for i, each in enumerate(values)})

    end = '[series.x]\nembedding = "cosine"\nfeatures = 2\n' + f'columns = "x_{{0000..{length - 1}}}"\n' * (not packed)
    rows = int(_UNDER * limits.UNPACKED_BYTES / 8 / length) if packed else 500
    _unit(folder, draw, "npz" if packed else "csv", end=end, simulation=rows)


def _text(folder: Path, rng: np.random.Generator) -> None:
    """Half of the most rows, padded with columns that the study does not use, below the longest preamble."""
    write_study(chain(1, simulation_rows=limits.TABLE_ROWS // 2), folder)
    header, *rows = (folder / "simulation.csv").read_text().splitlines()
    spare = int(_UNDER * limits.FILE_BYTES - (folder / "simulation.csv").stat().st_size) // len(rows) // 9
    with (folder / "simulation.csv").open("w") as file:
        file.write("a line of the logger's settings\n" * (limits.HEADER_ROWS - 1))
        file.write(header + "".join(f",spare{index}" for index in range(spare)) + "\n")
        file.writelines(row + f",{rng.random():.6f}" * spare + "\n" for row in rows)


def _workbook(folder: Path, rng: np.random.Generator) -> None:
    """As many cells as the sheet's unpacked text may hold."""
    study = chain(1, simulation_rows=limits.TABLE_ROWS // 2)
    path, book = write_study(study, folder), openpyxl.Workbook(write_only=True)
    sheet, spare = book.create_sheet(), 77  # at 50 bytes per cell
    sheet.append([*study.simulation, *(f"spare{index}" for index in range(spare))])
    for row in np.hstack(list(study.simulation.values())):
        sheet.append([*row.tolist(), *rng.random(spare).tolist()])
    book.save(folder / "simulation.xlsx")
    path.write_text(path.read_text().replace("simulation.csv", "simulation.xlsx"))


def _system_tests(folder: Path, rng: np.random.Generator) -> None:
    def draw(rows: int) -> dict:
        x = rng.normal(size=rows)
        return {"x": x, "y": x + 0.1 * rng.normal(size=rows)}

    _unit(folder, draw, "csv", top='system_tests = "runs.csv"\n', field=20_000, runs=limits.SYSTEM_TESTS)


def _shifted(folder: Path, rng: np.random.Generator) -> None:
    """A hard program for SCS: the output equals the input, and the field lies 0.3 beside the bench."""
    _unit(folder, lambda rows: dict.fromkeys("xy", rng.normal(size=rows)), "csv", unit=300)
    write_table(folder / "field.csv", {"x": rng.normal(0.3, size=100)})


def _long_loop(folder: Path, rng: np.random.Generator) -> None:
    """The car of the closed-loop example."""
    text = re.sub(r"(?m)^steps = \d+", f"steps = {limits.LOOP_STEPS}", write_loop_example(folder, []))
    (folder / "study.toml").write_text(text)


def _exact(folder: Path, inputs: list[str], outputs: list[str], body: str, sections: str) -> None:
    """One exact component, in a standard normal field."""
    (folder / "models.py").write_text(f"def part(x, *others):\n    return {body}\n")
    (folder / "study.toml").write_text(
        f'format = 1\n[distributions]\nx = {{ type = "norm" }}\n{sections}\n[components.part]\nexact = true\n'
        f'inputs = {["x", *inputs]}\noutputs = {outputs}\nmodel = {{ python = "models.py", function = "part" }}\n'
    )


def _parameters(folder: Path, rng: np.random.Generator) -> None:
    names = [f"p{index}" for index in range(limits.PARAMETERS)]
    lines = [f"{name} = {{ value = 1, range = [0.1, 4], cost = {rng.uniform(1, 4)} }}" for name in names]
    sections = "\n".join(["[failure]", 'signal = "y"', "above = 4", "[parameters]", *lines])
    _exact(folder, names, ["y"], "x + sum(1 / size for size in others) / len(others)", sections)


def _failure_limits(folder: Path, rng: np.random.Generator) -> None:
    names = [f"y{index}" for index in range(limits.FAILURE_LIMITS)]
    listed = ", ".join(f'{{ signal = "{name}", above = {rng.uniform(2, 3)} }}' for name in names)
    _exact(folder, [], names, f"(x,) * {len(names)}", f"[failure]\nany = [{listed}]")


def _chain(*sizes: int, failure: str = "", **rows: int) -> Callable[..., Any]:
    return lambda folder, _: write_study(chain(*sizes, **rows), folder, failure=failure)


@dataclasses.dataclass(frozen=True)
class Limit:
    label: str
    write: Callable[..., Any]
    options: tuple[str, ...] = ()
    command: str = "bound"


CASES = {
    "cvxpylayers": Limit(f"bench of {limits.CVXPYLAYERS_ROWS:,} rows", _chain(1, limits.CVXPYLAYERS_ROWS), _LAYERS),
    "cvxpylayers_300": Limit("bench of 300 rows", _chain(1, 300), _LAYERS),
    "cvxpylayers_shifted": Limit("bench of 300 rows, with y = x and the field shifted by 0.3", _shifted, _LAYERS),
    "full_sdp": Limit(f"bench of {limits.FULL_SDP_ROWS:,} rows", _chain(1, limits.FULL_SDP_ROWS), _PAPER),
    **{
        f"bench_{method}": Limit(f"bench of {limits.BENCH_ROWS:,} rows", _chain(1, limits.BENCH_ROWS), options)
        for method, options in {"default": (), "paper": _PAPER, "smooth": ("--method", "smooth")}.items()
    },
    "tables": Limit(f"simulation and field of {limits.TABLE_ROWS:,} rows", _chain(1, 100, *[limits.TABLE_ROWS] * 2)),
    "field": Limit(f"field of {limits.FIELD_ROWS:,} rows", _chain(1, 100, limits.FIELD_ROWS), ("--method", "smooth")),
    **{
        f"tests_{method}": Limit(f"{limits.SYSTEM_TESTS:,} system tests", _system_tests, options)
        for method, options in {"default": (), "smooth": ("--method", "smooth")}.items()
    },
    "components": Limit(f"{limits.COMPONENTS} components", _chain(limits.COMPONENTS)),
    "loop": Limit(f"loop of {limits.LOOP_STEPS:,} steps", _long_loop, _MODELS),
    "parameters": Limit(
        f"{limits.PARAMETERS} parameters, in `optimize`", _parameters, (*_MODELS, "--require", "1%"), "optimize"
    ),
    "limits": Limit(f"{limits.FAILURE_LIMITS} limits", _failure_limits, _MODELS),
    "dimensions": Limit(f"edge of {limits.EDGE_DIMENSIONS} dimensions", _dimensions),
    "levels": Limit(f"{limits.LEVELS} levels", _levels),
    "series": Limit(f"series of {limits.SERIES_COLUMNS:,} columns", _series),
    "grid": Limit(
        f"grid of {limits.GRID_POINTS:,} points", _chain(1, failure=f"grid_points = {limits.GRID_POINTS}"), _PAPER
    ),
    "text": Limit(f"text file of {limits.FILE_BYTES // 10**6} MB, header in row {limits.HEADER_ROWS:,}", _text),
    "workbook": Limit(f"workbook of {limits.UNPACKED_BYTES // 10**6} MB, unpacked", _workbook),
    "packed": Limit(f"arrays of {limits.UNPACKED_BYTES // 10**6} MB", functools.partial(_series, packed=True)),
}


def measure(name: str) -> Record:
    with tempfile.TemporaryDirectory() as temporary:
        folder, case = Path(temporary), CASES[name]
        case.write(folder, np.random.default_rng(0))
        largest = max(path.stat().st_size for path in folder.iterdir())
        return run(case.command, folder, *case.options, cache=folder / "cache", cap=CAP) | {"megabytes": largest / 1e6}
