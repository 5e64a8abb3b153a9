"""Runs of the whole real system, against what the benches predict for them.

The prediction is repeated many times over, each time by another system that the benches allow and with other noise.
The real runs refute it if they stand out among those repeats: in position, in spread, or by one far run.
Few runs cannot prove a wider spread that would already make a bound false. So where they suggest one, all noise is
widened to hold it.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dpjax.errors import NoBoundError
from dpjax.evidence.leeway import OFFSETS, Chances, Dial, Leeway, turned
from dpjax.evidence.margins import to_failure, units_of
from dpjax.evidence.sensors import resolution
from dpjax.results.records import Comparison
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study

_FALSE_ALARMS = 0.02  # per study, if the prediction had no caution
# Of the repeats have less spread than runs that widen the noise. With more, over a tenth of the bounds under a common
# cause were false on the development seeds.
_SUGGESTED = 0.7
_REPEATS, _RUNS = (256, 1_024), 32_768  # repeats, and runs in all of them, which bound the cost
_ROUNDING = 0.005  # of a signal's spread, which any reading of it may be off by
_BAND = (0.025, 0.975)


class Prediction(NamedTuple):
    """A method's account of the whole system."""

    leeway: Leeway
    widths: Mapping[str, int]  # of each component's chances
    # Inputs [runs, d], their chances [runs, k] and their systems' numbers [runs] -> every signal [runs, d], and whether
    # each run stays within the benches. The system 0 is the best estimate, and all runs of one share its errors.
    run: Callable[[Table, Chances, np.ndarray], tuple[Table, np.ndarray]]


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


class _Repeats:
    """Of the compared signals, for these rows of the system tests."""

    def __init__(self, study: Study, prediction: Prediction, signals: list[str], rows: np.ndarray) -> None:
        self._prediction, self._signals, self._rows = prediction, signals, len(rows)
        self._inputs = columns.take({name: study.system_tests[name] for name in study.graph.field}, rows)
        self._widths = dict(prediction.widths) | {OFFSETS: len(prediction.leeway.offsets)}

    def calm(self) -> Chances:
        return {name: np.zeros((self._rows, width)) for name, width in self._widths.items()}

    def drawn(self, count: int, rng: np.random.Generator) -> Chances:
        shapes = {name: (count * self._rows, width) for name, width in self._widths.items()}
        return {name: rng.standard_normal(shape) * (name != OFFSETS) for name, shape in shapes.items()}

    def at(self, chances: Chances) -> tuple[np.ndarray, np.ndarray]:
        """[repeats, rows, columns], and which runs are covered. A single repeat is by the best estimate."""
        count, leeway = len(chances[OFFSETS]) // self._rows, self._prediction.leeway
        systems = np.arange(count).repeat(self._rows) + (count > 1)
        inputs = columns.take(self._inputs, np.tile(np.arange(self._rows), count))
        found, covered = self._prediction.run(inputs, chances, systems)
        values = np.hstack([found[name] + leeway.at_source(name, chances) for name in self._signals])
        return values.reshape(count, self._rows, -1), covered


def _extremes(repeats: _Repeats, leeway: Leeway) -> list[dict[Dial, float]]:
    """Signs for the shared noises and the offsets, with which each signal moves furthest."""
    dials, calm = [*(dial for group in leeway.groups for dial in group), *leeway.offsets], repeats.calm()
    if not dials:
        return []
    ends = np.array([[repeats.at(turned(calm, {dial: side}))[0] for side in (1, -1)] for dial in dials])
    signs = np.where(np.mean(ends[:, 0] - ends[:, 1], axis=(1, 2)) >= 0, 1.0, -1.0).T
    signs = np.vstack([signs, (-1.0) ** np.arange(len(dials))])
    return [dict(zip(dials, each, strict=True)) for each in np.unique(np.vstack([signs, -signs]), axis=0)]


def _at_their_worst(study: Study) -> Table:
    """Where a loop's runs have a value per step, the one that is nearest to failure."""
    tests = study.system_tests
    courses = dict(zip(study.failure.signals, np.broadcast_arrays(*map(tests.get, study.failure.signals)), strict=True))  # type: ignore[arg-type]
    margins = to_failure(study.failure, {name: each[..., None] for name, each in courses.items()}, units_of(study))
    return tests | {
        name: np.take_along_axis(each, margins.argmin(axis=1)[:, None], 1) for name, each in courses.items()
    }


def compare(study: Study, prediction: Prediction) -> tuple[Comparison, ...]:
    """In the graph's order. Runs that leave a bench are left out, since nothing is claimed of them."""
    tests, leeway, rng = _at_their_worst(study), prediction.leeway, named_generator(0, "system tests")
    signals = [signal for name in study.components for signal in study.outputs_of(name) if signal in tests]
    repeats = _Repeats(study, prediction, signals, np.arange(columns.row_count(tests)))
    if not len(rows := np.flatnonzero(repeats.at(repeats.calm())[1])):
        return ()
    repeats, measured = _Repeats(study, prediction, signals, rows), columns.stack(tests, signals)[rows]
    chances = repeats.drawn(count := int(np.clip(_RUNS // len(rows), *_REPEATS)), rng)
    least = _ROUNDING * columns.spread(columns.stack(study.simulation, signals))
    least = np.hypot(least, [resolution(each) / np.sqrt(12) for each in measured.T])
    blur = least * (rng.standard_normal((count, *measured.shape)) + rng.standard_normal((count, 1, len(least))))
    versions = [repeats.at(chances)[0] + blur]
    for signs in _extremes(repeats, leeway):
        together = {dial: signs[dial] * chances[g[0][0]][:, g[0][1]] for g in leeway.groups for dial in g}
        versions.append(repeats.at(turned(chances, signs | together))[0] + blur)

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
