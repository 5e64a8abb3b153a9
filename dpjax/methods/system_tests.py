"""Runs of the whole real system, against what the benches predict for them.

The prediction is repeated many times over, each time by another system that the benches allow and with other noise.
The real runs refute it if they stand out among those repeats: in position, in spread, or by one far run.
Few runs cannot prove a wider spread that would already make a bound false. So where they suggest one, all noise is
widened to hold it.
"""

from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.sensors import resolution
from dpjax.errors import NoBoundError
from dpjax.methods.nuisance import Nuisance, with_noise, with_offsets
from dpjax.results.records import Comparison
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Runs
from dpjax.support.sentences import Note
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.sensors import offset_sizes
from dpjax.surrogates.streams import SYSTEMS
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import SYSTEM_TESTS

_FALSE_ALARMS = 0.02  # per study, if the prediction had no inflation
# Of the repeats have less spread than runs that widen the noise. With more, over a tenth of the bounds under a common
# cause were false on the development seeds.
_SUGGESTED = 0.7
_MOST_COPIES, _RUNS = 4, 128  # of the tests in each system, and their runs there, which bound the cost
_ROUNDING = 0.005  # of a signal's spread, which any reading of it may be off by
_BAND = (0.025, 0.975)


class Refuted(NoBoundError):
    """By system tests. It keeps their comparisons, for the report."""

    def __init__(self, message: str, comparisons: tuple[Comparison, ...] = ()) -> None:
        super().__init__(message)
        self.comparisons = comparisons


def _statistics(scores: np.ndarray) -> np.ndarray:
    """[..., 4, signals] from [..., runs, signals]. Each is large where the runs stand out."""
    position = scores.mean(axis=-2)
    apart = np.abs(scores - position[..., None, :]) + _ROUNDING
    spread = np.log(np.mean(apart**2, axis=-2)) / 2
    return np.stack([position, -position, spread, np.log(apart.max(axis=-2))], axis=-2)


def _allowed(statistics: np.ndarray) -> np.ndarray:
    """[4, signals], which a repeat passes in any of them only by a false alarm."""
    mean, deviation = statistics.mean(axis=0), statistics.std(axis=0) + np.finfo(float).eps
    return mean + deviation * np.quantile(((statistics - mean) / deviation).max(axis=(1, 2)), 1 - _FALSE_ALARMS)


def _predicted(fitted: Fitted, signals: list[str], runs: Runs, draws: Draws) -> np.ndarray:
    """[systems, runs, columns], as the tests' sensors would read them."""
    blocks = []
    for block in fitted.blocks(runs.size, len(draws.systems)):
        own = runs.take(block)
        simulated = simulate(fitted.system, own, draws)
        values = [
            np.broadcast_to(simulated.signals[name], (*simulated.to_distrust.shape, simulated.signals[name].shape[2]))
            for name in signals
        ]
        blocks.append(np.concatenate(values, axis=2))
    return np.concatenate(blocks, axis=1) + runs.offsets @ offset_sizes(fitted.study, [SYSTEM_TESTS], signals)


class _Extreme(NamedTuple):
    """Signs, by column, for the noises that are shared and for the offsets."""

    noises: dict[int, float]
    offsets: dict[int, float]


def _extremes(fitted: Fitted, signals: list[str], calm: Runs, nuisance: Nuisance) -> list[_Extreme]:
    """Those with which each signal moves furthest."""
    noises = [column for group in nuisance.groups for column in group]
    pairs = [[with_noise(calm, {column: side}) for side in (1, -1)] for column in noises]
    pairs += [[with_offsets(calm, {column: side}) for side in (1, -1)] for column in nuisance.sensors]
    if not pairs:
        return []
    ends = np.array([[_predicted(fitted, signals, runs, CENTRAL) for runs in pair] for pair in pairs])
    signs = np.where(np.mean(ends[:, 0] - ends[:, 1], axis=(1, 2)) >= 0, 1.0, -1.0).T
    signs = np.vstack([signs, (-1.0) ** np.arange(len(pairs))])
    return [
        _Extreme(dict(zip(noises, own, strict=False)), dict(zip(nuisance.sensors, own[len(noises) :], strict=True)))
        for own in np.unique(np.vstack([signs, -signs]), axis=0)
    ]


