"""What drives failure: each cause's share in the way from a typical run to a failing one.

Each failing run is paired with a typical one, and turned into it cause by cause, in random order. A cause is charged
with what its turn changes the margin by. That is its Shapley value. An input that only goes with a cause changes
nothing, and one that fails at both ends is charged at both. Inputs move in a few short legs, so that those which go
together stay near each other, and within the benches.
"""

from typing import NamedTuple

import numpy as np

from dpjax.methods.forecasting import is_stepped
from dpjax.simulator.regions import ways_to_fail
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws, Runs
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM
from dpjax.system.columns import named_generator
from dpjax.system.use import in_proportion

_LEGS = 3
_RUNS, _PAIRS = 24_000, (64, 1_200)  # in all, within these numbers of pairs


class _Cause(NamedTuple):
    name: str
    signal: str | None  # of an input
    noises: list[int]  # or else these columns of the noise
    jumps: bool  # it has no values in between


def _causes(fitted: Fitted, typical: Runs) -> list[_Cause]:
    study, causes = fitted.study, []
    for name in study.sampled_inputs:
        causes.append(_Cause(name, name, [], name in study.levels or bool(is_stepped(typical.inputs[name]).all())))
    for name, part in fitted.parts.items():
        noisy, of_units = fitted.noisy(name), part.noises_of_units
        kinds = {
            "noise": [own for own in noisy if own not in of_units],
            "units": [own for own in noisy if own in of_units],
        }
        causes += [_Cause(f"{kind} of {name}", None, own, True) for kind, own in kinds.items() if own]
    return causes


def _between(fitted: Fitted, causes: list[_Cause], typical: Runs, failing: Runs, shares: np.ndarray) -> Runs:
    """With each cause this share [runs, causes] of the way from the typical run to the failing one."""
    field, noise = {name: failing.inputs[name] for name in fitted.study.graph.field}, failing.noise[0].copy()
    for cause, share in zip(causes, shares.T[..., None], strict=True):
        if cause.signal is None:
            noise[:, cause.noises] = np.where(share > 0, noise[:, cause.noises], typical.noise[0][:, cause.noises])
        else:
            field[cause.signal] = share * field[cause.signal] + (1 - share) * typical.inputs[cause.signal]
    return fitted.runs(field, noise)._replace(offsets=failing.offsets)


def _margins(fitted: Fitted, runs: Runs, central: Draws) -> np.ndarray:
    """[ways to fail, runs]. In time, a run shows its signals only at the step that is nearest to any."""
    assert fitted.system.failure is not None
    simulated = simulate(fitted.system, runs, central)
    if fitted.study.steps:
        return simulated.to_failure
    margins = (way.margin(simulated.signals) for way in ways_to_fail(fitted.system.failure))
    of_ways = np.vstack([np.broadcast_to(own, (1, runs.size)) for own in margins])
    return np.where(simulated.unsettled | np.isnan(of_ways), simulated.to_failure, of_ways)


def drivers(fitted: Fitted, failing: Runs, weights: np.ndarray, central: Draws) -> dict[str, float]:
    """By cause, the largest share first."""
    rng, typical = named_generator(STREAM, "drivers"), fitted.typical_runs(_PAIRS[1], "drivers")
    if not (causes := _causes(fitted, typical)):
        return {}
    pairs = int(np.clip(_RUNS / (_LEGS * len(causes)), *_PAIRS))
    failing = failing.take(in_proportion(weights, pairs))
    typical = typical.take(rng.permutation(np.arange(pairs) * typical.size // pairs))

    # A turn moves one cause of every pair: by one leg, or all the way in the leg in which it jumps.
    order = rng.permuted(np.tile(np.arange(len(causes)), (_LEGS, pairs, 1)), axis=2)
    moved = order.transpose(0, 2, 1).reshape(-1, pairs)  # [turns, pairs]
    jumps_in, legs = rng.integers(_LEGS, size=(pairs, len(causes))), np.arange(_LEGS).repeat(len(causes))[:, None]
    is_jump = np.array([cause.jumps for cause in causes])
    lengths = np.where(is_jump[moved], jumps_in[np.arange(pairs), moved] == legs, 1 / _LEGS)

    shares, margins = np.zeros((pairs, len(causes))), list[np.ndarray]()
    for turns in fitted.blocks(len(moved), pairs * _LEGS):
        states = [] if margins else [shares.copy()]
        for cause, length in zip(moved[turns], lengths[turns], strict=True):
            shares[np.arange(pairs), cause] += length
            states.append(shares.round(12))
        again = np.tile(np.arange(pairs), len(states))
        runs = _between(fitted, causes, typical.take(again), failing.take(again), np.concatenate(states))
        margins.append(_margins(fitted, runs, central).reshape(-1, len(states), pairs))
    by_way = np.concatenate(margins, axis=1)  # [ways to fail, turns + 1, pairs]
    own_way = by_way[by_way[:, -1].argmin(axis=0), :, np.arange(pairs)].T  # of the way in which each pair ends
    # A run that is far out counts for less, so that one which diverges outweighs no others.
    falls = -np.diff(np.arcsinh(own_way / (2 * np.median(abs(own_way[0] - own_way[-1])) or 1.0)), axis=0)
    charged = np.maximum(np.bincount(moved.ravel(), falls.ravel(), len(causes)), 0.0)
    ranked = np.argsort(-charged, kind="stable")
    return {causes[index].name: float(charged[index] / (charged.sum() or 1.0)) for index in ranked}
