"""What every method offers. Tuning, `Objective`, `verify`, the report and the commands know nothing else of one."""

import abc
import dataclasses
import enum
import functools
import importlib.metadata
import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dpjax.errors import InputError, StudyError, choice, confidence_level, whole_number
from dpjax.kernels.families import RBF, Kernel, kernel_name
from dpjax.kernels.forms import own_numbers
from dpjax.methods.forecasting import Forecaster
from dpjax.methods.own_numbers import own_key
from dpjax.methods.scales import Scales
from dpjax.results.records import Comparison, Coverage, EdgeResult
from dpjax.results.result import Result
from dpjax.solvers.backends import BACKENDS, DERIVATIVES
from dpjax.support.compilation import numerics
from dpjax.system import identity
from dpjax.system.columns import Table, row_count
from dpjax.system.failure import Failure
from dpjax.system.parameters import stated_cost, values_of
from dpjax.system.study import Study
from dpjax.version import __version__

LogScales = Mapping[str, Any]  # edge -> log-lengthscales [dimensions]. Any `own_key` -> that kernel's own numbers


@dataclasses.dataclass(frozen=True)
class Settings:
    method: str = "safeguarded"
    backend: str = "jax"
    confidence: float = 0.95
    seed: int = 0
    derivative: str = "envelope"
    planning: bool = False  # benches that miss nearly all of the field are then no reason to stop
    optimism: float | None = None  # that of `Design`, where a search has chosen the parameters

    def __post_init__(self) -> None:
        choice(self.backend, BACKENDS, "backend")
        if choice(self.derivative, DERIVATIVES, "derivative") == "implicit" and self.backend != "cvxpylayers":
            raise InputError("the implicit derivative is diffcp's. Choose the cvxpylayers back end with it.")
        object.__setattr__(self, "confidence", confidence_level(self.confidence))
        if self.optimism is not None and not 0 <= self.optimism < 10:
            raise InputError(f"the design's optimism is {self.optimism}, which no search gives.")
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", 0))


class Accuracy(enum.Enum):
    """How close to its least value a bound is wanted."""

    SEARCH = enum.auto()  # a step of tuning, which may only estimate it
    ROUGH = enum.auto()  # a true bound, but a few percent above its least value
    RESULT = enum.auto()
    GRADIENT = enum.auto()  # for users' gradients, which converge later than values


class Value(NamedTuple):
    """F_max at some lengthscales. Its arrays may be traced."""

    f_max: Any  # 1 where infeasible
    gradients: dict[str, Any]  # by each tunable edge's entries of `LogScales`, if they were asked for
    infeasible: Any
    blocked: dict[str, Any]  # edge -> whether its lengthscales must grow to make the point feasible
    memo: Any = None  # what the next step of a search can take over, without any effect on its value


FAN = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


class Trajectories(NamedTuple):
    """Of a loop in time. Per failure signal, the runs' quantiles `FAN` at each step [steps, quantiles]."""

    plausible: Table
    simulated: Table  # empty where the study has no simulation


class Function(NamedTuple):
    """F_max as a JAX function of some of a study's numbers. Both functions take `data` and those numbers first."""

    initial: Any  # a pytree of them
    lowest: Any
    highest: Any
    data: Any  # a pytree of all else
    f_max: Callable[[Any, Any], Any]
    margin: Callable[..., Any]  # to failure, that is guaranteed at a `rate`


def only_smooth(method: str, lack: str) -> InputError:
    return InputError(
        f"the method {method!r} {lack}. If every component responds smoothly, use --method smooth, "
        "or in Python method='smooth'."
    )


