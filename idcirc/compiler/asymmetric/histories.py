"""Listing the situations that can occur at each step of a timeline.

Histories that a forbid rule or a structural zero excludes are dropped. Two histories become one
*situation* if their futures are the same at all parameter values: they agree on what later tables
read, on what later rules forbid, and on the belief about the hidden variables. A belief is a
product of slices of tables, so it is identified by its *tokens*, a number for each, in any order.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Scope, size_of
from idcirc.circuit.budget import Budget
from idcirc.circuit.builder import Builder
from idcirc.circuit.sweep import sweep
from idcirc.circuit.unique_rows import distinct_rows
from idcirc.compiler import products
from idcirc.compiler.asymmetric.structural_zeros import StructuralZeros
from idcirc.compiler.asymmetric.timeline import Step
from idcirc.compiler.network import Network, table_block
from idcirc.compiler.order.planner import Planner
from idcirc.model.forbids import merged, state_numbers
from idcirc.model.wildcards import Automaton, all_matches


class Level(NamedTuple):
    """The transitions of one step, from the situations before it to those after it."""

    step: Step
    values: Mapping[int, Array]  # of the needed variables, in each situation before
    transition: Array  # by situation before and revealed state; -1 if it cannot occur
    sources: Array  # for each situation after, one flat index into `transition` that leads to it


def levels(
    network: Network,
    steps: Sequence[Step],
    cover: Collection[int],
    symbols: StructuralZeros,
    budget: Budget,
    transitions: float,
) -> Iterator[Level]:
    bans = _ForbidRules(network, steps, transitions)
    values: dict[int, Array] = {}
    hidden: Scope = ()
    support = np.ones((1, 1), bool)  # by situation, the hidden states that are possible
    beliefs = _BeliefTokens(np.zeros(1, np.intp), np.zeros((1, 0), np.intp))
    for step in steps:
        told = () if step.variable is None else (step.variable,)
        shape = (len(support), size_of(told, network.sizes))
        joint = _support(network, step, symbols, values, hidden, support, budget)
        possible = joint.reshape(*shape, -1).any(axis=2) & bans.available(step.variable)
        before, state = np.nonzero(possible)
        if not len(before):
            return  # a given policy leaves no alternative
        known = {v: array[before] for v, array in values.items()} | dict.fromkeys(told, state)
        tokens = _tokens(network, step, cover, symbols, known, hidden, len(before))
        beliefs = beliefs.after(step, hidden, before, state, tokens)
        bans.advance(step.variable, before, state)
        key = [*(known[v] for v in sorted(step.needed)), *bans.states.values(), beliefs.which]
        first, after = distinct_rows(key, len(before))
        transition = np.full(shape, -1, np.intp)
        transition[before, state] = after
        sources = before[first] * shape[1] + state[first]
        yield Level(step, values, transition, sources)
        values, hidden = {v: known[v][first] for v in step.needed}, tuple(sorted(step.hidden))
        support = joint.reshape(possible.size, -1)[sources]
        beliefs = beliefs._replace(which=beliefs.which[first])
        bans.states = {decision: states[first] for decision, states in bans.states.items()}


def at_values(builder: Builder, block: int, here: Scope, values: Mapping[int, Array]) -> int:
    """Restrict a block to the states that the revealed variables have in each situation."""
    revealed = [variable for variable in builder.scope(block) if variable in values]
    for variable in sorted(revealed, key=lambda v: -builder.sizes[v]):
        block = builder.select(block, builder.constant(values[variable], here), variable)
    return block


def _support(
    network: Network,
    step: Step,
    symbols: StructuralZeros,
    values: Mapping[int, Array],
    hidden: Scope,
    support: Array,
    budget: Budget,
) -> Array:
    """Mark which combinations of situation, revealed state and next hidden states can occur."""
    builder = Builder(network.sizes)
    here = (builder.variable(len(support)),)
    keep = (*here, *(() if step.variable is None else (step.variable,)), *sorted(step.hidden))
    factors = [builder.constant(support.astype(float), here + hidden)]
    factors += (
        at_values(builder, table_block(builder, network, v), here, values) for v in step.tables
    )
    total = products.planned_product(builder, Planner(builder.sizes, 0), factors, keep)
    total = builder.broadcast(total, keep)
    circuit = builder.finish({(): total})
    ways = sweep(circuit, [()], lambda key: 1.0 * (symbols.leaf(key) != 0), budget)[()][0]
    scope = builder.scope(total)
    result: Array = (ways > 0).transpose([scope.index(variable) for variable in keep])
    return np.ascontiguousarray(result)


def _tokens(
    network: Network,
    step: Step,
    cover: Collection[int],
    symbols: StructuralZeros,
    known: Mapping[int, Array],
    hidden: Scope,
    count: int,
) -> Array:
    """Number the factor by which the step multiplies each history's belief, with 0 for none."""
    if not step.hidden:
        return np.zeros(count, np.intp)
    # Variables summed out within the step are identified by position, not by name.
    local = [v for v in step.tables if v not in step.hidden and v not in known]
    role = {v: -1 - at for at, v in enumerate(local) if v not in cover}
    tables = [(network.family(v), symbols.table(v)) for v in step.tables]
    if network.diagram.risk_averse:  # exponential utilities weigh on the belief
        for term in step.terms:
            scope = network.utilities[term].scope
            own = [symbols.number(("term", term, i)) for i in range(size_of(scope, network.sizes))]
            tables.append((scope, -np.reshape(own, [network.sizes[v] for v in scope]) - 0.0))
    columns = []
    for scope, table in tables:
        told = [variable for variable in scope if variable in known]
        if len(told) == len(scope):
            continue  # a factor without hidden variables changes no belief
        form = tuple((role.get(v, v), network.sizes[v]) for v in scope if v not in known)
        table = np.moveaxis(table, [*map(scope.index, told)], range(len(told)))
        first, which = distinct_rows([known[variable] for variable in told], count)
        slices = (table[tuple(known[v][i] for v in told)].tobytes() for i in first)
        columns.append(np.array([symbols.number((form, part)) for part in slices])[which])
    if not columns:
        return np.zeros(count, np.intp)
    first, which = distinct_rows(columns, count)
    together = np.stack(columns, axis=1)[first].tolist()
    result: Array = np.array([symbols.number(("token", *row)) for row in together])[which]
    return result


