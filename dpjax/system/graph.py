"""The component graph, which follows from the signal names."""

import dataclasses
import graphlib
import json
from collections.abc import Mapping, Sequence

from dpjax import limits
from dpjax.errors import INDENT, InputError, suggestion
from dpjax.system.component import Component
from dpjax.system.loop import Loop

INPUT, OUTPUT = "input", "output"


@dataclasses.dataclass(frozen=True)
class Edge:
    """The signals that one component, or the system input, hands to another, or to the system output."""

    source: str
    target: str
    signals: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"


@dataclasses.dataclass(frozen=True)
class Graph:
    order: tuple[str, ...]  # the components that the failure depends on, sources first
    edges: tuple[Edge, ...]  # in the order of their targets
    inputs: tuple[str, ...]  # the system inputs that those components read
    unused: tuple[str, ...]  # the other components
    conditions: tuple[str, ...] = ()  # the system inputs that have a limit. They are on no edge to OUTPUT
    loop: Loop | None = None  # as far as the failure depends on it. Its outputs are on the edges to OUTPUT

    @property
    def steps(self) -> int:
        """Of a loop in time, or else 0."""
        return (self.loop and self.loop.steps) or 0

    @property
    def field(self) -> tuple[str, ...]:
        """The signals that real use sets: the inputs that are not fed back, the others' starts, and conditions."""
        starts = (self.loop.start.get(name, name) if self.loop else name for name in self.inputs)
        return tuple(dict.fromkeys(each for each in (*starts, *self.conditions) if isinstance(each, str)))

    def key(self, name: str, among: Sequence[str] | None = None) -> str:
        """Of the random stream of a component, or of one `among` the inputs: its place, which no renaming changes."""
        return f"#{(among or self.order).index(name)}"

    def into(self, target: str) -> list[Edge]:
        return [edge for edge in self.edges if edge.target == target]

    def out_of(self, source: str) -> list[Edge]:
        return [edge for edge in self.edges if edge.source == source]


def _producers(components: Sequence[Component]) -> dict[str, str]:
    producers: dict[str, str] = {}
    for index, component in enumerate(components):
        if any(other.name == component.name for other in components[:index]):
            raise InputError(f"two components are named {component.name!r}. Rename one.")
        for signal in component.outputs:
            if signal in producers:
                raise InputError(
                    f"components {producers[signal]!r} and {component.name!r} both output {signal!r}. "
                    "Give each signal one producer, and rename the other."
                )
            producers[signal] = component.name
    return producers


def _check_loop(loop: Loop, components: Sequence[Component], producers: Mapping[str, str]) -> None:
    inputs = [signal for each in components for signal in each.inputs if signal not in producers]
    for name, output in loop.feedback.items():
        if name in producers:
            raise InputError(
                f"loop: {name!r} is an output of {producers[name]!r}. Write each pair as input = output, and give "
                "the input that is fed back a name of its own."
            )
        if name not in inputs:
            raise InputError(f"loop: no component reads {name!r}. {suggestion(name, inputs)}")
        if output not in producers:
            raise InputError(f"loop: no component outputs {output!r}. {suggestion(output, producers)}")
        if (start := loop.start[name]) in producers or (start != name and start in loop.feedback):
            raise InputError(f"loop: {name!r} starts from {start!r}, which is no field signal. Give one, or a number.")


def _cycle(names: Sequence[str], components: Sequence[Component], has_loop: bool) -> InputError:
    """`names` run from a component through the cycle back to it."""
    last, first = (next(each for each in components if each.name == name) for name in names[-2:])
    signal = next(each for each in first.inputs if each in last.outputs)
    before, after = (json.dumps(each, ensure_ascii=False) for each in (f"{signal}_before", signal))
    lines = [f"feedback = {{ {before} = {after} }}", f"start = {{ {before} = 0.0 }}  # a number, or a field signal"]
    lines = lines if has_loop else ["[loop]", *lines, "# steps = 100  # in time. Leave it out for a steady state"]
    remedy = (
        f"the components form a cycle: {' -> '.join(names)}. Measure the whole loop as one component, or cut it for "
        f"--method smooth: in the inputs and the table of {first.name!r}, rename {signal!r} to '{signal}_before', "
        f"and add {'these to the loop' if has_loop else 'these lines, or a dpjax.Loop like them'}:"
    )
    return InputError(INDENT.join([remedy, *lines]))


def build_graph(components: Sequence[Component], failure_signals: Sequence[str], loop: Loop | None = None) -> Graph:
    if not 1 <= len(components) <= limits.COMPONENTS:
        raise InputError(f"the study has {len(components)} components. Give from 1 to {limits.COMPONENTS}.")
    producers = _producers(components)
    conditions = tuple(signal for signal in failure_signals if signal not in producers)
    if not (failure_signals := [signal for signal in failure_signals if signal in producers]):
        raise InputError(
            f"failure: no component outputs the signal {conditions[0]!r}. {suggestion(conditions[0], producers)}"
        )
    for signal in conditions:
        if loop is not None and signal in loop.feedback:
            raise InputError(f"failure: {signal!r} is fed back. Put the limit on {loop.feedback[signal]!r}.")
    if loop is not None:
        _check_loop(loop, components, producers)
    reads = {c.name: c.inputs for c in sorted(components, key=lambda c: c.name)} | {OUTPUT: failure_signals}
    sources = {name: [producers[s] for s in signals if s in producers] for name, signals in reads.items()}
    try:
        graphlib.TopologicalSorter(sources).prepare()
    except graphlib.CycleError as error:
        raise _cycle(error.args[1], components, loop is not None) from None
    used: dict[str, None] = {}

    def visit(name: str) -> None:
        """Upstream from the failure, input by input. So neither the names nor the order of listing have a say."""
        for source in sources[name]:
            if source not in used:
                visit(source)
                used[source] = None

    visit(OUTPUT)
    feedback = loop.feedback if loop else {}
    while more := [feedback[s] for name in used for s in reads[name] if feedback.get(s) not in (None, *reads[OUTPUT])]:
        reads[OUTPUT], sources[OUTPUT] = (*reads[OUTPUT], more[0]), [producers[more[0]]]
        visit(OUTPUT)
    unused = tuple(name for name in reads if name not in (*used, OUTPUT))
    order, edges, inputs = _wired(list(used), reads, producers)
    if loop is not None and not (loop := loop._of(inputs)):
        raise InputError("loop: the failure depends on none of the signals that are fed back. Check them, or drop it.")
    if not (graph := Graph(order, edges, inputs, unused, conditions, loop)).field:
        raise InputError(
            "loop: it reads nothing from the field. Start a fed-back input from a field signal. If that is always "
            "the same, give one row with complete = true."
        )
    return graph


def _wired(
    order: Sequence[str], reads: Mapping[str, Sequence[str]], producers: Mapping[str, str]
) -> tuple[tuple[str, ...], tuple[Edge, ...], tuple[str, ...]]:
    edges = []
    for target in (*order, OUTPUT):
        origins = {signal: producers.get(signal, INPUT) for signal in reads[target]}
        for source in dict.fromkeys(origins.values()):
            edges.append(Edge(source, target, tuple(s for s, origin in origins.items() if origin == source)))
    inputs = dict.fromkeys(signal for edge in edges if edge.source == INPUT for signal in edge.signals)
    return tuple(order), tuple(edges), tuple(inputs)
