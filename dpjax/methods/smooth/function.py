"""F_max as one JAX program of the parameters, or of the failure's limits.

It follows the bound: a pool of runs goes through the central system, and a sample of it through all. But the sample is
drawn inside the program, so it follows the design. And a run near a limit fails in part, which gives a gradient.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.diagnostics.lines import Gaps
from dpjax.errors import NoBoundError
from dpjax.methods.interface import Function
from dpjax.methods.smooth import tail
from dpjax.methods.smooth.analysis import Analysis
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.moving import lines_for_any_value, runs_at, set_inputs, with_coverage
from dpjax.methods.smooth.pool import Pool, search_at_rank
from dpjax.methods.smooth.ranks import Ranked, logit, sampled_by_rank, smooth_step
from dpjax.methods.smooth.runs import effort_for, field_runs
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws, Runs, System
from dpjax.support.arrays import Array, pytree, static, without_gradient
from dpjax.support.phrases import percent_up
from dpjax.support.tiles import COHORT, cohorts_in
from dpjax.surrogates.failure import limit_values, region_of
from dpjax.surrogates.fit import at_other_values
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.models import for_tracing
from dpjax.surrogates.streams import STREAM, SYSTEMS, spread_evenly
from dpjax.system.columns import named_generator
from dpjax.system.parameters import values_of

_CHUNK = 64 * COHORT  # runs of the pool at a time
_SAMPLED = 1_024  # runs through all systems. A gradient needs as many in a loop, where a bound makes do with fewer
_RESOLVED = 30  # runs, whose margins are the fewest that set a width of smoothing
_WIDTH = 1.0  # of that smoothing, to either side of the limit: in the logit of the rank
_DESIGNS = 3  # besides the study's own, at which a rare tail is searched
_RADII = np.arange(2.5, 6.1, 0.7)  # in normal scores, at which failures of 1e-2 to 1e-9 lie
_TINY = np.finfo(float).tiny ** 0.5


class _Holes(NamedTuple):
    """The gaps along a bench's inputs that it has avoided if much of the field lies there."""

    gaps: Gaps
    most_shares: np.ndarray  # [gaps], that chance explains

    @classmethod
    def of(cls, fitted: Fitted, name: str) -> "_Holes":
        gaps, chance = Gaps.of([*lines_for_any_value(fitted, name).values()]), fitted.chance(name)
        is_end = np.isinf(gaps.low) | np.isinf(gaps.high)
        return cls(gaps, np.where(is_end, chance.most_share(2), chance.most_share(chance.bench_rows)))

    def hold(self, inputs: Array, weights: Array) -> Array:
        inside = self.gaps.hold(inputs.T)
        return jnp.any(inside & (inside @ weights > jnp.minimum(self.most_shares, 0.5))[:, None], axis=0)


@pytree
class _Data:
    system: System
    pool: Pool
    holes: dict[int, _Holes]  # by the number of a part
    limit: Limit  # with a size of 0 where the runs' weights set it
    widening: float
    failed_share: Array
    least_rank: Array  # that the pool resolves
    copies: int = static()
    sampled: int = static()
    is_uncertain: bool = static()
    in_tail: bool = static()


class _Margins(NamedTuple):
    """Their last axis is for the margins to failure and to distrust."""

    central: Array  # [pool, 2]
    ranked: Ranked  # [2, pool]
    in_hole: Array  # [pool]
    chosen: Array  # [sample], among the pool
    stands_for: Array
    of_systems: Array  # [systems, sample, 2]


