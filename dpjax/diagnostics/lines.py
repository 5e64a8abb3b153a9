"""A domain of validity along single inputs: where it ends, and the gaps that its bench has avoided."""

from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.chance import Chance
from dpjax.diagnostics.features import nearest_level
from dpjax.diagnostics.winsorising import Unskewer
from dpjax.support.arrays import Array, namespace

_TAIL_ROWS = 3  # whose span says how far a tail runs on unseen. The outermost row is left out, as it may be an outlier
# The domain past an end: so many of those spans, and at least this share of the span of the bench's bulk. A bench that
# is spread as the field is ends by chance, and its tail runs on. A design ends where somebody chose to stop.
_DRAWN, _DESIGNED = (2.5, 0.15), (0.5, 0.03)
# That share for a drawn bench, per logarithm of its inputs. Many inputs then leave about as much outside as a few do:
# a normal tail falls by a factor of e in about a tenth of the bulk's span, where 100 to 300 rows end.
_PER_INPUTS = 0.12
_ALIKE = 1.63  # √rows times the Kolmogorov distance, which a bench drawn from the field passes once in 100
_FURTHEST = 0.5  # of the bulk's span, from any row
_SPACINGS = 2.0  # an even design ends up to this many of its rows' mean spacings short of its range
# A hole has room for this many rows, times the root of their number. A true one's room grows as the rows do, and that
# of a chance gap hardly at all. Among the usual rows or fewer, a chance gap has so much once in 400.
_ROOM, _USUAL_ROWS = 0.6, 100
_NEIGHBOURS = 5  # levels on each side of a gap, from which its usual width is judged
_STEP = 16  # gaps are padded to a multiple of this, so that most benches share one compilation


class Line(NamedTuple):
    """Along one input."""

    gaps: np.ndarray  # [gaps, 2]: the open intervals that lie outside the domain, those past both ends among them
    limits: np.ndarray  # [2], see `Domain`
    overhangs: np.ndarray


def _is_drawn_from(ordered: np.ndarray, field: np.ndarray, chance: Chance) -> bool:
    below = [np.searchsorted(values, ordered, "right") / len(values) for values in (np.sort(field), ordered)]
    return bool(np.abs(below[0] - below[1]).max() < _ALIKE * np.sqrt(1 / len(ordered) + 1 / chance.field_rows))


def _avoided(levels: np.ndarray, field: np.ndarray | None, bridged: np.ndarray, chance: Chance) -> np.ndarray:
    """For each gap between the levels, and past each end. Field within the `bridged` distance does not count."""
    shares = np.ones(len(levels) + 1)
    if field is not None:
        gap, distance = nearest_level(levels, field)
        shares = np.bincount(gap[distance > bridged[gap]], minlength=len(levels) + 1) / len(field)
    avoided = shares > chance.most_share(len(levels))
    avoided[[0, -1]] = shares[[0, -1]] > chance.most_share(2)
    # An even design is thin where the field is dense, but has no holes.
    widest = _ROOM * np.sqrt(max(len(levels), _USUAL_ROWS))
    for index in np.flatnonzero(avoided[1:-1]) + 1:
        sides = levels[:index][-_NEIGHBOURS - 1 :], levels[index:][: _NEIGHBOURS + 1]
        usual = np.concatenate([np.diff(side) for side in sides])
        avoided[index] = len(usual) > 0 and levels[index] - levels[index - 1] > widest * np.mean(usual)
    return avoided


