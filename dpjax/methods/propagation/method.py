"""The part of the method interface that follows from a plan of programs."""

import abc
from typing import Any, ClassVar

import numpy as np

from dpjax import limits
from dpjax.diagnostics.failed_runs import failed_share
from dpjax.errors import InputError, NoBoundError
from dpjax.kernels.families import is_built_in
from dpjax.kernels.mmd import LowRank
from dpjax.methods.interface import Accuracy, LogScales, Method, Settings, Value
from dpjax.methods.notes import SAYS_NOTHING
from dpjax.methods.propagation import outcome
from dpjax.methods.propagation.gradients import gradient
from dpjax.methods.propagation.importance import clipped_shares, find_importance
from dpjax.methods.propagation.supports import Weighting
from dpjax.methods.propagation.walk import ESTIMATE, FINE, FULL, ROUGH, Plan, Walk, estimate, excesses, walk
from dpjax.methods.registry import prepare
from dpjax.methods.scales import is_semidefinite, is_valid
from dpjax.results.records import LimitBound
from dpjax.results.result import Result
from dpjax.solvers.backends import backend_named
from dpjax.solvers.replay import Replay
from dpjax.support.arrays import Array, namespace, traced
from dpjax.support.compilation import rehearse
from dpjax.support.progress import working
from dpjax.support.sentences import Note
from dpjax.system.columns import row_count
from dpjax.system.copies import thinned
from dpjax.system.graph import OUTPUT
from dpjax.system.study import Study

# Logs of a lengthscale over the data's scale, at which F_max is seldom 100%. An inner kernel must tell bench rows
# apart, and the last one only failing outputs from the others.
_HOPEFUL, _HOPEFUL_OUTPUT = -3.5, -1.0
EFFORTS = {Accuracy.SEARCH: ESTIMATE, Accuracy.ROUGH: ROUGH, Accuracy.RESULT: FULL, Accuracy.GRADIENT: FINE}


