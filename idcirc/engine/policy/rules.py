"""A policy as people read it: what to do in each situation that can occur, and why."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from idcirc.circuit.blocks import TIE
from idcirc.engine.optimum import Optimum
from idcirc.engine.policy.situations import Listing, available, likeliest, listings_of
from idcirc.model.diagram import Node

if TYPE_CHECKING:
    from idcirc.engine.beliefs.graphs import Controller


@dataclass(frozen=True)
class Rule:
    """What to choose in one situation."""

    when: Mapping[str, str]
    choose: str
    probability: float  # of the situation, under the policy and given the evidence
    expected: Mapping[str, float]  # the total utility, with each available alternative
    ties: tuple[str, ...] = ()  # the other alternatives that are as good


@dataclass(frozen=True)
class DecisionPolicy:
    """One decision's rules."""

    observes: tuple[str, ...]  # the requisite observations
    truncated: bool  # if so, the rules are those for the likeliest situations
    rules: tuple[Rule, ...]


def policies(optimum: Optimum, max_rules: int, until: str = "") -> dict[str, DecisionPolicy]:
    """Return each decision's rules, in order of time, for an optimum of one scenario.

    Those of the decisions after `until` are not needed, and may be left out.
    """
    if controller := optimum.controller:
        return _early_policies(optimum, controller, max_rules, until)
    diagram, observes = optimum.diagram, optimum.requisite
    result = {name: DecisionPolicy(seen, True, ()) for name, seen in observes.items()}
    if not max_rules or not observes:
        return result
    real = {name for name in observes if len(diagram[name].states) > 1}
    floor = optimum.leaves().tie_floor.item()
    for name, listing in listings_of(optimum, real, max_rules + 1):
        shown = listing.take(likeliest(listing.probability, max_rules))
        rules = tuple(_rules(optimum, diagram[name], shown, floor))
        truncated = bool(np.count_nonzero(listing.probability) > max_rules)
        result[name] = DecisionPolicy(tuple(listing.states), truncated, rules)
    for name in observes.keys() - real:
        only = diagram[name].states[0]
        rule = Rule({}, only, 1.0, {only: float(optimum.meu[0])})
        result[name] = DecisionPolicy((), False, (rule,))
    return result


def _early_policies(
    optimum: Optimum, controller: Controller, max_rules: int, until: str
) -> dict[str, DecisionPolicy]:
    """A policy graph gives rules only until the histories pass `max_rules`."""
    from idcirc.engine.beliefs.histories import early_listings

    diagram = optimum.diagram
    result = {name: DecisionPolicy(diagram[name].parents, True, ()) for name in controller.names}
    for name, listing in early_listings(controller, max_rules) if max_rules else ():
        rules = []
        for at, choice in enumerate(listing.choice.tolist()):
            chosen, chance = diagram[name].states[choice], min(1.0, float(listing.probability[at]))
            expected = {chosen: float(listing.expected[at, choice]) + 0.0}
            rules.append(Rule(listing.when(diagram, at), chosen, chance, expected))
        result[name] = DecisionPolicy(tuple(listing.states), False, tuple(rules))
        if name == until:
            break
    return result


def _rules(optimum: Optimum, node: Node, listing: Listing, floor: float) -> Iterator[Rule]:
    allowed = np.broadcast_to(available(optimum, node, listing.states), listing.expected.shape)
    allowed = allowed & ~np.isnan(listing.expected)  # a simulation values only the choices made
    for at, (worth, able) in enumerate(zip(listing.expected.tolist(), allowed, strict=True)):
        when = listing.when(optimum.diagram, at)
        expected = {node.states[i]: worth[i] + 0.0 for i in np.flatnonzero(able).tolist()}
        chosen, best = node.states[listing.choice[at]], worth[listing.choice[at]]
        slack = TIE * abs(best) + floor
        ties = tuple(s for s, v in expected.items() if s != chosen and abs(v - best) <= slack)
        yield Rule(when, chosen, min(1.0, float(listing.probability[at])), expected, ties)
