"""Sharing effort out among the benches and the field."""

import math
from collections.abc import Iterator, Mapping

from dpjax import limits
from dpjax.methods.forecasting import FIELD, Forecaster, unit_of
from dpjax.system.columns import row_count
from dpjax.system.study import Study

_GROWTH = 0.15  # of the effort so far, that one step spends
_LOOKS = (1, 4)  # steps ahead, since a gap closes only after several rows


def room(study: Study, forecaster: Forecaster) -> dict[str, int]:
    """How many rows each table can still take, and how many new units.

    A stated or complete field takes none, nor an exact component.
    """
    most = {name: limits.BENCH_ROWS - row_count(study.benches[name]) for name in study.measured}
    if study.field and not (study.field_is_stated or study.remarks["field"].complete):
        most[FIELD] = max(limits.TABLE_ROWS - study.whole_field_rows, 0)
    for name, rows in forecaster.rows_per_unit.items():  # half of that bench's room is for the new units
        most[name], most[unit_of(name)] = most[name] // 2, most[name] // (2 * rows)
    return most


def row_counts(forecaster: Forecaster, prices: Mapping[str, float]) -> dict[str, float]:
    """In place of these prices, for a plan of so many rows. What is ruled out stays so."""
    of_units = {unit_of(name): float(rows) for name, rows in forecaster.rows_per_unit.items()}
    return {name: of_units.get(name, 1.0) if math.isfinite(price) else price for name, price in prices.items()}


def effort(rows: Mapping[str, int], costs: Mapping[str, float]) -> float:
    return sum(count * costs[name] for name, count in rows.items() if count)


def path(
    forecaster: Forecaster,
    costs: Mapping[str, float],
    most: Mapping[str, int],
    budget: float = math.inf,
    first: Mapping[str, int] | None = None,
) -> Iterator[dict[str, int]]:
    """Ever larger plans, from the `first` rows to the budget. Each step goes where it gains most for its cost."""
    rows = dict.fromkeys(most, 0) | dict(first or {})
    while True:
        yield rows
        spent, now, options = effort(rows, costs), forecaster.guide(rows), []
        for name, cost in ((name, costs[name]) for name in rows):
            step = max(_GROWTH * spent / cost, 1.0)
            fitting = int(min((budget - spent) / cost + 1e-9, most[name] - rows[name])) if math.isfinite(cost) else 0
            if fitting > 0:
                ahead = [min(int(look * step), fitting) for look in _LOOKS]
                gain = max((now - forecaster.guide(rows | {name: rows[name] + each})) / (each * cost) for each in ahead)
                # Where nothing is left to gain, the effort is spread evenly.
                options.append((max(gain, 0.0), -rows[name] * cost, name, ahead[0]))
        if not options:
            return
        *_, name, count = max(options, key=lambda option: option[:2])
        rows = rows | {name: rows[name] + count}
