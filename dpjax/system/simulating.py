"""Running the components' models, for a study's table of simulated runs."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpjax.errors import InputError
from dpjax.system import columns
from dpjax.system.categories import Levels
from dpjax.system.columns import Table
from dpjax.system.component import Component, failed_rows, inputs_at, run_model
from dpjax.system.loop import DIVERGED, PASSES, SETTLED, Loop, at_step, first_state
from dpjax.system.use import Use, typical_rows

_RUNS = 500  # as in the paper


def runs_from(field: Table, use: Use | None, components: Mapping[str, Component], needed: Sequence[str]) -> Table:
    """The field rows on which the models run, where no table of the simulation is given."""
    lacking = [f"component {name!r} has no model" for name, each in components.items() if each.model is None]
    for reason in (*lacking, *(f"the field has no {name!r}" for name in needed if name not in field)):
        raise InputError(f"there is no 'simulation', and {reason}. Give a table of simulated runs.")
    return typical_rows(field, use, _RUNS)


class Broken(NamedTuple):
    """The simulated runs in which one model has failed."""

    failed: int
    runs: int  # in all
    where: str  # the inputs of the first


class Models:
    """Runs through the components that have a model. A run ends at the first that fails in it."""

    def __init__(
        self, components: Mapping[str, Component], streams: Mapping[str, np.random.Generator], levels: Levels
    ) -> None:
        self._components = {name: each for name, each in components.items() if each.model}
        self._streams, self.levels = streams, levels
        self.broken: dict[str, Broken] = {}  # by component

    def run(self, signals: Table, runs: int) -> tuple[Table, np.ndarray]:
        """All signals of the rows in which no model fails, and those rows. They are among so many `runs`."""
        rows = np.arange(columns.row_count(signals))
        for name, part in self._components.items():
            if not len(rows):
                break
            outputs = run_model(part, signals, self._streams[name], self.levels)
            if len(failed := np.flatnonzero(lost := failed_rows(outputs))):
                where = inputs_at(part.inputs, [signals[each] for each in part.inputs], failed[0])
                before = self.broken.get(name, Broken(0, runs, where))
                self.broken[name] = before._replace(failed=before.failed + len(failed))
                if sum(each.failed for each in self.broken.values()) >= runs:
                    reason = getattr(part.model, "reason", "") or "it gives no finite number"
                    raise InputError(
                        f"no simulated run is left: the model of component {name!r} failed at {where} ({reason}). "
                        "Make it run there."
                    )
                signals, outputs, rows = columns.take(signals, ~lost), columns.take(outputs, ~lost), rows[~lost]
            signals = signals | outputs
        return signals, rows


def passes(loop: Loop, field: Table, in_time: Collection[str], models: Models) -> Table:
    """The inputs of one pass of each run through the closed loop: at evenly spread steps, or once it has settled.

    A run that diverges or does not settle keeps its first pass, so that it sets no scale. One that fails is left out.
    """
    rows, state = np.arange(columns.row_count(field)), first_state(loop, at_step(field, in_time, 0))
    last = np.full(len(rows), PASSES) if loop.steps is None else rows * 0.6180339887498949 % 1 * loop.steps
    kept = {name: values.copy() for name, values in (at_step(field, in_time, 0) | state).items()}
    scale, whole = {}, np.ones(len(rows), bool)  # type: ignore[var-annotated]
    for step in range(loop.steps or PASSES):
        inputs = columns.take(at_step(field, in_time, step), rows) | state
        try:
            signals, ran = models.run(inputs, len(whole))
        except InputError:
            raise
        except ValueError as error:
            for name in (name for name, each in inputs.items() if loop.steps and each.shape[1] > 1):
                raise InputError(
                    f"field: {name!r} has {inputs[name].shape[1]} values per row, and so is a vector, on which a model "
                    f"fails ({error}). For a series, give one value for each of the loop's {loop.steps} steps."
                ) from error
            raise
        whole[np.delete(rows, ran)] = False
        if not len(ran):
            break
        rows, inputs, state = rows[ran], columns.take(inputs, ran), columns.take(state, ran)
        after = {name: signals[output] for name, output in loop.feedback.items()}
        for name in (name for name in after if after[name].shape != state[name].shape):
            raise InputError(
                f"loop: {name!r} starts with {state[name].shape[1]} values per row, but {loop.feedback[name]!r} has "
                f"{after[name].shape[1]}. Start a vector from a field signal of its width."
            )
        scale = scale or {name: np.abs(each).max() + np.abs(state[name]).max() for name, each in after.items()}
        good = np.all([np.all(np.abs(after[name]) <= DIVERGED * (scale[name] or 1.0), axis=1) for name in after], 0)
        moves = np.any([np.any(np.abs(after[name] - state[name]) > SETTLED * scale[name], axis=1) for name in after], 0)
        going = good & (last[rows] >= step + 1) & (moves | (loop.steps is not None))
        for name, values in inputs.items():
            kept[name][rows[good & ~going]] = values[good & ~going]
        if not going.any():
            break
        rows, state = rows[going], columns.take(after, going)
    return columns.take(kept, whole)
