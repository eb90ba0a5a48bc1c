"""A diagram as the compilers see it: numbered variables, each with one small table.

A noisy-MAX node and a table with wildcards over many parents become chains of auxiliary
variables. A variable with one state tells nothing, and is left out of every scope.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Key, Scope, size_of
from idcirc.circuit.builder import Builder
from idcirc.compiler import keys
from idcirc.model import graph
from idcirc.model.diagram import Diagram, Node
from idcirc.model.tables import table_of
from idcirc.model.utility_terms import scope_of, total_terms
from idcirc.model.wildcards import Automaton, conditions_of, first_match, is_wide, reading_order


class Factor(NamedTuple):
    scope: Scope
    key: Key  # of its leaf


class Conditional(NamedTuple):
    """A variable's distribution given its parents: a leaf over the parents and the variable."""

    parents: Scope
    key: Key


class Function(NamedTuple):
    """A variable that its parents determine: its states, or the key of a leaf that holds them."""

    parents: Scope
    states: Array | Key


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A diagram with numbered variables: its own come first, in order, and then auxiliary ones."""

    diagram: Diagram
    sizes: Sequence[int]
    tables: Mapping[int, Conditional | Function]  # parents come before children
    decisions: Mapping[int, Scope]  # in order of time, with what each observes directly
    bans: Mapping[int, Sequence[Factor]]  # for each decision, the masks of its forbid rules
    utilities: Sequence[Factor]
    # Variables that sum up a history, in order of time. Each is a Function of the one before it,
    # if any, and of one variable more. Only a network that follows a policy has them.
    situations: Scope = ()

    @cached_property
    def number(self) -> Mapping[str, int]:
        return {node.name: index for index, node in enumerate(self.diagram.variables)}

    @cached_property
    def parents(self) -> Sequence[Scope]:
        """Each variable's parents, leaving out the informational arcs into decisions."""
        return [self.tables[v].parents if v in self.tables else () for v in range(len(self.sizes))]

    @cached_property
    def children(self) -> Mapping[int, Sequence[int]]:
        return graph.children_of(dict(enumerate(self.parents)))

    @cached_property
    def rank(self) -> Mapping[int, int]:
        """Each table's place in an order that puts parents before children."""
        return {variable: at for at, variable in enumerate(self.tables)}

    @cached_property
    def influenced(self) -> set[int]:
        """The decisions and their descendants."""
        return graph.reachable(self.decisions, self.children.__getitem__)

    def name(self, variable: int) -> str:
        return self.diagram.variables[variable].name

    def numbers(self, names: Iterable[str]) -> Scope:
        return _informative([self.number[name] for name in names], self.sizes)

    def ancestors(self, variables: Iterable[int]) -> set[int]:
        return graph.reachable(variables, self.parents.__getitem__)

    def states(self, variable: int) -> Array:
        """The table of a variable that is a fixed Function of its parents."""
        table = self.tables[variable]
        assert isinstance(table, Function) and not isinstance(table.states, tuple)
        return table.states

    def family(self, variable: int) -> Scope:
        return (*self.parents[variable], variable)


def indicator_block(builder: Builder, network: Network, variable: int) -> int:
    return builder.leaf(keys.indicator(network.name(variable)), (variable,))


def mask_blocks(builder: Builder, network: Network, decision: int) -> list[int]:
    """Build the blocks that are 0 where an alternative is unavailable."""
    bans = [builder.leaf(key, scope) for scope, key in network.bans[decision]]
    return [indicator_block(builder, network, decision), *bans]


def table_block(builder: Builder, network: Network, variable: int) -> int:
    """Build a variable's table θ. A decision counts as made, and gets its normalised indicator."""
    table = network.tables.get(variable)
    if table is None:
        made = indicator_block(builder, network, variable)
        return builder.divide(made, builder.sum_to(made, ()))
    if isinstance(table, Conditional):
        return builder.leaf(table.key, (*table.parents, variable))
    if isinstance(table.states, tuple):
        return builder.one_hot(builder.leaf(table.states, table.parents), variable)
    return builder.one_hot(builder.constant(table.states, table.parents), variable)


