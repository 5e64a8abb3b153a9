"""The whole field in the central system: what fails, what is uncovered, and which runs are near another result.

A *run* is a field row with one draw of the noise. Every run also goes through a few exaggerated systems, which show
how near it is. Only a sample is kept, so memory does not grow with the field.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from dpjax.evidence.advice import least_values, worth_measuring
from dpjax.evidence.leeway import OFFSETS, Costs
from dpjax.methods.smooth import parts
from dpjax.methods.smooth.carrying import Carried, Carrier
from dpjax.results.records import Gap
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study

_RUNS = 40_000  # to which a field is repeated where there is noise
_SAMPLED = 1_024  # runs
_TRIALS = np.array([0.0, 4.0, -4.0, 4.0, -4.0])  # factors on the departures of the systems that every run gets
_NEAR = 3.0  # deviations over the systems, beyond which a run's chance of being sampled falls
_FAR = 0.05  # a run is sampled with at most its nearness over this. So where few runs are near, few are sampled


class Sampled(NamedTuple):
    """Runs, in the central system."""

    twins: Table
    chances: dict[str, np.ndarray]
    margins: np.ndarray  # [runs, 2]
    nearness: np.ndarray
    priority: np.ndarray


class Usual(NamedTuple):
    """Runs from all over the field."""

    twins: Table
    arriving: dict[str, np.ndarray]  # by component
    gaps: dict[str, np.ndarray]  # by component, [runs, dimensions + 1], as `Reach.gaps`
    ranges: Table  # [2, runs] for each failure signal: about its lowest and highest plausible value


class Screening(NamedTuple):
    """Rates are shares of the field."""

    runs: int
    failing: float
    straying: float  # covered and passing, but taken by the noise to where a component is not trusted
    clipped: float  # covered and passing, but beyond a sensor's clip
    beyond: list[float]  # each of the carrier's clips
    costs: Costs  # of the leeway, among the failing. What it takes outside a bench counts there
    outside: dict[str, float]  # uncovered, by the first bench that is left
    gaps: dict[str, list[Gap]]  # largest first
    share: float  # see `Limit`
    usual: Usual
    sample: Sampled
    stands_for: np.ndarray  # [sampled runs], how many runs

    @property
    def uncovered(self) -> float:
        return sum(self.outside.values())


def _central(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """[runs, ...], from [systems, copies, rows, ...]."""
    return np.broadcast_to(values[0], (*shape, *values.shape[3:])).reshape(shape[0] * shape[1], *values.shape[3:])


def _left(carrier: Carrier, carried: Carried, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """By component, the gaps of the runs that no bench before it has lost."""
    found, covered = {}, np.ones(shape[0] * shape[1], bool)
    for name in carrier.responses:
        gaps = found[name] = _central(carrier.gaps(carried, name)[None], shape).copy()
        gaps[~covered] = -1
        covered &= gaps.max(axis=1) < 0
    return found


def _note_gaps(found: dict[tuple[int, int], tuple], inputs: np.ndarray, gaps: np.ndarray) -> None:
    """Per gap, the number of runs, then the lowest and the highest value of each input."""
    for axis, slots in enumerate(gaps.T):
        for slot in np.unique(slots[slots >= 0]):
            within = inputs[slots == slot]
            count, low, high = found.get((axis, slot), (0, np.inf, -np.inf))
            found[axis, slot] = count + len(within), np.minimum(low, within.min(0)), np.maximum(high, within.max(0))


def _gaps(study: Study, name: str, found: dict[tuple[int, int], tuple], runs: int) -> list[Gap]:
    gaps, labels = [], study.labels(study.components[name].inputs)
    for (axis, _), (count, *ends) in sorted(found.items()):
        low, high = np.maximum(ends, least_values(study, name)).tolist()
        named = range(len(labels)) if axis == len(labels) else [axis]
        gaps.append(worth_measuring(study, name, Gap({labels[i]: (low[i], high[i]) for i in named}, count / runs)))
    return sorted(gaps, key=lambda gap: -gap.share)


def _nearness(margins: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """From 0 to about 1, for margins [trials, runs, 2]."""
    central, scatter = np.abs(margins[0]), np.max(np.abs(margins - margins[0]), axis=0) / _TRIALS.max()
    # A run's few trials may all have come out tame. Those of the runs nearest to the limit have not.
    nearest = central[:, 0] <= np.quantile(central[:, 0], 0.05)
    scatter[:, 0] = np.hypot(scatter[:, 0], np.median(scatter[nearest, 0]) / 2)
    with np.errstate(all="ignore"):
        near = covered * np.max(np.nan_to_num(1 / (1 + (central / scatter / _NEAR) ** 4)), axis=1)
    # Any run may be sampled, so one that the trials misjudge still counts.
    return covered * (near + np.mean(near) / 4)


def _range(trials: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Only what opposite trials move in opposite ways counts, since half a jump is no value of an outcome."""
    trials = np.broadcast_to(trials[..., 0], (len(_TRIALS), *shape)).reshape(len(_TRIALS), -1)
    squares = np.max((trials[1::2] - trials[0]) * (trials[0] - trials[2::2]), axis=0, initial=0.0)
    return trials[0] + np.outer([-2, 2], np.sqrt(squares) / _TRIALS.max())


