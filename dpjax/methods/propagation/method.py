"""The part of the method interface that follows from a plan of programs."""

import abc
from typing import Any, ClassVar

import numpy as np

from dpjax import limits
from dpjax.errors import InputError
from dpjax.evidence.failed_runs import failed_share
from dpjax.evidence.witness import Rules, find_witness
from dpjax.kernels.families import kernel_name
from dpjax.methods.interface import Accuracy, LogScales, Method, Settings, Value, as_written
from dpjax.methods.notes import SAYS_NOTHING
from dpjax.methods.propagation import outcome
from dpjax.methods.propagation.slopes import gradient
from dpjax.methods.propagation.supports import Weighting
from dpjax.methods.propagation.walk import ESTIMATE, FINE, FULL, ROUGH, Plan, Walk, estimate, excesses, walk
from dpjax.results.records import EdgeResult
from dpjax.results.result import Result
from dpjax.solvers.backends import backend_named
from dpjax.solvers.replay import Replay
from dpjax.support.compilation import rehearse, traced
from dpjax.system.columns import row_count
from dpjax.system.study import Study

EFFORTS = {Accuracy.SEARCH: ESTIMATE, Accuracy.ROUGH: ROUGH, Accuracy.RESULT: FULL, Accuracy.GRADIENT: FINE}


class Propagation(Method):
    """A subclass lays out the programs, and says what their values mean."""

    # The programs have one weight per operating point, so a search needs smaller benches.
    dense: ClassVar[bool]
    rules: ClassVar[Rules] = Rules()

    def __init__(self, study: Study, settings: Settings) -> None:
        super().__init__(study, settings)
        if study.field and row_count(study.field) > limits.TABLE_ROWS:
            raise InputError(
                f"the field has more than {limits.TABLE_ROWS:,} rows, the limit of this method. "
                "Give a random sample of it, or use the smooth method."
            )
        self.backend = backend_named(settings.backend, settings.derivative)
        self.witness = find_witness(study, settings.seed, self.rules)
        self.failed_share = failed_share(study, self.witness.particles)
        self.coverage, self.reaching = self.witness.coverage, self.witness.particles
        self.weightings = {name: self.weighting(name) for name in study.components}
        self.plan = self.lay_out()
        self.scales = {name: edge.scales for name, edge in self.plan.edges.items()}
        self.tunable = [name for name, edge in self.plan.edges.items() if edge.tunable]

    @abc.abstractmethod
    def weighting(self, component: str) -> Weighting:
        """What the component's programs choose weights for."""

    @abc.abstractmethod
    def lay_out(self) -> Plan:
        """The programs. It also sets `floor`."""

    @abc.abstractmethod
    def account(self, found: Walk, log_scales: LogScales) -> dict[str, Any]:
        """The result's `breakdown`, `terms`, `worst_case`, `assumptions` and `warnings`."""

    @property
    def traceable(self) -> bool:
        return self.settings.backend == "jax"

    def for_search(self) -> tuple[Study, str | None]:
        small = self.study.thinned(self.settings.seed, self.dense)
        benches = f", and {limits.SEARCH_BENCH_ROWS} operating points per bench" * self.dense
        note = f"The search and its history used at most {limits.SEARCH_TABLE_ROWS:,} rows per table{benches}."
        return small, None if small is self.study else f"{note} The bound uses every row."

    def get_ready(self, searching: bool) -> None:
        plan, backend, scales = self.plan, self.backend, self.initial
        if self.traceable and searching:
            single = plan.suiting_single(scales)
            rehearse(lambda: gradient(plan, walk(plan, backend, scales, ESTIMATE, single=single)))
        elif self.traceable:
            rehearse(lambda: walk(plan, backend, scales, EFFORTS[Accuracy.RESULT], every_edge=True))

    def evaluate(self, log_scales: LogScales, accuracy: Accuracy, with_slopes: bool, memo: Any = None) -> Value:
        if accuracy is Accuracy.SEARCH and not traced(log_scales):
            found = estimate(self.plan, self.backend, log_scales, memo)
        else:
            found = walk(self.plan, self.backend, log_scales, EFFORTS[accuracy])
        return Value(
            found.f_max,
            gradient(self.plan, found) if with_slopes else {},
            found.infeasible,
            {name: excess > 1 for name, excess in excesses(self.plan, found).items()},
            found,
        )

    def describe(self, log_scales: LogScales, reuse: Result | None = None) -> Result:
        if reuse is None:
            self.get_ready(searching=False)
        return self._replay(log_scales, Replay({} if reuse is None else reuse._certificates, self.backend))

    def recheck(self, saved: Result) -> Result:
        return self._replay(self.saved_scales(saved), Replay(saved._certificates, None))

    def _replay(self, log_scales: LogScales, backend: Replay) -> Result:
        found = walk(self.plan, backend, log_scales, EFFORTS[Accuracy.RESULT], every_edge=True)
        if found.infeasible:
            raise outcome.infeasibility(self.plan, found)
        edges = {
            name: EdgeResult(
                signals,
                kernel_name(self.kernels[name]),
                as_written(np.asarray(log_scales[name])),
                reused=name in backend.reused,
                **outcome.edge_fields(self.plan, found, name, self.weightings),
            )
            for name, signals in self.study.edges.items()
        }
        fields = self.account(found, log_scales)
        fields["warnings"] += outcome.solver_warnings(found, edges)
        if float(found.f_max) > SAYS_NOTHING:
            fields["warnings"].append(
                "The bound is 100%, which says nothing. Tune the kernels, or add the measurements named here."
            )
        return self.result(
            f_max=float(found.f_max),
            gap=max(float(solution.gap) for solution in found.failures.values()),
            edges=edges,
            _certificates=outcome.certificates(self.plan, found),
            **fields,
        )
