"""What a bound pays because only a few units were measured, and what further ones would save of that."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from dpjax.methods.forecasting import Fix, Forecast, Forecaster, Rows, unit_of
from dpjax.results.result import Result
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.fitted import Fitted

_TRIED = np.array([0, 1, 3, 10, 40])  # further units, at which the cost is computed
# For the low, the likely and the high forecast: factors on the cost that is left, and shares of the saving that may
# stay all the same. New units may show another spread.
_LEFT, _STAYING = np.array([0.3, 1.0, 1.5]), np.array([0.0, 0.0, 0.4])
_SPARE_ROWS = 3  # on a new unit, beyond one for each input


class FewUnits:
    """`bound_in` gives a failure rate, at the confidence, from the plausible systems of a fit."""

    def __init__(self, fitted: Fitted, bound_in: Callable[[Fitted], float]) -> None:
        self.fitted, self._bound_in = fitted, bound_in
        parts = fitted.parts
        self.measured = {
            name: own.lasting.units for name, own in fitted.components.items() if parts[name].surrogate.units
        }

    def with_more(self, more: Mapping[str, float]) -> Fitted:
        """With so many further units of each component. Those that are not named have infinitely many."""

        def changed(name: str, part: ComponentPart) -> ComponentPart:
            if name not in self.measured or (units := part.surrogate.units) is None:
                return part
            units = units.from_more(self.measured[name], more.get(name, np.inf), self.fitted.components[name].streams)
            return dataclasses.replace(part, surrogate=dataclasses.replace(part.surrogate, units=units))

        return self.fitted.with_parts(changed)

    @functools.cached_property
    def _once_known(self) -> float:
        return self._bound_in(self.with_more({}))

    @functools.cached_property
    def cost(self) -> float:
        return max(self._bound_in(self.fitted) - self._once_known, 0.0) if self.measured else 0.0

    @functools.cached_property
    def _alone(self) -> dict[str, np.ndarray]:
        """Each component's cost, at each number of further units, if all others had none."""
        costs = {name: [self._bound_in(self.with_more({name: more})) for more in _TRIED] for name in self.measured}
        return {
            name: np.minimum.accumulate(np.maximum(np.array(own) - self._once_known, 0.0))
            for name, own in costs.items()
        }

    def left(self, more: Mapping[str, int]) -> float:
        """Of the cost. Those of several components add in quadrature, and each ends up falling as 1/√units."""

        def alone(name: str, more: int) -> float:
            errors = np.append((self.measured[name] + _TRIED) ** -0.5, 0.0)
            return np.interp(
                (self.measured[name] + more) ** -0.5, errors[::-1], np.append(self._alone[name], 0.0)[::-1]
            )

        def total(more: Mapping[str, int]) -> float:
            return float(np.linalg.norm([alone(name, more.get(name, 0)) for name in self.measured]))

        return self.cost * total(more) / (total({}) or 1.0) if any(more.values()) else self.cost


class WithNewUnits(Forecaster):
    """Adds further units to the choices of a forecaster that takes the units' spread and mean as known."""

    def __init__(self, of_rows: Forecaster, few: FewUnits) -> None:
        self._of_rows, self._few = of_rows, few
        self.rows_per_unit = {name: few.fitted.study.inputs_of(name).shape[1] + _SPARE_ROWS for name in few.measured}

    def points(self, component: str, count: int) -> np.ndarray:
        return self._of_rows.points(component, count)

    def _left(self, rows: Rows) -> float:
        return self._few.left({name: rows.get(unit_of(name), 0) for name in self.rows_per_unit})

    def guide(self, rows: Rows) -> float:
        return self._of_rows.guide(self.all_rows(rows)) + self._left(rows)

    def forecast(self, rows: Rows) -> Forecast:
        left = self._left(rows)
        of_units = _LEFT * left + _STAYING * (self._few.cost - left) if left < self._few.cost else left
        return Forecast(*np.minimum(np.add(self._of_rows.forecast(self.all_rows(rows)), of_units), 1.0).tolist())

    def fixes(self, result: Result) -> list[Fix]:
        doubled = [
            Fix(f"Measure twice as many units of {name}", self._few.cost - self._few.left({name: units}))
            for name, units in self._few.measured.items()
        ]
        return [*doubled, *self._of_rows.fixes(result)]


def with_new_units(of_rows: Forecaster, few: FewUnits) -> Forecaster:
    return WithNewUnits(of_rows, few) if few.measured else of_rows
