"""What a loop does on its way: in the plausible systems, and by the models alone."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from dpjax.evidence.leeway import Chances
from dpjax.methods.interface import FAN, Course
from dpjax.methods.smooth.carrying import Carrier
from dpjax.methods.smooth.looping import Looped, carrier_of
from dpjax.methods.smooth.models import Fitter, Model
from dpjax.methods.smooth.outputs import CENTRAL
from dpjax.methods.smooth.parts import SYSTEMS
from dpjax.methods.smooth.response import Response
from dpjax.methods.smooth.screening import Screening
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.copies import restated
from dpjax.system.use import typical_rows

_RUNS, _FIRST_RUNS = 4_000, 300  # in a fan or the models' rate, and on which the way to a steady state is looked at
_FIRST_PASSES = 30


def _runs(carrier: Carrier, count: int) -> tuple[Table, Chances]:
    field, rng = typical_rows(carrier.study.whole_field, carrier.study.use, count), named_generator(0, "course")
    return field, carrier.chances(rng.standard_normal((1, columns.row_count(field), carrier.width)))


def by_models(carrier: Carrier, fit: Mapping[str, Fitter]) -> Carrier:
    """The loop as the simulation has it: each model is taken for the part itself."""
    study, responses = carrier.study, {}
    plain = {name: dataclasses.replace(each, calibrated=False) for name, each in study.components.items()}
    for name, each in carrier.responses.items():
        model = each.model
        if model.source != "function":
            model = Model.of(restated(study, components=plain), name, 1, fit[name])[0]
            model = model.drawn(set(range(each.measured.shape[1])), each.part)
        responses[name] = Response(each.bench, each.measured, each.worth, each.part, model, [], {}, {}, [])
    exact = {name: dataclasses.replace(each, exact=True) for name, each in plain.items()}
    remarks = {place: each._replace(accuracy={}) for place, each in study.remarks.items()}
    return carrier_of(restated(study, components=exact, remarks=remarks, shared_noise=[]), responses)


def failing(carrier: Carrier) -> np.ndarray:
    """For some of the field's rows, in the central system."""
    return np.any(carrier.margins_in(*_runs(carrier, _RUNS), CENTRAL.numbers, np.ones(1))[0, 0] < 0, axis=-1)


def _fan(carrier: Carrier, departing: bool) -> Table:
    assert isinstance(carrier, Looped)
    field, chances = _runs(carrier, _RUNS)
    rows, signals = np.arange(columns.row_count(field)), carrier.study.failure.signals
    index = np.stack([0 * rows, 1 + rows % SYSTEMS])[: 1 + departing, None]
    passes = carrier.passes(field, chances, index, np.ones(len(index)), with_twins=False)
    found = [[np.quantile(carried.signals[name][-1], FAN) for name in signals] for carried, _ in passes]
    return dict(zip(signals, np.moveaxis(np.array(found), 1, 0), strict=True))


def course(carrier: Carrier, simulation: Carrier) -> Course:
    """Each run goes through another of the plausible systems."""
    return Course(_fan(carrier, True), _fan(simulation, False))


def assumptions(carrier: Carrier) -> Iterator[str]:
    if not isinstance(carrier, Looped):
        return
    study, loop = carrier.study, carrier.loop
    yield Note("loop_in_time" if loop.steps else "steady_loop", feedback=loop.feedback, steps=loop.steps)
    yield from (Note("logged_bench", component=name, **each._asdict()) for name, each in study.pairings.items() if each)
    if not loop.steps:
        first = itertools.islice(
            carrier.passes(*_runs(carrier, _FIRST_RUNS), CENTRAL.numbers, np.ones(1)), _FIRST_PASSES
        )
        outside = [[carrier.gaps(each, name).max(axis=-1).ravel() >= 0 for name in study.measured] for each, _ in first]
        left = np.any(np.any(outside, axis=0) & ~np.array(outside[-1], bool), axis=-1) if study.measured else []
        if names := list(itertools.compress(study.measured, left)):
            yield Note("way_unseen", components=names)


def findings(central: Screening, steps: int) -> Iterator[str]:
    if central.unsettled:
        yield Note("diverged" if steps else "unsettled_runs", share=central.unsettled)
    for name, shares in central.left_at.items() if steps else ():
        if shares.any():
            first, half = np.searchsorted(np.cumsum(shares), [0, shares.sum() / 2], "right")
            yield Note("left_in_time", component=name, share=shares.sum(), first=first, half=half, steps=steps)
