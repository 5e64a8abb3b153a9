"""Drawing studies from known systems."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.errors import InputError, choice, finite_number, whole_number
from dpjax.problems.gaussian_process import fit_gaussian_process
from dpjax.problems.systems import SYSTEMS, Part, System, normal, uniform
from dpjax.support.randomness import seeded
from dpjax.system.columns import named_generator
from dpjax.system.component import Component
from dpjax.system.failure import Failure
from dpjax.system.study import Study

NAMES = tuple(SYSTEMS)
_TRUTH_ROWS = 1_000_000
_TRAINING_ROWS = 100
_RANGE_ROWS = 20_000

Models = Mapping[str, Callable[..., np.ndarray]]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A study, and what only its maker can know.

    Attributes:
        truth: The real system's failure probability.
        system: Component name -> the real component, as a function of its inputs.
        models: Component name -> its model, from which the simulation came.
    """

    study: Study
    truth: float
    system: Models = dataclasses.field(repr=False)
    models: Models = dataclasses.field(repr=False)


def run_system(system: System, rng: np.random.Generator, rows: int, biased: bool = False) -> dict[str, np.ndarray]:
    """Every signal of the real system."""
    samplers = {**system.inputs, **(system.biased if biased else {})}
    signals = {name: draw(rng, rows) for name, draw in samplers.items()}
    for part in system.parts.values():
        signals[part.output] = part.function(*(signals[name] for name in part.inputs))
    return signals


