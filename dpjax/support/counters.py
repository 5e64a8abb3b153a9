"""Random numbers as a pure function of a seed and a counter, alike under NumPy and JAX. They need 64-bit integers."""

import numpy as np

from dpjax.support.arrays import Array, namespace

_RESOLUTION = 1e-7  # of a number that seeds a stream. It is far above rounding, so all processors agree on the seed
_INCREMENT = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def seeds_of(normals: Array) -> Array:
    """One for each of the numbers [..., columns]. Equal numbers in two columns give different seeds."""
    of_column = (1 + np.arange(normals.shape[-1])) * 2**40
    return (namespace(normals).rint(normals / _RESOLUTION).astype(np.int64) + of_column).astype(np.uint64)


def uniform_at(seeds: Array, counter: Array | int) -> Array:
    """The number at this place in each seed's SplitMix64 stream (Steele, Lea and Flood, 2014)."""
    place = namespace(counter).full(1, counter + 1, np.uint64)
    mixed = seeds + place * np.uint64(_INCREMENT)
    for shift, factor in _MIXING:
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(12)).astype(np.float64) + 0.5) / 2**52
