"""The runs that stand for the field. A *run* is a field row with one draw of the noise."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dpjax.simulator.types import Runs
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM, spread_evenly
from dpjax.system import columns
from dpjax.system.columns import named_generator
from dpjax.system.study import Study
from dpjax.system.use import Use

SCREENED_SYSTEMS = 3  # that every run goes through: the central one, and an exaggerated one to either side


class Effort(NamedTuple):
    noise_runs: int  # to which a field is repeated where there is noise
    sampled: int  # runs, which go through all systems
    in_tail: float = 1.0  # of the usual draws toward a rare failure


def effort_for(fitted: Fitted, share: float = 1.0, part: float = 1.0) -> Effort:
    """A loop gets fewer runs, since each takes many passes.

    Args:
        share: Of the usual effort. Fewer runs make a bound a little higher.
        part: The share of real use that the field stands for, if it is a slice of that.
    """
    noise_runs, sampled = (20_000, 256) if fitted.study.loop else (40_000, 1_024)
    return Effort(round(part * noise_runs), int(share * sampled), share)


class Block(NamedTuple):
    """Runs from all over the field, in no order but that the copies of a row stand together."""

    runs: Runs
    copies: int
    weights: np.ndarray  # [runs], the share of the field that each stands for
    uniform: np.ndarray  # [runs], which decides on a run's being sampled


class FieldRuns(NamedTuple):
    blocks: Callable[[], Iterator[Block]]
    heaviest: float  # the share of the field that one more failing row could hold, unless a failing one holds more
    sampled: int  # see `Effort`
    is_exhaustive: bool = False  # they leave nothing to chance
    unseen: float = 0.0  # times all that fails, which that row may hold too
    copies: int = 1  # of each row, where the rows are a sample


def uniform_numbers(rng: np.random.Generator, runs: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """`Block.uniform`, and further numbers [runs, width]. Rows come in their own order, so these are shuffled."""
    numbers = spread_evenly(rng, runs, 1 + width)[rng.permutation(runs)]
    return numbers[:, 0], numbers[:, 1:]


def blocks_of_rows(
    fitted: Fitted, rows: np.ndarray, shares: np.ndarray, copies: int, stream: int = STREAM
) -> Iterator[Block]:
    rng, count = named_generator(stream, "runs"), len(fitted.blocks(len(rows), SCREENED_SYSTEMS * copies))
    for first in range(count):
        chosen = rng.permutation(np.arange(first, len(rows), count)).repeat(copies)
        uniform, of_noise = uniform_numbers(rng, len(chosen), fitted.noises)
        runs = fitted.runs(columns.take(fitted.study.whole_field, rows[chosen]), ndtri(of_noise))
        yield Block(runs, copies, shares[chosen] / copies, uniform)


def use_of(study: Study) -> Use:
    count = study.whole_field_rows
    return study.use or Use(np.arange(count), np.full(count, 1 / count))


def field_runs(fitted: Fitted, effort: Effort) -> FieldRuns:
    """Of the field's own rows."""
    study, (rows, shares) = fitted.study, use_of(fitted.study)
    if not study.remarks["field"].complete:
        wanted = effort.noise_runs if fitted.has_noise else len(rows)
        copies = min(wanted // len(rows), fitted.most_runs(SCREENED_SYSTEMS))
        blocks = functools.partial(blocks_of_rows, fitted, rows, shares, max(copies, 1))
        return FieldRuns(blocks, float(shares.max()), effort.sampled, copies=copies)
    # Only noise and stated inputs are left to chance. For noise, each row is repeated by its share.
    if fitted.has_noise:
        repeats = np.ceil(shares * effort.noise_runs * (1 - 1e-9)).astype(int)
        rows, shares = rows.repeat(repeats), (shares / repeats).repeat(repeats)
    is_exhaustive = not (fitted.has_noise or study.stated_inputs)
    return FieldRuns(
        functools.partial(blocks_of_rows, fitted, rows, shares, 1),
        float(shares.max()),
        2 * effort.sampled,
        is_exhaustive,
    )
