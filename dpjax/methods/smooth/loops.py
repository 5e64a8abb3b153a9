"""What a result says of a loop: its assumptions, its findings, and its trajectories beside the simulated ones."""

from collections.abc import Iterator

import numpy as np

from dpjax.methods.interface import FAN, Trajectories
from dpjax.methods.smooth.screening import Shares
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws
from dpjax.support.sentences import Note
from dpjax.support.tiles import cohorts_in
from dpjax.surrogates.fitted import Fitted
from dpjax.system.columns import Table
from dpjax.system.study import Study

_RUNS = 4_000  # in a fan, or in the models' rate


def failing(by_models: Fitted) -> np.ndarray:
    """For some of the field's rows."""
    return np.any(simulate(by_models.system, by_models.typical_runs(_RUNS, "fan"), CENTRAL).margins[0] < 0, axis=-1)


def _fan(fitted: Fitted) -> Table:
    """Each cohort of runs goes through another of the plausible systems."""
    runs = fitted.typical_runs(_RUNS, "fan")
    draws = Draws.beside_central(1 + np.arange(cohorts_in(runs.size))[None]) if fitted.uncertain else CENTRAL
    at_steps = simulate(fitted.system, runs, draws, trajectories=True).signals
    return {name: np.quantile(values[-1], FAN, axis=0).T for name, values in at_steps.items()}


def trajectories(fitted: Fitted, by_models: Fitted | None) -> Trajectories:
    return Trajectories(_fan(fitted), _fan(by_models) if by_models else {})


def assumptions(fitted: Fitted, shares: Shares) -> Iterator[str]:
    if (loop := (study := fitted.study).loop) is None:
        return
    if loop.steps:
        yield from (Note("fed_back_in_time", feedback=loop.feedback, steps=loop.steps), Note("no_other_state"))
        if fresh := [name for name, own in fitted.components.items() if not own.lasting.memories]:
            yield Note("fresh_noise", components=fresh)
    else:
        yield from (Note("fed_back_until_settled", feedback=loop.feedback), Note("same_steady_state"))
    for name, pairing in study.pairings.items():
        if pairing:
            yield Note("logged_bench", component=name, **pairing._asdict())
    left = [
        name
        for name, share in zip(study.components, shares.on_the_way, strict=True)
        if share and name in study.measured
    ]
    if left and not loop.steps:
        yield Note("way_unseen", components=left)


def findings(study: Study, shares: Shares) -> Iterator[str]:
    if shares.unsettled:
        yield Note("diverged" if study.steps else "unsettled_runs", share=shares.unsettled)
    for name, by_step in zip(study.components, shares.left_at, strict=True):
        if study.steps and by_step.any():
            first, half = np.searchsorted(np.cumsum(by_step), [0, by_step.sum() / 2], "right")
            yield Note("left_in_time", component=name, share=by_step.sum(), first=first, half=half, steps=study.steps)
