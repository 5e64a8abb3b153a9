"""The kinds of output: a quantity with noise, and an outcome that takes one of a few levels by chance.

Arrays have the leading axes [systems, runs], as in the simulator. `draws` are those of the output's own component.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.simulator.types import CENTRAL, Draws
from dpjax.support.arrays import Array, Columns, columns_of, namespace, pytree, side_by_side, special, static
from dpjax.support.tiles import for_each_run, tiled
from dpjax.surrogates.gp import noise_level
from dpjax.surrogates.likelihood import NOISE_TREND_PRIOR
from dpjax.surrogates.noise import Noise
from dpjax.surrogates.paths import Paths, Values
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.sizes import Sizes
from dpjax.surrogates.streams import SYSTEMS
from dpjax.surrogates.support import Support
from dpjax.surrogates.warps import Scaling

_SURE = 1e-3  # a model's probability is kept this far from 0 and 1
_PREDICTED = 10_000  # bench rows, with their copies, from which a quantity's support is judged
_MOVED = 2.0  # times the largest residual on the bench: the furthest that an observable value lies from the real one


class _Scatter(NamedTuple):
    """A quantity's noise in each system."""

    distribution: Noise
    level: Array  # its logarithm, at the middle of the bench
    trends: np.ndarray  # [systems, width], of that logarithm
    white_and_slow: np.ndarray | None = None  # [systems, 2]: a factor on that level, and the deviation of slow noise


@tiled(size=96)
def _with_noise(
    fixed: tuple[Scaling, _Scatter, Array], draw: tuple[Array, Array], runs: tuple[Values, Array, Array | None]
) -> tuple[Array, Array, Array]:
    """The values with their noise and without, and where that noise lies in the assumed tail."""
    (scaling, scatter, widening), (system, factor), ((points, baseline, mean, error, _), normal, of_unit) = (
        fixed,
        draw,
        runs,
    )
    places = ((baseline + scaling.unit * mean) / scaling.spread, *points)
    noise, in_tail = scatter.distribution.at(places, normal, system, factor)
    trend = scatter.trends[0] + factor * (scatter.trends[system] - scatter.trends[0])
    noiseless = mean + factor * error + (0.0 if of_unit is None else of_unit)
    level = noise_level(scatter.level, trend[: len(points)], points)
    if scatter.white_and_slow is not None:
        white, slow = scatter.white_and_slow[0] + factor * (scatter.white_and_slow[system] - scatter.white_and_slow[0])
        level = jnp.sqrt((white * level) ** 2 + slow**2)
    noisy = noiseless + widening * level * noise
    return scaling.value(baseline, noisy), scaling.value(baseline, noiseless), in_tail


