"""Studies drawn from real measurements. REAL_DATA names their folder: they are not part of this project.

docs/benchmarks.md credits them. Every signal was measured together, so the true failure rate is known.
"""

import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

import dpjax
from dpjax.problems import Problem

Columns = dict[str, np.ndarray]


class Rig(NamedTuple):
    file: str
    parts: dict[str, tuple[list[str], list[str]]]  # in the order in which they run
    signal: str
    limit: float
    side: str = "above"

    def failure(self, rate: float | None = None) -> dpjax.Failure:
        """`rate` moves the limit to where that share fails."""
        limit = self.limit
        if rate is not None:
            limit = float(np.quantile(measurements(self.file)[self.signal], 1 - rate if self.side == "above" else rate))
        return dpjax.Failure(self.signal, **{self.side: limit})  # type: ignore[arg-type]


RIGS = {
    "light_tunnel": Rig(
        "light_tunnel.csv",
        {
            "source": (["red", "green", "blue"], ["ir_1"]),
            "tunnel": (["ir_1"], ["ir_2"]),
            "polarisers": (["ir_2", "pol_1", "pol_2"], ["ir_3"]),
        },
        "ir_3",
        935.0,
    ),
    "hydraulic": Rig(
        "hydraulic.csv",
        {"circuit": (["TS1", "leak", "valve"], ["FS1", "PS1"]), "motor": (["FS1", "PS1"], ["EPS1"])},
        "EPS1",
        2640.0,
    ),
    "car_engine": Rig(
        "car_engine.csv",
        {
            "drive": (["speed", "pedal"], ["rpm"]),
            "manifold": (["rpm", "pedal"], ["map"]),
            "intake": (["map", "rpm", "ambient"], ["maf"]),
        },
        "maf",
        80.0,
    ),
    "turbine": Rig(
        "turbine_2012.csv",
        {
            "compressor": (["AT", "AP", "TEY"], ["CDP"]),
            "combustor": (["AT", "CDP"], ["TIT"]),
            "exhaust": (["AT", "AH", "TIT"], ["NOX"]),
        },
        "NOX",
        100.0,
    ),
    "power_plant": Rig(
        "power_plant.csv",
        {
            "condenser": (["temperature", "pressure", "humidity"], ["vacuum"]),
            "generator": (["temperature", "pressure", "humidity", "vacuum"], ["energy"]),
        },
        "energy",
        428.0,
        "below",
    ),
}
_TRAINING_ROWS, _RUNS, _FIELD_ROWS, _MOST_ROWS = 200, 500, 5_000, 1_000


def available() -> bool:
    return "REAL_DATA" in os.environ


@functools.cache
def measurements(file: str) -> Columns:
    table = np.genfromtxt(Path(os.environ["REAL_DATA"], file), delimiter=",", names=True)
    return {name: table[name] for name in table.dtype.names or ()}


def rows_of(table: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in table.items()}


def simulate(rig: Rig, training: Columns, rng: np.random.Generator, lookup: bool) -> Columns:
    """A chain of quadratic regressions with resampled residuals, run on resampled inputs.

    With `lookup`, each component instead returns one of its five nearest training rows, which keeps clusters.
    """
    runs = rows_of(training, rng.integers(len(training[rig.signal]), size=_RUNS))

    def terms(table: Columns, inputs: list[str]) -> np.ndarray:
        scaled = [(table[name] - training[name].mean()) / (training[name].std() or 1.0) for name in inputs]
        products = [a * b for index, a in enumerate(scaled) for b in scaled[index:]]
        return np.column_stack([np.ones(len(scaled[0])), *scaled, *products])

    for inputs, outputs in rig.parts.values():
        if lookup:
            known, asked = (terms(table, inputs)[:, 1 : 1 + len(inputs)] for table in (training, runs))
            donors = KDTree(known).query(asked, 5)[1][np.arange(_RUNS), rng.integers(5, size=_RUNS)]
            runs |= {output: training[output][donors] for output in outputs}
            continue
        for output in outputs:
            coefficients = np.linalg.lstsq(terms(training, inputs), training[output])[0]
            residuals = training[output] - terms(training, inputs) @ coefficients
            runs[output] = terms(runs, inputs) @ coefficients + rng.choice(residuals, _RUNS)
    return runs


