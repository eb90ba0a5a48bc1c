"""Solving by the staged method's tables: one upward sweep gives the MEU and every choice."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from idcirc.circuit.blocks import Array, Circuit, Key
from idcirc.circuit.budget import Budget
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.leaves import Leaves
from idcirc.compiler.network import Network
from idcirc.compiler.requisite import observations
from idcirc.engine.backend import Backend, BackendResult
from idcirc.engine.evaluate import SAFE_EVIDENCE, evaluate
from idcirc.engine.optimum import Optimum, follow
from idcirc.engine.policy.situations import Listing, likeliest
from idcirc.engine.programs import observed

if TYPE_CHECKING:
    from idcirc.engine.policy.forward import PathValues


class StagedBackend(Backend):
    """The other backends extend this one, and replace what they do in another way."""

    def solve(
        self, compiled: Compiled, program: Program, leaves: Leaves, budget: Budget, choices: bool,
        skip: Collection[int],
    ) -> BackendResult:  # fmt: skip
        return swept(program.circuit, (), leaves, budget, choices)

    def solve_for_policy(
        self, compiled: Compiled, program: Program, leaves: Leaves, budget: Budget, rules: bool
    ) -> BackendResult | None:
        if program.form != "staged":
            return None
        forward = _forward_outputs(compiled, program, observed(compiled, leaves.scenarios), rules)
        return swept(*(forward or (program.circuit, ())), leaves, budget)

    def policy_network(self, compiled: Compiled, program: Program) -> Network:
        from idcirc.compiler.policy.circuits import closed_network

        return closed_network(compiled.network, program.circuit)

    def requisite(self, optimum: Optimum) -> dict[str, tuple[str, ...]]:
        network, weights = optimum.compiled.network, optimum.scenarios.weights
        cover = optimum.observed
        certain = [name for name in cover if (np.count_nonzero(weights[name], axis=-1) == 1).all()]
        return observations(network, network.numbers(cover), set(network.numbers(certain)))

    def situations(
        self, optimum: Optimum, observes: Mapping[str, Collection[str]], most: int
    ) -> Iterator[tuple[str, Listing]]:
        compiled, program, variables = optimum.compiled, optimum.program, optimum.diagram.variables
        if outputs := _forward_values(optimum, rules=True):
            from idcirc.engine.policy.forward import listings

            yield from listings(optimum, outputs, observes, most)
            return
        circuit = self.rules_circuit(compiled, program) or _rules_circuit(compiled, program)
        values = follow(optimum, circuit, [key for key in circuit.outputs if len(key) > 1])
        for name in observes:
            axes = [variables[variable].name for variable in circuit.scope(keys.chance(name))]
            chance, expected = (
                np.moveaxis(values.pop(key(name))[0], axes.index(name), -1)[None]
                for key in (keys.chance, keys.expected)
            )
            axes.remove(name)
            choice = optimum.choices[name]
            taken = np.take_along_axis(chance, choice[..., None], axis=-1)[..., 0]
            probability = np.where(choice < 0, 0.0, taken).reshape(-1)
            # Situations that are yet to be merged must all be there.
            listed = likeliest(probability, most if {*axes} <= {*observes[name]} else choice.size)
            at = np.unravel_index(listed, choice.shape)
            states = dict(zip(axes, at[1:], strict=True))
            yield name, Listing(states, choice[at], probability[listed], expected[at])

    def path_values(self, optimum: Optimum) -> PathValues | None:
        from idcirc.engine.policy.forward import PathValues

        outputs = _forward_values(optimum, rules=False)
        return PathValues(optimum, outputs) if outputs else None

    def rules_circuit(self, compiled: Compiled, program: Program) -> Circuit | None:
        return None if _lists_forward(compiled, program) else _rules_circuit(compiled, program)

    def value_circuit(self, compiled: Compiled, program: Program) -> Circuit:
        return program.circuit


BACKEND = StagedBackend()


def swept(
    circuit: Circuit, more: Sequence[Key], leaves: Leaves, budget: Budget, choices: bool = True
) -> BackendResult:
    """Sweep a circuit that optimises, for its MEU, its `choices` and any `more` outputs."""
    decisions = [node.name for node in leaves.diagram.decisions] if choices else []
    outputs = [keys.MEU, keys.LOG_EVIDENCE, *map(keys.choice, decisions), *more]
    values = evaluate(circuit, outputs, leaves, budget)
    found = {name: values[keys.choice(name)] for name in decisions}
    return BackendResult(values, found, np.full(leaves.scenarios.count, np.nan))


def _forward_outputs(
    compiled: Compiled, program: Program, cover: frozenset[str], rules: bool
) -> tuple[Circuit, Sequence[Key]] | None:
    """Return what `engine.policy.forward` needs swept, if it is to give the rules or the tree."""
    if not (_lists_forward(compiled, program) if rules else _has_stage_values(compiled, program)):
        return None
    from idcirc.engine.policy.forward import plan_for

    plan = plan_for(compiled, program, cover)
    return plan.circuit, [*plan.values, *(plan.reaches if rules else ())]


def _forward_values(optimum: Optimum, rules: bool) -> Mapping[Key, Array] | None:
    """Return the outputs that `engine.policy.forward` works from, if it suits this optimum."""
    forward = _forward_outputs(optimum.compiled, optimum.program, optimum.observed, rules)
    if forward is None:
        return None
    found = optimum.for_policy
    if found is None or not found.keys() >= {*forward[1]}:
        found = swept(*forward, optimum.leaves(), optimum.budget).values
    return found if found[keys.EVIDENCE][0] >= SAFE_EVIDENCE else None  # it has no extended range


def _has_stage_values(compiled: Compiled, program: Program) -> bool:
    """Whether the circuit gives each stage's `keys.worth`, which an older file's does not."""
    names = (node.name for node in compiled.diagram.decisions if len(node.states) > 1)
    return program.form == "staged" and all(keys.worth(n) in program.circuit.outputs for n in names)


def _lists_forward(compiled: Compiled, program: Program) -> bool:
    """Whether the rules come from the program's own sweep, and not from a circuit for them."""
    if "rules" in program.policy_circuits or not _has_stage_values(compiled, program):
        return False
    from idcirc.engine.policy.forward import pays

    return pays(compiled, program)


def _rules_circuit(compiled: Compiled, program: Program) -> Circuit:
    if "rules" in program.policy_circuits:  # as stored in a file, so no compiler is loaded
        return program.policy_circuits["rules"]
    from idcirc.compiler.policy.circuits import rules_circuit
    from idcirc.engine.policy.space import policy_circuit

    return policy_circuit(compiled, program, "rules", rules_circuit)
