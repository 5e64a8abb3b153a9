"""F_max at given kernels."""

import copy
from collections.abc import Mapping

import numpy as np

from dpjax.errors import InputError
from dpjax.kernels import Kernel, kernel_name
from dpjax.method.outcome import describe
from dpjax.method.plan import Plan, Settings, make_plan, working_on
from dpjax.method.walk import walk
from dpjax.results.result import Result
from dpjax.solvers.backends import backend_named
from dpjax.solvers.replay import Replay
from dpjax.system.study import Study


def saved_scales(plan: Plan, saved: Result) -> dict[str, np.ndarray]:
    """The log-lengthscales of an earlier result on the same graph."""
    scales = {}
    for name, each in plan.edges.items():
        edge, kind = saved.edges.get(name), kernel_name(each.kernel)
        if edge is None or (edge.signals, edge.kernel, len(edge.lengthscale)) != (
            each.edge.signals,
            kind,
            len(each.scales.natural),
        ):
            raise InputError(
                f"the saved result has no {kind} kernel for edge {name!r} with these signals. "
                "Use a result of this study, or tune again."
            )
        if not all(0 < value < np.inf for value in edge.lengthscale):
            raise InputError(f"the saved lengthscale of edge {name!r} is not above 0. Restore the file, or tune again.")
        # A stated radius holds for the stated kernel alone.
        scales[name] = each.scales.initial if each.stated else np.log(edge.lengthscale)
    return scales


def certified(plan: Plan, log_scales: Mapping[str, np.ndarray], saved: Result | None = None) -> Result:
    """The result at these lengthscales, solved in full. Call it within `working_on`."""
    backend = Replay({} if saved is None else saved._certificates, backend_named(plan.settings.backend))
    return describe(plan, walk(plan, backend, log_scales, every_edge=True), log_scales, backend.reused)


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
        method: "safeguarded", or "paper" for Algorithm 1 as published.
        backend: "jax", or "cvxpylayers" for the reference solvers.
        confidence: The level of the safeguarded method's allowance for finite samples.
        seed: For the safeguards' random draws.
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
    if kernels:
        for name in kernels:
            if study.radii.get(name) and kernels[name] != study.kernels[name]:
                raise InputError(f"kernels: the radius of {name!r} was stated for another kernel. Leave that edge out.")
        study = copy.copy(study)
        study.kernels = study.kernels | dict(kernels)
        study._check_settings()
    with working_on(study):
        plan = make_plan(study, settings)
        return certified(plan, plan.initial if reuse is None else saved_scales(plan, reuse), reuse)
