"""A study's stated inputs: what was drawn of them, and further rows at chosen scores."""

import numpy as np

from dpjax.system import categories, columns
from dpjax.system.columns import Table
from dpjax.system.parameters import with_columns
from dpjax.system.study import Study


def field_at(study: Study, scores: np.ndarray) -> Table:
    """Rows like the field's, for `scores` [rows, stated inputs]. A level that no table has lies off every bench."""
    assert study.copula is not None
    table = with_columns(study.copula(scores), study.parameters)
    table |= {name: columns.labelled(table[name], name, "field") for name in table if name in study.levels}
    table = categories.encoded(study.embedded(table, "field"), study.levels)
    return table | {name: np.nan_to_num(table[name], nan=2.0) for name in table if name in study.levels}


def drawn_summary(study: Study) -> dict[str, list[float]]:
    """The mean, the deviation, the lowest and the highest value of each drawn quantity."""
    names = [name for name in study.stated_inputs if name not in (*study.levels, *study.series)]
    drawn = (each for name in names for each in study.whole_field[name].reshape(-1, study.simulation[name].shape[1]).T)
    found = ([float(of(each)) for of in (np.mean, np.std, np.min, np.max)] for each in drawn)
    return dict(zip(study.labels(names), found, strict=True))
