"""The maximum expected utility and the policy that attains it, or the value of a given policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from idcirc.analysis.answer import Answer, answer_of, bound_of, gain_over, warned
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled, Model
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.criteria import NO_CRITERIA, affordable_criteria
from idcirc.engine.optimum import Optimum, require_utility, shared_optimum
from idcirc.engine.policy.rules import DecisionPolicy, policies
from idcirc.engine.policy.situations import listings_of
from idcirc.engine.question import (
    Likelihoods,
    Question,
    Settings,
    States,
    restructured,
    to_scenario,
)
from idcirc.errors import QuestionError, TooLargeError
from idcirc.model import graph

if TYPE_CHECKING:
    from idcirc.analysis.top_strategies import Strategy
    from idcirc.formats.policy_file import Policy, PolicyLike
    from idcirc.model.policy_graph import PolicyGraph

DEFAULT_MAX_RULES = 200
DEFAULT_GAP = 0.01
MAX_SAVED_RULES = 20_000  # of one decision


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Answer):
    """If `risk_averse`, `meu` and the other values are certain equivalents."""

    meu: float  # under the given policy, if there is one
    _best: Optimum = field(repr=False)
    _max_rules: int = field(repr=False)
    optimum: float | None = None  # the MEU without the given policy,
    loss: float | None = None  # and how much less the policy is worth
    strategies: tuple[Strategy, ...] = ()  # the best few, if they were asked for
    lower_bound: float | None = None  # on the MEU, wherever there is an `upper_bound`
    confidence: float | None = None  # that both bounds hold, if either comes from simulation

    @cached_property
    def policy(self) -> Mapping[str, DecisionPolicy]:
        """Each decision's rules, in order of time. They are worked out on first use."""
        return policies(self._best, self._max_rules)

    @cached_property
    def criteria(self) -> Mapping[str, float]:
        """Each criterion's expectation under the policy, before its weight, if it can be had."""
        return affordable_criteria(self._best)

    @property
    def units(self) -> Mapping[str, str]:
        """Each criterion's unit."""
        return {own.name: own.unit for own in self._best.diagram.criteria}

    @cached_property
    def policy_graph(self) -> PolicyGraph | None:
        """The whole policy, where it is a graph. `policy` then has only the first decisions."""
        controller = self._best.controller
        return controller.graph() if controller and self._max_rules else None


def solve(
    model: Model,
    *,
    evidence: States | None = None,
    likelihood: Likelihoods | None = None,
    forbid: States | None = None,
    params: Settings | None = None,
    policy: PolicyLike | None = None,
    max_rules: int | None = None,
    top: int = 0,
    budget: Budget | None = None,
    approximate: bool = False,
    gap: float = DEFAULT_GAP,
    samples: int | None = None,
    seed: int = 0,
) -> Solution:
    """Find the optimal policy and its expected utility, given the evidence.

    A given `policy` is followed wherever it has a rule, and is compared with the optimum.
    `top` asks for that many of the best strategies of the normal form.

    The rules, 200 at most for each decision, are worked out on first use, which takes a second
    sweep. If `max_rules` is given, they are expected to be read, and one sweep serves for both.

    With `approximate`, a model beyond the budget gets the best policy found, its value as `meu`,
    and a `lower_bound` and an `upper_bound` on the optimum. The work stops once they are within
    the relative `gap`. `samples` and `seed` are those of any simulation.

    >>> import idcirc
    >>> solution = solve(idcirc.load("models/umbrella.id"))
    >>> round(solution.meu, 9), solution.policy["G"].rules[0].choose
    (75.0, 'buy')
    """
    eager, max_rules = max_rules is not None, DEFAULT_MAX_RULES if max_rules is None else max_rules
    if min(max_rules, top) < 0:
        raise QuestionError("the number of rules or of strategies cannot be negative")
    if not gap >= 0 or seed < 0 or (samples is not None and samples < 1):
        raise QuestionError("the gap and the seed cannot be negative, and samples start from 1")
    question = Question(
        evidence=evidence or {}, likelihood=likelihood or {}, forbid=forbid or {},
        params=params or {},
    )  # fmt: skip
    solver = Solver(budget or Budget(), gap if approximate else None, samples, seed, eager)
    return solution_of(model, question, solver, policy, max_rules, top)


