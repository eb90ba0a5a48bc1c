"""What evidence means for the decisions: which it implies, and which it leaves without a choice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from idcirc.circuit.blocks import Array, Circuit, Key
from idcirc.circuit.budget import Budget
from idcirc.circuit.schedule import is_slight
from idcirc.circuit.sweep import sweep
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.engine.evaluate import LOG_SMALLEST
from idcirc.engine.programs import cached, observed
from idcirc.model import graph
from idcirc.model.diagram import Node
from idcirc.model.forbids import dead_end, state_numbers
from idcirc.model.tables import describe

IMPOSSIBLE = "the evidence is impossible: it has probability zero"


def imply(
    compiled: Compiled, scenarios: Scenarios, budget: Budget
) -> tuple[Scenarios, dict[str, Array], dict[int, str]]:
    """Fix the decisions that the evidence depends on (paper, section 2).

    Return the new scenarios, which of them depend on each decision, and the errors by scenario.
    """
    diagram, weights = compiled.diagram, dict(scenarios.weights)
    dependence = _dependence(compiled, scenarios)
    open_in = {
        name: where
        for name, depends in dependence.items()
        if (where := depends & (_allowed(diagram[name], scenarios).sum(axis=1) > 1)).any()
    }
    errors: dict[int, str] = {}
    if not open_in:
        return scenarios, dependence, errors
    # A fixed decision's bans may also rule an earlier alternative out.
    names = [*open_in, *(n for n in weights if diagram[n].forbids and n not in open_in)]
    found = _possible(compiled, _able_circuit(compiled, scenarios, names), scenarios, budget)
    for name, where in open_in.items():
        able, node = found[keys.able(name)], diagram[name]
        for scenario in np.flatnonzero(where & (able.sum(axis=1) != 1)).tolist():
            errors.setdefault(scenario, _unclear(node, able[scenario]))
        own = np.where(where[:, None], able, _allowed(node, scenarios)).astype(float)
        weights[name] = own if scenarios.count > 1 else own[0]
    return replace(scenarios, weights=weights), dependence, errors


def store_able_circuit(compiled: Compiled, program: Program) -> None:
    """Add the circuit that `imply` needs for any evidence in the cover, if there is need of one."""
    from idcirc.compiler.feasibility import able_circuit

    network = compiled.network
    cover = set(network.numbers(program.cover))
    if not (compiled.dictated or cover.isdisjoint(network.influenced)):
        circuit = able_circuit(
            network, cover, network.numbers(map(network.name, network.decisions))
        )
        if is_slight(circuit, Budget()):
            program.policy_circuits["able"] = circuit


def _able_circuit(compiled: Compiled, scenarios: Scenarios, names: Sequence[str]) -> Circuit:
    network, cover, program = compiled.network, observed(compiled, scenarios), compiled.program
    # The stored circuit heeds every decision, which is the same while the question binds none.
    binds = any(compiled.diagram[name].kind == "decision" for name in scenarios.weights)
    if program and "able" in program.policy_circuits and cover <= program.cover and not binds:
        return program.policy_circuits["able"]
    from idcirc.compiler.feasibility import able_circuit

    make = partial(able_circuit, network, set(network.numbers(cover)), network.numbers(names))
    return cached(compiled, ("able", cover, tuple(names)), make)


def stranded(compiled: Compiled, scenarios: Scenarios, budget: Budget) -> Iterator[tuple[int, str]]:
    """Yield an error for each scenario that leaves a reachable situation with no alternative."""

    @cache
    def may_be(name: str, state: str) -> bool:
        at = state_numbers(compiled.diagram, name)[state]
        return bool(_allowed(compiled.diagram[name], scenarios)[:, at].any())

    for node in compiled.diagram.decisions:
        if node.name not in scenarios.weights and node.name not in compiled.dictated:
            continue
        allowed = _allowed(node, scenarios)
        for scenario in np.flatnonzero(~allowed.any(axis=1)).tolist():
            yield scenario, f"{node.name} is left with no alternative"
        kinds = np.unique(allowed, axis=0) if node.forbids else allowed[:0]
        options = ([s for s, ok in zip(node.states, kind, strict=True) if ok] for kind in kinds)
        if any(o and dead_end(compiled.diagram, node, o, may_be) is not None for o in options):
            yield from _dead_ends(compiled, node, scenarios, budget)


def _dead_ends(
    compiled: Compiled, node: Node, scenarios: Scenarios, budget: Budget
) -> Iterator[tuple[int, str]]:
    from idcirc.compiler.feasibility import stranded_circuit

    network, cover = compiled.network, observed(compiled, scenarios)
    number = network.number[node.name]
    make = partial(stranded_circuit, network, set(network.numbers(cover)), number)
    circuit = cached(compiled, ("stranded", cover, node.name), make)
    key = keys.stranded(node.name)
    found = _possible(compiled, circuit, scenarios, budget)[key]
    seen = [compiled.diagram.variables[v] for v in circuit.scope(key)]
    for scenario in np.flatnonzero(found.reshape(len(found), -1).any(axis=1)).tolist():
        states = np.unravel_index(found[scenario].argmax(), found.shape[1:])
        when = describe({n.name: n.states[i] for n, i in zip(seen, states, strict=True)})
        asked = "policy" if node.name in compiled.dictated else "question"
        yield (
            scenario,
            f"{node.name} is left with no alternative{f' when {when}' if when else ''}: "
            f"what the {asked} allows is forbidden there",
        )


def _dependence(compiled: Compiled, scenarios: Scenarios) -> dict[str, Array]:
    """Find, for each decision, the scenarios whose evidence depends on it."""
    diagram = compiled.diagram
    cover = observed(compiled, scenarios)
    above = graph.causes(diagram, cover)
    if not any(node.name in above for node in diagram.decisions):
        return {}
    depends = {name: np.zeros(scenarios.count, bool) for name in above}
    for name in cover:
        weights = scenarios.weights[name]
        depends[name] |= weights.min(axis=-1) < weights.max(axis=-1)
    order = [name for name in graph.node_order(diagram) if name in above]
    for name in reversed(order):
        for parent in diagram[name].parents if diagram[name].kind == "chance" else ():
            depends[parent] |= depends[name]
    return {n: depends[n] for n in order if diagram[n].kind == "decision" and depends[n].any()}


def _allowed(node: Node, scenarios: Scenarios) -> Array:
    weights = scenarios.weights.get(node.name, 1.0)
    return np.broadcast_to(np.asarray(weights) > 0, (scenarios.count, len(node.states)))


def _possible(
    compiled: Compiled, circuit: Circuit, scenarios: Scenarios, budget: Budget
) -> dict[Key, Array]:
    leaves = Leaves(compiled.diagram, scenarios)
    # Adding up over all choices may overflow, as long products may underflow.
    choices = sum(np.log(len(node.states)) for node in compiled.diagram.decisions)
    wide = bool(leaves.log_least_mass.min() - choices < LOG_SMALLEST)
    values = sweep(circuit, circuit.outputs, leaves, budget, scenarios.count, wide)
    return {key: array > 0.5 for key, array in values.items()}


def _unclear(node: Node, able: Array) -> str:
    options = [node.states[index] for index in np.flatnonzero(able)]
    if not options:
        return IMPOSSIBLE
    from shlex import quote

    flags = " or ".join(f"--evidence {quote(f'{node.name}={state}')}" for state in options[:3])
    return (
        f"the evidence depends on the decision {node.name}, and {len(options)} of its "
        f"alternatives can produce it; say which was taken: add {flags}"
    )
