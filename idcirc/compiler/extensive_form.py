"""The circuit for the leaves of many decision trees, each of which branches on one more variable.

The trees share their other branches, which are the open decisions and what these observe. A leaf
holds the probability of its path times the expected utility there. One pass up a join tree and one
down give the leaves of all the trees.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from idcirc.circuit.blocks import Circuit, Key, Scope
from idcirc.circuit.builder import Builder
from idcirc.collector import without_collection
from idcirc.compiler import keys, products
from idcirc.compiler.network import Network
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.expectation import Expectation, probability_of
from idcirc.compiler.products import UNIT, Potential


def tree_leaves(variable: int) -> Key:
    """An output, over the history and this variable."""
    return ("tree", variable)


@without_collection()
def extensive_circuit(
    network: Network, history: Scope, undecided: Collection[int], cover: Collection[int],
    variables: Sequence[int], control: bool,
) -> Circuit:  # fmt: skip
    """Build the `tree_leaves` of each variable, and EVIDENCE.

    The evidence must not depend on an `undecided` decision. With `control`, a variable is set to
    each state, so its own table is left out.
    """
    builder, planner = Builder(network.sizes), Planner(network.sizes, 0.0)
    evidence = probability_of(builder, Expectation(builder, network, planner, cover, ()).of([]))
    terms = [Potential(None, builder.leaf(key, at), frozenset()) for at, key in network.utilities]
    read = [*history, *variables, *(v for scope, _ in network.utilities for v in scope)]
    expectation = Expectation(builder, network, planner, cover, read, given=undecided)
    if control:
        messages = expectation.without_each(variables, terms, history)
    else:
        messages = expectation.onto_each([(variable,) for variable in variables], terms, history)
    outputs = {keys.EVIDENCE: evidence}
    for variable, message in zip(variables, messages, strict=True):
        scope = {variable, *history}
        total = products.combine(builder, message, UNIT, scope).utility
        assert total is not None
        total = builder.divide(total, evidence) if cover else total
        outputs[tree_leaves(variable)] = builder.broadcast(total, scope)
    return builder.finish(outputs)
