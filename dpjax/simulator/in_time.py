"""A loop in time. Each system keeps its errors from step to step, so they add up. So does slow noise."""

from typing import NamedTuple

import jax
import numpy as np

from dpjax.simulator.graph import Pass, first_state, first_uncovered, known_inputs, run_graph
from dpjax.simulator.types import Central, Draws, Feedback, Runs, Signal, Signals, Simulated, System
from dpjax.support.arrays import Array, namespace, special, traced, where_rows
from dpjax.support.counters import seeds_of, uniform_at
from dpjax.support.tiles import for_each_run

_GOLDEN = 0.6180339887498949  # its multiples spread evenly over the unit interval


class _Progress(NamedTuple):
    """Of all runs, after some steps."""

    state: dict[str, Signal]
    active: Array  # [systems, runs]
    so_far: Simulated
    uncovered_steps: Array  # [runs], in the central system
    slow: Array | None  # [systems, runs, noises], standard normal


def _inputs_at(feedback: Feedback, runs: Runs, step: Array | int) -> dict[str, Signal]:
    xp = namespace(step)
    now = {name: xp.take(runs.inputs[name], step, axis=1)[:, None] for name in feedback.series}
    return known_inputs(runs._replace(inputs={**runs.inputs, **now}))


def _noise_at(
    feedback: Feedback, draws: Draws, seeds: Array, slow: Array | None, step: Array | int
) -> tuple[Array, Array | None]:
    """The noise of this step, and the slow part of the next one's."""
    xp, ndtri = namespace(seeds, step), special(seeds, step).ndtri
    white = ndtri(uniform_at(seeds, step))
    if feedback.memory is None or slow is None:
        return white, None
    share, kept = (for_each_run(xp.take(own, draws.systems, axis=0), seeds.shape[1]) for own in feedback.memory)
    later = kept * slow + xp.sqrt(1 - kept**2) * ndtri(uniform_at(seeds, feedback.steps + step))
    return xp.sqrt(share) * slow + xp.sqrt(1 - share) * white, later


def _start(system: System, feedback: Feedback, runs: Runs, systems: int) -> _Progress:
    shape, state = (systems, runs.size), first_state(feedback, runs, systems)
    slow = None if feedback.memory is None else namespace(runs).broadcast_to(runs.noise, (*shape, runs.noise.shape[2]))
    central = Central(
        observable={name: signal.observable for name, signal in state.items()},
        reports=tuple(part.blank_report(runs.size) for part in system.parts),
        left_at=(np.zeros(runs.size, int),) * len(system.parts),
    )
    nearest = {name: np.zeros((*shape, 1)) for name in (system.failure.signals if system.failure else ())}
    so_far = Simulated(nearest, np.full(shape, np.inf), np.ones(shape), np.zeros(shape, bool), central)
    return _Progress(state, np.ones(shape, bool), so_far, np.zeros(runs.size, int), slow)


def _shown(progress: _Progress, now: Pass, step: Array | int, usual_step: Array) -> tuple[Central, Array]:
    """Each run shows its `usual_step`, or any one of its uncovered steps, each as likely as another."""
    xp, before = namespace(step), progress.so_far.central
    observable = {name: signal.observable for name, signal in progress.state.items()}
    new = Central(observable, now.reports, before.left_at)
    uncovered = new.uncovered & progress.active[0]
    count = progress.uncovered_steps + uncovered
    by_turn = uncovered & (uniform_at(np.arange(len(count), dtype=np.uint64) << np.uint64(20), step) * count < 1)
    replaced = by_turn | ((count == 0) & (usual_step == step))

    shown = where_rows(replaced, new, before)
    # A clip counts at any step.
    reports = tuple(
        kept._replace(clipped=jax.tree.map(xp.logical_or, old.clipped, latest.clipped))
        for kept, old, latest in zip(shown.reports, before.reports, now.reports, strict=True)
    )
    return Central(shown.observable, reports, first_uncovered(before.left_at, now.reports, step)), count


def _next_state(feedback: Feedback, progress: _Progress, now: Pass) -> tuple[dict[str, Signal], Array, Array]:
    """The state, the runs that go on, and those that have just diverged. One that has ended stays where it was."""
    xp, diverged = namespace(now.to_distrust), np.zeros((1, 1), bool)
    for _, output in feedback.pairs:
        diverged = diverged | (xp.abs(now.signals[output].values) > feedback.furthest).any(axis=-1)
    going, state = progress.active & ~diverged & ~now.broken, {}
    for name, output in feedback.pairs:
        before, after = progress.state[name], now.signals[output]
        values = where_rows(going, xp.broadcast_to(after.values, before.values.shape), before.values)
        state[name] = Signal(values, where_rows(going[0], after.observable, before.observable))
    return state, going, diverged & progress.active


def over_time(system: System, feedback: Feedback, runs: Runs, draws: Draws, trajectories: bool) -> Simulated:
    """A run's noise starts the slow part of its steps' noise, and seeds the rest. So no batch has a say in it."""
    seeds = seeds_of(runs.noise)
    evenly_spread = (np.arange(runs.size) * _GOLDEN % 1 * feedback.steps).astype(int)
    usual_step = evenly_spread if runs.last_step is None else runs.last_step

    def advance(progress: _Progress, step: Array | int) -> tuple[_Progress, Signals | None]:
        xp, before = namespace(step), progress.so_far
        noise, slow = _noise_at(feedback, draws, seeds, progress.slow, step)
        inputs = _inputs_at(feedback, runs, step) | progress.state
        now = run_graph(system, inputs, runs._replace(noise=noise), draws, progress.active)

        state, going, diverged = _next_state(feedback, progress, now)
        central, uncovered_steps = _shown(progress, now, step, usual_step)
        nearer = progress.active & (now.to_failure < before.to_failure)
        failing = {name: xp.broadcast_to(now.signals[name].values, old.shape) for name, old in before.signals.items()}
        so_far = Simulated(
            signals={name: xp.where(nearer[..., None], failing[name], before.signals[name]) for name in failing},
            to_failure=xp.where(nearer, now.to_failure, before.to_failure),
            to_distrust=xp.minimum(before.to_distrust, now.to_distrust),
            unsettled=before.unsettled | diverged,
            central=central,
        )
        if runs.last_step is not None:
            going = going & (step < runs.last_step)
        return _Progress(state, going, so_far, uncovered_steps, slow), failing if trajectories else None

    progress = _start(system, feedback, runs, len(draws.systems))
    if traced((system, runs, draws)):
        progress, at_steps = jax.lax.scan(jax.checkpoint(advance), progress, np.arange(feedback.steps))
    else:
        history = []
        for step in range(feedback.steps):
            progress, at_step = advance(progress, step)
            history.append(at_step)
        at_steps = jax.tree.map(lambda *values: np.stack(values), *history)
    if at_steps is None:
        return progress.so_far
    return progress.so_far._replace(signals={name: at_steps[name][..., 0].transpose(1, 2, 0) for name in at_steps})
