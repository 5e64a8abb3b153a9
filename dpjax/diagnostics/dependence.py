"""The effective sample size of rows that depend on each other: neighbours in a log, or of one trip, unit or day."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from dpjax.diagnostics.winsorising import bulk
from dpjax.system import columns
from dpjax.system.rows import Remarks
from dpjax.system.study import Study, bench_place

_LEAST_ROWS = 12  # fewer show no order, and prove little anyway
_LAGS = 24  # that are tested, enough for interleaved units or a day of hours
_FALSE_ALARMS = 0.002  # per table of independent rows
_WINDOW = 3.0  # the correlations are summed over at least this many times the rows that count as one
_BREAKS, _BREAK_SHARE = 3, 0.02  # a few sorted tables, one below the other, are still sorted
_SORTING_STEPS = 20  # that a further sort key must show, so that chance does not pass for one
_DEGREE = 6  # of the polynomial that takes out what a sort key explains
_MATTERS = 10.0  # a part of a signal with a tenth of its variance can still decide which rows fail
_CAUTION = 0.8  # the confidence with which the effect of a few groups is not underrated
_DIGITS = 9
_SETTLED = 20.0  # a log that is worth fewer rows has seen its slowest change only a few times
_SLOW = 20.0  # rows that count as one, from which that can be the case


class SampleSize(NamedTuple):
    rows: float  # independent ones
    cause: str | None = None  # "log", "groups", "weights", "drift" or "rough_sweep", where they are fewer
    sorted_by: str | None = None
    settled: bool = True
    spared: tuple[str, ...] = ()  # signals that have not settled, and count for less since they move the failure little


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Ranks, with ties sharing theirs, on the scale of a standard normal. No outlier has any say in them."""
    low, high = bulk(values)
    # Values that differ by rounding alone are ties.
    values = np.round((values - low) / (high - low), _DIGITS) if high > low else values
    _, level_of, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(values))[level_of]


def _sort_keys(values: np.ndarray) -> list[int]:
    """The columns by which the table is sorted, the first one first."""
    steps, within, keys = np.diff(values, axis=0), np.ones(len(values) - 1, bool), []  # type: ignore[var-annotated]
    while True:
        up, down = np.sum(steps[within] > 0, axis=0), np.sum(steps[within] < 0, axis=0)
        moves = up + down
        ordered = (np.minimum(up, down) <= np.minimum(_BREAKS, _BREAK_SHARE * moves)) & (
            moves >= (_SORTING_STEPS if keys else 1)
        )
        if not ordered.any():
            return keys
        # A key with few levels comes before the ones that it repeats.
        keys.append(int(np.argmin(np.where(ordered, moves, np.inf))))
        within &= steps[:, keys[-1]] == 0


