"""Fixing a given policy, by adding `forbid` rules that leave only the alternative it chooses.

Whatever it leaves open is then optimised like any other decision, by any compiler.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.optimum import Optimum, checked, optimise
from idcirc.engine.policy.given_graph import checked_graph, states_named
from idcirc.engine.policy.situations import available, listings_of
from idcirc.errors import Problem, QuestionError, TooLargeError, listed, raise_errors, unknown
from idcirc.formats.io.limits import MAX_PROBLEMS
from idcirc.formats.policy_file import GivenRule, Policy, PolicyLike, as_policy, place_of
from idcirc.model import graph
from idcirc.model.diagram import Diagram, Forbid, Node
from idcirc.model.families import unknown_member
from idcirc.model.tables import describe

_MOST_STEPS = 20_000_000  # of telling a decision's rules apart

_Condition = Mapping[str, tuple[str, ...]]


def optimum_under(
    compiled: Compiled,
    policy: PolicyLike | None,
    scenario: Scenarios,
    budget: Budget,
    choices: bool = False,
    tree: bool = False,
) -> Optimum:
    """Solve one scenario under the policy, if one is given, and note what it leaves open."""
    optimum = checked(optimise(fix_policy(compiled, policy), scenario, budget, choices, tree=tree))
    return optimum if policy is None else with_policy_notes(optimum, compiled)


def with_policy_notes(optimum: Optimum, compiled: Compiled) -> Optimum:
    """Add what there is to say of a given policy. `compiled` is the model without that policy."""
    notes = optimum.diagram.notes[len(compiled.diagram.notes) :]
    return with_open_choices(replace(optimum, warnings=(*optimum.warnings, *notes)))


def with_open_choices(optimum: Optimum) -> Optimum:
    """Add notes on the reachable choices that a given policy left to be optimised."""
    notes = (Problem(message, severity="note") for message in _open_choices(optimum))
    return replace(optimum, warnings=(*optimum.warnings, *notes))


def fix_policy(compiled: Compiled, policy: PolicyLike | None) -> Compiled:
    """Return the model with the policy fixed. Warnings about it join the diagram's notes."""
    if policy is None:
        return compiled
    if compiled.dictated:
        raise QuestionError(
            "this circuit has a policy compiled in, and takes no other; start from the model"
        )
    diagram, policy = compiled.diagram, as_policy(policy)
    raise_errors(dict.fromkeys(islice(_misfits(diagram, policy), MAX_PROBLEMS)))
    notes = [*diagram.notes, *(policy.source.notes if policy.source else ())]
    nodes = dict(diagram.by_name)
    for name, rules in policy.rules.items():
        node, bans, unused = diagram[name], [], dict(enumerate(rules))
        conditions = [_condition(diagram, rule) for rule in rules]
        for when, number in _first_matches(diagram, node, conditions):
            unused.pop(number, None)
            if others := tuple(state for state in node.states if state != rules[number].choose):
                bans.append(Forbid(others, tuple(when.items())))
        nodes[name] = replace(node, forbids=(*node.forbids, *bans))
        message = f"this rule of {name} never applies: earlier rules cover all its situations"
        for rule in islice(unused.values(), MAX_PROBLEMS):
            notes.append(Problem(message, place_of(rule.choose), "warning"))
    dictated = frozenset(diagram[name].name for name, rules in policy.rules.items() if rules)
    if policy.graph:
        dictated = frozenset(node.name for node in diagram.decisions)
    return Compiled(
        replace(diagram, nodes=tuple(nodes.values()), notes=tuple(notes)),
        effort=compiled.effort,
        dictated=dictated,
        revised=compiled.revised or compiled.program is not None,
        policy_graph=checked_graph(diagram, policy.graph) if policy.graph else None,
    )


