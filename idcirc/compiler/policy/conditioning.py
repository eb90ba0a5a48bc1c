"""Expectations in a few chosen situations of one decision, by conditioning on each of them.

The situations are the states of one more variable, the *row*. A table that mentions an observation
is looked up at each row's state, so the observation leaves the network and the sum gets narrower.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Circuit, Key, Scope, size_of
from idcirc.circuit.builder import Builder
from idcirc.compiler import products
from idcirc.compiler.network import Factor, Network, indicator_block, table_block
from idcirc.compiler.order.greedy import SumOfProducts, problem_of
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.expectation import probability_of
from idcirc.compiler.products import Potential
from idcirc.model.graph import reachable

# The outputs of a sum: a probability, and that probability times the terms. Under risk aversion
# TOTAL is the terms' certain equivalent instead, which is a term like any other to a later sum.
MASS: Key = ("mass",)
TOTAL: Key = ("total",)

_LOOKED_UP = 2**16  # entries that a table may grow to by being looked up for every row


class Query(NamedTuple):
    """The part of a policy network that one expectation needs."""

    tables: Sequence[int]
    evidence: Collection[int]  # those of the tables' variables that get an indicator
    terms: Sequence[Factor]
    past: Scope | None  # of the leaves MASS and TOTAL, which stand for what is summed out already
    past_counts: bool = True  # whether the past's TOTAL is among the terms

    def by_term(self, network: Network, kept: Iterable[int]) -> Iterator[Query]:
        """Split into the query without its terms and one for each, with only their ancestors."""
        own, common = set(self.tables), [*kept, *self.evidence]

        def above(scope: Scope) -> list[int]:
            found = reachable([*common, *scope], lambda v: network.parents[v] if v in own else ())
            return sorted(found & own)

        yield self._replace(tables=above(()), terms=())
        for term in self.terms:
            yield self._replace(tables=above(term.scope), terms=[term], past_counts=False)


class Sum(Builder):
    """A query's sum over all but `keep`. With `rows`, it is taken for each of those situations."""

    def __init__(
        self, network: Network, query: Query, keep: Scope, rows: Mapping[int, Array] | None = None
    ) -> None:
        super().__init__(network.sizes)
        self.rows, self._risk_averse = rows or {}, network.diagram.risk_averse
        self._row = self.variable(max(map(len, self.rows.values()), default=1))
        self._looked_up: dict[Key, Scope] = {}
        self.keep = (self._row, *keep) if rows else keep
        self.potentials = list(self._potentials(network, query))
        # An observation that some table still mentions is tied to the row instead.
        left = {v for potential in self.potentials for v in products.scope_of(self, potential)}
        for variable in sorted(left.intersection(self.rows)):
            states = self.constant(self.rows[variable], (self._row,))
            self.potentials.append(Potential(self.one_hot(states, variable), None))

    @cached_property
    def problem(self) -> SumOfProducts:
        scopes = (tuple(sorted(products.scope_of(self, p))) for p in self.potentials)
        return problem_of(scopes, self.keep, self.sizes)

    def leaf(self, key: Key, scope: Scope = ()) -> int:
        rest = tuple([variable for variable in scope if variable not in self.rows])
        size = size_of((self._row, *rest), self.sizes)
        if rest == scope or size > max(_LOOKED_UP, size_of(scope, self.sizes)):
            return super().leaf(key, scope)
        self._looked_up[key] = scope
        return super().leaf(key, (self._row, *rest))

    def circuit(self, planner: Planner) -> Circuit:
        """Build MASS and TOTAL, each over all of `keep`."""
        tree = planner.search(self.problem).tree
        mass, total, *_ = products.expectation(self, tree, self.potentials, self.keep)
        if self._risk_averse and total is not None:
            factors = [
                own
                if own.utility is None
                else Potential(products.disutility(self, own.utility), None)
                for own in self.potentials
            ]
            product = probability_of(self, products.expectation(self, tree, factors, self.keep))
            total = products.mean_value(self, product, mass, True)
        mass = self.broadcast(self.number(1.0) if mass is None else mass, self.keep)
        total = self.broadcast(self.number(0.0) if total is None else total, self.keep)
        return self.finish({MASS: mass, TOTAL: total})

    def values(self, key: Key, whole: Callable[[Key], Array]) -> Array:
        """Return a leaf's entries, given the table that it is taken from."""
        if (scope := self._looked_up.get(key)) is None:
            return whole(key)
        table = whole(key).reshape([self.sizes[variable] for variable in scope])
        return at_rows(table, scope, self.rows)

    def _potentials(self, network: Network, query: Query) -> Iterator[Potential]:
        terms = {key: self.leaf(key, scope) for scope, key in query.terms}
        if query.past is not None and self._risk_averse:
            yield Potential(self.leaf(MASS, query.past), None)
            terms[TOTAL] = self.leaf(TOTAL, query.past)
        elif query.past is not None:
            mass = self.leaf(MASS, query.past)
            parts = [self.leaf(TOTAL, query.past)] if query.past_counts else []
            # With all the utility in one potential, each product takes two passes and not three.
            inside = {*self.scope(mass)}
            if own := [
                terms.pop(k) for k, at in list(terms.items()) if inside >= {*self.scope(at)}
            ]:
                parts.append(self.multiply(mass, self.add(own)))
            yield Potential(mass, self.add(parts) if parts else None)
        for variable in query.tables:
            table = table_block(self, network, variable)
            if variable in query.evidence:
                table = self.multiply(table, indicator_block(self, network, variable))
            sums_to_one = variable not in query.evidence and variable not in self.rows
            yield Potential(table, None, frozenset([variable]) if sums_to_one else None)
        yield from (Potential(None, term, frozenset()) for term in terms.values())


def at_rows(table: Array, scope: Scope, rows: Mapping[int, Array]) -> Array:
    """Look a table up at each row's states. The rows come first, and then the other axes."""
    fixed = [axis for axis, variable in enumerate(scope) if variable in rows]
    if not fixed:
        return table[None]
    front = np.moveaxis(table, fixed, range(len(fixed)))
    return np.ascontiguousarray(front[tuple(rows[scope[axis]] for axis in fixed)])
