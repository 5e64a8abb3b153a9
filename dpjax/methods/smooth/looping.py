"""Carrying runs through a loop. Each system keeps its errors from pass to pass, so they add up.

What comes back is shaped as for one pass. Its `twins`, `arriving` and `broken` are those of one pass per run: in a
steady loop the last, and in time any one outside a bench, or else any one at all.
"""

import abc
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from dpjax.evidence.leeway import OFFSETS, Chances
from dpjax.methods.smooth.carrying import JUDGED_ROWS, Carried, Carrier
from dpjax.methods.smooth.outputs import joined
from dpjax.methods.smooth.response import Response
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.loop import DIVERGED, PASSES, SETTLED, at_step, first_state
from dpjax.system.study import Study

_FURTHEST = 1e3  # of a margin, so that a run on its way to diverge outweighs no others
_SHRUNK = 0.8  # of the runs in a pass, at which those that have settled are set aside
_ROUNDING = 1e-14  # of the largest signal, by which even one that settles at 0 may still move
_GOLDEN = 0x9E3779B97F4A7C15
_SEED_STEP = 1e-7  # of a chance, which is far above its rounding


def _uniform(seeds: np.ndarray, step: int) -> np.ndarray:
    """The number of each seed's SplitMix64 stream at this step. So a run has the same noise wherever it is carried."""
    mixed = seeds + np.uint64(_GOLDEN * (step + 1) % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2**52


def _spread(values: np.ndarray) -> np.ndarray:
    """Of the middle half, where that varies. A few runs that grow large must not make all others look settled."""
    middle = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0)
    return np.where(middle > 0, middle, columns.spread(np.median(values, axis=0, keepdims=True)))


class Looped(Carrier, abc.ABC):
    noise_runs, trials, sampled = 20_000, 3, 256  # fewer, since each takes many passes

    def __init__(self, study: Study, responses: Mapping[str, Response], *more: Any) -> None:
        super().__init__(study, responses, *more)
        assert study.loop is not None
        self.loop, tables = study.loop, study.benches.values()
        fed = {name: next(t[output] for t in tables if output in t) for name, output in self.loop.feedback.items()}
        largest = max(np.abs(each).max() for each in (*fed.values(), *study.field.values())) or 1.0
        self._furthest = DIVERGED * largest
        self._still = {name: np.maximum(SETTLED * _spread(each), _ROUNDING * largest) for name, each in fed.items()}

    def carry(
        self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray, widening: float | None = None
    ) -> Carried:
        if self.study.measured and not self.reaches:
            # Reaches are judged on the passes of the central system, for which each bench first stands in itself.
            benches = {name: self.responses[name].bench for name in self.study.measured}
            self.reaches |= {name: self.reach(bench, bench) for name, bench in benches.items()}
            some = {name: each[:1, :JUDGED_ROWS] for name, each in chances.items()}
            rows = columns.take(field, slice(JUDGED_ROWS))  # type: ignore[arg-type]
            found = self._through(rows, some, np.zeros((1, 1, 1), int), np.ones((len(self.responses), 1)), None, False)
            self.reaches |= {name: self.reach(bench, found.arriving[name]) for name, bench in benches.items()}
        factors = np.broadcast_to(factors, (len(self.responses), len(index)))
        return self._through(field, chances, index, factors, widening, True)

    @abc.abstractmethod
    def _through(
        self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray, widening: Any, watched: bool
    ) -> Carried:
        """Unless it is `watched`, a pass outside a bench counts as any other."""

    def _start(self, field: Table, chances: Chances, systems: int) -> Table:
        shape = systems, *chances[OFFSETS].shape[:2]
        state = first_state(self.loop, at_step(field, self.study.in_time, 0))
        for name, signal in self.loop.start.items():
            state[name] = state[name] + (self.leeway.at_source(signal, chances) if isinstance(signal, str) else 0.0)
        return {name: np.broadcast_to(each, (*shape, each.shape[-1])) for name, each in state.items()}

    def _next(self, carried: Carried, state: Table) -> tuple[Table, Table, np.ndarray]:
        """The state after a pass, its twins, and which runs have diverged. Those stay where they were."""
        after = {name: carried.signals[output] for name, output in self.loop.feedback.items()}
        wild = functools.reduce(np.logical_or, (np.any(np.abs(e) > self._furthest, axis=-1) for e in after.values()))
        # Where the part itself gives no number, its run has no next pass.
        for name in (name for name, each in self.study.components.items() if each.exact):
            wild = wild | carried.broken[name]
        twins = {name: carried.twins[output] for name, output in self.loop.feedback.items() if carried.twins}
        if wild.any():
            after = {name: np.where(wild[..., None], state[name], each) for name, each in after.items()}
            twins = {name: np.where(wild[:1, ..., None], state[name][:1], each) for name, each in twins.items()}
        return after, twins, wild

    def passes(
        self,
        field: Table,
        chances: Chances,
        index: np.ndarray,
        factors: np.ndarray,
        widening: float | None = None,
        with_twins: bool = True,
    ) -> Iterator[tuple[Carried, np.ndarray]]:
        """One after the other, each with the runs that have diverged."""
        state = self._start(field, chances, len(index))
        twins, seeds = {name: each[:1] for name, each in state.items()}, _seeds(self.responses, chances)
        for step in range(self.loop.steps or PASSES):
            given = {name: each[None, None] for name, each in at_step(field, self.study.in_time, step).items()}
            own = chances | {name: ndtri(_uniform(each, step)) for name, each in seeds.items() if self.loop.steps}
            carried = self.one_pass(given | state, given | twins if with_twins else {}, own, index, factors, widening)
            state, twins, wild = self._next(carried, state)
            yield carried, wild


