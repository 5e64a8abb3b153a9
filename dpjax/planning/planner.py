"""`plan`: a number of rows, a budget or a requirement in, and operating points out."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from dpjax.diagnostics.sweeps import sweep_of
from dpjax.errors import InputError, choice, finite_number, quoted, whole_number
from dpjax.methods.forecasting import FIELD, Forecast, Forecaster, Rows, allowed, unit_of
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.planning.record import Plan
from dpjax.planning.sharing import effort, path, room, row_counts
from dpjax.results.result import Result
from dpjax.results.tables import for_people
from dpjax.support.phrases import as_given, percent_down, percent_up
from dpjax.system import columns
from dpjax.system.parameters import values_of
from dpjax.system.study import Study, bench_place

_LIKELY = 0.5  # of the way from the likely forecast to the high one, which a requirement must hold
_MOST_MARGIN = 0.25  # of the likely forecast. Against a larger error, a second plan is cheaper than more rows now
_MISSING = 0.2  # of the forecast's range, that may lie above a requirement which is said to be likely met
_DEARER = 4.0  # times the cost of a plan that may do, up to which one that is likely to is preferred
_UNIT_COST = 10.0  # rows, unless it is stated
_AROUND = 0.05  # of a parameter's range: the least by which planned values spread to either side
_PARTS = 8  # into which the last stride is cut


def _checked_cost(cost: float, of: str) -> float:
    if (cost if cost == math.inf else finite_number(cost, f"the cost of {of}")) <= 0:
        raise InputError(f"the cost of {of} is {cost:g}. Give a number above 0, or inf if it cannot be measured.")
    return float(cost)


def _costs(study: Study, of_rows: Mapping[str, float], of_units: Mapping[str, float]) -> dict[str, float]:
    """The field goes by "field", or by "input" if a component has that name. A unit's cost is without its rows'."""
    costs = dict.fromkeys([*study.components, FIELD], 1.0)
    for name, cost in of_rows.items():
        if name not in costs:
            choice(name, [*study.components, "field"], "name in the costs:")
        costs[name if name in costs else FIELD] = _checked_cost(cost, repr(name))
    costs |= {unit_of(name): _UNIT_COST * costs[name] for name in study.components}
    for name, cost in of_units.items():
        choice(name, study.components, "component in the costs of units:")
        costs[unit_of(name)] = _checked_cost(cost, f"a unit of {name!r}")
    return costs


def _prices(forecaster: Forecaster, costs: Mapping[str, float]) -> dict[str, float]:
    """Of each row, and of each unit with the rows that it takes."""
    with_rows = {
        unit_of(name): costs[unit_of(name)] + rows * costs[name] for name, rows in forecaster.rows_per_unit.items()
    }
    return {**costs, **with_rows}


def _to_repeat(study: Study, costs: Mapping[str, float], budget: float) -> dict[str, np.ndarray]:
    """Rows of each sweep that has not been tested. They come before all others, if they fit half of the budget."""
    repeats = {}
    for name in study.measured:
        sweep = sweep_of(study, name) if math.isfinite(costs[name]) else None
        if sweep and not sweep.is_tested and (budget := budget - 2 * len(sweep.to_repeat) * costs[name]) >= 0:
            repeats[name] = sweep.to_repeat
    return repeats


def _doubt(forecast: Forecast) -> float:
    return _LIKELY * (forecast.high - forecast.likely)


def _is_mostly_below(forecast: Forecast, require: float) -> bool:
    return bool(forecast.high - require <= _MISSING * (forecast.high - forecast.low))


def _least(
    forecaster: Forecaster,
    costs: Mapping[str, float],
    most: Mapping[str, int],
    first: Rows,
    is_enough: Callable[[Rows], bool],
    dearest: float,
) -> Rows | None:
    """The first plan that is enough, unless it costs more."""
    for before, rows in itertools.pairwise(path(forecaster, costs, most, first=first)):
        if effort(before, costs) > dearest:
            break
        if is_enough(rows):
            # The last step was a stride, of which a part may do.
            (name,) = (name for name in rows if rows[name] > before[name])
            counts = np.unique(np.linspace(before[name] + 1, rows[name], _PARTS).astype(int)).tolist()
            return next(part for count in counts if is_enough(part := rows | {name: count}))
    return None


def _reach(
    forecaster: Forecaster,
    costs: Mapping[str, float],
    most: Mapping[str, int],
    first: Rows,
    require: float,
    f_min: float,
) -> tuple[Rows | None, str]:
    """The least rows that are likely to meet the requirement, or else that may, or None. And a sentence on them."""
    wanted, most = as_given(require), {name: count * math.isfinite(costs[name]) for name, count in most.items()}
    if f_min > require:
        return None, (
            f"The data show that the system itself fails in at least {percent_down(f_min)} of real use, "
            f"which is more than {wanted}. No measurement will change that. Change the system or the requirement."
        )
    best = forecaster.forecast(most)

    def may_do(rows: Rows) -> bool:
        """The doubt that is left at any number of rows is about the system, and more rows cannot make up for it."""
        forecast = forecaster.forecast(rows)
        margin = np.clip(_doubt(forecast) - _doubt(best) * any(rows.values()), 0.0, _MOST_MARGIN * forecast.likely)
        return bool(forecast.likely + margin <= require)

    def is_likely(rows: Rows) -> bool:
        return may_do(rows) and _is_mostly_below(forecaster.forecast(rows), require)

    if is_likely({}):
        return first, f"Today's data are likely to meet {wanted} already. Run tune."
    if best.likely <= require and (hopeful := _least(forecaster, costs, most, first, may_do, math.inf)):
        rows = _least(forecaster, costs, most, first, is_likely, _DEARER * effort(hopeful, costs))
        verdict = f"These measurements are likely to meet {wanted}."
        if rows is None:
            rows, verdict = hopeful, f"These measurements may meet {wanted}, but much of their forecast lies above it."
        if forecaster.forecast(most | {FIELD: 0}).likely > require:
            verdict += " No number of bench rows alone would."
        if best.high > require:
            verdict += " They may also show failures that today's data cannot, so plan again after a part of them."
        return rows, verdict
    return None, (
        f"No number of bench rows is likely to meet {wanted}. With as many rows as can be had, F_max would be about "
        f"{percent_up(best.likely)}. The report shows what it is made of: failures in the data, the field's rows, or "
        "real use outside the stated limits."
    )


def _table(
    study: Study, name: str, repeated: np.ndarray, new: np.ndarray, units: int, seed: int
) -> dict[str, np.ndarray]:
    """In random order, so that a drift of the rig cannot pass for an effect of the inputs.

    Points that are repeated come first, for the unit that had them. New units take the others in turn.
    """
    order = study.generator(seed, name, "order ").permutation(len(new))
    order = order[np.argsort(order % max(units, 1), kind="stable")]
    points = columns.unstack(np.vstack([repeated, new[order]]), study.components[name].inputs, study.simulation)
    table = for_people(points, study)
    if units:
        labels = [*["as before"] * len(repeated), *(f"new {number + 1}" for number in order % units)]
        table.setdefault(study.remarks[bench_place(name)].group or "unit", np.array(labels))
    return table


def _advice(study: Study, repeats: Mapping[str, np.ndarray], units: Mapping[str, int]) -> Iterator[str]:
    for name in study.series:
        yield f"The points give {name!r} as the features of its embedding. Run series that have them."
    for name, rows in repeats.items():
        yield (
            f"The bench of {name!r} is a sweep, and the plan's first {len(rows)} points repeat some of it. Measure "
            f"them in that order, on the unit of its data row {rows[0] + 1}, and add all new rows at the table's "
            "end. They test it for drift and hysteresis."
        )
    of_one = [name for name in study.measured if study.remarks[bench_place(name)].units == 1]
    if ungrouped := [name for name in of_one if units[name]]:
        yield f"Give the bench of {quoted(ungrouped)} a column of its units, and name that as its 'group'."
    if unknown := [name for name in of_one if not study.components[name].spread]:
        yield (
            f"The bound is about the units of {quoted(unknown)} that were measured. For others, spread the rows over "
            "five units or more and name their 'group', or state a 'spread'."
        )


def _at_next_design(study: Study, result: Result) -> Study:
    if not isinstance(result, Result) or result.design is None:
        raise InputError("'design' is not a result of optimize. Give one, or plan without it.")
    return study.with_parameters(result.design.next_parameters or result.parameters)


def _around(study: Study, name: str, points: np.ndarray, design: Result, seed: int) -> np.ndarray:
    """With each parameter spread from its chosen value to as far past the plan's, where the next design may lie."""
    points, rng = points.copy(), study.generator(seed, name, "design ")
    for axis, label in enumerate(study.labels(study.components[name].inputs)):
        if label in study.parameters and (ends := study.parameters[label].range) and len(points):
            value = study.parameters[label].value
            reach = max(abs(value - design.parameters[label]), _AROUND * (ends[1] - ends[0]))
            shares = (rng.permutation(len(points)) + 0.5) / len(points)
            low, high = max(value - reach, ends[0]), min(value + reach, ends[1])
            points[:, axis] = low + (high - low) * shares
    return allowed(study, name, points)


