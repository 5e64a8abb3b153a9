"""`limit_at`: the tightest limit that is exceeded at most at a given rate.

F_max falls as the limit moves outward. So the limit that is found is too tight only if the bound is false at the one
true limit, and trying several costs no confidence.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dpjax.bounds.bounding import bound
from dpjax.design.certifying import next_tightening
from dpjax.design.guarantee import Aim, Guarantee
from dpjax.errors import NoBoundError, probability
from dpjax.methods.interface import Method, Settings, working_on
from dpjax.methods.registry import method_named, prepare
from dpjax.methods.smooth.method import Smooth, fit_to_search
from dpjax.results.result import Result
from dpjax.simulator.regions import OutsideBand
from dpjax.support.phrases import as_given, percent_up, to_resolution
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM
from dpjax.system.columns import spread
from dpjax.system.copies import with_limit
from dpjax.system.failure import Failure
from dpjax.system.parameters import values_of
from dpjax.system.study import Study
from dpjax.tuning.tuner import tune

_RESOLUTION = 3e-3  # of the signal's spread, to which a limit is rounded
_AIMED, _ENOUGH = 0.975, 0.92  # of the rate. A bound scatters about its aim, and one so near is not worth another
_HOPELESS = 1.5  # of the rate: so much of what counts as failing at any limit, no other runs would bring below it
_ATTEMPTS = 12
_FURTHEST, _SHIFTS = 1e3, 2**16  # spreads by which a limit may move, and first guesses within those


class Axis(NamedTuple):
    """The failure's signal, with a *place* on it that rises toward harm."""

    sign: float
    seen: np.ndarray  # the places of its values in the tables, in order

    @classmethod
    def of(cls, study: Study) -> "Axis":
        failure = with_limit(study, 0.0).failure
        assert isinstance(failure, Failure)
        sign, tables = 1.0 if failure.above is not None else -1.0, (study.simulation, *study.benches.values())
        return cls(sign, np.unique([sign * value for own in tables for value in np.ravel(own.get(failure.signal, ()))]))

    @property
    def resolution(self) -> float:
        return _RESOLUTION * float(spread(self.seen[:, None])[0])

    def rounded(self, place: float) -> float:
        """Outward."""
        return to_resolution(place, self.resolution, math.ceil)

    def at(self, study: Study, place: float) -> Study:
        return with_limit(study, self.sign * place + 0.0)


def unit_of_margin(fitted: Fitted) -> float:
    assert isinstance(fitted.system.failure, OutsideBand)
    return float(fitted.system.failure.unit)


def _first_met(places: Sequence[float], is_met: Callable[[float], bool]) -> int:
    """By bisection. It is the last place if no other is."""
    return bisect.bisect_left(places, True, hi=len(places) - 1, key=is_met)


def _out_of_reach(rate: float, method: Method, least: float) -> NoBoundError:
    outside = sum(own.uncovered for own in method.coverage.values())
    cause = "The tables have too few rows for so low a rate."
    if outside > least / 3:
        cause = f"{percent_up(outside)} of the field is outside the benches."
    return NoBoundError(
        f"no limit can be guaranteed at {as_given(rate)}: at the furthest that was tried, F_max is about "
        f"{percent_up(least)}. {cause} Ask for a higher rate, or measure more: `plan` says what."
    )


def sampled_margins(fitted: Fitted, confidence: float, rate: float) -> tuple[Guarantee, Aim, np.ndarray]:
    """A few systems' margins on a few runs, from which F_max at any limit can be estimated."""
    guarantee, values = Guarantee(fitted, confidence, STREAM + 1), values_of(fitted.study.parameters)
    guarantee.take_all_rows()
    aim = Aim(max(guarantee.allows(rate), guarantee.least_rate))
    guarantee.follow(values, aim.rate)
    return guarantee, aim, guarantee.margin(values, aim)[1]


def _first_guess(fitted: Fitted, rate: float, confidence: float) -> tuple[float, float]:
    """How far the limit should move outward. And how much further lowers the rate by a factor of e."""
    guarantee, aim, margins = sampled_margins(fitted, confidence, rate)
    margins = np.stack([margins[..., 0], np.full(margins.shape[:-1], np.inf)], axis=-1)  # coverage has no say here
    reach = np.arcsinh(_FURTHEST / _RESOLUTION)
    shifts = (_RESOLUTION * np.sinh(np.linspace(-reach, reach, _SHIFTS))).tolist()  # in spreads
    first = _first_met(shifts, lambda shift: guarantee.margin_for(margins, aim._replace(offset=-shift)) >= 0)
    shift = shifts[first] if first < _SHIFTS - 1 else 0.0
    return unit_of_margin(fitted) * shift, unit_of_margin(fitted) * guarantee.per_factor(margins, aim)


