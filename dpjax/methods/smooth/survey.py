"""The whole field carried through the graph once, and reduced to what the bound and its tuning need."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpjax.evidence.advice import worth_measuring
from dpjax.evidence.features import evenly
from dpjax.methods.smooth.carrying import Carried, Visit, blocks_of, carry
from dpjax.methods.smooth.margins import fails_throughout
from dpjax.methods.smooth.reach import Reach
from dpjax.methods.smooth.response import Response
from dpjax.results.records import Gap
from dpjax.system.columns import named_generator
from dpjax.system.study import Study

# A short field is repeated to this many rows, so that the draws of the noise add little error of their own.
_LEAST_ROWS = 10_000
_BLOCK_ROWS, _BLOCK_CELLS = 20_480, 20_000_000  # the second bounds rows × signals × components, and so the memory
_JUDGED_ROWS = 4_000  # from which a bench's reach is judged
WIDEST = 4.0  # the largest factor on the envelopes that is followed


class Survey(NamedTuple):
    """Rows that fail, that are uncovered, or whose margin is above `WIDEST` are only counted."""

    rows: int
    failing: int  # at the centre of their intervals
    surely_failing: int  # throughout them
    uncovered: int
    margins: np.ndarray  # [contested rows]
    shares: np.ndarray  # [contested rows, components]
    visits: dict[str, Visit]  # of the contested rows
    gaps: dict[str, list[Gap]]  # largest first
    outside: dict[str, int]  # the uncovered rows, by the first bench that they leave
    first: Carried  # one block in full, which is spread through the field


def _note_gaps(found: dict[tuple[int, int], np.ndarray], visit: Visit) -> None:
    """Per gap, the number of rows, then the lowest and the highest value of each input."""
    for axis, gaps in enumerate(visit.gaps.T):
        for gap in np.unique(gaps[gaps >= 0]):
            points = visit.inputs[gaps == gap]
            count, low, high = found.get((axis, gap), (0, points[0], points[0]))
            extents = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))
            found[axis, gap] = np.stack([np.full(points.shape[1], len(points)) + count, *extents])


def _gaps(found: Mapping[tuple[int, int], np.ndarray], labels: list[str], rows: int) -> list[Gap]:
    gaps = []
    for (axis, _), (count, low, high) in sorted(found.items()):
        named = range(len(labels)) if axis == len(labels) else [axis]
        gaps.append(Gap({labels[i]: (float(low[i]), float(high[i])) for i in named}, float(count[0] / rows)))
    return sorted(gaps, key=lambda gap: -gap.share)


def survey_field(study: Study, responses: Mapping[str, Response], confidence: float, seed: int) -> Survey:
    tests, reaches = sum(each.bench.shape[1] for each in responses.values()), {}

    def reach_for(name: str, arriving: np.ndarray) -> Reach:
        if name not in reaches:
            reaches[name] = Reach(responses[name].bench, evenly(arriving, _JUDGED_ROWS), tests)
        return reaches[name]

    size = int(np.clip(_BLOCK_CELLS // (tests * len(responses)), 1_000, _BLOCK_ROWS))
    noisy = not all(each.frame.exact for response in responses.values() for each in response.envelopes)
    copies = max(_LEAST_ROWS // study.whole_field_rows, 1) if noisy else 1
    rng, counts, kept, first = named_generator(seed, "noise"), np.zeros(4, int), [], None
    found: dict[str, dict[tuple[int, int], np.ndarray]] = {name: {} for name in responses}
    outside = dict.fromkeys(responses, 0)
    for block in blocks_of(study.whole_field, copies, size):
        carried = carry(study, responses, reach_for, block, confidence, rng)
        first, covered = first or carried, ~carried.uncovered
        fails = study.failure.fails({name: carried.signals[name].centre for name in study.failure.signals})
        surely = fails & fails_throughout(study.failure, carried.signals)
        counts += len(covered), np.sum(fails & covered), np.sum(surely & covered), np.sum(~covered)
        contested = covered & ~fails & (carried.margins < WIDEST)
        visits = {
            name: Visit(each.inputs[contested], each.model[contested], each.gaps[:0])
            for name, each in carried.visits.items()
        }
        kept.append((carried.margins[contested], carried.shares[contested], visits))
        for name, visit in carried.visits.items():
            _note_gaps(found[name], visit)
            outside[name] += int(np.sum(visit.gaps.max(axis=1) >= 0))
    margins, shares, each_visits = zip(*kept, strict=True)
    visits = {
        name: Visit(*map(np.concatenate, zip(*(v[name] for v in each_visits), strict=True))) for name in responses
    }
    labels = {name: study.labels(study.components[name].inputs) for name in responses}
    gaps = {
        name: [worth_measuring(study, name, gap) for gap in _gaps(found[name], labels[name], counts[0])]
        for name in responses
    }
    assert first is not None
    return Survey._make([*counts.tolist(), *map(np.concatenate, (margins, shares)), visits, gaps, outside, first])
