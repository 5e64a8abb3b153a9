"""The smooth method from end to end: fit the systems, simulate them, and reduce their runs to F_max."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.failed_runs import failed_share
from dpjax.methods.few_units import FewUnits
from dpjax.methods.nuisance import Nuisance
from dpjax.methods.smooth.runs import effort_for
from dpjax.methods.smooth.survey import Survey, survey_field
from dpjax.methods.system_tests import compare, widening_for
from dpjax.results.records import Comparison
from dpjax.support.arrays import Array, namespace
from dpjax.support.binomial import upper_limit
from dpjax.surrogates.fit import Chooser, by_models, fit
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.model_choice import is_run_on_the_field
from dpjax.surrogates.streams import STREAM
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.study import Study


class Analysis(NamedTuple):
    fitted: Fitted
    by_models: Fitted | None  # of a loop that has a simulation
    comparisons: tuple[Comparison, ...]
    nuisance: Nuisance
    survey: Survey
    reaching: Table  # a sample of every component's observable inputs
    failed_share: float  # of the field, for the failed runs in the tables
    floor: float  # F_max at the fitted kernels
    few_units: FewUnits

    @property
    def irrecoverable(self) -> float:
        """What counts as failing, and no further rows can bring back."""
        return self.failed_share + self.survey.screening.shares.clipped

    @property
    def uncovered(self) -> float:
        """All that counts as failing for want of evidence."""
        return self.survey.screening.uncovered + self.irrecoverable

    def f_max(self, margins: Array) -> Array:
        """From the sampled runs' margins in every system. The floor holds it, so that no kernels can talk it down."""
        bound = self.survey.bound(self.uncovered, margins)
        return namespace(bound).maximum(bound, self.floor)

    def f_max_in(self, fitted: Fitted, share: float = 1.0, part: float = 1.0) -> float:
        """Of the same systems with another field or failure. The other arguments are those of `effort_for`."""
        confidence, effort = self.survey.limit.confidence, effort_for(fitted, share, part)
        survey = survey_field(fitted, self.nuisance, confidence, with_blame=False, effort=effort)
        return survey.f_max(_failed_share(fitted, survey, part))

    def at_best(self) -> Survey:
        """With the nuisance parameters at their best values, and not at their worst."""
        if not self.nuisance.matters:
            return self.survey
        return survey_field(self.fitted, self.nuisance.at_best(), self.survey.limit.confidence, with_blame=False)

    def with_wider_envelopes(self, margins: np.ndarray, factor: float) -> float:
        """F_max with every envelope so many times as wide. No model runs again."""
        survey, shares = self.survey, self.survey.screening.shares
        central, (rates, variances) = (
            shares.failing + shares.straying,
            survey.rates(survey.stretched_flips(margins, factor)),
        )
        # A result that jumps, such as an outcome, has no margin to stretch. Its rate is stretched instead.
        rates = np.maximum(rates, central + factor * (survey.rates(survey.stretched_flips(margins, 1.0))[0] - central))
        return float(survey.limit.over_systems(self.uncovered + rates, variances))


def _reaching(study: Study, survey: Survey) -> Table:
    reaching: Table = {}
    for name, inputs in survey.screening.typical.in_proportion().reaching.items():
        reaching |= columns.unstack(inputs, study.components[name].inputs, study.simulation)
    return reaching


def _failed_share(fitted: Fitted, survey: Survey, part: float = 1.0) -> float:
    study = fitted.study
    run = [name for name in study.components if study.callable_model(name) and is_run_on_the_field(study, name)]
    if not (share := failed_share(study, _reaching(study, survey), survey.limit.confidence, run, part)):
        return 0.0
    # That share is counted on the benches' rows too, and is as uncertain as they leave it.
    rows = min((len(own.measured) for own in fitted.components.values()), default=survey.limit.size)
    return upper_limit(share, rows, survey.limit.confidence)


def _bound_in(survey: Survey, uncovered: float, surveyed: Fitted, fitted: Fitted) -> float:
    return float(survey.bound(uncovered, survey.margins if fitted is surveyed else survey.margins_in(fitted)))


def analyse(study: Study, confidence: float, chooser: Chooser, apart: Collection[str] = ()) -> Analysis:
    """The components `apart` get other random numbers than usual."""
    fitted = fit(study, chooser=chooser, streams=dict.fromkeys(apart, STREAM + 1))
    plain = by_models(fitted, chooser) if study.loop and study.is_simulated else None
    comparisons = compare(fitted)
    nuisance = Nuisance.of(fitted, widening=widening_for(comparisons))
    survey = survey_field(fitted, nuisance, confidence)
    failed, shares = _failed_share(fitted, survey), survey.screening.shares
    uncovered, floor = survey.screening.uncovered + failed + shares.clipped, survey.f_max(failed)
    few_units = FewUnits(fitted, functools.partial(_bound_in, survey, uncovered, fitted))
    return Analysis(fitted, plain, comparisons, nuisance, survey, _reaching(study, survey), failed, floor, few_units)
