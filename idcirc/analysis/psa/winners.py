"""How often each alternative of the first open decision is best. Tied alternatives share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from idcirc.analysis.psa.statistics import Estimate, mean
from idcirc.circuit.blocks import Array
from idcirc.circuit.unique_rows import distinct_rows
from idcirc.compiler import keys
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.circuits import rules_circuit
from idcirc.engine.optimum import Optimum, follow
from idcirc.engine.payoffs import Payoffs
from idcirc.engine.policy.evaluation import tied_for_best
from idcirc.engine.policy.situations import likeliest
from idcirc.engine.policy.space import PolicySpace
from idcirc.engine.programs import cached
from idcirc.model.diagram import Node
from idcirc.model.expression import Floats

Found = TypeVar("Found")

_MOST_SITUATIONS, _MOST_ENTRIES = 200, 2**23  # that are listed, and that they take for all samples
_MOST_TIES = 20
_NEVER = Estimate(0.0, 0.0)


@dataclass(frozen=True)
class SituationShares:
    when: Mapping[str, str]
    probability: float  # of the situation, over all the samples
    best: Mapping[str, Estimate]  # how often each alternative is best there


@dataclass(frozen=True)
class Tie:
    alternatives: tuple[str, ...]
    probability: float  # that just these are best, in a situation that is listed


class Wins(NamedTuple):
    """The last axis of each table is the samples. Of very many alternatives, few ever win."""

    alternatives: Array  # those that are best in some sample
    shares: Floats  # by those, the probability that it is best
    chance: Floats  # of each situation that is listed,
    tied: Array  # and by those alternatives, whether it is best there

    @staticmethod
    def of(chance: Floats, tied: Array, listed: Array) -> Wins:
        tied = tied[:, (alternatives := np.flatnonzero(tied.any(axis=(0, 2))))]
        shares = np.einsum("san,sn->an", tied, chance / np.maximum(tied.sum(axis=1), 1))
        return Wins(alternatives, shares, chance[listed], tied[listed])

    @staticmethod
    def joined(parts: Sequence[Wins], which: Array | slice) -> Wins:
        """Concatenate the wins of consecutive runs, and keep some of the samples."""
        alternatives = np.unique(np.concatenate([part.alternatives for part in parts]))
        chance, start = np.concatenate([part.chance for part in parts], axis=-1), 0
        shares = np.zeros((len(alternatives), chance.shape[-1]))
        tied = np.zeros((len(chance), *shares.shape), bool)
        for part in parts:
            rows = np.searchsorted(alternatives, part.alternatives)
            run = slice(start, start := start + part.chance.shape[-1])
            shares[rows, run], tied[:, rows, run] = part.shares, part.tied
        return Wins(alternatives, shares[:, which], chance[:, which], tied[..., which])


@dataclass(frozen=True, eq=False)
class Winners:
    decision: Node
    situations: Sequence[Mapping[str, str]]  # those listed; none if they have no names
    wins: Wins

    @staticmethod
    def of(payoffs: Payoffs) -> Winners:
        listed = to_list(payoffs.chance.mean(axis=1), payoffs.floor.size)
        wanted = set(listed.tolist())
        names = [when for at, when in enumerate(payoffs.situations) if at in wanted]
        return Winners(payoffs.decision, names, Wins.of(payoffs.chance, payoffs.tied(), listed))

    def best(self, weights: Floats) -> dict[str, Estimate]:
        return self._estimates(self.wins.shares, weights)

    def by_situation(self, weights: Floats) -> Iterator[SituationShares]:
        """Nothing if the decision observes nothing that matters."""
        for when, chance, tied in zip(self.situations, *self.wins[2:], strict=False):
            if when and (probability := float((weights * chance).sum())) > 0:
                shares = tied / np.maximum(tied.sum(axis=0), 1)
                best = self._estimates(shares, weights * chance / probability)
                yield SituationShares(when, min(1.0, probability), best)

    def ties(self, weights: Floats) -> list[Tie]:
        """The likeliest sets of alternatives that are best together."""
        alternatives, _, chance, tied = self.wins
        situation, sample = np.nonzero((tied.sum(axis=1) > 1) & (chance > 0))
        if not len(sample):
            return []
        members = tied[situation, :, sample]
        first, kind = distinct_rows(members.T.astype(np.intp), len(members))
        total = np.bincount(kind, chance[situation, sample] * weights[sample])
        states = np.array(self.decision.states, object)[alternatives]
        return [
            Tie(tuple(states[members[first[at]]]), min(1.0, float(total[at])))
            for at in np.argsort(-total, kind="stable")[:_MOST_TIES]
        ]

    def by_alternative(self, values: Iterable[Found], otherwise: Found) -> dict[str, Found]:
        """Name a value for each alternative that ever wins, and give the others one for all."""
        states = self.decision.states
        winning = (states[at] for at in self.wins.alternatives.tolist())
        return dict.fromkeys(states, otherwise) | dict(zip(winning, values, strict=True))

    def _estimates(self, shares: Floats, weights: Floats) -> dict[str, Estimate]:
        return self.by_alternative((mean(own, weights).estimate for own in shares), _NEVER)


def to_list(chance: Floats, samples: int) -> Array:
    """All the situations if they are few, and else the likeliest."""
    most = int(np.clip(_MOST_ENTRIES // samples, 2, _MOST_SITUATIONS))
    return np.arange(len(chance)) if len(chance) <= most else likeliest(chance, most)


def best_alternatives(optimum: Optimum, name: str) -> tuple[Floats, Array]:
    """By situation and scenario its probability; and with alternatives between, which are best."""
    compiled, program, network = optimum.compiled, optimum.program, optimum.network
    space, cover = PolicySpace.of(compiled, program), set(network.numbers(program.cover))
    planner = Planner(network.sizes, compiled.effort)
    circuit = cached(
        compiled,
        ("rules", program, name),
        lambda: rules_circuit(network, cover, planner, [network.number[name]]),
    )
    outputs = keys.chance(name), keys.expected(name)
    found = follow(optimum, circuit, outputs)
    chances, expected = (
        np.moveaxis(space.aligned(name, found[key], circuit.scope(key)), 0, -1) for key in outputs
    )
    allowed = np.moveaxis(space.available(name, optimum.scenarios), 0, -1) & (chances > 0)
    chance = chances.max(axis=1, where=allowed, initial=0.0)
    return chance, tied_for_best(expected, allowed, optimum.leaves().tie_floor)