class Propagation(Method):
    """A subclass lays out the programs, and says what their values mean."""

    # The programs have one weight per operating point, so a search needs smaller benches.
    dense: ClassVar[bool]

    def __init__(self, study: Study, settings: Settings) -> None:
        super().__init__(study, settings)
        if lacking := [name for name in study.components if not study.has_model(name)]:
            raise InputError(
                f"there is no 'simulation', and component {lacking[0]!r} has no model. Give a table of simulated runs, "
                "or use --method smooth, which needs neither."
            )
        if study.field and row_count(study.field) > limits.TABLE_ROWS:
            raise InputError(
                f"the field has more than {limits.TABLE_ROWS:,} rows, the limit of this method. "
                "Give a random sample of it, or use the smooth method."
            )
        self.backend = backend_named(settings.backend, settings.derivative)
        self.importance = find_importance(study, settings.seed)
        self.study = self.importance.study
        self.failed_share = failed_share(study, self.importance.particles, settings.confidence)
        self.clips = clipped_shares(self.importance)
        self.coverage, self.reaching = self.importance.coverage, self.importance.particles
        self.has_noise = self.importance.fitted.has_noise
        self.weightings = {name: self.weighting(name) for name in study.components}
        self.plan = self.lay_out()
        self.scales = {name: edge.scales for name, edge in self.plan.edges.items()}
        self.tunable = [name for name, edge in self.plan.edges.items() if edge.tunable]
        self.learned = [name for name, edge in self.plan.edges.items() if edge.learned]
        # A user's kernel may be valid at some lengthscales or numbers, and not at others.
        self._unproved = [name for name in self.tunable if name in self.learned or not is_built_in(self.kernels[name])]

    @abc.abstractmethod
    def weighting(self, component: str) -> Weighting:
        """What the component's programs choose weights for."""

    @abc.abstractmethod
    def lay_out(self) -> Plan:
        """The programs. It also sets `floor`."""

    @abc.abstractmethod
    def account(self, found: Walk, log_scales: LogScales) -> dict[str, Any]:
        """The result's `breakdown`, `terms`, `worst_case`, `assumptions` and `warnings`."""

    def by_limit(self, log_scales: LogScales, backend: Replay) -> list[LimitBound]:
        """For each of the study's `requirements`. The back end has the radii's certificates."""
        return []

    @property
    def traceable(self) -> bool:
        return self.settings.backend == "jax"

    def for_search(self) -> tuple[Method, list[str]]:
        small = thinned(self.study, self.settings.seed, self.dense)
        note = Note("thinned", rows=limits.SEARCH_TABLE_ROWS)
        if self.dense:
            note = Note("thinned_benches", points=limits.SEARCH_BENCH_ROWS, **note.values)
        try:
            return (self, []) if small is self.study else (prepare(small, self.settings), [note])
        except NoBoundError:  # the rows left out were the ones that cover the field
            return self, []

    def get_ready(self, accuracy: Accuracy, with_gradient: bool | None = None) -> None:
        plan, scales, searching = self.plan, self.initial, accuracy is Accuracy.SEARCH
        single = plan.suiting_single(scales) if searching else ()

        def work() -> Any:
            found = walk(plan, self.backend, scales, EFFORTS[accuracy], None, not searching, single, with_gradient)
            return with_gradient and gradient(plan, found)

        if self.traceable:
            rehearse(work)

    def evaluate(self, log_scales: LogScales, accuracy: Accuracy, with_gradient: bool, memo: Any = None) -> Value:
        if is_search := accuracy is Accuracy.SEARCH and not traced(log_scales):
            found = estimate(self.plan, self.backend, log_scales, memo, with_gradient)
        else:
            found = walk(self.plan, self.backend, log_scales, EFFORTS[accuracy], with_gradient=with_gradient or None)
        blocked = {name: excess > 1 for name, excess in excesses(self.plan, found).items()}
        unfit = {name: ~self._is_valid(name, found) for name in self._unproved}
        if is_search:
            unfit |= {name: unfit[name] or self.is_too_narrow(name, found) for name in self.learned}
        xp = namespace(found.f_max, unfit)
        infeasible = xp.array([found.infeasible, *unfit.values()]).any()
        blocked |= {name: blocked[name] | is_unfit for name, is_unfit in unfit.items()}
        gradients = gradient(self.plan, found) if with_gradient else {}
        return Value(xp.where(infeasible, 1.0, found.f_max), gradients, infeasible, blocked, found)

    def is_too_narrow(self, edge: str, found: Walk) -> bool:
        """For a search, of a kernel that has own numbers. No box on those can keep it as wide as the method needs."""
        return False

    def _is_valid(self, edge: str, found: Walk) -> Array:
        """On a sample of the edge's points, and on all of those that a program weights: its ball must be convex."""
        data, terms = found.data[edge], found.terms[edge]
        xp = namespace(data, found.log_scales[edge])
        points = xp.concatenate(data.points) / xp.exp(data.widened(found.log_scales[edge]))
        if is_built_in(data.kernel):
            return xp.isfinite(points).all()
        is_convex = isinstance(terms.target, LowRank) or is_semidefinite(terms.target, terms.size)
        return xp.isfinite(points).all() & is_valid(data.kernel, points) & is_convex

    def hopeful(self, edge: str) -> np.ndarray:
        scales, is_inner = self.scales[edge], self.plan.edges[edge].edge.target != OUTPUT
        return np.maximum(scales.lowest, scales.natural + (_HOPEFUL if is_inner else _HOPEFUL_OUTPUT))

    def describe(self, log_scales: LogScales, reuse: Result | None = None) -> Result:
        return self._replay(log_scales, Replay({} if reuse is None else reuse._certificates, self.backend))

    def recheck(self, saved: Result) -> Result:
        return self._replay(self.saved_scales(saved), Replay(saved._certificates, None))

    def _replay(self, log_scales: LogScales, backend: Replay) -> Result:
        with working("solving", len(self.study.components), "components") as advance:
            found = walk(self.plan, backend, log_scales, EFFORTS[Accuracy.RESULT], every_edge=True, advance=advance)
        for name in self._unproved:
            if not self._is_valid(name, found):
                raise NoBoundError(
                    f"kernels: {name!r} is not positive semidefinite at this lengthscale and these numbers. "
                    "Use a kernel that is so everywhere, or tune."
                )
        if found.infeasible:
            raise outcome.infeasibility(self.plan, found)
        own = {name: outcome.edge_fields(self.plan, found, name, self.weightings) for name in self.study.edges}
        edges = {name: self.edge_result(name, log_scales, reused=name in backend.reused, **own[name]) for name in own}
        fields = self.account(found, log_scales)
        fields["warnings"] += outcome.solver_warnings(found, edges)
        if float(found.f_max) > SAYS_NOTHING:
            fields["warnings"].append(Note("says_nothing"))
        certificates = outcome.certificates(self.plan, found)
        by_limit = self.by_limit(log_scales, Replay(certificates, self.backend))
        return self.result(
            f_max=float(found.f_max),
            by_limit=tuple(own.within(self.study.failure, float(found.f_max)) for own in by_limit),
            gap=max(float(solution.gap) for solution in found.failures.values()),
            edges=edges,
            _certificates=certificates,
            **fields,
        )
