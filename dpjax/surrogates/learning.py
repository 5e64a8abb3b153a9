"""From a component's bench and model to its surrogate."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.diagnostics.dependence import SampleSize, bench_size, follow_each_other, least_of
from dpjax.diagnostics.features import ROWS_PER_LEVEL
from dpjax.diagnostics.sensors import Clip
from dpjax.diagnostics.sweeps import Sweep, is_sorted_by_result, sweep_of
from dpjax.surrogates.censoring import imputed
from dpjax.surrogates.component import EARLIER, Surrogate
from dpjax.surrogates.drawing import BenchRegression, Levels, WhatLasts, draw_surrogate
from dpjax.surrogates.lasting import Origins
from dpjax.surrogates.model_choice import OnBench
from dpjax.surrogates.outputs import left_by_model, probit_of_model
from dpjax.surrogates.peaks import with_lone_rows
from dpjax.surrogates.regression import NEGLIGIBLE, Regress, Regression
from dpjax.surrogates.selection import prefers_slow_noise
from dpjax.surrogates.streams import Streams
from dpjax.surrogates.training import Measurements, ranked_points
from dpjax.system import columns
from dpjax.system.study import Study, bench_place

_LEAST_ROWS = 8  # and three more than the inputs


def needed_rows(study: Study, name: str) -> int:
    """Fewer cannot test a fit."""
    return max(_LEAST_ROWS, study.inputs_of(name).shape[1] + 3)


@dataclasses.dataclass(frozen=True, eq=False)
class Learned:
    """Of a measured component, besides its surrogate."""

    tested: list[BenchRegression]  # the outcomes' levels, and then the other outputs
    measured: np.ndarray  # [rows, columns], with a drawn value for each clipped or coarse one
    size: SampleSize
    lasting: WhatLasts
    sweep: Sweep | None
    drifting: list[int]  # the columns in which its revisits disagree with that


def _outcomes(study: Study, name: str, measured: np.ndarray, model: np.ndarray | None) -> Iterator[Levels]:
    """The outputs that are a category, 0 or 1, or one of any two values."""
    numbers = columns.unstack(np.arange(measured.shape[1]), study.outputs_of(name), study.simulation)
    points = len(np.unique(study.inputs_of(name), axis=0))
    for signal, own in numbers.items():
        if signal in study.levels:
            if len(own) > 1:
                yield Levels(own, np.eye(len(own)))
            continue
        for column in own:
            values = np.unique(measured[:, column])
            # Two values that a model explains, or that a design of two points gives, are a quantity's.
            explained = model is not None and np.allclose(model[:, column], measured[:, column], 1e-9, 0)
            if set(values) <= {0, 1} or (len(values) == 2 and points >= 2 * ROWS_PER_LEVEL and not explained):
                yield Levels(np.array([column]), (np.array([0.0, 1.0]) if len(values) == 1 else values)[:, None])


def _regress_levels(
    outcome: Levels,
    inputs: np.ndarray,
    measured: np.ndarray,
    model: OnBench,
    origins: Origins,
    labels: list[str],
    regress: Regress,
) -> tuple[Levels, list[BenchRegression]]:
    """With its commonest level first. Each level but the last is fitted on the rows that no earlier one took."""
    taken = np.all(measured[:, None, outcome.columns] == outcome.levels, axis=2)
    order = np.argsort(-taken.sum(axis=0), kind="stable")
    levels, taken = outcome.levels[order], taken[:, order]
    modelled = None if model.outputs is None else model.outputs[:, outcome.columns]
    if model.source == "function" and np.array_equal(np.asarray(modelled), measured[:, outcome.columns]):
        return Levels(outcome.columns, levels, model_is_right=True), []
    tested, rows = [], np.arange(len(inputs))
    for level in range(np.count_nonzero(taken.any(axis=0)) - 1):
        probit = probit_of_model(levels, None if modelled is None else modelled[rows], level)
        own = Measurements.plain(inputs[rows], 1.0 * taken[rows, level])._replace(model=probit, is_outcome=True)
        own = own.with_origins(origins.take(rows))
        column = outcome.columns[levels[level].argmax()]
        tested.append(BenchRegression(column, regress(f"bench {labels[column]}", own), rows))
        rows = rows[~taken[rows, level]]
    return Levels(outcome.columns, levels), tested


def _size(name: str, streams: Streams, tested: list[BenchRegression]) -> SampleSize:
    """Of the bench, by how its residuals hang together. Each counts by its share of its output's variance."""
    scores, shares = [np.zeros((len(streams.points), 0))], []
    for column, regression, rows in tested:
        measured = regression.training.measured
        if not measured.is_outcome:
            scores.append(regression.scores)
            shares.append(min(np.mean(regression.relative_residuals**2), 1.0))
        elif len(rows) == len(streams.points):
            # A random place within the outcome's share of the line, which is standard normal if the fit is right.
            signs, uniform = 2 * measured.values - 1, streams.generator(f"residuals {column}").random(len(rows))
            share = ndtr(signs * regression.predicted / regression.deviations)
            scores.append(-signs * ndtri(np.maximum(uniform * share, 1e-12)))
            shares.append(1.0)
    return bench_size(streams.study, name, np.column_stack(scores), np.array(shares))


