"""The model of a heat sink with a fan. It takes and returns one array per signal."""

import numpy as np


def sink(power: np.ndarray, air: np.ndarray, fins: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The temperature in °C, from W, °C, dm² and m/s. The real sink gains less from its fins, as its bench shows."""
    return air + power * (0.22 + 1 / (fins**0.9 * (0.4 + flow**0.5)))
