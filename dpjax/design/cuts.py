"""The guaranteed margin near a point, as the least of a few planes.

Where two ways to fail meet, the margin has a ridge. One plane would send a search from side to side of that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpjax.design.search import Trial
from dpjax.design.space import Box

_SWEEPS = 30
_SHARES = np.linspace(0, 1, 201) ** 3  # of the furthest move along a plane's normal, between which it is interpolated


class Cuts(NamedTuple):
    point: np.ndarray
    margins: np.ndarray  # [planes], at that point
    gradients: np.ndarray  # [planes, coordinates]

    @classmethod
    def of(cls, here: Trial, earlier: Sequence[Trial] = ()) -> "Cuts":
        """An earlier plane is raised as far above the margin here as it errs, so that none cuts this point off."""
        trials = [*earlier, here]
        predicted = np.array([own.margin + own.gradient @ (here.point - own.point) for own in trials])
        return cls(here.point, here.margin + abs(predicted - here.margin), np.array([own.gradient for own in trials]))

    def lifted(self) -> "Cuts":
        """As if the point were not below the boundary."""
        return self._replace(margins=self.margins - min(self.margins.min(), 0.0))

    def projected(self, point: np.ndarray, box: Box) -> np.ndarray:
        """The nearest point of the box at which no plane is below 0, or one on the way there. By Hildreth's method."""
        moves = np.zeros(self.gradients.shape)
        for _ in range(_SWEEPS):
            before = moves.copy()
            for plane, (margin, gradient) in enumerate(zip(self.margins, self.gradients, strict=True)):
                furthest = (
                    2 * np.max(box.high - box.low) * gradient / (abs(box.free(self.point, gradient)).max() or np.inf)
                )
                start = point + moves.sum(axis=0) - moves[plane]
                margins = margin + (box.clip(start + _SHARES[:, None] * furthest) - self.point) @ gradient
                moves[plane] = furthest * np.interp(0.0, margins, _SHARES) * (margins[0] < 0)
            if abs(moves - before).max() < 1e-6:
                break
        return box.clip(point + moves.sum(axis=0))
