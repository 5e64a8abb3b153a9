"""The random numbers from which plausible systems are drawn.

Components that share a bench are one kind of part, used several times. They share their numbers, so their errors add
up, and do not average out.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from dpjax.system import columns
from dpjax.system.study import Study

SYSTEMS = 256  # plausible ones that are drawn, besides the central one, which has the number 0
STREAM = 0  # of all a bound's draws. No seed takes its place, so that none can be tried for a lower bound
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
    outputs: tuple[int, ...]  # the same for its output columns
    stream: int = STREAM  # a search for a design takes another, and so may one side of a comparison

    def generator(self, purpose: str) -> np.random.Generator:
        return self.study.generator(self.stream, self.sharing[0], f"{purpose} ")

    def normals(self, purpose: str, points: np.ndarray) -> np.ndarray:
        """[systems, points]"""
        drawn = self.generator(purpose).standard_normal((min(points.max() + 1, _NORMALS), SYSTEMS))
        return np.pad(drawn[points % _NORMALS].T, ((1, 0), (0, 0)))

    def quantiles(self, purpose: str) -> np.ndarray:
        """[systems], evenly spread from 0 to 1."""
        return (np.append(SYSTEMS / 2, self.generator(f"size of {purpose}").permutation(SYSTEMS)) + 0.5) / SYSTEMS

    def spread_quantiles(self) -> np.ndarray:
        """[systems], of the units' spread."""
        return self._spread_and_first_mean()[:, 0]

    def mean_quantiles(self, column: int, mode: int) -> np.ndarray:
        """[systems], of the units' mean, in one mode of an output."""
        if (self.outputs[column], mode) == (0, 0):
            return self._spread_and_first_mean()[:, 1]
        return np.append(0.5, self.quantiles(f"units {self.outputs[column]} {mode}")[1:])

    def _spread_and_first_mean(self) -> np.ndarray:
        """These decide together, so the pairs are spread evenly too."""
        return np.vstack([[0.5, 0.5], spread_evenly(self.generator("spread of units"), SYSTEMS, 2)])


def _readings(study: Study, name: str) -> list[Counter]:
    """Per output column, each row's inputs in any order, with its reading."""
    inputs = np.sort(study.inputs_of(name), axis=1)
    outputs = columns.stack(study.benches[name], study.outputs_of(name))
    return [Counter(map(bytes, np.column_stack([inputs, column]) + 0.0)) for column in outputs.T]


def _matches(own: list[Counter], known: list[Counter]) -> dict[int, int]:
    """From own columns to known ones. Two match if most rows of the smaller table are also rows of the other."""
    matches: dict[int, int] = {}
    for (column, a), (other, b) in itertools.product(enumerate(own), enumerate(known)):
        if column not in matches and other not in matches.values() and 2 * (a & b).total() > min(a.total(), b.total()):
            matches[column] = other
    return matches


def _sharing_a_bench(study: Study) -> list[dict[str, tuple[int, ...]]]:
    """Groups of components, each with its `Streams.outputs`. One may carry only some of another's outputs."""
    groups: list[tuple[list[Counter], dict[str, tuple[int, ...]]]] = []
    for name in study.measured:
        own = _readings(study, name)
        for known, members in groups:
            if len(matches := _matches(own, known)) == min(len(own), len(known)):
                for column in sorted(set(range(len(own))) - set(matches)):
                    matches[column] = len(known)
                    known.append(own[column])
                members[name] = tuple(matches[column] for column in range(len(own)))
                break
        else:
            groups.append((own, {name: tuple(range(len(own)))}))
    return [members for _, members in groups]


def streams_of(study: Study) -> dict[str, Streams]:
    """By measured component."""
    streams: dict[str, Streams] = {}
    for members in _sharing_a_bench(study):
        tables = [study.inputs_of(name) + 0.0 for name in members]
        if len(tables) > 1:  # they may list their inputs in other orders
            tables = [np.sort(table, axis=1) for table in tables]
        points = np.unique(np.concatenate(tables), axis=0, return_inverse=True)[1].ravel()
        pieces = np.split(points, np.cumsum([len(table) for table in tables])[:-1])
        for (name, outputs), piece in zip(members.items(), pieces, strict=True):
            streams[name] = Streams(study, tuple(members), piece, outputs)
    return streams
