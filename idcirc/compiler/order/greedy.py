"""Greedy variable elimination orders for a sum of products, and estimates of their cost."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from math import log2
from typing import NamedTuple, TypeAlias

from idcirc.circuit.blocks import Scope, size_of
from idcirc.circuit.budget import CALL_COST, ENTRY_COST, MULTIPLY_COST

# Pairs to multiply. The factors are numbered first, then each product as it is made.
Tree: TypeAlias = Sequence[tuple[int, int]]

_TRIVIAL = 256  # entries in the whole space, below which any order will do
_VAST = 10**100


class SumOfProducts(NamedTuple):
    """A sum of products. Variables are numbered by first use, so equal problems compare equal."""

    scopes: tuple[Scope, ...]
    keep: frozenset[int]
    sizes: tuple[int, ...]


class Plan(NamedTuple):
    tree: Tree
    cost: float  # nanoseconds, roughly


def problem_of(
    scopes: Iterable[Scope], keep: Collection[int], sizes: Sequence[int]
) -> SumOfProducts:
    listed = list(scopes)
    variables = dict.fromkeys(chain(*listed))
    number = dict(zip(variables, range(len(variables)), strict=True)).__getitem__
    renamed = tuple([tuple(map(number, scope)) for scope in listed])
    kept = frozenset(map(number, variables.keys() & keep))
    return SumOfProducts(renamed, kept, tuple(map(sizes.__getitem__, variables)))


def quick_plan(problem: SumOfProducts) -> Plan:
    """Plan in nearly linear time, by eliminating the variable of least weight first."""
    count = len(problem.scopes)
    if not count:
        return Plan([], 0.0)
    if count <= 2 or (
        len(problem.sizes) <= 8 and size_of(range(len(problem.sizes)), problem.sizes) <= _TRIVIAL
    ):
        first, *rest = sorted(range(count), key=lambda i: len(problem.scopes[i]))
        tree = [(count + at - 1 if at else first, other) for at, other in enumerate(rest)]
        space = min(size_of(range(len(problem.sizes)), problem.sizes), _VAST)
        return Plan(tree, len(tree) * (CALL_COST + ENTRY_COST * space))
    return plan_from_order(problem, min_weight_order(problem))


def min_weight_order(problem: SumOfProducts, ranks: Sequence[int] | None = None) -> list[int]:
    """Order the variables for elimination by the min-weight rule, with lower `ranks` first."""
    logs, keep = [log2(size) for size in problem.sizes], problem.keep
    ranks = ranks or [0] * len(logs)
    neighbours: dict[int, set[int]] = {v: set() for v in range(len(logs)) if v not in keep}
    for scope in problem.scopes:
        for variable in scope:
            if variable in neighbours:
                neighbours[variable].update(scope)
    log_of, push, pop = logs.__getitem__, heapq.heappush, heapq.heappop
    weight = {v: sum(map(log_of, own)) - logs[v] for v, own in neighbours.items()}
    heap = [(ranks[variable], own, variable) for variable, own in weight.items()]
    heapq.heapify(heap)
    order = []
    while weight:
        _, stored, variable = pop(heap)
        if stored != weight.get(variable):
            continue
        del weight[variable]
        order.append(variable)
        clique, gone = neighbours[variable], logs[variable]
        clique.remove(variable)
        for other in clique - keep:
            around = neighbours[other]
            around.remove(variable)
            change = -gone
            for new in clique - around:
                change += logs[new]
                around.add(new)
            if change:
                weight[other] = change = weight[other] + change
                push(heap, (ranks[other], change, other))
    return order


def plan_from_order(problem: SumOfProducts, order: Sequence[int]) -> Plan:
    """Plan bucket elimination in this order, multiplying a bucket's smallest factors first."""
    never, count = len(order), len(problem.scopes)
    turn = [never] * len(problem.sizes)
    for at, variable in enumerate(order):
        turn[variable] = at
    sizes, pop = problem.sizes, heapq.heappop
    uses = [0] * len(turn)
    for variable in problem.keep:
        uses[variable] = 1
    buckets: list[list[tuple[int, int, set[int]]]] = [[] for _ in range(never + 1)]
    for index, scope in enumerate(problem.scopes):
        first, entries = never, 1
        for variable in scope:
            uses[variable] += 1
            entries *= sizes[variable]
            if turn[variable] < first:
                first = turn[variable]
        buckets[first].append((entries, index, set(scope)))
    alone = {variable for variable, own in enumerate(uses) if own == 1}
    tree: list[tuple[int, int]] = []
    cost = 0.0
    for at, bucket in enumerate(buckets):
        if not bucket:
            continue
        bucket.sort()
        factor = pop(bucket)
        while bucket:
            (space, left, a), (other, right, b) = factor, pop(bucket)
            kept, shared, summed = a | b, 1, 1
            for variable in a & b:
                shared *= sizes[variable]
                uses[variable] -= 1  # the product counts as one use
                if uses[variable] == 1:
                    kept.remove(variable)
                    summed *= sizes[variable]
            for variable in alone & kept if alone else ():
                kept.remove(variable)
                summed *= sizes[variable]
            space *= other // shared
            cost += block_cost(space, entries := space // summed)
            factor = heapq.heappushpop(bucket, (entries, count + len(tree), kept))
            tree.append((left, right))
        if at < never:
            first = never
            for variable in factor[2]:
                if at < turn[variable] < first:
                    first = turn[variable]
            buckets[first].append(factor)
    return Plan(tree, cost)


def block_cost(space: int, size: int) -> float:
    """Estimate the time for `space` products, and to write and read a result of `size` entries."""
    if space > _VAST:
        space, size = _VAST, min(size, _VAST)
    return CALL_COST + MULTIPLY_COST * space + 2 * ENTRY_COST * size


def kept_scopes(
    tree: Tree, scopes: Sequence[Collection[int]], keep: Collection[int]
) -> Iterator[tuple[int, int, set[int]]]:
    """Yield each pair that the tree multiplies, with the variables still needed afterwards."""
    uses = uses_of(scopes, keep)
    current = list(scopes)
    if alone := {variable for variable, own in uses.items() if own == 1}:
        current = [scope if alone.isdisjoint(scope) else set(scope) - alone for scope in scopes]
    for left, right in tree:
        current.append(kept := joined(current[left], current[right], uses))
        yield left, right, kept


def uses_of(scopes: Iterable[Iterable[int]], keep: Collection[int]) -> dict[int, int]:
    """Count the scopes that hold each variable that is not to be kept."""
    uses: dict[int, int] = {}
    for scope in scopes:
        for variable in scope:
            if variable not in keep:
                uses[variable] = uses[variable] + 1 if variable in uses else 1
    return uses


def joined(first: Collection[int], second: Collection[int], uses: dict[int, int]) -> set[int]:
    """Return the scope of a product, less the variables that then have no other use."""
    kept = {*first, *second}
    for variable in first:
        if variable in uses and variable in second:
            if uses[variable] == 2:
                kept.remove(variable)
            else:
                uses[variable] -= 1  # the product counts as one use
    return kept
