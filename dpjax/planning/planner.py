"""`plan`: a number of rows, a budget or a requirement in, and operating points out."""

import math
from collections.abc import Mapping

import numpy as np

from dpjax.errors import InputError, choice, finite_number, whole_number
from dpjax.methods.forecasting import FIELD, Forecast, Forecaster, Rows
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.planning.record import Plan
from dpjax.planning.sharing import effort, path, room
from dpjax.support.phrases import as_given, percent_up, share
from dpjax.system import categories, columns
from dpjax.system.study import Study

_LIKELY = 0.5  # of the way from the likely forecast to the high one, which a requirement must hold
_MOST_MARGIN = 0.25  # of the likely forecast. Against a larger error, a second plan is cheaper than more rows now
_PARTS = 8  # into which the last stride is cut


def _costs(study: Study, stated: Mapping[str, float]) -> dict[str, float]:
    """The field goes by "field", or by "input" if a component has that name."""
    costs = dict.fromkeys([*study.components, FIELD], 1.0)
    for name, cost in stated.items():
        if name not in costs:
            choice(name, [*study.components, "field"], "name in the costs:")
        own = name if name in costs else FIELD
        costs[own] = cost if cost == math.inf else finite_number(cost, f"the cost of {name!r}")
        if costs[own] <= 0:
            raise InputError(
                f"the cost of {name!r} is {cost:g}. Give a number above 0, or inf if it cannot be measured."
            )
    return costs


def _doubt(forecast: Forecast) -> float:
    return _LIKELY * (forecast.high - forecast.likely)


def _reach(
    forecaster: Forecaster, costs: Mapping[str, float], most: Mapping[str, int], require: float
) -> tuple[Rows | None, str]:
    """The least rows that are likely to meet the requirement, or None, and a sentence that says so."""
    wanted, most = as_given(require), {name: count * math.isfinite(costs[name]) for name, count in most.items()}
    if forecaster.least_rate > require:
        return None, (
            f"The data show that the system itself fails in at least {share(forecaster.least_rate, 2)} of real use, "
            f"which is more than {wanted}. No measurement will change that. Change the system or the requirement."
        )
    best = forecaster.forecast(most)

    def enough(rows: Rows) -> bool:
        """The doubt that is left at any number of rows is about the system, and more rows cannot make up for it."""
        forecast = forecaster.forecast(rows)
        margin = np.clip(_doubt(forecast) - _doubt(best) * any(rows.values()), 0.0, _MOST_MARGIN * forecast.likely)
        return bool(forecast.likely + margin <= require)

    if enough({}):
        return {}, f"Today's data are likely to meet {wanted} already. Run tune."
    before: Rows = {}
    for rows in path(forecaster, costs, most) if best.likely <= require else ():
        if enough(rows):
            # The last step was a stride, of which a part may do.
            (name,) = (name for name in rows if rows[name] > before.get(name, 0))
            counts = np.unique(np.linspace(before.get(name, 0) + 1, rows[name], _PARTS).astype(int)).tolist()
            rows = next(each for count in counts if enough(each := rows | {name: count}))
            verdict = f"These measurements are likely to meet {wanted}."
            verdict += " No number of bench rows alone would." * (
                forecaster.forecast(most | {FIELD: 0}).likely > require
            )
            risk = " They may also show failures that today's data cannot, so plan again after a part of them."
            return rows, verdict + risk * (best.high > require)
        before = rows
    return None, (
        f"No number of bench rows is likely to meet {wanted}. With as many rows as can be had, F_max would be about "
        f"{percent_up(best.likely)}. The report shows what it is made of: failures in the data, the field's rows, or "
        "real use outside the stated limits."
    )


def _table(study: Study, name: str, points: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """In random order, so that a drift of the rig cannot pass for an effect of the inputs."""
    shuffled = study.generator(seed, name, "order ").permutation(points)
    table = categories.decoded(columns.unstack(shuffled, study.components[name].inputs, study.simulation), study.levels)
    return {signal: values[:, 0] if values.shape[1] == 1 else values for signal, values in table.items()}


def plan(
    study: Study,
    *,
    rows: int | None = None,
    budget: float | None = None,
    require: float | None = None,
    costs: Mapping[str, float] | None = None,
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
    """
    if sum(each is not None for each in (rows, budget, require)) != 1:
        raise InputError("a plan needs a number of rows, a budget or a requirement. Give exactly one of them.")
    if budget is not None and finite_number(budget, "budget") <= 0:
        raise InputError(f"budget is {budget:g}. Give a number above 0.")
    if require is not None and not 0 < finite_number(require, "require") <= 1:
        raise InputError(f"require is {require:g}. Give a fraction above 0, such as 0.01.")
    with working_on(study):
        prices, most = _costs(study, costs or {}), room(study)
        limit = budget if rows is None else whole_number(rows, "rows", 1)
        prepared = prepare(study, Settings(method, "jax", confidence, seed, planning=True))
        if (forecaster := prepared.forecaster()) is None:
            raise InputError(f"the method {method!r} cannot say what more rows would give. Plan with another one.")
        if limit is not None:
            counts = {name: 1.0 if math.isfinite(each) else each for name, each in prices.items()}
            *_, shared = path(forecaster, prices if rows is None else counts, most, limit)
            found: Rows | None = shared
            verdict = f"Measure {sum(shared.values()):,} more rows." if any(shared.values()) else "That buys no row."
        else:
            found, verdict = _reach(forecaster, prices, most, require or 0.0)
        added = found or {}
        chosen = {name: added.get(name, 0) for name in study.components}
        forecast = forecaster.forecast(added)
        points = {name: _table(prepared.study, name, forecaster.points(name, n), seed) for name, n in chosen.items()}
    warnings = [
        f"The points give {name!r} as the features of its embedding. Run series that have them."
        for name in study.series
    ]
    return Plan(
        method=method,
        f_max=float(min(prepared.floor, 1.0)),
        rows=chosen,
        field_rows=added.get(FIELD, 0),
        cost=float(effort(added, prices)),
        points=points,
        forecast=(float(forecast.low), float(forecast.high)),
        require=require,
        reachable=None if require is None else found is not None,
        verdict=verdict,
        warnings=[*study.notes, *warnings],
        _inputs=study.files,
    )