def _unexplained(scores: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """What the sort keys [rows, keys] leave of the scores."""
    powers = [np.polynomial.legendre.legvander(key / np.abs(key).max(), _DEGREE) for key in keys.T]
    design = np.hstack(powers)
    return scores - design @ np.linalg.lstsq(design, scores, rcond=1e-12)[0]


def _correlation_time(series: np.ndarray, tests: int) -> float:
    """The number of rows that count as one: 1 + 2 Σ ρ, or 1 unless some early lag stands out from chance."""
    rows = len(series)
    spectrum = np.abs(np.fft.rfft(series - series.mean(), 2 * rows)) ** 2
    covariances = np.fft.irfft(spectrum)[: rows // 2]
    correlations = covariances[1:] / covariances[0]
    lags = min(_LAGS, rows // 4)
    # Half of the false alarms go to the first lag, where a log shows most. Rare levels make chance pairs,
    # so the limit is that of a count with this skew.
    levels = np.where(np.arange(lags) == 0, 1 / 2, 1 / (2 * lags)) * _FALSE_ALARMS / tests
    skew = (np.mean((series - series.mean()) ** 3) / np.var(series) ** 1.5) ** 2
    limits = -ndtri(levels) / np.sqrt(rows) + skew * ndtri(levels) ** 2 / (3 * rows)
    if not np.any(standing := correlations[:lags] > limits):
        return 1.0
    times, windows = 1 + 2 * np.cumsum(correlations), np.arange(1, len(correlations) + 1)
    closed = (windows >= _WINDOW * times) & (windows > np.flatnonzero(standing)[-1])
    window = int(np.argmax(times[: np.argmax(closed) + 1 if closed.any() else None])) + 1
    # Taking out the mean has removed the slowest part, which makes every correlation too small.
    share = (2 * window + 1) / rows
    excess = max(times[window - 1] - 1, 0.0) / max(1 - share, 1 / _WINDOW)
    # One standard error more, since a log that happens to look quick is also one that missed the extremes.
    return float(1 + excess * (1 + np.sqrt(2 * share)))


def follow_each_other(values: np.ndarray) -> bool:
    """Whether some column of this table [rows, columns] is more alike in neighbouring rows than chance explains."""
    varying = [normal_scores(column) for column in values.T if np.ptp(column)]
    varying = [column for column in varying if np.ptp(column)]
    return len(values) >= _LEAST_ROWS and any(_correlation_time(column, len(varying)) > 1 for column in varying)


def design_effect(series: np.ndarray, groups: np.ndarray) -> float:
    """The variance of the mean with these groups, over that of independent rows."""
    sizes, centred = np.bincount(groups), series - series.mean()
    largest = np.sum(sizes**2) / len(series)  # where a group's rows are all alike
    degrees = len(series) / largest - 1
    if degrees < 1:
        return largest
    effect = np.sum(np.bincount(groups, centred) ** 2) / np.sum(centred**2) * (degrees + 1) / chdtri(degrees, _CAUTION)
    return float(np.clip(effect, 1.0, largest))


def column_sizes(
    values: np.ndarray,
    names: Sequence[str],
    remarks: Remarks,
    residuals: np.ndarray | None = None,
    shares: np.ndarray | None = None,
) -> list[SampleSize]:
    """The effective size of a table [rows, d] as judged by each signal, in its level and its spread.

    For a bench, it is judged by each of its `residuals` [rows, k], which hold these `shares` of the outputs' variance.
    """
    rows, keys = len(values), _sort_keys(values) if len(values) >= _LEAST_ROWS else []
    judged = values if residuals is None else residuals
    shares = np.ones(judged.shape[1]) if shares is None else shares
    varying = np.flatnonzero(np.ptp(judged, axis=0) > 0)
    scores = np.column_stack([np.zeros((rows, 0)), *(normal_scores(judged[:, index]) for index in varying)])
    owners, matters = np.tile(varying, 2), np.tile(np.minimum(_MATTERS * shares[varying], 1.0), 2)
    found = [SampleSize(float(rows), sorted_by=names[keys[0]] if keys and not remarks.independent else None)] * len(
        shares
    )

    def watched(scores: np.ndarray) -> np.ndarray:
        # Residuals shrink wherever later rows were planned closer together, which is no dependence.
        return np.hstack([scores, np.abs(scores) * (residuals is None)])

    def count(
        cause: str, series: np.ndarray, weights: np.ndarray, rows_per_sample: Callable[[np.ndarray], float]
    ) -> None:
        for index in np.flatnonzero(weights * np.ptp(series, axis=0)):
            time, owner = min(1 + weights[index] * (rows_per_sample(series[:, index]) - 1), rows), owners[index]
            if rows / time < found[owner].rows:
                settled = cause != "log" or rows / time >= _SETTLED or time < _SLOW
                found[owner] = found[owner]._replace(rows=float(rows / time), cause=cause, settled=bool(settled))

    series = watched(scores)
    if remarks.groups is not None:
        count("groups", series, matters, functools.partial(design_effect, groups=remarks.groups))
    if remarks.independent or rows < _LEAST_ROWS or not series.size:
        return found
    tests = len(matters) if keys else np.count_nonzero(np.ptp(series, axis=0))
    if keys:
        ranks = np.column_stack([normal_scores(values[:, key]) for key in keys])
        series = watched(scores := _unexplained(scores, ranks))
        # What is left of a key, or of a function of it, is the polynomial's misfit.
        kept = np.tile(np.var(scores, axis=0), 2) > 1 / _MATTERS
        matters = matters * kept * ~np.isin(owners, keys if residuals is None else [])
    count("log", series, matters, functools.partial(_correlation_time, tests=int(tests)))
    return found


def least_of(worths: Iterable[SampleSize]) -> SampleSize:
    return min(worths, key=lambda each: each.rows)


def bench_size(study: Study, name: str, residuals: np.ndarray, shares: np.ndarray) -> SampleSize:
    """A bench's inputs may follow any plan. What matters is whether the residuals of its fit still hang together."""
    signals = list(study.benches[name])
    values = columns.stack(study.benches[name], signals)
    remarks = study.remarks[bench_place(name)]._replace(groups=None)  # the fit has a term for those
    worths = column_sizes(values, study.labels(signals), remarks, residuals, shares)
    return least_of(worths or [SampleSize(float(len(values)))])
