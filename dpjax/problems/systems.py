"""The paper's eight benchmark systems. docs/validity.md says where they differ from its formulas."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

Sampler = Callable[[np.random.Generator, int], np.ndarray]


class Part(NamedTuple):
    inputs: tuple[str, ...]
    output: str
    function: Callable[..., np.ndarray]


@dataclasses.dataclass(frozen=True)
class System:
    """Parts in the order in which they run. The last one outputs "y"."""

    parts: Mapping[str, Part]
    inputs: Mapping[str, Sampler]
    biased: Mapping[str, Sampler]  # the inputs that a biased simulation draws differently


def uniform(low: float, high: float) -> Sampler:
    return lambda rng, rows: rng.uniform(low, high, rows)


def normal(mean: float, deviation: float) -> Sampler:
    return lambda rng, rows: rng.normal(mean, deviation, rows)


def mixture(share: float, first: Sampler, second: Sampler) -> Sampler:
    return lambda rng, rows: np.where(rng.random(rows) < share, first(rng, rows), second(rng, rows))


def _part(inputs: str, output: str, function: Callable[..., np.ndarray]) -> Part:
    return Part(tuple(inputs.split()), output, function)


def _as_one(system: System, name: str) -> System:
    def whole(*values: np.ndarray) -> np.ndarray:
        signals = dict(zip(system.inputs, values, strict=True))
        for part in system.parts.values():
            signals[part.output] = part.function(*(signals[each] for each in part.inputs))
        return signals["y"]

    return dataclasses.replace(system, parts={name: Part(tuple(system.inputs), "y", whole)})


_BOREHOLE = System(
    {
        "f1": _part("T_u H_u H_l", "y1", lambda t_u, h_u, h_l: 2 * np.pi * t_u * (h_u - h_l)),
        "f2": _part(
            "r_w r T_u L K_w",
            "y2",
            lambda r_w, r, t_u, length, k_w: 2 * length * t_u / (np.log(r / r_w) * r_w**2 * k_w),
        ),
        "f3": _part("T_u T_l", "y3", lambda t_u, t_l: t_u / t_l),
        "f4": _part("r_w r y2 y3", "y4", lambda r_w, r, y2, y3: np.log(r / r_w) * (1 + y2 + y3)),
        "f5": _part("y1 y4", "y", lambda y1, y4: y1 / y4),
    },
    {
        "r_w": normal(0.10, 0.0161812),
        "r": lambda rng, rows: rng.lognormal(7.71, 1.0056, rows),
        "T_u": uniform(63070, 115600),
        "H_u": uniform(990, 1110),
        "T_l": uniform(63.1, 116),
        "H_l": uniform(700, 820),
        "L": uniform(1120, 1680),
        "K_w": uniform(9855, 12045),
    },
    {"H_u": uniform(990, 1010)},
)

_BRANIN = System(
    {
        "f1": _part("x1 x2", "x3", lambda x1, x2: (x2 - 5.1 / (4 * np.pi**2) * x1**2 + 5 / np.pi * x1 - 6) ** 2),
        "f2": _part("x1 x2", "x4", lambda x1, x2: (1 - 1 / (8 * np.pi)) * np.cos(x1)),
        "f3": _part("x3 x4", "y", lambda x3, x4: 312 - x3 + 10 * x4 + 10),
    },
    {"x1": uniform(-5, 10), "x2": uniform(0, 15)},
    {"x1": mixture(0.1, uniform(-5, 10), uniform(8, 10)), "x2": mixture(0.1, uniform(0, 15), uniform(12, 15))},
)

_FOUR_BRANCH = System(
    {
        "f1": _part("x1 x2", "y1", lambda x1, x2: 3 + 0.1 * (x1 - x2) ** 2 - (x1 + x2) / np.sqrt(2)),
        "f2": _part("x1 x2", "y2", lambda x1, x2: 3 + 0.1 * (x1 - x2) ** 2 + (x1 + x2) / np.sqrt(2)),
        "f3": _part("x1 x2", "y3", lambda x1, x2: x1 - x2 + 6 / np.sqrt(2)),
        "f4": _part("x1 x2", "y4", lambda x1, x2: x2 - x1 + 6 / np.sqrt(2)),
        "f5": _part("y1 y2 y3 y4", "y", lambda *branches: 10 - np.min(branches, axis=0)),
    },
    dict.fromkeys(("x1", "x2"), normal(0, 1)),
    dict.fromkeys(("x1", "x2"), mixture(0.8, normal(0, 1), normal(0, 0.9))),
)

_CHAINED = System(
    {
        "f1": _part(
            "x",
            "u",
            lambda x: np.exp(np.sqrt(x)) * np.sin(x) + 6 * np.exp(-((x - 2) ** 2)) + 2.5 * np.exp(-3 * (x - 1) ** 2),
        ),
        "f2": _part("u", "y", lambda u: np.sin(u) + 0.3 * u * np.sin(3.4 * u + 0.5)),
    },
    {"x": uniform(0, 6)},
    {"x": mixture(0.1, uniform(0, 6), uniform(4, 6))},
)


def _sobol(*values: np.ndarray) -> np.ndarray:
    return np.prod([(np.abs(4 * x - 2) + a) / (1 + a) for x, a in zip(values, (12, 2, 3, 4, 45), strict=True)], axis=0)


_CONTROLLED = System(
    {
        "f1": _part("x1 x2 x3 x4 x5", "x6", _sobol),
        "f2": _part("x6 x7 x8", "x9", lambda x6, x7, x8: np.sin(x6) + 7 * np.sin(x7) ** 2 + 0.1 * x8**4 * np.sin(x6)),
        "f3": _part(
            "x9 x10 x11 x12 x13 x14",
            "x15",
            lambda x9, x10, x11, x12, x13, x14: x10**2 * np.arctan(1 - x14) + x11 * x12 * x13**3 + 3 * x9,
        ),
        "f4": _part("x15 x16 x17 x18 x19", "y", lambda x15, x16, x17, x18, x19: np.sin(x19) * x18 + x15 * x16 + x17),
    },
    {f"x{index}": uniform(0, 1) for index in range(1, 20) if index not in (6, 9, 15)},
    {"x16": uniform(0, 0.8)},
)

SYSTEMS = {
    "single_borehole": _as_one(_BOREHOLE, "borehole"),
    "single_branin": _as_one(_BRANIN, "branin"),
    "single_four_branch": _as_one(_FOUR_BRANCH, "four_branch"),
    "chained_solvers": _CHAINED,
    "composite_borehole": _BOREHOLE,
    "composite_branin": _BRANIN,
    "composite_four_branch": _FOUR_BRANCH,
    "controlled_solvers": _CONTROLLED,
}
