"""Every check that a diagram must pass, whichever file it came from."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from math import isfinite

from idcirc.errors import Problem, listed, once_each, raise_errors, unknown
from idcirc.model import graph
from idcirc.model.checks.names import (
    cycle_problems,
    expression_problems,
    name_problems,
    place_of,
    repeated,
)
from idcirc.model.checks.numbers import number_problems
from idcirc.model.diagram import Diagram, Node
from idcirc.model.expression import evaluate
from idcirc.model.families import split_name
from idcirc.model.forbids import dead_end, state_numbers
from idcirc.model.parameters import parameter_values
from idcirc.model.tables import (
    describe,
)
from idcirc.model.utility_terms import inner_utilities, utility_terms

_MOST_NAME_ERRORS = 100  # each costs a search for the nearest name


def validated(
    diagram: Diagram, found: Iterable[Problem] = (), unread: Collection[str] = ()
) -> Diagram:
    """Return the diagram with its warnings, or raise a ModelError with every problem found.

    `found` holds a reader's errors, and `unread` the nodes that these left without a table.
    """
    problems = list(found)
    # Each round relies on what the earlier ones have checked.
    names = once_each(chain(name_problems(diagram), expression_problems(diagram)))
    structure = list(islice(names, _MOST_NAME_ERRORS))
    structure = structure or list(once_each(cycle_problems(diagram)))
    problems += structure
    if not structure:
        problems += once_each(number_problems(diagram, unread))
        problems += [
            *islice(once_each(_decisions(diagram)), _MOST_NAME_ERRORS),
            *_objective(diagram),
        ]
        problems += once_each(_criteria(diagram))
    raise_errors(problems)
    utility_terms(diagram)
    checked = replace(diagram, warnings=tuple(problems))
    checked.memo.update(diagram.memo)
    return checked


def parameter_problems(diagram: Diagram) -> Iterator[Problem]:
    """Find what would keep the parameters from having values."""
    problems = list(islice(once_each(expression_problems(diagram)), _MOST_NAME_ERRORS))
    return once_each(problems or cycle_problems(diagram))


def _decisions(diagram: Diagram) -> Iterator[Problem]:
    knows = graph.knowledge(diagram)
    for node in diagram.decisions:
        problems = list(_forbids(diagram, node, knows))
        yield from problems
        if not problems and (situation := dead_end(diagram, node)) is not None:
            when = f" when {describe(situation)}" if situation else ""
            yield Problem(f"every alternative of {node.name} is forbidden{when}", node.place)
    if diagram.memory == "full" and (pairs := graph.unordered_decisions(diagram)):
        order = graph.decision_order(diagram)
        yield Problem(
            f"the arcs do not say whether {pairs[0][0]} or {pairs[0][1]} comes first, so the order "
            f"of declaration is used: {listed(order)}; --order sets another",
            diagram[pairs[0][1]].place,
            "warning",
        )


def _forbids(diagram: Diagram, node: Node, knows: Callable[[str, str], bool]) -> Iterator[Problem]:
    for rule in node.forbids:
        place = rule.place or node.place
        for name in repeated([name for name, _ in rule.when]):
            yield Problem(f"a forbid of {node.name} names {name} twice", place)
        for name, states in ((node.name, rule.choices), *rule.when):
            if name not in diagram.by_name:
                yield Problem(unknown("variable", name, diagram.by_name), place_of(name, place))
                continue
            for state in states:
                if state not in state_numbers(diagram, name):
                    message = f"{name} has an {unknown('state', state, diagram[name].states)}"
                    yield Problem(message, place_of(state, place))
        for name, _ in rule.when:
            if name in diagram.by_name and not knows(node.name, name):
                yield Problem(f"a rule names {name}, which {node.name} does not know", place)


def _criteria(diagram: Diagram) -> Iterator[Problem]:
    if not diagram.criteria:
        return
    values, inner = parameter_values(diagram), inner_utilities(diagram)
    for criterion in diagram.criteria:
        weight, rate = (float(evaluate(e, values)) for e in (criterion.weight, criterion.discount))
        if not (isfinite(weight) and isfinite(rate) and rate > -1):
            message = f"{criterion.name} needs a finite weight, and a discount above -100%"
            yield Problem(message, criterion.place)
    discounted = {criterion.name for criterion in diagram.criteria if criterion.discount != 0}
    for node in diagram.utilities:
        outer = inner.get(node.name)
        if outer is None and node.criterion is None:
            example = diagram.criteria[0].name
            message = f"{node.name} counts in no criterion; say which, as in `as {example}`"
            yield Problem(message, node.place)
        elif outer is not None and node.criterion is not None:
            apart = split_name(node.name)[1][-1:] != split_name(outer.name)[1][-1:]
            if node.criterion != outer.criterion or (apart and node.criterion in discounted):
                yield Problem(
                    f"{node.name} counts only through {outer.name}, whose formula names it, so it "
                    "cannot have a criterion or a discount of its own",
                    node.place,
                )


def _objective(diagram: Diagram) -> Iterator[Problem]:
    if not diagram.nodes:
        yield Problem("the model has no nodes", diagram.place)
    elif not diagram.utilities and diagram.decisions:
        yield Problem("the model has a decision but no utility", diagram.decisions[0].place)
    elif not diagram.utilities:
        message = "the model has no utility: it is a Bayesian network, for `query` only"
        yield Problem(message, diagram.place, "warning")
