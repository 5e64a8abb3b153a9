"""Components that share a bench are one part, used several times. Its errors add up, and do not average out."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from dpjax.system import columns
from dpjax.system.study import Study

SYSTEMS = 256  # plausible ones that are drawn, besides the central one, which has the index 0
STREAM = 0  # of all draws. No seed takes its place, so that none can be tried for a lower bound
_BITS = 30
_NORMALS = 4_096  # per system and curve. Operating points that are so many apart share one


def spread_evenly(rng: np.random.Generator, count: int, width: int) -> np.ndarray:
    """[count, width] uniform numbers that fill their cube more evenly than chance: Sobol's, with a digital shift."""
    points = qmc.Sobol(width, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())[:count]
    return (((points * 2**_BITS).astype(int) ^ rng.integers(2**_BITS, size=width)) + 0.5) / 2**_BITS


class Part(NamedTuple):
    """The source of a part's draws."""

    study: Study
    uses: tuple[str, ...]  # the components
    points: np.ndarray  # [bench rows], numbers for their operating points that all of those agree on

    def stream(self, purpose: str) -> np.random.Generator:
        return self.study.generator(STREAM, self.uses[0], f"{purpose} ")

    def normals(self, purpose: str, points: np.ndarray) -> np.ndarray:
        """[systems, points]"""
        drawn = self.stream(purpose).standard_normal((min(points.max() + 1, _NORMALS), SYSTEMS))
        return np.pad(drawn[points % _NORMALS].T, ((1, 0), (0, 0)))

    def quantiles(self, purpose: str) -> np.ndarray:
        """[systems], evenly spread from 0 to 1."""
        return (np.append(SYSTEMS / 2, self.stream(f"size of {purpose}").permutation(SYSTEMS)) + 0.5) / SYSTEMS


def parts_of(study: Study) -> dict[str, Part]:
    """By component. Two share a bench if most rows of the smaller one are also rows of the other."""
    rows: dict[str, Counter] = {}
    groups: list[list[str]] = []
    for name, bench in study.benches.items():
        inputs = study.inputs_of(name)
        table = np.hstack([inputs, columns.stack(bench, study.outputs_of(name))]) + 0.0
        own = rows[name] = Counter((inputs.shape[1], row.tobytes()) for row in table)
        for group in groups:
            if {name, group[0]} <= set(study.measured) and 2 * (own & rows[group[0]]).total() > min(
                own.total(), rows[group[0]].total()
            ):
                group.append(name)
                break
        else:
            groups.append([name])
    found: dict[str, Part] = {}
    for group in groups:
        tables = [study.inputs_of(name) + 0.0 for name in group]
        points = np.unique(np.concatenate(tables), axis=0, return_inverse=True)[1].ravel()
        pieces = np.split(points, np.cumsum([len(each) for each in tables])[:-1])
        found |= {name: Part(study, tuple(group), piece) for name, piece in zip(group, pieces, strict=True)}
    return found
