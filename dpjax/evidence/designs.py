"""What a bench's design cannot see: a curvature or an interaction that is the same on all rows, and not in the field.

A point's *leverage* is the variance with which a polynomial, fitted to the bench, would predict it. Leaving a row out
tests a fit at the leverages of the bench's own rows, and at none far above them.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dpjax.evidence.features import Standardiser, evenly
from dpjax.evidence.taming import wild_taming
from dpjax.support.randomness import seeded
from dpjax.support.sentences import Note

_FURTHER = 3.0  # times the deviation at the bench's least known row, from which a point is unseen
_FALSE_ALARMS = 0.01  # per bench
_JUDGED = 2_000  # points, on which a flaw must show
_RESOLVED = 1e-3  # a standardised polynomial that varies by less over the bench counts as constant
_MOST_TERMS = 250
_WEAKEST = 12  # sets of inputs of each kind that are judged. Any one of them leaves most of a field unseen
_INVOLVED = 0.3  # of the largest coefficient, from which a message names an input
_BLOCK = 10_000  # points at a time
# Each term is the product of two factors, of which 0 is the constant. The plainest kinds come first.
_KINDS = (
    ("two_levels", 1, ((0, 0), (0, 1), (1, 1))),
    ("in_step", 2, ((0, 0), (0, 1), (0, 2))),
    ("never_together", 2, ((0, 0), (0, 1), (0, 2), (1, 2))),
    ("few_curves", 2, ((0, 0), (0, 1), (0, 2), (1, 2), (1, 1), (2, 2))),
)


class _View(NamedTuple):
    """One family of polynomials."""

    code: str
    terms: np.ndarray  # [terms, 2], the columns of the two factors
    whitening: np.ndarray  # [terms, terms], the direction that the bench varies least first
    most: float  # leverage

    def leverage(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([np.sum((each @ self.whitening) ** 2, axis=1) for each in _products(points, self.terms)])


def _products(points: np.ndarray, terms: np.ndarray) -> Iterator[np.ndarray]:
    for block in np.array_split(points, len(points) // _BLOCK + 1):
        yield block[:, terms[:, 0]] * block[:, terms[:, 1]]


def _view(code: str, terms: np.ndarray, rows: np.ndarray) -> _View:
    spectrum, basis = np.linalg.eigh(sum(each.T @ each for each in _products(rows, terms)) / len(rows))
    view = _View(code, terms, basis / np.sqrt(np.maximum(spectrum, 0.0) + _RESOLVED**2), 0.0)
    # Few rows lie near some curve by chance.
    return view._replace(most=(_FURTHER * len(rows) / (len(rows) - len(terms))) ** 2 * view.leverage(rows).max())


def _weakest(rows: np.ndarray, varied: np.ndarray, size: int, terms: np.ndarray) -> np.ndarray:
    """[sets, terms, 2], for the sets of this many inputs on which some such polynomial varies least."""
    sets = np.array(list(itertools.combinations(varied, size)), int).reshape(-1, size)
    if len(sets) > _WEAKEST:
        powers = np.sum(terms[..., None] == [1, 2], axis=1)
        first, second = np.moveaxis(powers[:, None] + powers, -1, 0)
        moments = np.array([[(rows**a).T @ rows**b for b in range(5)] for a in range(5)]) / len(rows)
        least = np.linalg.eigvalsh(moments[first, second, sets[:, :1, None], sets[:, -1:, None]])[:, 0]
        sets = sets[np.argsort(np.round(least, 6), kind="stable")[:_WEAKEST]]
    return np.pad(sets, ((0, 0), (1, 0)))[:, terms]


class Design:
    """Of one bench [rows, d], given a sample of what reaches it. The ends of its ranges are not judged here."""

    def __init__(self, bench: np.ndarray, field: np.ndarray) -> None:
        self._ends, self._tame = (bench.min(axis=0), bench.max(axis=0)), wild_taming(bench)
        self._standardise = Standardiser(self._tame(bench))
        rows = self._factors(bench)
        varied, points = 1 + np.flatnonzero(np.ptp(bench, axis=0)), len(np.unique(bench, axis=0))
        views = [
            _view(code, each, rows)
            for code, size, terms in _KINDS
            if len(rows) > len(terms) + 1
            for each in _weakest(rows, varied, size, np.array(terms))
        ]
        # All inputs at once, where the bench has points enough to have seen them.
        products = np.array(list(itertools.combinations_with_replacement([0, *varied], 2)))
        for code, terms in (("in_step", products[: len(varied) + 1]), ("few_curves", products)):
            if len(varied) > 2 and len(terms) <= min(points / 2, _MOST_TERMS):
                views.append(_view(code, terms, rows))
        # A random bench misses a little too. A flaw leaves more of the field unseen than that, or more of the
        # bench's own values when they are combined at random.
        shuffled = seeded(0).permuted(np.repeat(rows, -(-_JUDGED // len(rows)), axis=0), axis=0)
        samples = self._factors(evenly(field, _JUDGED)), evenly(shuffled, _JUDGED)
        self._chance = np.log((len(views) + 1) / _FALSE_ALARMS) / len(rows)
        self._views = [v for v in views if max(np.mean(v.leverage(e) > v.most) for e in samples) > self._chance]

    def _factors(self, points: np.ndarray) -> np.ndarray:
        scaled = self._standardise(self._tame(np.clip(points, *self._ends)))
        return np.pad(scaled, ((0, 0), (1, 0)), constant_values=1.0)

    def _first_blind(self, points: np.ndarray) -> np.ndarray:
        factors, found = self._factors(points), np.full(len(points), -1)
        for index, view in enumerate(self._views):
            found[(found < 0) & (view.leverage(factors) > view.most)] = index
        return found

    def unseen(self, points: np.ndarray) -> np.ndarray:
        return self._first_blind(points) >= 0 if self._views else np.zeros(len(points), bool)

    def flaws(self, points: np.ndarray, labels: Sequence[str], component: str) -> Iterator[Note]:
        """Each kind of flaw that leaves more of the points unseen than a random bench would, with its inputs."""
        first = self._first_blind(points)
        for code, *_ in _KINDS:
            own = [index for index in np.unique(first[first >= 0]) if self._views[index].code == code]
            if own and (share := np.mean(np.isin(first, own))) > self._chance:
                named: set[int] = set()
                for view in (self._views[index] for index in own):
                    # Several directions may be equally blind, and rounding must not choose among them.
                    sizes = np.linalg.norm(view.whitening, axis=1) * view.terms.any(axis=1)
                    named.update(view.terms[sizes >= _INVOLVED * sizes.max()].ravel())
                yield Note(code, component=component, signals=[labels[i - 1] for i in sorted(named - {0})], share=share)
