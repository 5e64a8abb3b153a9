"""The field's failures in every plausible system.

A *run* is a field row with one draw of the noise. Every run goes through the central system, and through a few
exaggerated ones that show how near it is to another result. All systems then get a sample of the runs, in which the
near ones are likeliest. So the models are called a limited number of times, and memory does not grow with the field.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from dpjax.evidence.advice import worth_measuring
from dpjax.evidence.features import evenly
from dpjax.methods.smooth.carrying import Carried, carry
from dpjax.methods.smooth.outputs import SYSTEMS, Systems, joined
from dpjax.methods.smooth.reach import Reach
from dpjax.methods.smooth.response import Response
from dpjax.results.records import Gap
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study

_RUNS = 40_000  # to which a field is repeated where there is noise
_SAMPLED = 1_024  # runs
_BLOCK_CELLS = 20_000_000  # bounds runs × systems × signals, and so the memory
_JUDGED_ROWS = 4_000  # from which a bench's reach is judged
_TRIALS = np.array([0.0, 4.0, -4.0, 4.0, -4.0])  # factors on the departures of the systems that every run gets
_NEAR = 3.0  # deviations over the systems, beyond which a run's chance of being sampled falls


class Sampled(NamedTuple):
    """Runs."""

    signals: Table  # in the central system
    chances: dict[str, np.ndarray]
    margins: np.ndarray  # [runs, 2], likewise
    nearness: np.ndarray
    priority: np.ndarray


class Survey(NamedTuple):
    """Rates are shares of the field."""

    failing: float  # in the central system
    uncovered: float
    share: float  # see `Limit`
    sample: Sampled
    weights: np.ndarray  # [runs], the share of the field that each stands for
    variances: np.ndarray  # [runs], that its being sampled adds to a rate, if its result changes
    changes: np.ndarray  # [systems, runs, 2], of the margins
    parts: np.ndarray  # [runs, components], in the variance of those
    gaps: dict[str, list[Gap]]  # largest first
    outside: dict[str, float]  # by the first bench that it leaves
    first: Table  # runs from all over the field, in the central system
    first_gaps: dict[str, np.ndarray]  # [runs, dimensions + 1]: where those are out of reach, as `Reach.gaps`
    ranges: Table  # [2, runs] for each failure signal, its lowest and highest plausible value in those

    @property
    def stakes(self) -> np.ndarray:
        """[runs]: how much of the field changes its result there, in the mean over the systems."""
        return self.weights * np.mean(np.abs(self.flips(2.0)), axis=0)

    def flips(self, factor: float = 1.0) -> np.ndarray:
        """[systems, runs]: 1 where a run fails that passes in the central system, and −1 for the reverse."""
        margins = self.sample.margins + factor * self.changes
        return 1.0 * ((margins[..., 0] < 0) | (margins[..., 1] < 0)) - np.any(self.sample.margins < 0, axis=-1)


def _note_gaps(found: dict[tuple[int, int], np.ndarray], inputs: np.ndarray, gaps: np.ndarray) -> None:
    """Per gap, the number of runs, then the lowest and the highest value of each input."""
    for axis, slots in enumerate(gaps.T):
        for slot in np.unique(slots[slots >= 0]):
            within = inputs[slots == slot]
            count, low, high = found.get((axis, slot), (0, np.inf, -np.inf))
            found[axis, slot] = count + len(within), np.minimum(low, within.min(0)), np.maximum(high, within.max(0))


def _gaps(found: dict[tuple[int, int], np.ndarray], labels: list[str], runs: int) -> list[Gap]:
    gaps = []
    for (axis, _), (count, low, high) in sorted(found.items()):
        named = range(len(labels)) if axis == len(labels) else [axis]
        gaps.append(Gap({labels[i]: (float(low[i]), float(high[i])) for i in named}, count / runs))
    return sorted(gaps, key=lambda gap: -gap.share)


def _central(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[runs, ...], from [systems, copies, rows, ...]."""
    return np.broadcast_to(values[0], (*shape, *values.shape[3:])).reshape(shape[0] * shape[1], *values.shape[3:])


