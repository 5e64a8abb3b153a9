"""A made-up design to choose: the fins and the fan of a heat sink."""

import numpy as np

from dpjax.errors import whole_number
from dpjax.problems.build import Problem
from dpjax.problems.loops import Part, hypercube
from dpjax.problems.sink_model import sink
from dpjax.support.randomness import seeded
from dpjax.system.columns import named_generator
from dpjax.system.component import Component
from dpjax.system.failure import Failure
from dpjax.system.parameters import Parameter, values_of
from dpjax.system.study import Study

LIMIT = 60.0  # °C
USE = {"power": (40.0, 4.0), "air": (25.0, 4.0)}  # each is normal, with this mean and deviation
PARAMETERS = {"fins": Parameter(1.5, (1.0, 4.0), 3.0), "flow": Parameter(1.0, (0.3, 3.0), 2.0)}
_BENCH_ROWS, _FIELD_ROWS, _TRUTH_ROWS = 60, 10_000, 1_000_000


def _real_sink(power: np.ndarray, air: np.ndarray, fins: np.ndarray, flow: np.ndarray) -> np.ndarray:
    return air + power * (0.25 + 1 / (fins**0.8 * (0.4 + np.sqrt(flow))))


SINK = Part(
    ["power", "air", "fins", "flow"],
    ["heat"],
    sink,
    _real_sink,
    0.5,
    ((20.0, 60.0), (5.0, 45.0), (1.0, 4.0), (0.3, 3.0)),
)


def _use(rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
    return {name: rng.normal(*law, rows) for name, law in USE.items()}


def heat_sink(seed: int = 0) -> Problem:
    """A made-up heat sink with two parameters, which is too hot at their stated values. Its model is too kind."""
    seed, rng = whole_number(seed, "seed", 0), seeded(0)
    bench = hypercube(SINK, _BENCH_ROWS, named_generator(seed, "bench"))
    component = Component("sink", SINK.inputs, SINK.outputs, bench, model=sink)
    field = _use(named_generator(seed, "field"), _FIELD_ROWS)
    study = Study([component], Failure("heat", above=LIMIT), field=field, parameters=PARAMETERS)
    inputs = [*_use(rng, _TRUTH_ROWS).values(), *map(np.array, values_of(PARAMETERS).values())]
    truth = float(np.mean(SINK.measured(inputs, rng.standard_normal(_TRUTH_ROWS)) > LIMIT))
    return Problem(study, truth, {"sink": _real_sink}, {"sink": sink})
