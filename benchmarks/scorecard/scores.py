"""What a family's runs come to, and whether two sets of runs differ by more than chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.harness.markdown import times
from benchmarks.harness.records import Record

_LEVEL = 0.01  # the chance of a mark where nothing has changed
_COUNT_LEVEL = 0.05  # the same, at most, for counts. It takes five runs that change one way
_ROUNDING = 0.02  # of a bound. Another processor can move a tuned one nearly so far


class Score(NamedTuple):
    ratios: np.ndarray  # each run's bound over its truth. A refusal counts as a bound of 100%
    refusals: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[Record], peer: str | None = None) -> "Score":
        runs = [run for run in runs if peer is None or peer in run["peers"]]
        bounds = [run["f_max"] if peer is None else run["peers"][peer] for run in runs]
        ratios = [(1.0 if bound is None else bound) / run["truth"] for bound, run in zip(bounds, runs, strict=True)]
        return cls(np.array(ratios), np.array([bound is None for bound in bounds]))

    @property
    def refused(self) -> int:
        return int(np.sum(self.refusals))

    def __str__(self) -> str:
        """A refusal could not have been false, so it is not counted among the runs.

        >>> print(Score.of([{"truth": 0.1, "f_max": bound} for bound in (0.05, 0.2, None)]))
        1 of 2 false, 1 refused, 2×
        """
        return f"{self._counted('false')}, {self.median}"

    def _counted(self, word: str) -> str:
        counted = f"{np.sum(self.ratios < 1)} of {len(self.ratios) - self.refused} {word}".strip()
        return f"{counted}, {self.refused} refused" if self.refused else counted

    @property
    def false(self) -> str:
        return self._counted("")

    @property
    def median(self) -> str:
        return times(float(np.median(self.ratios)))

    @property
    def is_false_too_often(self) -> bool:
        """For a confidence of 95%.

        >>> [Score(np.repeat([0.5, 2.0], [false, 40 - false]), np.zeros(40)).is_false_too_often for false in (4, 8)]
        [False, True]
        """
        return bool(stats.binom.sf(np.sum(self.ratios < 1) - 1, len(self.ratios) - self.refused, 0.05) < _LEVEL)


def _more_often(new: np.ndarray, old: np.ndarray) -> bool:
    """The sign test, on the pairs that differ."""
    gained, lost = int(np.sum(new & ~old)), int(np.sum(old & ~new))
    return bool(stats.binom.sf(gained - 1, gained + lost, 0.5) < _COUNT_LEVEL)


def moves(new: Score, old: Score) -> list[str]:
    """What has changed by more than chance between two scores, whose runs pair up in order.

    A pair has the same kind of study, on the same seed or on another. Where nothing has changed, each of its two is as
    likely to be the higher one, or the only false one. So a sign test and a signed-rank test hold in both cases.

    >>> def score(ratios): return Score(np.array(ratios), np.array(ratios) == 100)
    >>> old, again = np.exp(np.random.default_rng(0).normal(0.7, 0.3, (2, 40)))
    >>> [moves(score(new), score(old)) for new in (old, 1.01 * old, again, 1.05 * old, 2 * again)]
    [[], [], [], ['looser'], ['looser']]
    >>> moves(score(old / 2), score(old)), moves(score(old), score(old / 2))
    (['FALSE MORE OFTEN', 'lower'], ['false less often', 'looser'])
    >>> moves(score([0.5, 0.5]), score([2, 2])), moves(score([100] * 5), score([0.5] * 5))
    (['FALSE MORE OFTEN'], ['refuses more often'])
    """
    marks, bounded = [], ~new.refusals & ~old.refusals
    is_false, was_false = new.ratios[bounded] < 1, old.ratios[bounded] < 1
    # The second test serves a family that is too small for the first.
    if _more_often(is_false, was_false) or (new.is_false_too_often and not np.any(old.ratios < 1)):
        marks.append("FALSE MORE OFTEN")
    if _more_often(was_false, is_false):
        marks.append("false less often")
    if _more_often(new.refusals, old.refusals):
        marks.append("refuses more often")
    changes = np.log(np.maximum(new.ratios, 1e-9) / np.maximum(old.ratios, 1e-9))
    changes = changes[np.abs(changes) > _ROUNDING]
    for mark, side in (("looser", "greater"), ("lower", "less")):
        if len(changes) and stats.wilcoxon(changes, alternative=side).pvalue < _LEVEL:
            marks.append(mark)
    return marks