@pytree
class Quantity:
    """Its model, plus a smooth error, plus noise."""

    column: int = static()  # among the component's outputs
    has_noise: bool = static()  # to speak of
    is_mapped: bool = static()  # its observable values are those of its bench. It is noisy, or rough
    paths: Paths
    scatter: _Scatter
    support: Support | None
    rank_normals: np.ndarray  # [systems], see `Support.kept_to`
    furthest_moved: float

    def without_tails(self) -> "Quantity":
        distribution = self.scatter.distribution.without_tails()
        return dataclasses.replace(self, scatter=self.scatter._replace(distribution=distribution))

    @classmethod
    def of(
        cls, column: int, regression: Regression, paths: Paths, rows_per_sample: float, rng: np.random.Generator
    ) -> "Quantity":
        """With the noise of a bench row, given the rows around it. See `in_use`."""
        (measured, scaling, where, *_), scores = regression.training, regression.scores
        rows, width = measured.inputs.shape
        mean = regression.predicted if measured.origins is None else regression.moments(where)[0]
        level = (where.baseline + scaling.unit * mean) / scaling.spread
        places = np.column_stack([level, where.points])
        in_logarithm = float(scaling.output.knees.any() * scaling.unit * np.exp(regression.hyperparameters.noise))
        noise = Noise.of(scores, places, rows_per_sample, in_logarithm, SYSTEMS + 1, rng)
        squares = scores**2 / max(np.mean(scores**2), np.finfo(float).tiny)
        deviation = (4 * rows / rows_per_sample / max(np.var(squares), 2.0) + NOISE_TREND_PRIOR**-2) ** -0.5
        normals = np.pad(rng.standard_normal((SYSTEMS, width + 1)), ((1, 0), (0, where.points.shape[1] - width)))
        hyperparameters = regression.hyperparameters
        scatter = _Scatter(noise, hyperparameters.noise, hyperparameters.noise_trend + deviation * normals[:, 1:])
        is_mapped = regression.has_noise or len(regression.refuting_rows) > 0
        moved = _MOVED * np.abs(regression.residuals).max()
        free = cls(column, regression.has_noise, is_mapped, paths, scatter, None, normals[:, 0], moved)

        # It is run on its own bench, to see which of the values that it would take are never measured.
        normal = rng.standard_normal((max(_PREDICTED // rows, 4), rows))
        on_bench = paths.at(columns_of(measured.inputs[None]), _with_system_axis(measured.model), CENTRAL)
        if measured.origins is not None:
            on_bench = on_bench._replace(mean=regression.predicted[None])
        repeated = jax.tree.map(lambda values: np.concatenate([values] * len(normal), axis=1), on_bench)
        predicted = free._noisy(repeated, normal.reshape(1, -1), CENTRAL)[0].reshape(normal.shape)
        return dataclasses.replace(free, support=Support.of(measured.values, predicted))

    def in_use(self, sizes: Sizes | None, averaged: int, has_new_units: bool) -> "Quantity":
        """With all of its slow noise, and with the white noise of a single reading."""
        scatter = self.scatter._replace(level=self.scatter.level + np.log(averaged) / 2)
        if sizes is not None:
            scatter = scatter._replace(white_and_slow=np.column_stack([sizes.white, sizes.slow]))
        # Real use then has values that the bench could not show.
        is_mapped = self.is_mapped and averaged == 1 and not has_new_units
        return dataclasses.replace(self, scatter=scatter, is_mapped=is_mapped)

    @property
    def slow_shares(self) -> np.ndarray:
        """[systems], of the noise's variance."""
        white, slow = (
            np.ones((2, SYSTEMS + 1)) * [[1], [0]]
            if self.scatter.white_and_slow is None
            else self.scatter.white_and_slow.T
        )
        return slow**2 / (slow**2 + (white * np.exp(self.scatter.level)) ** 2)

    def _noisy(
        self, values: Values, normal: Array, draws: Draws, of_unit: Array | None = None
    ) -> tuple[Array, Array, Array]:
        fixed = self.paths.scaling, self.scatter, draws.widening * np.float64(1)
        return _with_noise(fixed, (draws.systems, draws.factors), (values._replace(modes=None), normal, of_unit))

    def at(
        self, inputs: Columns, model: Array | None, normal: Array, amounts: Array | None, draws: Draws
    ) -> tuple[Array, Array, Array | None]:
        """Its values, where only the assumed tail of their noise takes them beyond all that was measured, and the
        effect of each run's unit, which has these `amounts` of the modes.
        """
        assert self.support is not None
        smooth = self.paths.at(inputs, model, draws)
        of_unit = _effect(smooth, amounts)
        values, noiseless, in_tail = self._noisy(smooth, normal, draws, of_unit)
        low, high = self.support.measured[0], self.support.measured[-1]
        in_tail = in_tail & ((values < low) | (values > high)) & (noiseless >= low) & (noiseless <= high)
        if not self.support.has_gaps:
            return values, in_tail, of_unit
        normals = draws.factors * namespace(values).take(self.rank_normals, draws.systems)
        return self.support.kept_to(values, noiseless, for_each_run(normals, values.shape[1])), in_tail, of_unit

    def observable(self, values: Array, in_tail: Array) -> Array:
        """As a bench could show these values."""
        if self.support is None or not self.is_mapped:
            return values
        xp, mapped = namespace(values), self.support.mapped(values, self.support.overhang)
        return xp.where(in_tail, mapped, xp.clip(mapped, values - self.furthest_moved, values + self.furthest_moved))


def _effect(values: Values, amounts: Array | None) -> Array | None:
    return None if amounts is None or values.modes is None else (values.modes * amounts).sum(axis=-1)


def _with_system_axis(values: np.ndarray | None) -> np.ndarray | None:
    return None if values is None else values[None]


def left_by_model(scaling: Scaling, values: Array, model: Array | None, of_unit: Array | None) -> Array:
    """What the model and the unit leave of a quantity's values. Later outputs of its component may depend on that."""
    left = scaling.output(values) - (0.0 if model is None else scaling.modelled(model))
    return left if of_unit is None else left - scaling.unit * of_unit


def probit_of_model(levels: Array, model: Array | None, level: int) -> Array | None:
    """Of the probability that the model's outputs [..., columns] give to one of the levels [levels, columns]."""
    if model is None:
        return None
    xp = namespace(levels, model)
    likeness = 1 - abs(model - levels[level]).max(axis=-1) / xp.ptp(levels)
    return special(likeness).ndtri(xp.clip(likeness, _SURE, 1 - _SURE))


@pytree
class Outcome:
    """Each level in turn is taken or passed over, with a probability that is smooth in the inputs."""

    columns: tuple[int, ...] = static()  # among the component's outputs
    model_is_right: bool = static()  # on every bench row. It then has no paths
    levels: np.ndarray  # [levels, columns], the commonest first
    paths: tuple[Paths, ...]  # of the probit. One fewer than the levels that the bench shows
    # [systems]. The bench's next row may be unlike all before it, so no level is surer than 1 less this.
    surprises: np.ndarray

    def score(
        self, level: int, inputs: Columns, model: Array | None, amounts: Mapping[int, Array], draws: Draws
    ) -> Array:
        """The probit of a level's being taken, if no earlier one was."""
        probit = self.paths[level].at(inputs, probit_of_model(self.levels, model, level), draws)
        of_unit = _effect(probit, amounts.get(self.columns[level]))
        return (probit.mean if of_unit is None else probit.mean + of_unit) + draws.factors * probit.error

    def at(
        self, inputs: Columns, model: Columns | None, normals: Columns, amounts: Mapping[int, Array], draws: Draws
    ) -> Columns:
        """`normals` has one column more than the output. The units' `amounts` are by the column of each level."""
        xp, ndtr = namespace(normals), special(normals).ndtr
        normals, modelled = tuple(draws.widening * own for own in normals), side_by_side(model) if model else None
        index = np.full((1, 1), len(self.paths))
        for level in reversed(range(len(self.paths))):
            index = xp.where(self.score(level, inputs, modelled, amounts, draws) + normals[level] > 0, level, index)
        if self.model_is_right and modelled is not None:
            values, index = modelled, xp.argmin(abs(modelled[..., None, :] - self.levels).sum(axis=-1), axis=-1)
        else:
            values = xp.take(self.levels, index, axis=0)
        if draws.is_screening:  # a jump shows no margin. The least sure system reveals every run that is near one
            rate = xp.sign(draws.factors) * self.surprises.max()
        else:
            rate = for_each_run(draws.factors * xp.take(self.surprises, draws.systems), normals[0].shape[1])
        which, seen = ndtr(normals[-1]), len(self.paths) + 1
        other = (index + 1 + (which * (len(self.levels) - 1)).astype(int)) % len(self.levels)
        # By the number that decided the first level, so that this is a least probability and not one more.
        surprised = ndtr(xp.where(index == 0, 1, -1) * normals[0]) < rate
        if 1 < seen < len(self.levels):
            is_new = ndtr(-normals[len(self.paths)]) < rate
            other = xp.where(is_new, seen + (which * (len(self.levels) - seen)).astype(int), other)
            surprised = surprised | is_new
        return columns_of(xp.where(surprised[..., None], xp.take(self.levels, other, axis=0, mode="clip"), values))

    @property
    def deciding(self) -> tuple[int, ...]:
        """The columns whose noise decides the level: one for each path, and one for a level that was never seen."""
        return self.columns[: min(len(self.paths) + 1, max(len(self.levels) - 1, 1))]