def _origins(study: Study, name: str) -> Origins:
    """Units are numbered as they first appear, whatever their labels."""
    remarks, rows = study.remarks[bench_place(name)], columns.row_count(study.benches[name])
    groups = np.unique(np.asarray(columns.first_rows(remarks.shared_groups(rows)[:, None])), return_inverse=True)[1]
    times = np.arange(rows) if remarks.steps is None else remarks.steps
    return Origins(groups, times.astype(float), np.float64(groups.max() + 1))


def _is_negligible(regression: Regression) -> bool:
    """Of its residuals."""
    return regression.training.model_matches or np.sqrt(np.mean(regression.relative_residuals**2)) < NEGLIGIBLE


def _has_slow_noise(study: Study, name: str, without: Regression, in_order: Measurements) -> bool:
    """It is sought in a log, and wherever residuals or inputs follow each other. A fit to those could hide it."""
    remarks, outputs = study.remarks[bench_place(name)], columns.stack(study.benches[name], study.outputs_of(name))
    assert in_order.origins is not None
    if remarks.independent or _is_negligible(without):
        return False
    series = np.column_stack([without.scores, study.inputs_of(name)])[in_order.origins.order]
    is_sought = remarks.steps is not None or (
        follow_each_other(series) and not is_sorted_by_result(study, name, outputs)
    )
    return is_sought and prefers_slow_noise(in_order, without.choice)


def _size_if_slow(in_order: Regression) -> SampleSize:
    """Of a sweep, if what is rough in it is slow noise. That counts by its share of the output's variance."""
    lasting, (measured, scaling, *_) = in_order.hyperparameters.lasting, in_order.training
    assert lasting is not None
    share = np.minimum((np.exp(lasting.slow) * scaling.unit / scaling.spread) ** 2, 1.0)
    return SampleSize(max(len(measured.values) / float(1 + 2 * share * np.exp(lasting.memory)), 1.0), "rough_sweep")


def learn(
    study: Study,
    name: str,
    model: OnBench,
    streams: Streams,
    regress: Regress,
    clips: Sequence[Clip] = (),
    steps: Mapping[int, float] | None = None,
    is_smooth: bool = True,
) -> tuple[Surrogate, Learned]:
    """The readings at the `clips`, and those of sensors with these coarse `steps`, are not taken as they stand.

    Unless the component `is_smooth`, a rough residual may be its own, and is not fitted as slow noise. A sweep
    with one then counts as fewer rows.
    """
    inputs, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
    measured, rows = columns.stack(study.benches[name], study.outputs_of(name)), len(inputs)
    outcomes, tested, origins = [], [], _origins(study, name)
    for outcome in _outcomes(study, name, measured, model.outputs):
        outcome, of_levels = _regress_levels(outcome, inputs, measured, model, origins, labels, regress)
        outcomes.append(outcome)
        tested += of_levels
        inputs = np.hstack([inputs, measured[:, outcome.columns]])
    # A coarse reading stands for any value that rounds to it. Left as it is, it would pass for a staircase.
    for column, step in (steps or {}).items():
        measured[:, column] += step * ((streams.generator(f"steps {column}").permutation(rows) + 0.5) / rows - 0.5)

    sweep, drifting, sizes = sweep_of(study, name), [], []
    errors, given, point_of = [], inputs, ranked_points(inputs)
    for column in sorted(set(range(len(labels))).difference(*(outcome.columns for outcome in outcomes))):
        modelled = None if model.outputs is None else model.outputs[:, column]
        deviations = np.zeros(rows) if model.deviations is None else model.deviations[:, column]
        is_unaided = modelled is None or not np.ptp(modelled)
        own = Measurements(given, measured[:, column], modelled, deviations, point_of, is_unaided=is_unaided)
        if own_clips := [clip for clip in clips if clip.column == column]:
            regress_others = functools.partial(regress, f"unclipped {labels[column]}")
            rng = streams.generator(f"clips {column}")
            measured[:, column] = imputed(own, own_clips, needed_rows(study, name), regress_others, rng)
        own = own._replace(values=measured[:, column])
        regression = regress(f"bench {labels[column]}", own.with_origins(origins))
        if sweep and not _is_negligible(regression) and sweep.disagrees(regression.scores):
            drifting.append(column)
        in_order = own.with_origins(origins, has_slow_noise=True)
        if is_smooth:
            if column in drifting or _has_slow_noise(study, name, regression, in_order):
                regression = regress(f"in order {labels[column]}", in_order)
            regression = with_lone_rows(regression, regress, labels[column])
        elif sweep and column in drifting:  # the whole sweep may be one draw of that
            sizes.append(SampleSize(1.0 + rows - len(sweep.rows), "drift"))
        elif sweep and not sweep.is_tested and _has_slow_noise(study, name, regression, in_order):
            sizes.append(_size_if_slow(regress(f"in order {labels[column]}", in_order)))
        tested.append(BenchRegression(column, regression, np.arange(rows)))
        if regression.has_noise and column < len(labels) - 1:
            errors.append(left_by_model(regression.training.scaling, measured[:, column], modelled, regression.of_unit))
            given = np.column_stack([inputs, *errors[-EARLIER:]])
            point_of = ranked_points(given)
    size = least_of([_size(name, streams, tested), *sizes])
    surrogate, lasting = draw_surrogate(name, outcomes, tested, model, size, streams)
    return surrogate, Learned(tested, measured, size, lasting, sweep, drifting)
