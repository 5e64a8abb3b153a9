"""One pass through the graph. Nothing else in dpjax takes signals from one component to the next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpjax.simulator.types import Draws, Feedback, Report, Runs, Signal, System
from dpjax.support.arrays import Array, namespace


class Pass(NamedTuple):
    signals: dict[str, Signal]  # the inputs, and every part's outputs
    to_failure: Array  # [systems, runs]
    to_distrust: Array  # [systems, runs]
    broken: Array  # [systems, runs]: some model gave no number
    reports: tuple[Report, ...]


def run_graph(system: System, inputs: Mapping[str, Signal], runs: Runs, draws: Draws, active: Array) -> Pass:
    """A run ends at the first model that fails in it."""
    xp = namespace(runs.offsets)
    signals, reports = dict(inputs), []
    to_distrust, broken = np.ones((1, 1)), np.zeros((1, 1), bool)
    for index, part in enumerate(system.parts):
        response = part(signals, runs, draws.of_part(index), active & ~broken)
        signals |= response.outputs
        to_distrust, broken = xp.minimum(to_distrust, response.to_distrust), broken | response.broken
        reports.append(response.report)
    shape = len(draws.systems), runs.size
    # A run whose margin is no number fails.
    to_failure, to_distrust = (
        xp.where(xp.isnan(margin), -1.0, margin) for margin in (system.margin(signals), to_distrust)
    )
    to_failure, to_distrust, broken = (xp.broadcast_to(values, shape) for values in (to_failure, to_distrust, broken))
    return Pass(signals, to_failure, to_distrust, broken, tuple(reports))


def known_inputs(runs: Runs) -> dict[str, Signal]:
    return {name: Signal.known(values) for name, values in runs.inputs.items()}


def first_state(feedback: Feedback, runs: Runs, systems: int) -> dict[str, Signal]:
    """The fed-back inputs in the first pass, with an axis for all systems."""
    xp, state, end = namespace(feedback, runs), {}, 0
    for name, _ in feedback.pairs:
        start, end = end, end + runs.inputs[name].shape[1]
        values = runs.inputs[name] + runs.offsets @ feedback.start_offsets[:, start:end]
        state[name] = Signal(xp.broadcast_to(values, (systems, *values.shape)), values)
    return state


def first_uncovered(left_at: tuple[Array, ...], reports: tuple[Report, ...], index: Array | int) -> tuple[Array, ...]:
    """`Central.left_at`, after the pass with this index."""
    xp = namespace(left_at, reports, index)
    return tuple(
        xp.where((before == 0) & report.uncovered, index + 1, before)
        for before, report in zip(left_at, reports, strict=True)
    )
