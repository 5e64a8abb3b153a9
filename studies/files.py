"""Studies as files."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

import dpjax


def write_table(path: Path, table: Any) -> None:
    pyarrow.csv.write_csv(pa.table({name: np.ravel(values) for name, values in table.items()}), path)


def write_study(study: dpjax.Study, folder: Path, failure: str = "") -> Path:
    """For scalar signals and one limit. `failure` holds further lines of that section."""
    assert isinstance(study.failure, dpjax.Failure)
    for name, table in {"simulation": study.simulation, "field": study.field, **study.benches}.items():
        write_table(folder / f"{name}.csv", table)
    lines = ["format = 1", 'simulation = "simulation.csv"', 'field = "field.csv"']
    lines += ["[failure]", f'signal = "{study.failure.signal}"', failure]
    lines += [f"{side} = {limit}" for side in ("above", "below") if (limit := getattr(study.failure, side)) is not None]
    for name, part in study.components.items():
        lines += [f"[components.{name}]", f'data = "{name}.csv"']
        lines += [f"inputs = {json.dumps(part.inputs)}", f"outputs = {json.dumps(part.outputs)}"]
    (folder / "study.toml").write_text("\n".join(lines))
    return folder / "study.toml"
