"""Expectations in a network whose decisions follow a policy, by passing messages along one tree.

The planner's tree of products is a join tree, and any of its leaves can serve as the root. A
message from barren variables alone is 1 and is never built, so without evidence a chain's
probabilities take only a forward pass, and its expected utilities only a backward one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from idcirc.circuit.blocks import Scope
from idcirc.circuit.builder import Builder
from idcirc.circuit.derivatives import derivatives
from idcirc.compiler import products
from idcirc.compiler.network import Network, indicator_block, table_block
from idcirc.compiler.order.greedy import kept_scopes
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.over_situations import backward_expectation
from idcirc.compiler.products import UNIT, Potential


class Expectation:
    """Builds sums over the variables that are `read`, those of the `cover`, and their ancestors.

    The variables of the cover get indicators. The tables of `free` variables need not sum to 1.
    Those that are `given` get no table, so the results are conditional on them.
    """

    def __init__(
        self, builder: Builder, network: Network, planner: Planner, cover: Collection[int],
        read: Iterable[int], free: Collection[int] = (), given: Collection[int] = (),
    ) -> None:  # fmt: skip
        self._builder, self._network, self._planner = builder, network, planner
        self._variables = network.ancestors([*cover, *free, *read])
        self._tables: dict[int, Potential] = {}
        for variable in sorted(self._variables.difference(network.situations, given)):
            table = table_block(builder, network, variable)
            if variable in cover:
                table = builder.multiply(table, indicator_block(builder, network, variable))
            heads = None if variable in cover or variable in free else frozenset([variable])
            self._tables[variable] = Potential(table, None, heads)

    def of(self, others: Sequence[Potential], last: int | None = None) -> Potential:
        """Multiply the tables by other potentials, and sum every variable out.

        The table of the variable `last` comes in last, so scenarios that differ only in it share
        the rest of the work.
        """
        builder, tables = self._builder, self._tables
        if self._network.situations:
            return backward_expectation(builder, self._network, self._variables, tables, others)
        if last is None or last not in tables:
            potentials = [*tables.values(), *others]
            return products.planned_expectation(builder, self._planner, potentials, ())
        (rest,) = self.without_each([last], others)
        return products.combine(builder, rest, tables[last], ())

    def marginals(self, scopes: Sequence[Scope]) -> list[int]:
        """Build the joint probability of the evidence and of each scope's variables."""
        builder = self._builder
        if not self._network.situations:
            return [probability_of(builder, message) for message in self.onto_each(scopes)]
        # Situations have no tree, but the derivative by a factor of ones is the same message. Each
        # factor needs a block of its own, since the tables may hold the same constant.
        ones = (builder.constant(np.ones([builder.sizes[v] for v in s]), s) for s in scopes)
        factors = [builder.multiply(block, block) for block in ones]
        mass = probability_of(builder, self.of([Potential(factor, None) for factor in factors]))
        slopes = derivatives(builder, mass, factors)
        return [slopes[factor] for factor in factors]

    def onto_each(
        self, scopes: Sequence[Scope], others: Sequence[Potential] = (), keep: Scope = ()
    ) -> list[Potential]:
        """Build the product of the tables and the others, summed down to each scope and `keep`."""
        first = len(self._tables) + len(others)
        return self._messages(others, scopes, range(first, first + len(scopes)), keep)

    def without_each(
        self, variables: Sequence[int], others: Sequence[Potential], keep: Scope = ()
    ) -> list[Potential]:
        """Build the product of all but each variable's table, summed to its family and `keep`."""
        place = {variable: at for at, variable in enumerate(self._tables)}
        return self._messages(others, (), [place[variable] for variable in variables], keep)

    def _messages(
        self, others: Sequence[Potential], scopes: Sequence[Scope], wanted: Sequence[int],
        keep: Scope,
    ) -> list[Potential]:  # fmt: skip
        """Build the messages to the wanted leaves: the tables, the others, and then the scopes."""
        builder, planner = self._builder, self._planner
        up = [*self._tables.values(), *others]
        leaves = [*(tuple(sorted(products.scope_of(builder, own))) for own in up), *scopes]
        up += [UNIT] * len(scopes)
        tree = planner.search(planner.pose(leaves, keep)).tree
        kept: list[Collection[int]] = list(leaves)
        below = [0] * len(leaves)  # how many of the wanted leaves each node has under it
        for leaf in wanted:
            below[leaf] += 1
        for left, right, scope in kept_scopes(tree, leaves, keep):
            below.append(below[left] + below[right])
            kept.append(scope)
            sent = below[-1] < len(wanted)
            up.append(products.combine(builder, up[left], up[right], scope) if sent else UNIT)
        down = {len(up) - 1: UNIT}
        for node, pair in reversed(list(enumerate(tree, len(leaves)))):
            for child, sibling in (pair, pair[::-1]):
                if below[child]:
                    scope = {*kept[child], *keep}
                    down[child] = products.combine(builder, down[node], up[sibling], scope)
        return [down[leaf] for leaf in wanted]


def probability_of(builder: Builder, potential: Potential) -> int:
    """Return a block for the potential's probability, even if that is known to be 1."""
    return builder.number(1.0) if potential.probability is None else potential.probability
