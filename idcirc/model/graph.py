"""Graph algorithms on diagrams. None recurses, so depth is no limit."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

from idcirc.model.diagram import Diagram, per_diagram

Key = TypeVar("Key", bound=Hashable)


def reachable(starts: Iterable[Key], step: Callable[[Key], Iterable[Key]]) -> set[Key]:
    """Return the starts and everything that can be reached from them by repeating `step`."""
    seen = set(starts)
    stack = list(seen)
    while stack:
        for other in step(stack.pop()):
            if other not in seen:
                seen.add(other)
                stack.append(other)
    return seen


def children_of(parents: Mapping[Key, Sequence[Key]]) -> dict[Key, list[Key]]:
    children: dict[Key, list[Key]] = {key: [] for key in parents}
    for key, above in parents.items():
        for parent in above:
            children[parent].append(key)
    return children


def topological(parents: Mapping[Key, Sequence[Key]], late: Iterable[Key] = ()) -> list[Key]:
    """Sort the keys parents first, else in the mapping's order, delaying those that are `late`.

    Keys on or below a cycle are left out.
    """
    keys, delayed = list(parents), set(late)
    priority = {key: (key in delayed, index) for index, key in enumerate(keys)}
    children = children_of(parents)
    waiting = {key: len(above) for key, above in parents.items()}
    ready = sorted(priority[key] for key in keys if not waiting[key])
    order = []
    while ready:
        key = keys[heapq.heappop(ready)[1]]
        order.append(key)
        for child in children[key]:
            waiting[child] -= 1
            if not waiting[child]:
                heapq.heappush(ready, priority[child])
    return order


def find_cycle(parents: Mapping[Key, Sequence[Key]]) -> list[Key]:
    """Return a directed cycle that ends where it starts, or an empty list if there is none."""
    placed = set(topological(parents))
    key = next((key for key in parents if key not in placed), None)
    if key is None:
        return []
    path: dict[Key, int] = {}
    while key not in path:
        path[key] = len(path)
        key = next(parent for parent in parents[key] if parent not in placed)
    return [key, *reversed(list(path)[path[key] :])]


def arcs(diagram: Diagram) -> dict[str, tuple[str, ...]]:
    """Return each node's parents, adding arcs between decisions that the user put in order."""
    parents = {node.name: node.parents for node in diagram.nodes}
    for earlier, later in pairwise(diagram.order):
        parents[later] += (earlier,)
    return parents


@per_diagram
def node_order(diagram: Diagram) -> tuple[str, ...]:
    """List all nodes in topological order, with each decision as late as it can be."""
    return tuple(topological(arcs(diagram), late=(node.name for node in diagram.decisions)))


def decision_order(diagram: Diagram) -> list[str]:
    """List the decisions in temporal order. Where the arcs allow, the first declared is first."""
    return [name for name in node_order(diagram) if diagram[name].kind == "decision"]


def unordered_decisions(diagram: Diagram) -> list[tuple[str, str]]:
    """List the pairs of successive decisions that no directed path puts in order."""
    parents, order = arcs(diagram), decision_order(diagram)
    position = {name: index for index, name in enumerate(order)}
    latest: dict[str, int] = {}
    pairs = []
    for name in node_order(diagram):
        above = max((latest[parent] for parent in parents[name]), default=-1)
        latest[name] = position.get(name, above)
        if above < latest[name] - 1:
            pairs.append((order[latest[name] - 1], name))
    return pairs


def first_known(diagram: Diagram) -> dict[str, int]:
    """Return the position of the first decision that knows each variable, under no-forgetting."""
    known: dict[str, int] = {}
    for index, name in enumerate(decision_order(diagram)):
        for parent in diagram[name].parents:
            known.setdefault(parent, index)
        known[name] = index + 1
    return known


def knowledge(diagram: Diagram) -> Callable[[str, str], bool]:
    """Return a function that tells whether a decision knows a variable when it is made."""
    if diagram.memory == "limited":
        return lambda decision, variable: variable in diagram[decision].parents
    known = first_known(diagram)
    return lambda decision, variable: known.get(variable, known[decision]) < known[decision]


def causes(diagram: Diagram, names: Iterable[str]) -> set[str]:
    """Return the nodes and their ancestors, ignoring the informational arcs into decisions."""
    return reachable(
        names, lambda name: () if diagram[name].kind == "decision" else diagram[name].parents
    )
