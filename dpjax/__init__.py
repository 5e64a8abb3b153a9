"""Upper bounds on a system's failure probability, from its simulation and component measurements."""

import importlib
from typing import TYPE_CHECKING, Any

from dpjax.version import __version__

if TYPE_CHECKING:
    from dpjax import embeddings, layers, plots, problems
    from dpjax.bounds.bounding import bound
    from dpjax.bounds.objective import Objective
    from dpjax.bounds.ranking import priorities
    from dpjax.bounds.verification import verify
    from dpjax.errors import DpjaxError, InputError, NoBoundError, VerificationError
    from dpjax.files.study_file import load_study
    from dpjax.kernels.families import IMQ, RBF, Kernel, Matern32, Matern52
    from dpjax.kernels.functions import kernel_matrix, mmd_matrix, squared_mmd
    from dpjax.planning.planner import plan
    from dpjax.planning.record import Plan
    from dpjax.problems.baselines import mccp, surr_model
    from dpjax.report.page import write_report
    from dpjax.results.result import Result
    from dpjax.results.storage import load_result
    from dpjax.system.component import Component
    from dpjax.system.failure import Failure, Polygon, Region
    from dpjax.system.rows import Rows
    from dpjax.system.study import Study
    from dpjax.tuning.sweeps import sweep
    from dpjax.tuning.tuner import tune

# The whole public API. Names load on first use, so that `dpjax --help` does not wait for JAX.
_HOMES = {
    "problems.baselines": ("mccp", "surr_model"),
    "bounds.bounding": ("bound",),
    "bounds.objective": ("Objective",),
    "errors": ("DpjaxError", "InputError", "NoBoundError", "VerificationError"),
    "files.study_file": ("load_study",),
    "kernels": ("IMQ", "RBF", "Kernel", "Matern32", "Matern52"),
    "kernels.functions": ("kernel_matrix", "mmd_matrix", "squared_mmd"),
    "bounds.ranking": ("priorities",),
    "planning.planner": ("plan",),
    "planning.record": ("Plan",),
    "report.page": ("write_report",),
    "results.result": ("Result",),
    "results.storage": ("load_result",),
    "bounds.verification": ("verify",),
    "system.component": ("Component",),
    "system.failure": ("Failure", "Polygon", "Region"),
    "system.rows": ("Rows",),
    "system.study": ("Study",),
    "tuning.sweeps": ("sweep",),
    "tuning.tuner": ("tune",),
}
_MODULES = ("embeddings", "layers", "plots", "problems")

__all__ = [
    "Component",
    "DpjaxError",
    "Failure",
    "IMQ",
    "InputError",
    "Kernel",
    "Matern32",
    "Matern52",
    "NoBoundError",
    "Objective",
    "Plan",
    "Polygon",
    "RBF",
    "Region",
    "Result",
    "Rows",
    "Study",
    "VerificationError",
    "__version__",
    "bound",
    "embeddings",
    "kernel_matrix",
    "layers",
    "load_result",
    "load_study",
    "mccp",
    "mmd_matrix",
    "plan",
    "plots",
    "priorities",
    "problems",
    "squared_mmd",
    "surr_model",
    "sweep",
    "tune",
    "verify",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"dpjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"dpjax.{home}"), name)
    raise AttributeError(f"module 'dpjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
