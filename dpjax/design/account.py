"""What a result says of its design: what limits it, what uncertainty costs, and what other requirements would."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from dpjax.design.certifying import Certified
from dpjax.design.descent import on_boundary
from dpjax.design.guarantee import Aim
from dpjax.design.search import Search, Trial
from dpjax.design.space import Box
from dpjax.results.records import Design
from dpjax.support.sentences import Note

_FACTORS = ((0.5, 0.25), (2.0, 4.0))  # on the requirement, for the trade-off
_REACHED = 0.005  # of a coordinate: the shortfall of a design that counts as meeting its aim
_MATTERS = 0.02  # of the largest gradient, from which an end is said to hold a parameter back
_MOSTLY = 0.3  # of F_max, from which a cause is named


def _at_ends(search: Search, trial: Trial, is_met: bool) -> Iterator[Note]:
    space, study = search.space, search.guarantee.fitted.study
    wanted = trial.gradient
    if is_met and search.cost is not None:
        wanted = max(trial.multiplier(search.box), 0.0) * trial.gradient - trial.cost_gradient
    held, values = wanted - search.box.free(trial.point, wanted), space.values(trial.point)
    for axis in np.flatnonzero(np.abs(held) > _MATTERS * np.abs(wanted).max()):
        name, where = space.names[axis], {"upper": bool(held[axis] > 0)}
        if trial.point[axis] in (0.0, 1.0):
            yield Note("at_range", parameter=name, value=values[name], **where)
        else:
            benches = [own for own in study.measured if name in study.components[own].inputs]
            yield Note("at_bench", parameter=name, value=values[name], components=benches, **where)


def limited_by(search: Search, chosen: Certified, require: float | None) -> Iterator[Note]:
    """What keeps the cost, or F_max, from being lower. Causes that lie in the data come first."""
    analysis, f_max = chosen.method.analysis, chosen.f_max
    survey, is_met = analysis.survey, require is not None and f_max <= require
    wanted, estimate = f_max if require is None or is_met else require, survey.screening.shares.failing
    least = survey.limit._replace(size=min(survey.limit.size, search.guarantee.limit_near(wanted).size)).of(0.0)
    if not is_met:
        if least > (0.9 * f_max if require is None else wanted):
            yield Note("few_field_rows", least=least)
        if analysis.failed_share > _MOSTLY * wanted:
            yield Note("by_failed_runs", share=analysis.failed_share)
        lost = estimate + analysis.uncovered
        if estimate < wanted and analysis.floor - survey.limit.of(lost) > _MOSTLY * (f_max - (require or 0.0)):
            yield Note("few_bench_rows", estimate=estimate)
        elif require is not None and least <= wanted and estimate < wanted and analysis.uncovered < _MOSTLY * wanted:
            yield Note("few_field_rows", least=least)
    name, coverage = max(chosen.method.coverage.items(), key=lambda item: item[1].uncovered * bool(item[1].rows))
    if coverage.rows and (coverage.uncovered > _MOSTLY * wanted or chosen.is_at_coverage):
        yield Note("by_coverage", component=name)
    if is_met or f_max > 1.1 * least:
        yield from _at_ends(search, chosen.trial, is_met)
    if require is not None and estimate >= require and not search.interrupt.was_asked:
        yield Note("by_system", estimate=estimate)


def _least_cost(search: Search, start: Trial, aim: Aim, box: Box) -> Trial | None:
    search.restart(aim, box, by_cost=True)
    trial = on_boundary(search, start)
    return trial if trial.shortfall(box) < _REACHED else None


def with_other_costs(design: Design, search: Search, chosen: Certified, require: float) -> Design:
    """Each is estimated by a few steps from the chosen design, on runs that are calibrated by its bound."""
    guarantee, box, aim = search.guarantee, search.box, search.aim._replace(offset=0.0)
    guarantee.take_all_rows()
    search.aim = aim._replace(rate=aim.rate * min(_FACTORS[0]))
    search.follow(chosen.trial.point, moved=None)
    start, is_met = search.trial_at(chosen.trial.point), chosen.f_max <= require

    points, factor = [(require, start.cost)], guarantee.calibration(start.margins, aim, guarantee.allows(chosen.f_max))
    for factors in _FACTORS if is_met else ():
        trial: Trial | None = start
        for other in np.multiply(factors, require).tolist():
            rate = factor * guarantee.allows(other) if other < 0.5 else 0.0
            if trial := trial and (_least_cost(search, trial, aim._replace(rate=rate), box) if rate else None):
                points.append((other, (max if other < require else min)(trial.cost, start.cost)))
    design = dataclasses.replace(design, trade_off=tuple(sorted(points)) if is_met else ())

    # If the central system were known to be the real one, beyond the benches too.
    central = Aim(require, envelopes=0.0, needs_coverage=False)
    factor = guarantee.calibration(start.margins, central, chosen.method.analysis.survey.screening.shares.failing)
    search.aim = central = central._replace(rate=min(factor * require, 0.9))
    if (known := _least_cost(search, search.trial_at(start.point), central, search.space.whole)) is None:
        return design
    price = max(start.cost - known.cost, 0.0) if is_met else None
    ahead = (start.point + known.point) / 2 if is_met else known.point
    return dataclasses.replace(design, price_of_uncertainty=price, next_parameters=search.space.values(ahead))
