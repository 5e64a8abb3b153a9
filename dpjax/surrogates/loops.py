"""What a fit needs for a loop: the scale of its state, and polynomials in place of its sample paths."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from dpjax.simulator.steady import SETTLED
from dpjax.simulator.types import Feedback, Persistence
from dpjax.support.arrays import columns_of
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.fitted import ComponentFit, Fitted
from dpjax.surrogates.polynomials import standing_in
from dpjax.surrogates.sensors import SOURCES, offset_sizes, sensors_of
from dpjax.surrogates.streams import STREAM, SYSTEMS, spread_evenly
from dpjax.system import columns
from dpjax.system.simulating import feedback_of
from dpjax.system.study import Study

_BOX_POINTS = 2_048
_MARGIN = 0.03  # of a bench's range, by which the box passes each of its ends
_ROUNDING = 1e-9  # of the largest signal: the least scale, which serves a state that settles at 0
_SINGLE_ROUNDING = 2e-6  # of a state's size: the distance to a root that float32 can still show, at a gain of 0.97


def _spread(values: np.ndarray) -> np.ndarray:
    """Of the middle half, where that varies. A few runs that grow large must not make all others look settled."""
    middle = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0)
    return np.where(middle > 0, middle, columns.spread(np.median(values, axis=0, keepdims=True)))


def _memory(parts: Sequence[ComponentPart], fits: Sequence[ComponentFit | None]) -> Persistence | None:
    """A unit stays for a whole run, and slow noise goes from step to step as it did from row to row."""
    shares, correlations = np.zeros((2, SYSTEMS + 1, parts[-1].noises.stop))
    for part, own in zip(parts, fits, strict=True):
        if units := part.surrogate.units:
            shares[:, part.noises[-units.normals :]] = correlations[:, part.noises[-units.normals :]] = 1.0
        for column, memory in own.lasting.memories.items() if own else ():
            shares[:, part.noises[column]], correlations[:, part.noises[column]] = memory
    return Persistence(shares, correlations) if shares.any() else None


def feedback_in(study: Study, parts: Sequence[ComponentPart], fits: Mapping[str, ComponentFit]) -> Feedback | None:
    if (loop := study.loop) is None:
        return None
    fed_back = [
        next(own[output] for own in study.benches.values() if output in own) for output in loop.feedback.values()
    ]
    largest = max(np.abs(values).max() for values in (*fed_back, *study.field.values())) or 1.0
    scale = np.maximum(np.concatenate([_spread(values) for values in fed_back]), _ROUNDING * largest)
    if any(map(study.is_in_single_precision, study.components)):
        sizes = np.concatenate([np.median(np.abs(values), axis=0) for values in fed_back])
        scale = np.maximum(scale, _SINGLE_ROUNDING / SETTLED * sizes)
    offsets = [
        offset_sizes(study, SOURCES, [start]) if isinstance(start, str) else np.zeros((len(sensors_of(study)), 1))
        for start in loop.start.values()
    ]
    memory = _memory(parts, [fits.get(name) for name in study.components]) if loop.steps else None
    return dataclasses.replace(feedback_of(loop, study.in_time, scale, largest, np.hstack(offsets)), memory=memory)


def with_polynomials(fitted: Fitted, name: str, part: ComponentPart) -> ComponentPart:
    """Wherever one is true to a quantity's paths. A quantity that depends on another output keeps those."""
    if part.bench is None or part.surrogate.outcomes or not part.surrogate.quantities:
        return part
    (low, high), rng = part.bench.domain.ranges, fitted.study.generator(STREAM, name, "box ")
    # More points lie near the edges, where a polynomial errs most.
    places = (1 + 2 * _MARGIN) * np.sin(np.pi * (spread_evenly(rng, _BOX_POINTS, len(low)) - 0.5))
    try:
        inputs = columns_of((low + high) / 2 + places[None] * (high - low) / 2)
        regressors = part.surrogate.regressors_at(inputs, len(part.noises))
    except Exception:  # no run need ever go to those points, and there a model may fail in any way
        return part
    quantities = []
    for quantity, regression, nodes in zip(
        part.surrogate.quantities, fitted.regressions(name), regressors, strict=True
    ):
        paths = quantity.paths
        if len(nodes.inputs) == len(inputs) and paths.spikes is None:
            where = regression.locate(*nodes.as_rows())
            polynomial = standing_in(nodes, where, *paths.of_all(*nodes), np.sqrt(regression.moments(where)[1]))
            paths = dataclasses.replace(paths, polynomial=polynomial)
        quantities.append(dataclasses.replace(quantity, paths=paths))
    return dataclasses.replace(part, surrogate=dataclasses.replace(part.surrogate, quantities=tuple(quantities)))
