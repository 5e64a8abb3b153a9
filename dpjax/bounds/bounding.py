"""F_max at given kernels."""

import dataclasses
from collections.abc import Mapping

from dpjax.errors import InputError, StudyError
from dpjax.kernels.families import Kernel
from dpjax.methods.interface import Accuracy, Settings, working_on
from dpjax.methods.registry import prepare, settings_of
from dpjax.methods.scales import kernel_identity
from dpjax.results.records import Earlier
from dpjax.results.result import Result
from dpjax.system import identity
from dpjax.system.study import Study


def _with_kernels(study: Study, kernels: Mapping[str, Kernel]) -> Study:
    changed = study.with_kernels(study.kernels | dict(kernels))
    for edge in study.graph.edges:
        if study.radii.get(edge.name):
            before, after = (kernel_identity(study, edge, each.kernels[edge.name]) for each in (study, changed))
            if before != after:
                raise StudyError(
                    f"kernels: the radius of {edge.name!r} was stated for another kernel. Leave that edge out."
                )
    return changed


def bound(
    study: Study,
    *,
    method: str | None = None,
    backend: str = "jax",
    confidence: float | None = None,
    seed: int | None = None,
    kernels: Mapping[str, Kernel] | None = None,
    reuse: Result | None = None,
) -> Result:
    """An upper bound on the failure probability, at the stated or data-scaled kernels.

    Args:
        method: "safeguarded", the default; "smooth" for components that respond smoothly; or "paper" for Algorithm 1
            as published.
        backend: "jax", or "cvxpylayers" for the reference solvers.
        confidence: The level at which the bound is stated, by default 0.95. The paper's method states none.
        seed: For the method's random draws. The default is 0.
        kernels: Edge name -> a kernel that replaces the study's.
        reuse: An earlier result on the same graph. Its lengthscales and kernels' own numbers are used, and each of its
            certificates that still holds, so only what lies downstream of changed data is solved again.
            Its method, confidence and seed are the defaults.

    Raises:
        InputError: An argument or the study is wrong.
        NoBoundError: The data support no bound.
    """
    if reuse is not None and not isinstance(reuse, Result):
        raise InputError("'reuse' is not a result. Give one from bound, tune or load_result.")
    usual = Settings() if reuse is None else settings_of(reuse)
    settings = Settings(
        usual.method if method is None else method,
        backend,
        usual.confidence if confidence is None else confidence,
        usual.seed if seed is None else seed,
    )
    with working_on(study):
        prepared = prepare(_with_kernels(study, kernels) if kernels else study, settings)
        if reuse is None:
            prepared.get_ready(Accuracy.RESULT)
            return prepared.describe(prepared.initial)
        changed = identity.changed(study, reuse.hashes, reuse._sketches or {})
        changed += [
            name for name in ("method", "confidence", "seed") if getattr(settings, name) != getattr(usual, name)
        ]
        result = prepared.describe(prepared.saved_scales(reuse), reuse)
        return dataclasses.replace(result, earlier=Earlier(reuse.f_max, tuple(changed)))
