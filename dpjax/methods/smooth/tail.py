"""Runs for a failure that plain draws of a stated field seldom meet: importance sampling.

Beside the plain draws, some lie around the centres that `search` finds. Others owe nothing to the search: they are
wide in all scores, or in one. Each run's weight is its density in the field over that among all these draws.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from dpjax.evidence.leeway import Chances
from dpjax.methods.smooth import parts
from dpjax.methods.smooth.carrying import Carrier
from dpjax.methods.smooth.runs import Block, Runs, trial_systems, uniform_numbers
from dpjax.methods.smooth.search import Found, Judged, log_density, search
from dpjax.system.columns import Table, named_generator
from dpjax.system.distributions import FURTHEST
from dpjax.system.drawn import field_at
from dpjax.system.study import Study

_LEAST_DRAWS = 20_000  # fewer are taken as a wish for few runs of the models
LEAST = 1e-9  # of F_max. The laws of the noise end about there
_RARE = 1e-3  # of the field, above which plain draws do
_AROUND, _WIDE, _ALONG = 50_000, 20_000, 20_000  # draws
_WIDTHS = np.array([1.5, 2.0, 3.0])
_INWARD = ((1.0, 0.8), (0.7, 0.2))  # a factor on a centre, and its share. Worse systems fail nearer to the origin
_EVEN = 0.25  # of the draws around centres, which are shared out whatever their likelihood
_UNSEEN = 0.05  # of the estimate. Weights have a long tail, so their own variance says too little
_SYSTEMS, _PESSIMISM = 4, 2.0  # that the search runs, and by how many of their deviations it lowers a margin


class Proposal(NamedTuple):
    centres: np.ndarray
    shares: np.ndarray
    counts: np.ndarray  # of the draws that are plain, along one score, of each width, and around the centres

    @classmethod
    def of(cls, found: Found, plain: int) -> "Proposal":
        likely = softmax(np.log(found.arrived + 1e-12) - np.sum(found.centres**2, axis=1) / 4)
        shares = (1 - _EVEN) * likely + _EVEN / len(likely)
        counts = np.array([plain, _ALONG, *np.full(len(_WIDTHS), _WIDE // len(_WIDTHS)), _AROUND])
        centres = np.concatenate([factor * found.centres for factor, _ in _INWARD])
        return cls(centres, np.concatenate([part * shares for _, part in _INWARD]), counts)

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


class _Space:
    """Points hold the stated inputs' scores, and then the chances that are noise."""

    def __init__(self, carrier: Carrier) -> None:
        self.carrier, self._inputs = carrier, len(carrier.study.stated_inputs)
        firsts = np.cumsum([0, *(each.chances for each in carrier.responses.values())])[:-1]
        pairs = zip(firsts, carrier.responses.values(), strict=True)
        self._noises = [first + column for first, each in pairs for column in each.chancy]
        self.dimensions = self._inputs + len(self._noises)

    def runs(self, points: np.ndarray, others: np.ndarray) -> tuple[Table, Chances]:
        """`others` [runs, chances] stand where a chance is no noise."""
        points, normals = np.clip(points, -FURTHEST, FURTHEST), others.copy()
        normals[:, self._noises] = points[:, self._inputs :]
        return field_at(self.carrier.study, points[:, : self._inputs]), self.carrier.chances(normals[None])

    def judge(self, points: np.ndarray) -> Judged:
        carrier, systems = self.carrier, np.arange(_SYSTEMS + 1)[:, None, None]
        found = Judged(np.empty(len(points)), np.empty(len(points), bool), np.empty(len(points), bool))
        for block in carrier.blocks(len(points), len(systems)):
            field, chances = self.runs(points[block], np.zeros((len(block), carrier.width)))
            carried = carrier.carry(field, carrier.worst(field, chances)[0], systems, np.ones(len(systems)))
            margins, uncovered = carried.margins[:, 0], carrier.uncovered(carried)[0]
            least = margins[0] - _PESSIMISM * np.sqrt(np.sum((margins - margins[0]) ** 2, axis=0) / _SYSTEMS)
            found.margins[block], found.outside[block] = least[:, 0], uncovered | (least[:, 1] < 0)
            found.lost[block] = uncovered | np.any(margins[0] < 0, axis=1)
        return found


def _blocks(space: _Space, proposal: Proposal) -> Iterator[Block]:
    carrier, rng = space.carrier, named_generator(parts.STREAM, "tail")
    for block in carrier.blocks(int(proposal.counts.sum()), carrier.trials):
        luck, uniform = uniform_numbers(rng, len(block), 1 + space.dimensions + carrier.width)
        points = proposal.draw(uniform[:, : 1 + space.dimensions])
        field, chances = space.runs(points, ndtri(uniform[:, 1 + space.dimensions :]))
        yield Block(
            field, chances, trial_systems(rng, carrier.trials, len(block)), luck, proposal.weights(points)[None]
        )


def can_be_sampled(study: Study) -> bool:
    """In time, a run's noise has a score at every step, which is too many to search."""
    return study.copula is not None and study.whole_field_rows >= _LEAST_DRAWS and not (study.steps and study.measured)


def is_rare(carrier: Carrier, plain: Runs, once_covered: bool) -> bool:
    """Whether the field's tail can be sampled, and needs to be, judging by the first plain draws."""
    if not can_be_sampled(carrier.study):
        return False
    block = next(plain.blocks())
    carried = carrier.central(block.field, carrier.worst(block.field, block.chances)[0])
    fails, strays = np.moveaxis(carried.margins[0] < 0, -1, 0)
    return bool(np.mean(fails if once_covered else fails | strays | carrier.uncovered(carried)) < _RARE)


def tail_runs(carrier: Carrier) -> Runs:
    space = _Space(carrier)
    found = search(space.judge, space.dimensions, named_generator(parts.STREAM, "search"))
    proposal = Proposal.of(found, carrier.study.whole_field_rows)
    # A region that the search has met, and that the draws may miss, is allowed for as one more failing run.
    heaviest = float(np.max(proposal.weights(found.lost), initial=LEAST / 3))
    return Runs(functools.partial(_blocks, space, proposal), heaviest, 2 * carrier.sampled, unseen=_UNSEEN)
