"""A domain of validity over all inputs at once: near some row, and in no ball that the bench has avoided."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dpjax.diagnostics.chance import Chance
from dpjax.diagnostics.features import FAR, TOUCHING, Standardiser, evenly, farthest_first
from dpjax.diagnostics.winsorising import Unskewer, Winsoriser
from dpjax.support.arrays import Array, any_positive, namespace
from dpjax.support.randomness import seeded
from dpjax.support.tiles import lengthened, padded

_APART, _LEAST_APART = 3.0, 1.5  # times the bench's wider spacings, and standard deviations: far from all rows
_WIDER = 0.95  # the quantile of those spacings; not the widest, which one row would set
_PROBES, _SHUFFLED = 100, 2_000  # centres of balls that may be empty, and points that measure those balls
# Well-spread rows stand for the bench: the fewer, if every row is within this share of `apart` from one of them.
# Leaving rows out only narrows the domain.
_REFERENCE_ROWS, _REPRESENTED = (32, 256), 0.4
_BEYOND_ALL = 100.0  # standard deviations, at which coordinates are cut so that their squares suit float32
_STEP = 16  # balls are padded to a multiple of this, so that most benches share one compilation


class Balls(NamedTuple):
    """Over all inputs, in standardised coordinates."""

    winsorise: Winsoriser
    standardise: Standardiser
    rows: np.ndarray  # [rows, padded width]
    apart: float  # from all of those, beyond which a point is outside
    centres: np.ndarray  # [balls, padded width], of the avoided ones
    radii: np.ndarray
    unskew: Unskewer | None = None  # which comes first

    @classmethod
    def of(cls, bench: np.ndarray, field: np.ndarray, chance: Chance) -> "Balls":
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
    def unskewed(cls, bench: np.ndarray, field: np.ndarray, chance: Chance) -> "Balls":
        unskew = Unskewer.of(bench)
        return cls.of(unskew(bench), unskew(field), chance)._replace(unskew=Unskewer.of(padded(bench)))

    @classmethod
    def excluding_nothing(cls, bench: np.ndarray) -> "Balls":
        rows = padded(bench[: _REFERENCE_ROWS[0]])
        return cls.padded(Winsoriser.of(rows), Standardiser.of(rows), 0 * rows, FAR, rows[:0], np.zeros(0))

    @classmethod
    def padded(cls, *fields: Any) -> "Balls":
        balls = cls(*fields)
        rows = lengthened(balls.rows, _REFERENCE_ROWS[len(balls.rows) > _REFERENCE_ROWS[0]])
        more = _STEP - len(balls.radii) % _STEP
        centres, radii = np.pad(balls.centres, ((0, more), (0, 0)), constant_values=FAR), np.pad(balls.radii, (0, more))
        return balls._replace(rows=rows, apart=np.float64(balls.apart), centres=centres, radii=radii)

    def margin(self, points: Array) -> Array:
        """For points [points, inputs]: how far they are from being excluded, in deviations. It has a gradient."""
        xp = namespace(self, points)
        scaled = self.standardise(self.winsorise(xp.pad(points, ((0, 0), (0, self.rows.shape[1] - points.shape[1])))))

        def distances(centres: Array) -> Array:
            squared = xp.sum(scaled**2, axis=1)[:, None] - 2 * scaled @ centres.T + xp.sum(centres**2, axis=1)
            return xp.sqrt(xp.maximum(squared, TOUCHING**2))

        to_avoided = xp.where(self.radii > 0, distances(self.centres) - self.radii, FAR).min(axis=1)
        return xp.minimum(self.apart - distances(self.rows).min(axis=1), to_avoided)

    def exclude(self, by_axis: Array) -> Array:
        """For values [padded width, points], under a trace."""
        for change in filter(None, (self.unskew, self.winsorise, self.standardise)):
            by_axis = jax.tree.map(lambda per_input: per_input[:, None], change)(by_axis)
        scaled = by_axis.clip(-_BEYOND_ALL, _BEYOND_ALL).astype(jnp.float32)

        def in_any(centres: Array, radii: Array | float) -> Array:
            own = jnp.column_stack([2 * centres, -jnp.ones(len(centres)), radii**2 - jnp.sum(centres**2, axis=1)])
            of_points = jnp.vstack([scaled, sum(column**2 for column in scaled), jnp.ones_like(scaled[0])])
            return any_positive(jnp.matmul(own.astype(jnp.float32), of_points, precision="highest"))

        return in_any(self.centres, self.radii) | ~in_any(self.rows, self.apart)
