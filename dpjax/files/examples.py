"""The worked examples that `dpjax init` writes."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dpjax.support.atomic import write_atomically
from dpjax.system.columns import Table, stack

_LOOP = """\
# A car follows another that brakes to rest. Run: dpjax tune study.toml --method smooth --run-models
format = 1
field = "field.csv"  # one row per manoeuvre

# The system fails if this signal passes the limit at any step.
[failure]
signal = "gap_next"
{limits}

[loop]
feedback = {feedback}  # input = the output of the step before
start = {start}  # a number, or a field signal
steps = {steps}  # leave out for a steady state
"""
_DESIGN = """\
# A heat sink to size. Run: dpjax optimize study.toml --require 1% --method smooth --run-models
format = 1
field = "field.csv"  # the power and the air's temperature in real use

[failure]
signal = "heat"
{limits}

# Inputs that are chosen. Every command takes them at their values, and `optimize` chooses within their ranges.
[parameters]
{parameters}

[components.sink]
inputs = ["power", "air", "fins", "flow"]
outputs = ["heat"]
data = "sink.csv"  # its bench has varied both parameters
model = {{ python = "models.py", function = "sink" }}
"""


def _write_tables(folder: Path, tables: Mapping[str, Table]) -> None:
    for name, table in tables.items():
        rows = [",".join(table), *(",".join(map(repr, row)) for row in np.round(stack(table, list(table)), 6).tolist())]
        write_atomically(folder / f"{name}.csv", "\n".join([*rows, ""]).encode())


def write_example(folder: Path) -> float:
    """Its tables. It returns the limit."""
    from dpjax.problems import example

    study = example().study
    _write_tables(folder, {"simulation": study.simulation, "field": study.field} | study.benches)
    return study.failure.above  # type: ignore[union-attr,return-value]


def _inline(table: Mapping[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items()) + " }"


def write_loop_example(folder: Path, limits: list[str]) -> str:
    """Its tables and models. It returns the text of its study file."""
    from dpjax.problems import car_models, loops

    study, loop = loops.example_study(), loops.CAR.loop
    _write_tables(folder, {"field": study.field} | {name: study.benches[name] for name in study.measured})
    write_atomically(folder / "models.py", inspect.getsource(car_models).encode())
    fed = {"feedback": _inline(loop.feedback), "start": _inline(loop.start), "steps": loop.steps}
    lines = [_LOOP.format(limits="\n".join(limits or [f"below = {loops.EXAMPLE_GAP}"]), **fed)]
    for name, part in loops.CAR.parts.items():
        lines += [
            f"[components.{name}]",
            f"inputs = {json.dumps(part.inputs)}",
            f"outputs = {json.dumps(part.outputs)}",
        ]
        lines += [f'model = {{ python = "models.py", function = "{name}" }}']
        lines += [f'data = "{name}.csv"  # measured alone, in open loop' if part.real else "exact = true", ""]
    return "\n".join(lines)


def write_design_example(folder: Path, limits: list[str]) -> str:
    """Its tables and model. It returns the text of its study file."""
    from dpjax.problems import sink_model, sinks

    study = sinks.heat_sink().study
    _write_tables(folder, {"field": {name: study.field[name] for name in study.sampled_inputs}} | study.benches)
    write_atomically(folder / "models.py", inspect.getsource(sink_model).encode())
    parameters = [f"{name} = {_inline(vars(own))}" for name, own in study.parameters.items()]
    return _DESIGN.format(limits="\n".join(limits or [f"above = {sinks.LIMIT}"]), parameters="\n".join(parameters))


WITH_MODELS = {"loop": write_loop_example, "parameters": write_design_example}
