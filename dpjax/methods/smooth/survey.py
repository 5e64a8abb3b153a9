"""The field's failure rate in every plausible system: the central one's, plus what changes in the sampled runs.

So the models are called a limited number of times, however many systems and rows there are.
"""

from typing import Any, NamedTuple

import numpy as np

from dpjax.evidence.dependence import Worth
from dpjax.evidence.field_worth import field_worth
from dpjax.methods.smooth.carrying import Carrier
from dpjax.methods.smooth.parts import SYSTEMS
from dpjax.methods.smooth.runs import field_runs
from dpjax.methods.smooth.screening import Screening, screen
from dpjax.methods.smooth.tail import is_rare, tail_runs
from dpjax.system import columns

_BLAMED = 4  # systems per run, in which each component's part is measured
_EXACT = 1e9  # the worth of runs that leave nothing to chance


class Survey(NamedTuple):
    central: Screening
    changes: np.ndarray  # [systems, sampled runs, 2], of the margins
    parts: np.ndarray  # [sampled runs, components], in the variance of those
    worths: dict[str, Worth]  # of the field's own rows, if they are a sample
    worth: float  # of the runs, in independent rows
    in_tail: bool  # they were drawn toward the failures

    def flips(self, factor: Any = 1.0) -> np.ndarray:
        """[systems, runs]: 1 where a run fails that passes in the central system, and −1 for the reverse."""
        before = self.central.sample.margins
        after = before + factor * self.changes
        return 1.0 * ((after[..., 0] < 0) | (after[..., 1] < 0)) - np.any(before < 0, axis=-1)

    def rates(self, factor: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Of the covered runs that fail, with all departures stretched, and the variance that sampling adds."""
        central, flips, counts, own = (
            self.central,
            self.flips(factor),
            self.central.stands_for,
            self.central.sample.weights,
        )
        # A result that jumps, such as an outcome, has no margin to stretch. Its rate is stretched instead.
        changed = np.maximum(flips @ (counts * own), factor * self.flips() @ (counts * own))
        # `Limit` allows for the chance in runs that are as heavy as those which fail in the central system.
        heavier = np.maximum(own / central.heaviest - central.share, 0.0) / self.worth
        variances = np.abs(flips) @ (counts * own * ((counts - 1) * own + heavier))
        return central.failing + central.straying + changed, variances

    @property
    def stakes(self) -> np.ndarray:
        """[runs, components]: how much of the field may change its result there, and for whose errors."""
        shares = self.central.stands_for * self.central.sample.weights * np.mean(np.abs(self.flips(2.0)), axis=0)
        return shares[:, None] * self.parts

    def by_noise_tail(self, carrier: Carrier) -> float:
        """Of what fails in the mean over the systems, the share that needs more noise than a bench has shown."""
        central, sample = self.central, self.central.sample
        changed = central.stands_for * sample.weights * np.mean(self.flips(), axis=0)
        total = central.failing + central.straying + central.uncovered + changed.sum()
        return float(
            (central.by_noise_tail + changed @ carrier.beyond_rows(sample.chances)) / max(total, 1 / self.worth)
        )


def survey_field(carrier: Carrier, once_covered: bool = False) -> Survey:
    """`once_covered` takes the runs that will be needed when the benches have no gaps left."""
    runs, responses = field_runs(carrier), carrier.responses.values()
    if in_tail := is_rare(carrier, runs, once_covered):
        runs = tail_runs(carrier)
    central, worths = screen(carrier, runs), field_worth(carrier.study, carrier.margins)
    worth = worths["field"].rows if worths else _EXACT if runs.exact else 1 / central.heaviest
    sample, count = central.sample, len(central.stands_for)

    def changes_in(index: np.ndarray, factors: np.ndarray) -> np.ndarray:
        index = np.broadcast_to(np.pad(index, ((1, 0), (0, 0), (0, 0))), (len(index) + 1, 1, count))
        changes = np.zeros((len(index) - 1, count, 2))
        for block in carrier.blocks(count, len(index)):
            field = columns.take(sample.field, block)
            chances = {name: each[None, block] for name, each in sample.chances.items()}
            margins = carrier.margins_in(field, chances, index[..., block], np.pad(factors, ((0, 0), (1, 0))))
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
    return Survey(central, changes, parts / parts.sum(axis=1, keepdims=True), worths, worth, in_tail)
