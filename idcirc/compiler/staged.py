"""The staged compiler: one decision at a time, from its requisite tables alone.

A stage takes the conditional expectation of the terms downstream of its decision, adds them, and
maximises. Dividing by the probability of the situation keeps every stage in the model's units.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Circuit, Key, Scope, size_of
from idcirc.circuit.budget import CALL_COST, ENTRY_COST
from idcirc.circuit.builder import Builder
from idcirc.compiler import keys, products
from idcirc.compiler.network import Network, indicator_block, mask_blocks, table_block
from idcirc.compiler.order.greedy import SumOfProducts
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.products import Potential
from idcirc.compiler.requisite import Stage, bayes_ball

_HOPELESS = 2**60  # situations of one decision
_MANY_TERMS = 8  # in one sum, and again for each table that informs, to try backward induction
_MOST_APART = 40  # terms of one part that may be planned one by one
_NO_SUM = SumOfProducts((), frozenset(), ())  # for a term over observed variables alone


class Part(NamedTuple):
    """Terms and tables that are connected by hidden variables, and so form one sum of products."""

    terms: Sequence[int]
    tables: Sequence[int]
    problem: SumOfProducts  # the tables' scopes, then the terms'


class Draft(NamedTuple):
    """The stages of a circuit, with a quick estimate of their cost."""

    cover: Collection[int]
    stages: Sequence[tuple[Stage, Sequence[Part]]]
    cost: float


def hopeless(network: Network, surveyed: Iterable[Stage]) -> str:
    """Say why a decision has too many situations even to plan for, or return an empty string."""
    for stage in surveyed:
        if stage.decision is not None and size_of(stage.observes, network.sizes) > _HOPELESS:
            return (
                f"{network.name(stage.decision)} depends on {len(stage.observes)} observations, "
                f"so this needs over {float(_HOPELESS):.2g} multiplications and as many bytes of "
                "memory; fewer observations, or `memory limited`, may bring it within reach"
            )
    return ""


def draft(
    network: Network, cover: Collection[int], surveyed: Iterable[Stage], planner: Planner,
    like: Draft | None = None,
) -> Draft:  # fmt: skip
    """Split the stages into parts and plan them. Those that are as in `like` are taken from it."""
    known = {stage.decision: (stage, parts) for stage, parts in like.stages} if like else {}
    parted: list[tuple[Stage, Sequence[Part]]] = []
    for stage in surveyed:
        other, parts = known.get(stage.decision, (None, []))
        if other is None or other._replace(viewpoint=stage.viewpoint) != stage:
            parts = list(_parts(network, stage, planner))
        parted.append((stage, parts))
    cost = sum(planner.plan(part.problem).cost for _, parts in parted for part in parts)
    return Draft(cover, parted, cost + least_cost(network, (stage for stage, _ in parted)))


def least_cost(network: Network, surveyed: Iterable[Stage]) -> float:
    """Estimate the cost of the maximisations alone, which no elimination order can lower."""
    return sum(
        CALL_COST + 4 * ENTRY_COST * size_of((*stage.observes, stage.decision), network.sizes)
        for stage in surveyed
        if stage.decision is not None
    )


def build(network: Network, drafted: Draft, planner: Planner) -> Circuit:
    builder = Builder(network.sizes)
    values = [builder.leaf(key, scope) for scope, key in network.utilities]
    outputs: dict[Key, int] = {}
    table = cache(partial(table_block, builder, network))
    indicator = partial(indicator_block, builder, network)
    weighted = cache(lambda variable: builder.multiply(table(variable), indicator(variable)))
    for stage, parts in drafted.stages:
        emitter = _StageEmitter(
            network, drafted.cover, builder, planner, stage, values, table, weighted
        )
        total, chances = emitter.expected_total(parts)
        if stage.decision is None:
            evidence = builder.number(1.0)
            for chance in chances:
                evidence = builder.multiply(evidence, chance)
            outputs.update(products.summary(builder, total, evidence))
            continue
        decision = stage.decision
        if network.sizes[decision] == 1:
            choice = builder.constant(np.zeros((), dtype=np.intp))
            values.append(total)
        else:
            masks = mask_blocks(builder, network, decision)
            choice = builder.choose(total, [*masks, *chances], decision)
            values.append(builder.maximise(total, masks, decision) if stage.terms else total)
            outputs[keys.worth(network.name(decision))] = total
            if stage.terms:
                outputs[keys.best(network.name(decision))] = values[-1]
        outputs[keys.choice(network.name(decision))] = choice
    return builder.finish(outputs)


def _kept(stage: Stage) -> set[int]:
    return set() if stage.decision is None else {*stage.observes, stage.decision}


def _parts(network: Network, stage: Stage, planner: Planner) -> Iterator[Part]:
    """Yield the connected components of a stage's tables and terms, linked by hidden variables."""
    keep, tables = _kept(stage), sorted(stage.tables)
    scopes = [*map(network.family, tables), *stage.terms.values()]
    terms = list(stage.terms)
    holders: defaultdict[int, list[int]] = defaultdict(list)
    for index, scope in enumerate(scopes):
        for variable in scope:
            if variable not in keep:
                holders[variable].append(index)
    placed = [False] * len(scopes)
    for start in range(len(scopes)):
        if placed[start]:
            continue
        members, placed[start] = [start], True
        for member in members:
            for variable in scopes[member]:
                if variable not in holders:
                    continue
                for index in holders.pop(variable):
                    if not placed[index]:
                        placed[index] = True
                        members.append(index)
        members.sort()
        first_term = bisect_left(members, len(tables))
        yield Part(
            [terms[index - len(tables)] for index in members[first_term:]],
            [tables[index] for index in members[:first_term]],
            planner.pose([scopes[index] for index in members], keep) if first_term else _NO_SUM,
        )


