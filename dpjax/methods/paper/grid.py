"""The paper method's grid over the failure signals, with its shape assumptions.

Real outputs lie between its points too, which the failure program leaves out. So any grid biases the bound downward.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from dpjax import limits
from dpjax.diagnostics.winsorising import without_outliers
from dpjax.errors import StudyError
from dpjax.solvers.programs import NO_LIMIT
from dpjax.support.sentences import Note
from dpjax.system.columns import Table, spread
from dpjax.system.failure import AnyFailure, Failure, limits_of

POINTS_PER_LENGTHSCALE = 5  # a coarser grid biases the bound downward
_AUTOMATIC_POINTS = {1: 300, 2: 32}  # per axis, by the number of axes
_MARGIN = 0.5  # of the data's span, on each side of an automatic range
_NUDGE = 1e-6  # of the spacing, by which a point lies past a limit
_MONOTONE_FROM = 1.5  # spacings before the limit, as in the paper
_BINS = 100  # of the histogram behind an automatic Lipschitz constant, as in the paper


@dataclasses.dataclass(frozen=True)
class Grid:
    points: Table
    spacing: dict[str, float]
    failing: np.ndarray
    steps: np.ndarray | None
    # The simulation rounded onto an automatic grid. A radius must allow for that rounding, or a grid
    # of our own choosing could make the program infeasible.
    binned: np.ndarray | None
    assumptions: list[str]
    warnings: list[str]


def _axis(limit: Failure, seen: np.ndarray, axes: int, lengthscale: float) -> np.ndarray:
    known = np.concatenate([seen, limit.thresholds])
    margin = _MARGIN * (np.ptp(known) or spread(known[:, None])[0])
    low, high = limit.range or (known.min() - margin, known.max() + margin)
    if limit.grid_points is not None:
        return np.linspace(low, high, limit.grid_points)
    count = _AUTOMATIC_POINTS[axes]
    if axes == 1:
        count = int(np.clip(POINTS_PER_LENGTHSCALE * (high - low) / lengthscale + 4, count, limits.GRID_POINTS))
    # Mass just past a limit is the cheapest way to fail, so a point goes there.
    spacing = (high - low) / (count - 2)
    nudge = _NUDGE * spacing + 4 * np.spacing(np.max(np.abs(known)))
    if len(limit.thresholds) == 2 and (width := np.ptp(limit.thresholds) + 2 * nudge) > spacing:
        spacing = width / np.floor(width / spacing)
    first = limit.above + nudge if limit.above is not None else limit.thresholds[0] - nudge
    return first + spacing * (np.floor((low - first) / spacing) + np.arange(count))


def _steps(limit: Failure, grid: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
    spacing = grid[1] - grid[0]
    steps = np.full((2, len(grid) - 1), NO_LIMIT)
    assumptions: list[str] = []
    if limit.lipschitz:
        if limit.lipschitz == "auto":
            # The steepest slope of the simulation's density, as a limit on differences of masses.
            scale = np.ptp(simulated) or spacing
            density, edges = np.histogram((simulated - simulated.min()) / scale, _BINS, (0, 1), density=True)
            constant = np.max(np.abs(np.diff(density))) / (edges[1] - edges[0]) * spacing / scale**2
        else:
            constant = limit.lipschitz
        steps[:] = min(constant * spacing, NO_LIMIT)
        assumptions.append(Note("lipschitz", signal=limit.signal, constant=constant))
    if limit.monotone is not False:
        if limit.above is not None:
            steps[0, grid[1:] >= limit.above - _MONOTONE_FROM * spacing] = 0.0
        if limit.below is not None:
            steps[1, grid[:-1] <= limit.below + _MONOTONE_FROM * spacing] = 0.0
        assumptions.append(Note("monotone", signal=limit.signal))
    return (steps if assumptions else None), assumptions


def build_grid(failure: AnyFailure, tables: Sequence[Table], lengthscales: Mapping[str, float]) -> Grid:
    """`tables` starts with the simulation. `lengthscales` holds the least output lengthscale per signal.

    An automatic range leaves outliers out.
    """
    assumptions: list[str] = []
    warnings: list[str] = []
    axes, lines = limits_of(failure), {}
    for limit in axes:
        seen = np.concatenate([table[limit.signal][:, 0] for table in tables if limit.signal in table])
        spanned = without_outliers(seen)[0]
        line = lines[limit.signal] = _axis(limit, spanned, len(axes), lengthscales.get(limit.signal, np.inf))
        assumptions.append(Note("grid", signal=limit.signal, points=len(line), low=line[0], high=line[-1]))
        if seen.min() < line[0] or seen.max() > line[-1]:
            warnings.append(Note("beyond_grid", signal=limit.signal, low=seen.min(), high=seen.max()))
    if np.prod([len(line) for line in lines.values()]) > limits.GRID_POINTS:
        raise StudyError(
            f"failure: the grid has more than {limits.GRID_POINTS} points, the limit. Lower 'grid_points'."
        )
    mesh = np.meshgrid(*lines.values(), indexing="ij")
    points = {name: values.reshape(-1, 1) for name, values in zip(lines, mesh, strict=True)}
    failing = failure.fails(points)
    if not failing.any():
        raise StudyError("failure: no grid point lies in the failure region. Use the default method, or a finer grid.")
    steps = None
    if isinstance(failure, Failure):
        steps, shapes = _steps(failure, lines[failure.signal], tables[0][failure.signal][:, 0])
        assumptions += shapes
    spacing = {name: float(line[1] - line[0]) for name, line in lines.items()}
    binned = None
    if all(limit.grid_points is None for limit in axes):
        cells = [np.rint((tables[0][name][:, 0] - line[0]) / spacing[name]).astype(int) for name, line in lines.items()]
        nearest = np.ravel_multi_index(tuple(cells), mesh[0].shape, mode="clip")
        binned = np.bincount(nearest, minlength=len(failing)) / len(nearest)
    return Grid(points, spacing, failing.astype(float), steps, binned, assumptions, warnings)
