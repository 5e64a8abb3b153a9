"""The plain simulation: a study's table of simulated runs, from its components' models."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from dpjax.errors import InputError
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Feedback, Report, Response, Runs, Signal, Simulated, System
from dpjax.system import columns
from dpjax.system.categories import Levels
from dpjax.system.columns import Table
from dpjax.system.component import Component, KeptModel, call_model, checked_outputs, failed_rows, inputs_at
from dpjax.system.loop import DIVERGED, Loop, at_step, first_state
from dpjax.system.use import Use, typical_rows

_RUNS = 500  # as in the paper
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over the unit interval


def runs_from(field: Table, use: Use | None, needed: Sequence[str]) -> Table:
    """The field rows on which the models run, where no table of the simulation is given."""
    if lacking := [name for name in needed if name not in field]:
        raise InputError(
            f"there is no 'simulation', and the field has no {lacking[0]!r}. Give a table of simulated runs."
        )
    return typical_rows(field, use, _RUNS)


def feedback_of(
    loop: Loop, in_time: Collection[str], scale: np.ndarray, largest: float, offsets: np.ndarray
) -> Feedback:
    series = tuple(name for name in in_time if name not in loop.feedback)
    return Feedback(
        tuple(loop.feedback.items()), loop.steps or 0, series, scale, np.float64(DIVERGED * largest), offsets
    )


def with_start(field: Table, loop: Loop | None, in_time: Collection[str]) -> Table:
    """The inputs of `Runs`."""
    return field if loop is None else field | first_state(loop, at_step(field, in_time, 0))


class Broken(NamedTuple):
    """The simulated runs in which one model has failed."""

    failed: int
    runs: int  # in all
    where: str  # the inputs of the first


@dataclasses.dataclass
class _AsGiven:
    """A part that calls a model on the signals as the user has them: before any embedding, and with levels as text.

    It runs eagerly, in one system. Unlike any other part it keeps a record, of where the model first fails.
    """

    component: Component
    kept: KeptModel
    rng: np.random.Generator
    levels: Levels
    bench: Table  # whose rows stand in for a missing model
    first_failure: str = ""  # its inputs there

    def _outputs(self, inputs: Table, active: np.ndarray) -> Table:
        """Only the `active` rows mean anything."""
        component, rows = self.component, np.flatnonzero(active)
        if component.model is None:
            own = {name: self.bench[name] for name in component.outputs if name in self.bench}
            return columns.take(own, np.arange(len(active)) % columns.row_count(own))
        # Once all runs have ended, one still shows the outputs' widths.
        rows = rows if len(rows) else np.zeros(1, int)
        nearest = np.searchsorted(rows, np.arange(len(active))).clip(max=len(rows) - 1)
        if self.kept.in_jax:  # it would compile anew for every number of rows
            rows, nearest = rows[nearest], np.arange(len(active))
        with jax.enable_x64(self.kept.in_x64):
            returned = call_model(component, columns.take(inputs, rows), self.rng, self.levels)
        self.kept.in_jax = any(isinstance(values, jax.Array) for values in returned)
        return columns.take(checked_outputs(component, returned, len(rows), self.levels), nearest)

    def __call__(self, signals: Mapping[str, Signal], runs: Runs, draws: Draws, active: np.ndarray) -> Response:
        inputs = {name: np.asarray(signals[name].values[0]) for name in self.component.inputs}
        active = np.broadcast_to(active[0], runs.size)
        outputs = self._outputs(inputs, active)
        broken = failed_rows(outputs) & active
        if broken.any() and not self.first_failure:
            self.first_failure = inputs_at(list(inputs), list(inputs.values()), broken.argmax())
        known = {name: Signal.known(values) for name, values in outputs.items()}
        return Response(known, np.ones((1, 1)), broken[None], self.blank_report(runs.size)._replace(broken=broken))

    def blank_report(self, runs: int) -> Report:
        return Report((), np.zeros(runs, bool), np.zeros(runs, bool), ())


class PlainSimulation:
    """Runs through the components that have a model, or a bench to stand in. A run that fails is left out.

    Attributes:
        broken: By component.
    """

    def __init__(
        self,
        components: Mapping[str, Component],
        models: Mapping[str, KeptModel],
        streams: Mapping[str, np.random.Generator],
        levels: Levels,
        stand_ins: Mapping[str, Table],
    ) -> None:
        self._parts = tuple(
            _AsGiven(component, models[name], streams[name], levels, stand_ins.get(name, {}))
            for name, component in components.items()
            if component.model or name in stand_ins
        )
        self.broken: dict[str, Broken] = {}
        self._runs = 0

    def _run(self, inputs: Table, feedback: Feedback | None = None, last_step: np.ndarray | None = None) -> Simulated:
        count = columns.row_count(inputs)
        runs = Runs(inputs, np.zeros((1, count, 0)), np.zeros((count, 0)), last_step)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():  # a study may be made inside `jit`
            return simulate(System(self._parts, None, feedback), runs, CENTRAL)

    def _survivors(self, simulated: Simulated) -> np.ndarray:
        """Of the runs that were just made. The others are counted."""
        survives = ~simulated.central.uncovered
        self._runs = self._runs or len(survives)
        for part, report in zip(self._parts, simulated.central.reports, strict=True):
            if failed := int(report.broken.sum()):
                before = self.broken.get(part.component.name, Broken(0, self._runs, part.first_failure))
                self.broken[part.component.name] = before._replace(failed=before.failed + failed)
                if sum(each.failed for each in self.broken.values()) >= self._runs:
                    reason = getattr(part.component.model, "reason", "") or "it gives no finite number"
                    raise InputError(
                        f"no simulated run is left: the model of component {part.component.name!r} failed at "
                        f"{part.first_failure} ({reason}). Make it run there."
                    )
        return survives

    def completed(self, inputs: Table) -> Table:
        """All signals of one pass from these inputs."""
        simulated = self._run(inputs)
        return columns.take(dict(simulated.central.observable), self._survivors(simulated))

    def _scale(self, first: Table, loop: Loop) -> np.ndarray:
        """Of the state, from one pass that no random stream remembers."""
        states = [part.rng.bit_generator.state for part in self._parts]
        try:
            after = self._run(first).central.observable
        except InputError:
            raise
        except ValueError as error:
            if vectors := [name for name, values in first.items() if loop.steps and values.shape[1] > 1]:
                raise InputError(
                    f"field: {vectors[0]!r} has {first[vectors[0]].shape[1]} values per row, and so is a vector, on "
                    f"which a model fails ({error}). For a series, give one value for each of the loop's "
                    f"{loop.steps} steps."
                ) from error
            raise
        for part, state in zip(self._parts, states, strict=True):
            part.rng.bit_generator.state = state
        sizes = []
        for name, output in loop.feedback.items():
            if after[output].shape != first[name].shape:
                raise InputError(
                    f"loop: {name!r} starts with {first[name].shape[1]} values per row, but {output!r} has "
                    f"{after[output].shape[1]}. Start a vector from a field signal of its width."
                )
            size = np.nan_to_num(np.abs(after[output])).max() + np.abs(first[name]).max()
            sizes.append(np.full(first[name].shape[1], size or 1.0))
        return np.concatenate(sizes)

    def inputs(self, field: Table, loop: Loop | None, in_time: Collection[str]) -> Table:
        """Of one pass of each run. In a loop that is at evenly spread steps, or once it has settled.

        A run that diverges or does not settle keeps its first pass, so that it sets no scale.
        """
        if loop is None:
            return field
        inputs, rows = with_start(field, loop, in_time), np.arange(columns.row_count(field))
        first = at_step(field, in_time, 0) | first_state(loop, at_step(field, in_time, 0))
        scale, steps = self._scale(first, loop), (rows * _GOLDEN % 1 * (loop.steps or 0)).astype(int)
        feedback = feedback_of(loop, in_time, scale, scale.max(), np.zeros((0, len(scale))))
        simulated = self._run(inputs, feedback, steps if loop.steps else None)
        shown = {name: field[name][rows, steps, None] for name in in_time}
        shown |= {name: simulated.central.observable[name] for name in loop.feedback}
        settled = {name: np.where(simulated.unsettled[0, :, None], first[name], shown[name]) for name in shown}
        return columns.take(first | settled, self._survivors(simulated))