def _seeds(responses: Mapping[str, Response], chances: Chances) -> dict[str, np.ndarray]:
    """For the components with noise. Equal chances in two columns or components give different streams."""
    found, numbers = {}, itertools.count(1)
    for name in (name for name, each in responses.items() if each.chancy):
        own = np.array([next(numbers) for _ in range(chances[name].shape[-1])]) * 2**40
        found[name] = (np.rint(chances[name] / _SEED_STEP).astype(np.int64) + own).view(np.uint64)
    return found


def _central(carried: Carried, shape: tuple[int, ...]) -> tuple[Table, Table, Table]:
    """What a pass says of coverage, each [1, copies, rows, ...]."""

    def spread(values: np.ndarray) -> np.ndarray:
        whole = values.shape[1:3] == shape[1:]
        return values[:1] if whole else np.broadcast_to(values[:1], (1, *shape[1:], *values.shape[3:]))

    return jax.tree.map(spread, (carried.twins, carried.arriving, carried.broken))


def _blank(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda each: np.empty((*shape, *each.shape[3:]), each.dtype), tree)


def _margins(margins: np.ndarray, unsettled: np.ndarray) -> np.ndarray:
    return np.minimum(margins, np.where(unsettled[..., None], [-1.0, np.inf], np.inf)).clip(-_FURTHEST, _FURTHEST)


