"""Drawing studies from known closed loops."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from dpjax.errors import whole_number
from dpjax.problems import car_models
from dpjax.problems.build import Problem
from dpjax.support.randomness import seeded
from dpjax.system.columns import named_generator
from dpjax.system.component import Component
from dpjax.system.failure import Failure
from dpjax.system.loop import Loop
from dpjax.system.study import Study

Signals = dict[str, np.ndarray]
_TRUTH_ROWS, _BLOCK = 1_000_000, 20_000
_PASSES, _SETTLED = 500, 1e-7


class Part(NamedTuple):
    """It is exact unless it has a `real` one, of one output."""

    inputs: list[str]
    outputs: list[str]
    model: Callable[..., Any]
    real: Callable[..., np.ndarray] | None = None
    noise: float = 0.0
    ranges: tuple[tuple[float, float], ...] = ()  # of its bench

    def measured(self, inputs: list[np.ndarray], normals: np.ndarray) -> Any:
        return self.model(*inputs) if self.real is None else self.real(*inputs) + self.noise * normals


@dataclasses.dataclass(frozen=True, eq=False)
class ClosedLoop:
    parts: Mapping[str, Part]  # in the order in which they run
    loop: Loop
    field: Callable[[np.random.Generator, int], Signals]
    signal: str
    side: str  # on which it fails: "above" or "below"


def worst_values(system: ClosedLoop, field: Signals, rng: np.random.Generator | None) -> np.ndarray:
    """Of the failure signal in each run: of the real system, or without a generator of the models. Plain NumPy."""
    rows, loop, sign = len(next(iter(field.values()))), system.loop, 1 if system.side == "above" else -1
    state = {name: field[each] if isinstance(each, str) else np.full(rows, each) for name, each in loop.start.items()}
    worst, noisy = np.full(rows, -np.inf), [name for name, each in system.parts.items() if rng and each.noise]
    for step in range(loop.steps or _PASSES):
        if loop.steps or not step:
            normals = {name: rng.standard_normal(rows) for name in noisy if rng}
        signals = {name: each[:, step] if each.ndim > 1 else each for name, each in field.items()} | state
        for name, part in system.parts.items():
            inputs = [signals[each] for each in part.inputs]
            found = part.measured(inputs, normals.get(name, np.zeros(1))) if rng else part.model(*inputs)
            signals |= dict(zip(part.outputs, found if isinstance(found, tuple) else [found], strict=True))
        before, state = state, {name: signals[output] for name, output in loop.feedback.items()}
        if loop.steps:
            worst = np.maximum(worst, sign * signals[system.signal])
            continue
        moving = np.any([np.abs(state[name] - before[name]) > _SETTLED for name in state], axis=0)
        worst = np.where(moving, np.inf, sign * signals[system.signal])
        if not moving.any():
            break
    return sign * worst


@functools.cache
def real_values(system: ClosedLoop) -> np.ndarray:
    rng = seeded(0)
    return np.concatenate([worst_values(system, system.field(rng, _BLOCK), rng) for _ in range(_TRUTH_ROWS // _BLOCK)])


def hypercube(part: Part, rows: int, rng: np.random.Generator) -> Signals:
    inputs = list(qmc.scale(qmc.LatinHypercube(len(part.inputs), seed=rng).random(rows), *np.transpose(part.ranges)).T)
    return dict(zip(part.inputs, inputs, strict=True)) | {part.outputs[0]: part.measured(inputs, rng.normal(size=rows))}


def draw_study(
    system: ClosedLoop, limit: float, seed: int, field_rows: int, bench: Callable[..., Any] = hypercube, rows: int = 100
) -> Study:
    components = []
    for index, (name, part) in enumerate(system.parts.items()):
        data = None if part.real is None else bench(part, rows, named_generator(seed, f"bench {index}"))
        components.append(Component(name, part.inputs, part.outputs, data, model=part.model, exact=data is None))
    field, failure = system.field(named_generator(seed, "field"), field_rows), {system.side: limit}
    return Study(components, Failure(system.signal, **failure), field=field, loop=system.loop)  # type: ignore[arg-type]


def _real_brake(command: np.ndarray, accel: np.ndarray) -> np.ndarray:
    return accel + 0.1 * (command * (1 + 0.012 * command) - accel) / (0.5 + 0.01 * command**2)


def _traffic(rng: np.random.Generator, rows: int, closest: float = 0.8, hardest: float = 8.0) -> Signals:
    speed = rng.uniform(15, 30, rows)
    gap, braking = speed * rng.uniform(closest, 2, rows), rng.uniform(2, hardest, rows)
    return {"set_speed": speed, "first_gap": gap, "braking": braking}


CAR = ClosedLoop(
    {
        "controller": Part(["speed", "lead", "gap", "set_speed"], ["command"], car_models.controller),
        "brake": Part(["command", "accel"], ["accel_next"], car_models.brake, _real_brake, 0.02, ((-6.5, 3.5),) * 2),
        "motion": Part(
            ["accel_next", "speed", "lead", "gap", "braking"],
            ["speed_next", "lead_next", "gap_next"],
            car_models.motion,
        ),
    },
    Loop(
        {name: f"{name}_next" for name in ("accel", "speed", "lead", "gap")},
        {"accel": 0.0, "speed": "set_speed", "lead": "set_speed", "gap": "first_gap"},
        steps=100,
    ),
    _traffic,
    "gap_next",
    "below",
)
_EXAMPLE = dataclasses.replace(CAR, field=functools.partial(_traffic, closest=1.05, hardest=7.0))
EXAMPLE_GAP, _EXAMPLE_ROWS = 2.0, 5_000  # m


def example_study(seed: int = 0) -> Study:
    return draw_study(_EXAMPLE, EXAMPLE_GAP, whole_number(seed, "seed", 0), _EXAMPLE_ROWS)


def car_following(seed: int = 0) -> Problem:
    """A made-up closed loop: a car follows one that brakes to rest, and fails if the gap falls below 2 m.

    Its controller and motion are exact. Its brake is slower than the model, and has a bench of 100 rows.
    """
    system, models = ({n: (real and e.real) or e.model for n, e in CAR.parts.items()} for real in (True, False))
    return Problem(example_study(seed), float(np.mean(real_values(_EXAMPLE) < EXAMPLE_GAP)), system, models)  # type: ignore[arg-type]
