"""From a component's regressions to its surrogate, with every plausible system's errors, noise and units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.dependence import SampleSize
from dpjax.errors import InputError
from dpjax.simulator.types import Persistence
from dpjax.surrogates.component import Surrogate
from dpjax.surrogates.model_choice import OnBench
from dpjax.surrogates.outputs import Outcome, Quantity
from dpjax.surrogates.paths import Paths
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.sizes import Sizes, draw_sizes
from dpjax.surrogates.streams import SYSTEMS, Streams
from dpjax.surrogates.units import MeasuredUnits, OutputUnits, Units
from dpjax.system.study import Study, bench_place

_EVERY_OTHER = np.arange(SYSTEMS + 1) % 2 == 1  # of the systems. Where the data allow two readings, these hold one


class BenchRegression(NamedTuple):
    """A regression on the bench."""

    column: int  # among the component's outputs
    regression: Regression
    rows: np.ndarray  # of the bench


class Levels(NamedTuple):
    """Of an outcome."""

    columns: np.ndarray
    levels: np.ndarray  # [levels, columns]
    model_is_right: bool = False


class WhatLasts(NamedTuple):
    """On one bench. The keys are output columns."""

    units: int  # on which their mean and spread rest
    refuted: dict[int, float]  # the largest deviation between its units, where that refutes a stated spread
    memories: dict[int, Persistence]  # each of its arrays is [systems]


def signal_of_columns(study: Study, name: str) -> list[str]:
    """For each of a component's output columns."""
    return [signal for signal in study.outputs_of(name) for _ in study.labels([signal])]


def stated_spreads(study: Study, name: str) -> dict[tuple[int, ...], float]:
    """By the output columns of each signal that has one above 0."""
    signals = np.array(signal_of_columns(study, name))
    stated = study.components[name].spread or {}
    columns = {signal: tuple(np.flatnonzero(signals == signal).tolist()) for signal in study.outputs_of(name)}
    return {own: stated[signal] for signal, own in columns.items() if stated.get(signal) and own}


def _memories(
    study: Study, name: str, surrogate: Surrogate, sizes: dict[int, Sizes]
) -> Iterator[tuple[int, Persistence]]:
    """Where the bench cannot say how long noise lasts in a loop, every other system keeps it for a whole run."""
    remarks = study.remarks[bench_place(name)]
    if remarks.has_a_unit_per_row:  # so any of it may be the unit's own
        noisy = [own.column for own in surrogate.quantities] + [at for own in surrogate.outcomes for at in own.deciding]
        yield from ((column, Persistence(1.0 * _EVERY_OTHER, 1.0 * _EVERY_OTHER)) for column in noisy)
        return
    for quantity in surrogate.quantities:
        if quantity.slow_shares.any():
            correlations = sizes[quantity.column].correlation
            if remarks.steps is None:  # a row may have taken far longer than a step
                correlations = np.where(_EVERY_OTHER, 1.0, correlations)
            yield quantity.column, Persistence(quantity.slow_shares, correlations)


def draw_surrogate(
    name: str, outcomes: list[Levels], tested: list[BenchRegression], model: OnBench, size: SampleSize, streams: Streams
) -> tuple[Surrogate, WhatLasts]:
    study, rows_per_sample = streams.study, len(streams.points) / size.rows
    remarks, labels = study.remarks[bench_place(name)], study.labels(study.outputs_of(name))
    used = {int(column) for column, regression, _ in tested if regression.training.with_model}
    stated, learnt, refuted, all_sizes = stated_spreads(study, name), [], {}, {}
    spreads = {column: spread for columns, spread in stated.items() for column in columns}

    def paths_of(own: BenchRegression, column: int) -> Paths:
        """Its units' effects take the normals of this column."""
        regression, purpose, modes = own.regression, f"bench {streams.outputs[own.column]}", None
        if (sizes := draw_sizes(regression, streams, purpose)) is None:
            return Paths.draw(regression, streams, purpose, streams.points[own.rows], rows_per_sample)
        all_sizes[column] = sizes
        if regression.units > 1:
            sample = MeasuredUnits.of(regression)
            if column in spreads and sample.refutes(spreads[column]):
                refuted[column] = float(sample.deviations.max())
                del spreads[column]
            if column not in spreads:
                learnt.append(OutputUnits(column, sample, sizes.unit_factors))
                modes = sample.modes
        # The rows that are left out of a fit with slow noise still follow each other, but its errors owe them nothing.
        counted = 1.0 if regression.training.measured.has_slow_noise else rows_per_sample
        # Units may share their operating points, so the reading tells such rows apart, in whatever order they stand.
        readings = np.column_stack([streams.points[own.rows], regression.training.measured.values])
        numbers = np.unique(readings, axis=0, return_inverse=True)[1].ravel()
        if regression.training.measured.is_outcome:
            numbers = own.rows
        return Paths.draw(regression, streams, purpose, numbers, counted, sizes, modes)

    drawn, constant_errors, quantities = [], {}, []
    for own_columns, levels, model_is_right in outcomes:
        if own_columns[0] in spreads:
            raise InputError(
                f"component {name!r}: {labels[own_columns[0]]!r} takes two values only, so it has no 'spread'. "
                "Measure several units, and name their 'group'."
            )
        of_levels = (own for own in tested if own.column in own_columns)
        paths = tuple(paths_of(own, column) for own, column in zip(of_levels, own_columns.tolist(), strict=False))
        # Units that all agreed on every row show nothing of how units differ.
        samples = min(remarks.units, size.rows) if remarks.units > 1 and not paths else size.rows
        surprises = 1 - streams.quantiles(f"surprises {streams.outputs[own_columns[0]]}") ** (1 / samples)
        drawn.append(Outcome(tuple(own_columns.tolist()), model_is_right, levels, paths, np.append(0.0, surprises[1:])))
        if paths or model_is_right:
            used |= set(own_columns.tolist())
    for own in tested:
        column, training = own.column, own.regression.training
        if training.model_matches:
            constant_errors[column] = training.scaling.offset
        elif not training.measured.is_outcome:
            rng = streams.generator(f"noise {streams.outputs[column]}")
            quantity = Quantity.of(column, own.regression, paths_of(own, column), rows_per_sample, rng)
            has_new_units = own.regression.units > 1 or column in spreads
            quantities.append(quantity.in_use(all_sizes.get(column), remarks.averaged, has_new_units))

    count = min([remarks.units, *(own.regression.units for own in tested if own.regression.units > 1)])
    standing = {tuple(column for column in columns if column in spreads): spread for columns, spread in stated.items()}
    units = Units.of(learnt, {columns: spread for columns, spread in standing.items() if columns}, count, streams)
    surrogate = Surrogate(
        len(labels), model.drawn(used, streams), tuple(drawn), tuple(quantities), constant_errors, units=units
    )
    return surrogate, WhatLasts(count, refuted, dict(_memories(study, name, surrogate, all_sizes)))
