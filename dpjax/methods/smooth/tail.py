"""Runs for a failure that plain draws of a stated field seldom meet: importance sampling.

Beside the plain draws, some lie around the centres that `search` finds. Others owe nothing to the search: they are
wide in all scores, or in one. Each run's weight is its density in the field over that among all these draws.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from dpjax.methods.nuisance import Nuisance
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.runs import SCREENED_SYSTEMS, Block, Effort, FieldRuns, uniform_numbers
from dpjax.methods.smooth.search import Found, Judged, log_density, search
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws, Runs
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM
from dpjax.system.columns import named_generator
from dpjax.system.distributions import FURTHEST
from dpjax.system.drawn import field_at
from dpjax.system.study import Study

_LEAST_DRAWS = 20_000  # fewer are taken as a wish for few runs of the models
LEAST = 1e-9  # the lowest F_max that is reported. The distributions of the noise end about there
RARE = 1e-3  # of the field, above which plain draws do
_AROUND, _WIDE, _ALONG = 50_000, 20_000, 20_000  # draws
_WIDTHS = np.array([1.5, 2.0, 3.0])
_INWARD = ((1.0, 0.8), (0.7, 0.2))  # a factor on a centre, and its share. Worse systems fail nearer to the origin
_EVEN = 0.25  # of the draws around centres, which are shared out whatever their likelihood
UNSEEN = 0.05  # of the estimate. Weights have a long tail, so their own variance says too little
_SYSTEMS, _PESSIMISM = 4, 2.0  # that the search runs, and by how many of their deviations it lowers a margin


def _shares(found: Found) -> np.ndarray:
    likely = softmax(np.log(found.arrived + 1e-12) - np.sum(found.centres**2, axis=1) / 4)
    return (1 - _EVEN) * likely + _EVEN / len(likely)


def _counts(plain: int, scale: float) -> np.ndarray:
    others = scale * np.array([_ALONG, *np.full(len(_WIDTHS), _WIDE // len(_WIDTHS)), _AROUND])
    return np.append(plain, others.astype(int))


class Proposal(NamedTuple):
    centres: np.ndarray
    shares: np.ndarray
    counts: np.ndarray  # of the draws that are plain, along one score, of each width, and around the centres

    @classmethod
    def of(cls, found: Found, plain: int, scale: float) -> "Proposal":
        centres = np.concatenate([factor * found.centres for factor, _ in _INWARD])
        return cls(centres, np.concatenate([part * _shares(found) for _, part in _INWARD]), _counts(plain, scale))

    @classmethod
    def along(cls, searches: Sequence[Found], radii: np.ndarray, plain: int, scale: float) -> "Proposal":
        """In the directions that these have found, at each distance from the origin. It has `scale` times the draws."""
        centres, shares = np.vstack([own.centres for own in searches]), np.hstack([*map(_shares, searches)])
        directions = centres / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1.0)
        shares = np.tile(shares, len(radii)) / len(radii) / len(searches)
        return cls(np.vstack([radius * directions for radius in radii]), shares, _counts(plain, scale))

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """The first of the `uniform` numbers [runs, 1 + dimensions] says which kind of draw each run is."""
        ends, points = np.cumsum(self.counts) / self.counts.sum(), ndtri(uniform[:, 1:])
        kind = np.searchsorted(ends, uniform[:, 0])
        within = (ends[kind] - uniform[:, 0]) * self.counts.sum() / self.counts[kind]
        points *= np.array([1.0, 1.0, *_WIDTHS, 1.0])[kind, None]
        along, around = np.flatnonzero(kind == 1), kind == len(ends) - 1
        axes = np.minimum(within[along] * points.shape[1], points.shape[1] - 1).astype(int)
        points[along, axes] = FURTHEST * (2 * ndtr(points[along, axes]) - 1)
        points[around] += self.centres[np.searchsorted(np.cumsum(self.shares)[:-1], within[around])]
        return points

    def weights(self, points: np.ndarray) -> np.ndarray:
        squares, dimensions = points**2, points.shape[1]
        along = np.exp(np.minimum(squares, FURTHEST**2) / 2) * (squares <= FURTHEST**2) * np.sqrt(np.pi / 2) / FURTHEST
        wide = squares.sum(axis=1) * (1 - 1 / _WIDTHS[:, None] ** 2) / 2 - dimensions * np.log(_WIDTHS)[:, None]
        around = log_density(self.centres, self.shares, points)
        ratios = np.vstack([np.zeros(len(points)), np.log(along.mean(axis=1) + 1e-300), wide, around])
        return np.exp(-logsumexp(ratios + np.log(self.counts)[:, None], axis=0)).clip(1e-100)


class Scores(NamedTuple):
    """Its points hold the stated inputs' scores, and then the noises that matter."""

    fitted: Fitted
    nuisance: Nuisance
    level: float = 0.0  # the margin below which the search takes a run to fail

    @property
    def noisy(self) -> list[int]:
        return [column for name in self.fitted.parts for column in self.fitted.noisy(name)]

    @property
    def dimensions(self) -> int:
        return len(self.fitted.study.stated_inputs) + len(self.noisy)

    def runs(self, points: np.ndarray, other_noise: np.ndarray) -> Runs:
        """`other_noise` [runs, noises] stands where a point has none."""
        scores, noisy = np.split(np.clip(points, -FURTHEST, FURTHEST), [len(self.fitted.study.stated_inputs)], axis=1)
        noise = other_noise.copy()
        noise[:, self.noisy] = noisy
        return self.fitted.runs(field_at(self.fitted.study, scores), noise)

    def judge(self, points: np.ndarray) -> Judged:
        fitted, blocks = self.fitted, []
        systems = np.arange(1, _SYSTEMS + 1 if fitted.uncertain else 1)
        draws = Draws.beside_central(systems, widening=self.nuisance.widening, is_screening=True)
        runs = self.runs(points, np.zeros((len(points), fitted.noises)))
        for block in fitted.blocks(runs.size, len(draws.systems)):
            simulated = simulate(fitted.system, self.nuisance.worst(fitted.system, runs.take(block)).runs, draws)
            margins, uncovered = (
                np.stack([simulated.to_failure, simulated.to_distrust], axis=1),
                simulated.central.uncovered,
            )
            to_failure, to_distrust = margins[0] - _PESSIMISM * np.sqrt(
                np.sum((margins - margins[0]) ** 2, axis=0) / _SYSTEMS
            )
            blocks.append(
                (to_failure - self.level, uncovered | (to_distrust < 0), uncovered | np.any(margins[0] < 0, axis=0))
            )
        return Judged(*map(np.concatenate, zip(*blocks, strict=True)))


