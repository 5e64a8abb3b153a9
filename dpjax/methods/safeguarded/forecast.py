"""Planning for the default method: make each bench a sample of what reaches it.

The points depend on inputs alone, never on where the component has passed or failed. So the later bound counts
rows that are at least as representative as random ones.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dpjax.diagnostics.balancing import balance, effective_rows
from dpjax.diagnostics.features import Standardiser, evenly
from dpjax.diagnostics.winsorising import winsorised
from dpjax.methods.forecasting import FIELD, Fix, Forecast, Forecaster, Rows, allowed, covering, is_stepped
from dpjax.methods.interface import Settings
from dpjax.methods.propagation.importance import Importance
from dpjax.methods.safeguarded.floor import Floor
from dpjax.methods.safeguarded.simulation import simulated_rate
from dpjax.results.result import Result
from dpjax.support.binomial import upper_limit
from dpjax.system.study import Study

_CANDIDATES = 1_000
_BLUR = 0.1  # standard deviations. Later field rows will lie near today's, and not on them
_LENGTHSCALE = 0.4  # standard deviations, times √dimensions, at which the bench is compared with the field
_EVERY = 3  # one point in so many closes a gap, while there is one
_JUDGED = 400  # new rows, beyond which each counts in full and nothing is computed again
_AMPLE = 1e9  # rows, which an exact component is worth
_SOFTNESS = 3  # of the minimum over the tables' worths, so that a row for the second smallest has some use too
# The forecast, as measured on development seeds. The worst case adds these shares of the sampling allowance,
# if a row fails at all.
_WORST_CASE = (0.0, 0.7, 1.2)
_OVERHANG = 1.5  # rows' shares of a new field, by which it passes the benches' ends by chance
_SPREAD = 1.3  # deviations of the estimate, to each side
_RECOVERED = (0.0, 1.0, 1.5)  # times the central system's failure rate in what is uncovered today
_STILL_UNCOVERED = 0.15  # of today's share, at worst, since the particles beyond a bench are a guess


def _middle(points: np.ndarray) -> np.ndarray:
    """Each input's median, at a value that it takes."""
    return np.quantile(points, 0.5, axis=0, method="lower")


