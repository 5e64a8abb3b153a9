"""A bench that is a time log: a row's next state is the state in the following row."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpjax import limits
from dpjax.errors import InputError
from dpjax.system import columns
from dpjax.system.graph import Graph
from dpjax.system.rows import Rows
from dpjax.system.times import seconds

IF_LOGGED = 'If the table is a log, whose next state is in the following row, name its time column: time = "t".'
_BREAK = 10**6  # steps, for which a break in a log counts. No noise is remembered across one
_JITTER = 0.1  # of the usual interval, by which another may differ and still be one step


class Pairing(NamedTuple):
    interval: float
    pairs: int
    breaks: int  # rows that have no following one


def following_of(graph: Graph, outputs: Sequence[str]) -> dict[str, str]:
    """Those of a component's outputs that a log need not have, each with the signal whose following row gives it."""
    feedback = graph.loop.feedback if graph.loop and graph.steps else {}
    return {output: name for name, output in feedback.items() if output in outputs}


def _in_seconds(table: Any, time: str, place: str, signals: Sequence[str]) -> dict[Any, Any]:
    """The table with numbers as its times. A pandas frame may hold those as its index."""
    if time in getattr(getattr(table, "index", None), "names", ()):
        table = table.reset_index(drop=time in table.columns)
    listed = columns.headers_of(table, place)
    header = listed[columns.Headers(listed, [*signals, time]).locate(time, place)]
    return {each: table[each] for each in listed} | {header: seconds(table[header], time, place)}


def check_one_interval(pairings: Mapping[str, Pairing | None]) -> None:
    """A pass takes one step of every component, so all logs must step alike."""
    intervals = {name: each.interval for name, each in pairings.items() if each}
    if intervals and max(intervals.values()) > (1 + _JITTER) * min(intervals.values()):
        listed = ", ".join(f"{interval:g} for {name!r}" for name, interval in intervals.items())
        raise InputError(
            f"loop: its logs have different intervals: {listed}. One step must last as long in all of them. "
            "Keep every n-th row of the quicker log, and give all times in one unit."
        )


def paired(
    rows: Rows,
    names: Sequence[str],
    following: Mapping[str, str],
    place: str,
    signals: Sequence[str],
    labels: list[str],
) -> tuple[Rows, Pairing | None, np.ndarray | None]:
    """With a column for each of the outputs in `following`, and the number of each pair's step.

    Groups may lie in turns, as with several units on a rig.
    """
    if rows.time is None:
        headers = columns.Headers(columns.headers_of(rows.table, place), signals)
        for name in (name for name, state in following.items() if headers.matches(state) and not headers.matches(name)):
            raise InputError(f"{place}: there is no column {name!r}. Add it. {IF_LOGGED}")
        return rows, None, None
    if not following:
        raise InputError(
            f"{place}: 'time' pairs each row with the next, for a component whose output a loop with 'steps' feeds "
            "back. This table is none of those, so leave the key out."
        )
    group = [rows.group] * (rows.group is not None)
    read = list(dict.fromkeys([*(following.get(name, name) for name in names), rows.time, *group]))
    texts = [*labels, *(name for name in group if name not in names)]
    logged = rows.table if rows.time in names else _in_seconds(rows.table, rows.time, place, signals)
    table = columns.select(logged, read, place, limits.BENCH_ROWS, signals, texts)  # type: ignore[arg-type]
    times, groups = table[rows.time][:, 0], np.zeros(columns.row_count(table), int)
    if rows.group is not None:
        groups = columns.first_rows(table[rows.group])
    order = np.argsort(groups, kind="stable")
    intervals = np.where(np.diff(groups[order]) == 0, np.diff(times[order]), 0.0)
    if 2 * np.count_nonzero(intervals > 0) <= np.count_nonzero(np.diff(groups[order]) == 0):
        raise InputError(
            f"{place}: the time {rows.time!r} does not rise from most rows to the next. Keep the log in its order, "
            "give the time with all of its digits, and name a 'group' if several runs take turns."
        )
    usual = float(np.quantile(intervals[intervals > 0], 0.5, method="lower"))
    steps = np.flatnonzero(np.abs(intervals - usual) <= _JITTER * usual)
    found = columns.take(table, order[steps]) | {
        name: table[each][order[steps + 1]] for name, each in following.items()
    }
    accuracy = dict(rows.accuracy) | {name: rows.accuracy[of] for name, of in following.items() if of in rows.accuracy}
    accuracy = {name: size for name, size in accuracy.items() if name in names or name not in following.values()}
    pairing = Pairing(usual, len(steps), len(order) - len(steps))
    pairs = np.arange(len(steps))
    return (
        dataclasses.replace(rows, table=found, time=None, accuracy=accuracy),
        pairing,
        pairs + _BREAK * (steps - pairs),
    )