def lower(diagram: Diagram) -> Network:
    chains = _Chains(diagram)
    decisions, bans, utility_scopes = {}, {}, {}
    for name in graph.node_order(diagram):
        node = diagram[name]
        if node.kind == "decision":
            decisions[chains.number[name]] = chains.scope(node.parents)
            groups = {frozenset(n for n, _ in rule.when): None for rule in node.forbids}
            bans[chains.number[name]] = [
                Factor(chains.scope([*names, name]), keys.ban(name, names))
                for names in map(sorted, groups)
            ]
        elif node.kind == "utility":
            if node.table is not None:
                utility_scopes[name] = chains.rows(node)[0]
        elif len(node.states) > 1 and table_of(node).noisy_max:
            chains.noisy_max(node)
        elif len(node.states) > 1:
            parents, count = chains.rows(node)
            chains.tables[chains.number[name]] = Conditional(parents, keys.table(name, 0, count))
    utilities = [
        Factor(
            utility_scopes[term.table] if term.table else chains.scope(scope_of(diagram, term)),
            keys.utility(index),
        )
        for index, term in enumerate(total_terms(diagram))
    ]
    return Network(diagram, chains.sizes, chains.tables, decisions, bans, utilities)


def _informative(variables: Iterable[int], sizes: Sequence[int]) -> Scope:
    return tuple([variable for variable in variables if sizes[variable] > 1])


def add_automaton(
    automaton: Automaton,
    outcomes: Array,
    count: int,
    sizes: list[int],
    tables: dict[int, Conditional | Function],
) -> Scope:
    """Add a variable for each step of an automaton. The last is its outcome, of `count` states."""
    state: Scope = ()
    steps = [*zip(automaton.variables, automaton.steps, strict=True)]
    for position, (variable, step) in enumerate(steps):
        last = position == len(steps) - 1
        sizes.append(count if last else int(step.max()) + 1)
        parents = _informative((*state, variable), sizes)
        state = _informative([len(sizes) - 1], sizes)
        if state:
            tables[state[0]] = Function(parents, outcomes[step] if last else step)
    return state


class _Chains:
    """The variables and tables of a network under construction."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram = diagram
        self.number = {node.name: index for index, node in enumerate(diagram.variables)}
        self.sizes = [len(node.states) for node in diagram.variables]
        self.tables: dict[int, Conditional | Function] = {}

    @cached_property
    def first_known(self) -> Mapping[str, int]:
        return graph.first_known(self.diagram)

    def scope(self, names: Iterable[str]) -> Scope:
        return _informative(map(self.number.__getitem__, names), self.sizes)

    def rows(self, node: Node) -> tuple[Scope, int]:
        """The variables that pick a node's working row, and how many rows there are."""
        patterns = table_of(node).patterns
        if patterns is None or not is_wide(patterns, sizes := self.diagram.parent_sizes(node)):
            return (scope := self.scope(node.parents)), size_of(scope, self.sizes)
        conditions = conditions_of(patterns)
        # Reading the parents as they become known lets the past be forgotten early.
        order = sorted(
            reading_order(conditions), key=lambda i: self.first_known.get(node.parents[i], np.inf)
        )
        automaton = first_match(conditions, sizes, order)
        automaton = automaton._replace(
            variables=[self.number[node.parents[i]] for i in automaton.variables]
        )
        outcomes = np.array(automaton.outcomes)
        count = len(patterns)
        return add_automaton(automaton, outcomes, count, self.sizes, self.tables), count

    def noisy_max(self, node: Node) -> None:
        """Decompose a noisy-MAX into a variable for each cause's effect, and a running maximum."""
        own, count = self.number[node.name], len(node.states)
        larger = np.maximum.outer(np.arange(count), np.arange(count))
        leak = sum(self.diagram.parent_sizes(node))
        leak_table = Conditional((), keys.table(node.name, leak, leak + 1))
        so_far, start = self._add(leak_table, count, None if node.parents else own), 0
        for parent in node.parents:
            stop = start + len(self.diagram[parent].states)
            link = Conditional(self.scope([parent]), keys.table(node.name, start, stop))
            produced = self._add(link, count, None)
            so_far = self._add(
                Function((so_far, produced), larger), count, own if stop == leak else None
            )
            start = stop

    def _add(self, table: Conditional | Function, size: int, variable: int | None) -> int:
        if variable is None:
            variable = len(self.sizes)
            self.sizes.append(size)
        self.tables[variable] = table
        return variable
