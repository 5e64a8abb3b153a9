"""From a component's bench and model to its surrogate."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.diagnostics.dependence import SampleSize, bench_size
from dpjax.diagnostics.features import ROWS_PER_LEVEL
from dpjax.diagnostics.sensors import Clip
from dpjax.surrogates.censoring import imputed
from dpjax.surrogates.component import EARLIER, Surrogate
from dpjax.surrogates.model_choice import OnBench
from dpjax.surrogates.outputs import Outcome, Quantity, left_by_model, probit_of_model
from dpjax.surrogates.paths import Paths
from dpjax.surrogates.regression import Regress, Regression
from dpjax.surrogates.streams import Streams
from dpjax.surrogates.training import Measurements, ranked_points
from dpjax.system import columns
from dpjax.system.study import Study

_LEAST_ROWS = 8  # and three more than the inputs


def needed_rows(study: Study, name: str) -> int:
    """Fewer cannot test a fit."""
    return max(_LEAST_ROWS, study.inputs_of(name).shape[1] + 3)


class BenchRegression(NamedTuple):
    """A regression on the bench."""

    column: int  # among the component's outputs
    regression: Regression
    rows: np.ndarray  # of the bench


class Learned(NamedTuple):
    surrogate: Surrogate
    tested: list[BenchRegression]  # the outcomes' levels, and then the other outputs
    measured: np.ndarray  # [rows, columns], with a drawn value for each clipped or coarse one
    size: SampleSize


class _Levels(NamedTuple):
    """Of an outcome."""

    columns: np.ndarray
    levels: np.ndarray  # [levels, columns]
    model_is_right: bool = False


def _outcomes(study: Study, name: str, measured: np.ndarray, model: np.ndarray | None) -> Iterator[_Levels]:
    """The outputs that are a category, 0 or 1, or one of any two values."""
    numbers = columns.unstack(np.arange(measured.shape[1]), study.outputs_of(name), study.simulation)
    points = len(np.unique(study.inputs_of(name), axis=0))
    for signal, own in numbers.items():
        if signal in study.levels:
            if len(own) > 1:
                yield _Levels(own, np.eye(len(own)))
            continue
        for column in own:
            values = np.unique(measured[:, column])
            # Two values that a model explains, or that a design of two points gives, are a quantity's.
            explained = model is not None and np.allclose(model[:, column], measured[:, column], 1e-9, 0)
            if set(values) <= {0, 1} or (len(values) == 2 and points >= 2 * ROWS_PER_LEVEL and not explained):
                yield _Levels(np.array([column]), (np.array([0.0, 1.0]) if len(values) == 1 else values)[:, None])


def _regress_levels(
    outcome: _Levels, inputs: np.ndarray, measured: np.ndarray, model: OnBench, labels: list[str], regress: Regress
) -> tuple[_Levels, list[BenchRegression]]:
    """With its commonest level first. Each level but the last is fitted on the rows that no earlier one took."""
    taken = np.all(measured[:, None, outcome.columns] == outcome.levels, axis=2)
    order = np.argsort(-taken.sum(axis=0), kind="stable")
    levels, taken = outcome.levels[order], taken[:, order]
    modelled = None if model.outputs is None else model.outputs[:, outcome.columns]
    if model.source == "function" and np.array_equal(np.asarray(modelled), measured[:, outcome.columns]):
        return _Levels(outcome.columns, levels, model_is_right=True), []
    tested, rows = [], np.arange(len(inputs))
    for level in range(np.count_nonzero(taken.any(axis=0)) - 1):
        probit = probit_of_model(levels, None if modelled is None else modelled[rows], level)
        own = Measurements.plain(inputs[rows], 1.0 * taken[rows, level])._replace(model=probit, is_outcome=True)
        column = outcome.columns[levels[level].argmax()]
        tested.append(BenchRegression(column, regress(f"bench {labels[column]}", own), rows))
        rows = rows[~taken[rows, level]]
    return _Levels(outcome.columns, levels), tested


def _size(name: str, streams: Streams, tested: list[BenchRegression]) -> SampleSize:
    """Of the bench, by how its residuals hang together. Each counts by its share of its output's variance."""
    scores, shares = [np.zeros((len(streams.points), 0))], []
    for column, regression, rows in tested:
        measured, scaling = regression.training[:2]
        if not measured.is_outcome:
            residuals = (regression.training.errors - regression.predicted) * scaling.unit / scaling.spread
            scores.append(regression.scores)
            shares.append(min(np.mean(residuals**2), 1.0))
        elif len(rows) == len(streams.points):
            # A random place within the outcome's share of the line, which is standard normal if the fit is right.
            signs, uniform = 2 * measured.values - 1, streams.generator(f"residuals {column}").random(len(rows))
            share = ndtr(signs * regression.predicted / regression.deviations)
            scores.append(-signs * ndtri(np.maximum(uniform * share, 1e-12)))
            shares.append(1.0)
    return bench_size(streams.study, name, np.column_stack(scores), np.array(shares))


