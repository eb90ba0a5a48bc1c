"""Which alternatives a decision's `forbid` rules leave in each situation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from idcirc.model.diagram import Diagram, Forbid, Node, per_diagram
from idcirc.model.wildcards import Indices, all_matches, witness


def state_numbers(diagram: Diagram, name: str) -> Mapping[str, int]:
    """Return the place of each of a variable's states, since a search for each would be slow."""
    if name not in (known := _numbered(diagram)):
        known[name] = {state: at for at, state in enumerate(diagram[name].states)}
    return known[name]


@per_diagram
def _numbered(diagram: Diagram) -> dict[str, Mapping[str, int]]:
    return {}


def merged(rules: Iterable[Forbid]) -> list[Forbid]:
    """Join the rules that have the same condition, as there may be one for each alternative."""
    choices: dict[tuple[tuple[str, tuple[str, ...]], ...], list[str]] = {}
    for rule in rules:
        choices.setdefault(rule.when, []).extend(rule.choices)
    return [Forbid(tuple(own), when) for when, own in choices.items()]


def allowed_mask(
    diagram: Diagram,
    decision: Node,
    axes: Sequence[Mapping[str, Indices]],
    rules: Iterable[Forbid] | None = None,
) -> NDArray[np.bool_]:
    """True for each alternative, along the last axis, that no rule forbids in a situation.

    Each of the other `axes` gives the states of some variables at each of its positions. So one
    axis can list situations, and `every_state` makes a table of all of them. A rule does not apply
    if it names a variable that has several states and is on no axis.
    """
    axes = [*axes, {decision.name: np.arange(len(decision.states))}]
    axis_of = {name: at for at, axis in enumerate(axes) for name in axis}
    mask = np.ones([max(map(len, axis.values()), default=1) for axis in axes], bool)

    @cache
    def holds(name: str, states: tuple[str, ...]) -> NDArray[np.bool_]:
        wanted = np.zeros(len(diagram[name].states), bool)
        wanted[[*map(state_numbers(diagram, name).__getitem__, states)]] = True
        return np.asarray(wanted[axes[axis_of[name]][name]])

    for rule in merged(decision.forbids if rules is None else rules):
        if all(name in axis_of or len(diagram[name].states) == 1 for name, _ in rule.when):
            tests: list[list[NDArray[np.bool_]]] = [[] for _ in axes]
            for name, states in (*rule.when, (decision.name, rule.choices)):
                if name in axis_of:
                    tests[axis_of[name]].append(holds(name, states))
            where = [
                reduce(np.logical_and, own) if own else np.arange(length)
                for own, length in zip(tests, mask.shape, strict=True)
            ]
            mask[np.ix_(*where)] = False
    return mask


def every_state(diagram: Diagram, names: Iterable[str]) -> list[dict[str, Indices]]:
    """The axes of a table over the variables, leaving out those that have only one state."""
    sizes = {name: len(diagram[name].states) for name in names}
    return [{name: np.arange(size)} for name, size in sizes.items() if size > 1]


def dead_end(
    diagram: Diagram,
    node: Node,
    allowed: Iterable[str] | None = None,
    may_be: Callable[[str, str], bool] = lambda variable, state: True,
) -> dict[str, str] | None:
    """Find a situation in which the rules forbid every `allowed` alternative, or return None."""
    place = {state: i for i, state in enumerate(node.states if allowed is None else allowed)}
    rules = [
        rule
        for rule in merged(node.forbids)
        if any(choice in place for choice in rule.choices)
        and all(any(may_be(name, state) for state in states) for name, states in rule.when)
    ]
    if len({choice for rule in rules for choice in rule.choices} & place.keys()) < len(place):
        return None
    names = list(dict.fromkeys(name for rule in rules for name, _ in rule.when))
    number = {name: index for index, name in enumerate(names)}
    conditions = [
        {number[n]: frozenset(state_numbers(diagram, n)[s] for s in own) for n, own in rule.when}
        for rule in rules
    ]
    marks = [sum(1 << place[choice] for choice in place.keys() & rule.choices) for rule in rules]
    sizes = [len(diagram[name].states) for name in names]
    every = (1 << len(place)) - 1
    found = witness(all_matches(conditions, marks, sizes, range(len(names))), every)
    if found is None:
        return None
    return {names[index]: diagram[names[index]].states[state] for index, state in found.items()}
