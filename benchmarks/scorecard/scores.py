"""What a family's runs come to, and whether two sets of runs differ by more than chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.harness.markdown import times
from benchmarks.harness.records import Record

_LEVEL = 0.01  # the chance that a mark is set where nothing has changed
_ROUNDING = 0.02  # of a bound. Another processor can move a tuned one nearly so far


class Score(NamedTuple):
    ratios: np.ndarray  # each run's bound over its truth. A refusal counts as a bound of 100%
    refused: int

    @classmethod
    def of(cls, runs: Sequence[Record], peer: str | None = None) -> "Score":
        bounds = [run["f_max"] if peer is None else run["peers"][peer] for run in runs]
        ratios = [(1.0 if bound is None else bound) / run["truth"] for bound, run in zip(bounds, runs, strict=True)]
        return cls(np.array(ratios), bounds.count(None))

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

        >>> [Score(np.repeat([0.5, 2.0], [false, 40 - false]), 0).is_false_too_often for false in (4, 8)]
        [False, True]
        """
        return bool(stats.binom.sf(np.sum(self.ratios < 1) - 1, len(self.ratios) - self.refused, 0.05) < _LEVEL)


def moves(new: np.ndarray, old: np.ndarray) -> list[str]:
    """What has changed by more than chance between two sets of ratios, whose runs pair up in order.

    A pair has the same kind of study, on the same seed or on another. Where nothing has changed, each of its two is as
    likely to be the higher one, or the only false one. So a sign test and a signed-rank test hold in both cases.

    >>> old, again = np.exp(np.random.default_rng(0).normal(0.7, 0.3, (2, 40)))
    >>> moves(old, old), moves(1.01 * old, old), moves(again, old)
    ([], [], [])
    >>> moves(1.05 * old, old), moves(2 * again, old)
    (['looser'], ['looser'])
    >>> moves(old / 2, old), moves(old, old / 2)
    (['FALSE MORE OFTEN', 'lower'], ['false less often', 'looser'])
    """
    marks = []
    newly_false, mended = int(np.sum((new < 1) & (old >= 1))), int(np.sum((old < 1) & (new >= 1)))
    if stats.binom.sf(max(newly_false, mended) - 1, newly_false + mended, 0.5) < _LEVEL:
        marks.append("FALSE MORE OFTEN" if newly_false > mended else "false less often")
    changes = np.log(np.maximum(new, 1e-9) / np.maximum(old, 1e-9))
    changes = changes[np.abs(changes) > _ROUNDING]
    for mark, side in (("looser", "greater"), ("lower", "less")):
        if len(changes) and stats.wilcoxon(changes, alternative=side).pvalue < _LEVEL:
            marks.append(mark)
    return marks