def _central(data: _Data, runs: Runs) -> tuple[Array, dict[int, Array]]:
    """The margins, and the inputs of each part that has holes."""
    chunk = min(_CHUNK, cohorts_in(runs.size) * COHORT)
    chunks = np.minimum(np.arange(-(-runs.size // chunk) * chunk), runs.size - 1).reshape(-1, chunk)

    def of_chunk(rows: Array) -> tuple[Array, dict[int, Array]]:
        simulated = simulate(data.system, runs.take(rows), Draws.central(data.widening))
        reports = simulated.central.reports
        return simulated.margins[0], {part: jnp.stack(reports[part].inputs, axis=1) for part in data.holes}

    in_chunks = jax.lax.map(jax.checkpoint(of_chunk), chunks)
    return jax.tree.map(lambda values: values.reshape(-1, values.shape[2])[: runs.size], in_chunks)


def _margins(data: _Data, rate: Array | None = None) -> _Margins:
    """The sample lies around this rate, or else around the central system's own."""
    runs, weights, uniform = data.pool
    central, reaching = _central(data, runs)
    in_hole = jnp.zeros(runs.size, bool)
    for part, holes in data.holes.items():
        in_hole |= holes.hold(reaching[part], weights)
    ranked = Ranked.of(without_gradient(central.T), weights)
    if rate is None:
        rate = jnp.maximum(weights @ jnp.any(central < 0, axis=1), data.least_rank)
    if not data.is_uncertain:
        return _Margins(central, ranked, in_hole, jnp.arange(runs.size), jnp.ones(runs.size), central[None])
    # A run that is far from distrust gains nothing from being nearer to it than others.
    by_failure, by_distrust = ranked.by_run()
    ranks = jnp.minimum(by_failure, by_distrust + jnp.maximum(without_gradient(central[:, 1]), 0.0) ** 2)
    chosen, stands_for = sampled_by_rank(ranks, weights, uniform, rate, data.sampled)
    draws = Draws.beside_central(np.arange(1, SYSTEMS + 1), widening=data.widening)
    return _Margins(
        central, ranked, in_hole, chosen, stands_for, simulate(data.system, runs.take(chosen), draws).margins[1:]
    )


def _widths(data: _Data, margins: _Margins) -> Array:
    """[2]. They end short of any margin that much of the field shares, since smoothing across that would be a bias."""
    own = data.pool.weights @ (margins.central < 0)
    middle = logit(jnp.clip(own, data.least_rank, jnp.maximum(1 - data.least_rank, 0.5)))[:, None]
    below, at, above = (margins.ranked.at(jax.nn.sigmoid(middle + side * _WIDTH)) for side in (-1, 0, 1))
    return jnp.minimum(at - below, above - at) + _TINY


def _bound(data: _Data, margins: _Margins, widths: Array) -> Array:
    """Each system's rate is the central one's at a stricter limit, from the pool, and what differs in the sample.

    That limit gives the central system the rate of the systems that set the bound. So little differs there.
    """
    weights, chosen = data.pool.weights, margins.chosen

    def lost(own: Array, in_hole: Array) -> Array:
        passing = smooth_step(own / widths + (own == 0))
        return 1 - passing[..., 0] * passing[..., 1] * ~in_hole

    in_systems, shares = lost(margins.of_systems, margins.in_hole[chosen]), margins.stands_for * weights[chosen]
    failing = without_gradient((margins.of_systems[..., 0] < 0) @ shares)
    stricter = margins.ranked.at(jnp.maximum(jnp.quantile(failing, data.limit.confidence), _TINY))[0]
    stricter = jnp.where(data.is_uncertain & (failing.max() > 0), jnp.maximum(stricter, 0.0), 0.0)
    in_pool = lost(margins.central - jnp.array([1.0, 0.0]) * stricter, margins.in_hole)
    changes = in_systems - in_pool[chosen]
    rates = data.failed_share + weights @ in_pool + changes @ shares
    variances = without_gradient(changes**2 @ (shares * jnp.maximum(shares - weights[chosen], 0.0)))

    # As in `Screening`, but from whole runs.
    by_row = without_gradient(weights * (in_pool > 0.5)).reshape(-1, data.copies).sum(axis=1)
    total = weights @ in_pool
    heaviest = jnp.maximum(by_row.max(), weights.reshape(-1, data.copies).sum(axis=1).max())
    if data.in_tail:
        heaviest = jnp.maximum(by_row.max(), jnp.where(total < tail.RARE, tail.UNSEEN * total, 0.0) + tail.LEAST / 3)
    fraction = jnp.where(by_row.any(), by_row @ by_row / (by_row.sum() + _TINY) / heaviest, 1.0)
    limit = Limit._make(
        [jnp.where(data.limit.size > 0, data.limit.size, 1 / heaviest), fraction, data.limit.confidence]
    )
    return limit.over_systems(rates, variances)


def _f_max(data: _Data) -> Array:
    """Smoothing raises a rate by a factor whose logarithm goes as the square of the width. So two widths remove it."""
    margins = _margins(data)
    widths = _widths(data, margins) * jnp.array([[0.5**0.5], [1.0]])
    narrow, wide = jax.vmap(functools.partial(_bound, data, margins))(widths)
    return jnp.minimum(narrow**2 / wide, 1.0)


def _margin(data: _Data, allowed: float) -> Array:
    """`allowed` is the share of the runs that may fail."""
    margins = _margins(data, allowed)
    least = margins.of_systems.min(axis=-1)
    least = jnp.where(margins.in_hole[margins.chosen], jnp.minimum(least, 0.0) - 1, least)
    quantiles = Ranked.of(least, margins.stands_for * data.pool.weights[margins.chosen]).around(allowed)
    return Ranked.of(quantiles, jnp.ones(len(quantiles))).around(1 - data.limit.confidence)


def _tail_pool(analysis: Analysis, plain: Pool, of: str) -> Pool:
    """Its draws lie at all distances, in the directions in which several designs fail."""
    fitted, study = analysis.fitted, analysis.fitted.study
    ranges = {name: own.range for name, own in study.parameters.items() if own.range and of == "parameters"}
    searches = [search_at_rank(fitted, analysis.nuisance, plain, tail.RARE, STREAM)]
    for places in spread_evenly(named_generator(STREAM, "designs"), _DESIGNS, len(ranges)) if ranges else ():
        values = {
            name: low + place * (high - low) for (name, (low, high)), place in zip(ranges.items(), places, strict=True)
        }
        pool = plain._replace(runs=runs_at(plain.runs, set_inputs(study), values_of(study.parameters) | values))
        searches.append(search_at_rank(at_other_values(fitted, values), analysis.nuisance, pool, tail.RARE, STREAM))
    proposal = tail.Proposal.along(searches, _RADII, study.whole_field_rows, 1.0)
    return Pool.of(tail.blocks_of(tail.Scores(fitted, analysis.nuisance), proposal))


def _data(analysis: Analysis, of: str) -> _Data:
    fitted, limit = analysis.fitted, analysis.survey.limit
    field = field_runs(fitted, effort_for(fitted))
    pool, in_tail = Pool.of(field.blocks()), tail.can_be_sampled(fitted.study)
    if in_tail:
        pool = _tail_pool(analysis, pool, of)
    blocks = fitted.blocks(pool.runs.size, 1)
    worst = [analysis.nuisance.worst(fitted.system, pool.runs.take(block)).runs for block in blocks]
    runs = pool.runs._replace(
        noise=np.concatenate([own.noise for own in worst], 1), offsets=np.concatenate([own.offsets for own in worst])
    )
    measured = [(index, name) for index, name in enumerate(fitted.parts) if name in fitted.components]
    return _Data(
        system=for_tracing(with_coverage(fitted, graded=of == "parameters")),
        pool=pool._replace(runs=runs),
        holes={index: _Holes.of(fitted, name) for index, name in measured if of == "parameters"},
        limit=Limit(*np.array([0.0 if in_tail else limit.size, 1.0, limit.confidence])),
        widening=np.float64(analysis.nuisance.widening),
        failed_share=np.float64(analysis.failed_share),
        least_rank=np.float64(tail.LEAST if in_tail else min(_RESOLVED * pool.weights.max(), 0.5)),
        copies=1 if in_tail else next(field.blocks()).copies,
        sampled=_SAMPLED,
        is_uncertain=bool(fitted.uncertain),
        in_tail=in_tail,
    )


def function_of(analysis: Analysis, of: str) -> Function:
    """`of` is "parameters" or "limits"."""
    fitted, study = analysis.fitted, analysis.fitted.study

    def changed(data: _Data, values: Any) -> _Data:
        if of == "parameters":
            runs = runs_at(data.pool.runs, set_inputs(study), values)
            return dataclasses.replace(data, pool=data.pool._replace(runs=runs))
        region = region_of(study, fitted.steps, values)
        return dataclasses.replace(data, system=dataclasses.replace(data.system, failure=region))

    def margin(data: _Data, values: Any, rate: float) -> Array:
        limit = analysis.survey.limit
        if tail.can_be_sampled(study):
            limit = tail.limit_near(rate, study, limit.confidence)
        if (allowed := limit.allows(rate) - analysis.failed_share) <= 0:
            least = percent_up(limit.of(analysis.failed_share))
            raise NoBoundError(
                f"these data prove no rate below {least}. Ask for a higher one, or give more field rows."
            )
        return _margin(changed(data, values), allowed)

    if of == "parameters":
        initial = jax.tree.map(np.float64, values_of(study.parameters))
        ends = {name: np.array(own.range or [own.value] * 2) for name, own in study.parameters.items()}
        lowest, highest = ({name: own[side] for name, own in ends.items()} for side in (0, 1))
    else:
        initial = limit_values(study.failure)
        lowest, highest = (jax.tree.map(lambda leaf, end=end: leaf + end, initial) for end in (-np.inf, np.inf))
    return Function(initial, lowest, highest, _data(analysis, of), lambda *given: _f_max(changed(*given)), margin)
