"""A *pool* is weighted runs that stand for the field at many designs, held all at once."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dpjax.methods.nuisance import Nuisance
from dpjax.methods.smooth.ranks import Ranked
from dpjax.methods.smooth.runs import Block
from dpjax.methods.smooth.search import Found, search
from dpjax.methods.smooth.tail import Scores
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Runs
from dpjax.surrogates.fitted import Fitted
from dpjax.system.columns import named_generator


class Pool(NamedTuple):
    runs: Runs
    weights: np.ndarray
    uniform: np.ndarray  # see `Block`

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> "Pool":
        runs, _, weights, uniform = zip(*blocks, strict=True)
        inputs = {name: np.concatenate([own.inputs[name] for own in runs]) for name in runs[0].inputs}
        noise, offsets = np.concatenate([own.noise for own in runs], 1), np.concatenate([own.offsets for own in runs])
        return cls(Runs(inputs, noise, offsets), np.concatenate(weights), np.concatenate(uniform))


def search_at_rank(fitted: Fitted, nuisance: Nuisance, pool: Pool, rate: float, stream: int) -> Found:
    """For the likeliest ways to the margin that has this rank. They show where failures lie, however many there are."""
    blocks = fitted.blocks(pool.runs.size, 1)
    margins = np.concatenate([simulate(fitted.system, pool.runs.take(own), CENTRAL).to_failure[0] for own in blocks])
    space = Scores(fitted, nuisance, float(Ranked.of(margins, pool.weights).at(rate)))
    return search(space.judge, space.dimensions, named_generator(stream, "search"))