class _BeliefTokens(NamedTuple):
    which: Array  # for each history, a row of `tokens`
    tokens: Array  # each row in rising order

    def after(
        self, step: Step, hidden: Scope, before: Array, state: Array, new: Array
    ) -> _BeliefTokens:
        count = len(before)
        if not step.hidden:
            return _BeliefTokens(np.zeros(count, np.intp), np.zeros((1, 0), np.intp))
        old = self.which[before]
        if not step.hidden.issuperset(hidden):
            # A sum or a slice of the product is no product: it gets a token of its own.
            first, which = distinct_rows([old, new, state * (step.variable in hidden)], count)
            return _BeliefTokens(which, -1 - np.arange(len(first))[:, None])
        if not new.any():
            return _BeliefTokens(old, self.tokens)
        first, which = distinct_rows([old, new], count)
        tokens = np.sort(np.column_stack([self.tokens[old[first]], new[first]]), axis=1)
        first, merged = distinct_rows(list(tokens.T), len(tokens))
        return _BeliefTokens(merged[which], tokens[first])


class _ForbidRules:
    """Tracks, in each history, the state of every later decision's automaton of forbid rules."""

    def __init__(self, network: Network, steps: Sequence[Step], most: float) -> None:
        self.states: dict[int, Array] = {}
        self._banned: dict[int, Array] = {}
        self._readers: dict[int | None, list[tuple[int, Array]]] = {}
        time = {step.variable: at for at, step in enumerate(steps)}
        for decision in network.decisions:
            if network.bans[decision] and network.sizes[decision] > 1:
                variables, moves, marks = _automaton(network, decision, time, most)
                most -= sum(move.size for move in moves)
                states = range(network.sizes[decision])
                self._banned[decision] = np.array([[m >> s & 1 for s in states] for m in marks]) > 0
                for variable, move in zip(variables, moves, strict=True):
                    self._readers.setdefault(variable, []).append((decision, move))

    def available(self, variable: int | None) -> Array:
        if variable not in self._banned:
            return np.ones((), bool)
        result: Array = ~self._banned[variable][self.states.pop(variable, 0)]
        return result

    def advance(self, variable: int | None, before: Array, state: Array) -> None:
        self.states = {decision: states[before] for decision, states in self.states.items()}
        for decision, move in self._readers.get(variable, ()):
            self.states[decision] = move[self.states.get(decision, 0), state]


def _automaton(
    network: Network, decision: int, time: Mapping[int | None, int], most: float
) -> Automaton:
    diagram = network.diagram

    def indices(name: str, states: Iterable[str]) -> frozenset[int]:
        return frozenset(map(state_numbers(diagram, name).__getitem__, states))

    rules = merged((node := diagram.variables[decision]).forbids)
    conditions = [
        {network.number[n]: indices(n, s) for n, s in rule.when if len(diagram[n].states) > 1}
        for rule in rules
    ]
    marks = [sum(1 << i for i in indices(node.name, rule.choices)) for rule in rules]
    order = sorted({v for condition in conditions for v in condition}, key=time.__getitem__)
    return all_matches(conditions, marks, network.sizes, order, most)