def _by_plausible_systems(study: Study, axis: Axis, rate: float, settings: Settings) -> Result:
    """A few systems give a first limit. The bounds themselves then correct it, by the secant method on log F_max."""
    fitted, chooser = fit_to_search(axis.at(study, axis.seen[-1]))
    shift, stride = _first_guess(fitted, _AIMED * rate, settings.confidence)
    places, stride = [axis.rounded(axis.seen[-1] + shift)], max(stride, axis.resolution)

    missed, met, best, excess = -np.inf, np.inf, None, []
    for attempt in range(_ATTEMPTS):
        method = prepare(own := axis.at(study, places[-1]), settings, chooser=chooser.for_another(own))
        assert isinstance(method, Smooth)
        if method.floor <= rate:
            met, best = places[-1], method
        else:
            missed = places[-1]
        if _ENOUGH * rate <= method.floor <= rate or met - missed < 2 * axis.resolution:
            break
        least = method.analysis.survey.limit.of(method.analysis.uncovered)  # with no limit at all
        if best is None and least > (rate if attempt > 1 else _HOPELESS * rate):
            raise _out_of_reach(rate, method, least)
        excess.append(np.log(method.floor / _AIMED / rate))
        place = stride * next_tightening(np.array(places) / stride, np.array(excess))
        places.append(axis.rounded(np.clip(place, missed + axis.resolution / 2, met - 1.5 * axis.resolution)))
    if best is None:
        raise _out_of_reach(rate, method, method.floor)
    return dataclasses.replace(best.at_fit(), limit=axis.sign * met + 0.0)


def _by_bisection(study: Study, axis: Axis, rate: float, settings: Settings) -> Result:
    """For the methods that solve convex programs.

    Their F_max steps at the tables' values. It is tuned once, at the first limit whose floor is low enough.
    """
    beyond = axis.seen[-1] + np.ptp(axis.seen) * np.geomspace(0.01, 1, 7)
    places = sorted({axis.rounded(place) for place in (*axis.seen, *beyond)})
    options: dict[str, Any] = {"method": settings.method, "confidence": settings.confidence, "seed": settings.seed}
    if (furthest := prepare(axis.at(study, places[-1]), settings)).floor > rate:
        raise _out_of_reach(rate, furthest, furthest.floor)
    if furthest.states_confidence:
        places = places[_first_met(places, lambda place: prepare(axis.at(study, place), settings).floor <= rate) :]
        start = places[0]
    else:  # its floor is 0 at any limit
        start = axis.rounded(float(np.quantile(axis.seen, 1 - rate)))
        places = sorted({start, *places})
    tuned = tune(axis.at(study, start), progress=False, **options)

    @functools.cache
    def result_at(place: float) -> Result:
        return bound(axis.at(study, place), reuse=tuned)

    if tuned.f_max <= rate:
        places = places[: places.index(start) + 1]
    place = places[_first_met(places, lambda place: result_at(place).f_max <= rate)]
    if (result := result_at(place)).f_max > rate:
        raise _out_of_reach(rate, furthest, result.f_max)
    edges = {name: dataclasses.replace(edge, reused=False) for name, edge in result.edges.items()}
    return dataclasses.replace(result, limit=axis.sign * place + 0.0, earlier=None, edges=edges)


def limit_at(
    study: Study, rate: float, *, method: str = "safeguarded", confidence: float = 0.95, seed: int = 0
) -> Result:
    """The bound at the tightest limit that is exceeded at most at this rate, which is its `limit`.

    The study's failure is one signal with its harmful `side`, or with one limit, whose value is ignored. The other
    arguments are those of `bound`.

    Raises:
        NoBoundError: The data can guarantee no limit at that rate.
    """
    settings, rate = Settings(method, "jax", confidence, seed), probability(rate, "rate")
    with working_on(study), threadpool_limits(1):
        search = _by_plausible_systems if method_named(method) is Smooth else _by_bisection
        return search(study, Axis.of(study), rate, settings)