class Method(abc.ABC):
    """One way to bound a study. Constructing it prepares all that does not depend on the lengthscales.

    Construct and use it within `working_on`. A subclass sets the attributes below.

    Attributes:
        scales: For every edge, where its lengthscales start and how far tuning may move them.
        tunable: The edges that tuning may change.
        learned: Those among them whose kernels have own numbers, by which F_max has a gradient too.
        floor: No lengthscales give a lower F_max.
        coverage: By component.
        reaching: A sample of every signal as the method takes it to be in the field, for pictures.
        comparisons: With the study's system tests.
        has_noise: Unless the benches are known to have none.
    """

    # Saved with each result. Raise it with any change to the numbers or codes that `verify` rechecks.
    computation: ClassVar[int]
    states_confidence: ClassVar[bool] = True
    takes_loops: ClassVar[bool] = False
    fits_its_start: ClassVar[bool] = False  # the initial lengthscales come from a fit
    # How far, relative to its size, a number may differ when it is rechecked on another processor.
    tolerance: ClassVar[float] = 1e-4
    default_kernel: ClassVar[Kernel] = RBF()
    # What the report says above its table of edges ("edges") and its picture of the output ("outputs").
    captions: ClassVar[Mapping[str, str]]

    scales: dict[str, Scales]
    tunable: list[str]
    learned: Sequence[str] = ()
    floor: float
    coverage: dict[str, Coverage]
    reaching: Table
    comparisons: tuple[Comparison, ...] = ()
    has_noise = True

    def __init__(self, study: Study, settings: Settings) -> None:
        if study.loop and not self.takes_loops:
            raise InputError(
                f"loop: the method {settings.method!r} takes no feedback loop. Use --method smooth, or measure the "
                "whole loop as one component."
            )
        if isinstance(study.failure, Failure) and not study.failure.thresholds:
            raise StudyError(
                f"failure: {study.failure.signal!r} has no limit. Give 'above' or 'below', or find one with `limit`."
            )
        self.study, self.settings = study, settings
        self.kernels = {name: study.kernels.get(name, self.default_kernel) for name in study.edges}

    @abc.abstractmethod
    def evaluate(self, log_scales: LogScales, accuracy: Accuracy, with_gradient: bool, memo: Any = None) -> Value:
        """Where `traceable`, it can be traced: it then branches on no value."""

    @abc.abstractmethod
    def describe(self, log_scales: LogScales, reuse: Result | None = None) -> Result:
        """The result at these lengthscales, certified in full. It may take over certificates that still hold."""

    @abc.abstractmethod
    def recheck(self, saved: Result) -> Result:
        """The result that follows from the saved lengthscales and certificates alone."""

    @abc.abstractmethod
    def findings(self) -> list[str]:
        """The warnings that hold at any lengthscales."""

    @functools.cached_property
    def f_min(self) -> float | None:
        """A lower limit of the failure rate, at the same confidence."""
        return None

    def forecaster(self) -> Forecaster | None:
        """For `plan` and the report's advice. None where the method cannot say what more rows would give."""
        return None

    def as_function(self, of: str) -> Function:
        """F_max by the study's "parameters", or by the "limits" of its failure."""
        raise only_smooth(self.settings.method, f"has no gradient by the {of}")

    def trajectories(self) -> Trajectories | None:
        """For the report. None unless the study has a loop in time."""
        return None

    @functools.cached_property
    def simulated(self) -> np.ndarray | None:
        """Which of the simulation's runs fail, if the study has one."""
        return self.study.failure.fails(self.study.simulation) if self.study.is_simulated else None

    @classmethod
    def recommendation(cls, study: Study, has_noise: bool) -> str | None:
        """What `check` says of this method, where it is worth trying in place of another."""
        return None

    def get_ready(self, accuracy: Accuracy, with_gradient: bool | None = None) -> None:  # noqa: B027
        """A chance to start compiling what the steps of a search, or else `describe`, will need."""

    def for_tuning(self) -> "Method":
        """What `tune` works with. A method that knows its best kernels starts there."""
        return self

    def for_search(self) -> tuple["Method", list[str]]:
        """What a search runs on, and a warning if that is a smaller study."""
        return self, []

    @property
    def traceable(self) -> bool:
        return True

    @property
    def initial(self) -> dict[str, np.ndarray]:
        own = {own_key(name): own_numbers(self.kernels[name]) for name in self.learned}
        return {name: each.initial for name, each in self.scales.items()} | own

    def hopeful(self, edge: str) -> np.ndarray:
        """Log-lengthscales at which F_max is seldom 100%. There it is flat, so a descent is sent this way."""
        return self.scales[edge].natural

    def saved_scales(self, saved: Result) -> dict[str, np.ndarray]:
        """The `LogScales` of an earlier result on the same graph."""
        found = self.initial
        for name, scales in self.scales.items():
            edge, kind = saved.edges.get(name), kernel_name(self.kernels[name])
            wanted = (self.study.edges[name], kind, len(scales.natural))
            numbers = found.get(own_key(name), ())
            if (
                edge is None
                or (edge.signals, edge.kernel, len(edge.lengthscale)) != wanted
                or len(edge.numbers) not in (0, len(numbers))
            ):
                raise InputError(
                    f"the saved result has no {kind} kernel for edge {name!r} with these signals. "
                    "Use a result of this study and method, or tune again."
                )
            if not all(0 < value < np.inf for value in edge.lengthscale):
                raise InputError(
                    f"the saved lengthscale of edge {name!r} is not above 0. Restore the file, or tune again."
                )
            # A stated radius holds for the stated kernel alone.
            found[name] = scales.initial if self.study.radii.get(name) else np.log(edge.lengthscale)
            found |= {own_key(name): np.array(edge.numbers)} if edge.numbers else {}
        return found

    def edge_result(self, name: str, log_scales: LogScales, **fields: Any) -> EdgeResult:
        # exp(log(ℓ)) is not quite ℓ, and a stated lengthscale should come back as it was written.
        lengthscale = tuple(float(f"{value:.14g}") for value in np.exp(np.asarray(log_scales[name])))
        numbers = tuple(np.asarray(log_scales.get(own_key(name), ())).tolist())
        return EdgeResult(
            self.study.edges[name], kernel_name(self.kernels[name]), lengthscale, numbers=numbers, **fields
        )

    def result(self, *, warnings: Sequence[str], **fields: Any) -> Result:
        """A result with these fields, and those that every method fills alike."""
        study, settings = self.study, self.settings
        libraries = ["jax", "numpy", "scipy", "optax"]
        libraries += ["cvxpy", "cvxpylayers", "diffcp"] * (settings.backend == "cvxpylayers")
        return Result(
            failure=str(study.failure),
            method=settings.method,
            computation=self.computation,
            backend=settings.backend,
            confidence=settings.confidence if self.states_confidence else None,
            seed=settings.seed,
            simulated_rate=None if self.simulated is None else float(np.mean(self.simulated)),
            parameters=values_of(study.parameters),
            cost=stated_cost(study.parameters, values_of(study.parameters)),
            f_min=None if self.f_min is None else min(self.f_min, fields["f_max"]),
            coverage=self.coverage,
            comparisons=self.comparisons,
            warnings=[*study.notes, *warnings],
            hashes=study.hashes(),
            _sketches=identity.sketches(study),
            versions={"dpjax": __version__, "python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in libraries},
            **fields,
        )


def working_on(study: Study) -> AbstractContextManager[None]:
    """The context in which a method is prepared and used."""
    if not isinstance(study, Study):
        raise InputError(f"the study is a {type(study).__name__}. Give a dpjax.Study, or use dpjax.load_study(path).")
    return numerics(max(map(row_count, study.benches.values())))
