"""F_max along one input or parameter. Each value is a bound of its own, on the real use that has it.

So the inputs that go with it in real use move along.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dpjax.errors import InputError, choice
from dpjax.methods.forecasting import is_stepped
from dpjax.methods.smooth.analysis import Analysis
from dpjax.methods.smooth.runs import use_of
from dpjax.surrogates.fit import at_other_values
from dpjax.surrogates.fitted import Fitted
from dpjax.system.columns import Table
from dpjax.system.copies import given_score
from dpjax.system.study import Study
from dpjax.system.use import Use

_POINTS = 9
_ROWS, _BINS = 500, (2, 10)  # in each bin of a measured input, within these numbers of bins
_TAIL = 0.005  # of a stated input, beyond its first and last value
_DRAWS = 20_000  # at each of those values
_EFFORT = 0.25  # of that for a bound


class _Slice(NamedTuple):
    low: float | str
    high: float | str
    fitted: Fitted  # the systems, in the real use there
    part: float = 1 / _POINTS  # of real use, that it stands for


def check_input(study: Study, name: str) -> None:
    choice(name, study.graph.field, "input for 'by':")
    if name in study.parameters and not study.parameters[name].range:
        raise InputError(f"by: the parameter {name!r} has no range. Give it one.")
    if name not in study.levels and study.whole_field[name].shape[1] > 1:
        raise InputError(f"by: {name!r} has several values per row. Name an input that has one.")


def _of_parameter(fitted: Fitted, name: str) -> Iterator[_Slice]:
    low, high = fitted.study.parameters[name].range or ()
    for value in np.linspace(low, high, _POINTS).tolist():
        yield _Slice(value, value, at_other_values(fitted, {name: value}))


def _of_distribution(fitted: Fitted, name: str) -> Iterator[_Slice]:
    study, drawn = fitted.study, np.sort(fitted.study.whole_field[name][:, 0])
    for value in np.linspace(np.quantile(drawn, _TAIL), np.quantile(drawn, 1 - _TAIL), _POINTS):
        score = ndtri((np.searchsorted(drawn, value) + 0.5) / (len(drawn) + 1))
        given = given_score(study, name, score, min(_DRAWS, len(drawn)))
        value = float(given.whole_field[name][0, 0])
        yield _Slice(value, value, fitted._replace(study=given))


def _of_rows(fitted: Fitted, name: str) -> Iterator[_Slice]:
    study, (rows, shares) = fitted.study, use_of(fitted.study)
    values = study.whole_field[name][rows]
    keys = values.argmax(axis=1) if name in study.levels else values[:, 0]
    if name not in study.levels and not is_stepped(values)[0]:
        levels = np.linspace(0, 1, int(np.clip(len(rows) // _ROWS, *_BINS)) + 1)[1:-1]
        keys = np.searchsorted(np.quantile(keys, levels, weights=shares, method="inverted_cdf"), keys)
    for key in np.unique(keys):
        own = keys == key
        low, high = (
            [study.levels[name][key]] * 2
            if name in study.levels
            else (float(values[own].min()), float(values[own].max()))
        )
        part = shares[own].sum()
        yield _Slice(low, high, fitted.on_rows(Use(rows[own], shares[own] / part)), part)


def along(analysis: Analysis, name: str) -> Table:
    """Its columns are "from", "to" and "f_max". The first two are equal where a bound is of a single value."""
    study, slices = analysis.fitted.study, _of_rows
    if name in study.parameters:
        slices = _of_parameter
    elif study.copula is not None and name not in study.levels and not is_stepped(study.whole_field[name])[0]:
        slices = _of_distribution
    rows = [
        (own.low, own.high, min(analysis.f_max_in(own.fitted, _EFFORT, own.part), 1.0))
        for own in slices(analysis.fitted, name)
    ]
    return dict(zip(("from", "to", "f_max"), map(np.array, zip(*rows, strict=True)), strict=True))
