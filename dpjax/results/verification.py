"""Checking a result against the data, without a solver."""

import dataclasses

from dpjax.bounding import saved_scales
from dpjax.errors import InputError, NoBoundError, VerificationError, quoted
from dpjax.method.outcome import describe
from dpjax.method.plan import Settings, make_plan, working_on
from dpjax.method.walk import walk
from dpjax.results.result import Result
from dpjax.results.storage import checksum
from dpjax.solvers.replay import Replay, agrees
from dpjax.system.study import Study


def check_hashes(result: Result, study: Study) -> None:
    hashes = study._hashes()
    if changed := [name for name in hashes | result.hashes if hashes.get(name) != result.hashes.get(name)]:
        raise VerificationError(
            f"the result was computed from other data: {quoted(changed)} changed. "
            "Restore the original, or compute the bound again."
        )


def verify(result: Result, study: Study) -> None:
    """Raise `VerificationError` unless the result's certificates prove its numbers on this study's data."""
    remedy = "Restore the original, or compute the bound again."
    check_hashes(result, study)
    with working_on(study):
        try:
            plan = make_plan(study, Settings(result.method, "jax", result.confidence or 0.95, result.seed))
            scales = saved_scales(plan, result)
            found = walk(plan, Replay(result._certificates, None), scales, every_edge=True)
            again = describe(plan, found, scales)
        except (InputError, NoBoundError) as error:
            raise VerificationError(f"the result does not fit this study: {error}") from None
    claims = {"F_max": (result.f_max, again.f_max)}
    claims |= {f"the radius of {name!r}": (result.edges[name].bound, edge.bound) for name, edge in again.edges.items()}
    if result.breakdown and again.breakdown:
        terms = zip(dataclasses.astuple(result.breakdown), dataclasses.astuple(again.breakdown), strict=True)
        claims |= {f"term {index + 1} of F_max": pair for index, pair in enumerate(terms)}
    for what, (stated, proved) in claims.items():
        if not agrees(stated, proved):
            raise VerificationError(
                f"{what} is given as {stated:.8g}, but the certificates give {proved:.8g}. {remedy}"
            )
    if result._checksum not in (None, checksum(result)):
        raise VerificationError(f"the result was edited after it was saved. {remedy}")