def solution_of(
    model: Model, question: Question, solver: Solver, policy: PolicyLike | None = None,
    max_rules: int = DEFAULT_MAX_RULES, top: int = 0,
) -> Solution:  # fmt: skip
    """What `solve` gives, for a caller that chooses the solver."""
    compiled = require_utility(restructured(model, question["params"]))
    scenario = to_scenario(compiled.diagram, **question)
    if policy is None:
        best, lower_bound, confidence = solver.solve(compiled, scenario, max_rules > 0)
    else:
        from idcirc.engine.policy.fixed import fix_policy, with_policy_notes

        best, lower_bound, confidence = solver.solve(fix_policy(compiled, policy), scenario)
        best = with_policy_notes(best, compiled)
    answer = answer_of(best, question["evidence"])
    solution = Solution(**vars(answer), meu=float(best.meu[0]), _best=best, _max_rules=max_rules)
    if solver.gap is not None or not best.exact:
        upper = solution.meu if best.exact else solution.upper_bound
        solution = replace(
            solution, lower_bound=lower_bound, upper_bound=upper, confidence=confidence
        )
    if top and (best.backend.graphs or not best.program.circuit.outputs):
        solution = warned(solution, "the best strategies are not listed: they pass the budget")
    elif top:
        from idcirc.analysis.top_strategies import ROUGH, best_strategies, is_rough

        solution = replace(solution, strategies=best_strategies(best, top))
        solution = warned(solution, ROUGH) if is_rough(best) else solution
    return solution if policy is None else _compared(solution, compiled, solver)


class Solver(NamedTuple):
    """Solves exactly, or within limits if it has a gap."""

    budget: Budget
    gap: float | None = None
    samples: int | None = None
    seed: int = 0
    eager: bool = False  # the rules will be read, so the sweep for the MEU keeps the choices too

    def solve(
        self, compiled: Compiled, scenario: Scenarios, rules: bool = False
    ) -> tuple[Optimum, float, float | None]:
        """Return the best policy found, a lower bound on the MEU, and the bounds' confidence."""
        budget = replace(self.budget, gap=self.gap)
        if self.gap is not None and compiled.policy_graph is None:
            from idcirc.engine.approximate.solve import bounded_optimum

            return bounded_optimum(compiled, scenario, budget, rules, self.samples, self.seed)
        if compiled.dictated and compiled.program is None and compiled.policy_graph is None:
            from idcirc.engine.approximate.solve import dictated_optimum

            best = dictated_optimum(compiled, scenario, budget)
        else:
            best = shared_optimum(compiled, scenario, budget, rules and self.eager)
        return best, float(best.meu[0]), None


def policy_to_save(solution: Solution) -> Policy:
    """Return a rule for every reachable situation of the solution, whatever `max_rules` was."""
    from idcirc.formats.policy_file import GivenRule, Policy

    optimum, diagram = solution._best, solution._best.diagram
    if controller := optimum.controller:
        return Policy({}, graph=solution.policy_graph or controller.graph())
    order = graph.decision_order(diagram)
    rules: dict[str, tuple[GivenRule, ...]] = {
        name: (GivenRule({}, diagram[name].states[0]),) for name in order
    }
    real = [name for name in order if len(diagram[name].states) > 1]
    for name, listing in listings_of(optimum, real, MAX_SAVED_RULES + 1):
        if len(listing.choice) > MAX_SAVED_RULES:
            raise TooLargeError(
                f"the policy of {name} has over {MAX_SAVED_RULES:,} rules, which is the most that "
                "is saved; `idcirc compile --policy` keeps the optimal policy in a circuit file"
            )
        rules[name] = tuple(
            GivenRule(listing.when(diagram, at), diagram[name].states[choice])
            for at, choice in enumerate(listing.choice.tolist())
        )
    return Policy(rules)


def with_affordable_rules(solution: Solution) -> Solution:
    """Work out the solution's rules, or drop them with a warning if they exceed the budget."""
    if solution._best.diagram.criteria and not solution.criteria:
        solution = warned(solution, NO_CRITERIA)
    try:
        _ = solution.policy
    except TooLargeError as error:
        why = f"the rules are not listed (--max-rules 0 asks for the value alone): {error}"
        return warned(replace(solution, _max_rules=0), why)
    return solution


def _compared(solution: Solution, compiled: Compiled, solver: Solver) -> Solution:
    """Add the unconstrained optimum and the policy's loss. Implied decisions stay fixed."""
    given = solution._best
    try:
        free = solver.solve(compiled, given.scenarios)[0]
    except (TooLargeError, QuestionError) as error:
        return warned(solution, f"there is no optimum to compare the policy with: {error}")
    loss = max(0.0, gain_over(given, float(free.meu[0])))
    optimum = float(free.meu[0]) if loss else solution.meu
    solution = replace(solution, optimum=optimum, loss=loss, exact=solution.exact and free.exact)
    if (bound := bound_of(free)) is None:
        return solution
    why = f"the optimum is only the best value found, and may be as high as {bound:.6g}"
    return warned(solution, f"{why}; the loss may be larger by as much")
