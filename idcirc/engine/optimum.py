"""Solving a batch of scenarios: their MEUs, optimal choices and errors."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary, ref

import numpy as np

from idcirc.circuit.blocks import Array, Circuit, Key
from idcirc.circuit.budget import Budget
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Model, Program, as_compiled
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.compiler.network import Network
from idcirc.engine.backend import Backend, backend_of
from idcirc.engine.evaluate import evaluate
from idcirc.engine.implied_decisions import IMPOSSIBLE, imply, stranded
from idcirc.engine.programs import cached, observed, offering_limits, program_covering
from idcirc.errors import ModelError, Problem, QuestionError, TooLargeError, once_each
from idcirc.model import graph
from idcirc.model.diagram import Diagram, Node
from idcirc.model.expression import Floats

if TYPE_CHECKING:
    from idcirc.engine.beliefs.graphs import Controller

# For each model, the question that `shared_optimum` last solved, and its result.
_SHARED: WeakKeyDictionary[Compiled, tuple[Hashable, ref[Optimum]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The solution of each scenario. The entries of a scenario in `errors` mean nothing."""

    compiled: Compiled
    program: Program
    budget: Budget
    scenarios: Scenarios  # with the implied decisions fixed
    meu: Floats
    log_evidence: Floats
    implied: Mapping[str, Array]  # for each decision, where the evidence depends on it
    errors: Mapping[int, Problem]
    warnings: tuple[Problem, ...]
    found: Mapping[str, Array]  # the choices, if they have been worked out
    upper_bound: Floats  # on each MEU that a search could not prove optimal, and NaN elsewhere
    for_policy: Mapping[Key, Array] | None = None  # the values of `Backend.solve_for_policy`
    read: Leaves | None = None  # the leaves that were swept, if there is only one scenario

    @property
    def diagram(self) -> Diagram:
        return self.compiled.diagram

    @property
    def exact(self) -> bool:
        return bool(np.isnan(self.upper_bound).all())

    @property
    def observed(self) -> frozenset[str]:
        """The chance variables on which there is evidence."""
        return observed(self.compiled, self.scenarios)

    @property
    def backend(self) -> Backend:
        return backend_of(self.program)

    @property
    def controller(self) -> Controller | None:
        """The policy graph of an optimum of one scenario, if its policy is a graph."""
        return self.backend.controller(self.program)

    @property
    def recompiled(self) -> bool:
        stored = self.compiled.program
        return self.compiled.revised or bool(stored and stored.circuit is not self.program.circuit)

    @cached_property
    def choices(self) -> Mapping[str, Array]:
        """Give each decision's choice by scenario and by its parents' states in `network`.

        It is -1 in some of the situations that cannot occur.
        """
        names = [node.name for node in self.diagram.decisions]
        if self.found or not names:
            return self.found
        values = evaluate(self.program.circuit, map(keys.choice, names), self.leaves(), self.budget)
        return {name: values[keys.choice(name)] for name in names}

    @cached_property
    def requisite(self) -> Mapping[str, tuple[str, ...]]:
        """Give each decision's requisite observations for this question, in order of time."""
        return self.backend.requisite(self)

    @cached_property
    def network(self) -> Network:
        """The Bayesian network in which the decisions follow the `choices`."""
        return policy_network(self.compiled, self.program)

    def leaves(self) -> Leaves:
        """Return a reader of the circuit's leaves for these scenarios."""
        if (
            self.read
            and self.read.scenarios is self.scenarios
            and self.read.diagram is self.diagram
        ):
            return self.read
        return Leaves(self.diagram, self.scenarios)


def optimise(
    compiled: Compiled, scenarios: Scenarios, budget: Budget, choices: bool = False,
    program: Program | None = None, rules: bool = False, tree: bool = False,
) -> Optimum:  # fmt: skip
    """Solve the scenarios together, with the given program or else one that suits them.

    With `choices`, the same sweep finds the optimal choices too. With `rules` or `tree`, it finds
    whatever it can towards listing the policy's rules, or valuing the paths of its decision tree.

    >>> import idcirc
    >>> compiled = idcirc.compile(idcirc.load("models/umbrella.id"))
    >>> optimum = optimise(compiled, Scenarios(weights={"W": np.array([0.0, 1.0])}), Budget())
    >>> round(float(optimum.meu[0]), 9), int(optimum.choices["G"][0])  # in rain, skip the report
    (70.0, 1)
    """
    diagram = compiled.diagram
    if program is None and (known := _shared(compiled, scenarios, choices)):
        return replace(known, budget=budget)
    scenarios, implied, messages = imply(compiled, scenarios, budget)
    for scenario, message in stranded(compiled, scenarios, budget):
        messages.setdefault(scenario, message)
    with offering_limits(diagram):
        program = program or program_covering(compiled, scenarios, budget)
        leaves = Leaves(diagram, scenarios)
        backend = backend_of(program)
        whole = None
        if rules or tree:
            with suppress(TooLargeError):  # the value alone may still be within reach
                whole = backend.solve_for_policy(compiled, program, leaves, budget, rules)
        values, found, upper_bound, solved = whole or backend.solve(
            compiled, program, leaves, budget, choices, messages.keys()
        )
    errors = errors_of(values, leaves, messages)
    warnings = tuple(once_each(own for _, own in leaves.flaws if own.severity != "error"))
    return Optimum(
        compiled, solved or program, budget, scenarios, values[keys.MEU] + 0.0,
        log_evidence_of(compiled, scenarios, values), implied, errors, warnings, found, upper_bound,
        values if whole else None, leaves if scenarios.count == 1 else None,
    )  # fmt: skip


