"""The value of information and of control, by conditioning on each state of the variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from idcirc.circuit.blocks import Array
from idcirc.circuit.budget import Budget
from idcirc.circuit.schedule import unsliced
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.engine.cost import afford, overhead_of
from idcirc.engine.implied_decisions import IMPOSSIBLE
from idcirc.engine.optimum import Optimum
from idcirc.engine.runner import Runner, ScenarioValues
from idcirc.errors import QuestionError, TooLargeError
from idcirc.model.diagram import Diagram
from idcirc.model.tables import table_of

_MOST_ENTRIES = 2**24  # of the indicators or rows that tell the cases apart
# Groups share a sweep up to this many such entries, and this much more work than starting it takes.
_SHARED_ENTRIES, _SHARED_WORK = 2**20, 1e8

Group: TypeAlias = tuple[str, ...]  # variables that are seen or set together


class Valuation(NamedTuple):
    meu: float
    upper_bound: float | None = None  # where a search could not prove `meu`
    states: Mapping[str, str] | None = None  # that the variables are set to


def upward_work(program: Program) -> float:
    """The multiplications of one upward sweep."""
    return unsliced(program.circuit, [program.circuit.outputs[keys.MEU]]).work


def count_cases(diagram: Diagram, variables: Sequence[str]) -> int:
    return prod(len(diagram[name].states) for name in variables)


class _ByState(ABC):
    """Values groups of variables in turn. The cases of many groups share one sweep."""

    def __init__(
        self, base: Optimum, groups: Iterable[Group], covering: Compiled | None = None
    ) -> None:
        self.base, self.compiled, self.leaves = base, covering or base.compiled, base.leaves()
        program = (covering and covering.program) or base.program
        self._work = upward_work(program)
        self._shared_work = _SHARED_WORK + overhead_of(program.circuit)
        self._waiting = dict.fromkeys(groups)
        self._solved: dict[Group, ScenarioValues] = {}

    def value(self, group: Group, budget: Budget) -> Valuation:
        """Value one of the groups, once. `budget` is each group's share."""
        if group not in self._solved:
            self._waiting.pop(group, None)
            self._check(group, budget)
            self._solve([group, *self._companions(group, budget)], budget)
        return self._valuation(group, self._solved.pop(group))

    def _check(self, group: Group, budget: Budget) -> None:
        count = count_cases(self.base.diagram, group)
        if count * self._entries(group) > _MOST_ENTRIES:
            raise TooLargeError(
                f"there are {min(count, 10**300):.3g} states to try, which is too many"
            )
        afford(count * self._work, budget, "name fewer variables")

    def _companions(self, first: Group, budget: Budget) -> list[Group]:
        """Take the next groups for as long as one sweep suits them all."""
        count, entries = count_cases(self.base.diagram, first), self._entries(first)
        taken = []
        for group in self._waiting if self.base.backend.vectorised else ():
            own = count_cases(self.base.diagram, group)
            count, entries = count + own, entries + self._entries(group)
            if count * entries > _SHARED_ENTRIES or count * self._work > self._shared_work:
                break
            if own * self._work <= budget.max_work:
                taken.append(group)
        for group in taken:
            del self._waiting[group]
        return taken

    def _solve(self, groups: Sequence[Group], budget: Budget) -> None:
        diagram = self.base.diagram
        ends = [0, *accumulate(count_cases(diagram, group) for group in groups)]
        runs = [slice(*pair) for pair in pairwise(ends)]
        cases = [
            (run, name, _certain(states, len(diagram[name].states)))
            for run, group in zip(runs, groups, strict=True)
            for name, states in _cases(diagram, group).items()
        ]
        scenarios = self._scenarios(cases, ends[-1])
        budget = replace(budget, max_work=budget.max_work * len(groups))
        meu, logs, bounds, errors = Runner(self.compiled, scenarios, budget).values(scenarios)
        for run, group in zip(runs, groups, strict=True):
            own = {at: errors[i] for at, i in enumerate(range(run.start, run.stop)) if i in errors}
            self._solved[group] = ScenarioValues(meu[run], logs[run], bounds[run], own)

    @abstractmethod
    def _entries(self, group: Group) -> int:
        """Count the numbers that set one case of the group apart."""

    @abstractmethod
    def _scenarios(self, cases: Sequence[tuple[slice, str, Array]], count: int) -> Scenarios:
        """Make the scenarios in each run of which a variable has the given certain states."""

    @abstractmethod
    def _valuation(self, group: Group, found: ScenarioValues) -> Valuation: ...


