"""Carrying field rows through the graph. Each component turns intervals of inputs into intervals of outputs.

Noise is drawn, so it moves an interval's centre. What the bench leaves unknown makes its width.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dpjax.evidence.taming import without_wild
from dpjax.methods.smooth import noise
from dpjax.methods.smooth.margins import Intervals, to_ends, to_failure
from dpjax.methods.smooth.reach import Reach
from dpjax.methods.smooth.response import Response
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study

_INNER_PROBES = 4  # on each side of an interval, shared among its uncertain dimensions
_NARROW = 0.02  # of a signal's spread on the bench: across less than this, the ends of an interval enclose it
_PAST_A_LEVEL = 0.1  # beyond 0 and 1, so that a probe's level wins without a tie
_CONTAINED = 1.25  # times a refuting row's miss, so that the narrowest envelope that tuning allows still holds it

ReachFor = Callable[[str, np.ndarray], Reach]  # a component, and the inputs that reach it


class Visit(NamedTuple):
    """The rows at one component."""

    inputs: np.ndarray  # [rows, dimensions], the centres
    model: np.ndarray  # [rows, outputs]
    gaps: np.ndarray  # [rows, dimensions + 1]: where out of reach, along each input and jointly; else −1


class Carried(NamedTuple):
    signals: dict[str, Intervals]
    visits: dict[str, Visit]
    uncovered: np.ndarray  # [rows]
    margins: np.ndarray  # [rows], the factor on all half-widths at which a row touches the failure region
    shares: np.ndarray  # [rows, components], of the square of the half-width that decides it


def _excursions(
    response: Response, given: Intervals, ends: np.ndarray, middle: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
    """How far the mean falls and rises within each box [rows, outputs], each input's part in that, and the
    corners at which it does.

    Corners enclose only a monotone function, so wide intervals are probed inside too. The probes lie at random,
    so that a peak narrower than their spacing is still met by a fair share of the rows.
    """
    low, high = np.maximum(given.centre - given.down, ends[0]), np.minimum(given.centre + given.up, ends[1])
    uncertain, spread = np.flatnonzero(np.any(high > low, axis=0)), columns.spread(without_wild(response.bench)[0])
    rows, outputs = middle.shape
    falls, rises = np.zeros((2, given.centre.shape[1], rows, outputs))
    lowest, highest = np.repeat(given.centre[None, None], outputs, axis=1).repeat(2, axis=0)
    inner = max(_INNER_PROBES // max(len(uncertain), 1), 1)
    for axis in uncertain:
        wide = np.flatnonzero(high[:, axis] - low[:, axis] > _NARROW * spread[axis])
        for end in (low, high):
            shares = [(np.arange(rows), 1.0), *((wide, (k + rng.random(len(wide))) / inner) for k in range(inner))]
            for chosen, share in (pair for pair in shares if len(pair[0])):
                probes = given.centre[chosen]
                probes[:, axis] += share * (end[chosen, axis] - probes[:, axis])
                change = response.means(probes) - middle[chosen]
                for most, corner, moved in ((falls, lowest, -change), (rises, highest, change)):
                    better = moved > most[axis, chosen]
                    # A probe at which the model fails gives NaN, which `maximum` keeps.
                    most[axis, chosen] = np.maximum(most[axis, chosen], moved)
                    corner[:, chosen, axis] = np.where(better.T, probes[:, axis], corner[:, chosen, axis])
    fall, rise = falls.sum(axis=0), rises.sum(axis=0)
    if len(uncertain) > 1:
        # At a tie between branches, no input moves the output alone.
        for corner in (*lowest, *highest, low, high):
            change = response.means(corner) - middle
            fall, rise = np.maximum(fall, -change), np.maximum(rise, change)
    moving = np.any((high - low) > _NARROW * spread, axis=1)
    return fall, rise, falls + rises, [np.where(moving[:, None], end, np.nan) for end in (low, high)]


def _through(
    response: Response, given: Intervals, ends: np.ndarray, confidence: float, rng: np.random.Generator
) -> tuple[Intervals, np.ndarray, np.ndarray, np.ndarray]:
    """The outputs, the model's outputs, and the part of each half-width's square that is due to the component
    itself [rows, outputs] and to each input [dimensions, rows, outputs]."""
    band, modelled = response.bands(given.centre)
    fall, rise, parts, corners = _excursions(response, given, ends, band.mean, rng)
    deviation, least = band.deviation, band.least
    for corner in corners:
        if len(chosen := np.flatnonzero(np.isfinite(corner[:, 0]))):
            there = response.bands(corner[chosen], with_doubt=False)[0]
            deviation[chosen] = np.maximum(deviation[chosen], there.deviation)
            least[chosen] = np.maximum(least[chosen], there.least)
    draws = noise.draw(rng, deviation.shape)
    scatter = band.noise * np.column_stack(
        [e.noise.shaped(d) for e, d in zip(response.envelopes, draws.T, strict=True)]
    )
    widths = np.array([each.multiplier(confidence) for each in response.envelopes])
    own = widths * np.hypot(deviation, scatter * [each.noise.error for each in response.envelopes])
    own = np.maximum(own, _CONTAINED * least)
    # Each bench errs on its own, so a component's envelope and what it is handed add in quadrature.
    warped = band.mean + scatter
    centre = response.on_levels(response.unwarped(warped))
    down = np.maximum(centre - response.unwarped(warped - np.hypot(fall, own)), 0.0)
    up = np.maximum(response.unwarped(warped + np.hypot(rise, own)) - centre, 0.0)
    if response.categorical.any():
        # A level is either sure, or may be any. Probes past the ends then try each level downstream.
        unsure = np.any(np.maximum(down, up)[:, response.categorical] > 0.5, axis=1, keepdims=True)
        down = np.where(response.categorical, unsure * (centre + _PAST_A_LEVEL), down)
        up = np.where(response.categorical, unsure * (1 - centre + _PAST_A_LEVEL), up)
    tiny = np.finfo(float).tiny
    own_share = own**2 / (own**2 + np.maximum(fall, rise) ** 2 + tiny)
    model = np.zeros_like(centre) if modelled.values is None else modelled.values
    return Intervals(centre, down, up), model, own_share, (1 - own_share) * parts / (parts.sum(axis=0) + tiny)


def carry(
    study: Study,
    responses: Mapping[str, Response],
    reach_for: ReachFor,
    field: Table,
    confidence: float,
    rng: np.random.Generator,
) -> Carried:
    rows, count = columns.row_count(field), len(responses)
    signals = {name: Intervals(values, *np.zeros((2, *values.shape))) for name, values in field.items()}
    # Per signal [rows, dimensions, components]. A system input has no width, and no shares.
    shares = {name: np.broadcast_to(np.float32(0), (*values.shape, count)) for name, values in field.items()}
    visits, uncovered = {}, np.zeros(rows, bool)
    margins, decisive = np.full(rows, np.inf), np.zeros((rows, count), np.float32)
    for index, (name, response) in enumerate(responses.items()):
        inputs = study.components[name].inputs
        given = Intervals(*(np.hstack(parts) for parts in zip(*(signals[each] for each in inputs), strict=True)))
        handed = np.concatenate([shares[each] for each in inputs], axis=1)
        reach = reach_for(name, given.centre if uncovered.all() else given.centre[~uncovered])
        gaps = reach.gaps(given.centre)
        # An interval that reaches far outside the bench is as bad as one that reaches the failure region.
        leaving = to_ends(given, *reach.ends)
        axis = leaving.argmin(axis=1)
        leaving = leaving[np.arange(rows), axis]
        decisive = np.where((leaving < margins)[:, None], handed[np.arange(rows), axis], decisive)
        margins = np.minimum(margins, leaving)

        inside = given._replace(centre=np.clip(given.centre, *reach.ends))
        with np.errstate(invalid="ignore"):
            found, model, own, passed = _through(response, inside, reach.ends, confidence, rng)
        # Where the model gives no number, nothing is known.
        broken = ~np.all(np.isfinite(np.hstack(found)), axis=1)
        gaps[broken & (gaps.max(axis=1) < 0), -1] = 0
        found.centre[broken], found.down[broken], found.up[broken] = np.median(response.measured, axis=0), 0.0, 0.0
        gaps[uncovered] = -1
        uncovered |= gaps.max(axis=1) >= 0
        visits[name] = Visit(given.centre, np.nan_to_num(model), gaps)

        part = np.einsum("dro,rdc->roc", np.nan_to_num(passed).astype(np.float32), handed)
        part[:, :, index] += np.nan_to_num(own)
        outputs = study.outputs_of(name)
        pieces = [columns.unstack(each, outputs, study.simulation) for each in found]
        signals |= {each: Intervals(*(piece[each] for piece in pieces)) for each in outputs}
        shares |= columns.unstack(part, outputs, study.simulation)
    failing, which = to_failure(study.failure, signals)
    last = np.concatenate([shares[each] for each in study.failure.signals], axis=1)[np.arange(rows), which]
    decisive = np.where((failing <= margins)[:, None], last, decisive)
    return Carried(signals, visits, uncovered, np.minimum(margins, failing), decisive)


def blocks_of(field: Table, copies: int, size: int) -> Iterator[Table]:
    """Each row this many times. Every block is spread through the whole table."""
    rows = columns.row_count(field)
    count = -(-rows * copies // size)
    for first in range(count):
        yield columns.take(field, np.arange(first, rows * copies, count) // copies)