class SafeguardedForecaster(Forecaster):
    def __init__(self, study: Study, settings: Settings, importance: Importance, floor: Floor) -> None:
        self._study, self._settings, self._importance, self._floor = study, settings, importance, floor
        self._fails = study.failure.fails(importance.particles)
        self._field_rows = importance.fitted.sizes["field"].rows if "field" in importance.fitted.sizes else np.inf
        self._escape = floor.uncovered - float(importance.uncovered.mean())
        self._simulated = simulated_rate(study, importance)[0]
        self._sequences: dict[str, np.ndarray] = {}
        self._after = functools.cache(self._bench_after)

    def points(self, component: str, count: int) -> np.ndarray:
        if not count:
            return self._study.inputs_of(component)[:0]
        if len(self._sequences.get(component, ())) < count:
            self._sequences[component] = self._herd(component, max(2 * count, _JUDGED))
        return self._sequences[component][:count]

    def _herd(self, name: str, count: int) -> np.ndarray:
        """Each point goes where the bench is thinnest against the field (kernel herding)."""
        study, importance = self._study, self._importance
        rng = study.generator(self._settings.seed, name, "plan ")
        bench, reaching = study.inputs_of(name), study.inputs_of(name, importance.particles)
        drawn = reaching[rng.permutation(len(reaching))[:_CANDIDATES]]
        # Toward another particle, so that no point leaves the ranges of real use.
        blurred = drawn + _BLUR * rng.random(drawn.shape) * (rng.permutation(drawn) - drawn)
        outside = self._outside(name, bench)
        masks = [dwelling.holds(reaching) for dwelling in importance.fitted.domain(name).dwellings]
        middles = np.reshape([_middle(reaching[mask]) for mask in masks if mask.any()], (-1, bench.shape[1]))
        elsewhere = reaching[outside & ~np.any(masks, axis=0)]
        gaps = np.vstack([allowed(study, name, middles), covering(study, name, elsewhere, _JUDGED // _EVERY)[0]])
        blurred = np.where(is_stepped(reaching), drawn, blurred)
        options = np.concatenate([gaps, allowed(study, name, blurred)])
        field, rows, at = winsorised(drawn, evenly(bench, _CANDIDATES), options)
        standardise = Standardiser.of(field)
        field, rows, at = standardise(field), standardise(rows), standardise(at)

        def kernel(others: np.ndarray) -> np.ndarray:
            return np.exp(-cdist(at, others, "sqeuclidean") / (2 * _LENGTHSCALE**2 * bench.shape[1]))

        wanted, among = kernel(field).mean(axis=1) + 1 / len(field), kernel(at)
        held, chosen, used = kernel(rows).mean(axis=1) * len(bench), [], np.zeros(len(at))
        for index in range(count):
            step, turn = divmod(index, _EVERY)
            lack = np.where(used == used[len(gaps) :].min(), (held + 0.5) / wanted, np.inf)
            chosen.append(step if turn == 0 and step < len(gaps) else len(gaps) + int(np.argmin(lack[len(gaps) :])))
            held += among[chosen[-1]]
            used[chosen[-1]] += 1
        return options[chosen]

    def _outside(self, name: str, bench: np.ndarray) -> np.ndarray:
        reaching = self._study.inputs_of(name, self._importance.particles)
        return self._importance.fitted.domain_with(name, bench, reaching, reaching).cut_at(True).outside(reaching)

    def _bench_after(self, name: str, count: int) -> tuple[np.ndarray, float]:
        """Which of today's uncovered particles it still leaves, and its effective sample size."""
        study, importance = self._study, self._importance
        if name not in study.measured:
            return np.zeros_like(importance.uncovered), _AMPLE
        if count > _JUDGED:
            outside, size = self._after(name, _JUDGED)
            return outside, size + count - _JUDGED
        bench = study.operating_points(name)
        if count:
            bench = np.concatenate([evenly(bench, 5 * _CANDIDATES), self.points(name, count)])
        outside = self._outside(name, bench) & importance.uncovered
        if not count:
            return outside, importance.coverage[name].effective_rows
        reaching = study.inputs_of(name, importance.particles)[~outside | outside.all()]
        size = effective_rows(balance(*winsorised(bench, evenly(reaching, _CANDIDATES)), samples=importance.field_rows))
        # Rows that depend on each other, or repeat each other, stay worth less.
        before = effective_rows(importance.weights[name])
        return outside, size - max(before - importance.coverage[name].effective_rows, 0.0) * min(size / before, 1.0)

    def _state(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The particles that stay uncovered, and each table's effective sample size."""
        outsides, sizes = zip(*(self._after(name, rows.get(name, 0)) for name in self._study.components), strict=True)
        return np.any(outsides, axis=0), np.array([*sizes, self._field_rows + rows.get(FIELD, 0)])

    def _bound(self, estimate: float, uncovered: float, rows: float, worst_case: float = 0.0) -> float:
        rate = float(np.clip(estimate + uncovered, 0.0, 1.0))
        return min(rate + (1 + worst_case) * (upper_limit(rate, rows, self._settings.confidence) - rate), 1.0)

    def _recovered(self, outside: np.ndarray) -> float:
        """The share of the field that is no longer uncovered, and that fails in the central system."""
        return float(np.mean(self._fails & self._importance.uncovered & ~outside))

    def guide(self, rows: Rows) -> float:
        outside, sizes = self._state(rows)
        soft = float(np.sum(sizes**-_SOFTNESS) ** (-1 / _SOFTNESS))
        # A particle that leaves two benches counts in part for each, or neither alone would seem worth mending.
        each = [self._after(name, rows.get(name, 0))[0].mean() for name in self._study.components]
        uncovered = (outside.mean() + np.sum(each) / len(each)) / 2
        return self._bound(self._floor.estimate, self._escape + uncovered, soft) + uncovered / len(each)

    def forecast(self, rows: Rows) -> Forecast:
        (outside, sizes), floor = self._state(rows), self._floor
        size, recovered = float(sizes.min()), self._recovered(outside)
        gained = float(np.mean(self._importance.uncovered & ~outside))
        rate = max(floor.estimate + recovered, 1 / floor.effective_rows) if any(rows.values()) else 0.0
        new = sum(rows.values()) / max(sum(each.rows for each in self._importance.coverage.values()), 1)
        # New rows move the estimate by as much as they outweigh the old ones.
        moved = _SPREAD * np.sqrt(rate * (1 - rate) * max(1 / floor.effective_rows - 1 / size, min(new, 0.5) / size))
        renewed = rows.get(FIELD, 0) / (self._field_rows + rows.get(FIELD, 0))
        uncovered = self._escape + float(outside.mean()) + _OVERHANG * renewed / size
        # The simulation's failures count only beyond the uncovered share, so covering brings them out.
        hidden = min(self._simulated - uncovered, floor.estimate + gained)
        low, likely, high = (floor.estimate + times * recovered for times in _RECOVERED)
        estimates = max(low - moved, 0.0), max(likely, hidden), max(high, hidden) + moved + _STILL_UNCOVERED * gained
        ends = zip(estimates, _WORST_CASE, strict=True)
        return Forecast(*(self._bound(each, uncovered, size, x * min(each * size, 1.0)) for each, x in ends))

    def fixes(self, result: Result) -> list[Fix]:
        floor, study, importance = self._floor, self._study, self._importance
        assert result.breakdown is not None
        excess = np.sqrt((result.breakdown.worst_case + floor.sampling) ** 2 - floor.sampling**2)

        def saving(excess: float = excess, **changes: Any) -> float:
            changed = dataclasses.replace(floor, **changes)
            rate = changed.estimate + changed.uncovered
            sampling = self._bound(rate, 0.0, changed.effective_rows) - min(rate, 1.0)
            # The worst case is sampling noise in the radii, and shrinks with it.
            shrunk = excess * np.sqrt(floor.effective_rows / changed.effective_rows)
            return result.f_max - min(rate + np.hypot(sampling, shrunk) + floor.few_units.cost, 1.0)

        found, sizes = [], [_AMPLE, *(importance.coverage[name].effective_rows for name in study.measured)]
        for name, coverage in ((name, importance.coverage[name]) for name in study.measured):
            others = [self._after(other, 0)[0] for other in study.components if other != name]
            outside = np.any([np.zeros_like(importance.uncovered), *others], axis=0)
            if coverage.gaps:
                estimate = floor.estimate + self._recovered(outside)
                left = saving(uncovered=self._escape + outside.mean(), estimate=estimate)
                found.append(Fix.of_gaps(name, coverage, left))
        rows = {
            "each bench": min(2 * min(sizes), self._field_rows),
            "the field": min(2 * self._field_rows, *sizes),
        }
        rows["every table"] = 2 * floor.effective_rows
        found += [
            Fix(f"Double the effective rows of {name}", saving(effective_rows=count)) for name, count in rows.items()
        ]
        if result.initial_f_max is None:
            found.append(Fix("Tune the kernels (at most)", saving(excess=0.0)))
        measured = (1 - floor.uncovered) * max(floor.weighted_rate, float(np.mean(self._fails[~importance.uncovered])))
        mended = saving(estimate=min(measured + sum(floor.costs), floor.estimate))
        found.append(Fix("Mend the simulation, which fails more often than the benches", mended))
        found += Fix.of_practice(result)
        found.append(Fix.of_system(saving(estimate=0.0, excess=0.0)))
        return found
