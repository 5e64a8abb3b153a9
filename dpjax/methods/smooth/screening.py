"""The whole field in the central system: what fails, what is uncovered, and which runs are near another result.

Every run also goes through a few exaggerated systems, which show how near it is. Only a sample is kept, so memory does
not grow with the field.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from dpjax.evidence.advice import least_values, worth_measuring
from dpjax.evidence.leeway import Costs
from dpjax.methods.smooth.carrying import BROKEN, Carried, Carrier
from dpjax.methods.smooth.runs import TRIALS, Runs
from dpjax.results.records import Gap
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study
from dpjax.system.use import LEAST_SHARES, in_proportion

_NEAR = 3.0  # deviations over the systems, beyond which a run's chance of being sampled falls
_FAR = 0.05  # a run is sampled with at most its nearness over this. So where few runs are near, few are sampled
_HEAVIER = 4.0  # times the usual weight of a contested run, up to which a weight adds to that chance
_NAMED = 1e-3  # of the weight of a gap's heaviest run, below which a run has no say in where the gap ends


class Sampled(NamedTuple):
    """Runs, in the central system."""

    field: Table
    twins: Table
    chances: dict[str, np.ndarray]
    margins: np.ndarray  # [runs, 2]
    weights: np.ndarray
    nearness: np.ndarray
    priority: np.ndarray


class Usual(NamedTuple):
    """Runs from all over the field."""

    twins: Table
    arriving: dict[str, np.ndarray]  # by component
    gaps: dict[str, np.ndarray]  # by component, [runs, dimensions + 1], as `Reach.gaps`
    ranges: Table  # [2, runs] for each failure signal: about its lowest and highest plausible value
    weights: np.ndarray  # [runs]
    fails: np.ndarray  # [runs], whether covered or not

    def in_proportion(self, among: np.ndarray | None = None) -> "Usual":
        """With equal weights: all runs, or those `among` them. A few uneven ones are cut into finer shares."""
        rows = np.arange(len(self.weights)) if among is None else np.flatnonzero(among)
        count = max(len(rows), LEAST_SHARES * (among is None and np.ptp(self.weights) > 0))
        rows = rows[in_proportion(self.weights[rows], count)] if len(rows) else rows
        taken = jax.tree.map(lambda each: each[rows], self._replace(ranges={}, weights=np.ones(len(self.weights))))
        return taken._replace(ranges={name: each[:, rows] for name, each in self.ranges.items()})


class Screening(NamedTuple):
    """Rates are shares of the field."""

    failing: float
    straying: float  # covered and passing, but taken by the noise to where a component is not trusted
    clipped: float  # covered and passing, but beyond a sensor's clip
    beyond: list[float]  # each of the carrier's clips
    costs: Costs  # of the leeway, among the failing. What it takes outside a bench counts there
    outside: dict[str, float]  # uncovered, by the first bench that is left
    gaps: dict[str, list[Gap]]  # largest first
    broken: dict[str, Gap]  # uncovered, because a measured component's model fails. No bench row helps there
    unsettled: float  # among the failing: a loop's runs that diverge, or do not settle
    left_at: dict[str, np.ndarray]  # `outside`, by the step of a loop at which it first happens
    by_noise_tail: float  # covered, and failing or straying with more noise than a bench has shown
    heaviest: float  # see `Runs`
    share: float  # of the heaviest weight, that a failing row typically fails with
    usual: Usual
    sample: Sampled
    stands_for: np.ndarray  # [sampled runs], how many runs

    @property
    def uncovered(self) -> float:
        return sum(self.outside.values()) + self.broken_share

    @property
    def broken_share(self) -> float:
        return sum(each.share for each in self.broken.values())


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


def _note_gaps(found: dict[tuple[int, int], tuple], inputs: np.ndarray, gaps: np.ndarray, weights: np.ndarray) -> None:
    """Per gap, its share of the field, then the lowest and the highest value of each input."""
    for axis, slots in enumerate(gaps.T):
        for slot in np.unique(slots[slots >= 0]):
            own = weights * (slots == slot)
            within, (share, low, high) = (
                inputs[own >= _NAMED * own.max()],
                found.get((axis, slot), (0, np.inf, -np.inf)),
            )
            found[axis, slot] = share + own.sum(), np.minimum(low, within.min(0)), np.maximum(high, within.max(0))


def _take_broken(study: Study, name: str, found: dict[tuple[int, int], tuple]) -> Gap | None:
    labels = study.labels(study.components[name].inputs)
    share, *ends = found.pop((len(labels), BROKEN), (0.0,))
    return Gap(dict(zip(labels, map(tuple, np.transpose(ends).tolist()), strict=True)), float(share)) if ends else None


def _gaps(study: Study, name: str, found: dict[tuple[int, int], tuple]) -> list[Gap]:
    gaps, labels = [], study.labels(study.components[name].inputs)
    for (axis, _), (share, *ends) in sorted(found.items()):
        low, high = np.maximum(ends, least_values(study, name)).tolist()
        named = range(len(labels)) if axis == len(labels) else [axis]
        gaps.append(worth_measuring(study, name, Gap({labels[i]: (low[i], high[i]) for i in named}, float(share))))
    return sorted(gaps, key=lambda gap: -float(f"{gap.share:.9g}"))


def _nearness(margins: np.ndarray, covered: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From 0 to about 1, for margins [trials, runs, 2]. It is less for a light run, and more for a heavy one."""
    central, scatter = np.abs(margins[0]), np.max(np.abs(margins - margins[0]), axis=0) / TRIALS.max()
    # A run's few trials may all have come out tame. Those of the runs nearest to the limit have not.
    nearest = central[:, 0] <= np.quantile(central[:, 0], 0.05)
    scatter[:, 0] = np.hypot(scatter[:, 0], np.median(scatter[nearest, 0]) / 2)
    with np.errstate(all="ignore"):
        near = covered * np.max(np.nan_to_num(1 / (1 + (central / scatter / _NEAR) ** 4)), axis=1)
    contested = weights[covered & np.any(margins[0] <= scatter, axis=1)]
    usual = np.sum(contested**2) / np.sum(contested) if len(contested) else np.median(weights)
    # Any run may be sampled, so one that the trials misjudge still counts.
    return covered * (near + np.mean(near) / 4) * np.minimum(weights / usual, _HEAVIER)


