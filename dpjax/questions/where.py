"""Where the failures lie along one input: the least of real use that holds nine in ten of them."""

import math
from typing import NamedTuple

import numpy as np

from dpjax.support.phrases import listed, share, to_resolution
from dpjax.system.columns import spread

_HELD = 0.9
_PLAINER = 1.25  # times as much of real use may lie in a range with one end, and that is still the one named


class Place(NamedTuple):
    gist: str  # such as "high load"
    condition: str  # such as "load above 11.2"
    of_field: float  # the share of real use that meets it

    def __str__(self) -> str:
        of_field = share(self.of_field) if self.of_field else "hardly any"
        return f"Nine in ten have {self.condition}, against {of_field} of real use."


def along_numbers(name: str, failing: np.ndarray, field: np.ndarray) -> Place:
    """Both samples have equal weights."""
    resolution = float(spread(field[:, None])[0]) / 10

    def lower(level: float) -> float:
        return to_resolution(float(np.quantile(failing, level, method="lower")), resolution, math.floor)

    def upper(level: float) -> float:
        return to_resolution(float(np.quantile(failing, level, method="higher")), resolution, math.ceil)

    def place(gist: str, condition: str, holds: np.ndarray) -> Place:
        return Place(gist, f"{name} {condition}", float(holds.mean()))

    low, high, rest = lower(1 - _HELD), upper(_HELD), 1 - _HELD
    with_one_end = [
        place(f"high {name}", f"of {low:.15g} or more", field >= low),
        place(f"low {name}", f"of {high:.15g} or less", field <= high),
    ]
    low, high = lower(rest / 2), upper(1 - rest / 2)
    with_two = [place(f"middling {name}", f"from {low:.15g} to {high:.15g}", (field >= low) & (field <= high))]
    for below in np.arange(rest, _HELD - rest / 2, rest / 2):
        low, high = upper(below), lower(below + rest)
        with_two.append(
            place(f"both ends of {name}", f"up to {low:.15g} or from {high:.15g}", (field <= low) | (field >= high))
        )
    one, two = (min(places, key=lambda own: own.of_field) for places in (with_one_end, with_two))
    return one if one.of_field <= _PLAINER * two.of_field else two


def among_levels(name: str, levels: tuple[str, ...], failing: np.ndarray, field: np.ndarray) -> Place:
    """Each sample has a column per level."""
    of_failures, of_field = failing.mean(axis=0), field.mean(axis=0)
    order = np.argsort(-of_failures / (of_field + 1e-9), kind="stable")
    chosen = order[: np.searchsorted(np.cumsum(of_failures[order]), _HELD - 1e-9) + 1]
    condition = f"{name} {' or '.join(levels[level] for level in chosen)}"
    return Place(condition, condition, float(of_field[chosen].sum()))


def gist(places: list[Place]) -> str:
    return f"The failures lie at {listed([place.gist for place in places])}."
