"""Whether a model is a function of its inputs. One that is not is stochastic, or at fault, and never exact.

A model that watches its own runs, as an FMU does, may report on them by the attribute `has_noise`.
"""

import time
from collections.abc import Iterator

import numpy as np

from dpjax.errors import InputError
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.categories import Levels
from dpjax.system.columns import Table
from dpjax.system.component import Component, failed_rows, run_model

_REPEATED, _REPEATED_SLOWLY = 2_000, 32  # rows that are run again: in one call, and by a model that runs row by row
_UNNOTICED = 1e-3  # of an output's spread. Solvers and single precision differ by less, and no bound moves by it


def agree(first: np.ndarray, second: np.ndarray, among: np.ndarray) -> bool:
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    return bool(np.all(np.abs(first - second) <= _UNNOTICED * columns.spread(among) + 1e-6 * np.abs(first)))


def reproduces(component: Component, runs: Table, levels: Levels) -> bool:
    """Whether its model gives the outputs of these runs once more.

    They go in the opposite order. That shows a model which seeds its noise anew in each call.
    """
    most = _REPEATED_SLOWLY if getattr(component.model, "per_row", False) else _REPEATED
    count = columns.row_count(runs)
    first = columns.take(runs, np.linspace(count - 1, 0, min(count, most)).astype(int))
    second = run_model(component, first, None, levels)
    ran = ~failed_rows(second)
    return all(agree(first[name][ran], second[name][ran], runs[name]) for name in second if name in runs)


def repeats_itself(component: Component, runs: Table, levels: Levels) -> bool:
    """Whether it reproduces these runs, and those with equal inputs have equal outputs."""
    if component.exact and getattr(component.model, "per_row", False):
        time.sleep(1.02 - time.time() % 1)  # each run may seed its noise by the clock's whole seconds
    inputs = [runs[name] for name in component.inputs]
    keys = [each if each.dtype.kind == "f" else columns.first_rows(each)[:, None] for each in inputs]
    _, first, kind_of = np.unique(np.hstack(keys), axis=0, return_index=True, return_inverse=True)
    twins = first[kind_of.ravel()]
    return (
        all(agree(runs[name], runs[name][twins], runs[name]) for name in component.outputs)
        and reproduces(component, runs, levels)
        and not getattr(component.model, "has_noise", False)
    )


def checked_notes(component: Component, is_random: bool) -> Iterator[str]:
    """What to say of a model that takes no `rng`, once it has been tried. A random one that is stated exact stops."""
    if is_random and component.exact:
        raise InputError(
            f"component {component.name!r} is stated to be exact, but its model does not repeat itself: it gives other "
            "outputs when it runs again on the same inputs. Make its noise an input of the system, or drop 'exact' "
            "and give runs of the part as its data."
        )
    if is_random:
        yield Note("unseeded_model", component=component.name)


def require_no_noise(component: Component) -> None:
    """Of a model that is being used as a function."""
    if getattr(component.model, "has_noise", False):
        raise InputError(
            f"the model of component {component.name!r} does not repeat itself at some inputs, though it did in the "
            "simulation. Turn its noise off, or give a table of its runs in its place."
        )
