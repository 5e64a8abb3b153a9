"""F_max against the failure's limit, for pictures."""

from typing import NamedTuple

import numpy as np

from dpjax.bounds.bounding import bound
from dpjax.methods.interface import Method
from dpjax.methods.smooth.method import Smooth
from dpjax.methods.smooth.ranks import Ranked
from dpjax.questions.limit import Axis, sampled_margins, unit_of_margin
from dpjax.results.result import Result
from dpjax.system.failure import Failure
from dpjax.system.study import Study

_ESTIMATED, _SOLVED = 41, 7  # points of a curve


class Curve(NamedTuple):
    limits: np.ndarray
    f_max: np.ndarray


def curve_of(result: Result, study: Study, method: Method) -> Curve | None:
    """Around the result's limit, if it has just one. Call it within `working_on`.

    Only the smooth method can estimate it. Another solves each point, which is done only for a result of `limit_at`.
    """
    failure = study.failure
    if not isinstance(failure, Failure) or len(failure.thresholds) > 1:
        return None
    axis, (limit,) = Axis.of(study), failure.thresholds
    if not isinstance(method, Smooth):
        if result.limit is None:
            return None
        places = np.append(np.quantile(axis.seen, np.linspace(0.5, 1, _SOLVED)), axis.sign * limit)
        places = np.sort(places)
        return Curve(axis.sign * places, np.array([bound(axis.at(study, own), reuse=result).f_max for own in places]))
    guarantee, aim, margins = sampled_margins(
        method.analysis.fitted, method.settings.confidence, min(result.f_max, 0.1) / 4
    )
    factor = guarantee.calibration(margins, aim, guarantee.allows(result.f_max))
    ranked = Ranked.of(margins[..., 0], guarantee.sample.weights)
    lowest, middle = ranked.at(aim.rate / 10).min(), ranked.at(0.5)[0]
    shifts = np.linspace(min(-middle, 0.0), max(-lowest, 0.0) + 0.1 * abs(middle - lowest), _ESTIMATED)
    lost = np.array([guarantee.lost(margins, aim._replace(offset=-shift)) for shift in shifts])
    f_max = [guarantee.f_max(own) for own in lost / (lost + factor * (1 - lost))]
    return Curve(limit + axis.sign * unit_of_margin(guarantee.fitted) * shifts, np.array(f_max))
