"""Its methods: today's, but for raw scales, a plain regression, and rows that are always independent."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from dpjax.evidence.coverage import find_uncovered, holes_along
from dpjax.evidence.features import nearest_level
from dpjax.evidence.regression import Regression
from dpjax.evidence.witness import Rules
from dpjax.methods.paper.method import Paper
from dpjax.methods.safeguarded.method import Safeguarded
from dpjax.results.result import Result

# As in evidence/coverage.py, where each has its reason.
_TOUCHING, _ROUNDING, _TAIL_ROWS, _TAIL_SPANS, _LEAST_REACH = 1e-3, 1e-14, 3, 3, 0.15


def _as_they_are(*tables: np.ndarray) -> Sequence[np.ndarray]:
    return tables


def _along(bench: np.ndarray, values: np.ndarray, hole: float, crowded: bool) -> Iterator[tuple[np.ndarray, bool]]:
    ordered = np.sort(bench)
    slot, distance = nearest_level(ordered, values)
    apart = distance > _TOUCHING * min(np.std(values), np.std(ordered)) + _ROUNDING * np.max(np.abs(ordered))
    full, masks = holes_along(ordered, slot, apart, hole)
    yield from ((mask, False) for mask in masks)
    inner = min(_TAIL_ROWS, (len(ordered) - 1) // 2)
    bulk = ordered[-1 - inner] - ordered[inner]
    for end, tail in ((0, ordered[inner] - ordered[0]), (len(ordered), ordered[-1] - ordered[-1 - inner])):
        beyond = apart & (slot == end)
        far = beyond & (full[end] or crowded or distance > np.clip(_TAIL_SPANS * tail, _LEAST_REACH * bulk, bulk))
        yield far, False
        yield beyond & ~far & (distance > min(tail, bulk / 2)), True


_RULES = Rules(
    functools.partial(find_uncovered, along=_along, tame=_as_they_are),
    Regression,
    _as_they_are,
    _as_they_are,
    advised=lambda study, component, gap: gap,
    spares_chance=False,
    counts_dependence=False,
)


class FirstPaper(Paper):
    computation = 1
    rules = _RULES


class FirstSafeguarded(Safeguarded):
    computation = 1
    reach, seeing = (1e-3, 10.0), 0.5
    rules = _RULES

    def recheck(self, saved: Result) -> Result:
        """Early files of format 1 have no warning of where the field dwells."""
        again, optional = super().recheck(saved), set(self.dwelling_warnings())
        return dataclasses.replace(again, warnings=[each for each in again.warnings if each not in optional])
