"""The random numbers from which plausible systems are drawn.

Components that share a bench are one kind of part, used several times. They share their numbers, so their errors add
up, and do not average out.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from dpjax.system import columns
from dpjax.system.study import Study

SYSTEMS = 256  # plausible ones that are drawn, besides the central one, which has the number 0
STREAM = 0  # of all draws. No seed takes its place, so that none can be tried for a lower bound
_BITS = 30
_NORMALS = 4_096  # per system and fit. Operating points that are so many apart share one


def spread_evenly(rng: np.random.Generator, count: int, width: int) -> np.ndarray:
    """[count, width] uniform numbers that fill their cube more evenly than chance: Sobol's, with a digital shift."""
    from scipy.stats import qmc  # slow to load, and the default method does without it

    points = qmc.Sobol(width, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())[:count]
    return (((points * 2**_BITS).astype(int) ^ rng.integers(2**_BITS, size=width)) + 0.5) / 2**_BITS


class Streams(NamedTuple):
    """Of one component."""

    study: Study
    sharing: tuple[str, ...]  # the components that have its bench, itself among them
    points: np.ndarray  # [bench rows], numbers for their operating points that all of those agree on

    def generator(self, purpose: str) -> np.random.Generator:
        return self.study.generator(STREAM, self.sharing[0], f"{purpose} ")

    def normals(self, purpose: str, points: np.ndarray) -> np.ndarray:
        """[systems, points]"""
        drawn = self.generator(purpose).standard_normal((min(points.max() + 1, _NORMALS), SYSTEMS))
        return np.pad(drawn[points % _NORMALS].T, ((1, 0), (0, 0)))

    def quantiles(self, purpose: str) -> np.ndarray:
        """[systems], evenly spread from 0 to 1."""
        return (np.append(SYSTEMS / 2, self.generator(f"size of {purpose}").permutation(SYSTEMS)) + 0.5) / SYSTEMS


def _sharing_a_bench(study: Study) -> list[list[str]]:
    """Two share one if most rows of the smaller table are also rows of the other."""
    groups: list[tuple[Counter, list[str]]] = []
    for name in study.measured:
        inputs = study.inputs_of(name)
        table = np.hstack([inputs, columns.stack(study.benches[name], study.outputs_of(name))]) + 0.0
        rows = Counter((inputs.shape[1], row.tobytes()) for row in table)
        for known, names in groups:
            if 2 * (rows & known).total() > min(rows.total(), known.total()):
                names.append(name)
                break
        else:
            groups.append((rows, [name]))
    return [names for _, names in groups]


def streams_of(study: Study) -> dict[str, Streams]:
    """By measured component."""
    streams: dict[str, Streams] = {}
    for names in _sharing_a_bench(study):
        tables = [study.inputs_of(name) + 0.0 for name in names]
        points = np.unique(np.concatenate(tables), axis=0, return_inverse=True)[1].ravel()
        pieces = np.split(points, np.cumsum([len(table) for table in tables])[:-1])
        streams |= {name: Streams(study, tuple(names), piece) for name, piece in zip(names, pieces, strict=True)}
    return streams