class WhenSeen(_ByState):
    """The MEU if every open decision knows the variables, as an average over their states."""

    def _entries(self, group: Group) -> int:
        return sum(len(self.base.diagram[name].states) for name in group)

    def _scenarios(self, cases: Sequence[tuple[slice, str, Array]], count: int) -> Scenarios:
        old, weights = self.base.scenarios.weights, {}
        for run, name, certain in cases:
            if name not in weights:
                weights[name] = np.ones((count, certain.shape[1])) * old.get(name, 1.0)
            weights[name][run] = certain
        return replace(self.base.scenarios, count=count, weights={**old, **weights}, log_scale=0.0)

    def _valuation(self, group: Group, found: ScenarioValues) -> Valuation:
        old, strength = self.base.scenarios.weights, np.ones(len(found.meu))
        for name, states in _cases(self.base.diagram, group).items():
            strength *= old[name][states] if name in old else 1.0
        for case, problem in found.errors.items():
            if strength[case] and problem.message != IMPOSSIBLE:
                raise QuestionError(problem.message, problem.place)
            strength[case] = 0.0
        possible = strength > 0
        logs = found.log_evidence[possible] + np.log(strength[possible])
        attitude, weights = self.leaves.risk_attitude, np.exp(logs - logs.max())
        return Valuation(float(attitude.certain_equivalent(found.meu[possible], weights)))


class WhenSet(_ByState):
    """The MEU if the variables are set to their best states, whatever their parents are."""

    def _entries(self, group: Group) -> int:
        return sum(self.leaves.rows(name).size for name in group)

    def _scenarios(self, cases: Sequence[tuple[slice, str, Array]], count: int) -> Scenarios:
        tables: dict[str, Array] = {}
        for run, name, certain in cases:
            if name not in tables:
                tables[name] = np.repeat(self.leaves.rows(name)[:, None], count, axis=1)
            tables[name][:, run] = certain
            # In a noisy-MAX, no cause has an effect, and the leak, which is last, gives the state.
            if table_of(self.base.diagram[name]).noisy_max:
                tables[name][:-1, run] = _certain(np.array(0), certain.shape[1])
        rows = {(name, at): row for name, table in tables.items() for at, row in enumerate(table)}
        return replace(self.base.scenarios, count=count, rows=rows)

    def _valuation(self, group: Group, found: ScenarioValues) -> Valuation:
        meu, _, bounds, errors = found
        if len(errors) == len(meu):
            raise QuestionError(errors[0].message, errors[0].place)
        # A state that leaves a decision no alternative cannot be chosen.
        meu[list(errors)] = bounds[list(errors)] = -np.inf
        bound = float(np.fmax(meu, bounds).max())
        best = best_setting(self.leaves, group, meu)
        return best._replace(upper_bound=bound) if bound > meu.max() else best


def best_setting(leaves: Leaves, group: Group, meu: Array) -> Valuation:
    """Pick the first of the group's combinations of states that have the highest of these MEUs."""
    diagram, floor = leaves.diagram, leaves.tie_floor.item()
    best = int(np.argmax(np.isclose(meu, meu.max(), rtol=1e-12, atol=floor)))
    chosen = {n: diagram[n].states[own[best]] for n, own in _cases(diagram, group).items()}
    return Valuation(float(meu[best]), None, chosen)


def _cases(diagram: Diagram, variables: Sequence[str]) -> dict[str, Array]:
    """Return each variable's state in each combination. The first variable changes slowest."""
    sizes = [len(diagram[name].states) for name in variables]
    return dict(zip(variables, np.unravel_index(np.arange(prod(sizes)), sizes), strict=True))


def _certain(states: Array, size: int) -> Array:
    return np.asarray(np.equal.outer(states, np.arange(size)), float)
