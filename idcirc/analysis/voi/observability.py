"""What the graph alone says about letting a decision observe more."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from idcirc.circuit.blocks import Array, Key, Scope
from idcirc.compiler.compiled import Compiled
from idcirc.compiler.network import Conditional, Network
from idcirc.compiler.pooled import pooled_network
from idcirc.compiler.requisite import Stage, Viewpoint, bayes_ball, stages
from idcirc.engine.optimum import Optimum
from idcirc.errors import QuestionError
from idcirc.model import graph
from idcirc.model.diagram import Node
from idcirc.model.tables import table_of, written_rows

_MOST_AXES = 32  # that NumPy allows an array


class Observability:
    """Tells from the graph what each decision can observe, for an optimum of one scenario.

    `varying` holds the leaves that depend on uncertain inputs, if those are not held fixed. A
    variable may then be worth knowing only for what it tells of them.
    """

    def __init__(self, optimum: Optimum, varying: Collection[Key] = ()) -> None:
        self.base, self.compiled, self._varying = optimum, optimum.compiled, varying
        self.diagram = diagram = optimum.diagram
        self.order = graph.decision_order(diagram)
        self.evidence = optimum.observed
        self._position = {name: at for at, name in enumerate(self.order)}
        weights = optimum.scenarios.weights
        # Chance variables that are certain, and decisions that are made.
        self.fixed = {name for name, own in weights.items() if np.count_nonzero(own) == 1}
        self.fixed.update(node.name for node in diagram.variables if len(node.states) == 1)
        self._open = [name for name in self.order if name not in self.fixed]
        self._blocking: dict[str, str] = {}
        self._below: dict[str, set[str]] = {}
        self._relevant: dict[str, set[int]] = {}
        self._equivalents: dict[tuple[str, str], str] = {}
        for name in graph.node_order(diagram):
            above = [self._blocking[p] for p in diagram[name].parents if p in self._blocking]
            if name in self._position:
                self._blocking[name] = name
            elif above:
                self._blocking[name] = max(above, key=self._position.__getitem__)

    def obstacle(self, variable: str, decision: str) -> str | None:
        """Return a decision that keeps the variable from being observed before this one."""
        last = self._blocking.get(variable)
        if last is None or self._position[last] < self._position[decision]:
            return None
        if self.diagram.memory == "full":
            return last
        if decision not in self._below:
            self._below[decision] = graph.reachable([decision], self._children.__getitem__)
        return decision if variable in self._below[decision] else None

    def earliest(self, variables: Collection[str]) -> str | None:
        """Return the first decision that none of the variables depends on."""
        if self.diagram.memory == "full":
            blocking = (self._blocking[name] for name in variables if name in self._blocking)
            first = max((self._position[name] + 1 for name in blocking), default=0)
            return self.order[first] if first < len(self.order) else None
        return next(
            (d for d in self.order if not any(self.obstacle(v, d) for v in variables)), None
        )

    def observer(self, group: Sequence[str], before: str | None) -> str:
        """Return the decision that is named, or else the earliest that can observe the group."""
        decision = before or self.earliest(group)
        if decision is None:
            raise QuestionError(
                f"{', '.join(group)} cannot be observed together: "
                "each decision has an effect on one of them"
            )
        return decision

    def unknown(self, variables: Sequence[str], decision: str) -> tuple[str, ...]:
        """Return the variables that the decision neither observes nor can work out."""
        return tuple(
            name
            for name in variables
            if not self._knows(decision, name)
            and (name not in self._functions or self._hidden_parents(name, decision))
        )

    def learners(self, decision: str) -> list[str]:
        """Return the open decisions that would know what this one observes."""
        if self.diagram.memory == "limited":
            return [decision] if decision not in self.fixed else []
        return [name for name in self._open if self._position[name] >= self._position[decision]]

    def tells_all(self, decision: str) -> bool:
        """Tell whether every open decision learns what this one observes, as with evidence."""
        if self.diagram.memory == "limited":
            return self._open in ([], [decision])
        return not self._open or self._position[decision] <= self._position[self._open[0]]

    def informed(self, arcs: Mapping[str, Sequence[str]], added: Sequence[Node] = ()) -> Compiled:
        """Return the model in which each of these decisions also observes the given variables."""
        diagram = self.diagram
        nodes = (
            replace(node, parents=tuple(dict.fromkeys((*node.parents, *arcs[node.name]))))
            if node.name in arcs
            else node
            for node in diagram.nodes
        )
        # New arcs could change the order in which unconnected decisions are taken.
        order = tuple(self.order) if diagram.memory == "full" else diagram.order
        return Compiled(
            replace(diagram, nodes=(*nodes, *added), order=order),
            effort=self.compiled.effort,
            dictated=self.compiled.dictated,
        )

    def why_worthless(self, unknown: Sequence[str], decision: str) -> str:
        """Say why these variables cannot help a decision that would learn them, if that is so."""
        if not unknown:
            return "already known"
        variables = self._network.numbers(unknown)
        if self.diagram.memory == "limited":
            relevant = set() if decision in self.fixed else self._relevant_to(decision)
            matter = not relevant.isdisjoint(variables)
        else:  # a variable changes no stage before the first one solved that it is connected to
            last = max(self._last_connected.get(variable, -1) for variable in variables)
            matter = last >= self._position[decision]
        return "" if matter else "irrelevant to the open decisions"

    def equivalent(self, variable: str, decision: str) -> str:
        """Return the highest of the variable's ancestors that is worth just as much, or itself."""
        path = [variable]
        while (path[-1], decision) not in self._equivalents and (
            parent := self._equal_parent(path[-1], decision)
        ):
            path.append(parent)
        top = self._equivalents.get((path[-1], decision), path[-1])
        self._equivalents.update(((name, decision), top) for name in path)
        return top

    def _equal_parent(self, name: str, decision: str) -> str | None:
        """Return the one hidden parent of a function, if it tells no more than the function does.

        Either the function is one-to-one, or it d-separates the parent from everything else.
        """
        if name not in self._functions or len(hidden := self._hidden_parents(name, decision)) != 1:
            return None
        parent, axis = self.diagram[hidden[0]], self.diagram[name].parents.index(hidden[0])
        if np.diff(np.sort(self._functions[name], axis=axis), axis=axis).all():
            return parent.name
        if parent.kind == "decision" or self._is_uncertain(parent):
            return None
        alone = self._children[parent.name] == [name]
        return parent.name if alone and not self._hidden_parents(parent.name, decision) else None

    def _knows(self, decision: str, variable: str) -> bool:
        known = self._known_from.get(variable, inf) <= self._position[decision]
        return known or variable in self.diagram[decision].parents

    def _hidden_parents(self, name: str, decision: str) -> list[str]:
        return [own for own in self.diagram[name].parents if not self._knows(decision, own)]

    def _is_uncertain(self, node: Node) -> bool:
        table = table_of(node)
        return bool(self._varying and (table.parameters or table.dirichlets))

    @cached_property
    def _functions(self) -> dict[str, Array]:
        """The state of each deterministic variable, with an axis for each of its parents."""
        diagram, leaves, found = self.diagram, self.base.leaves(), {}
        for node in map(diagram.__getitem__, graph.node_order(diagram)):
            if node.kind != "chance" or (table := table_of(node)).noisy_max:
                continue
            if self._is_uncertain(node) or (table.patterns and written_rows(diagram, node) is None):
                continue
            rows, sizes = leaves.rows(node.name), diagram.parent_sizes(node)
            if len(sizes) <= _MOST_AXES and (np.count_nonzero(rows, axis=1) == 1).all():
                found[node.name] = rows.argmax(axis=1).reshape(sizes)
        return found

    @cached_property
    def _known_from(self) -> dict[str, float]:
        """The position from which all decisions know a variable, or all that determines it."""
        known: dict[str, float] = dict.fromkeys(self.fixed, 0)
        if self.diagram.memory == "full":
            known = {**graph.first_known(self.diagram), **known}
        for name in self._functions:
            last = max((known.get(own, inf) for own in self.diagram[name].parents), default=0)
            known[name] = min(last, known.get(name, inf))
        return known

    @cached_property
    def _children(self) -> dict[str, list[str]]:
        return graph.children_of(graph.arcs(self.diagram))

    @cached_property
    def _network(self) -> Network:
        network = self.compiled.network
        return pooled_network(network, self._varying, 2) if self._varying else network

    @cached_property
    def _last_connected(self) -> dict[int, int]:
        """For each variable, the position of the last open decision whose terms it tells about."""
        network, last = self._with_open_decisions(), dict[int, int]()
        certain = set(network.numbers(self.fixed))
        for stage in stages(network, network.numbers(self.evidence), certain):
            if stage.decision is not None:
                at = self._position[network.name(stage.decision)]
                last.update({v: at for v in self._connected(stage, at) if v not in last})
        return last

    def _with_open_decisions(self) -> Network:
        """Turn each decision that is made into a root. The next open one sees what it saw."""
        network, made, decisions = self._network, {}, {}
        seen: Scope = ()
        for decision, own in network.decisions.items():
            seen += own
            if network.name(decision) in self.fixed:
                made[decision] = Conditional((), ())
            else:
                decisions[decision], seen = seen, ()
        return replace(network, tables={**made, **network.tables}, decisions=decisions)

    def _connected(self, stage: Stage, at: int) -> set[int]:
        """Return the stage's hidden variables, and what lies below them and comes in time."""
        network, known = self._network, stage.viewpoint.known

        def in_time(variable: int) -> bool:
            named = variable < len(network.number)
            last = self._blocking.get(network.name(variable)) if named else None
            return not known(variable) and (last is None or self._position[last] < at)

        hidden = (variable for variable in stage.tables if not known(variable))
        return graph.reachable(hidden, lambda v: filter(in_time, network.children[v]))

    @cached_property
    def _all_arcs(self) -> tuple[list[Scope], dict[int, list[int]]]:
        """Each variable's parents and children, with the arcs into decisions."""
        network = self._network
        parents = [network.decisions.get(v, above) for v, above in enumerate(network.parents)]
        return parents, graph.children_of(dict(enumerate(parents)))

    def _relevant_to(self, decision: str) -> set[int]:
        """Return the variables d-connected to a LIMID decision's utilities, for any policy."""
        if decision in self._relevant:
            return self._relevant[decision]
        network, (parents, children) = self._network, self._all_arcs
        own = network.number[decision]
        below = graph.reachable([own], children.__getitem__)
        # Exponential utilities multiply, so then all of them count.
        every = self.diagram.risk_averse
        scopes = [scope for scope, _ in network.utilities if every or not below.isdisjoint(scope)]
        known = {own, *parents[own], *network.numbers(self.evidence & self.fixed)}
        informs = graph.reachable([*known, *network.numbers(self.evidence)], parents.__getitem__)
        viewpoint = Viewpoint(parents, children, known.__contains__, informs.__contains__)
        tables, _ = bayes_ball(viewpoint, [variable for scope in scopes for variable in scope])
        # What lies below a connected variable is connected too, though its table is not needed.
        found = graph.reachable(tables - known, lambda v: set(children[v]) - known)
        return self._relevant.setdefault(decision, found)
