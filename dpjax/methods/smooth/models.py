"""A component's model: its function, or curves that were read off the simulation's table."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dpjax.evidence.features import evenly
from dpjax.methods.smooth.curves import Curve
from dpjax.methods.smooth.frames import Sample, ranked_points
from dpjax.methods.smooth.outputs import CENTRAL, Systems, calm
from dpjax.methods.smooth.parts import Part
from dpjax.system import columns
from dpjax.system.study import Study
from dpjax.system.use import typical_rows

_RUNS = 300  # of the simulation, from which a model is read

Fitter = Callable[[str, Sample], Curve]  # by the name of a fit


class Model(NamedTuple):
    study: Study
    name: str
    source: str  # "function", "table", or "none" where there is none, it is calibrated, or it does not help
    read: Mapping[int, Curve] = {}  # off the table, by column

    @property
    def is_run(self) -> bool:
        """On every field row. A loop takes millions of passes, which is too many for a model that runs row by row."""
        model = self.study.callable_model(self.name)
        return model is not None and not (self.study.loop and getattr(model, "per_row", False))

    @classmethod
    def of(cls, study: Study, name: str, needed: int, fit: Fitter) -> tuple["Model", np.ndarray | None, np.ndarray]:
        """With its outputs on the bench, and the deviations with which those are known."""
        bench, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
        doubt, function = np.zeros((len(bench), len(labels))), cls(study, name, "function")
        if study.components[name].calibrated:
            return cls(study, name, "none"), None, doubt
        runs = study.callable_model(name) and np.all(np.isfinite(values := study.modelled(name, bench)))
        if runs and function.is_run:
            return function, values, doubt
        table = typical_rows(study.simulation, None, _RUNS)
        inputs, outputs = study.inputs_of(name, table), columns.stack(table, study.outputs_of(name))
        if runs:
            pairs = (bench, inputs), (values, outputs)
            inputs, outputs = (np.vstack([evenly(each, _RUNS // 2) for each in pair]) for pair in pairs)
        if len(inputs) < needed:
            return cls(study, name, "none"), None, doubt
        read, values, point_of = {}, doubt.copy(), ranked_points(inputs)
        for column, label in enumerate(labels):
            sample = Sample(inputs, outputs[:, column], None, np.zeros(len(inputs)), point_of)
            read[column] = fit(f"table {label}", sample)
            frame = read[column].frame
            mean, variance = read[column].moments(bench, None) * (not frame.exact)
            values[:, column] = frame.warp.back(frame.offset + frame.unit * mean)
            doubt[:, column] = frame.unit * np.sqrt(variance) / frame.warp.slope(values[:, column])
        return cls(study, name, "table", read), values, doubt

    def drawn(self, used: set[int], part: Part) -> "Model":
        """For the columns whose fits use it, with the errors of having been read."""
        read = {
            i: each.drawn(part, f"table {i}", each.frame.sample.point_of) for i, each in self.read.items() if i in used
        }
        return self._replace(source=self.source if used else "none", read=read)

    def fails_unused(self, inputs: np.ndarray) -> np.ndarray | None:
        """Where its function fails in the central system, if that function's values are of no use."""
        if self.source == "function" or not self.is_run:
            return None
        values = self.study.modelled(self.name, inputs[0].reshape(-1, inputs.shape[-1]))
        return ~np.all(np.isfinite(values), axis=1).reshape(1, *inputs.shape[1:-1])

    def at(self, inputs: np.ndarray, systems: Systems) -> dict[int, np.ndarray]:
        """By column. It is NaN where the model fails."""
        if self.source == "function":
            values = self.study.modelled(self.name, inputs.reshape(-1, inputs.shape[-1]))
            return {column: each.reshape(inputs.shape[:-1]) for column, each in enumerate(values.T)}
        # Averaging a noisy table gives one smooth function, whose error the bench corrects like any model's.
        return {i: calm(each, inputs, None, CENTRAL if each.noisy > 0.5 else systems) for i, each in self.read.items()}
