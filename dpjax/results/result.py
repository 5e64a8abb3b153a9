"""What `bound`, `tune` and `optimize` return."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from dpjax.errors import choice
from dpjax.results.records import (
    Breakdown,
    Check,
    Comparison,
    Coverage,
    Design,
    Distribution,
    Earlier,
    EdgeResult,
    LimitBound,
    Step,
    Term,
)
from dpjax.support.atomic import PathLike
from dpjax.support.sentences import Note

if TYPE_CHECKING:
    from dpjax.kernels.families import Kernel
    from dpjax.system.study import Study


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A certified bound, with what it rests on. docs/python.md describes each field."""

    __pydantic_config__ = {"arbitrary_types_allowed": True, "allow_inf_nan": False}  # for `load_result`

    f_max: float
    failure: str
    method: str
    computation: int  # the version of that method which gave these numbers
    backend: str
    confidence: float | None  # None where the method makes no such statement
    seed: int
    gap: float  # of the failure program
    simulated_rate: float | None  # None where the study has no simulation
    breakdown: Breakdown | None
    terms: tuple[Term, ...]
    edges: dict[str, EdgeResult]
    coverage: dict[str, Coverage]
    assumptions: list[Note | str]
    warnings: list[Note | str]
    f_min: float | None = None  # None where the method, or the release, gave none
    by_limit: tuple[LimitBound, ...] = ()
    limit: float | None = None  # from `limit_at`
    earlier: Earlier | None = None
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    cost: float | None = None
    design: Design | None = None
    f_max_with_gaps: float | None = None  # if the field in the gaps that its warnings name were to fail
    initial_f_max: float | None = None
    optimizer: str | None = None
    stopped: str | None = None  # "converged", "budget" or "interrupted"
    history: tuple[Step, ...] = ()
    worst_case: tuple[Distribution, ...]
    checks: tuple[Check, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    caution: tuple[tuple[float, float], ...] = ()  # a factor on the envelopes, and F_max there
    hashes: dict[str, str]
    versions: dict[str, str]
    _certificates: dict[str, dict[str, np.ndarray]]
    _sketches: dict[str, np.ndarray] | None = None  # see system/identity.py. Formats 1 and 2 have none
    _checksum: str | None = None  # as read from a file

    def save(self, path: PathLike) -> None:
        """Write versioned JSON that `dpjax.load_result` reads back whole. Replaces only an earlier result."""
        from dpjax.results.storage import save_result

        save_result(self, path)

    def kernels(self, study: "Study") -> "dict[str, Kernel]":
        """By edge, the kernels of this result: the study's, with the lengthscales and own numbers that were found."""
        from dpjax.kernels.families import BUILT_IN, kernel_name, with_lengthscale
        from dpjax.kernels.forms import with_numbers

        found = {}
        for name, edge in self.edges.items():
            kernel = study.kernels.get(name)
            if kernel is not None and study.radii.get(name):  # that radius holds for this kernel alone
                found[name] = kernel
                continue
            if kernel is None or kernel_name(kernel) != edge.kernel:
                kernel = BUILT_IN[choice(edge.kernel, BUILT_IN, f"kernel for the edge {name!r} of this study:")]()
            kernel = with_numbers(kernel, np.array(edge.numbers)) if edge.numbers else kernel
            found[name] = with_lengthscale(kernel, edge.lengthscale)
        return found

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: plain values, without certificates and timings."""
        from dpjax.results.storage import overview

        return overview(self)

    def __repr__(self) -> str:
        from dpjax.results.summary import summarise

        return summarise(self)

    def _repr_html_(self) -> str:
        from dpjax.results.templating import render

        return render("dpjax.results", "result.html", result=self)
