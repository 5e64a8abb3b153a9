"""F_max at given kernels."""

from collections.abc import Mapping

from dpjax.errors import InputError, StudyError
from dpjax.kernels.families import Kernel
from dpjax.methods.interface import Accuracy, Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.methods.scales import kernel_identity
from dpjax.results.result import Result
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
    method: str = "safeguarded",
    backend: str = "jax",
    confidence: float = 0.95,
    seed: int = 0,
    kernels: Mapping[str, Kernel] | None = None,
    reuse: Result | None = None,
) -> Result:
    """An upper bound on the failure probability, at the stated or data-scaled kernels.

    Args:
        method: "safeguarded"; "smooth" for components that respond smoothly; or "paper" for Algorithm 1 as published.
        backend: "jax", or "cvxpylayers" for the reference solvers.
        confidence: The level at which the bound is stated. The paper's method states none.
        seed: For the method's random draws.
        kernels: Edge name -> a kernel that replaces the study's.
        reuse: An earlier result on the same graph. Its lengthscales are used, and so is each of its
            certificates that still holds, so only what lies downstream of changed data is solved again.

    Raises:
        InputError: An argument or the study is wrong.
        NoBoundError: The data support no bound.
    """
    settings = Settings(method, backend, confidence, seed)
    if reuse is not None and not isinstance(reuse, Result):
        raise InputError("'reuse' is not a result. Give one from bound, tune or load_result.")
    with working_on(study):
        prepared = prepare(_with_kernels(study, kernels) if kernels else study, settings)
        if reuse is None:
            prepared.get_ready(Accuracy.RESULT)
        return prepared.describe(prepared.initial if reuse is None else prepared.saved_scales(reuse), reuse)
