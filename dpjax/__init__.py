"""Upper bounds on a system's failure probability, from its simulation and component measurements."""

import importlib
from typing import TYPE_CHECKING, Any

from dpjax.version import __version__ as __version__

if TYPE_CHECKING:
    from dpjax import embeddings as embeddings, layers as layers, plots as plots, problems as problems
    from dpjax.bounds.bounding import bound as bound
    from dpjax.bounds.objective import Objective as Objective
    from dpjax.bounds.ranking import priorities as priorities
    from dpjax.design.optimizer import optimize as optimize
    from dpjax.errors import (
        DpjaxError as DpjaxError,
        InputError as InputError,
        NoBoundError as NoBoundError,
        VerificationError as VerificationError,
    )
    from dpjax.files.study_file import load_study as load_study
    from dpjax.kernels.families import (
        IMQ as IMQ,
        RBF as RBF,
        Kernel as Kernel,
        Matern32 as Matern32,
        Matern52 as Matern52,
    )
    from dpjax.kernels.functions import (
        kernel_matrix as kernel_matrix,
        mmd_matrix as mmd_matrix,
        squared_mmd as squared_mmd,
    )
    from dpjax.planning.planner import plan as plan
    from dpjax.planning.record import Plan as Plan
    from dpjax.problems.baselines import mccp as mccp, surr_model as surr_model
    from dpjax.questions.comparing import compare as compare
    from dpjax.questions.difference import Difference as Difference
    from dpjax.questions.explaining import explain as explain
    from dpjax.questions.explanation import Explanation as Explanation
    from dpjax.questions.limit import limit_at as limit_at
    from dpjax.report.page import write_report as write_report
    from dpjax.results.result import Result as Result
    from dpjax.results.storage import load_result as load_result
    from dpjax.system.component import Component as Component
    from dpjax.system.distributions import distribution as distribution
    from dpjax.system.failure import Failure as Failure, Polygon as Polygon, Region as Region
    from dpjax.system.loop import Loop as Loop
    from dpjax.system.parameters import Parameter as Parameter
    from dpjax.system.rows import Rows as Rows
    from dpjax.system.study import Study as Study
    from dpjax.tuning.sweeps import sweep as sweep
    from dpjax.tuning.tuner import tune as tune
    from dpjax.verification import verify as verify

# The whole public API. Names load on first use, so that `dpjax --help` does not wait for JAX.
_HOMES = {
    "problems.baselines": ("mccp", "surr_model"),
    "bounds.bounding": ("bound",),
    "bounds.objective": ("Objective",),
    "design.optimizer": ("optimize",),
    "errors": ("DpjaxError", "InputError", "NoBoundError", "VerificationError"),
    "files.study_file": ("load_study",),
    "kernels.families": ("IMQ", "RBF", "Kernel", "Matern32", "Matern52"),
    "kernels.functions": ("kernel_matrix", "mmd_matrix", "squared_mmd"),
    "bounds.ranking": ("priorities",),
    "planning.planner": ("plan",),
    "planning.record": ("Plan",),
    "questions.comparing": ("compare",),
    "questions.difference": ("Difference",),
    "questions.explaining": ("explain",),
    "questions.explanation": ("Explanation",),
    "questions.limit": ("limit_at",),
    "report.page": ("write_report",),
    "results.result": ("Result",),
    "results.storage": ("load_result",),
    "verification": ("verify",),
    "system.component": ("Component",),
    "system.distributions": ("distribution",),
    "system.failure": ("Failure", "Polygon", "Region"),
    "system.loop": ("Loop",),
    "system.parameters": ("Parameter",),
    "system.rows": ("Rows",),
    "system.study": ("Study",),
    "tuning.sweeps": ("sweep",),
    "tuning.tuner": ("tune",),
}
_MODULES = ("embeddings", "layers", "plots", "problems")
__all__ = sorted(["__version__", *_MODULES, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"dpjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"dpjax.{home}"), name)
    raise AttributeError(f"module 'dpjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
