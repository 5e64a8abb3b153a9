"""Checking that the parts of a study fit together."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from dpjax.errors import InputError, suggestion
from dpjax.limits import EDGE_DIMENSIONS
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.failure import Polygon
from dpjax.system.graph import INPUT, OUTPUT
from dpjax.system.plausibility import code_remedy, first_code, mismatches

if TYPE_CHECKING:
    from dpjax.kernels.families import Kernel
    from dpjax.system.study import Study


def checked_kernels(kernels: "Mapping[str, Kernel]") -> "dict[str, Kernel]":
    for name, kernel in kernels.items():
        if not hasattr(kernel, "_as_stated") or isinstance(kernel, type):
            raise InputError(
                f"kernels: {name!r} is {kernel!r}. Give a kernel such as dpjax.RBF(1.0), or derive its class from "
                "dpjax.Kernel."
            )
    return {name: kernel._as_stated(name) for name, kernel in kernels.items()}


def check_settings(study: "Study") -> None:
    inputs = [edge.name for edge in study.graph.out_of(INPUT)]
    for what, stated, kind, known in (
        ("kernels", study.kernels, "edge", list(study.edges)),
        ("radii", study.radii, "input edge", inputs),
        ("embeddings", study.embeddings, "signal", study._signals),
        ("limits", study.limits, "signal with a quantity", [s for s in study._signals if s not in study.levels]),
        ("categorical", study.levels, "signal", study._signals),
    ):
        for name in set(stated) - set(known):
            raise InputError(f"{what}: there is no {kind} {name!r}. {suggestion(name, known)}")
    for name, radius in study.radii.items():
        if radius < 0:
            raise InputError(f"radii: {name!r} is {radius:g}. Give an MMD of 0 or more.")
        if radius > 0 and getattr(study.kernels.get(name), "lengthscale", None) is None:
            raise InputError(
                f"radii: {name!r} has no kernel, and a radius means nothing without one. "
                "State that edge's kernel and lengthscale too."
            )
    for name in set(study.parameters) & {*study.levels, *study.embeddings}:
        raise InputError(f"parameters: {name!r} is categorical or embedded, and must be one number. Drop either.")
    for edge in study.radii:
        for name in set(study.parameters) & set(study.edges[edge]):
            raise InputError(f"radii: {edge!r} carries the parameter {name!r}. Give samples of its other signals.")
    for name in set(study.failure.signals) & set(study.embeddings):
        raise InputError(f"failure: {name!r} is an embedded series. Add an output that holds the limited value.")
    for name in set(study.levels) & {*study.failure.signals, *study.embeddings}:
        raise InputError(f"categorical: {name!r} has a limit or an embedding, which need numbers. Leave it out.")
    if study.loop:
        for name in (*study.loop.feedback, *study.loop.feedback.values(), *map(str, study.loop.start.values())):
            if name in (*study.levels, *study.series):
                raise InputError(
                    f"loop: {name!r} is categorical or embedded, and a loop feeds back plain numbers. "
                    "Give a mode as 0 or 1."
                )
    failing = [edge for edge in study.graph.into(OUTPUT) if set(edge.signals) & set(study.failure.signals)]
    if isinstance(study.failure, Polygon) and len(failing) > 1:
        raise InputError("failure: a polygon needs both outputs from one component. Use 'all' or 'any' instead.")


def check_widths(study: "Study") -> None:
    steps = study.steps
    for place, table in study.tables().items():
        for name, values in table.items():
            in_time = steps and (place == "field" or table is study.system_tests)
            series = in_time and name in (*study.in_time, *study.failure.signals) and values.shape[1] == steps
            if (1 if series else values.shape[1]) != study.simulation[name].shape[1]:
                raise InputError(
                    f"{place}: {name!r} has {values.shape[1]} values per row, but "
                    f"{study.simulation[name].shape[1]} in the simulation. Make them equal"
                    + (f", or give one value for each of the loop's {steps} steps." if in_time else ".")
                )
    for name, output in study.loop.feedback.items() if study.loop else ():
        start = study.loop.start[name]  # type: ignore[union-attr]
        widths = {study.simulation[each].shape[1] if isinstance(each, str) else 1 for each in (name, output, start)}
        if len(widths) > 1:
            raise InputError(f"loop: {name!r}, {output!r} and their start differ in width. Make them equal.")
    for name in study.failure.signals:
        if study.simulation[name].shape[1] != 1:
            raise InputError(f"failure: {name!r} is a vector. Add an output that holds the one limited value.")
    for name, signals in study.edges.items():
        if sum(study.simulation[s].shape[1] for s in signals) > EDGE_DIMENSIONS:
            raise InputError(
                f"edge {name!r} has more than {EDGE_DIMENSIONS} dimensions, the limit. "
                "Give its long signals an embedding."
            )


def doubts(study: "Study") -> Iterator[str]:
    """What is odd about its tables, but no reason to stop."""
    for name in study.graph.unused:
        yield Note("unused", component=name)
    for name, broken in study.broken.items():
        yield Note("broken_runs", component=name, **broken._asdict())
    for place, table in study.tables().items():
        for name, values in table.items():
            if found := first_code(values, study.remarks[place].real_values):
                where = {"row": found[0] + 1, "table": place, "column": name}
                yield code_remedy(found[1], "dpjax.Rows(table, {})", "code_in_table", **where)
    for name, bench in study.benches.items():
        outputs = [signal for signal in study.outputs_of(name) if signal not in study.levels]
        if outputs and study.is_simulated:
            pairs = [(study.inputs_of(name, each), columns.stack(each, outputs)) for each in (bench, study.simulation)]
            yield from mismatches(name, pairs[0], pairs[1], study.labels(outputs))
