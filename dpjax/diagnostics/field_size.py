"""The field's effective sample size. A slow input counts as far as it could move the failure rate."""

from collections.abc import Callable, Iterator

import numpy as np

from dpjax.diagnostics.dependence import SampleSize, column_sizes, least_of
from dpjax.diagnostics.features import evenly
from dpjax.support.binomial import upper_limit
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study

_RUNS = 4_000  # on which a rate is judged
_SERIES = 20_000  # rows, whose own failures are tested for dependence
_STEPS = 8  # of a series in time, which are tested
_APART = 3.0  # standard errors
_NEAREST = 0.01  # of the runs count as failing, at least: those nearest to it. So a log need not have met a failure
_TIED = 1e-6  # of a margin
_LEVELS, _TRIED, _TRIAL_RUNS = 50, 16, 128  # values from each table, settings of each kind, and runs of each kind
_CONFIDENCE = 0.95  # at which a limit is turned into rows

# How far each row of system inputs is from failing. Its noise depends on its place in the table alone.
Margins = Callable[[Table], np.ndarray]


def _values(study: Study, signal: str) -> np.ndarray:
    """In order, from all that the tables show of it."""
    tables = (each for each in study.tables().values() if signal in each)
    tables = (each for each in tables if each[signal].shape[1] == study.field[signal].shape[1])
    return np.unique(np.concatenate([evenly(np.unique(each[signal], axis=0), _LEVELS) for each in tables]), axis=0)


def _rates(study: Study, margins: Margins, sizes: dict[str, SampleSize]) -> Iterator[tuple[float, float]]:
    """The field's rate, and its highest with the slowest signal held at any value, then the two slowest, and so on."""
    rows = columns.row_count(study.field)
    runs = columns.take(study.field, np.arange(_RUNS) * rows // _RUNS)
    before, rng = margins(runs), named_generator(0, "slow inputs")
    limit = max(np.quantile(before, _NEAREST) - _TIED, 0.0)
    nearest, usual = np.argsort(np.round(before, 9), kind="stable")[:_TRIAL_RUNS], evenly(np.arange(_RUNS), _TRIAL_RUNS)
    trials, worst = np.append(nearest, usual), np.zeros(0)
    values: Table = {}

    def held(table: Table, places: np.ndarray) -> np.ndarray:
        """With each slow signal at its place [rows, signals], from 0 to 1, among its values."""
        pairs = zip(values.items(), places.T, strict=True)
        return margins(table | {name: each[np.rint(at * (len(each) - 1)).astype(int)] for (name, each), at in pairs})

    for signal, size in sizes.items():
        values[signal] = _values(study, signal)
        along = np.column_stack([np.tile(worst, (_TRIED, 1)), np.linspace(0, 1, _TRIED)])
        tried = np.vstack([along, np.clip(rng.uniform(-1, 2, (_TRIED, len(values))), 0, 1)])
        found = held(columns.take(runs, np.tile(trials, len(tried))), tried.repeat(len(trials), axis=0))
        means = np.round(found.reshape(len(tried), 2, -1).mean(axis=2), 9)
        finalists = tried[np.unique(np.argmin(means, axis=0))]
        # The fewer of its changes the tables have seen, the further it may go beyond them.
        moved = [(1 + 1 / size.rows) * (held(runs, np.tile(each, (_RUNS, 1))) - before) for each in finalists]
        rates = [float(np.mean(before + each < limit)) for each in moved]
        worst = finalists[np.argmax(rates)]
        yield float(np.mean(before < limit)), max(rates)


def _as_rows(rate: float, highest: float, samples: float, most: float) -> float:
    """The independent rows that prove as much as so many samples of a rate that stays below `highest`."""
    from scipy.optimize import brentq  # slow to load, and only a log needs it

    highest = min(max(highest, rate) + 1 / _RUNS, 1.0)
    proved = highest * upper_limit(rate / highest, samples, _CONFIDENCE)

    def excess(rows: float) -> float:
        return upper_limit(rate, rows, _CONFIDENCE) - proved

    if excess(samples) <= 0:
        return samples
    return most if excess(most) >= 0 else float(brentq(excess, samples, most, xtol=2e-12))


def _lies_elsewhere(study: Study, signal: str, size: float) -> bool:
    """Whether the field's mean differs by more than chance from that of every other table."""
    tables = [study.benches[name] for name in study.measured] + [study.simulation] * study.has_simulation
    logged = study.field[signal].reshape(-1, study.simulation[signal].shape[1])
    apart = [
        (each.mean(axis=0) - logged.mean(axis=0)) ** 2 > _APART**2 * (each.var(0) / len(each) + logged.var(0) / size)
        for each in (table[signal] for table in tables if signal in table)
    ]
    return bool(apart) and bool(np.all(apart, axis=0).any())


def _by_dependence(study: Study, table: Table, measured: list[str], margins: Margins) -> SampleSize:
    rows, remarks = columns.row_count(table), study.remarks["field"]
    tested = table | {name: evenly(table[name].T, _STEPS).T for name in study.in_time}
    labels = [
        label
        for name in measured
        for label in study.labels([name]) * (len(tested[name].T) if name in study.in_time else 1)
    ]
    by_column = iter(column_sizes(columns.stack(tested, measured), labels, remarks))
    own = {name: least_of(next(by_column) for _ in tested[name].T) for name in measured}
    if not all(each.settled for each in own.values()):
        # The log is too short for its surroundings. A daily swing can then make an input look quick within one season.
        slowest = least_of(own.values())
        own |= {name: slowest for name, each in own.items() if each.cause and _lies_elsewhere(study, name, each.rows)}
    sizes = dict(sorted(own.items(), key=lambda item: round(item[1].rows, 6)))
    # With all signals held at once, any rate is possible.
    *slower, found = sizes.values()
    if not slower or slower[0].cause is None:
        return found
    if found.sorted_by is None:
        # Inputs that each look quick may still fail in long stretches.
        kept = evenly(np.arange(rows), _SERIES)
        groups = None if remarks.groups is None else np.unique(remarks.groups[kept], return_inverse=True)[1]
        fails = 1.0 * (margins(columns.take(table, kept)) < 0)[:, None]
        (failures,) = column_sizes(np.zeros((len(kept), 1)), [""], remarks._replace(groups=groups), fails)
        found = failures if failures.cause and failures.rows < found.rows else found
    rates = _rates(study, margins, sizes)
    for size in slower:
        if size.rows < found.rows and (counted := _as_rows(*next(rates), size.rows, found.rows)) < found.rows:
            found = size._replace(rows=counted)
    spared = tuple(name for name, each in sizes.items() if not each.settled and each.rows < found.rows)
    return found._replace(settled=all(each.settled for each in sizes.values()), spared=spared)


def field_size(study: Study, margins: Margins) -> SampleSize | None:
    """None if it is complete, or has neither measured rows nor weights."""
    measured, remarks = (
        [name for name in study.sampled_inputs if name not in study.stated_inputs],
        study.remarks["field"],
    )
    if remarks.complete or not (measured or study.use):
        return None
    table = study.tables()["field"]
    rows = columns.row_count(table)
    found = _by_dependence(study, table, measured, margins) if measured else SampleSize(float(rows))
    if study.use is not None and (even := 1 / study.use.shares.max() / rows) < 1 - _TIED:
        # The rows that fail may be the heaviest.
        cause = found.cause if found.rows < even * rows else "weights"
        found = found._replace(rows=max(found.rows * even, 1.0), cause=cause)
    return found
