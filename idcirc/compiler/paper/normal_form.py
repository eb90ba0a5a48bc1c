"""The arithmetic circuit of the normal form (paper, section 4).

The strategy S is a uniform chance variable, and each decision is a function of S and of what it
observes. The derivatives by λ_s then give every strategy's value at once.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from idcirc.circuit.blocks import TIE, Circuit, Key, Scope
from idcirc.circuit.budget import Budget
from idcirc.circuit.builder import Builder
from idcirc.circuit.derivatives import derivatives
from idcirc.compiler import keys, products
from idcirc.compiler.compiled import Program
from idcirc.compiler.network import Network, indicator_block, table_block
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.paper.strategies import in_normal_form, strategy_tables
from idcirc.compiler.paper.utility_node import in_model_units, utility_node
from idcirc.compiler.products import Potential


def normal_form_circuit(
    network: Network, staged: Program, budget: Budget, effort: float
) -> Circuit:
    """Build the circuit, taking the requisite observations and the choices from `staged`.

    The best strategy has no choices off its own path, but the rules that `solve` prints value every
    alternative, and so need the best choices there too.
    """
    cover, scopes = set(network.numbers(staged.cover)), _scopes(network, staged)
    tables = strategy_tables(network, scopes, budget)
    closed, strategy = in_normal_form(network, scopes, tables)
    builder = Builder.extending(staged.circuit)
    builder.variable(count := closed.sizes[strategy])
    planner, u = Planner(builder.sizes, effort), utility_node(builder, network)
    thetas = {v: table_block(builder, closed, v) for v in closed.tables}
    factors = [
        builder.multiply(theta, indicator_block(builder, network, v)) if v in cover else theta
        for v, theta in thetas.items()
    ]

    indicator, mass = _admissible(builder, closed, planner, factors, tables, strategy)
    prior = builder.constant(np.full(count, 1 / count), (strategy,))
    f = [*factors, builder.multiply(indicator, prior), builder.multiply(u.table, u.indicator)]
    root = products.planned_product(builder, planner, f, ())
    slopes = derivatives(builder, root, [indicator, u.indicator])
    # Theorem 1, where N_S counts the strategies that the question leaves.
    total, left = builder.sum_to(slopes[u.indicator], ()), builder.sum_to(indicator, ())
    chances = builder.divide(builder.multiply(slopes[indicator], left), total)
    values = in_model_units(builder, network, chances)
    evidence = builder.divide(builder.multiply(total, builder.number(count)), left)

    outputs: dict[Key, int] = {
        keys.ROOT: root,
        keys.UTILITY_TABLE: u.table,
        keys.STRATEGY_INDICATOR: indicator,
        keys.STRATEGY_VALUES: values,
        **products.summary(builder, builder.maximise(values, [indicator], strategy), evidence),
    }
    best = builder.choose(values, [indicator], strategy)
    masses = derivatives(builder, builder.sum_to(mass, ()), [thetas[d] for d in tables])
    for decision in network.decisions:
        name, scope = network.name(decision), (strategy, *scopes.get(decision, ()))
        if decision in tables:
            outputs[keys.taken(name)] = builder.multiply(masses[thetas[decision]], thetas[decision])
        if staged.form == "staged":
            choice = staged.circuit.outputs[keys.choice(name)]
        else:  # a LIMID that is not soluble
            whole = tables.get(decision, np.zeros(count, np.intp))
            choice = builder.select(builder.constant(whole, scope), best, strategy)
        outputs[keys.choice(name)] = choice
    return builder.finish(outputs)


def _scopes(network: Network, staged: Program) -> dict[int, Scope]:
    circuit, scopes = staged.circuit, {}
    for decision, own in network.decisions.items():
        if staged.form == "staged":
            own = circuit.scope(keys.choice(network.name(decision)))
        if network.sizes[decision] > 1:
            scopes[decision] = tuple(sorted(own))
    return scopes


def _admissible(
    builder: Builder,
    network: Network,
    planner: Planner,
    factors: Sequence[int],
    decisions: Collection[int],
    strategy: int,
) -> tuple[int, int]:
    """Build λ_s and P(e | s). λ_s is 0 if s takes a forbidden alternative or lowers P(e)."""
    potentials = [Potential(factor, None) for factor in factors]
    for decision in decisions:
        forbidden = builder.complement(indicator_block(builder, network, decision))
        potentials.append(Potential(None, forbidden, frozenset()))
    potentials.append(
        Potential(builder.constant(np.ones(network.sizes[strategy]), (strategy,)), None)
    )
    mass, faults, *_ = products.planned_expectation(builder, planner, potentials, (strategy,))
    assert mass is not None
    permitted = builder.number(1.0)
    if faults is not None:
        permitted = builder.complement(builder.divide(faults, faults))
    # Where a forbidden choice makes e impossible, it shows only as mass that is missing.
    share = builder.divide(mass, builder.maximise(mass, [permitted], strategy))
    excess, side = builder.add([share, builder.number(TIE - 1)]), builder.variable(2)
    signs = builder.multiply(excess, builder.constant(np.array([1.0, 0.0]), (side,)))
    whole = builder.maximise(signs, [], side)
    return builder.multiply(permitted, builder.divide(whole, whole)), mass
