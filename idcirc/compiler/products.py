"""Building the blocks that multiply potentials and sum out variables, in a planned order."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from idcirc.circuit.blocks import Key, Scope, size_of
from idcirc.circuit.builder import Builder
from idcirc.compiler import keys
from idcirc.compiler.order.greedy import Tree, joined, kept_scopes, plan_from_order, uses_of
from idcirc.compiler.order.planner import Planner

_LONG_CHAIN, _DEARER = 8, 1.02  # variables, and a multiple of the predicted time


class Potential(NamedTuple):
    """A probability, and that probability times a utility. None stands for 1 and for 0."""

    probability: int | None
    utility: int | None
    # The variables that the probability is a distribution of, if it is one: once they are all
    # summed out, it is 1 and need not be computed.
    heads: frozenset[int] | None = None
    square: int | None = None  # the probability times half the utility's square, if that is wanted


def product(
    builder: Builder, tree: Tree, factors: Sequence[int | None], keep: Collection[int]
) -> int | None:
    """Multiply the factors, leaving out those that are None, and sum down to `keep`."""
    blocks, made = builder.blocks, list(factors)
    uses = uses_of([blocks[factor].scope for factor in made if factor is not None], keep)
    if alone := {variable for variable, own in uses.items() if own == 1}:
        for at, factor in enumerate(factors):
            if factor is not None and not alone.isdisjoint(scope := blocks[factor].scope):
                made[at] = builder.sum_to(factor, set(scope) - alone)
    for left, right in tree:
        a, b = made[left], made[right]
        if a is None or b is None:
            made.append(b if a is None else a)
        else:
            made.append(builder.product(a, b, joined(blocks[a].scope, blocks[b].scope, uses)))
    return made[-1] if made else None


def planned_product(
    builder: Builder, planner: Planner, factors: Iterable[int | None], keep: Collection[int]
) -> int:
    blocks = [factor for factor in factors if factor is not None] or [builder.number(1.0)]
    tree = planner.search(planner.pose(map(builder.scope, blocks), keep)).tree
    total = product(builder, tree, blocks, keep)
    assert total is not None
    return total


def expectation(
    builder: Builder, tree: Tree, potentials: Sequence[Potential], keep: Collection[int]
) -> Potential:
    """Combine the potentials and sum down to `keep`: probabilities multiply, and utilities add."""
    made = list(potentials)
    scopes = [scope_of(builder, potential) for potential in made]
    for left, right, kept in kept_scopes(tree, scopes, keep):
        made.append(combine(builder, made[left], made[right], kept))
    return combine(builder, made[-1], UNIT, keep) if made else UNIT


def planned_expectation(
    builder: Builder, planner: Planner, potentials: Sequence[Potential], keep: Collection[int]
) -> Potential:
    scopes = [tuple(sorted(scope_of(builder, potential))) for potential in potentials]
    tree = planner.search(planner.pose(scopes, keep)).tree if scopes else []
    return expectation(builder, tree, potentials, keep)


def backward_if_cheap(
    planner: Planner, scopes: Sequence[Scope], keep: Collection[int], order: Sequence[int]
) -> Tree:
    """Plan an expectation by backward induction, unless that costs more than the best plan.

    `order` lists variables with parents before children. Summing out children first leaves no
    probability to carry along, which halves the work.
    """
    best = planner.search(problem := planner.pose(scopes, keep))
    if len(order) < _LONG_CHAIN:
        return best.tree
    local = {v: at for at, v in enumerate(dict.fromkeys(v for scope in scopes for v in scope))}
    turns = dict.fromkeys([*(local[v] for v in reversed(order) if v in local), *local.values()])
    backward = plan_from_order(problem, [v for v in turns if v not in problem.keep])
    return (backward if backward.cost <= _DEARER * best.cost else best).tree


def scope_of(builder: Builder, potential: Potential) -> set[int]:
    probability, utility, _, _ = potential
    scope = () if probability is None else builder.blocks[probability].scope
    return {*scope} if utility is None else {*scope, *builder.blocks[utility].scope}


def selected(builder: Builder, potential: Potential, states: int, variable: int) -> Potential:
    """Restrict the potential to the given states of a variable."""
    probability, utility, square = (
        block
        if block is None or variable not in builder.scope(block)
        else builder.select(block, states, variable)
        for block in (*potential[:2], potential.square)
    )
    return Potential(probability, utility, potential.heads, square)


UNIT = Potential(None, None, frozenset())


def combine(builder: Builder, a: Potential, b: Potential, keep: Collection[int]) -> Potential:
    if a.probability is None:
        a, b = b, a
    if a.utility is None:  # there is one term at most, as is usual
        utility = None if b.utility is None else times(builder, b.utility, a.probability, keep)
    elif b.utility is None:
        utility = times(builder, a.utility, b.probability, keep)
    elif b.probability is not None or (utility := _factored(builder, a, b, keep)) is None:
        first = times(builder, a.utility, b.probability, keep)
        second = times(builder, b.utility, a.probability, keep)
        assert first is not None and second is not None
        utility = builder.add([first, second])
    heads = None if a.heads is None or b.heads is None else (a.heads | b.heads).intersection(keep)
    square = None if a.square is None and b.square is None else _square(builder, a, b, keep)
    if heads is not None and not heads:
        return Potential(None, utility, heads, square)
    return Potential(times(builder, a.probability, b.probability, keep), utility, heads, square)


def _square(builder: Builder, a: Potential, b: Potential, keep: Collection[int]) -> int:
    """Build the product's square from (u + v)²/2 = u²/2 + v²/2 + uv."""
    pairs = [(a.square, b.probability), (b.square, a.probability)]
    if b.utility is not None:
        pairs.append((a.utility, b.utility))
    parts = (times(builder, own, other, keep) for own, other in pairs if own is not None)
    return builder.add([part for part in parts if part is not None])


