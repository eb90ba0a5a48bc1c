"""Solving over situations, each of which stands for all the histories with the same future."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Block, Circuit, Key, needed
from idcirc.circuit.budget import Budget
from idcirc.circuit.unique_rows import distinct_rows
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.leaves import Leaves
from idcirc.compiler.network import Function
from idcirc.engine.backend import BackendResult
from idcirc.engine.backends.staged import StagedBackend, swept
from idcirc.engine.evaluate import evaluate
from idcirc.engine.optimum import Optimum
from idcirc.engine.policy.situations import Listing
from idcirc.errors import TooLargeError

_CANCELLING = 1e3  # a value this many times another is not subtracted to find it
_BYTES_PER_VALUE = 64  # of an observation in a history, with the copies that merging makes


class SituationsBackend(StagedBackend):
    relies_on_zeros = True

    def solve_for_policy(
        self, compiled: Compiled, program: Program, leaves: Leaves, budget: Budget, rules: bool
    ) -> BackendResult | None:
        worths = [key for key in program.circuit.outputs if key == keys.worth(str(key[-1]))]
        return swept(program.circuit, worths, leaves, budget) if rules else None

    def situations(
        self, optimum: Optimum, observes: Mapping[str, Collection[str]], most: int
    ) -> Iterator[tuple[str, Listing]]:
        network = optimum.network
        names = [network.name(d) for d in network.decisions if network.sizes[d] > 1]
        listings = _listings(optimum, {name: observes.get(name, ()) for name in names})
        return ((name, listing) for name, listing in listings if name in observes)

    def rules_circuit(self, compiled: Compiled, program: Program) -> None:
        return None


BACKEND = SituationsBackend()


def _listings(
    optimum: Optimum, observes: Mapping[str, Collection[str]]
) -> Iterator[tuple[str, Listing]]:
    """List the histories that the policy leads to, which are few.

    They take the situations' place in a policy circuit, and the program tells how much less the
    other alternatives are worth.
    """
    from idcirc.compiler.order.planner import Planner
    from idcirc.compiler.policy.circuits import rules_circuit

    network, budget = optimum.network, optimum.budget
    sizes, tables = list(network.sizes), dict(network.tables)
    choices, met = {}, {}
    for situation, transition, before in _histories(optimum, observes):
        told = network.parents[situation][-1]
        tables[situation] = Function(network.parents[situation], transition)
        sizes[situation] = int(transition.max()) + 1
        if told in network.decisions:
            name = network.name(told)
            met[name] = before
            choice = optimum.choices[name].reshape(-1)[before.situation]
            choices[name] = choice.reshape(1, *[-1] * len(network.parents[told]))
    refined = replace(network, sizes=sizes, tables=tables)
    circuit = rules_circuit(refined, set(network.numbers(optimum.program.cover)), Planner(sizes))
    leaves = optimum.leaves().following(choices)
    values = evaluate(circuit, circuit.outputs, leaves, budget)
    worths = map(keys.worth, met)
    values |= optimum.for_policy or evaluate(optimum.program.circuit, worths, leaves, budget)
    for name, before in met.items():
        choice, count = choices[name].reshape(-1), len(network.diagram[name].states)
        # The decision has a lower number than any situation, so its axis comes first.
        chance, expected, worth = (
            values[key(name)].reshape(count, -1).T
            for key in (keys.chance, keys.expected, keys.worth)
        )
        at = np.arange(len(choice)), choice
        worth = worth[before.situation]
        past = expected[at] - worth[at]
        least = np.maximum(abs(past[:, None] + worth).min(axis=1), leaves.smallest_utility)
        if (abs(worth[at]) / _CANCELLING > least).any():  # a large prize has blurred the past
            earlier = _LeavesWithout(leaves, _later_terms(optimum.program.circuit, name))
            found = evaluate(circuit, [keys.expected(name)], earlier, budget)
            past = found[keys.expected(name)].reshape(count, -1).T[at]
            expected = past[:, None] + worth
        else:
            expected = expected[at][:, None] + (worth - worth[at][:, None])
        states = {other: before.states[network.number[other]] for other in observes[name]}
        listing = Listing(states, choice, np.where(choice < 0, 0.0, chance[at]), expected)
        yield name, listing.take(np.flatnonzero(listing.probability))


def _later_terms(circuit: Circuit, decision: str) -> set[Key]:
    """The terms that a decision's worth adds up. Earlier ones may bear on it through a belief."""
    blocks = circuit.blocks

    def is_belief(block: Block) -> bool:  # a block that is divided by its own sum
        top, bottom = block.inputs
        return block.operation == "divide" and (top == bottom or blocks[bottom].inputs == (top,))

    ends = {
        at
        for at, block in enumerate(blocks)
        if block.operation == "choose" or (len(block.inputs) == 2 and is_belief(block))
    }
    below = needed(blocks, [circuit.outputs[keys.worth(decision)]], ends)
    return {blocks[at].key for at in below if blocks[at].key[:1] == ("utility",)}


class _LeavesWithout(Leaves):
    """Leaves in which some utility terms are 0."""

    def __init__(self, leaves: Leaves, terms: Collection[Key]) -> None:
        self._whole, self._dropped = leaves, terms
        super().__init__(leaves.diagram, leaves.scenarios)

    def __call__(self, key: Key) -> Array:
        return self._whole(key) * 0.0 if key in self._dropped else self._whole(key)


class _Histories(NamedTuple):
    situation: Array
    states: Mapping[int, Array]  # of the variables that a decision has yet to observe


def _histories(
    optimum: Optimum, observes: Mapping[str, Collection[str]]
) -> Iterator[tuple[int, Array, _Histories]]:
    """Yield each situation variable, its transition table, and the histories that precede it."""
    network, weights = optimum.network, optimum.scenarios.weights
    time = {network.parents[s][-1]: at for at, s in enumerate(network.situations)}
    last_seen = {
        network.number[other]: time[network.number[name]]
        for name, others in observes.items()  # in order of time
        for other in others
    }
    now = _Histories(np.zeros(1, np.intp), {})
    for at, situation in enumerate(network.situations):
        told = network.parents[situation][-1]
        size = network.sizes[told]
        values = len(now.situation) * size * (len(now.states) + 4)
        if values * _BYTES_PER_VALUE > optimum.budget.memory:
            raise TooLargeError("the policy leads to more histories than --max-memory can hold")
        after = network.states(situation).reshape(-1, size)[now.situation]
        possible = after >= 0
        if told in network.decisions:
            choice = optimum.choices[network.name(told)].reshape(-1)[now.situation]
            possible &= choice[:, None] == np.arange(size)
        elif told < len(network.number):
            possible &= np.asarray(weights.get(network.name(told), 1.0)) > 0
        before, state = np.nonzero(possible)
        states = {v: column[before] for v, column in now.states.items()} | {told: state}
        states = {v: column for v, column in states.items() if last_seen.get(v, 0) > at}
        first, kind = distinct_rows([after[possible], *states.values()], len(before))
        transition = np.full(after.shape, -1, np.intp)
        transition[possible] = kind
        yield situation, transition, now
        now = _Histories(after[possible][first], {v: column[first] for v, column in states.items()})