def shared_optimum(compiled: Compiled, scenario: Scenarios, budget: Budget, rules: bool) -> Optimum:
    """Solve one question afresh. While the result is in use, `optimise` gives it to others too."""
    _SHARED.pop(compiled, None)
    optimum = checked(optimise(compiled, scenario, budget, rules=rules))
    if optimum.exact:  # what a search finds depends on its budget
        _SHARED[compiled] = _identity(scenario), ref(optimum)
    return optimum


@contextmanager
def sharing(optimum: Optimum, scenario: Scenarios) -> Iterator[None]:
    """Meanwhile, let `optimise` give this optimum of the scenario, even if it is not proved."""
    _SHARED[optimum.compiled] = _identity(scenario), ref(optimum)
    try:
        yield
    finally:
        _SHARED.pop(optimum.compiled, None)


def _shared(compiled: Compiled, scenarios: Scenarios, choices: bool) -> Optimum | None:
    if compiled not in _SHARED or scenarios.count > 1 or scenarios.rows:
        return None
    identity, reference = _SHARED[compiled]
    if (known := reference()) is None or identity != _identity(scenarios):
        return None
    known = replace(known, found=vars(known).get("choices", known.found))
    return known if known.found or not choices else None


def _identity(scenario: Scenarios) -> Hashable:
    parts = scenario.settings, scenario.weights, {"": np.asarray(scenario.log_scale)}
    return tuple(frozenset((n, a.shape, a.tobytes()) for n, a in part.items()) for part in parts)


def errors_of(
    values: Mapping[Key, Array], leaves: Leaves, known: Mapping[int, str]
) -> dict[int, Problem]:
    """Say why scenarios have no answer, from a sweep's outputs and what was `known` before it."""
    messages, meu = dict(known), values[keys.MEU]
    # The logarithm of 0 is given as 0, which tells it from a probability that only underflows.
    impossible = (values[keys.EVIDENCE] == 0) & (values[keys.LOG_EVIDENCE] == 0)
    for scenario in np.flatnonzero(impossible).tolist():
        messages.setdefault(scenario, IMPOSSIBLE)
    for scenario in np.flatnonzero(~np.isfinite(meu)).tolist():
        messages.setdefault(scenario, "the total utility overflows; use larger units")
    errors = {scenario: Problem(message) for scenario, message in messages.items()}
    for where, problem in reversed(leaves.flaws):
        if problem.severity == "error":
            errors.update(dict.fromkeys(range(len(meu)) if where is None else [where], problem))
    return errors


def log_evidence_of(
    compiled: Compiled, scenarios: Scenarios, values: Mapping[Key, Array]
) -> Floats:
    """Return the logarithm of each scenario's probability of the evidence."""
    # Without evidence the probability is 1 exactly, not a sum that rounds to it.
    logs = np.minimum(values[keys.LOG_EVIDENCE], 0.0)
    return np.where(_any_evidence(compiled, scenarios), logs, 0.0) + scenarios.log_scale


def checked(optimum: Optimum) -> Optimum:
    """Return the optimum, or raise the error of the first scenario that has one."""
    if optimum.errors:
        problem = optimum.errors[min(optimum.errors)]
        raise QuestionError(problem.message, problem.place)
    return optimum


def require_utility(model: Model) -> Compiled:
    """Return the model as a `Compiled`, or raise ModelError if it has no utility."""
    compiled = as_compiled(model)
    if not compiled.diagram.utilities:
        raise ModelError(
            "this model has no utility, so there is nothing to maximise; "
            "`idcirc query` gives its posteriors",
            compiled.diagram.place,
        )
    return compiled


def open_decisions(diagram: Diagram, scenarios: Scenarios) -> list[Node]:
    """List in order of time the decisions for which the question allows several alternatives."""

    def is_open(node: Node) -> bool:
        weights = scenarios.weights.get(node.name, np.ones(len(node.states)))
        return bool(np.max(np.count_nonzero(weights, axis=-1)) > 1)

    return list(filter(is_open, map(diagram.__getitem__, graph.decision_order(diagram))))


def first_open(optimum: Optimum) -> Node | None:
    """Return the first open decision that the evidence does not imply."""
    undecided = open_decisions(optimum.diagram, optimum.scenarios)
    return next((node for node in undecided if node.name not in optimum.implied), None)


def policy_network(compiled: Compiled, program: Program) -> Network:
    """Return the Bayesian network in which the decisions follow the program's choices."""
    backend = backend_of(program)
    return cached(compiled, ("closed", program), lambda: backend.policy_network(compiled, program))


def follow(optimum: Optimum, circuit: Circuit, outputs: Iterable[Key]) -> dict[Key, Array]:
    """Evaluate outputs of a policy circuit under each scenario's own optimal choices."""
    return evaluate(circuit, outputs, optimum.leaves().following(optimum.choices), optimum.budget)


def _any_evidence(compiled: Compiled, scenarios: Scenarios) -> Array:
    some = np.zeros(scenarios.count, bool)
    for name, weights in scenarios.weights.items():
        if compiled.diagram[name].kind == "chance":
            some |= weights.min(axis=-1) < 1
    return some