def screen(carrier: Carrier) -> Screening:
    study, responses, rows = carrier.study, carrier.responses, carrier.study.whole_field_rows
    noisy, rng = any(each.outcomes or each.noisy for each in responses.values()), named_generator(parts.STREAM, "runs")
    copies = max(min(_RUNS // rows, carrier.most_runs // len(_TRIALS)), 1) if noisy else 1
    counts, outside, usual, kept = np.zeros(6 + len(Costs())), dict.fromkeys(responses, 0.0), [], []  # type: ignore[var-annotated]
    beyond = np.zeros(len(carrier.clips))
    found: dict[str, dict[tuple[int, int], tuple]] = {name: {} for name in responses}
    for block in carrier.blocks(rows, len(_TRIALS) * copies):
        shape, runs = (copies, len(block)), copies * len(block)
        # The first number decides on a run's being sampled. Rows come in their own order, so the numbers are shuffled.
        widths = np.cumsum([1, *(each.chances for each in responses.values())])
        luck, *uniform = np.split(rng.permutation(parts.spread_evenly(rng, runs, widths[-1])), widths[:-1], axis=1)
        chances = dict(zip(responses, map(ndtri, uniform), strict=True))
        chances[OFFSETS] = np.zeros((runs, len(carrier.leeway.offsets)))
        index = rng.integers(1, parts.SYSTEMS + 1, (len(_TRIALS) // 2 + 1, 1, len(block))).repeat(2, axis=0)[1:]
        index[0] = 0
        field = columns.take(study.whole_field, block)
        shaped = {name: each.reshape(*shape, each.shape[1]) for name, each in chances.items()}
        worst, costs, anyway = carrier.worst(field, shaped)
        chances = {name: each.reshape(chances[name].shape) for name, each in worst.items()}
        carried = carrier.carry(field, worst, index, _TRIALS)
        arriving = {name: _central(each, shape) for name, each in carried.arriving.items()}
        twins, gaps = {name: _central(e, shape) for name, e in carried.twins.items()}, _left(carrier, carried, shape)
        for name, own in gaps.items():
            outside[name] += float(np.sum(own.max(axis=1) >= 0) / (rows * copies))
            _note_gaps(found[name], arriving[name], own)
        covered = np.hstack(list(gaps.values())).max(axis=1) < 0
        margins = np.broadcast_to(carried.margins, (len(_TRIALS), *shape, 2)).reshape(len(_TRIALS), runs, 2)
        fails, strays = (margins[0] < 0).T & covered
        lost = np.mean((fails | strays | ~covered).reshape(shape), axis=0)
        clips = np.reshape([_central(each[None], shape) for each in carried.clipped], (-1, runs)).astype(bool)
        clipped, beyond = clips.any(axis=0) & covered & ~fails, beyond + clips.sum(axis=1)
        counts[:5] += np.sum(fails), np.sum(strays & ~fails & ~clipped), np.sum(clipped), np.sum(lost**2), np.sum(lost)
        counts[5:] += runs * np.array([anyway, *costs])
        nearness = _nearness(margins, covered)
        # Priority sampling (Duffield, Lund and Thorup, 2007), in which a small change of a chance changes little.
        kept.append(Sampled(twins, chances, margins[0], nearness, nearness / luck[:, 0]))
        both = jax.tree.map(lambda *pieces: np.concatenate(pieces), *kept)
        kept = [_take(both, np.argsort(-both.priority, kind="stable")[: _SAMPLED + 1])]
        usual = usual or [twins, arriving, gaps, {e: _range(carried.signals[e], shape) for e in study.failure.signals}]
    least, total = max(kept[0].priority[_SAMPLED:].sum(), _FAR), rows * copies
    sample, share = _take(kept[0], kept[0].priority > least), counts[3] / counts[4] if counts[4] else 1.0
    advice = {name: _gaps(study, name, each, total) for name, each in found.items()}
    stands_for = np.maximum(least / sample.nearness, 1.0)
    failing, straying, clipped, _, _, anyway, *shares = (counts / total).tolist()
    costs = Costs(*shares).times(np.clip((failing - anyway) / (sum(shares) or 1.0), 0.0, 1.0))
    rates = failing, straying, clipped, (beyond / total).tolist(), costs
    return Screening(total, *rates, outside, advice, share, Usual(*usual), sample, stands_for)


def _take(sample: Sampled, chosen: np.ndarray) -> Sampled:
    return jax.tree.map(lambda each: each[chosen], sample)