class InTime(Looped):
    """A run's chances only seed its noise, which is new at every step."""

    def _through(
        self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray, widening: Any, watched: bool
    ) -> Carried:
        shape, steps = (len(index), *chances[OFFSETS].shape[:2]), self.loop.steps or 1
        margins, diverged, clipped = (
            joined(*[np.full((*shape, 1), np.inf)] * 2),
            np.zeros(shape, bool),
            [False] * len(self.clips),
        )
        worst = {name: np.zeros((*shape, 1)) for name in self.study.failure.signals}
        runs = np.arange(np.prod(shape[1:]), dtype=np.uint64).reshape(shape[1:]) << np.uint64(20)
        chosen = (_uniform(runs, 0) * steps).astype(int)
        outside, left_at = np.zeros((2, *shape[1:]), int)  # steps so far, and the first of them
        for step, (carried, wild) in enumerate(self.passes(field, chances, index, factors, widening)):
            nearer = carried.margins[..., :1] < margins[..., :1]
            for name, values in worst.items():
                np.copyto(values, carried.signals[name], where=nearer)
            np.minimum(margins, carried.margins, out=margins)
            diverged |= wild
            clipped = [before | now for before, now in zip(clipped, carried.clipped, strict=True)]
            taken = (chosen == step) & (outside == 0)
            if watched and (out := np.broadcast_to(self.uncovered(carried), shape[1:])).any():
                outside, left_at = outside + out, np.where(out & (outside == 0), step + 1, left_at)
                taken |= out & (_uniform(runs, step + 1) * outside < 1)
            now = _central(carried, shape)
            if not step:
                kept = jax.tree.map(np.array, now)
            at = (0, *np.nonzero(taken))
            for old, new in zip(jax.tree.leaves(kept), jax.tree.leaves(now), strict=True):
                old[at] = new[at]
        twins, arriving, broken = kept
        return Carried(worst, twins, arriving, _margins(margins, diverged), broken, clipped, diverged[0], left_at)  # type: ignore[arg-type]

    def margins_in(self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray) -> np.ndarray:
        margins, diverged = np.full(2, np.inf), np.False_
        for carried, wild in self.passes(field, chances, index, factors, with_twins=False):
            margins, diverged = np.minimum(margins, carried.margins), diverged | wild  # type: ignore[assignment]
        return _margins(margins, diverged)  # type: ignore[arg-type]

    def beyond_rows(self, chances: Chances) -> np.ndarray:
        """Over many steps nearly every run has such noise, whether or not it fails by it."""
        return np.zeros(chances[OFFSETS].shape[:-1], bool)


class Steady(Looped):
    def _through(
        self, field: Table, chances: Chances, index: np.ndarray, factors: np.ndarray, widening: Any, watched: bool
    ) -> Carried:
        shape, state = (len(index), *chances[OFFSETS].shape[:2]), self._start(field, chances, len(index))
        twins, index = {name: each[:1] for name, each in state.items()}, np.broadcast_to(index, (shape[0], 1, shape[2]))
        systems, rows, kept = np.arange(shape[0]), np.arange(shape[2]), None
        for left in reversed(range(PASSES)):
            given = {name: each[None, None] for name, each in field.items()}
            carried = self.one_pass(given | state, given | twins, chances, index, factors, widening)
            after, twins, wild = self._next(carried, state)
            changes = (np.abs(after[name] - state[name]) > each for name, each in self._still.items())
            moving, state = np.any([each.any(axis=-1) for each in changes], axis=0), after
            # The central system sets the size of the others' errors, so it stays as long as any of them.
            busy, going = moving.any(axis=(1, 2)) | (systems == 0), moving.any(axis=(0, 1))
            if left and busy.mean() * going.mean() > _SHRUNK:
                continue
            of_all = carried.signals, carried.margins, moving | wild
            central = *_central(carried, wild.shape), [each[None] for each in carried.clipped]
            kept = kept or (_blank(of_all, shape), _blank(central, (1, *shape[1:])))
            for old, new, own in zip(kept, (of_all, central), (systems, systems[:1]), strict=True):
                for target, values in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
                    target[np.ix_(own, np.arange(shape[1]), rows)] = values
            if not going.any():
                break
            systems, rows, field = systems[busy], rows[going], columns.take(field, going)
            state, twins = ({k: e[busy[: len(e)]][:, :, going] for k, e in each.items()} for each in (state, twins))
            chances = {name: each[:, going] for name, each in chances.items()}
            index, factors = index[busy][..., going], factors[:, busy]
        assert kept is not None
        (signals, margins, unsettled), (twins, arriving, broken, clipped) = kept
        clipped = [each[0] for each in clipped]
        return Carried(signals, twins, arriving, _margins(margins, unsettled), broken, clipped, unsettled[0])


def carrier_of(study: Study, responses: Mapping[str, Response]) -> Carrier:
    return (Carrier if study.loop is None else InTime if study.loop.steps else Steady)(study, responses)
