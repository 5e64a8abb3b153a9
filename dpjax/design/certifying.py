"""From a search's best point to a design whose bound meets the requirement, with little to spare.

The search's margin only estimates the bound. So the bound is computed at its design, and the aim is corrected by what
that shows. These designs lie on a path from cheap to safe. So one that misses the requirement is chosen only if the
bound is false where the path crosses it, and trying several costs no confidence. A search that has come to a dead end
is followed by a second one, with a path of its own.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from dpjax.design.descent import on_boundary
from dpjax.design.search import Search, Trial
from dpjax.errors import InputError
from dpjax.methods.interface import Settings
from dpjax.methods.registry import prepare
from dpjax.methods.smooth.method import Smooth
from dpjax.surrogates.fit import Chooser
from dpjax.system.study import Study

_ATTEMPTS, _HALVINGS = 7, 5
_AIMED, _ENOUGH = 0.975, 0.93  # of the requirement
_ROUNDING = 1e-4  # of a coordinate, that a rounded value may be off by
_AT_THE_END = 0.05  # of a bench's deviations
_WORTH = 2e-3  # of a coordinate: the least move down the cost for which a bound is computed again


class Certified(NamedTuple):
    trial: Trial
    method: Smooth
    is_at_coverage: bool  # its runs are nearer to the end of that than to failure

    @property
    def f_max(self) -> float:
        return self.method.floor


class Certifier(NamedTuple):
    search: Search
    study: Study
    settings: Settings
    chooser: Chooser  # whose fits of the benches serve every design

    def at(self, trial: Trial) -> Certified:
        values = self.search.space.values(trial.point)
        try:
            study = self.study.with_parameters(values)
        except InputError as error:
            raise InputError(f"at the design {values}: {error} Or narrow the ranges.") from None
        settings = dataclasses.replace(self.settings, optimism=round(self.search.aim.envelopes - 1, 3))
        method = prepare(study, settings, chooser=self.chooser.for_another(study))
        assert isinstance(method, Smooth)
        to_failure, to_distrust = self.search.guarantee.central_margins(trial.margins, self.search.aim)
        return Certified(trial, method, to_distrust < min(to_failure, _AT_THE_END))

    def cheapest(self, start: Trial, require: float) -> list[Certified]:
        """Those that were tried. After Ctrl-C, the first that meets the requirement is the last."""
        search, aim, tried, tightenings = self.search, self.search.aim, list[Certified](), [0.0]
        trial = on_boundary(search, start)
        for _ in range(_ATTEMPTS):
            tried.append(self.at(trial))
            if tried[-1].f_max <= require and (search.interrupt.was_asked or tried[-1].f_max >= _ENOUGH * require):
                break
            if tried[-1].method.analysis.survey.screening.uncovered > require:  # a domain may differ at this design
                search.follow(trial.point, moved=None)
                trial = search.trial_at(trial.point)
            excess = np.log([own.f_max / _AIMED / require for own in tried])
            tightenings.append(next_tightening(np.array(tightenings), excess))
            least_unit = _ROUNDING * float(np.linalg.norm(trial.gradient))
            search.aim = search.guarantee.stricter(aim, trial.margins, tightenings[-1], least_unit)
            before, trial = trial, on_boundary(search, trial)
            least = min((own.trial.cost for own in tried if own.f_max <= require), default=np.inf)
            if trial.cost > least - _WORTH * np.linalg.norm(trial.cost_gradient) or trial.point is before.point:
                break
        return tried

    def between(self, missing: np.ndarray, meeting: np.ndarray, require: float) -> list[Certified]:
        """From a point that misses the requirement to one that meets it, by bisection."""
        tried: list[Certified] = []
        while len(tried) < _HALVINGS and not self.search.interrupt.was_asked:
            self.search.follow(middle := self.search.box.clip((missing + meeting) / 2))
            tried.append(self.at(self.search.trial_at(middle)))
            missing, meeting = (missing, middle) if tried[-1].f_max <= require else (middle, meeting)
        return tried


def next_tightening(tightenings: np.ndarray, excess: np.ndarray) -> float:
    """Where the excess is likely to be 0. It should fall by 1 per unit, but may not, and has a little noise."""
    if excess.min() < 0 < excess.max():
        low, high = (
            np.where(excess > 0, tightenings, -np.inf).argmax(),
            np.where(excess < 0, tightenings, np.inf).argmin(),
        )
        share = np.clip(excess[low] / (excess[low] - excess[high]), 0.1, 0.9)
        return float(tightenings[low] + share * (tightenings[high] - tightenings[low]))
    fall = (
        1.0
        if len(tightenings) < 2
        else np.clip((excess[-2] - excess[-1]) / (tightenings[-1] - tightenings[-2]), 0.5 ** len(tightenings), 2.0)
    )
    return float(tightenings[-1] + np.clip(excess[-1], -2.0, 2.0) / fall)
