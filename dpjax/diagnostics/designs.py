"""What a bench's design cannot see: a curvature or an interaction that is the same on all rows, and not in the field.

A point's *leverage* is the variance with which a polynomial, fitted to the bench, would predict it. Leaving a row out
tests a fit at the leverages of the bench's own rows, and at none far above them.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dpjax.diagnostics.features import Standardiser, evenly
from dpjax.diagnostics.winsorising import Winsoriser, outlier_winsoriser
from dpjax.support.arrays import Array, namespace, pytree, static
from dpjax.support.randomness import seeded
from dpjax.support.sentences import Note

_FURTHER = 3.0  # times the deviation at the bench's least known row, from which a point is unseen
_JUDGED = 2_000  # points, on which a flaw must show
_RESOLVED = 1e-3  # a standardised polynomial that varies by less over the bench counts as constant
_MOST_TERMS = 250
_WEAKEST = 12  # sets of inputs of each kind that are judged. Any one of them leaves most of a field unseen
_INVOLVED = 0.3  # of the largest coefficient, from which a message names an input
_BLOCK = 10_000  # bench rows at a time
# Each term is the product of two factors, of which 0 is the constant. The plainest kinds come first.
_KINDS = (
    ("two_levels", 1, ((0, 0), (0, 1), (1, 1))),
    ("in_step", 2, ((0, 0), (0, 1), (0, 2))),
    ("never_together", 2, ((0, 0), (0, 1), (0, 2), (1, 2))),
    ("few_curves", 2, ((0, 0), (0, 1), (0, 2), (1, 2), (1, 1), (2, 2))),
)


@pytree
class _View:
    """One family of polynomials."""

    code: str = static()
    terms: np.ndarray  # [terms, 2], the columns of the two factors
    whitening: np.ndarray  # [terms, terms], the direction that the bench varies least first
    most: float  # leverage

    def leverage(self, factors: Array) -> Array:
        products = factors[:, self.terms[:, 0]] * factors[:, self.terms[:, 1]]
        return ((products @ self.whitening) ** 2).sum(axis=1)


def _view(code: str, terms: np.ndarray, rows: np.ndarray) -> _View:
    blocks = np.array_split(rows, len(rows) // _BLOCK + 1)
    products = (block[:, terms[:, 0]] * block[:, terms[:, 1]] for block in blocks)
    spectrum, basis = np.linalg.eigh(sum(block.T @ block for block in products) / len(rows))
    view = _View(code, terms, basis / np.sqrt(np.maximum(spectrum, 0.0) + _RESOLVED**2), 0.0)
    largest = max(view.leverage(block).max() for block in blocks)
    # Few rows lie near some curve by chance.
    return dataclasses.replace(view, most=(_FURTHER * len(rows) / (len(rows) - len(terms))) ** 2 * largest)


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


def _views(rows: np.ndarray, bench: np.ndarray) -> list[_View]:
    varied, points = 1 + np.flatnonzero(np.ptp(bench, axis=0)), len(np.unique(bench, axis=0))
    views = [
        _view(code, chosen, rows)
        for code, size, terms in _KINDS
        if len(rows) > len(terms) + 1
        for chosen in _weakest(rows, varied, size, np.array(terms))
    ]
    # All inputs at once, where the bench has points enough to have seen them.
    products = np.array(list(itertools.combinations_with_replacement([0, *varied], 2)))
    for code, terms in (("in_step", products[: len(varied) + 1]), ("few_curves", products)):
        if len(varied) > 2 and len(terms) <= min(points / 2, _MOST_TERMS):
            views.append(_view(code, terms, rows))
    return views


@pytree
class Design:
    """The blind spots of one bench. The ends of its ranges are not judged here."""

    ranges: np.ndarray  # [2, inputs]
    winsorise: Winsoriser
    standardise: Standardiser
    blind: tuple[_View, ...]
    by_chance: float  # the share of the field that a random bench leaves unseen only by a false alarm

    @classmethod
    def sound(cls, bench: np.ndarray) -> "Design":
        """With no blind spots."""
        winsorise = outlier_winsoriser(bench)
        return cls(np.quantile(bench, [0, 1], axis=0), winsorise, Standardiser.of(winsorise(bench)), (), np.float64(0))

    @classmethod
    def of(cls, bench: np.ndarray, field: np.ndarray, false_alarms: float) -> "Design":
        """Of a bench [rows, inputs], given a sample of what reaches it."""
        sound = cls.sound(bench)
        rows = np.asarray(sound._factors(bench))
        views = _views(rows, bench)
        # A random bench misses a little too. A flaw leaves more of the field unseen than that, or more of the
        # bench's own values when they are combined at random.
        shuffled = seeded(0).permuted(np.repeat(rows, -(-_JUDGED // len(rows)), axis=0), axis=0)
        samples = sound._factors(evenly(field, _JUDGED)), evenly(shuffled, _JUDGED)
        by_chance = np.log((len(views) + 1) / false_alarms) / len(rows)
        blind = [view for view in views if any(np.mean(view.leverage(own) > view.most) > by_chance for own in samples)]
        return dataclasses.replace(sound, blind=tuple(blind), by_chance=by_chance)

    def _factors(self, points: Array) -> Array:
        xp = namespace(self, points)
        scaled = self.standardise(self.winsorise(xp.clip(points, self.ranges[0], self.ranges[1])))
        return xp.pad(scaled, ((0, 0), (1, 0)), constant_values=1.0)

    def unseen(self, points: Array) -> Array:
        """[views, points]: which points [points, inputs] each blind view leaves unseen."""
        factors = self._factors(points)
        return namespace(factors).array([view.leverage(factors) > view.most for view in self.blind], bool)

    def margins(self, points: Array) -> list[Array]:
        """For each blind view, a number [points] that is negative where it leaves a point unseen."""
        factors = self._factors(points)
        return [1 - namespace(factors).sqrt(view.leverage(factors) / view.most) for view in self.blind]

    def flaws(self, points: np.ndarray, labels: Sequence[str], component: str) -> Iterator[Note]:
        """Each kind of flaw that leaves more of the points unseen than a random bench would, with its inputs."""
        if not self.blind:
            return
        unseen = self.unseen(points)
        first = np.where(unseen.any(axis=0), unseen.argmax(axis=0), -1)
        for code, *_ in _KINDS:
            own = [index for index in np.unique(first[first >= 0]) if self.blind[index].code == code]
            if own and (share := np.mean(np.isin(first, own))) > self.by_chance:
                named: set[int] = set()
                for view in (self.blind[index] for index in own):
                    # Several directions may be equally blind, and rounding must not choose among them.
                    sizes = np.linalg.norm(view.whitening, axis=1) * view.terms.any(axis=1)
                    named.update(view.terms[sizes >= _INVOLVED * sizes.max()].ravel())
                yield Note(code, component=component, signals=[labels[i - 1] for i in sorted(named - {0})], share=share)
