"""From where a few field rows lie to a range that is worth taking to the rig."""

import dataclasses

import numpy as np

from dpjax.evidence.regression import MOST_LEVELS
from dpjax.evidence.taming import bulk
from dpjax.results.records import Gap
from dpjax.system.study import Study

_WORTHWHILE = 0.2  # of the span of the bench's bulk. The next field rows will not lie where these few did
_DIGITS = 9


def least_values(study: Study, component: str) -> np.ndarray:
    """Per input. A signal that no table shows below 0 probably cannot go there, unless its limits say so."""
    found, tables = [], (*study.benches.values(), study.whole_field)
    for name in study.components[component].inputs:
        values = [table[name].reshape(-1, study.simulation[name].shape[1]) for table in tables if name in table]
        negative = np.any([each.min(axis=0) < 0 for each in values], axis=0)
        found.append(np.where(negative | (name in study.limits), -np.inf, 0.0))
    return np.concatenate(found)


def worth_measuring(study: Study, component: str, gap: Gap) -> Gap:
    """A narrow range grows to a worthwhile width: from the bench's end outward, or else to both sides."""
    inputs = study.components[component].inputs
    benches = dict(zip(study.labels(inputs), study.inputs_of(component).T, strict=True))
    signals = {label: name for name in inputs for label in study.labels([name])}
    ranges = dict(gap.ranges)
    for label, (low, high) in gap.ranges.items():
        bench = benches[label]
        width = _WORTHWHILE * float(np.ptp(bulk(bench)))
        if high - low >= width or len(np.unique(bench)) <= MOST_LEVELS:
            continue
        if 0 < low - bench.max() < width / _WORTHWHILE:
            ends = bench.max(), max(high + width / 2, bench.max() + width)
        elif 0 < bench.min() - high < width / _WORTHWHILE:
            ends = min(low - width / 2, bench.min() - width), bench.min()
        else:
            ends = (low + high - width) / 2, (low + high + width) / 2
        # Benches end at round numbers, where the last digit of a power or a quotient must not decide.
        step = 10.0 ** np.floor(round(np.log10(width), _DIGITS) - 1)
        # A signal that has never been negative probably cannot be.
        least, most = study.limits.get(signals[label], (0.0 if min(low, bench.min()) >= 0 else -np.inf, np.inf))
        rounded = np.floor(round(ends[0] / step, _DIGITS)) * step, np.ceil(round(ends[1] / step, _DIGITS)) * step
        ranges[label] = float(min(max(rounded[0], least), low)), float(max(min(rounded[1], most), high))
    return dataclasses.replace(gap, ranges=ranges)