def _factored(builder: Builder, a: Potential, b: Potential, keep: Collection[int]) -> int | None:
    """Where the utility of `a` is p × u and `b` is a utility v alone, try to build p × (u + v)."""
    if a.probability is None or a.utility is None or b.utility is None:
        return None
    block, weights = builder.blocks[a.utility], builder.scope(a.probability)
    others = [index for index in block.inputs if index != a.probability]
    if block.operation != "contract" or len(block.inputs) != 2 or len(others) != 1:
        return None
    first, second = {*weights, *builder.scope(others[0])}, {*weights, *builder.scope(b.utility)}
    if len(first) > len(block.scope) or (first ^ second).difference(keep):
        return None  # something has been summed out of p × u, or would be out of one term alone
    both, terms = first | second, {*builder.scope(others[0]), *builder.scope(b.utility)}
    apart = sum(size_of(scope, builder.sizes) for scope in (first, second, both.intersection(keep)))
    if size_of(both, builder.sizes) + size_of(terms, builder.sizes) > apart:
        return None
    return builder.contract(a.probability, builder.add([others[0], b.utility]), keep)


def times(builder: Builder, a: int | None, b: int | None, keep: Collection[int]) -> int | None:
    if a is not None and b is not None:
        return builder.contract(a, b, keep)
    only = b if a is None else a
    return None if only is None else builder.sum_to(only, keep)


def disutility(builder: Builder, value: int) -> int:
    """Build exp(-value / risk tolerance), which turns a sum of utilities into a product."""
    return builder.exp(builder.divide(value, builder.negate(builder.leaf(keys.RISK_TOLERANCE))))


def certain_equivalent(builder: Builder, mean_disutility: int) -> int:
    scale = builder.negate(builder.leaf(keys.RISK_TOLERANCE))
    return builder.multiply(builder.log(mean_disutility), scale)


def mean_value(builder: Builder, total: int, chance: int | None, risk_averse: bool) -> int:
    """Build total / chance. Under risk aversion the total is of disutility, so convert it back."""
    mean = total if chance is None else builder.divide(total, chance)
    return certain_equivalent(builder, mean) if risk_averse else mean


def summary(builder: Builder, meu: int, evidence: int) -> dict[Key, int]:
    return {keys.MEU: meu, keys.EVIDENCE: evidence, keys.LOG_EVIDENCE: builder.log(evidence)}
