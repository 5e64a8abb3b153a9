"""One component in the simulator: a model, the plausible versions of each output around it, and its sensors.

Outputs are drawn in turn, and each may depend on those before it. That carries the dependence between their noise.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.diagnostics.coverage import Domain
from dpjax.kernels.families import squared_distances
from dpjax.simulator.types import CENTRAL, Draws, Report, Response, Runs, Signal
from dpjax.support.arrays import Array, Columns, columns_of, namespace, pytree, side_by_side, static
from dpjax.support.tiles import tiled
from dpjax.surrogates.models import Model
from dpjax.surrogates.outputs import Outcome, Quantity, left_by_model, probit_of_model
from dpjax.surrogates.units import Units

EARLIER = 8  # outputs of a component on whose noise the next may depend
_TINY = np.finfo(float).tiny ** 0.5


def _any(flags: list[Array | None]) -> Array | None:
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(lambda a, b: a | b, given) if given else None


class Regressors(NamedTuple):
    """What one of a component's Gaussian processes is given."""

    inputs: Columns
    model: Array | None

    def as_rows(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Of a single system."""
        return np.concatenate(self.inputs).T, None if self.model is None else np.asarray(self.model[0])


class Outputs(NamedTuple):
    values: Columns
    in_tail: dict[
        int, Array | None
    ]  # by quantity: where an assumed tail has taken it, or one before it, beyond its rows
    broken: Array | None  # where a model gave no number
    regressors: list[Regressors]  # of the outcomes' levels, and then of the quantities


@pytree
class Surrogate:
    """A component's outputs, by column, as a function of its inputs. Those of an exact one are its model's."""

    width: int = static()
    model: Model | None
    outcomes: tuple[Outcome, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    constant_errors: Mapping[int, float] = dataclasses.field(default_factory=dict)  # of outputs that have no other
    watched: Model | None = None  # a model that is of no use to the fit. It still runs, to see where it fails
    units: Units | None = None
    is_exact: bool = static(default=False)
    as_observed: bool = static(default=False)  # it hands on its observable values. Only the central system can

    def __call__(self, inputs: Columns, normals: Columns, draws: Draws, active: Array) -> Outputs:
        """`normals` has a column per output, then one per outcome, and then those of the units.

        An exact one has one in place of the first two kinds, if it is stochastic.
        """
        xp = namespace(inputs, draws)
        amounts: dict[int, Array] = {}
        offsets: dict[int, Array] = {}
        if self.units is not None:
            amounts, offsets = self.units(normals[-self.units.normals :], draws)
            normals = normals[: -self.units.normals]
        own_noise = normals[0] if self.is_exact and normals else None
        modelled = dict(self.model(inputs, own_noise, draws, active)) if self.model else {}
        central = tuple(column[:1] for column in inputs)
        watched = self.watched(central, None, draws, active[:1]) if self.watched else {}
        broken = _any([~xp.isfinite(column) for column in (*modelled.values(), *watched.values())])
        if broken is not None and (xp is not np or broken.any()):
            modelled = {column: xp.where(xp.isfinite(values), values, 0.0) for column, values in modelled.items()}

        values, in_tail, regressors = dict(modelled), {}, []
        for column, offset in self.constant_errors.items():
            values[column] = modelled.get(column, np.zeros((1, inputs[0].shape[1]))) + offset
        for number, outcome in enumerate(self.outcomes):
            model = tuple(modelled[column] for column in outcome.columns) if outcome.columns[0] in modelled else None
            together = side_by_side(model) if model else None
            probits = (probit_of_model(outcome.levels, together, level) for level in range(len(outcome.paths)))
            regressors += [Regressors(inputs, probit) for probit in probits]
            own = tuple(normals[column] for column in (*outcome.columns, self.width + number))
            levels = outcome.at(inputs, model, own, amounts, draws)
            values |= dict(zip(outcome.columns, levels, strict=True))
            inputs = (*inputs, *levels)
        errors: Columns = ()
        tail: Array | None = None
        for quantity in self.quantities:
            given, column = Regressors((*inputs, *errors[-EARLIER:]), modelled.get(quantity.column)), quantity.column
            values[column], own_tail, of_unit = quantity.at(*given, normals[column], amounts.get(column), draws)
            regressors.append(given)
            in_tail[column] = tail = _any([tail, own_tail if quantity.has_noise else None])
            if self.as_observed:
                values[column] = quantity.observable(values[column], tail is not None and tail)
            if quantity.has_noise and quantity is not self.quantities[-1]:
                errors = (*errors, left_by_model(quantity.paths.scaling, values[column], given.model, of_unit))
        values |= {column: values[column] + offset for column, offset in offsets.items()}
        return Outputs(tuple(values[column] for column in range(self.width)), in_tail, broken, regressors)

    def regressors_at(self, inputs: Columns, noises: int) -> list[Regressors]:
        """In the central system, with no noise."""
        return self(inputs, (np.zeros(inputs[0].shape),) * noises, CENTRAL, np.ones((1, 1), bool)).regressors


@pytree
class MeasuredRows:
    """Of several noisy outputs. Values that lie within their noise of a row are observable as that row."""

    columns: tuple[int, ...] = static()
    rows: np.ndarray  # [rows, columns]
    units: np.ndarray  # [columns]


@tiled(size=32, one_by_one=True)
def _snapped(measured: MeasuredRows, _: None, values: Columns) -> Columns:
    points = jnp.stack(values, axis=1)
    squared = squared_distances(points / measured.units, measured.rows / measured.units)
    is_near = squared.min(axis=1, keepdims=True) < len(values)
    return columns_of(jnp.where(is_near, measured.rows[jax.lax.argmin(squared, 1, jnp.int32)], points))


@pytree
class ClipEdge:
    """Beyond it a sensor does not show whether the system fails."""

    column: int = static()
    edge: float
    per_unit: float  # 1 over the output's range, with the sign of the side that is clipped

    def to_distrust(self, outputs: Columns) -> Array:
        return (self.edge - outputs[self.column]) * self.per_unit


@pytree
class Bench:
    """What a measured component's bench vouches for."""

    domain: Domain
    output_ranges: np.ndarray  # [2, outputs]
    rows: MeasuredRows | None
    clips: tuple[ClipEdge, ...]

    def trusted(self, inputs: Columns, in_tail: list[Array | None]) -> tuple[Columns, Array]:
        """The inputs, held within the domain's limits, and their least margin to those.

        Where only the assumed tail of some noise takes a run past them, the fit is extrapolated instead. No row says
        that the signal ever goes there, and no plan could ask for one.
        """
        xp, held, to_distrust = namespace(self.domain.limits), [], np.ones((1, 1))
        for column, tail, (low, high) in zip(inputs, in_tail, self.domain.limits.T, strict=True):
            within = xp.clip(column, low, high)
            margin = xp.minimum(column - low, high - column) / xp.maximum(high - low, _TINY)
            if tail is not None:
                within, margin = xp.where(tail, column, within), xp.where(tail, 1.0, margin)
            held.append(within)
            to_distrust = xp.minimum(to_distrust, margin)
        return tuple(held), to_distrust

    def judged(self, observable: Columns, in_tail: list[Array | None]) -> Columns:
        """The central system's inputs, as coverage is judged on them. One in the assumed tail counts as covered."""
        xp = namespace(self.domain.limits)
        return tuple(
            column if tail is None else xp.where(tail[0], xp.clip(column, low, high), column)
            for column, tail, (low, high) in zip(observable, in_tail, self.domain.ranges.T, strict=True)
        )

    def beyond_all_rows(self, column: int, values: Array, tail: Array | None) -> Array | None:
        """Of the runs that some tail has moved, those whose output no row has shown."""
        low, high = self.output_ranges[:, column]
        return None if tail is None else tail & ((values < low) | (values > high))


def _shifted(values: Columns, offsets: Array, sizes: np.ndarray | None) -> Columns:
    if sizes is None:
        return values
    return tuple(column + shift for column, shift in zip(values, (offsets @ sizes).T, strict=True))


@pytree
class ComponentPart:
    inputs: tuple[tuple[str, int], ...] = static()  # each signal, with its width
    outputs: tuple[tuple[str, int], ...] = static()
    noises: range = static()  # its columns of `Runs.noise`
    surrogate: Surrogate
    bench: Bench | None  # unless it is exact
    fallback: np.ndarray  # [outputs], for the runs in which its model fails
    # [sensors, columns], where any sensor has an offset:
    to_readings: np.ndarray | None = None  # from the signals that reach it to what its bench would read of them
    from_readings: np.ndarray | None = None  # from what its bench would read to the signals that leave it

    @property
    def noises_of_units(self) -> range:
        """Those of its `noises` that choose a unit."""
        return self.noises[-self.surrogate.units.normals :] if self.surrogate.units else range(0)

    def _observable(self, values: Columns, in_tail: list[Array | None]) -> Columns:
        observable = [column[0] for column in values]
        for quantity in () if self.surrogate.as_observed else self.surrogate.quantities:
            tail = in_tail[quantity.column]
            observable[quantity.column] = quantity.observable(observable[quantity.column], tail is not None and tail[0])
        if self.bench and (rows := self.bench.rows):
            snapped = _snapped(rows, None, tuple(observable[column][None] for column in rows.columns))
            for column, own in zip(rows.columns, snapped, strict=True):
                observable[column] = own[0]
        return tuple(observable)

    def _signals(self, values: Columns, observable: Columns, in_tail: list[Array | None]) -> dict[str, Signal]:
        signals, end = {}, 0
        for name, width in self.outputs:
            own = slice(end, end := end + width)
            signals[name] = Signal(side_by_side(values[own]), side_by_side(observable[own]), _any(in_tail[own]))
        return signals

    def __call__(self, signals: Mapping[str, Signal], runs: Runs, draws: Draws, active: Array) -> Response:
        xp, given = namespace(runs.offsets), [signals[name] for name, _ in self.inputs]
        inputs = _shifted(sum((columns_of(signal.values) for signal in given), ()), runs.offsets, self.to_readings)
        seen = _shifted(sum((columns_of(signal.observable) for signal in given), ()), runs.offsets, self.to_readings)
        input_tails = [signal.in_tail for signal in given for _ in range(signal.values.shape[-1])]
        to_distrust, outside = np.ones((1, 1)), np.zeros(runs.size, bool)
        if self.bench is not None:
            inputs, to_distrust = self.bench.trusted(inputs, input_tails)
            seen = self.bench.judged(seen, input_tails)
            outside = self.bench.domain.excludes(seen) & active[0]

        normals = tuple(runs.noise[..., column] for column in self.noises)
        values, own_tails, failed, _ = self.surrogate(inputs, normals, draws, active)
        broken = np.zeros((1, runs.size), bool) if failed is None else failed & active
        if failed is not None and (xp is not np or failed.any()):
            values = tuple(xp.where(failed, other, column) for column, other in zip(values, self.fallback, strict=True))
            to_distrust = xp.where(broken, -1.0, to_distrust)

        tails = [_any([own_tails.get(column), *input_tails]) for column in range(len(values))]
        clipped = []
        if self.bench is not None:
            tails = [self.bench.beyond_all_rows(column, values[column], tail) for column, tail in enumerate(tails)]
            for clip in self.bench.clips:
                to_distrust = xp.minimum(to_distrust, clip.to_distrust(values))
                clipped.append(clip.to_distrust(values)[0] < 0)
        observable = self._observable(values, tails)
        if self.surrogate.as_observed:
            values, tails = tuple(column[None] for column in observable), [None] * len(tails)
        observable = _shifted(observable, runs.offsets, self.from_readings)
        outputs = self._signals(_shifted(values, runs.offsets, self.from_readings), observable, tails)
        return Response(outputs, to_distrust, broken, Report(seen, outside, broken[0], tuple(clipped)))

    def observed(self) -> "ComponentPart":
        """As one whose outputs keep to the values that its bench has shown."""
        return dataclasses.replace(self, surrogate=dataclasses.replace(self.surrogate, as_observed=True))

    def blank_report(self, runs: int) -> Report:
        width, no = sum(width for _, width in self.inputs), np.zeros(runs, bool)
        return Report((np.zeros(runs),) * width, no, no, (no,) * len(self.bench.clips if self.bench else ()))
