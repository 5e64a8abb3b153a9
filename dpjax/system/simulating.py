"""Running the components' models, for a study's table of simulated runs."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from dpjax.errors import InputError
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.component import Component, run_model
from dpjax.system.loop import DIVERGED, PASSES, SETTLED, Loop, at_step, first_state
from dpjax.system.use import Use, typical_rows

_RUNS = 500  # as in the paper
OnePass = Callable[[Table, bool], Table]  # from the inputs to all signals. If not strict, a failed run gives NaN


def runs_from(field: Table, use: Use | None, components: Mapping[str, Component], needed: Sequence[str]) -> Table:
    """The field rows on which the models run, where no table of the simulation is given."""
    lacking = [f"component {name!r} has no model" for name, each in components.items() if each.model is None]
    for reason in (*lacking, *(f"the field has no {name!r}" for name in needed if name not in field)):
        raise InputError(f"there is no 'simulation', and {reason}. Give a table of simulated runs.")
    return typical_rows(field, use, _RUNS)


def pass_through(
    components: Mapping[str, Component], streams: Mapping[str, np.random.Generator], levels: Mapping[str, Sequence[str]]
) -> OnePass:
    """Through those that have a model."""

    def one_pass(signals: Table, strict: bool) -> Table:
        for name in (name for name, each in components.items() if each.model):
            signals = signals | run_model(components[name], signals, streams[name], levels, strict)
        return signals

    return one_pass


def passes(loop: Loop, field: Table, in_time: Collection[str], one_pass: OnePass, labels: Collection[str]) -> Table:
    """The inputs of one pass of each run through the closed loop: at evenly spread steps, or once it has settled.

    A run that fails, diverges or does not settle keeps its first pass, so that it sets no scale.
    """
    rows, state = np.arange(columns.row_count(field)), first_state(loop, at_step(field, in_time, 0))
    last = np.full(len(rows), PASSES) if loop.steps is None else rows * 0.6180339887498949 % 1 * loop.steps
    kept = {name: values.copy() for name, values in (at_step(field, in_time, 0) | state).items()}
    scale: dict[str, float] = {}
    for step in range(loop.steps or PASSES):
        inputs = columns.take(at_step(field, in_time, step), rows) | state
        try:
            signals = one_pass(inputs, step == 0)
        except InputError:
            raise
        except ValueError as error:
            for name in (name for name, each in inputs.items() if loop.steps and each.shape[1] > 1):
                raise InputError(
                    f"field: {name!r} has {inputs[name].shape[1]} values per row, and so is a vector, on which a model "
                    f"fails ({error}). For a series, give one value for each of the loop's {loop.steps} steps."
                ) from error
            raise
        after = {name: signals[output] for name, output in loop.feedback.items()}
        for name in (name for name in after if after[name].shape != state[name].shape):
            raise InputError(
                f"loop: {name!r} starts with {state[name].shape[1]} values per row, but {loop.feedback[name]!r} has "
                f"{after[name].shape[1]}. Start a vector from a field signal of its width."
            )
        scale = scale or {name: np.abs(each).max() + np.abs(state[name]).max() for name, each in after.items()}
        good = np.all([np.isfinite(each).all(axis=1) for name, each in signals.items() if name not in labels], axis=0)
        good &= np.all([np.all(np.abs(after[name]) <= DIVERGED * (scale[name] or 1.0), axis=1) for name in after], 0)
        moves = np.any([np.any(np.abs(after[name] - state[name]) > SETTLED * scale[name], axis=1) for name in after], 0)
        going = good & (last[rows] >= step + 1) & (moves | (loop.steps is not None))
        for name, values in inputs.items():
            kept[name][rows[good & ~going]] = values[good & ~going]
        if not going.any():
            break
        rows, state = rows[going], columns.take(after, going)
    return kept