class _StageEmitter(NamedTuple):
    """Builds the blocks of one stage."""

    network: Network
    cover: Collection[int]
    builder: Builder
    planner: Planner
    stage: Stage
    values: Sequence[int]  # each term's block
    table: Callable[[int], int]  # a variable's table θ
    weighted: Callable[[int], int]  # and that times its indicator λ

    def expected_total(self, parts: Iterable[Part]) -> tuple[int, list[int]]:
        """Build the expected sum of the terms, and the probabilities that normalise it."""
        builder, risk_averse = self.builder, self.network.diagram.risk_averse
        terms: list[int] = []
        chances: list[int] = []
        for part in parts:
            if not part.tables:
                terms += (self.values[term] for term in part.terms)
                continue
            pieces = self._pieces(part)
            # At the end, evidence that no single term depends on still has its probability.
            apart = self.stage.decision is None and pieces[0] is not part
            if apart and (whole := self._chance(part)) is not None:
                chances.append(whole)
            for piece_sum, chance in self._sums(pieces):
                if chance is not None and not apart:
                    chances.append(chance)
                if piece_sum is not None:
                    terms.append(products.mean_value(builder, piece_sum, chance, risk_averse))
        return builder.add(terms), chances

    def _pieces(self, part: Part) -> list[Part]:
        """Return the part whole, or split it into one piece for each term if that is cheaper.

        The whole part visits each table once, but a piece needs only its own term's ancestors.
        """
        planner, count = self.planner, len(part.terms)
        if not 1 < count <= _MOST_APART or self.network.diagram.risk_averse:
            return [part]
        whole = planner.plan(part.problem).cost - CALL_COST * len(part.tables)
        if whole < 4 * CALL_COST * count * len(part.tables):
            return [part]
        pieces = [
            self._piece(terms) for terms in _nested({t: self.stage.terms[t] for t in part.terms})
        ]
        apart = sum(planner.plan(piece.problem).cost for piece in pieces)
        if apart < planner.plan(part.problem).cost:
            return pieces
        together = 2 * planner.search(part.problem).cost
        if 2 * together < apart and together < sum(
            min(planner.plan(p.problem).cost, together / 2) for p in pieces
        ):
            return [part]
        return pieces if sum(planner.search(p.problem).cost for p in pieces) < together else [part]

    def _piece(self, terms: Sequence[int]) -> Part:
        scopes = [self.stage.terms[term] for term in terms]
        tables = sorted(bayes_ball(self.stage.viewpoint, scopes[0])[0])
        scopes = [*map(self.network.family, tables), *scopes]
        return Part(terms, tables, self.planner.pose(scopes, _kept(self.stage)))

    def _sums(self, pieces: Sequence[Part]) -> Iterator[tuple[int | None, int | None]]:
        """Yield sums of products with the terms, each paired with its normalising probability."""
        groups: dict[frozenset[int], list[Part]] = {}
        for piece in pieces:
            informing = frozenset(filter(self.stage.viewpoint.informs, piece.tables))
            groups.setdefault(informing, []).append(piece)
        for informing, group in groups.items():
            sums = [total for piece in group if (total := self._sum(piece)) is not None]
            total = self.builder.add(sums) if sums else None
            if not informing:
                yield total, None
                continue
            cheapest = min(group, key=lambda piece: self.planner.search(piece.problem).cost)
            yield total, self._chance(cheapest)

    def _sum(self, piece: Part) -> int | None:
        if not piece.terms:
            return None
        builder, keep = self.builder, _kept(self.stage)
        tree = self.planner.search(piece.problem).tree
        tables = [self._factor(variable) for variable in piece.tables]
        terms = [self.values[term] for term in piece.terms]
        if self.network.diagram.risk_averse:
            terms = [products.disutility(builder, term) for term in terms]
        elif len(terms) > 1:
            # The probabilities of the tables that inform are needed anyway, to normalise the sum.
            informing = sum(map(self.stage.viewpoint.informs, piece.tables))
            if len(terms) > _MANY_TERMS * (1 + informing):
                scopes = [*map(self.network.family, piece.tables)]
                scopes += (self.stage.terms[term] for term in piece.terms)
                order = sorted(piece.tables, key=self.network.rank.__getitem__)
                tree = products.backward_if_cheap(self.planner, scopes, keep, order)
            potentials = [
                Potential(table, None, None if variable in self.cover else frozenset([variable]))
                for variable, table in zip(piece.tables, tables, strict=True)
            ]
            potentials += (Potential(None, term, frozenset()) for term in terms)
            return products.expectation(builder, tree, potentials, keep).utility
        return products.product(builder, tree, [*tables, *terms], keep)

    def _chance(self, piece: Part) -> int | None:
        """Build the normaliser on the sum's own tree, to share blocks. Barren nodes sum to 1."""
        informs = self.stage.viewpoint.informs
        factors = [self._factor(v) if informs(v) else None for v in piece.tables]
        if all(factor is None for factor in factors):
            return None
        tree = self.planner.search(piece.problem).tree
        absent = [None] * len(piece.terms)
        return products.product(self.builder, tree, [*factors, *absent], _kept(self.stage))

    def _factor(self, variable: int) -> int:
        if variable not in self.cover or self.stage.viewpoint.known(variable):
            return self.table(variable)
        return self.weighted(variable)


def _nested(terms: Mapping[int, Scope]) -> Iterable[list[int]]:
    """Group each term with one whose scope includes its own, where it costs next to nothing."""
    groups: dict[frozenset[int], list[int]] = {}
    for term in sorted(terms, key=lambda t: -len(terms[t])):
        scope = frozenset(terms[term])
        groups.setdefault(next((s for s in groups if scope <= s), scope), []).append(term)
    return groups.values()
