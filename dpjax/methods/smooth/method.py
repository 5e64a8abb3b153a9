"""The smooth method behind the common interface. docs/smooth.md explains it."""

import copy
import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from dpjax.errors import InputError, StudyError, VerificationError
from dpjax.kernels.families import Kernel, Matern52, kernel_name
from dpjax.methods import notes
from dpjax.methods.few_units import with_new_units
from dpjax.methods.forecasting import Forecaster
from dpjax.methods.interface import Accuracy, Function, LogScales, Method, Settings, Trajectories, Value
from dpjax.methods.registry import ready_to_compute
from dpjax.methods.scales import Scales
from dpjax.methods.smooth import account, chosen, loops, tail
from dpjax.methods.smooth.analysis import analyse
from dpjax.methods.smooth.forecast import SmoothForecaster
from dpjax.methods.smooth.function import function_of
from dpjax.methods.smooth.kernels import EdgeKernels
from dpjax.methods.smooth.survey import survey_field
from dpjax.methods.smooth.unmeasured import find_unmeasured
from dpjax.results.records import LimitBound
from dpjax.results.result import Result
from dpjax.support.arrays import Array, traced
from dpjax.support.binomial import upper_limit
from dpjax.support.phrases import percent_up
from dpjax.support.progress import working
from dpjax.support.sentences import Note
from dpjax.surrogates.fit import Chooser, fit
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM
from dpjax.system.graph import OUTPUT
from dpjax.system.study import Study

_ROWS_PER_INPUT = 5  # on every bench, and as many again, from which the method is recommended
_OWN_EFFORT = 0.5  # of the usual, for each limit's own bound
_AS_HIGH = 0.985  # of the bound from a fit made here, which a saved fit must reach. Fits differ between processors


