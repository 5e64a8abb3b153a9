"""The one source of random numbers."""

import numpy as np


def seeded(*key: int) -> np.random.Generator:
    """A random stream that follows from its key. The algorithm is named, since NumPy's default one may change."""
    return np.random.Generator(np.random.PCG64(key))
