"""Checking what a study states about its practice: shared noise, sensors, units, averaged rows and exact components."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dpjax.errors import InputError, choice
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.component import Component, run_model
from dpjax.system.graph import Graph

if TYPE_CHECKING:
    from dpjax.system.study import Study

_ROUNDING = 0.01  # of an output's spread, by which a file may differ from the software that wrote it


def noise_groups(stated: Any, graph: Graph) -> list[tuple[str, ...]]:
    """In the graph's order. Lists that have a component in common are one group."""
    if not isinstance(stated, list | tuple) or not all(isinstance(each, list | tuple) for each in stated):
        raise InputError(f'shared_noise is {stated!r}. Give lists of components, as in [["pump", "fan"]].')
    groups: list[set[str]] = []
    for listed in stated:
        names = {choice(name, [*graph.order, *graph.unused], "component in shared_noise:") for name in listed}
        if len(names) < 2:
            raise InputError(f"shared_noise: {listed!r} has nothing to share. List two or more components together.")
        groups = [each for each in groups if not each & names] + [names.union(*(e for e in groups if e & names))]
    ordered = [tuple(name for name in graph.order if name in each) for each in groups]
    return sorted((each for each in ordered if len(each) > 1), key=lambda each: graph.order.index(each[0]))


def check_accuracies(study: "Study") -> None:
    for place, remarks in study.remarks.items():
        for signal in remarks.accuracy:
            if place == "simulation":
                raise InputError("simulation: it has no sensors. Give 'accuracy' on a bench, or on the field.")
            if signal in (*study.levels, *study.series):
                raise InputError(
                    f"{place}: 'accuracy' is an offset, and {signal!r} is categorical or embedded. Leave it out."
                )


def check_units(study: "Study") -> None:
    for place, remarks in study.remarks.items():
        if remarks.averaged > 1 and not place.startswith("bench of"):
            raise InputError(f"{place}: 'averaged' describes a bench's readings. Give single ones in this table.")
    for name, component in study.components.items():
        for signal in set(component.spread or ()) & {*study.levels, *study.series}:
            raise InputError(
                f"component {name!r}: 'spread' is a deviation, and {signal!r} is categorical or embedded. "
                "Measure several units instead, and name their 'group'."
            )


def needs_a_model(component: str) -> InputError:
    return InputError(
        f"component {component!r} is exact, but has no model of its inputs alone: one that takes no 'rng' and no "
        "embedded series. "
        "Give one, or drop 'exact' and give runs of the part as its data."
    )


def check_exact(component: Component, table: Table, levels: Mapping[str, Sequence[str]]) -> None:
    """An exact component needs no rows, but those that it has must bear it out."""
    name = component.name
    for signal, found in (run_model(component, table, None, levels) if table else {}).items():
        if signal not in table:
            continue
        read = table[signal]
        agrees = found == read if signal in levels else np.abs(found - read) <= _ROUNDING * columns.spread(read)
        for row in np.flatnonzero(~agrees.all(axis=1)):
            raise InputError(
                f"component {name!r} is stated to be exact, but its model differs from {signal!r} in data row "
                f"{row + 1}. Drop 'exact', or drop the data if they are not of this part."
            )
