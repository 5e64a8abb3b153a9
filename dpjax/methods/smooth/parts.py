"""Components that share a bench are one part, used several times. Its errors add up, and do not average out."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dpjax.system import columns
from dpjax.system.study import Study


class Part(NamedTuple):
    uses: tuple[str, ...]  # the components
    points: np.ndarray  # [bench rows], numbers for their operating points that all of those agree on


def parts_of(study: Study) -> dict[str, Part]:
    """By component. Two share a bench if most rows of the smaller one are also rows of the other."""
    rows, groups = {}, []  # type: ignore[var-annotated]
    for name, bench in study.benches.items():
        table = np.hstack([study.inputs_of(name), columns.stack(bench, study.outputs_of(name))]) + 0.0
        own = rows[name] = Counter((study.inputs_of(name).shape[1], row.tobytes()) for row in table)
        for group in groups:
            if 2 * (own & rows[group[0]]).total() > min(own.total(), rows[group[0]].total()):
                group.append(name)
                break
        else:
            groups.append([name])
    found = {}
    for group in groups:
        inputs = [study.inputs_of(name) + 0.0 for name in group]
        points = np.unique(np.concatenate(inputs), axis=0, return_inverse=True)[1].ravel()
        pieces = np.split(points, np.cumsum([len(each) for each in inputs])[:-1])
        found |= {name: Part(tuple(group), piece) for name, piece in zip(group, pieces, strict=True)}
    return found
