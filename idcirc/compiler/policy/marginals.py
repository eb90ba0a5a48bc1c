"""Policy circuits for posteriors, and for the distributions that the utilities are averaged over.

One join tree serves any number of variables and terms. But it needs only the ancestors of what it
is asked, so several small circuits may cost far less than one for everything.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

from idcirc.circuit.blocks import Circuit, Key, Scope
from idcirc.circuit.budget import CALL_COST, Budget
from idcirc.circuit.builder import Builder
from idcirc.circuit.schedule import schedule
from idcirc.compiler import keys
from idcirc.compiler.network import Network
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.expectation import Expectation
from idcirc.errors import TooLargeError

# Nanoseconds of arithmetic, in all and for each table, below which planning groups costs more.
_NEGLIGIBLE, _PLANNING = 5e7, 50 * CALL_COST


def weights_key(term: int) -> Key:
    """The probability of each entry of a term of the total utility."""
    return ("weights", term)


def marginal_circuits(
    network: Network,
    cover: Collection[int],
    variables: Collection[int],
    terms: Collection[int],
    effort: float,
    budget: Budget,
) -> list[Circuit]:
    """Build circuits within the budget that together give each posterior and `weights_key`."""
    grouping = _Grouping(network, cover, Planner(network.sizes, effort), budget)
    left: dict[Key, Scope] = {keys.posterior(network.name(v)): (v,) for v in sorted(variables)}
    left |= {weights_key(term): network.utilities[term].scope for term in sorted(terms)}
    # The posterior of an ancestor comes with that of its descendant.
    read = {variable for scope in left.values() for variable in scope}
    above = network.ancestors(parent for variable in read for parent in network.parents[variable])
    scopes = {network.utilities[term].scope for term in terms}
    lowest = {(v,) for v in set(variables).difference(above, *scopes)}
    targets = sorted(scopes | lowest, key=lambda scope: sorted(scope, reverse=True))
    # The dearest groups come last, when they may be left with a single marginal, and so one pass.
    groups = sorted(grouping.cheapest(targets), reverse=True) if targets else []
    circuits = []
    while groups:
        cost, group = groups.pop()
        members = set(group)
        within = network.ancestors(variable for scope in group for variable in scope)
        own = {k: s for k, s in left.items() if s in members or (len(s) == 1 and s[0] in within)}
        try:
            circuits += [grouping.circuit(own)] if own else []
        except TooLargeError:
            if len(group) == 1:
                raise
            groups += ((cost, half) for half in _halves(group))
        else:
            left = {key: scope for key, scope in left.items() if key not in own}
    return circuits


class _Grouping:
    def __init__(
        self, network: Network, cover: Collection[int], planner: Planner, budget: Budget
    ) -> None:
        self.network, self.cover, self.planner, self.budget = network, cover, planner, budget

    def circuit(self, wanted: Mapping[Key, Scope]) -> Circuit:
        """Build the marginals over these scopes, or raise TooLargeError."""
        builder, scopes = Builder(self.network.sizes), list(dict.fromkeys(wanted.values()))
        read = [variable for scope in scopes for variable in scope]
        expectation = Expectation(builder, self.network, self.planner, self.cover, read)
        joints = dict(zip(scopes, expectation.marginals(scopes), strict=True))
        mass = builder.sum_to(joints[scopes[0]], ())
        outputs = {key: builder.divide(joints[scope], mass) for key, scope in wanted.items()}
        circuit = builder.finish({keys.EVIDENCE: mass, **outputs})
        schedule(circuit, set(circuit.outputs.values()), self.budget)
        return circuit

    def cheapest(self, targets: Sequence[Scope]) -> list[tuple[float, Sequence[Scope]]]:
        """Halve the targets for as long as that pays. Return the groups with their costs."""
        network = self.network
        if network.situations:  # these are looked up, so their tables' sizes say nothing
            return [(0.0, targets)]
        above = network.ancestors([*self.cover, *(v for scope in targets for v in scope)])
        scopes = [*map(network.family, sorted(above)), *targets]
        cost = self.planner.plan(self.planner.pose(scopes, ())).cost
        whole = [(cost + _PLANNING * len(above), targets)]
        if len(targets) == 1 or cost < _NEGLIGIBLE + _PLANNING * len(above):
            return whole
        groups = []
        for half in _halves(targets):
            groups += self.cheapest(half)
            if sum(own for own, _ in groups) >= whole[0][0]:
                return whole
        return groups


def _halves(targets: Sequence[Scope]) -> Iterator[Sequence[Scope]]:
    yield targets[: len(targets) // 2]
    yield targets[len(targets) // 2 :]
