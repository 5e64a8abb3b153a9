"""Which model a measured component's fit starts from: its function, one read off the simulation's table, or none."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.features import evenly
from dpjax.surrogates.models import Model, OffTable, on_table
from dpjax.surrogates.paths import Paths
from dpjax.surrogates.regression import Regress, Regression
from dpjax.surrogates.streams import Streams
from dpjax.surrogates.training import Measurements
from dpjax.system import columns
from dpjax.system.study import Study
from dpjax.system.use import typical_rows

_RUNS = 300  # of the simulation, from which a model is read
_MOSTLY_NOISE = 0.5  # of a table's residuals


class OnBench(NamedTuple):
    """A model, with its outputs at the bench's rows."""

    source: str = "none"  # or "function", or "table"
    outputs: np.ndarray | None = None  # [rows, columns]
    deviations: np.ndarray | None = None  # with which those are known, if they were read
    function: Model | None = None
    read: tuple[Regression, ...] = ()  # by column

    def drawn(self, used: Collection[int], streams: Streams) -> Model | None:
        """For these columns."""
        if not (used and self.read):
            return self.function if used else None
        read = {column: self.read[column] for column in sorted(used)}
        constants = {column: own.training.scaling.offset for column, own in read.items() if own.training.model_matches}
        paths = {
            column: Paths.draw(own, streams, f"table {column}", own.training.measured.point_of)
            for column, own in read.items()
            if column not in constants
        }
        return OffTable(tuple(column for column in paths if read[column].noise_share > _MOSTLY_NOISE), paths, constants)


def is_run_on_the_field(study: Study, name: str) -> bool:
    """A loop takes millions of passes, which is too many for a model that runs row by row."""
    return not (study.loop and getattr(study.callable_model(name), "per_row", False))


def model_on_bench(study: Study, name: str, function: Model | None, needed: int, regress: Regress) -> OnBench:
    """A table must have the `needed` rows."""
    bench, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
    on_bench = None if function is None else on_table(function, bench)
    runs_there = on_bench is not None and bool(np.isfinite(on_bench).all())
    if runs_there and is_run_on_the_field(study, name):
        return OnBench("function", on_bench, function=function)
    table = typical_rows(study.simulation, None, _RUNS)
    inputs, outputs = study.inputs_of(name, table), columns.stack(table, study.outputs_of(name))
    if runs_there:
        inputs = np.vstack([evenly(bench, _RUNS // 2), evenly(inputs, _RUNS // 2)])
        outputs = np.vstack([evenly(np.asarray(on_bench), _RUNS // 2), evenly(outputs, _RUNS // 2)])
    if not study.has_model(name) or len(inputs) < needed:
        return OnBench()
    measured, read, values, deviations = Measurements.plain(inputs, outputs[:, 0]), [], [], []
    for label, column in zip(labels, outputs.T, strict=True):
        regression = regress(f"table {label}", measured._replace(values=column))
        scaling, where = regression.training.scaling, regression.locate(bench)
        mean, variance = regression.moments(where)
        read.append(regression)
        values.append(scaling.value(where.baseline, mean))
        deviations.append(scaling.unit * np.sqrt(variance) / scaling.output.derivative(values[-1]))
    return OnBench("table", np.transpose(values), np.transpose(deviations), read=tuple(read))