def _repeats(fitted: Fitted, signals: list[str], calm: Runs, rng: np.random.Generator) -> list[np.ndarray]:
    """[repeats, tests, columns]: as the study has it, and then at each extreme of its nuisance parameters."""
    nuisance, copies = Nuisance.of(fitted, SYSTEM_TESTS), int(np.clip(_RUNS // calm.size, 1, _MOST_COPIES))
    runs, draws = calm.take(np.tile(np.arange(calm.size), copies)), Draws.beside_central(np.arange(1, SYSTEMS + 1))
    noise = np.pad(rng.standard_normal((SYSTEMS, runs.size, fitted.noises)), ((1, 0), (0, 0), (0, 0)))
    versions = [runs._replace(noise=noise)]
    for signs in _extremes(fitted, signals, calm, nuisance):
        in_step = {column: signs.noises[column] * noise[..., group[0]] for group in nuisance.groups for column in group}
        versions.append(with_offsets(with_noise(versions[0], in_step), signs.offsets))
    if fitted.lasting_noises:  # all tests may be of one unit, and from one hour
        of_first = {
            column: noise[:, :: calm.size, column].repeat(calm.size, axis=1) for column in fitted.lasting_noises
        }
        versions += [with_noise(own, of_first) for own in versions]
    return [_predicted(fitted, signals, own, draws)[1:].reshape(SYSTEMS * copies, calm.size, -1) for own in versions]


def _at_their_worst(fitted: Fitted) -> Table:
    """Where a loop's runs have a value per step, the one that is nearest to failure."""
    tests, failure = fitted.study.system_tests, fitted.system.failure
    assert failure is not None
    series = dict(zip(failure.signals, np.broadcast_arrays(*(tests[name] for name in failure.signals)), strict=True))
    worst = np.argmin(failure.margin({name: values[..., None] for name, values in series.items()}), axis=1)
    return tests | {name: np.take_along_axis(values, worst[:, None], 1) for name, values in series.items()}


def compare(fitted: Fitted) -> tuple[Comparison, ...]:
    """In the graph's order. Runs that leave a bench are left out, since nothing is claimed of them."""
    study, rng = fitted.study, named_generator(0, "system tests")
    if not study.system_tests:
        return ()
    tests, calm = _at_their_worst(fitted), fitted.runs({name: study.system_tests[name] for name in study.graph.field})
    signals = [signal for name in study.components for signal in study.outputs_of(name) if signal in tests]
    central = simulate(fitted.system, calm, CENTRAL)
    if not len(rows := np.flatnonzero(~central.central.uncovered & (central.to_distrust[0] >= 0))):
        return ()
    measured, versions = columns.stack(tests, signals)[rows], _repeats(fitted, signals, calm.take(rows), rng)
    least = _ROUNDING * columns.spread(columns.stack(study.simulation, signals))
    least = np.hypot(least, [resolution(values) / np.sqrt(12) for values in measured.T])
    blur = least * (rng.standard_normal(versions[0].shape) + rng.standard_normal((len(versions[0]), 1, len(least))))
    versions = [predicted + blur for predicted in versions]

    centre = np.median(versions[0], axis=0)
    scale = np.sqrt(np.pi / 2) * np.mean(np.abs(versions[0] - centre), axis=0)
    usual, *others = (_statistics((each - centre) / scale) for each in versions)
    found, allowed = _statistics((measured - centre) / scale), np.max([*map(_allowed, (usual, *others))], axis=0)
    low, high = (np.array([np.quantile(each, level, axis=0) for each in versions]) for level in _BAND)
    middle, upper = np.quantile([each[:, 2] for each in (usual, *others)], [0.5, _SUGGESTED], axis=1).max(axis=1)
    decisive = np.isin(labels := study.labels(signals), study.failure.signals) & (found[2] > upper)
    # To their spread over the predicted one, and one deviation of that more.
    widening = np.exp(decisive * (found[2] - middle + usual[:, 2].std(axis=0)))
    spread, low, high = np.exp(found[2] - np.median(usual[:, 2], axis=0)), low.min(axis=0), high.max(axis=0)
    return tuple(
        Comparison(
            signal=label,
            rows=rows + 1.0,
            measured=measured[:, column],
            predicted=centre[:, column],
            low=low[:, column],
            high=high[:, column],
            position=float(found[0, column]),
            spread=float(spread[column]),
            widening=float(widening[column]),
            departure=_departure((found - allowed)[:, column]),
        )
        for column, label in enumerate(labels)
    )


def _departure(excess: np.ndarray) -> str | None:
    """From each statistic's excess over what is allowed. One far run widens the spread too, but by less."""
    return "position" if excess[:2].max() > 0 else ("spread", "run")[excess[2:].argmax()] if excess.max() > 0 else None


def widening_for(comparisons: tuple[Comparison, ...]) -> float:
    """The factor on all noise that holds the runs. Raises `Refuted` if they depart."""
    for each in comparisons:
        if each.departure:
            misses = each.measured - each.predicted
            furthest = int(each.rows[np.argmax(np.abs(misses) / (each.high - each.low))])
            numbers = {"offset": np.mean(misses), "spread": each.spread, "row": furthest}
            raise Refuted(Note(f"departs_in_{each.departure}", signal=each.signal, **numbers), comparisons)
    return max((each.widening for each in comparisons), default=1.0)