def _open_choices(optimum: Optimum) -> Iterator[str]:
    compiled, diagram = optimum.compiled, optimum.diagram
    if compiled.policy_graph:  # it leaves nothing open
        return
    free = [
        n for n in graph.decision_order(diagram) if available(optimum, diagram[n], {}).sum() > 1
    ]
    if silent := [name for name in free if name not in compiled.dictated]:
        names = listed(silent)
        yield f"the policy says nothing of {names}; the best choices are taken there"
    partial = [name for name in free if name in compiled.dictated]
    if controller := optimum.controller:
        if left_open := [name for name in controller.open_choices() if name in compiled.dictated]:
            names = listed(left_open)
            yield f"the policy leaves {names} open in some situations; the best choices are taken"
        return
    try:
        for name, listing in listings_of(optimum, partial, sys.maxsize):
            left = available(optimum, diagram[name], listing.states).sum(axis=1) > 1
            if left.any():
                chance = listing.probability * left
                example = describe(listing.when(diagram, int(chance.argmax())))
                yield (
                    f"the policy leaves {name} open with probability {chance.sum():.6g}"
                    f"{f', as when {example}' if example else ''}; the best choice is taken there"
                )
    except TooLargeError:
        yield "the policy's situations are too many to check; any it left open is optimised"


def _misfits(diagram: Diagram, policy: Policy) -> Iterator[Problem]:
    knows = graph.knowledge(diagram)
    for name, rules in policy.rules.items():
        node = diagram.by_name.get(name)
        if node is None or node.kind != "decision":
            message = unknown_member("decision", name, (d.name for d in diagram.decisions))
            yield Problem(f"{name} is not a decision" if node else message, place_of(name))
            continue
        for when, choose in rules:
            if choose not in node.states:
                message = f"{name} has an {unknown('alternative', choose, node.states)}"
                yield Problem(message, place_of(choose))
            for other, given in when.items():
                seen = diagram.by_name.get(other)
                if seen is None or seen.kind == "utility":
                    message = unknown_member("variable", other, (v.name for v in diagram.variables))
                    yield Problem(message, place_of(other))
                    continue
                states = states_named(seen, given)
                for state in (state for state in states if state not in seen.states):
                    message = f"{other} has an {unknown('state', state, seen.states)}"
                    yield Problem(message, place_of(state, given))
                if not knows(name, other) and states is not seen.states:
                    why = " (under limited memory, it knows only its parents)"
                    message = f"the policy uses {other}, which {name} does not know"
                    yield Problem(message + why * (diagram.memory == "limited"), place_of(other))


def _condition(diagram: Diagram, rule: GivenRule) -> _Condition:
    """Return the rule's condition, without the variables that may be in any state."""
    when = {diagram[n].name: states_named(diagram[n], given) for n, given in rule.when.items()}
    return {name: own for name, own in when.items() if len(set(own)) < len(diagram[name].states)}


def _first_matches(
    diagram: Diagram, node: Node, conditions: Sequence[_Condition]
) -> Iterator[tuple[_Condition, int]]:
    """Partition the situations, and yield each part with the first condition that it meets."""
    stack: list[tuple[_Condition, Sequence[int]]] = [({}, range(len(conditions)))]
    steps = 0
    while stack:
        path, alive = stack.pop()
        if not alive:
            continue
        name = next((name for name in conditions[alive[0]] if name not in path), None)
        if name is None:
            yield path, alive[0]
            continue
        states = diagram[name].states
        fitting: dict[str, list[int]] = {state: [] for state in states}
        for number in alive:
            for state in conditions[number].get(name, states):
                fitting[state].append(number)
        steps += sum(map(len, fitting.values())) + len(path) + 20
        if steps > _MOST_STEPS:
            raise TooLargeError(
                f"the {len(conditions):,} rules of {node.name} overlap in too many ways to tell "
                "them apart; let them name fewer variables"
            )
        branches: dict[tuple[int, ...], list[str]] = {}
        for state, numbers in fitting.items():
            branches.setdefault(tuple(numbers), []).append(state)
        stack += [({**path, name: tuple(own)}, left) for left, own in reversed(branches.items())]