class Smooth(Method):
    computation = 6
    fits_its_start = takes_loops = True
    default_kernel = Matern52()
    tolerance = 0.02  # kernel matrices near singular magnify rounding, and can move a row from one term to the next
    captions = {
        "edges": "A radius is the typical MMD between a field row and the best weighting of the component's bench, "
        "under its kernel. The component's plausible errors are in proportion to it.",
        "outputs": "The field's outputs with the components' errors pushed toward failure, beside any simulated ones. "
        "Uncovered rows and the allowance for finite samples come on top of it.",
    }

    def __init__(
        self, study: Study, settings: Settings, chooser: Chooser | None = None, apart: Collection[str] = ()
    ) -> None:
        super().__init__(study, settings)
        _check_scope(study)
        self.analysis = analysis = analyse(study, settings.confidence, chooser or Chooser(study), apart)
        self.reaching, self.comparisons = analysis.reaching, analysis.comparisons
        self.coverage, self.has_noise = account.coverage(analysis), analysis.fitted.has_noise
        if not settings.planning:
            self.require_coverage()
        self._by_choice = None if settings.optimism is None else chosen.allowance(analysis, settings.optimism)
        self.floor = analysis.floor + (self._by_choice or 0.0)
        self._unmeasured = find_unmeasured(analysis.fitted)
        self._take_kernels(study.kernels)

    def require_coverage(self) -> None:
        outside = sum(own.uncovered for own in self.coverage.values())
        notes.require_coverage(outside, self.coverage, account.design_flaws(self.analysis))

    def _take_kernels(self, given: Mapping[str, Kernel]) -> None:
        self._edges = EdgeKernels.of(self.analysis.fitted, given)
        self.kernels, self.scales = self.kernels | self._edges.kernels, self._edges.scales
        self.tunable = [name for name in self.study.edges if name in self._edges.axes]
        self.learned = self._edges.learned

    def for_tuning(self) -> "Smooth":
        """No kernels give less than the fitted ones. So a search starts and ends there, and runs no model."""
        fitted = copy.copy(self)
        fitted._take_kernels({})
        fitted.scales = {name: Scales(*[own.natural] * 4) for name, own in fitted.scales.items()}
        return fitted

    def at_fit(self) -> Result:
        """What `tune` gives."""
        fitted = self.for_tuning()
        return fitted.describe(fitted.initial)

    def _is_at_fit(self, log_scales: LogScales) -> bool:
        return not self.analysis.fitted.uncertain or (not traced(log_scales) and self._edges.are_fitted(log_scales))

    def _margins(self, log_scales: LogScales) -> Array:
        if self._is_at_fit(log_scales):
            return self.analysis.survey.margins
        return self.analysis.survey.margins_in(self._edges.systems_at(self.analysis.fitted, log_scales))

    def _f_max(self, margins: Array) -> Array:
        if margins is self.analysis.survey.margins:
            return np.float64(self.floor)
        return self.analysis.f_max(margins) + (self._by_choice or 0.0)

    def evaluate(self, log_scales: LogScales, accuracy: Accuracy, with_gradient: bool, memo: Any = None) -> Value:
        if not with_gradient:
            return Value(self._f_max(self._margins(log_scales)), {}, False, {})
        if self._is_at_fit(log_scales):
            return Value(np.float64(self.floor), {name: 0 * each for name, each in log_scales.items()}, False, {})
        f_max, gradient = jax.value_and_grad(lambda at: self._f_max(self._margins(at)))(dict(log_scales))
        return Value(f_max, jax.tree.map(jax.numpy.nan_to_num, gradient), False, {})

    def _as_saved(self, saved: Result) -> "Smooth":
        """A tuned result has the fitted kernels, whatever the study states."""
        fitted = self.for_tuning()
        has_fitted = all(
            name in saved.edges and saved.edges[name].kernel == kernel_name(fitted.kernels[name])
            for name in self.tunable
        )
        return fitted if has_fitted else self

    def saved_scales(self, saved: Result) -> dict[str, np.ndarray]:
        return Method.saved_scales(self._as_saved(saved), saved)

    def describe(self, log_scales: LogScales, reuse: Result | None = None) -> Result:
        method = self if reuse is None else self._as_saved(reuse)
        analysis, margins = self.analysis, method._margins(log_scales)
        f_max, radii = float(self._f_max(margins)), account.radii(analysis)
        ends = {edge.name: edge.source if edge.target == OUTPUT else edge.target for edge in self.study.graph.edges}
        return self.result(
            f_max=f_max,
            gap=0.0,
            edges={
                name: method.edge_result(name, log_scales, bound=radii[end], origin="envelope")
                for name, end in ends.items()
            },
            **account.split(analysis, f_max, self._by_choice),
            f_max_with_gaps=self._with_gaps(margins, f_max),
            by_limit=tuple(own.within(self.study.failure, f_max) for own in self._by_limit),
            checks=account.checks(analysis),
            caution=account.widenings(analysis, margins, f_max),
            worst_case=account.worst_case(analysis),
            assumptions=[
                *account.assumptions(analysis),
                *chosen.assumptions(self.study, self.settings.optimism),
                *loops.assumptions(analysis.fitted, analysis.survey.screening.shares),
            ],
            warnings=[*self.findings(), *self._against_the_simulation(f_max)],
            _certificates=analysis.fitted.choices,
        )

    @functools.cached_property
    def f_min(self) -> float:
        return self.analysis.at_best().f_min(self.analysis.fitted)

    @functools.cached_property
    def _by_limit(self) -> list[LimitBound]:
        analysis, by_choice = self.analysis, self._by_choice or 0.0
        return [
            LimitBound(str(part), analysis.f_max_in(analysis.fitted.for_requirement(part), _OWN_EFFORT) + by_choice)
            for part in self.study.requirements
        ]

    def _with_gaps(self, margins: Array, f_max: float) -> float | None:
        if not self._unmeasured.notes:
            return None
        lost, survey = self.analysis.uncovered + self._unmeasured.share, self.analysis.survey
        rest = (
            float(survey.bound(lost, margins))
            if margins.size
            else survey.limit.of(lost + survey.screening.shares.failing)
        )
        return min(max(rest, f_max + self._unmeasured.share), 1.0)

    @functools.cached_property
    def simulated(self) -> np.ndarray | None:
        return loops.failing(self.analysis.by_models) if self.analysis.by_models else super().simulated

    def as_function(self, of: str) -> Function:
        return function_of(self.analysis, of)

    def trajectories(self) -> Trajectories | None:
        return loops.trajectories(self.analysis.fitted, self.analysis.by_models) if self.study.steps else None

    def _against_the_simulation(self, f_max: float) -> list[str]:
        if (fails := self.simulated) is None:
            return []
        least = 1 - upper_limit(float(np.mean(~fails)), len(fails), self.settings.confidence)
        return [Note("gloomy_simulation", rate=np.mean(fails))] if least > f_max else []

    def recheck(self, saved: Result) -> Result:
        """From the saved fits, which are a matter of choice. So the bound must also hold up against a fit made here."""
        is_same = all(
            np.array_equal(fit, saved._certificates.get(name, {}).get(key, ()))
            for name, fits in self.analysis.fitted.choices.items()
            for key, fit in fits.items()
        )
        method = self if is_same else Smooth(self.study, self.settings, Chooser(self.study, saved._certificates))
        again = method.describe(method.saved_scales(saved), saved)
        if not again.f_max >= _AS_HIGH * self.floor:
            raise VerificationError(
                f"the saved fits give {percent_up(again.f_max)}, and the likeliest give {percent_up(self.floor)}. "
                "Compute the bound again."
            )
        return again

    def findings(self) -> list[str]:
        return [*self._unmeasured.notes, *account.findings(self.analysis, self.coverage)]

    def forecaster(self) -> Forecaster:
        analysis, survey = self.analysis, self.analysis.survey
        if self.settings.planning and tail.can_be_sampled(self.study) and not survey.in_tail:
            survey = survey_field(analysis.fitted, analysis.nuisance, self.settings.confidence, once_covered=True)
        if (few := analysis.few_units).measured:
            survey = survey._replace(margins=np.asarray(survey.margins_in(few.with_more({}))))
        of_rows = SmoothForecaster(analysis.fitted, survey, analysis.irrecoverable, self.floor - few.cost)
        return with_new_units(of_rows, few)

    @classmethod
    def recommendation(cls, study: Study, has_noise: bool) -> str | None:
        shapes = [study.inputs_of(name).shape for name in study.measured]
        if study.radii or any(rows < _ROWS_PER_INPUT * (inputs + 1) for rows, inputs in shapes):
            return None
        least = upper_limit(0.0, study.whole_field_rows, Settings.confidence)
        reach = (
            f", and can go down to {percent_up(tail.LEAST if tail.can_be_sampled(study) else least)} with this field."
        )
        if has_noise:  # its assumed tail may keep the bound far above that
            reach = ". How low it goes depends on the benches' noise, and `check --method smooth` gives that floor."
        few = study.whole_field_rows <= 2 * min((rows for rows, _ in shapes), default=0)
        reach += " More field rows, or a stated distribution, would let it go far lower." * few
        return (
            "--method smooth is worth trying if you can state that every component responds smoothly, with no step, "
            "spike or cliff between its bench rows or just beyond them. It uses the models and the margin to the "
            f"limit{'.' if study.remarks['field'].complete else reach}"
        )


def fit_to_search(study: Study, stream: int = STREAM) -> tuple[Fitted, Chooser]:
    """The systems on which to search for a design or a limit. With the chooser, later bounds fit no bench again."""
    _check_scope(study := ready_to_compute(study))
    chooser = Chooser(study)
    with working("studying the tables"):
        return fit(study, chooser=chooser, streams=dict.fromkeys(study.components, stream)), chooser


def _check_scope(study: Study) -> None:
    if study.steps and study.shared_noise:
        raise InputError(
            "shared_noise: no method bounds every dependence between noises over a loop's steps. "
            "Measure those components together, as one."
        )
    for name in study.radii:
        raise StudyError(
            f"radii: the smooth method follows field rows, and the radius of {name!r} does not say where they lie. "
            "Give field samples or a distribution, or use the default method."
        )
    for edge in study.graph.edges:
        if edge.target != OUTPUT and getattr(study.kernels.get(edge.name), "embedding", None):
            raise StudyError(
                f"kernels: the smooth method takes no embedding on the edge {edge.name!r}. "
                "Give it for the signal instead, in the study's 'embeddings'."
            )
