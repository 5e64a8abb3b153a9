"""The test of coverage: a component's *domain of validity*, within which its bench speaks for it.

One principle decides. A bench covers the space between and just beyond its rows, unless it has avoided a place: one
that is empty of the bench, wider than its spacing explains, and fuller of the field than chance explains. Such places
are sought past each input's ends, in its gaps, in balls over all inputs, and in the design (see `designs`).
Where smoothness is not assumed, so are narrow ones (see `dwelling`).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dpjax.diagnostics.designs import Design
from dpjax.diagnostics.dwelling import Dwelling, find_dwellings
from dpjax.diagnostics.features import FAR, TOUCHING, Standardiser, evenly, farthest_first, nearest_level
from dpjax.diagnostics.winsorising import Winsoriser
from dpjax.support.arrays import Array, Columns, columns_of, pytree, side_by_side
from dpjax.support.randomness import seeded
from dpjax.support.tiles import lengthened, padded, padded_columns, tiled

# The chance that a study whose benches are all drawn from the field is told of any avoided place. It is shared out
# evenly among the benches' inputs and the five kinds of place.
FALSE_ALARMS = 0.05
_KINDS = 5
JUDGED_RUNS = 4_000  # of what reaches a bench, on which its domain is judged

_TAIL_ROWS = 3  # whose span says how far a tail runs on unseen. The outermost row is left out, as it may be an outlier
# The domain past an end: so many of those spans, and at least this share of the span of the bench's bulk. A bench that
# is spread as the field is ends by chance, and its tail runs on. A design ends where somebody chose to stop.
_DRAWN, _DESIGNED = (2.5, 0.15), (0.5, 0.03)
_ALIKE = 1.63  # √rows times the Kolmogorov distance, which a bench drawn from the field passes once in 100
_FURTHEST = 0.5  # of the bulk's span, from any row
_SPACINGS = 2.0  # an even design ends up to this many of its rows' mean spacings short of its range
# A hole has room for this many rows, times the root of their number. A true one's room grows as the rows do, and that
# of a chance gap hardly at all. Among the usual rows or fewer, a chance gap has so much once in 400.
_ROOM, _USUAL_ROWS = 0.6, 100
_NEIGHBOURS = 5  # levels on each side of a gap, from which its usual width is judged
_APART, _LEAST_APART = 3.0, 1.5  # times the bench's wider spacings, and standard deviations: far from all rows
_WIDER = 0.95  # the quantile of those spacings; not the widest, which one row would set
_PROBES, _SHUFFLED = 100, 2_000  # centres of balls that may be empty, and points that measure those balls
# Well-spread rows stand for the bench: the fewer, if every row is within this share of `apart` from one of them.
# Leaving rows out only narrows the domain.
_REFERENCE_ROWS, _REPRESENTED = (32, 256), 0.4
_BEYOND_ALL = 100.0  # standard deviations, at which coordinates are cut so that their squares suit float32
_STEP = 16  # gaps and balls are padded to a multiple of this, so that most benches share one compilation


class Chance(NamedTuple):
    """What a bench that is drawn from the field leaves empty."""

    false_alarms: float  # for one kind of place, along one input
    bench_rows: int
    field_rows: float  # independent ones

    def most_share(self, places: int) -> float:
        """Of the field, in any of so many places.

        If bench and field were one sample, the k rows nearest to a place would all be the field's with the
        probability (n / (n + V))ᵏ.
        """
        run = np.log(places / self.false_alarms) / np.log1p(self.bench_rows / self.field_rows)
        return float(run / self.field_rows)


class _Line(NamedTuple):
    """Along one input."""

    gaps: np.ndarray  # [gaps, 2]: the open intervals that lie outside the domain, those past both ends among them
    limits: tuple[float, float]  # see `Domain`
    overhangs: tuple[float, float]


def _is_drawn_from(ordered: np.ndarray, field: np.ndarray, chance: Chance) -> bool:
    below = [np.searchsorted(values, ordered, "right") / len(values) for values in (np.sort(field), ordered)]
    return bool(np.abs(below[0] - below[1]).max() < _ALIKE * np.sqrt(1 / len(ordered) + 1 / chance.field_rows))


def _avoided(levels: np.ndarray, field: np.ndarray, close: float, chance: Chance) -> np.ndarray:
    """For each gap between the levels, and past each end. There, field rows that are `close` to it do not count."""
    gap, distance = nearest_level(levels, field)
    counted = distance > np.where((gap == 0) | (gap == len(levels)), close, 0.0)
    shares = np.bincount(gap[counted], minlength=len(levels) + 1) / len(field)
    avoided = shares > chance.most_share(len(levels))
    avoided[[0, -1]] = shares[[0, -1]] > chance.most_share(2)
    # An even design is thin where the field is dense, but has no holes.
    widest = _ROOM * np.sqrt(max(len(levels), _USUAL_ROWS))
    for index in np.flatnonzero(avoided[1:-1]) + 1:
        sides = levels[:index][-_NEIGHBOURS - 1 :], levels[index:][: _NEIGHBOURS + 1]
        usual = np.concatenate([np.diff(side) for side in sides])
        avoided[index] = len(usual) > 0 and levels[index] - levels[index - 1] > widest * np.mean(usual)
    return avoided


def _line(bench: np.ndarray, field: np.ndarray, chance: Chance) -> _Line:
    ordered, levels = np.sort(bench), np.unique(bench)
    inner = min(_TAIL_ROWS + 1, (len(ordered) - 1) // 4)
    low, high = ordered[inner], ordered[-1 - inner]
    bulk, rounding = high - low, 4 * np.spacing(max(abs(low), abs(high)))
    tails = np.array([low - ordered[min(inner, 1)], ordered[-1 - min(inner, 1)] - high])
    spans, least = _DRAWN if _is_drawn_from(ordered, field, chance) else _DESIGNED
    below, above = np.clip(spans * tails, least * bulk, _FURTHEST * bulk) + rounding

    # How far the domain reaches from the nearest level, into each gap and past each end.
    reach = np.full(len(levels) + 1, _FURTHEST * bulk + rounding)
    # Between the outer rows of a design with few levels lies a whole step, which is no sign of an outlier.
    steps = np.diff(levels[(levels >= low) & (levels <= high)])
    step = np.median(steps) if len(steps) else 0.0
    reach[1:][levels >= high], reach[:-1][levels <= low] = max(above, step), max(below, step)
    reach[[0, -1]] = below, above
    # In a hole, a row covers no more than it would among evenly spaced neighbours.
    close = np.pad(np.full(len(levels) - 1, 0.5), 1, constant_values=_SPACINGS) * bulk / len(ordered) + rounding
    reach = np.where(_avoided(levels, field, close[0], chance), np.minimum(close, reach), reach)

    gaps = np.column_stack([np.append(-np.inf, levels) + reach, np.append(levels, np.inf) - reach])
    lowest = min(max(levels[0], low - bulk) - _FURTHEST * bulk, levels[0] - below)
    highest = max(min(levels[-1], high + bulk) + _FURTHEST * bulk, levels[-1] + above)
    spanned = np.minimum(np.maximum(tails, bulk / len(ordered) / 2 + rounding), reach[[0, -1]])
    return _Line(gaps[gaps[:, 0] < gaps[:, 1]], (lowest, highest), (levels[0] - spanned[0], levels[-1] + spanned[1]))


def _ends_of(lines: list[_Line]) -> tuple[np.ndarray, np.ndarray]:
    return np.transpose([line.limits for line in lines]), np.transpose([line.overhangs for line in lines])


class _Gaps(NamedTuple):
    """Along single inputs. Each array is [gaps], and those of padding are empty."""

    axis: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, lines: list[_Line]) -> "_Gaps":
        axis = np.repeat(np.arange(len(lines)), [len(line.gaps) for line in lines])
        more = -len(axis) % _STEP
        return cls(np.pad(axis, (0, more)), *np.pad(np.vstack([line.gaps for line in lines]).T, ((0, 0), (0, more))))

    def hold(self, by_axis: Array) -> Array:
        """[gaps, points], for values [inputs, points]."""
        along = by_axis[self.axis]
        return (along > self.low[:, None]) & (along < self.high[:, None])


class _Balls(NamedTuple):
    """Over all inputs, in standardised coordinates."""

    winsorise: Winsoriser
    standardise: Standardiser
    rows: np.ndarray  # [rows, padded width]
    apart: float  # from all of those, beyond which a point is outside
    centres: np.ndarray  # [balls, padded width], of the avoided ones
    radii: np.ndarray

    @classmethod
    def of(cls, bench: np.ndarray, field: np.ndarray, chance: Chance) -> "_Balls":
        width, bench, field = bench.shape[1], padded(bench), padded(field)
        winsorise, standardise = Winsoriser.of(bench, field), Standardiser.of(Winsoriser.of(bench)(bench))
        rows, points = np.unique(standardise(winsorise(bench)), axis=0), standardise(winsorise(field))
        rows, points, apart = rows.clip(-_BEYOND_ALL, _BEYOND_ALL), points.clip(-_BEYOND_ALL, _BEYOND_ALL), FAR
        centres, radii = rows[:0], np.zeros(0)
        if width > 1:
            tree = KDTree(rows)
            spacings = np.nan_to_num(tree.query(rows, 2)[0][:, 1], posinf=0.0)
            apart = max(_APART * np.quantile(spacings, _WIDER, method="lower"), _LEAST_APART)
            centres = evenly(points, _PROBES)
            radii = tree.query(centres)[0] - TOUCHING
            # A ball has room if a bench with these same values, but combined at random, would have had rows in it.
            copies = np.repeat(rows, -(-_SHUFFLED // len(rows)), axis=0)
            shuffled = evenly(seeded(0).permuted(copies, axis=0), _SHUFFLED)
            expected, held = (np.mean(cdist(centres, own) < radii[:, None], axis=1) for own in (shuffled, points))
            places = len(bench) // width + 1
            has_room = expected * len(rows) > np.log(places / chance.false_alarms)
            avoided = has_room & (held > chance.most_share(places))
            centres, radii = centres[avoided], radii[avoided]
        ranked = rows[farthest_first(rows, _REFERENCE_ROWS[1])]
        is_represented = cdist(ranked, ranked[: _REFERENCE_ROWS[0]]).min(axis=1).max() <= _REPRESENTED * apart
        rows = ranked[: _REFERENCE_ROWS[0]] if is_represented else ranked
        return cls.padded(winsorise, standardise, rows, apart, centres, radii)

    @classmethod
    def padded(cls, *fields: Any) -> "_Balls":
        balls = cls(*fields)
        rows = lengthened(balls.rows, _REFERENCE_ROWS[len(balls.rows) > _REFERENCE_ROWS[0]])
        more = _STEP - len(balls.radii) % _STEP
        centres, radii = np.pad(balls.centres, ((0, more), (0, 0)), constant_values=FAR), np.pad(balls.radii, (0, more))
        return balls._replace(rows=rows, apart=np.float64(balls.apart), centres=centres, radii=radii)


@tiled(size=48, one_by_one=True)
def _is_in_a_gap_or_ball(places: tuple[_Gaps, _Balls], _: None, inputs: Columns) -> Array:
    gaps, balls = places
    winsorise, standardise = jax.tree.map(lambda per_input: per_input[:, None], (balls.winsorise, balls.standardise))
    scaled = standardise(winsorise(jnp.stack(inputs))).clip(-_BEYOND_ALL, _BEYOND_ALL).astype(jnp.float32)

    def in_any(depths: Array) -> Array:
        """Whether any row is positive. A product is many times as fast as `any`."""
        return jnp.ones(len(depths), depths.dtype) @ jnp.maximum(depths, 0) > 0

    def in_any_ball(centres: Array, radii: Array) -> Array:
        own = jnp.column_stack([2 * centres, -jnp.ones(len(centres)), radii**2 - jnp.sum(centres**2, axis=1)])
        of_points = jnp.vstack([scaled, sum(column**2 for column in scaled), jnp.ones_like(scaled[0])])
        return in_any(jnp.matmul(own.astype(jnp.float32), of_points, precision="highest"))

    along = jnp.stack(inputs)[gaps.axis]
    in_gap = in_any(jnp.minimum(along - gaps.low[:, None], gaps.high[:, None] - along))
    return in_gap | in_any_ball(balls.centres, balls.radii) | ~in_any_ball(balls.rows, balls.apart)


@pytree
class Domain:
    """Of one bench."""

    gaps: _Gaps
    balls: _Balls
    design: Design
    limits: np.ndarray  # [2, inputs], well outside the domain. No plausible system may take a covered run past them
    # [2, inputs], within the domain, and as far past the bench's ends as its outer rows span. See `cut_at`.
    overhangs: np.ndarray
    dwellings: tuple[Dwelling, ...] = ()

    @classmethod
    def of(
        cls,
        bench: np.ndarray,
        field: np.ndarray,
        field_rows: float,
        all_inputs: int,
        dwelling: np.ndarray | None = None,
    ) -> "Domain":
        """Of a bench [rows, inputs], given a sample of what reaches it.

        Args:
            field_rows: The independent samples from which that one stems.
            all_inputs: Of all the study's benches, among which the false alarms are shared.
            dwelling: The sample in which dwellings are sought, unless smoothness is assumed.
        """
        field = evenly(field, JUDGED_RUNS)
        chance = Chance(FALSE_ALARMS / _KINDS / all_inputs, len(bench), min(field_rows, len(field)))
        lines = [_line(*along, chance) for along in zip(bench.T, field.T, strict=True)]
        design = Design.of(bench, field, chance.false_alarms * bench.shape[1])
        dwellings = () if dwelling is None else find_dwellings(bench, dwelling, chance.field_rows, chance.most_share(1))
        return cls(_Gaps.of(lines), _Balls.of(bench, field, chance), design, *_ends_of(lines), dwellings)

    @classmethod
    def unjudged(cls, bench: np.ndarray) -> "Domain":
        """One that has its limits, and excludes nothing. It serves to find out what reaches the bench."""
        chance, rows = Chance(FALSE_ALARMS, len(bench), len(bench)), padded(bench[: _REFERENCE_ROWS[0]])
        lines = [_line(along, along, chance) for along in bench.T]
        none = _Gaps.of([line._replace(gaps=np.zeros((2, 2))) for line in lines])
        balls = _Balls.padded(Winsoriser.of(rows), Standardiser.of(rows), 0 * rows, FAR, rows[:0], np.zeros(0))
        return cls(none, balls, Design.sound(bench), *_ends_of(lines))

    @property
    def ranges(self) -> np.ndarray:
        """[2, inputs], of the bench's own rows."""
        return self.design.ranges

    def overhanging(self, points: np.ndarray) -> np.ndarray:
        """[2, inputs]: the share of these points that the domain holds beyond each overhang."""
        inside = points[~self.outside(points)]
        return np.sum([inside < self.overhangs[0], inside > self.overhangs[1]], axis=1) / len(points)

    def cut_at(self, ends: np.ndarray | bool) -> "Domain":
        """Without what lies beyond the overhangs at these ends [2, inputs].

        Even a bench that is drawn from the field is overhung a little at every end. Only an assumption of smoothness
        says that nothing happens there.
        """
        axis, low, high = self.gaps
        below, above = np.broadcast_to(ends, self.overhangs.shape)[:, axis]
        gaps = _Gaps(
            axis,
            np.where(above & np.isposinf(high), self.overhangs[1, axis], low),
            np.where(below & np.isneginf(low), self.overhangs[0, axis], high),
        )
        return dataclasses.replace(self, gaps=gaps)

    def excludes(self, inputs: Columns) -> Array:
        """For one column [runs] per input."""
        with_system_axis = tuple(column[None] for column in inputs)
        outside = _is_in_a_gap_or_ball((self.gaps, self.balls), None, padded_columns(with_system_axis))[0]
        for dwelling in self.dwellings:
            outside = outside | dwelling.holds(side_by_side(inputs))
        return outside | self.design.unseen(side_by_side(inputs)).any(axis=0) if self.design.blind else outside

    def outside(self, points: np.ndarray) -> np.ndarray:
        """The same for a table [rows, inputs]."""
        return np.asarray(self.excludes(columns_of(points)))
