"""The models of a car that follows another, for one step of 0.1 s. Each takes and returns one array per signal."""

import numpy as np

STEP = 0.1  # s


def controller(speed: np.ndarray, lead: np.ndarray, gap: np.ndarray, set_speed: np.ndarray) -> np.ndarray:
    """The commanded acceleration in m/s², by the intelligent driver model. This is the software itself."""
    wanted = 5 + 1.5 * speed + speed * (speed - lead) / (2 * np.sqrt(15))
    return np.clip(3 * (1 - (speed / set_speed) ** 4 - (wanted / np.maximum(gap, 0.1)) ** 2), -6, 3)


def brake(command: np.ndarray, accel: np.ndarray) -> np.ndarray:
    """A lag of 0.45 s. The real brake is slower and weaker, as its bench shows."""
    return accel + STEP * (command - accel) / 0.45


def motion(
    accel_next: np.ndarray, speed: np.ndarray, lead: np.ndarray, gap: np.ndarray, braking: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next speeds of both cars, which stop at 0, and the next gap."""
    speed, lead = np.maximum(speed + STEP * accel_next, 0), np.maximum(lead - STEP * braking, 0)
    return speed, lead, gap + STEP * (lead - speed)
