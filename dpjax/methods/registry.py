"""Every method by name. It loads none of them, so the command line can list them without waiting for JAX."""

import importlib
from typing import TYPE_CHECKING, Any, NamedTuple

from dpjax.errors import InputError, choice

if TYPE_CHECKING:
    from dpjax.methods.interface import Method, Settings
    from dpjax.results.result import Result
    from dpjax.system.study import Study


class Entry(NamedTuple):
    about: str
    place: str  # "module:Class" below dpjax.methods


METHODS = {
    "safeguarded": Entry("the default", "safeguarded.method:Safeguarded"),
    "paper": Entry("Algorithm 1 as published", "paper.method:Paper"),
    "smooth": Entry("for components that respond smoothly", "smooth.method:Smooth"),
}


def method_named(name: str) -> "type[Method]":
    module, _, attribute = METHODS[choice(name, METHODS, "method")].place.partition(":")
    return getattr(importlib.import_module(f"dpjax.methods.{module}"), attribute)


def ready_to_compute(study: "Study") -> "Study":
    """As the methods take it. No objection to its files may stand."""
    from dpjax.system.copies import unlabelled

    if study.objections:
        raise InputError(study.objections[0])
    return unlabelled(study)


def prepare(study: "Study", settings: "Settings", **options: Any) -> "Method":
    """Call it within `working_on`. The options are those of the method's class."""
    from threadpoolctl import threadpool_limits

    from dpjax.support.progress import working

    method = method_named(settings.method)
    # These matrices are too small for threads to pay, and one thread gives the same sums everywhere.
    with threadpool_limits(1), working("studying the tables"):
        return method(ready_to_compute(study), settings, **options)


def as_searched(result: "Result", study: "Study") -> "Study":
    """The study at the parameters that `optimize` has chosen, or with the limit that `limit_at` has found."""
    from dpjax.system.copies import with_limit

    study = study.with_parameters(result.parameters) if result.design else study
    return study if result.limit is None else with_limit(study, result.limit)


def settings_of(result: "Result") -> "Settings":
    from dpjax.methods.interface import Settings

    optimism = result.design.optimism if result.design else None
    return Settings(result.method, "jax", result.confidence or Settings.confidence, result.seed, optimism=optimism)


def prepare_as(result: "Result", study: "Study") -> "Method":
    """Today's computation of a result's method, with its settings. Call it within `working_on`."""
    return prepare(as_searched(result, study), settings_of(result))
