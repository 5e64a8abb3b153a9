"""What `simulate` takes and gives. All of it is immutable pytrees.

Arrays have the leading axes [systems, runs], or only [runs] where they are of the central system. The systems' axis has
length 1 where all systems agree. A *cohort* is 128 consecutive runs.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax
import numpy as np

from dpjax.support.arrays import Array, Columns, namespace, pytree, static

Signals = Mapping[str, Array]  # by name, each with a last axis for its dimensions


@pytree
class Draws:
    """The plausible systems that runs go through. The first is always the central one, whose number is 0."""

    systems: Array  # [systems, 1], their numbers. Or [systems, cohorts], to give each cohort of runs others
    factors: Array  # [systems, parts or 1], on each part's departure from the central system
    widening: Array | float = 1.0  # a factor on all noise
    # Errors get their usual scale, and not that at each run, which costs far less. Such systems never set a rate.
    is_screening: bool = static(default=False)

    @classmethod
    def central(cls, widening: Array | float = 1.0) -> "Draws":
        return cls(np.zeros((1, 1), int), np.zeros((1, 1)), widening)

    @classmethod
    def beside_central(
        cls,
        systems: np.ndarray,
        factors: Array | float = 1.0,
        widening: Array | float = 1.0,
        is_screening: bool = False,
    ) -> "Draws":
        """These systems, after the central one."""
        numbers, own = systems if systems.ndim > 1 else systems[:, None], np.ones((len(systems), 1)) * factors
        return cls(np.pad(numbers, ((1, 0), (0, 0))), np.pad(own, ((1, 0), (0, 0))), widening, is_screening)

    def of_part(self, index: int) -> "Draws":
        return self if self.factors.shape[1] == 1 else dataclasses.replace(self, factors=self.factors[:, index, None])


CENTRAL = Draws.central()


class Runs(NamedTuple):
    """A run is one use of the system, with all that is random in it."""

    inputs: Signals  # [runs, dimensions]. A fed-back input has its start, and a series in time one value per step
    noise: Array  # [systems, runs, noises], standard normal
    offsets: Array  # [runs, sensors], from −1 to 1 of each sensor's accuracy
    last_step: Array | None = None  # [runs], from 0, where runs in time need not go on to the end

    @property
    def size(self) -> int:
        return len(self.offsets)

    def take(self, chosen: Array | slice) -> "Runs":
        own = jax.tree.map(lambda values: values[chosen], self._replace(noise=self.offsets))
        return own._replace(noise=self.noise[:, chosen])


class Signal(NamedTuple):
    """On its way from part to part."""

    values: Array  # [systems, runs, dimensions]
    # [runs, dimensions]: the central system's values as a bench could show them. Coverage is judged on these.
    observable: Array
    # [systems, runs]: only the assumed tail of some noise has taken it beyond all that was measured of it.
    in_tail: Array | None = None

    @classmethod
    def known(cls, values: Array) -> "Signal":
        """From [runs, dimensions] that hold in every system."""
        return cls(values[None], values)


class Report(NamedTuple):
    """What one part met in the central system. Each array is [runs]."""

    inputs: Columns  # observable ones, as its bench's sensors would read them
    outside: Array  # of its domain of validity
    broken: Array  # its model gave no number
    clipped: Columns  # for each sensor that clips, whether the output lies beyond that

    @property
    def uncovered(self) -> Array:
        return self.outside | self.broken


class Response(NamedTuple):
    outputs: Mapping[str, Signal]
    to_distrust: Array  # [systems, runs]: the margin to the inputs at which the part is no longer trusted at all
    broken: Array  # [systems, runs]
    report: Report


class Part(Protocol):
    """A component, as a pytree that can be called."""

    def __call__(self, signals: Mapping[str, Signal], runs: Runs, draws: Draws, active: Array) -> Response:
        """Only the runs that are `active` [systems, runs] matter. No model need be called for the others."""

    def blank_report(self, runs: int) -> Report:
        """One of the right shape."""


class Region(Protocol):
    """The values of some signals at which the system fails."""

    @property
    def signals(self) -> tuple[str, ...]: ...

    def margin(self, signals: Signals) -> Array:
        """It is negative where they fail."""


class Persistence(NamedTuple):
    """How each column of the noise lasts in time. Each array is [all plausible systems, noises]."""

    shares: Array  # of its variance, that are slow. The rest is new at every step
    correlations: Array  # of the slow part, from one step to the next


@pytree
class Feedback:
    """A loop. Its *state* is the fed-back inputs, side by side in the order of `pairs`."""

    pairs: tuple[tuple[str, str], ...] = static()  # an input, and the output that it takes from the pass before
    steps: int = static()  # in time, or 0 for a steady state
    series: tuple[str, ...] = static()  # the inputs that have one value per step
    scale: Array  # [state]: the spread of each dimension
    furthest: Array | float  # a state beyond which a run has diverged
    start_offsets: Array  # [sensors, state]: from the start as it was read to the real one
    memory: Persistence | None = None


@pytree
class System:
    parts: tuple[Part, ...]  # sources first
    failure: Region | None
    feedback: Feedback | None = None
    # Whether `simulate` compiles it as one program. If not, it runs eagerly, and each part compiles its own pieces.
    as_one_program: bool = static(default=False)

    def margin(self, signals: Mapping[str, Signal]) -> Array:
        if self.failure is None:
            return np.full((1, 1), np.inf)
        return self.failure.margin({name: signals[name].values for name in self.failure.signals})


class Central(NamedTuple):
    """Of the central system alone. Of a loop in time it shows one step of each run, and of a steady one the last."""

    observable: Signals  # [runs, dimensions]. In time, only the fed-back inputs
    reports: tuple[Report, ...]  # by part
    left_at: Columns  # by part, [runs]: the first pass, from 1, that was uncovered there. 0 if none was

    @property
    def uncovered(self) -> Array:
        return namespace(self.reports).stack([report.uncovered for report in self.reports]).any(axis=0)


class Simulated(NamedTuple):
    signals: Signals  # [systems, runs, dimensions]. In time, the failure's signals where they came nearest to it
    to_failure: Array  # [systems, runs]: the margin. It is negative in a run that fails
    to_distrust: Array  # [systems, runs]: the least of the parts'
    unsettled: Array  # [systems, runs]: it diverges, or has no stable steady state. It then fails
    central: Central

    @property
    def margins(self) -> Array:
        """[systems, runs, 2]: to failure, and to distrust. A run counts as failing if either is negative."""
        return namespace(self.to_distrust, self.to_failure).stack([self.to_failure, self.to_distrust], axis=-1)
