"""How far from its bench rows a component's fit is trusted. Smoothness is no licence to extrapolate far."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dpjax.evidence.designs import Design
from dpjax.evidence.features import FAR, TOUCHING, Standardiser, evenly, nearest_level
from dpjax.evidence.taming import Taming
from dpjax.support.randomness import seeded

_TAIL_ROWS = 3  # whose spacing says how far a tail runs on unseen. The outermost row is left out, as it may be wild
# The reach past an end: so many of those spans, and at least this share of the span of the bench's bulk. A bench that
# is spread as the field is ends by chance, and its tail runs on. A design ends where somebody chose to stop.
_DRAWN, _DESIGNED = (2.5, 0.15), (0.5, 0.03)
_MOST = 0.5  # of the bulk's span, from any row
_ALIKE = 1.63  # √rows times the Kolmogorov distance, which a bench drawn from the field passes once in 100
_SPACINGS = 2.0  # an even design ends, or pauses, for up to this many of its rows' mean spacings
_FALSE_ALARMS = 0.05  # per study, where every bench is drawn from the field
_AROUND = 5  # levels on each side of a gap, from which its usual width is judged
_APART, _LEAST_APART = 3.0, 1.5  # times the bench's wider spacings, and standard deviations: far from all rows
_WIDER = 0.95  # the quantile of those spacings; not the widest, which one row would set
_SHUFFLED = 2_000
_FEW = 6
_PROBES = 100  # centres of balls that may be empty of the bench


def _chance_share(rows: int, tests: int) -> float:
    """A region that holds more of the field than this is empty of a bench drawn from it only by a false alarm."""
    return float(np.log(tests / _FALSE_ALARMS) / rows)


class Line(NamedTuple):
    """Along one signal."""

    levels: np.ndarray  # sorted
    reach: np.ndarray  # [levels + 1], from the nearest level, in each gap and beyond each end
    ends: tuple[float, float]  # which no plausible system may take a run past, even a covered one

    @classmethod
    def of(cls, bench: np.ndarray, field: np.ndarray, tests: int) -> "Line":
        ordered, levels = np.sort(bench), np.unique(bench)
        inner = min(_TAIL_ROWS + 1, (len(ordered) - 1) // 4)
        low, high = ordered[inner], ordered[-1 - inner]
        bulk, rounding = high - low, 4 * np.spacing(np.maximum(abs(low), abs(high)))
        tails = (low - ordered[min(inner, 1)], ordered[-1 - min(inner, 1)] - high)
        gap = np.searchsorted(np.sort(field), levels, "right") / len(field) - np.searchsorted(
            ordered, levels, "right"
        ) / len(ordered)
        drawn = np.max(np.abs(gap)) < _ALIKE * np.sqrt(1 / len(ordered) + 1 / len(field))
        spans, least = _DRAWN if drawn else _DESIGNED
        below, above = (np.clip(spans * tail, least * bulk, _MOST * bulk) + rounding for tail in tails)
        reach = np.full(len(levels) + 1, _MOST * bulk + rounding)
        # Between the outer rows of a design with few levels lies a whole step, which is no sign of a wild row.
        steps = np.diff(levels[(levels >= low) & (levels <= high)])
        step = np.median(steps) if len(steps) else 0.0
        reach[1:][levels >= high], reach[:-1][levels <= low] = max(above, step), max(below, step)
        reach[[0, -1]] = below, above

        close = _SPACINGS * bulk / len(ordered) + rounding
        slot, distance = nearest_level(levels, field)
        shares = np.bincount(slot[distance > close], minlength=len(reach)) / len(field)
        # Where more of the field lies than chance explains, the bench has avoided the place.
        avoided = shares > _chance_share(len(ordered), tests * len(levels))
        avoided[[0, -1]] = shares[[0, -1]] > _chance_share(len(ordered), 2 * tests)
        # The widest of random gaps passes this many times their median as seldom.
        room = np.log2(len(levels) / _FALSE_ALARMS)
        for index in np.flatnonzero(avoided[1:-1]) + 1:
            sides = np.concatenate([np.diff(levels[:index][-_AROUND - 1 :]), np.diff(levels[index:][: _AROUND + 1])])
            avoided[index] = len(sides) > 0 and levels[index] - levels[index - 1] > room * np.median(sides)
        ends = (max(levels[0], low - bulk) - _MOST * bulk, min(levels[-1], high + bulk) + _MOST * bulk)
        ends = (min(ends[0], levels[0] - below), max(ends[1], levels[-1] + above))
        return cls(levels, np.where(avoided, np.minimum(close, reach), reach), ends)

    def gap_of(self, values: np.ndarray) -> np.ndarray:
        """The index of the gap in which each value is out of reach, or −1."""
        found, unbroken = np.full(len(values), -1), np.all(np.diff(self.levels) < 2 * self.reach[1:-1])
        doubtful = np.flatnonzero(~(unbroken & (values >= self.levels[0]) & (values <= self.levels[-1])))
        slot, distance = nearest_level(self.levels, values[doubtful])
        found[doubtful] = np.where(distance > self.reach[slot], slot, -1)
        return found


class Reach:
    """Of one bench [rows, d], given a sample of what reaches it. The study's benches have `tests` inputs in all."""

    def __init__(self, bench: np.ndarray, field: np.ndarray, tests: int) -> None:
        self.lines = [Line.of(*pair, tests) for pair in zip(bench.T, field.T, strict=True)]
        self.ends = np.transpose([line.ends for line in self.lines])
        self.design, self._tame = Design(bench, field), Taming(bench, field)
        self._standardise = Standardiser(Taming(bench)(bench))
        rows = np.unique(self._scaled(bench), axis=0)
        self._tree = KDTree(rows)
        spacings = np.nan_to_num(self._tree.query(rows, 2)[0][:, 1], posinf=0.0)
        self._apart = max(_APART * np.quantile(spacings, _WIDER, method="lower"), _LEAST_APART)
        self._few = rows[np.unique(self._tree.query(evenly(self._scaled(field), _FEW))[1])]
        self._holes: list[tuple[np.ndarray, float]] = []
        if bench.shape[1] > 1:
            points = self._scaled(field)
            probes = evenly(points, _PROBES)
            # What a bench with these same values, but combined at random, would put into each ball.
            shuffled = seeded(0).permuted(np.repeat(rows, -(-_SHUFFLED // len(rows)), axis=0), axis=0)
            least = _chance_share(len(bench), tests * len(bench))
            for probe, radius in zip(probes, self._tree.query(probes)[0] - TOUCHING, strict=True):
                expected, held = (np.mean(np.linalg.norm(each - probe, axis=1) < radius) for each in (shuffled, points))
                if held > least and expected * len(rows) > least * len(bench):
                    self._holes.append((probe, radius))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return np.clip(self._standardise(self._tame(points)), -FAR, FAR)

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """[points, d + 1]: the gap in which each is out of reach along each input, or else 0 if jointly; or −1."""
        along = np.array([line.gap_of(values) for line, values in zip(self.lines, points.T, strict=True)])
        jointly = self._jointly_outside(points) | self.design.unseen(points)
        return np.vstack([along, np.where((along.max(axis=0) < 0) & jointly, 0, -1)]).T

    def _jointly_outside(self, points: np.ndarray) -> np.ndarray:
        """Far from every row, or in a ball that is empty of the bench and full of the field."""
        if len(self.lines) == 1:
            return np.zeros(len(points), bool)
        scaled = self._scaled(points)
        # Most points are near one of a few rows, which is far quicker to see than their nearest.
        outside = np.all([np.sum((scaled - row) ** 2, axis=1) >= self._apart**2 for row in self._few], axis=0)
        outside[outside] = np.isinf(self._tree.query(scaled[outside], distance_upper_bound=self._apart)[0])
        for centre, radius in self._holes:
            outside |= np.linalg.norm(scaled - centre, axis=1) < radius
        return outside