def _nearness(margins: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """From 0 to about 1, for margins [trials, runs, 2]."""
    central, scatter = np.abs(margins[0]), np.max(np.abs(margins - margins[0]), axis=0) / _TRIALS.max()
    # A run's few trials may all have come out tame. Those of the runs nearest to the limit have not.
    scatter[:, 0] = np.hypot(
        scatter[:, 0], np.median(scatter[central[:, 0] <= np.quantile(central[:, 0], 0.05), 0]) / 2
    )
    with np.errstate(all="ignore"):
        near = covered * np.max(np.nan_to_num(1 / (1 + (central / scatter / _NEAR) ** 4)), axis=1)
    # Any run may be sampled, so one that the trials misjudge still counts.
    return covered * (near + np.mean(near) / 4)


def _blocks(count: int, size: int) -> Iterator[np.ndarray]:
    """Each is spread through the whole table."""
    blocks = -(-count // max(size, 1))
    return (np.arange(first, count, blocks) for first in range(blocks))


def survey_field(study: Study, responses: Mapping[str, Response]) -> Survey:
    tests, reaches = sum(each.bench.shape[1] for each in responses.values()), {}
    cells = min(_BLOCK_CELLS // (tests + sum(each.chances for each in responses.values())), 110_000)
    noisy = any(
        each.outcomes or any(q.curve.has_noise for q in each.quantities.values()) for each in responses.values()
    )
    rows, rng = study.whole_field_rows, named_generator(0, "runs")
    copies = min(max(_RUNS // rows, 1), cells // len(_TRIALS)) if noisy else 1

    def ends_of(name: str, arriving: np.ndarray) -> np.ndarray:
        if name not in reaches:
            judged = evenly(arriving.reshape(-1, arriving.shape[-1]), _JUDGED_ROWS)
            reaches[name] = Reach(responses[name].bench, judged, tests)
        return reaches[name].ends

    def through(field: Table, chances: Mapping[str, np.ndarray], index: np.ndarray, factors: Any) -> Carried:
        """`factors` are [systems], or [components, systems]."""
        factors = np.broadcast_to(factors, (len(responses), len(index)))
        systems = {name: Systems(index, own[:, None, None]) for name, own in zip(responses, factors, strict=True)}
        return carry(study, responses, ends_of, field, chances, systems)

    counts, firsts, kept = np.zeros(4), [], []
    found: dict[str, dict[tuple[int, int], np.ndarray]] = {name: {} for name in responses}
    outside = dict.fromkeys(responses, 0.0)
    for block in _blocks(rows, cells // len(_TRIALS) // copies):
        shape, runs = (copies, len(block)), copies * len(block)
        # A Latin hypercube, so that each tail of the noise gets its share of the runs.
        chances = {
            name: ndtri((np.argsort(rng.random((runs, each.chances)), 0) + rng.random((runs, each.chances))) / runs)
            for name, each in responses.items()
        }
        index = rng.integers(1, SYSTEMS + 1, (len(_TRIALS) // 2 + 1, 1, len(block))).repeat(2, axis=0)[1:]
        index[0] = 0
        shaped = {name: each.reshape(*shape, -1) for name, each in chances.items()}
        carried = through(columns.take(study.whole_field, block), shaped, index, _TRIALS)
        signals = {name: _central(values, shape) for name, values in carried.signals.items()}
        covered, gaps = np.ones(runs, bool), {}
        for name, component in study.components.items():
            inputs = joined(*(carried.likes[each] for each in component.inputs))
            own = reaches[name].gaps(inputs.reshape(-1, inputs.shape[-1]))
            own = gaps[name] = _central(own.reshape(*inputs.shape[:-1], -1), shape).copy()
            own[_central(carried.broken[name], shape) & (own.max(axis=1) < 0), -1] = 0
            own[~covered] = -1
            covered &= own.max(axis=1) < 0
            outside[name] += np.sum(own.max(axis=1) >= 0) / (rows * copies)
            _note_gaps(found[name], _central(inputs, shape), own)
        margins = np.broadcast_to(carried.margins, (len(_TRIALS), *shape, 2)).reshape(len(_TRIALS), runs, 2)
        fails = np.any(margins[0] < 0, axis=-1)
        global FAR
        FAR = np.mean((margins[0, :, 1] < 0) & covered)
        failed = np.mean((fails | ~covered).reshape(shape), axis=0)
        counts += np.sum(fails & covered), np.sum(~covered), np.sum(failed**2), np.sum(failed)
        nearness = _nearness(margins, covered)
        # Priority sampling (Duffield, Lund and Thorup, 2007), in which a small change of a chance changes little.
        kept.append(Sampled(signals, chances, margins[0], nearness, nearness / (1 - rng.random(runs))))
        both = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
        chosen = np.argsort(-both.priority, kind="stable")[: _SAMPLED + 1]
        kept = [jax.tree.map(lambda each, chosen=chosen: each[chosen], both)]
        if not firsts:
            trials = {
                name: np.broadcast_to(carried.signals[name], (len(_TRIALS), *shape, 1)).reshape(-1, runs)
                for name in study.failure.signals
            }
            spreads = {
                name: np.max(np.abs(each - each[0]), axis=0) * 2 / _TRIALS.max() for name, each in trials.items()
            }
            firsts = [
                signals,
                gaps,
                {name: trials[name][0] + np.outer([-1, 1], each) for name, each in spreads.items()},
            ]

    # Where few runs are near, few are sampled.
    least = max(kept[0].priority[_SAMPLED:].sum(), 0.05)
    sample = jax.tree.map(lambda each: each[kept[0].priority > least], kept[0])
    stands_for, count = np.maximum(least / sample.nearness, 1.0), len(sample.nearness)

    def changes_in(index: np.ndarray, factors: Any) -> np.ndarray:
        index = np.broadcast_to(np.pad(index, ((1, 0), (0, 0), (0, 0))), (len(index) + 1, 1, count))
        changes = np.zeros((len(index) - 1, count, 2))
        for block in _blocks(count, cells // len(index)):
            field = {name: sample.signals[name][block] for name in study.whole_field}
            chances = {name: each[None, block] for name, each in sample.chances.items()}
            margins = through(field, chances, index[..., block], np.pad(factors, ((0, 0), (1, 0)))).margins
            changes[:, block] = margins[-len(changes) :, 0] - sample.margins[block]
        return changes

    changes = changes_in(np.arange(1, SYSTEMS + 1)[:, None, None], np.ones((1, SYSTEMS)))
    # Each component departs alone, in the systems that move a run most toward another result.
    toward = np.where(np.any(sample.margins < 0, axis=-1), 1, -1) * np.min(sample.margins + changes, axis=-1)
    furthest = 1 + np.argsort(-toward, axis=0, kind="stable")[:4, None]
    alone = changes_in(np.tile(furthest, (len(responses), 1, 1)), np.eye(len(responses)).repeat(len(furthest), axis=1))
    with np.errstate(all="ignore"):
        alone = np.nan_to_num((alone / (np.abs(sample.margins) + np.abs(changes).max(axis=0))) ** 2, posinf=0.0)
    parts = alone.reshape(len(responses), len(furthest), count, 2).sum(axis=(1, 3)).T + 1e-30 * np.array(
        [bool(each.outcomes or each.quantities or each.read) for each in responses.values()]
    )
    total = rows * copies
    labels = {name: study.labels(study.components[name].inputs) for name in responses}
    gaps = {
        name: [worth_measuring(study, name, gap) for gap in _gaps(found[name], labels[name], total)]
        for name in responses
    }
    return Survey(
        counts[0] / total,
        counts[1] / total,
        counts[2] / counts[3] if counts[3] else 1.0,
        sample,
        stands_for / total,
        stands_for * (stands_for - 1) / total**2,
        changes,
        parts / parts.sum(axis=1, keepdims=True),
        gaps,
        outside,
        *firsts,
    )
