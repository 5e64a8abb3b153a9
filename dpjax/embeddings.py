"""Embeddings that turn a time series [rows, steps] into a few features [rows, features].

The bound sees a series only through its features, so they must hold what the components respond to.
"""

import dataclasses

import numpy as np

from dpjax.errors import InputError, whole_number

__all__ = ["Cosine", "summary"]


def summary(series: np.ndarray) -> np.ndarray:
    """The mean, standard deviation, minimum and maximum of each series."""
    return np.stack([statistic(series, axis=1) for statistic in (np.mean, np.std, np.min, np.max)], axis=1)


@dataclasses.dataclass(frozen=True)
class Cosine:
    """The first `features` coefficients of the discrete cosine transform: level, trend, then faster shapes."""

    features: int = 4

    def __post_init__(self) -> None:
        whole_number(self.features, "'features'", 1)

    def __call__(self, series: np.ndarray) -> np.ndarray:
        from scipy.fft import dct

        if series.shape[1] < self.features:
            raise InputError(f"a series of {series.shape[1]} steps has no {self.features} features. Ask for fewer.")
        return dct(series, axis=1, norm="forward")[:, : self.features]