def _drawn(
    outcomes: list[_Levels],
    tested: list[BenchRegression],
    model: OnBench,
    size: SampleSize,
    streams: Streams,
    width: int,
) -> Surrogate:
    """With every plausible system's errors and noise."""
    rows_per_sample, drawn, constant_errors, quantities = len(streams.points) / size.rows, [], {}, []
    used = {int(column) for column, regression, _ in tested if regression.training.with_model}

    def paths_of(own: BenchRegression) -> Paths:
        purpose = f"bench {streams.outputs[own.column]}"
        return Paths.draw(own.regression, streams, purpose, streams.points[own.rows], rows_per_sample)

    for own_columns, levels, model_is_right in outcomes:
        surprises = 1 - streams.quantiles(f"surprises {streams.outputs[own_columns[0]]}") ** (1 / size.rows)
        paths = tuple(paths_of(own) for own in tested if own.column in own_columns)
        drawn.append(Outcome(tuple(own_columns.tolist()), model_is_right, levels, paths, np.append(0.0, surprises[1:])))
        if paths or model_is_right:
            used |= set(own_columns.tolist())
    for own in tested:
        training = own.regression.training
        if training.model_matches:
            constant_errors[own.column] = training.scaling.offset
        elif not training.measured.is_outcome:
            rng = streams.generator(f"noise {streams.outputs[own.column]}")
            quantities.append(Quantity.of(own.column, own.regression, paths_of(own), rows_per_sample, rng))
    return Surrogate(width, model.drawn(used, streams), tuple(drawn), tuple(quantities), constant_errors)


def learn(
    study: Study,
    name: str,
    model: OnBench,
    streams: Streams,
    regress: Regress,
    clips: Sequence[Clip] = (),
    steps: Mapping[int, float] | None = None,
) -> Learned:
    """The readings at the `clips`, and those of sensors with these coarse `steps`, are not taken as they stand."""
    inputs, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
    measured, rows = columns.stack(study.benches[name], study.outputs_of(name)), len(inputs)
    outcomes, tested = [], []
    for outcome in _outcomes(study, name, measured, model.outputs):
        outcome, of_levels = _regress_levels(outcome, inputs, measured, model, labels, regress)
        outcomes.append(outcome)
        tested += of_levels
        inputs = np.hstack([inputs, measured[:, outcome.columns]])
    # A coarse reading stands for any value that rounds to it. Left as it is, it would pass for a staircase.
    for column, step in (steps or {}).items():
        measured[:, column] += step * ((streams.generator(f"steps {column}").permutation(rows) + 0.5) / rows - 0.5)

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
        regression = regress(f"bench {labels[column]}", own._replace(values=measured[:, column]))
        tested.append(BenchRegression(column, regression, np.arange(rows)))
        if regression.has_noise and column < len(labels) - 1:
            errors.append(left_by_model(regression.training.scaling, measured[:, column], modelled))
            given = np.column_stack([inputs, *errors[-EARLIER:]])
            point_of = ranked_points(given)
    size = _size(name, streams, tested)
    return Learned(_drawn(outcomes, tested, model, size, streams, len(labels)), tested, measured, size)
