"""How much too kind the fit is at a design, because the search went where it is kind: the optimiser's curse.

Were the fit off by one of the plausible errors, the design would move by H⁻¹g, for that error's gradient g and the
curvature H along the boundary. There the error is greater by gᵀH⁻¹g. The mean of that over the systems is the bias, as
in Takeuchi's information criterion. It grows with the number of parameters that are free to move.

It is a local estimate, at the chosen design. A result saves it, and `verify` takes it as saved.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from dpjax.design.search import Search, Trial

_STEP = 0.1  # of a coordinate, over which g and H are taken
_FURTHEST = 0.3  # that an error moves a design in a direction with no curvature
MOST = 2.0  # times the allowance for the fit's error


def _probed(search: Search, best: Trial, of_lagrangian: Callable[[Trial], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The curvature [coordinates, coordinates], and the errors' gradients [coordinates, systems], by differences."""
    errors, curvature, tilts = search.guarantee.errors(best.margins, search.aim), [], []
    for direction, at, low, high in zip(np.eye(len(best.point)), best.point, *search.box, strict=True):
        step = min(high - at, _STEP) if high - at > at - low else -max(min(at - low, _STEP), 1e-9)
        there = search.trial_at(best.point + step * direction)
        curvature.append((of_lagrangian(there) - of_lagrangian(best)) / step)
        tilts.append((search.guarantee.errors(there.margins, search.aim) - errors) / step)
    return np.add(curvature, np.transpose(curvature)) / 2, tilts - np.mean(tilts, axis=1, keepdims=True)


def optimism(search: Search, best: Trial) -> float:
    """The bias, as a share of what the guaranteed margin allows for the fit's error already."""
    errors, (low, high) = search.guarantee.errors(best.margins, search.aim), search.box
    # Without a multiplier the requirement does not bind, and the fit has had no say.
    price = best.multiplier(search.box) if search.by_cost else 1.0
    if price <= 0 or not errors.std() > 0 or (search.by_cost and len(best.point) == 1):
        return 0.0

    def of_lagrangian(trial: Trial) -> np.ndarray:
        return search.by_cost * trial.cost_gradient / price - trial.gradient

    curvature, tilts = _probed(search, best, of_lagrangian)
    # A parameter at an end may be there by the fit's error alone.
    is_free = ((best.point > low) & (best.point < high)) | (abs(of_lagrangian(best)) < tilts.std(axis=1))
    along = np.eye(len(low))[:, is_free]
    along = along @ null_space(best.gradient[None, is_free]) if search.by_cost else along
    sizes, directions = np.linalg.eigh(along.T @ curvature @ along)
    pulls = abs((along @ directions).T @ tilts)
    moves = pulls / np.maximum(sizes[:, None], pulls / _FURTHEST + 1e-300)
    bias = np.sum(pulls * moves) / (len(errors) - 1)
    return round(float(min(bias / (max(search.guarantee.deviations, 1.0) * errors.std()), MOST)), 3)
