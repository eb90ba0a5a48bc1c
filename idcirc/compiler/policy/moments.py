"""Policy circuits for the mean, the variance and the distribution of the total utility."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, combinations, combinations_with_replacement

from idcirc.circuit.blocks import Array, Circuit, Key, Scope
from idcirc.circuit.budget import CALL_COST
from idcirc.circuit.builder import Builder
from idcirc.compiler import keys, products
from idcirc.compiler.network import Network, indicator_block, table_block
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.expectation import Expectation, probability_of
from idcirc.compiler.products import Potential

MEAN: Key = ("mean",)
VARIANCE: Key = ("variance",)
JOINT: Key = ("joint",)

_MOST_PAIRED = 24  # terms
_PASSES = 3  # over the whole network, that one circuit for all terms takes
_PLANNING, _WORTH_PAIRING = 10 * CALL_COST, 5e8  # nanoseconds: for each table, and in all


def moments_circuit(
    network: Network, cover: Collection[int], planner: Planner, last: int | None = None,
    rough: bool = False,
) -> Circuit:  # fmt: skip
    """Build a circuit for the MEAN and VARIANCE of the total utility, at any risk attitude.

    The variance is the mean square less the squared mean, so each term is first centred on its own
    mean. If `rough`, it is centred on the average of its entries, which saves a pass but loses the
    digits by which the variance falls short of the square of the total's range. Scenarios that
    differ only in the choices of the decision `last` then share most of the work.
    """
    builder, paired = Builder(network.sizes), _pairs_pay(network, cover, planner)

    def over(*blocks: int) -> Expectation:
        read = [variable for block in blocks for variable in builder.scope(block)]
        return Expectation(builder, network, planner, cover, read)

    def weighted(*factors: int) -> int:
        found = over(*factors).of([Potential(factor, None) for factor in factors], last)
        return probability_of(builder, found)

    values = [builder.leaf(key, scope) for scope, key in network.utilities]
    scopes = list(dict.fromkeys(map(builder.scope, values)))
    if rough:
        joints = [builder.broadcast(builder.number(1.0), scope) for scope in scopes]
    elif paired:
        each = {builder.scope(value): value for value in values}
        joints = [over(each[scope]).marginals([scope])[0] for scope in scopes]
    else:
        joints = over(*values).marginals(scopes)
    centres, terms = _centred(builder, values, dict(zip(scopes, joints, strict=True)))
    half = builder.number(0.5)
    squares = [builder.multiply(builder.multiply(term, half), term) for term in terms]
    if paired:
        mass, total = weighted(), builder.add([*map(weighted, terms)])
        crossed = (weighted(*pair) for pair in combinations(terms, 2))
        square = builder.add([*map(weighted, squares), *crossed])
    else:
        potentials = [
            Potential(None, term, frozenset(), own)
            for term, own in zip(terms, squares, strict=True)
        ]
        found = over(*terms).of(potentials, last)
        assert found.utility is not None and found.square is not None
        mass, total, square = probability_of(builder, found), found.utility, found.square
    offset, square = builder.divide(total, mass), builder.divide(square, mass)
    variance = builder.add([square, square, builder.negate(builder.multiply(offset, offset))])
    mean = builder.add([*centres, offset])
    return builder.finish({MEAN: mean, VARIANCE: variance, keys.EVIDENCE: mass})


def _centred(
    builder: Builder, values: Sequence[int], weights: Mapping[Scope, int]
) -> tuple[list[int], list[int]]:
    """Build the terms' weighted means, and for each scope the sum of its terms less their means."""
    centres: list[int] = []
    groups: dict[Scope, list[int]] = {scope: [] for scope in weights}
    for value in values:
        own = weights[scope := builder.scope(value)]
        shares = builder.divide(own, builder.sum_to(own, ()))
        centres.append(builder.contract(value, shares, ()))
        groups[scope].append(builder.add([value, builder.negate(centres[-1])]))
    # An entry of weight 0 becomes 0, since the square of a penalty that is avoided may overflow.
    possible = (builder.divide(own, own) for own in weights.values())
    return centres, [*map(builder.multiply, map(builder.add, groups.values()), possible)]


def _pairs_pay(network: Network, cover: Collection[int], planner: Planner) -> bool:
    """Whether a sum for each pair of terms, over its own ancestors, costs less than one for all."""
    scopes = [scope for scope, _ in network.utilities]
    if network.situations or len(scopes) > _MOST_PAIRED:
        return False

    def cost(terms: Sequence[Scope]) -> float:
        above = sorted(network.ancestors([*cover, *(v for scope in terms for v in scope)]))
        plan = planner.plan(planner.pose([*map(network.family, above), *terms], ()))
        return plan.cost + _PLANNING * len(above)

    spare = _PASSES * cost(scopes)
    if spare < _WORTH_PAIRING:
        return False
    spent = accumulate(map(cost, combinations_with_replacement(scopes, 2)))
    return all(total < spare for total in spent)


def joint_circuit(
    network: Network, cover: Collection[int], classes: Sequence[Array], effort: float
) -> Circuit:
    """Build the JOINT distribution of the terms. `classes` numbers each term's distinct values."""
    builder = Builder(network.sizes)
    scopes = [scope for scope, _ in network.utilities]
    above = network.ancestors([*cover, *(variable for scope in scopes for variable in scope)])
    factors = [table_block(builder, network, variable) for variable in sorted(above)]
    factors += (indicator_block(builder, network, variable) for variable in sorted(cover))
    kept = [builder.variable(int(own.max()) + 1) for own in classes]
    for variable, own, scope in zip(kept, classes, scopes, strict=True):
        factors.append(builder.one_hot(builder.constant(own, scope), variable))
    joint = products.planned_product(builder, Planner(builder.sizes, effort), factors, kept)
    mass = builder.sum_to(joint, ())
    return builder.finish({JOINT: builder.divide(joint, mass), keys.EVIDENCE: mass})