def plan(
    study: Study,
    *,
    rows: int | None = None,
    budget: float | None = None,
    require: float | None = None,
    costs: Mapping[str, float] | None = None,
    unit_costs: Mapping[str, float] | None = None,
    design: Result | None = None,
    method: str = "safeguarded",
    confidence: float = 0.95,
    seed: int = 0,
) -> Plan:
    """Share new measurements out among the benches and the field, and choose each bench's operating points.

    Give one of `rows`, `budget` and `require`. The last three options are those of `bound`.

    Args:
        rows: The number of new rows in all.
        budget: What they may cost in all.
        require: The F_max to reach, with the least cost that is likely to do.
        costs: Component name, or "field" -> the cost of one row. The default is 1, and `inf` rules a table out.
        unit_costs: Component name -> the cost of another unit, without its rows. The default is that of ten rows.
        design: A result of `optimize`. The plan is then for a cheaper design nearby, which the benches cannot vouch
            for yet.
    """
    if sum(each is not None for each in (rows, budget, require)) != 1:
        raise InputError("a plan needs a number of rows, a budget or a requirement. Give exactly one of them.")
    if budget is not None and finite_number(budget, "budget") <= 0:
        raise InputError(f"budget is {budget:g}. Give a number above 0.")
    if require is not None and not 0 < finite_number(require, "require") <= 1:
        raise InputError(f"require is {require:g}. Give a fraction above 0, such as 0.01.")
    with working_on(study):
        study = study if design is None else _at_next_design(study, design)
        stated = _costs(study, costs or {}, unit_costs or {})
        limit = budget if rows is None else whole_number(rows, "rows", 1)
        prepared = prepare(study, Settings(method, "jax", confidence, seed, planning=True))
        if (forecaster := prepared.forecaster()) is None:
            raise InputError(f"the method {method!r} cannot say what more rows would give. Plan with another one.")
        most, prices = room(study, forecaster), _prices(forecaster, stated)
        spent = row_counts(forecaster, prices) if rows else prices
        repeats = _to_repeat(prepared.study, spent, limit or math.inf)
        first = {name: len(again) for name, again in repeats.items()}
        if limit is not None:
            *_, shared = path(forecaster, spent, most, limit, first)
            found: Rows | None = shared
            total = sum(forecaster.all_rows(shared).values())
            verdict = f"Measure {total:,} more rows." if total else "That buys no row."
        else:
            found, verdict = _reach(forecaster, prices, most, first, require or 0.0, prepared.f_min or 0.0)
        added, points = found or {}, {}
        repeats = repeats if found else {}
        chosen = {name: forecaster.all_rows(added).get(name, 0) for name in study.components}
        units = {name: added.get(unit_of(name), 0) for name in study.components}
        forecast = forecaster.forecast(added)
        for name, count in chosen.items():
            repeated = prepared.study.inputs_of(name)[repeats.get(name, [])]
            new = forecaster.points(name, count - len(repeated))
            new = new if design is None else _around(prepared.study, name, new, design, seed)
            points[name] = _table(prepared.study, name, repeated, new, units[name], seed)
    reachable = None if require is None else found is not None
    if found is not None and require is not None and not _is_mostly_below(forecast, require):
        reachable = None
    return Plan(
        method=method,
        f_max=float(min(prepared.floor, 1.0)),
        rows=chosen,
        units=units,
        field_rows=added.get(FIELD, 0),
        cost=float(effort(added, prices)),
        points=points,
        forecast=(float(forecast.low), float(forecast.high)),
        parameters=values_of(study.parameters),
        require=require,
        reachable=reachable,
        verdict=verdict,
        warnings=[*study.notes, *_advice(study, repeats, units)],
        _inputs=study.files,
    )
