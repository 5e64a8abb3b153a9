"""The test of coverage: a component's *domain of validity*, within which its bench speaks for it.

One principle decides. A bench covers the space between and just beyond its rows, unless it has avoided a place: one
that is empty of the bench, wider than its spacing explains, and fuller of the field than chance explains. Such places
are sought past each input's ends and in its gaps (`lines`), over all inputs (`balls`), and in the design (`designs`).
Where smoothness is not assumed, so are narrow ones (`dwelling`). Where it is, the surroundings of lone rows that
refute it are not covered (`doubt`).
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from dpjax.diagnostics.balls import Balls
from dpjax.diagnostics.chance import Chance
from dpjax.diagnostics.designs import Design
from dpjax.diagnostics.doubt import Doubts, LoneRows
from dpjax.diagnostics.dwelling import Dwelling, find_dwellings
from dpjax.diagnostics.features import evenly
from dpjax.diagnostics.lines import Gaps, ends_of, line_of, unskewed_line_of
from dpjax.support.arrays import Array, Columns, any_positive, columns_of, namespace, pytree, side_by_side
from dpjax.support.tiles import padded_columns, tiled

# The chance that a study whose benches are all drawn from the field is told of any avoided place. It is shared out
# evenly among the benches' inputs and the five kinds of place.
FALSE_ALARMS = 0.05
_KINDS = 5
JUDGED_RUNS = 4_000  # of what reaches a bench, on which its domain is judged


def chance_for(bench_rows: int, field_rows: float, all_inputs: int) -> Chance:
    """For a field of so many independent rows, and so many inputs of all the study's benches."""
    return Chance(FALSE_ALARMS / _KINDS / all_inputs, bench_rows, min(field_rows, JUDGED_RUNS))


@tiled(size=48, one_by_one=True)
def _is_in_a_gap_or_ball(places: tuple[Gaps, Balls], _: None, inputs: Columns) -> Array:
    gaps, balls = places
    by_axis = jnp.stack(inputs)
    along = by_axis[gaps.axis]
    return any_positive(jnp.minimum(along - gaps.low[:, None], gaps.high[:, None] - along)) | balls.exclude(by_axis)


@pytree
class Domain:
    """Of one bench."""

    gaps: Gaps
    balls: Balls
    design: Design
    limits: np.ndarray  # [2, inputs], well outside the domain. No plausible system may take a covered run past them
    # [2, inputs], within the domain, and as far past the bench's ends as its outer rows span. See `cut_at`.
    overhangs: np.ndarray
    dwellings: tuple[Dwelling, ...] = ()
    doubts: Doubts | None = None

    @classmethod
    def of(
        cls,
        bench: np.ndarray,
        field: np.ndarray,
        chance: Chance,
        unsmoothed: np.ndarray | None = None,
        lone_rows: LoneRows | None = None,
    ) -> "Domain":
        """Of a bench [rows, inputs], given a sample of what reaches it.

        Args:
            unsmoothed: That sample's real values, for a method that assumes no smoothness. Dwellings are then sought in
                them, and skewed signals are judged on their own scale.
            lone_rows: Those that may be the flank of a peak, for a method that assumes smoothness. See `Doubts.of`.
        """
        field = evenly(field, JUDGED_RUNS)
        chance = chance._replace(bench_rows=len(bench), field_rows=min(chance.field_rows, len(field)))
        smoothly = functools.partial(line_of, inputs=bench.shape[1])
        along, jointly = (smoothly, Balls.of) if unsmoothed is None else (unskewed_line_of, Balls.unskewed)
        lines = [along(own, reaching, chance) for own, reaching in zip(bench.T, field.T, strict=True)]
        design = Design.of(bench, field, chance.false_alarms * bench.shape[1])
        dwellings = () if unsmoothed is None else find_dwellings(bench, unsmoothed, chance)
        doubts = None if lone_rows is None else Doubts.of(bench, lone_rows, field)
        return cls(Gaps.of(lines), jointly(bench, field, chance), design, *ends_of(lines), dwellings, doubts)

    @classmethod
    def unjudged(cls, bench: np.ndarray) -> "Domain":
        """One that has its limits, and excludes nothing. It serves to find out what reaches the bench."""
        chance = Chance(FALSE_ALARMS, len(bench), len(bench))
        lines = [line_of(along, along, chance) for along in bench.T]
        none = Gaps.of([line._replace(gaps=np.zeros((2, 2))) for line in lines])
        return cls(none, Balls.excluding_nothing(bench), Design.sound(bench), *ends_of(lines))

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
        gaps = Gaps(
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
        if self.doubts is not None:
            outside = outside | self.doubts.hold(side_by_side(inputs)).any(axis=0)
        return outside | self.design.unseen(side_by_side(inputs)).any(axis=0) if self.design.blind else outside

    def margin(self, points: Array) -> Array:
        """For points [points, inputs], about in deviations of the bench. It is negative outside, and has a gradient.

        It is for the smooth method's domains, which have no dwellings.
        """
        xp, scale = namespace(self, points), self.design.standardise.scale
        margins = [(self.gaps.margins(points.T) / scale[self.gaps.axis][:, None]).min(axis=0)]
        margins += [self.balls.margin(points), *self.design.margins(points)]
        if self.doubts is not None:
            margins.append(self.doubts.margins(points).min(axis=0))
        return xp.stack(margins).min(axis=0)

    def without_gaps_along(self, axes: Sequence[int]) -> "Domain":
        axis, low, high = self.gaps
        return dataclasses.replace(self, gaps=Gaps(axis, *np.where(np.isin(axis, axes), 0.0, [low, high])))

    def outside(self, points: np.ndarray) -> np.ndarray:
        """The same for a table [rows, inputs]."""
        return np.asarray(self.excludes(columns_of(points)))
