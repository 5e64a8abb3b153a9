"""Where the nodes and edges of the component graph go in its picture."""

from collections import defaultdict
from collections.abc import Sequence

Point = tuple[float, float]


def lay_out(edges: Sequence[tuple[str, str]]) -> tuple[dict[str, Point], list[list[Point]]]:
    """Node positions and each edge's path, for edges in topological order. x lies in (0, 1), and y counts rows.

    Nodes take the even rows. An edge takes a slot in every row that it crosses, so none runs through a node.
    """
    depth: dict[str, int] = defaultdict(int)
    for source, target in edges:
        depth[target] = max(depth[target], depth[source] + 2)
    rows: dict[int, dict[tuple, list[tuple]]] = defaultdict(dict)  # row -> slot -> the slots above that lead to it
    chains = []
    for source, target in edges:
        chain = [(source,), *((source, target, row) for row in range(depth[source] + 1, depth[target])), (target,)]
        rows[depth[source]].setdefault(chain[0], [])
        for row, (above, slot) in enumerate(zip(chain, chain[1:], strict=False), depth[source] + 1):
            rows[row].setdefault(slot, []).append(above)
        chains.append(chain)
    places: dict[tuple, Point] = {}
    for row, slots in sorted(rows.items()):
        pull = {slot: sum(places[each][0] for each in above) / max(len(above), 1) for slot, above in slots.items()}
        places |= {
            slot: ((index + 0.5) / len(slots), row) for index, slot in enumerate(sorted(pull, key=pull.__getitem__))
        }
    return {name: places[(name,)] for name in depth}, [[places[slot] for slot in chain] for chain in chains]
