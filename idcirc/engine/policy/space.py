"""Policies as flat arrays of choices, and the circuits that evaluate them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from idcirc.circuit.blocks import Array, Circuit, Key, Scope, size_of
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.compiler.network import Conditional, Network
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.circuits import rules_circuit, value_circuit
from idcirc.engine.backend import backend_of
from idcirc.engine.cost import SweepSize
from idcirc.engine.optimum import Optimum, policy_network
from idcirc.engine.programs import cached
from idcirc.model.expression import Floats

PolicyCompiler = Callable[[Network, set[int], Planner], Circuit]


@dataclass(frozen=True, eq=False)
class PolicySpace:
    """The policies that a closed network can follow.

    A policy is one row of choices: each decision's situations in turn, in order of time. If the
    network gives the decisions tables of probabilities, it has one for each alternative instead.
    """

    network: Network
    cover: frozenset[str]
    effort: float
    soluble: bool = True  # if not, choices can be judged only by the whole policy's value

    @staticmethod
    def of(compiled: Compiled, program: Program) -> PolicySpace:
        """Return the space of the policies among which a program chooses."""

        def make() -> PolicySpace:
            network, soluble = policy_network(compiled, program), backend_of(program).exact
            return PolicySpace(network, program.cover, compiled.effort, soluble)

        return cached(compiled, ("policies", program), make)

    @cached_property
    def parts(self) -> Mapping[str, slice]:
        """Give the slice of a policy that belongs to each decision with several alternatives."""
        network = self.network
        decisions = [d for d in network.decisions if d in network.tables]
        ends = [0, *accumulate(size_of(network.parents[d], network.sizes) for d in decisions)]
        return {network.name(d): slice(ends[i], ends[i + 1]) for i, d in enumerate(decisions)}

    @cached_property
    def owner(self) -> Array:
        """Give, for each entry of a policy, the position of its decision in `parts`."""
        lengths = [part.stop - part.start for part in self.parts.values()]
        return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)

    @cached_property
    def rules(self) -> Circuit:
        return self.compile(rules_circuit)

    @cached_property
    def values(self) -> Circuit:
        return self.compile(value_circuit)

    @cached_property
    def rules_size(self) -> SweepSize:
        return SweepSize.of(self.rules, self.network.diagram)

    @cached_property
    def values_size(self) -> SweepSize:
        return SweepSize.of(self.values, self.network.diagram)

    def compile(self, make: PolicyCompiler) -> Circuit:
        network = self.network
        return make(network, set(network.numbers(self.cover)), Planner(network.sizes, self.effort))

    def tables(self, policies: Array) -> dict[str, Array]:
        """Split the policies into one table for each decision, as the circuits read them."""
        network, tables, start = self.network, {}, 0
        for name, part in self.parts.items():
            decision = network.number[name]
            randomised = isinstance(network.tables[decision], Conditional)
            length = (part.stop - part.start) * (network.sizes[decision] if randomised else 1)
            own = policies[:, start : (start := start + length)]
            tables[name] = own.astype(float if randomised else np.intp)
        return tables

    def by_alternative(self, found: Mapping[Key, Array]) -> list[dict[str, Floats]]:
        """Arrange the outputs of `rules` as probabilities and expected utilities by decision."""
        return [
            {n: self.aligned(n, found[key(n)], self.rules.scope(key(n))) for n in self.parts}
            for key in (keys.chance, keys.expected)
        ]

    def aligned(self, decision: str, array: Array, scope: Scope) -> Array:
        """Reshape an array over a scope to the axes scenario, situation and alternative."""
        sizes, family = self.network.sizes, self.network.family(self.network.number[decision])
        array = array.transpose([0, *(1 + scope.index(v) for v in family if v in scope)])
        array = array.reshape(len(array), *(sizes[v] if v in scope else 1 for v in family))
        array = np.broadcast_to(array, (len(array), *(sizes[v] for v in family)))
        return array.reshape(len(array), -1, sizes[family[-1]])

    def flat(self, choices: Mapping[str, Array], count: int) -> Array:
        """Join the decisions' tables into policies, in the smallest integers that hold them."""
        tables = [choices[name].reshape(len(choices[name]), -1) for name in self.parts]
        tables = [np.broadcast_to(table, (count, table.shape[1])) for table in tables]
        most = max((len(self.network.diagram[name].states) for name in self.parts), default=1)
        whole = np.concatenate([np.zeros((count, 0), np.int8), *tables], axis=1)
        return whole.astype(np.min_scalar_type(-most))

    def adopted(self, optimum: Optimum) -> Array:
        """Express an optimum's policies in this space, where decisions may observe more."""
        choices = {}
        for name in self.parts:
            seen = optimum.network.parents[self.network.number[name]]
            choices[name] = self.aligned(name, optimum.choices[name], seen)[..., 0]
        return self.flat(choices, len(optimum.meu))

    def available(self, name: str, scenarios: Scenarios) -> Array:
        """Return the allowed alternatives, by scenario (or once for all) and situation."""
        weights = np.asarray(scenarios.weights.get(name, np.ones(1)))
        return np.asarray(self._unbanned[name] & (weights.reshape(-1, 1, weights.shape[-1]) > 0))

    def on_path(self, policy: Array) -> Array:
        """Mark the situations of one policy, but for some that its own earlier choices rule out."""
        network, marks = self.network, np.ones(policy.shape, bool)
        for name, part in self.parts.items():
            family = network.parents[network.number[name]]
            for earlier in family:
                if earlier in network.decisions and {*network.parents[earlier]} <= {*family}:
                    scope = network.family(earlier)
                    choice = policy[0, self.parts[network.name(earlier)], None]
                    taken = (choice < 0) | (choice == np.arange(network.sizes[earlier]))
                    taken = taken.reshape(1, *(network.sizes[v] for v in scope))
                    marks[:, part] &= self.aligned(name, taken, scope)[..., 0]
        return marks

    def agree(self, policy: Array, space: PolicySpace, others: Array) -> Array:
        """Tell which policies of another space are sure to be worth the same as this one."""
        if space.network.parents != self.network.parents or self.network.situations:
            return np.zeros(len(others), bool)
        return np.asarray(((others == policy) | ~self.on_path(policy)).all(axis=1))

    def situations(self, name: str, which: Array) -> Iterator[dict[str, str]]:
        """Name what the decision observes in these situations, unless they sum up histories."""
        variables, parents = self.network.diagram.variables, self.network.parents
        observes = parents[self.network.number[name]]
        if all(variable < len(variables) for variable in observes):
            seen = [variables[variable] for variable in observes]
            for at in which.tolist():
                indices = np.unravel_index(at, [len(node.states) for node in seen])
                yield {node.name: node.states[i] for node, i in zip(seen, indices, strict=True)}

    def completed(self, policies: Array, scenarios: Scenarios) -> Array:
        """Fill in the first available alternative wherever the policies make no choice."""
        first = {name: self.available(name, scenarios).argmax(axis=-1) for name in self.parts}
        return np.where(policies < 0, self.flat(first, len(policies)), policies)

    @cached_property
    def _unbanned(self) -> Mapping[str, Array]:
        network, leaves = self.network, Leaves(self.network.diagram, Scenarios())
        after = {network.parents[situation][-1]: situation for situation in network.situations}
        masks = {}
        for name, part in self.parts.items():
            decision = network.number[name]
            mask = np.ones((1, part.stop - part.start, network.sizes[decision]), bool)
            if decision in after:
                mask &= network.states(after[decision]).reshape(-1, mask.shape[-1]) >= 0
            for scope, key in () if decision in after else network.bans[decision]:
                if {*scope} <= {*network.family(decision)}:  # a fixed decision may observe less
                    mask &= self.aligned(name, leaves(key)[None] > 0, scope)
            masks[name] = mask
        return masks


def policy_circuit(
    compiled: Compiled, program: Program, name: str, make: PolicyCompiler
) -> Circuit:
    """Return a circuit that follows the program's choices. The program keeps it under the name."""
    if name not in program.policy_circuits:
        program.policy_circuits[name] = PolicySpace.of(compiled, program).compile(make)
    return program.policy_circuits[name]
