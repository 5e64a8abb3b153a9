"""The parts of a result."""

import dataclasses

import numpy as np

from dpjax.support.phrases import region
from dpjax.support.sentences import Note
from dpjax.system.failure import AnyFailure, Region


@dataclasses.dataclass(frozen=True)
class Gap:
    """Values that reach a component and that its bench has not measured."""

    ranges: dict[str, tuple[float, float]]  # signal -> a range worth measuring; several for a combination
    share: float  # of the field

    def __str__(self) -> str:
        return region(self.ranges)


@dataclasses.dataclass(frozen=True)
class Coverage:
    """How well one component's bench covers what reaches it in the field."""

    rows: int  # 0 for an exact component, which has no bench
    effective_rows: float  # what they are worth once weighted toward the field
    uncovered: float  # the share of the field outside the bench
    gaps: tuple[Gap, ...]  # largest first


@dataclasses.dataclass(frozen=True)
class Breakdown:
    """F_max as a sum of four terms, before it is capped at 1."""

    estimate: float  # failures that the data point to
    uncovered: float  # field mass outside a bench, counted as failing
    sampling: float  # the allowance for finite samples
    worst_case: float  # what the worst weights within the radii, or the envelopes, add. Tuning changes only this

    def terms(self) -> tuple["Term", ...]:
        return tuple(Term(Note(code), value) for code, value in dataclasses.asdict(self).items())


@dataclasses.dataclass(frozen=True)
class Term:
    """One part of F_max, in the words of the method that computed it."""

    label: Note | str
    value: float


@dataclasses.dataclass(frozen=True)
class LimitBound:
    """F_max of one part of a failure, by itself."""

    failure: str
    f_max: float

    def within(self, whole: AnyFailure, f_max: float) -> "LimitBound":
        """Where any part is a failure, the whole's bound holds for each."""
        is_subset = isinstance(whole, Region) and whole.when == "any"
        return LimitBound(self.failure, min(self.f_max, f_max if is_subset else 1.0))


@dataclasses.dataclass(frozen=True, eq=False)
class EdgeResult:
    """One edge at the reported kernels. The fields from `tightness` to `reused` belong to its SDP, if it has one."""

    signals: tuple[str, ...]
    kernel: str
    lengthscale: tuple[float, ...]
    bound: float  # B, an MMD and not its square
    origin: str  # "field", "stated", "sdp", "low-rank", "envelope", or "witness" for the importance weights
    tightness: float | None = None  # γ
    gap: float | None = None  # the relative distance of B² from the solver's primal estimate
    weights: np.ndarray | None = None  # the worst case, one per bench row of the source
    reused: bool = False
    numbers: tuple[float, ...] = ()  # the kernel's own, with an embedding's weights, in the order of its leaves


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """Weighted values of the failure signals."""

    signals: tuple[str, ...]
    values: np.ndarray  # [points, signals]
    weights: np.ndarray  # [points]


@dataclasses.dataclass(frozen=True, eq=False)
class Check:
    """The test of one output's envelope: each bench row against what the other rows predict for it."""

    component: str
    signal: str
    model: str  # "function", "table" or "none"
    rows: np.ndarray  # the numbers, from 1, of the rows below. A large bench shows a sample
    measured: np.ndarray
    predicted: np.ndarray
    low: np.ndarray  # the ends of the envelope with its noise, before any widening
    high: np.ndarray
    refuting: tuple[int, ...]  # the rows that refute smoothness
    directions: int = 0  # through which the inputs act, where the kernel has learned a projection


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """One signal in the runs of the whole system, against what the benches predict from each run's inputs."""

    signal: str
    rows: np.ndarray  # the numbers, from 1, of the runs that stay within the benches
    measured: np.ndarray
    predicted: np.ndarray
    low: np.ndarray  # the ends of the range that holds 95% of the predictions
    high: np.ndarray
    position: float  # the runs' mean miss, in deviations of the prediction
    spread: float  # of their misses, over the predicted one
    widening: float  # the factor on all noise with which the bound holds that spread, or 1
    departure: str | None  # "position", "spread" or "run", where they refute the prediction


@dataclasses.dataclass(frozen=True)
class Earlier:
    """Of a result that was reused."""

    f_max: float
    changed: tuple[str, ...]  # the tables that differ since, and "statements" for all else in the study


@dataclasses.dataclass(frozen=True)
class Step:
    """One evaluation during a search."""

    f_max: float | None  # an estimate and no bound, or None where a program was infeasible
    seconds: float  # since the search began
    lengthscales: dict[str, tuple[float, ...]]
    start: int = 0  # which start of a multi-start search
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)  # in a search for a design
    cost: float | None = None


@dataclasses.dataclass(frozen=True)
class Design:
    """How `optimize` chose the parameters. Its costs are the search's estimates, and None where there is no cost."""

    require: float | None
    start: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    has_own_cost: bool  # a function was given, in place of the study's costs
    optimism: float  # the share by which the envelopes are widened, since the search went where the fit is kind
    limited_by: tuple[Note | str, ...]
    price_of_uncertainty: float | None = None  # of the cost, that unlimited measuring would save
    trade_off: tuple[tuple[float, float], ...] = ()  # other requirements, each with its least cost
    next_parameters: dict[str, float] | None = None  # a design that saves about half of that price, for `plan`
