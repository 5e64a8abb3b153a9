"""The sensors that have a stated accuracy. Each has one column of `Runs.offsets`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpjax.system.study import SYSTEM_TESTS, Study, bench_place

SOURCES = ("field", SYSTEM_TESTS)  # the tables in which runs' inputs are read. A run has the offsets of one of them


class Sensor(NamedTuple):
    place: str  # its table
    signal: str
    axis: int
    accuracy: float


def sensors_of(study: Study) -> list[Sensor]:
    return [
        Sensor(place, signal, axis, accuracy)
        for place in (*SOURCES, *map(bench_place, study.measured))
        if place in study.remarks
        for signal, accuracy in study.remarks[place].accuracy.items()
        for axis in range(study.simulation[signal].shape[1])
    ]


def offset_sizes(study: Study, places: Sequence[str], signals: Sequence[str]) -> np.ndarray:
    """[sensors, columns]: how far each sensor of these tables can move each column of these signals."""
    own = [(signal, axis) for signal in signals for axis in range(study.simulation[signal].shape[1])]
    sizes = [
        [sensor.accuracy * (sensor.place in places and column == sensor[1:3]) for column in own]
        for sensor in sensors_of(study)
    ]
    return np.reshape(sizes, (-1, len(own))).astype(float)


def to_readings(study: Study, name: str) -> np.ndarray:
    """From the signals that reach a component to what its bench would read of them."""
    inputs, fed_back = study.components[name].inputs, study.loop.feedback if study.loop else {}
    is_read = [signal in study.graph.inputs and signal not in fed_back for signal in inputs]
    from_source = np.repeat(is_read, [study.simulation[signal].shape[1] for signal in inputs])
    return offset_sizes(study, [bench_place(name)], inputs) + offset_sizes(study, SOURCES, inputs) * from_source