def real_problem(
    name: str,
    seed: int,
    rows: int = 100,
    field_rows: int | None = 100,
    rate: float | None = None,
    logged: bool = False,
    lookup: bool = False,
) -> Problem:
    """Benches, field and the simulation's training rows are separate random sets of rows.

    Without `field_rows`, the field is every row that is left. A `logged` field is a block of consecutive rows.
    The turbine's simulation is fitted to the year before.
    """
    rig, rng = RIGS[name], np.random.default_rng([seed, 80])
    table = measurements(rig.file)
    count = len(table[rig.signal])
    block = (rng.integers(count - field_rows) + np.arange(field_rows)) if logged and field_rows else np.zeros(0, int)
    free = rng.permutation(np.setdiff1d(np.arange(count), block))
    *benches, training, rest = np.split(
        free, [*rows * np.arange(1, len(rig.parts) + 1), rows * len(rig.parts) + _TRAINING_ROWS]
    )
    return _problem(name, benches, training, block if logged else rest[:field_rows], rate, lookup, rng)


def rig_problem(name: str, seed: int, rows: int, rate: float | None = None) -> Problem:
    """A shuffled field of 5,000 rows, or of all that a short table can spare beside benches of 1,000.

    Each bench, and the simulation's training rows, are drawn from the other rows.
    """
    rig, rng = RIGS[name], np.random.default_rng([seed, 86])
    count = len(measurements(rig.file)[rig.signal])
    field, rest = np.split(rng.permutation(count), [min(_FIELD_ROWS, count - _MOST_ROWS - _TRAINING_ROWS)])
    training, rest = np.split(rest, [_TRAINING_ROWS])
    benches = [rng.permutation(rest)[:rows] for _ in rig.parts]
    return _problem(name, benches, training, field, rate, False, rng)


def trips_problem(seed: int, rows: int) -> Problem:
    """The field is half of the car's trips, in their order. Benches and training rows are drawn from the others."""
    rng, trips = np.random.default_rng([seed, 87]), measurements(RIGS["car_engine"].file)["trip"]
    chosen = np.isin(trips, rng.permutation(np.unique(trips))[: len(np.unique(trips)) // 2])
    *benches, training = (rng.permutation(np.flatnonzero(~chosen))[:n] for n in (rows, rows, rows, _TRAINING_ROWS))
    return _problem("car_engine", benches, training, np.flatnonzero(chosen), None, False, rng, group="trip")


def year_problem(seed: int, rows: int) -> Problem:
    """The field is all of the turbine's hours, and is stated to be complete."""
    rng, count = np.random.default_rng([seed, 88]), len(measurements(RIGS["turbine"].file)["NOX"])
    *benches, training = (rng.permutation(count)[:rows] for _ in range(4))
    return _problem("turbine", benches, training, np.arange(count), None, False, rng, complete=True)


def panels_problem(seed: int, panels: int) -> Problem:
    """The bench is a few whole fatigue panels, and the model is the curve of one more."""
    rng, table = np.random.default_rng([seed, 89]), measurements("fatigue_panels.csv")
    modelled, *measured = rng.permutation(np.unique(table["panel"]))[: panels + 1]
    curve, bench = (rows_of(table, np.isin(table["panel"], chosen)) for chosen in (modelled, measured))
    in_use = rows_of(table, (table["crack"] >= 35) & (table["crack"] <= 47))
    panel = dpjax.Component(
        "growth",
        ["crack"],
        ["cycles"],
        dpjax.Rows(bench, group="panel"),
        model=lambda crack: np.interp(crack, curve["crack"], curve["cycles"]),
    )
    failure, field = dpjax.Failure("cycles", below=230_000), {"crack": rng.choice(in_use["crack"], _FIELD_ROWS)}
    return Problem(dpjax.Study([panel], failure, field=field), float(np.mean(failure.fails(in_use))), {}, {})


def _problem(
    name: str,
    benches: list[np.ndarray],
    training: np.ndarray,
    field: np.ndarray,
    rate: float | None,
    lookup: bool,
    rng: np.random.Generator,
    **about_field: Any,
) -> Problem:
    rig, table = RIGS[name], measurements(RIGS[name].file)
    components = [
        dpjax.Component(part, *ends, rows_of(table, chosen))
        for (part, ends), chosen in zip(rig.parts.items(), benches, strict=True)
    ]
    simulation = simulate(
        rig, measurements("turbine_2011.csv") if name == "turbine" else rows_of(table, training), rng, lookup
    )
    failure, field_rows = rig.failure(rate), dpjax.Rows(rows_of(table, field), **about_field)
    study = dpjax.Study(components, failure, simulation=simulation, field=field_rows)
    return Problem(study, float(np.mean(failure.fails(table))), {}, {})
