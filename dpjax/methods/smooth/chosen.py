"""What a bound adds where a search has chosen the design.

A search fits a design to the field rows that it sees, so those understate how often that design fails. It gets only
some, and the bound must also hold on the others alone. It also goes where the benches' fit is too kind, for which the
envelopes are widened. See design/optimism.py.
"""

from collections.abc import Iterator

import numpy as np

from dpjax.diagnostics.dependence import column_sizes, least_of
from dpjax.diagnostics.features import evenly
from dpjax.methods.smooth.analysis import Analysis
from dpjax.methods.smooth.runs import use_of
from dpjax.support.sentences import Note
from dpjax.surrogates.streams import STREAM
from dpjax.system import columns
from dpjax.system.columns import named_generator
from dpjax.system.study import Study
from dpjax.system.use import Use

SEARCHED = 0.25  # of the rows
_LEAST_PIECES = 8  # into which a log is cut, however slow it is
_COLUMNS = 8  # of a vector or a series, in which a log's pace is judged


def _pieces(study: Study) -> np.ndarray:
    """For each field row, its piece. Rows that hang together, in a group or in a stretch of a log, share one."""
    remarks, rows = study.remarks["field"], study.whole_field_rows
    if remarks.groups is not None and remarks.units >= 1 / SEARCHED:
        return np.asarray(columns.first_rows(remarks.groups[:, None]))
    measured = [name for name in study.sampled_inputs if name not in study.stated_inputs]
    if remarks.complete or not measured:
        return np.arange(rows)
    judged = np.hstack([evenly(study.whole_field[name].T, _COLUMNS).T for name in measured])
    independent = least_of(column_sizes(judged, [""] * judged.shape[1], remarks)).rows
    return np.arange(rows) // int(np.clip(2 * rows / independent - 1, 1, max(rows // _LEAST_PIECES, 1)))


def split(study: Study) -> tuple[Use, Use] | None:
    """The search's rows, and the held-out ones.

    None where the search needs none of the bound's, since it can draw its own. And for a complete field, which is no
    sample.
    """
    if study.copula is not None or (study.remarks["field"].complete and not study.stated_inputs):
        return None
    rows, shares = use_of(study)
    pieces, piece_of = np.unique(_pieces(study)[rows], return_inverse=True)
    if len(pieces) < 2:
        return None
    is_searched = named_generator(STREAM, "held out").permutation(len(pieces))[piece_of] < SEARCHED * len(pieces)
    searched, held_out = (Use(rows[own], shares[own] / shares[own].sum()) for own in (is_searched, ~is_searched))
    return searched, held_out


def allowance(analysis: Analysis, optimism: float) -> float:
    """What F_max adds for both."""
    parts, margins, by_fit = split(analysis.fitted.study), analysis.survey.margins, 0.0
    by_rows = analysis.f_max_in(analysis.fitted.on_rows(parts[1])) - analysis.floor if parts else 0.0
    if optimism and margins.size:
        by_fit = analysis.with_wider_envelopes(margins, 1 + optimism) - analysis.with_wider_envelopes(margins, 1.0)
    return min(max(by_rows, 0.0) + max(by_fit, 0.0), max(1 - analysis.floor, 0.0))


def assumptions(study: Study, optimism: float | None) -> Iterator[Note]:
    if optimism is not None and split(study):
        yield Note("held_out", share=SEARCHED)
    if optimism:
        yield Note("optimism", share=optimism)
