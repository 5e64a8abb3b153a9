"""The component graph, which follows from the signal names."""

import dataclasses
import graphlib
from collections.abc import Mapping, Sequence

from dpjax import limits
from dpjax.errors import InputError, suggestion
from dpjax.system.component import Component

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
    by_name: "Graph | None" = None  # see `copies.by_name`. That graph has none of its own

    def key(self, name: str, among: Sequence[str] | None = None) -> str:
        """Of the random stream of a component, or of one `among` the inputs: its place, which no renaming changes."""
        return name if self.by_name is None else f"#{(among or self.order).index(name)}"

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


def build_graph(components: Sequence[Component], failure_signals: Sequence[str]) -> Graph:
    if not 1 <= len(components) <= limits.COMPONENTS:
        raise InputError(f"the study has {len(components)} components. Give from 1 to {limits.COMPONENTS}.")
    producers = _producers(components)
    for signal in failure_signals:
        if signal not in producers:
            raise InputError(f"failure: no component outputs the signal {signal!r}. {suggestion(signal, producers)}")
    reads = {c.name: c.inputs for c in sorted(components, key=lambda c: c.name)} | {OUTPUT: failure_signals}
    sources = {name: [producers[s] for s in signals if s in producers] for name, signals in reads.items()}
    try:
        by_name = list(graphlib.TopologicalSorter(sources).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"the components form a cycle: {' -> '.join(error.args[1])}. "
            "Merge the loop into one component, or give the signal that is fed back a name of its own."
        ) from None
    used: dict[str, None] = {}

    def visit(name: str) -> None:
        """Upstream from the failure, input by input. So neither the names nor the order of listing have a say."""
        for source in sources[name]:
            if source not in used:
                visit(source)
                used[source] = None

    visit(OUTPUT)
    unused = tuple(name for name in by_name if name not in used and name != OUTPUT)
    named = Graph(*_wired([name for name in by_name if name in used], reads, producers), unused)
    return Graph(*_wired(list(used), reads, producers), unused, named)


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
