"""The field's failure rate in every plausible system: the central one's, plus what changes in the sampled runs.

So the models are called a limited number of times, however many systems and rows there are.
"""

from typing import Any, NamedTuple

import numpy as np

from dpjax.methods.smooth.carrying import Carrier
from dpjax.methods.smooth.parts import SYSTEMS
from dpjax.methods.smooth.screening import Screening, screen

_BLAMED = 4  # systems per run, in which each component's part is measured


class Survey(NamedTuple):
    central: Screening
    changes: np.ndarray  # [systems, sampled runs, 2], of the margins
    parts: np.ndarray  # [sampled runs, components], in the variance of those

    def flips(self, factor: Any = 1.0) -> np.ndarray:
        """[systems, runs]: 1 where a run fails that passes in the central system, and −1 for the reverse."""
        before = self.central.sample.margins
        after = before + factor * self.changes
        return 1.0 * ((after[..., 0] < 0) | (after[..., 1] < 0)) - np.any(before < 0, axis=-1)

    def rates(self, factor: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Of the covered runs that fail, with all departures stretched, and the variance that sampling adds."""
        central, flips, counts = self.central, self.flips(factor), self.central.stands_for
        # A result that jumps, such as an outcome, has no margin to stretch. Its rate is stretched instead.
        changed = np.maximum(flips @ counts, factor * self.flips() @ counts) / central.runs
        return central.failing + central.straying + changed, np.abs(flips) @ (counts * (counts - 1)) / central.runs**2

    @property
    def stakes(self) -> np.ndarray:
        """[runs, components]: how much of the field may change its result there, and for whose errors."""
        shares = self.central.stands_for / self.central.runs * np.mean(np.abs(self.flips(2.0)), axis=0)
        return shares[:, None] * self.parts


def survey_field(carrier: Carrier) -> Survey:
    central, responses = screen(carrier), carrier.responses.values()
    sample, count = central.sample, len(central.stands_for)

    def changes_in(index: np.ndarray, factors: np.ndarray) -> np.ndarray:
        index = np.broadcast_to(np.pad(index, ((1, 0), (0, 0), (0, 0))), (len(index) + 1, 1, count))
        changes = np.zeros((len(index) - 1, count, 2))
        for block in carrier.blocks(count, len(index)):
            field = {name: sample.twins[name][block] for name in carrier.study.whole_field}
            chances = {name: each[None, block] for name, each in sample.chances.items()}
            margins = carrier.carry(field, chances, index[..., block], np.pad(factors, ((0, 0), (1, 0)))).margins
            changes[:, block] = margins[-len(changes) :, 0] - sample.margins[block]
        return changes

    changes = changes_in(np.arange(1, SYSTEMS + 1)[:, None, None], np.ones((1, SYSTEMS)))
    # Each component departs alone, in the systems that move a run most toward another result.
    toward = np.where(np.any(sample.margins < 0, axis=-1), 1, -1) * np.min(sample.margins + changes, axis=-1)
    furthest = 1 + np.argsort(-toward, axis=0, kind="stable")[:_BLAMED, None]
    alone = changes_in(np.tile(furthest, (len(responses), 1, 1)), np.eye(len(responses)).repeat(_BLAMED, axis=1))
    with np.errstate(all="ignore"):
        alone = np.nan_to_num((alone / (np.abs(sample.margins) + np.abs(changes).max(axis=0))) ** 2, posinf=0.0)
    uncertain = np.array([bool(each.outcomes or each.quantities or each.model.read) for each in responses])
    parts = alone.reshape(len(responses), _BLAMED, count, 2).sum(axis=(1, 3)).T + 1e-30 * uncertain
    return Survey(central, changes, parts / parts.sum(axis=1, keepdims=True))
