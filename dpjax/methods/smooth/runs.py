"""The runs that stand for the field. A *run* is a field row with one draw of the noise."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dpjax.evidence.leeway import Chances
from dpjax.methods.smooth import parts
from dpjax.methods.smooth.carrying import Carrier
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator

TRIALS = np.array([0.0, 4.0, -4.0, 4.0, -4.0])  # factors on the departures of the systems that every run gets


class Block(NamedTuple):
    """Its arrays have the axes of `outputs`."""

    field: Table
    chances: Chances
    systems: np.ndarray  # for the trials
    luck: np.ndarray  # [runs], uniform, which decides on a run's being sampled
    weights: np.ndarray  # [copies, rows], the share of the field that each run stands for


class Runs(NamedTuple):
    """Each block is spread through the whole field."""

    blocks: Callable[[], Iterator[Block]]
    heaviest: float  # the share of the field that one more failing row could hold, unless a failing one holds more
    sampled: int  # see `Carrier`
    exact: bool = False  # they leave nothing to chance
    unseen: float = 0.0  # times all that fails, which that row may hold too


def uniform_numbers(rng: np.random.Generator, runs: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each run's luck, and further numbers [runs, width]. Rows come in their own order, so these are shuffled."""
    numbers = rng.permutation(parts.spread_evenly(rng, runs, 1 + width))
    return numbers[:, 0], numbers[:, 1:]


def trial_systems(rng: np.random.Generator, trials: int, rows: int) -> np.ndarray:
    index = rng.integers(1, parts.SYSTEMS + 1, (trials // 2 + 1, 1, rows)).repeat(2, axis=0)[1:]
    index[0] = 0
    return index


def _blocks(carrier: Carrier, rows: np.ndarray, shares: np.ndarray, copies: int) -> Iterator[Block]:
    rng = named_generator(parts.STREAM, "runs")
    for block in carrier.blocks(len(rows), carrier.trials * copies):
        luck, uniform = uniform_numbers(rng, copies * len(block), carrier.width)
        chances = carrier.chances(ndtri(uniform).reshape(copies, len(block), -1))
        field, weights = columns.take(carrier.study.whole_field, rows[block]), shares[block] / copies
        yield Block(field, chances, trial_systems(rng, carrier.trials, len(block)), luck, np.tile(weights, (copies, 1)))


def field_runs(carrier: Carrier) -> Runs:
    """Of the field's own rows."""
    study, count = carrier.study, carrier.study.whole_field_rows
    rows, shares = study.use or (np.arange(count), np.full(count, 1 / count))
    noisy = any(each.outcomes or each.noisy for each in carrier.responses.values())
    if study.use is not None:
        # Reaches are judged on the first runs that are carried, and those must have equal weights.
        typical = columns.take(study.field, carrier.blocks(columns.row_count(study.field), 1)[0])
        normals = named_generator(parts.STREAM, "reach").standard_normal((1, columns.row_count(typical), carrier.width))
        carrier.central(typical, carrier.chances(normals))
    if not study.remarks["field"].complete:
        copies = max(min(carrier.noise_runs // len(rows), carrier.most_runs // carrier.trials), 1) if noisy else 1
        return Runs(functools.partial(_blocks, carrier, rows, shares, copies), float(shares.max()), carrier.sampled)
    # Only noise and stated inputs are left to chance. For noise, each row is repeated by its share.
    repeats = np.ceil(shares * carrier.noise_runs * (1 - 1e-9)).astype(int) if noisy else np.ones(len(rows), int)
    rows, shares = rows.repeat(repeats), (shares / repeats).repeat(repeats)
    blocks = functools.partial(_blocks, carrier, rows, shares, 1)
    return Runs(blocks, float(shares.max()), 2 * carrier.sampled, not (noisy or study.stated_inputs))