def line_of(
    bench: np.ndarray, field: np.ndarray | None, chance: Chance, inputs: int = 1, is_smooth: bool = True
) -> Line:
    """Outward from the last row lie the overhang, the domain's end and the limit. The *bulk* lacks the outer rows.

    Without a field, it has every gap that would be avoided if all of the field lay there, as at a parameter's value.
    The bench has so many `inputs` in all.
    """
    ordered, levels = np.sort(bench), np.unique(bench)
    inner = min(_TAIL_ROWS + 1, (len(ordered) - 1) // 4)
    low, high = ordered[inner], ordered[-1 - inner]
    bulk, rounding = high - low, 4 * np.spacing(max(abs(low), abs(high)))
    tails = np.array([low - ordered[min(inner, 1)], ordered[-1 - min(inner, 1)] - high])

    # How far the domain reaches past each end.
    spans, least = _DESIGNED
    if field is not None and _is_drawn_from(ordered, field, chance):
        spans, least = _DRAWN[0], max(_DRAWN[1], _PER_INPUTS * np.log(inputs))
    below, above = np.clip(spans * tails, least * bulk, _FURTHEST * bulk) + rounding

    # How far the domain reaches from the nearest level, into each gap and past each end.
    reach = np.full(len(levels) + 1, _FURTHEST * bulk + rounding)
    # Between the outer rows of a design with few levels lies a whole step, which is no sign of an outlier.
    steps = np.diff(levels[(levels >= low) & (levels <= high)])
    step = np.median(steps) if len(steps) else 0.0
    reach[1:][levels >= high], reach[:-1][levels <= low] = max(above, step), max(below, step)
    reach[[0, -1]] = below, above
    # Smoothness carries a row as far into a hole as past a design's end. Without it, a row covers half of a spacing.
    spacing = bulk / len(ordered)
    bridged = np.pad(np.full(len(levels) - 1, _SPACINGS * is_smooth), 1, constant_values=_SPACINGS) * spacing
    avoided = _avoided(levels, field, bridged + rounding, chance)
    reach = np.where(avoided, np.minimum(np.maximum(bridged, spacing / 2) + rounding, reach), reach)

    gaps = np.column_stack([np.append(-np.inf, levels) + reach, np.append(levels, np.inf) - reach])
    # An outlier sets no limit.
    lowest = min(max(levels[0], low - bulk) - _FURTHEST * bulk, levels[0] - below)
    highest = max(min(levels[-1], high + bulk) + _FURTHEST * bulk, levels[-1] + above)
    spanned = np.minimum(np.maximum(tails, spacing / 2 + rounding), reach[[0, -1]])
    return Line(gaps[gaps[:, 0] < gaps[:, 1]], np.array([lowest, highest]), levels[[0, -1]] + spanned * [-1, 1])


def unskewed_line_of(bench: np.ndarray, field: np.ndarray, chance: Chance) -> Line:
    """A long tail thins out by chance, which the allowance for finite samples is for. No fit could be trusted there."""
    unskew = Unskewer.of(bench)
    return Line._make(map(unskew.back, line_of(unskew(bench), unskew(field), chance, is_smooth=False)))


def ends_of(lines: list[Line]) -> tuple[np.ndarray, np.ndarray]:
    return np.transpose([line.limits for line in lines]), np.transpose([line.overhangs for line in lines])


class Gaps(NamedTuple):
    """Along single inputs. Each array is [gaps], and those of padding are empty."""

    axis: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, lines: list[Line]) -> "Gaps":
        axis = np.repeat(np.arange(len(lines)), [len(line.gaps) for line in lines])
        more = -len(axis) % _STEP
        return cls(np.pad(axis, (0, more)), *np.pad(np.vstack([line.gaps for line in lines]).T, ((0, 0), (0, more))))

    def margins(self, by_axis: Array) -> Array:
        """[gaps, points], for values [inputs, points]: how far each lies outside each gap."""
        xp, along = namespace(self, by_axis), by_axis[self.axis]
        outside = xp.maximum(self.low[:, None] - along, along - self.high[:, None])
        return xp.where((self.low < self.high)[:, None], outside, np.inf)

    def hold(self, by_axis: Array) -> Array:
        """[gaps, points], for values [inputs, points]."""
        along = by_axis[self.axis]
        return (along > self.low[:, None]) & (along < self.high[:, None])