def _range(trials: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Only what opposite trials move in opposite ways counts, since half a jump is no value of an outcome."""
    trials = np.broadcast_to(trials[..., 0], (len(trials), *shape)).reshape(len(trials), -1)
    squares = np.max((trials[1::2] - trials[0]) * (trials[0] - trials[2::2]), axis=0, initial=0.0)
    return trials[0] + np.outer([-2, 2], np.sqrt(squares) / TRIALS.max())


def screen(carrier: Carrier, runs: Runs) -> Screening:
    study, responses, heaviest = carrier.study, carrier.responses, runs.heaviest
    shares: defaultdict[str, Any] = defaultdict(float)
    outside, usual, kept, steps = dict.fromkeys(responses, 0.0), [], [], 1 + study.steps  # type: ignore[var-annotated]
    left_at = {name: np.zeros(steps) for name in responses}
    found: dict[str, dict[tuple[int, int], tuple]] = {name: {} for name in responses}
    for block in runs.blocks():
        shape, weights = block.weights.shape, block.weights.ravel()
        worst, costs, anyway = carrier.worst(block.field, block.chances, block.weights)
        chances = {name: each.reshape(len(weights), each.shape[-1]) for name, each in worst.items()}
        carried = carrier.carry(block.field, worst, block.systems, TRIALS[: carrier.trials])
        arriving = {name: _central(each, shape) for name, each in carried.arriving.items()}
        twins, gaps = {name: _central(e, shape) for name, e in carried.twins.items()}, _left(carrier, carried, shape)
        for name, own in gaps.items():
            leaves = (own.max(axis=1) >= 0) & ((own[:, -1] != BROKEN) | (name not in study.measured))
            outside[name] += float(weights @ leaves)
            left_at[name] += np.bincount(np.broadcast_to(carried.left_at, shape).ravel(), weights * leaves, steps)
            _note_gaps(found[name], arriving[name], own, weights)
        covered = np.hstack(list(gaps.values())).max(axis=1) < 0
        margins = np.broadcast_to(carried.margins, (carrier.trials, *shape, 2)).reshape(carrier.trials, -1, 2)
        fails, strays = (margins[0] < 0).T & covered
        lost = np.sum((weights * (fails | strays | ~covered)).reshape(shape), axis=0)
        clips = np.reshape([_central(each[None], shape) for each in carried.clipped], (-1, len(weights))).astype(bool)
        clipped = clips.any(axis=0) & covered & ~fails
        for kind, share in {
            "failing": weights @ fails,
            "straying": weights @ (strays & ~fails & ~clipped),
            "clipped": weights @ clipped,
            "beyond": clips @ weights,
            "by_noise_tail": weights @ ((fails | strays) & carrier.beyond_rows(chances)),
            "unsettled": weights @ (np.ravel(carried.unsettled) & covered),
            "lost": lost.sum(),
            "squares": lost @ lost,
            "anyway": weights.sum() * anyway,
            "costs": weights.sum() * np.array(costs),
        }.items():
            shares[kind] += share
        heaviest, nearness = max(heaviest, float(lost.max())), _nearness(margins, covered, weights)
        # Priority sampling (Duffield, Lund and Thorup, 2007), in which a small change of a chance changes little.
        judged = Sampled({}, twins, chances, margins[0], weights, nearness, nearness / block.luck)
        first = np.sort(np.argsort(-judged.priority, kind="stable")[: runs.sampled + 1])
        kept.append(_take(judged, first)._replace(field=columns.take(block.field, first % shape[1])))
        both = jax.tree.map(lambda *pieces: np.concatenate(pieces), *kept)
        kept = [_take(both, np.argsort(-both.priority, kind="stable")[: runs.sampled + 1])]
        if not usual:
            ranges = {name: _range(carried.signals[name], shape) for name in study.failure.signals}
            usual.append(Usual(twins, arriving, gaps, ranges, weights, margins[0, :, 0] < 0))
    least = max(kept[0].priority[runs.sampled :].sum(), _FAR)
    sample, rates = _take(kept[0], kept[0].priority > least), {kind: each.tolist() for kind, each in shares.items()}
    lost, squares, anyway, costs = (rates.pop(kind) for kind in ("lost", "squares", "anyway", "costs"))
    heaviest = max(heaviest, runs.unseen * lost)
    return Screening(
        **rates,
        costs=Costs(*costs).times(np.clip((rates["failing"] - anyway) / (sum(costs) or 1.0), 0.0, 1.0)),
        outside=outside,
        broken={name: gap for name in study.measured if (gap := _take_broken(study, name, found[name]))},
        gaps={name: _gaps(study, name, each) for name, each in found.items()},
        left_at=left_at,
        heaviest=heaviest,
        share=squares / lost / heaviest if lost else 1.0,
        usual=usual[0],
        sample=sample,
        stands_for=np.maximum(least / sample.nearness, 1.0),
    )


def _take(sample: Sampled, chosen: np.ndarray) -> Sampled:
    return jax.tree.map(lambda each: each[chosen], sample)
