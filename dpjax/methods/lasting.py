"""What a result says of errors that last: of its benches' units, slow noise, sweeps and averaged rows."""

from collections.abc import Iterator

import numpy as np

from dpjax.support.sentences import Note
from dpjax.surrogates.drawing import signal_of_columns
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.regression import Regression
from dpjax.system.study import bench_place

_NOTABLE = 0.5  # times the white noise, from which slow noise gets a warning


def unit_notes(fitted: Fitted) -> Iterator[Note]:
    study, measured_only = fitted.study, []
    for name, component in study.components.items():
        spread, units = component.spread or {}, study.remarks[bench_place(name)].units
        refuted = _refuted(fitted, name) if name in fitted.components else {}
        for signal in (signal for signal in spread if signal not in refuted):
            yield Note("spread", component=name, signal=signal, size=spread[signal])
        if units > 1:
            yield Note("grouped", component=name, units=units)
        elif not component.exact and not set(study.outputs_of(name)) <= set(spread):
            measured_only.append(name)
    if names := [name for name, part in fitted.parts.items() if part.surrogate.units]:
        yield Note("normal_units", components=names)
    if measured_only:
        yield Note("measured_units", components=measured_only, all=measured_only == study.measured)


def assumptions(fitted: Fitted) -> Iterator[Note]:
    """Of the methods that give a confidence."""
    yield from unit_notes(fitted)
    averaged = {name: fitted.study.remarks[bench_place(name)].averaged for name in fitted.components}
    if single := [name for name, readings in averaged.items() if readings == 1]:
        yield Note("single_readings", components=single)
    for name in (name for name in averaged if name not in single):
        yield from (Note("averaged", component=name, readings=averaged[name]), Note("like_means", component=name))
    for name, own in fitted.components.items():
        if own.sweep is not None:
            yield Note("tested_sweep" if own.sweep.is_tested else "one_sweep", component=name, signal=own.sweep.signal)


def _refuted(fitted: Fitted, name: str) -> dict[str, float]:
    """By signal, the deviation between its units."""
    signals = signal_of_columns(fitted.study, name)
    return {signals[column]: deviation for column, deviation in fitted.components[name].lasting.refuted.items()}


def _notable_memory(regression: Regression, step: float) -> float | None:
    """Of slow noise, in rows. None if it is small beside the white noise, or is the rounding to a sensor's `step`."""
    (measured, scaling, *_), lasting = regression.training, regression.hyperparameters.lasting
    if lasting is None or not measured.has_slow_noise:
        return None
    rounding = step * np.mean(scaling.output.derivative(measured.values)) / scaling.unit
    least = _NOTABLE * max(float(np.exp(regression.hyperparameters.noise)), float(rounding))
    return max(float(np.exp(lasting.memory)), 1.0) if np.exp(lasting.slow) > least else None


def findings(fitted: Fitted) -> Iterator[Note]:
    study = fitted.study
    for name, own in fitted.components.items():
        for signal, deviation in _refuted(fitted, name).items():
            stated = (study.components[name].spread or {})[signal]
            yield Note("wider_than_stated", component=name, signal=signal, stated=stated, measured=deviation)
        labels = study.labels(study.outputs_of(name))
        if own.drifting:
            yield Note("drift", component=name, signals=[labels[column] for column in own.drifting])
        for column, regression, _ in own.tested:
            if memory := _notable_memory(regression, own.steps.get(column, 0.0)):
                yield Note("slow_noise", component=name, signal=labels[column], rows=memory)
