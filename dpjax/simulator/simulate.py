"""`simulate`, and how a system that is one compiled program is spread over batches and devices."""

import itertools

import jax
import numpy as np

from dpjax.simulator.graph import known_inputs, run_graph
from dpjax.simulator.in_time import over_time
from dpjax.simulator.steady import at_steady_state
from dpjax.simulator.types import Central, Draws, Runs, Simulated, System
from dpjax.support.arrays import Array, Tree, namespace, traced
from dpjax.support.compilation import compiled, default_devices, is_tracing
from dpjax.support.tiles import COHORT, cohorts_in, lengthened

_FURTHEST = 1e3  # of a margin in a loop, so that a run on its way to diverge outweighs no others
# A batch has the central system and so many others, and so many cohorts. The first suits many runs in few systems.
_CPU_BATCHES = ((2, 16), (32, 2))
_ACCELERATOR_BATCHES = ((2, 128), (128, 4))


def simulate(system: System, runs: Runs, draws: Draws, trajectories: bool = False) -> Simulated:
    """Every run in every drawn system: through the graph, and through the loop if there is one.

    It is pure, and under a trace it branches on no value, so it works under `jit`, `vmap` and `grad`. It needs 64-bit
    numbers. With `trajectories`, a loop in time gives the failure's signals at every step, along their last axis.
    """
    if is_tracing() or traced((system, runs, draws)):
        return _programs[trajectories](system, runs, draws)
    if system.as_one_program:
        return _in_batches(system, runs, draws, trajectories)
    return _simulate(system, runs, draws, trajectories)


def _simulate(system: System, runs: Runs, draws: Draws, trajectories: bool) -> Simulated:
    """Its arguments are all traced, or none is."""
    feedback = system.feedback
    if feedback is None:
        return _once(system, runs, draws)
    if feedback.steps:
        simulated = over_time(system, feedback, runs, draws, trajectories)
    else:
        simulated = at_steady_state(system, feedback, runs, draws)
    xp = namespace(simulated)
    to_failure = xp.where(simulated.unsettled, xp.minimum(simulated.to_failure, -1.0), simulated.to_failure)
    return simulated._replace(
        to_failure=xp.clip(to_failure, -_FURTHEST, _FURTHEST), to_distrust=xp.maximum(simulated.to_distrust, -_FURTHEST)
    )


def _once(system: System, runs: Runs, draws: Draws) -> Simulated:
    now = run_graph(system, known_inputs(runs), runs, draws, np.ones((1, 1), bool))
    central = Central(
        observable={name: signal.observable for name, signal in now.signals.items()},
        reports=now.reports,
        left_at=tuple(report.uncovered.astype(int) for report in now.reports),
    )
    values = {name: signal.values for name, signal in now.signals.items()}
    return Simulated(values, now.to_failure, now.to_distrust, np.zeros(now.to_distrust.shape, bool), central)


# As lambdas, these are left to JAX's own cache. Unlike dpjax's, it knows a user's traced model by what it computes.
_programs = {
    False: compiled(lambda system, runs, draws: _simulate(system, runs, draws, trajectories=False)),
    True: compiled(lambda system, runs, draws: _simulate(system, runs, draws, trajectories=True)),
}


def _batch(runs: Runs, draws: Draws, parts: int, systems: np.ndarray, cohorts: np.ndarray) -> tuple[Runs, Draws]:
    """In one shape whatever was broadcast. Indices past the end repeat the last system, or run."""
    systems = np.minimum(systems, len(draws.systems) - 1)
    own = runs.take(np.minimum(cohorts[0] * COHORT + np.arange(len(cohorts) * COHORT), runs.size - 1))
    if len(own.noise) > 1:
        own = own._replace(noise=own.noise[systems])
    numbers = lengthened(draws.systems, max(cohorts[-1] + 1, draws.systems.shape[1]), axis=1)[systems][:, cohorts]
    is_screening = (
        draws.is_screening or len(draws.systems) == 1
    )  # so the central system alone needs no program of its own
    return own, Draws(
        numbers, lengthened(draws.factors, parts, axis=1)[systems], np.float64(draws.widening), is_screening
    )


def _in_batches(system: System, runs: Runs, draws: Draws, trajectories: bool) -> Simulated:
    """So the program compiles for two shapes at most. The batches take turns on the devices, which work at once."""
    devices = default_devices()
    few, many = _CPU_BATCHES if devices[0].platform == "cpu" else _ACCELERATOR_BATCHES
    others = len(draws.systems) - 1
    width, length = few if others <= 2 * few[0] else many
    placed = itertools.cycle([(device, jax.device_put(system, device)) for device in devices])

    def start(first_system: int, first_cohort: int) -> Simulated:
        device, own_system = next(placed)
        systems, cohorts = np.append(0, first_system + np.arange(width)), first_cohort + np.arange(length)
        batch = _batch(runs, draws, len(system.parts), systems, cohorts)
        return _programs[trajectories](own_system, *jax.device_put(batch, device))

    grid = [
        [start(first_system, first_cohort) for first_system in range(1, max(others, 1) + 1, width)]
        for first_cohort in range(0, cohorts_in(runs.size), length)
    ]

    def of_all_systems(first: Array, *rest: Array) -> np.ndarray:
        return np.concatenate([first, *(np.asarray(values)[1:] for values in rest)])[: others + 1]

    def of_all_runs(axis: int, pieces: list[Tree]) -> Tree:
        return jax.tree.map(lambda *values: np.concatenate(values, axis).take(np.arange(runs.size), axis), *pieces)

    per_system = [jax.tree.map(of_all_systems, *(batch[:-1] for batch in row)) for row in grid]
    return Simulated._make([*of_all_runs(1, per_system), of_all_runs(0, [row[0].central for row in grid])])
