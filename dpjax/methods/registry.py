"""Every method by name. It loads none of them, so the command line can list them without waiting for JAX."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

from dpjax.errors import InputError, choice

if TYPE_CHECKING:
    from dpjax.methods.interface import Method, Settings
    from dpjax.results.result import Result
    from dpjax.system.study import Study


class Entry(NamedTuple):
    about: str
    classes: tuple[str, ...]  # "module:Class" below dpjax.methods: today's, then those that only `verify` needs


METHODS = {
    "safeguarded": Entry("the default", ("safeguarded.method:Safeguarded", "release1.methods:FirstSafeguarded")),
    "paper": Entry("Algorithm 1 as published", ("paper.method:Paper", "release1.methods:FirstPaper")),
    "smooth": Entry("for components that respond smoothly", ("smooth.method:Smooth",)),
}


def method_named(name: str, computation: int | None = None) -> "type[Method]":
    """Today's version of a method, or the one that made a saved result."""
    for place in METHODS[choice(name, METHODS, "method")].classes:
        module, _, attribute = place.partition(":")
        found = getattr(importlib.import_module(f"dpjax.methods.{module}"), attribute)
        if computation in (None, found.computation):
            return found
    raise InputError(f"this dpjax does not know computation {computation} of the method {name!r}. Upgrade dpjax.")


def prepare(study: "Study", settings: "Settings", computation: int | None = None) -> "Method":
    """Call it within `working_on`."""
    from threadpoolctl import threadpool_limits

    method = method_named(settings.method, computation)
    if study.objections and method is method_named(settings.method):
        raise InputError(study.objections[0])
    # These matrices are too small for threads to pay, and one thread gives the same sums everywhere.
    with threadpool_limits(1):
        return method(study, settings)


def prepare_as(result: "Result", study: "Study") -> "Method":
    """The method behind a result, with its settings. Call it within `working_on`."""
    from dpjax.methods.interface import Settings

    settings = Settings(result.method, "jax", result.confidence or Settings.confidence, result.seed)
    return prepare(study, settings, result.computation)