def blocks_of(space: Scores, proposal: Proposal, stream: int = STREAM) -> Iterator[Block]:
    rng, total = named_generator(stream, "tail"), int(proposal.counts.sum())
    for block in space.fitted.blocks(total, SCREENED_SYSTEMS):
        uniform, numbers = uniform_numbers(rng, len(range(total)[block]), 1 + space.dimensions + space.fitted.noises)
        points = proposal.draw(numbers[:, : 1 + space.dimensions])
        runs = space.runs(points, ndtri(numbers[:, 1 + space.dimensions :]))
        yield Block(runs, 1, proposal.weights(points), uniform)


def can_be_sampled(study: Study) -> bool:
    """In time, a run's noise has a score at every step, which is too many to search."""
    has_noise_in_time = study.steps and (study.measured or any(map(study.is_keyed, study.components)))
    return study.copula is not None and study.whole_field_rows >= _LEAST_DRAWS and not has_noise_in_time


def limit_near(rate: float, study: Study, confidence: float) -> Limit:
    """About that of a bound near this rate, where the field can be sampled."""
    if rate < RARE:
        return Limit(1 / (UNSEEN * rate), 0.0, confidence)
    return Limit(study.whole_field_rows, 1.0, confidence)


def is_rare(fitted: Fitted, nuisance: Nuisance, plain: FieldRuns, once_covered: bool) -> bool:
    """Whether the field's tail can be sampled, and needs to be, judging by the first plain draws."""
    if not can_be_sampled(fitted.study):
        return False
    runs = nuisance.worst(fitted.system, next(plain.blocks()).runs.take(slice(_LEAST_DRAWS))).runs
    simulated = simulate(fitted.system, runs, Draws.central(nuisance.widening))
    fails = simulated.to_failure[0] < 0
    lost = fails if once_covered else fails | (simulated.to_distrust[0] < 0) | simulated.central.uncovered
    return bool(np.mean(lost) < RARE)


def tail_runs(fitted: Fitted, nuisance: Nuisance, effort: Effort) -> FieldRuns:
    space = Scores(fitted, nuisance)
    found = search(space.judge, space.dimensions, named_generator(STREAM, "search"))
    proposal = Proposal.of(found, fitted.study.whole_field_rows, effort.in_tail)
    # A region that the search has met, and that the draws may miss, is allowed for as one more failing run.
    heaviest = float(np.max(proposal.weights(found.lost), initial=LEAST / 3))
    return FieldRuns(functools.partial(blocks_of, space, proposal), heaviest, 2 * effort.sampled, unseen=UNSEEN)