def _harmless_rows(system: System, rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
    """Real runs, each kept with probability 1 − u, where u is the quantile of its system output.

    The worst tenth of the field then makes up 1% of the bench, and the failing hundredth 0.01%.
    """
    pool = run_system(system, rng, 4 * rows + 200)
    quantiles = (np.argsort(np.argsort(pool["y"], kind="stable")) + 0.5) / len(pool["y"])
    kept = np.flatnonzero(rng.random(len(quantiles)) < 1 - quantiles)[:rows]
    return {name: values[kept] for name, values in pool.items()}


def _designed_rows(system: System, part: Part, rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
    """A Latin hypercube over the range that each of the component's inputs takes in many real runs.

    Where those inputs move together, as in Composite Four Branch, few of its rows lie where the field does.
    """
    runs, table = run_system(system, seeded(0), _RANGE_ROWS), {}
    for name in part.inputs:
        table[name] = runs[name].min() + np.ptp(runs[name]) * (rng.permutation(rows) + rng.random(rows)) / rows
    return table | {part.output: part.function(*table.values())}


def draw_problem(
    system: System,
    threshold: float,
    truth: float,
    seed: int,
    rows: tuple[int, int, int],
    *,
    models: Models | None = None,
    biased_input: bool = False,
    harmless_bench: bool = False,
    designed_bench: bool = False,
    stated_field: bool = False,
) -> Problem:
    """`rows` counts bench, field and simulation rows. Every table is an independent draw."""
    bench_rows, field_rows, simulation_rows = (whole_number(count, "a number of rows", 1) for count in rows)
    real = {name: part.function for name, part in system.parts.items()}
    models = {**real, **(models or {})}

    def draw_bench(name: str) -> dict[str, np.ndarray]:
        rng = named_generator(seed, f"bench {name}")
        if designed_bench:
            return _designed_rows(system, system.parts[name], rng, bench_rows)
        return (_harmless_rows if harmless_bench else run_system)(system, rng, bench_rows)

    components = [Component(n, p.inputs, [p.output], draw_bench(n), model=models[n]) for n, p in system.parts.items()]
    study = Study(
        components,
        Failure("y", above=threshold),
        simulation=run_system(system, named_generator(seed, "simulation"), simulation_rows, biased_input),
        field=functools.partial(run_system, system)
        if stated_field
        else run_system(system, named_generator(seed, "field"), field_rows),
        seed=seed * stated_field,
    )
    return Problem(study, truth, real, models)


def threshold_for(system: System, rate: float) -> float:
    return float(np.quantile(run_system(system, seeded(0), _TRUTH_ROWS)["y"], 1 - rate))


@functools.cache
def _threshold(name: str, rate: float) -> float:
    return threshold_for(SYSTEMS[name], rate)


def _predictor(model: Any) -> Callable[..., np.ndarray]:
    return lambda *inputs: model.predict(np.column_stack(inputs))


@functools.lru_cache(maxsize=64)
def _misfit_models(name: str, seed: int) -> Models:
    models = {}
    for component, part in SYSTEMS[name].parts.items():
        runs = run_system(SYSTEMS[name], named_generator(seed, f"training {component}"), _TRAINING_ROWS)
        inputs = np.column_stack([runs[signal] for signal in part.inputs])
        models[component] = _predictor(fit_gaussian_process(inputs, runs[part.output]))
    return models


def benchmark(
    name: str,
    *,
    misfit_model: bool = False,
    biased_input: bool = False,
    harmless_bench: bool = False,
    seed: int = 2349,
    bench_rows: int = 100,
    field_rows: int = 100,
    simulation_rows: int = 500,
    failure_rate: float = 0.01,
    designed_bench: bool = False,
    stated_field: bool = False,
) -> Problem:
    """One of the paper's systems, named in `NAMES`.

    Args:
        misfit_model: Simulate with Gaussian processes fitted to 100 further runs of each component.
        biased_input: Simulate on inputs shifted toward harmless outputs.
        harmless_bench: Draw the bench inputs off the field's distribution, toward harmless outputs.
        failure_rate: The truth. The threshold is that quantile of a million runs.
        designed_bench: Measure each component on a Latin hypercube over the range of its inputs.
        stated_field: Give the field as a distribution, in place of `field_rows` samples.
    """
    choice(name, NAMES, "problem")
    if not 0 < finite_number(failure_rate, "failure_rate") < 1:
        raise InputError(f"failure_rate is {failure_rate}. Give a fraction between 0 and 1.")
    if harmless_bench and designed_bench:
        raise InputError("a bench is either harmless or designed. Choose one.")
    return draw_problem(
        SYSTEMS[name],
        _threshold(name, failure_rate),
        failure_rate,
        whole_number(seed, "seed", 0),
        (bench_rows, field_rows, simulation_rows),
        models=_misfit_models(name, seed) if misfit_model else None,
        biased_input=biased_input,
        harmless_bench=harmless_bench,
        designed_bench=designed_bench,
        stated_field=stated_field,
    )


def linear_gaussian(
    *,
    field_shift: float = 0.0,
    model_offset: float = 0.0,
    seed: int = 0,
    bench_rows: int = 100,
    field_rows: int = 100,
    simulation_rows: int = 500,
) -> Problem:
    """y = x, failing above the 99% quantile of N(0, 1), from which bench and simulation inputs are drawn.

    Args:
        field_shift: The field is N(field_shift, 1).
        model_offset: The model is y = x + model_offset.
    """
    threshold, rng = float(ndtri(0.99)), seeded(seed)
    bench, field, simulated = (rng.standard_normal(rows) for rows in (bench_rows, field_rows, simulation_rows))
    unit = Component("unit", ["x"], ["y"], {"x": bench, "y": bench}, model=lambda x: x + model_offset)
    study = Study([unit], Failure("y", above=threshold), simulation={"x": simulated}, field={"x": field + field_shift})
    assert unit.model is not None
    return Problem(study, float(ndtr(field_shift - threshold)), {"unit": lambda x: x}, {"unit": unit.model})


_DRIVE = System(
    {
        "motor": Part(("load", "ambient"), "heat", lambda load, ambient: 400 * load**2 + 120 * load + 1.5 * ambient),
        "fan": Part(("ambient",), "airflow", lambda ambient: 8 + 3 * np.tanh((ambient - 20) / 12)),
        "housing": Part(
            ("heat", "airflow", "ambient"), "y", lambda heat, airflow, ambient: ambient + 0.45 * heat / np.sqrt(airflow)
        ),
    },
    {"load": lambda rng, rows: rng.beta(4, 4, rows), "ambient": normal(20, 7)},
    {"load": uniform(0.1, 0.8), "ambient": normal(18, 7)},
)


def example(seed: int = 0) -> Problem:
    """A made-up drive of motor, fan and housing, which fails when its temperature y passes 80 °C.

    Its motor model runs cool and its simulation assumes mild use, so the simulation is too hopeful.
    """
    threshold = 80.0
    truth = float(np.mean(run_system(_DRIVE, seeded(0), _TRUTH_ROWS)["y"] > threshold))
    cool = {"motor": lambda load, ambient: 330 * load**2 + 110 * load + 1.5 * ambient}
    return draw_problem(_DRIVE, threshold, truth, seed, (100, 100, 500), models=cool, biased_input=True)
