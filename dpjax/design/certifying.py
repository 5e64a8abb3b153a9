"""From a search's best point to a design whose bound meets the requirement, with little to spare.

The search's margin only estimates the bound. So the bound is computed at its design, and the aim is corrected by what
that shows. Every design on the way lies on one path from cheap to safe, so choosing among them exploits no draws.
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

_ATTEMPTS = 7
_AIMED, _ENOUGH = 0.975, 0.93  # of the requirement
_ROUNDING = 1e-4  # of a coordinate, that a rounded value may be off by
_WORTH = 2e-3  # of a coordinate: the least move down the cost for which a bound is computed again


class Certified(NamedTuple):
    trial: Trial
    method: Smooth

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
        settings = dataclasses.replace(self.settings, optimism=round(self.search.aim.doubt - 1, 3))
        method = prepare(study, settings, chooser=self.chooser.for_another(study))
        assert isinstance(method, Smooth)
        return Certified(trial, method)

    def cheapest(self, start: Trial, require: float, may_spare: bool) -> list[Certified]:
        """Those that were tried. With `may_spare`, the first that meets the requirement is the last."""
        search, aim, tried, stricter = self.search, self.search.aim, list[Certified](), [0.0]
        trial = on_boundary(search, start)
        for _ in range(_ATTEMPTS):
            tried.append(self.at(trial))
            if tried[-1].f_max <= require and (may_spare or tried[-1].f_max >= _ENOUGH * require):
                break
            if tried[-1].method.analysis.survey.screening.uncovered > require:  # a domain may differ at this design
                search.follow(trial.point, moved=0.0)
                trial = search.trial_at(trial.point)
            stricter.append(_next(np.array(stricter), np.log([own.f_max / _AIMED / require for own in tried])))
            least_unit = _ROUNDING * float(np.linalg.norm(trial.gradient))
            search.aim = search.guarantee.stricter(aim, trial.margins, stricter[-1], least_unit)
            before, trial = trial, on_boundary(search, trial)
            least = min((own.trial.cost for own in tried if own.f_max <= require), default=np.inf)
            if trial.cost > least - _WORTH * np.linalg.norm(trial.cost_gradient) or trial.point is before.point:
                break
        return tried

    def between(self, missing: Certified, meeting: Certified, require: float) -> list[Certified]:
        """By bisection."""
        tried = []
        for _ in range(_ATTEMPTS // 2):
            middle = self.search.box.clip((missing.trial.point + meeting.trial.point) / 2)
            tried.append(self.at(self.search.trial_at(middle)))
            missing, meeting = (missing, tried[-1]) if tried[-1].f_max <= require else (tried[-1], meeting)
        return tried


def _next(tried: np.ndarray, excess: np.ndarray) -> float:
    """Where the excess is likely to be 0. It should fall by 1 per unit, but may not, and has a little noise."""
    if excess.min() < 0 < excess.max():
        low, high = np.where(excess > 0, tried, -np.inf).argmax(), np.where(excess < 0, tried, np.inf).argmin()
        share = np.clip(excess[low] / (excess[low] - excess[high]), 0.1, 0.9)
        return float(tried[low] + share * (tried[high] - tried[low]))
    fall = (
        1.0 if len(tried) < 2 else np.clip((excess[-2] - excess[-1]) / (tried[-1] - tried[-2]), 0.5 ** len(tried), 2.0)
    )
    return float(tried[-1] + np.clip(excess[-1], -2.0, 2.0) / fall)
