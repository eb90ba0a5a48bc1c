"""Holding a decision to each of its alternatives, so that they can be compared."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from idcirc.circuit.budget import Budget
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.optimum import Optimum, open_decisions
from idcirc.engine.policy.situations import available, likeliest, listings_of
from idcirc.errors import Problem
from idcirc.model.diagram import Node
from idcirc.model.expression import Floats

_FEW = 32  # alternatives, for each of which the model is simply solved again
# Of more alternatives than the first number, only the best are compared if all pass the budget.
_MANY, _BEST = 1000, 20
_SITUATIONS = 50  # the likeliest, by which the alternatives are ranked


def comparable_at_once(optimum: Optimum, decision: Node, scenarios: int = 1) -> bool:
    """Whether `held_values` suits the first open decision, and pays for so many scenarios."""
    many = len(decision.states) > max(_FEW, min(scenarios, _MANY))
    return many and keeps_later_choices(optimum)


def keeps_later_choices(optimum: Optimum) -> bool:
    """Whether the later choices are optimal whatever the first open decision's policy is."""
    alone = len(open_decisions(optimum.diagram, optimum.scenarios)) == 1
    listed = optimum.exact and not optimum.backend.graphs
    return listed and (optimum.diagram.memory == "full" or alone)


def held_values(optimum: Optimum, decision: Node, situations: int = sys.maxsize) -> Floats:
    """Return one scenario's MEU if the decision is held to each alternative, from its rules.

    It is NaN for an alternative that is not always available. If the `situations` are limited to
    the likeliest few, the values are only estimates.
    """
    ((_, listing),) = listings_of(optimum, [decision.name], situations)
    met = listing.take(likeliest(listing.probability, situations))
    values = optimum.leaves().risk_attitude.certain_equivalent(met.expected.T, met.probability)
    # The node that is given may have a policy's bans, which this optimum's model need not have.
    allowed = available(optimum, optimum.diagram[decision.name], met.states)
    return np.where(allowed.all(axis=0), values + 0.0, np.nan)


def fewest_compared(decision: Node) -> int:
    """Return how many alternatives are compared even if the budget is short."""
    return _BEST if len(decision.states) > _MANY else len(decision.states)


def worth_comparing(
    decision: Node, optima: Iterable[Optimum], work: float, memory: float, budget: Budget
) -> Sequence[int]:
    """Return all alternatives, given the multiplications and bytes that each one takes.

    If very many would pass the budget, return the best few under each optimum of one scenario.
    """
    count = len(decision.states)
    if count <= _MANY or (count * work <= budget.max_work and count * memory <= budget.memory):
        return range(count)
    best: set[int] = set()
    for optimum in (optimum for optimum in optima if not optimum.errors):
        if optimum.backend.graphs:  # which lists no situations to rank them by
            return range(count)
        values = held_values(optimum, decision, _SITUATIONS)
        ranked = np.argsort(-values, kind="stable")[:_BEST]
        best.update(ranked[~np.isnan(values[ranked])].tolist())
    return sorted(best)


def omissions(decision: Node | None, compared: Sequence[int]) -> list[Problem]:
    """Return a note if some alternatives are left out of the comparison."""
    if decision is None or len(compared) == len(decision.states):
        return []
    message = (
        f"all {len(decision.states):,} alternatives of {decision.name} would pass --max-work or "
        f"--max-memory, so only {len(compared)} of the best are shown apart; "
        f"--evidence {decision.name}=... gives any other"
    )
    return [Problem(message, severity="note")]


def held_to(
    decision: Node, alternatives: Iterable[int], scenarios: Scenarios
) -> Iterator[tuple[str, Scenarios]]:
    """Yield each alternative's name, and the scenarios with the decision restricted to it."""
    for at in alternatives:
        own = scenarios.weights.get(decision.name, 1.0) * (np.arange(len(decision.states)) == at)
        yield (
            decision.states[at],
            replace(scenarios, weights={**scenarios.weights, decision.name: own}),
        )
