"""The policy circuit (paper, section 6): each decision becomes a table that follows its policy.

What is left is a Bayesian network with utilities, so any elimination order will do. The choices
are leaves: one circuit serves every policy over the same observations.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from idcirc.circuit.blocks import Circuit, Scope
from idcirc.circuit.builder import Builder
from idcirc.circuit.derivatives import derivatives
from idcirc.compiler import keys, products
from idcirc.compiler.network import Conditional, Function, Network, table_block
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.expectation import Expectation, probability_of
from idcirc.compiler.products import Potential
from idcirc.model.graph import topological


def closed_network(network: Network, circuit: Circuit) -> Network:
    """The Bayesian network in which each decision follows the choices that the circuit finds."""
    sizes = list(network.sizes)
    renamed: dict[int, int] = {}  # the circuit's situation variables
    tables = dict(network.tables)
    for situation in sorted(int(key[1]) for key in circuit.outputs if key[0] == "transition"):
        renamed[situation] = len(sizes)
        sizes.append(circuit.sizes[situation])
    for situation, variable in renamed.items():
        block = circuit.blocks[circuit.outputs[keys.transition(situation)]]
        parents = tuple(renamed.get(v, v) for v in block.scope)
        tables[variable] = Function(parents, circuit.constants[int(block.key[0])])
    scopes = {}
    for decision in network.decisions:
        scope = circuit.scope(keys.choice(network.name(decision)))
        scopes[decision] = tuple(renamed.get(v, v) for v in scope)
    network = replace(network, sizes=sizes, tables=tables, situations=tuple(renamed.values()))
    return following(network, scopes)


def forgetful_network(network: Network) -> Network:
    """The network in which each decision follows choices over its parents."""
    return following(network, {d: tuple(sorted(own)) for d, own in network.decisions.items()})


def following(network: Network, scopes: Mapping[int, Scope]) -> Network:
    """Give the decisions tables: for each, the leaf `keys.choice` over the given scope."""
    tables: dict[int, Conditional | Function] = dict(network.tables)
    for decision, scope in scopes.items():
        if network.sizes[decision] > 1:
            tables[decision] = Function(scope, keys.choice(network.name(decision)))
    order = topological({v: table.parents for v, table in tables.items()})
    return replace(network, tables={v: tables[v] for v in order})


def value_circuit(network: Network, cover: Collection[int], planner: Planner) -> Circuit:
    """The policy's value as MEU, with EVIDENCE and LOG_EVIDENCE."""
    return _with_rules(network, cover, planner, [])


def rules_circuit(
    network: Network, cover: Collection[int], planner: Planner, only: Sequence[int] = ()
) -> Circuit:
    """Like `value_circuit`, with `keys.chance` and `keys.expected` of each decision, or of some."""
    decisions = only or [decision for decision in network.decisions if decision in network.tables]
    return _with_rules(network, cover, planner, decisions)


def _with_rules(
    network: Network, cover: Collection[int], planner: Planner, decisions: Sequence[int]
) -> Circuit:
    builder, risk = Builder(network.sizes), network.diagram.risk_averse
    read = [variable for scope, _ in network.utilities for variable in scope]
    expectation = Expectation(builder, network, planner, cover, read, set(decisions))
    values = [builder.leaf(key, scope) for scope, key in network.utilities]
    whole = expectation.of([Potential(None, value, frozenset()) for value in values])
    mass = probability_of(builder, whole)
    if risk:
        factors = [Potential(products.disutility(builder, value), None) for value in values]
        total = probability_of(builder, expectation.of(factors))
    else:
        total = builder.number(0.0) if whole.utility is None else whole.utility
    outputs = products.summary(builder, products.mean_value(builder, total, mass, risk), mass)
    tables = {decision: table_block(builder, network, decision) for decision in decisions}
    # By a decision's table, a derivative leaves out just the choice: it is the mass of the
    # situation as if each alternative were taken there.
    masses = derivatives(builder, mass, tables.values())
    totals = derivatives(builder, total, tables.values())
    for decision, table in tables.items():
        name = network.name(decision)
        outputs[keys.chance(name)] = builder.divide(masses[table], mass)
        expected = products.mean_value(builder, totals[table], masses[table], risk)
        outputs[keys.expected(name)] = expected
    return builder.finish(outputs)
