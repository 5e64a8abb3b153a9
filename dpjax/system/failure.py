"""Which outputs count as a failure."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from dpjax import limits
from dpjax.errors import InputError, choice, concrete, finite_number, whole_number
from dpjax.system.columns import Table, row_count, spread, stack


@dataclasses.dataclass(frozen=True)
class Failure:
    """The system fails when `signal` is above `above` (τ), or below `below`. Both together make a band.

    For `limit_at` it needs no limit, but only the harmful `side`: "above" or "below".
    The other arguments shape the paper method's grid. The default method has no grid and assumes no shape.

    Args:
        range: The lowest and the highest plausible value.
        grid_points: The size of an even grid over the range. `None` chooses a grid.
        monotone: Assume that the density falls beyond the limit. `None` does so, as the paper does.
        lipschitz: Neighbouring masses differ by at most this times their spacing. "auto" reads it off the simulation.
    """

    signal: str
    _: dataclasses.KW_ONLY
    above: float | None = None
    below: float | None = None
    side: Literal["above", "below"] | None = None
    range: Sequence[float] | None = None
    grid_points: int | None = None
    monotone: bool | None = None
    lipschitz: float | Literal["auto", False] = False

    def __post_init__(self) -> None:
        if not isinstance(self.signal, str) or not self.signal:
            raise InputError(f"failure: the signal is {self.signal!r}. Give the name of a component's output.")
        for key in ("above", "below"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, finite_number(getattr(self, key), f"failure: {key!r}"))
        if self.side is not None:
            choice(self.side, ("above", "below"), "'side' of the failure:")
            if self.thresholds and getattr(self, self.side) is None:
                raise InputError(f"failure: 'side' is {self.side!r}, but the limit is on the other side. Drop one.")
        elif not self.thresholds:
            raise InputError(
                f"failure: {self.signal!r} has no limit. Give 'above', 'below' or both. To find a limit, give the "
                'harmful side instead, as in side = "above".'
            )
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise InputError("failure: 'below' is not less than 'above', so every value would fail. Swap them.")
        if self.range is not None:
            self._check_range()
        if self.grid_points is not None:
            points = whole_number(self.grid_points, "failure: 'grid_points'", 3, limits.GRID_POINTS)
            object.__setattr__(self, "grid_points", points)
        if self.monotone is not None and not isinstance(self.monotone, bool):
            raise InputError(f"failure: 'monotone' is {self.monotone!r}. Give true or false.")
        if concrete(self.lipschitz, "failure: 'lipschitz'") is not False and self.lipschitz != "auto":
            if (
                self.lipschitz is True
                or isinstance(self.lipschitz, str)
                or finite_number(self.lipschitz, "failure: 'lipschitz'") <= 0
            ):
                raise InputError(
                    f"failure: 'lipschitz' is {self.lipschitz!r}. Give false, \"auto\" or a number above 0."
                )
            object.__setattr__(self, "lipschitz", float(self.lipschitz))

    def _check_range(self) -> None:
        what = "failure: an end of 'range'"
        ends = tuple(finite_number(end, what) for end in np.ravel(np.array(concrete(self.range, what), object)))
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"failure: 'range' is {self.range!r}. Give [lowest, highest].")
        object.__setattr__(self, "range", ends)
        for threshold in self.thresholds:
            if not ends[0] < threshold < ends[1]:
                raise InputError(
                    f"failure: the threshold {threshold:g} is outside the range [{ends[0]:g}, {ends[1]:g}]. "
                    "Widen 'range' so that it reaches past the threshold on both sides."
                )

    @property
    def thresholds(self) -> tuple[float, ...]:
        return tuple(limit for limit in (self.below, self.above) if limit is not None)

    @property
    def signals(self) -> tuple[str, ...]:
        return (self.signal,)

    @property
    def _band(self) -> tuple[float, float]:
        return -np.inf if self.below is None else self.below, np.inf if self.above is None else self.above

    def fails(self, table: Table) -> np.ndarray:
        """Whether each row of a table fails."""
        values, (low, high) = np.ravel(table[self.signal]), self._band
        return (values < low) | (values > high)

    def __str__(self) -> str:
        if not self.thresholds:
            return f"{self.signal} is {self.side} a limit that is still open"
        sides = (("below", self.below), ("above", self.above))
        return f"{self.signal} is " + " or ".join(f"{side} {limit:.10g}" for side, limit in sides if limit is not None)


@dataclasses.dataclass(frozen=True)
class Region:
    """The system fails when "all", or when "any", of some limits are passed.

    Each limit is a `Failure` or another `Region`. One on a system input is a condition, such as a hot day.
    """

    when: Literal["all", "any"]
    limits: "Sequence[Failure | Region]"

    def __post_init__(self) -> None:
        choice(self.when, ("all", "any"), "way to combine failure limits")
        is_listed = isinstance(self.limits, list | tuple) and len(self.limits) > 0
        if not is_listed or not all(isinstance(limit, Failure | Region) for limit in self.limits):
            raise InputError(f"failure: {self.when!r} has {self.limits!r}. Give a list of limits, or of regions.")
        object.__setattr__(self, "limits", tuple(self.limits))
        if len(leaves := limits_of(self)) > limits.FAILURE_LIMITS:
            raise InputError(f"failure: it has more than {limits.FAILURE_LIMITS} limits, the most. Combine some.")
        if any(limit.side for limit in leaves):
            raise InputError("failure: 'side' is for finding the limit of one signal. In a region, give the limit.")
        if any(limit.monotone or limit.lipschitz for limit in leaves):
            raise InputError("failure: 'monotone' and 'lipschitz' apply to one output, not to a region. Remove them.")

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(signal for limit in self.limits for signal in limit.signals))

    def fails(self, table: Table) -> np.ndarray:
        """Whether each row of a table fails."""
        passed = np.stack([limit.fails(table) for limit in self.limits])
        return np.asarray(passed.all(axis=0) if self.when == "all" else passed.any(axis=0))

    def __str__(self) -> str:
        worded = (f"({limit})" if isinstance(limit, Region) else str(limit) for limit in self.limits)
        return (", and " if self.when == "all" else ", or ").join(worded)


@dataclasses.dataclass(frozen=True)
class Polygon:
    """The system fails "inside", or "outside", a polygon in the plane of two outputs of one component."""

    signals: Sequence[str]
    when: Literal["inside", "outside"]
    corners: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        choice(self.when, ("inside", "outside"), "side of the failure polygon")
        names = self.signals
        if (
            not isinstance(names, list | tuple)
            or len(names) != 2
            or names[0] == names[1]
            or not all(isinstance(n, str) for n in names)
        ):
            raise InputError(f"failure: 'signals' is {names!r}. Give the names of two different outputs.")
        corners = np.array(concrete(self.corners, "failure: a corner"), object)
        if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
            raise InputError("failure: a polygon needs three or more corners. Give [[x, y], [x, y], [x, y]].")
        checked = tuple(tuple(finite_number(value, "failure: a corner") for value in corner) for corner in corners)
        if np.linalg.matrix_rank((np.array(checked) - checked[0]) / spread(np.array(checked))) < 2:
            raise InputError("failure: the polygon's corners lie on one line. Give corners that enclose an area.")
        object.__setattr__(self, "signals", tuple(names))
        object.__setattr__(self, "corners", checked)

    def fails(self, table: Table) -> np.ndarray:
        """Whether each row of a table fails."""
        from matplotlib.path import Path

        corners = np.array(self.corners)
        points = stack({name: np.reshape(table[name], (-1, 1)) for name in self.signals}, self.signals)
        scale = spread(corners)
        inside = Path((corners - corners[0]) / scale).contains_points((points - corners[0]) / scale)
        return inside if self.when == "inside" else ~inside

    def __str__(self) -> str:
        corners = ", ".join(f"({x:.10g}, {y:.10g})" for x, y in self.corners)
        return f"({', '.join(self.signals)}) is {self.when} the polygon {corners}"


AnyFailure = Failure | Region | Polygon


def limits_of(failure: AnyFailure) -> tuple[Failure, ...]:
    """Every limit in it. Those of a polygon are its extent along each signal."""
    if isinstance(failure, Polygon):
        sides = zip(failure.signals, np.transpose(failure.corners), strict=True)
        return tuple(Failure(name, below=min(values), above=max(values)) for name, values in sides)
    if isinstance(failure, Region):
        return tuple(leaf for limit in failure.limits for leaf in limits_of(limit))
    return (failure,)


def alternatives_of(failure: AnyFailure) -> tuple[AnyFailure, ...]:
    """The regions of which any one is a failure."""
    if isinstance(failure, Region) and (failure.when == "any" or len(failure.limits) == 1):
        return tuple(alternative for limit in failure.limits for alternative in alternatives_of(limit))
    return (failure,)


def fails_if(failure: AnyFailure, table: Table, unknown: bool) -> np.ndarray:
    """Whether each row fails, if the limits on the signals that the table lacks are all passed, or none is."""
    if isinstance(failure, Region):
        passed = np.stack([fails_if(limit, table, unknown) for limit in failure.limits])
        return np.asarray(passed.all(axis=0) if failure.when == "all" else passed.any(axis=0))
    return failure.fails(table) if set(failure.signals) <= set(table) else np.full(row_count(table), unknown)
