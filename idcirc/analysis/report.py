"""Running the analyses that a report shows. Any that would cost too much is left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

from idcirc.analysis.answer import gain_over
from idcirc.analysis.cea.command import CostEffectiveness, cea
from idcirc.analysis.decision_tree import Branch, decision_tree
from idcirc.analysis.psa.command import Uncertainty, summarise
from idcirc.analysis.psa.simulation import Simulation, draw, simulate
from idcirc.analysis.query import Posteriors, query
from idcirc.analysis.risk.command import Risk, risk
from idcirc.analysis.sensitivity.sweep import Sweep, sweep
from idcirc.analysis.sensitivity.tornado import Bar, Tornado, tornado
from idcirc.analysis.solve import Solution, Solver, solution_of, solve, with_affordable_rules
from idcirc.analysis.voi.observability import Observability
from idcirc.analysis.voi.values import Value, values_of_information
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled
from idcirc.engine.optimum import Optimum, checked, open_decisions, optimise, sharing
from idcirc.engine.question import Question, to_scenario
from idcirc.errors import QuestionError, TooLargeError, listed
from idcirc.model.diagram import Diagram
from idcirc.model.families import split_name
from idcirc.model.graph import reachable
from idcirc.model.parameters import parameter_values
from idcirc.model.risk_attitude import RiskAttitude
from idcirc.parallel.workers import Workers

Found = TypeVar("Found")

INTERVAL = 0.95  # of a distribution, which serves as the range of an input that has none
_SHARE = 0.04  # of the limit on work, for each analysis beyond the solution itself
_SAMPLES = (10_000, 1_000)  # the first number that is affordable
# Likewise for a sweep. Under a policy graph, each point takes a search for each alternative.
_POINTS, _SEARCHED_POINTS = (41, 6), (6,)
_TREE_NODES, _MOST_SWEEPS, _MOST_SWITCHES, _MOST_TRACES = 45, 3, 8, 3
_FEW_NODES, _FEW_DECISIONS, _LONG_FAMILY = 12, 4, 4


class FirstChoice(NamedTuple):
    """The first open decision, where it has the same best choice in every situation."""

    decision: str
    choice: str
    rival: str | None = None  # the next best alternative,
    margin: float | None = None  # and how much less it is worth


@dataclass(frozen=True, eq=False)
class Findings:
    """The results for a report. One that is None does not apply to the model, or is `omitted`."""

    diagram: Diagram
    question: Question
    parameters: Mapping[str, float]
    risk_tolerance: float | None
    solution: Solution
    first: FirstChoice | None
    tree: list[Branch] | None
    cea: CostEffectiveness | None
    traces: Mapping[str, Posteriors]
    psa: Uncertainty | None
    voi: tuple[Value, ...] | None  # of the chance variables
    tornado: Tornado | None
    sweeps: Mapping[str, Sweep]  # of the inputs with the widest swings that change the policy
    risk: Risk | None
    omitted: Mapping[str, str]  # each analysis that could not be done, with the reason


def findings(compiled: Compiled, question: Question, max_rules: int, budget: Budget) -> Findings:
    if max_rules < 0:
        raise QuestionError("the number of rules cannot be negative")
    solved = solution_of(compiled, question, Solver(budget, eager=True), max_rules=max_rules)
    solution = with_affordable_rules(solved)
    study = _Analyses(compiled, question, replace(budget, max_work=budget.max_work * _SHARE))
    first = study.with_rival(_first_choice(solution), solution.meu)  # this solves another question
    with sharing(solution._best, study.scenario):
        return _all_parts(study, solution, first)


def _all_parts(study: _Analyses, solution: Solution, first: FirstChoice | None) -> Findings:
    compiled, question, diagram = study.compiled, study.question, study.compiled.diagram
    values, uncertainty = parameter_values(diagram, study.scenario.settings), study.psa()
    swings = study.tornado(first)
    changing = [bar for bar in swings.bars if bar.changes_policy] if swings else []
    points = _POINTS if solution.policy_graph is None else _SEARCHED_POINTS
    sweeps = {bar.name: study.sweep(bar, points) for bar in changing[:_MOST_SWEEPS]}
    traces = {family: study.trace(family) for family in study.families[:_MOST_TRACES]}
    return Findings(
        diagram=diagram,
        question=question,
        parameters={name: float(value) for name, value in values.items()},
        risk_tolerance=RiskAttitude.of(diagram, values).tolerance,
        solution=solution,
        first=first,
        tree=None if study.families else study.tree(),
        cea=study.cea(uncertainty) if len(diagram.criteria) > 1 else None,
        traces={family: trace for family, trace in traces.items() if trace},
        psa=uncertainty,
        voi=study.valued(study.voi(uncertainty)) if diagram.decisions else None,
        tornado=swings,
        sweeps={name: line for name, line in sweeps.items() if line},
        risk=study.tried("risk profile", partial(risk, compiled, **question, budget=study.budget)),
        omitted=study.omitted,
    )


def _first_choice(solution: Solution) -> FirstChoice | None:
    for name, policy in solution.policy.items():
        if name in solution.decided or len(solution._best.diagram[name].states) == 1:
            continue
        if policy.truncated or len({rule.choose for rule in policy.rules}) != 1:
            return None
        rule, *others = policy.rules
        rivals = {state: value for state, value in rule.expected.items() if state != rule.choose}
        if others or not rivals:
            return FirstChoice(name, rule.choose)
        rival = max(rivals, key=rivals.__getitem__)
        margin = 0.0 if rule.ties else rule.expected[rule.choose] - rivals[rival]
        return FirstChoice(name, rule.choose, rival, margin)
    return None


def _studies(diagram: Diagram) -> set[str]:
    """The chance variables that vary with the inputs, and on which no utility or decision rests."""

    def parents(name: str) -> tuple[str, ...]:
        return diagram[name].parents

    used = reachable((node.name for node in (*diagram.utilities, *diagram.decisions)), parents)
    idle = [node for node in diagram.variables if node.name not in used]
    varying = {n.name for n in idle if n.table and (n.table.parameters or n.table.dirichlets)}
    return varying | {node.name for node in idle if not varying.isdisjoint(node.parents)}


def _first_members(names: Sequence[str]) -> list[str]:
    """The first two members of each of the first few families. The very first is often certain."""
    seen, found = Counter[str](), []
    for name in names:
        seen[family := split_name(name)[0]] += 1
        if seen[family] <= 2 and len(seen) <= _FEW_NODES:
            found.append(name)
    return found


class _Analyses:
    """Runs each analysis of one question within its share of the budget."""

    def __init__(self, compiled: Compiled, question: Question, budget: Budget) -> None:
        self.compiled, self.question, self.budget = compiled, question, budget
        self.scenario = to_scenario(compiled.diagram, **question)
        self.omitted: dict[str, str] = {}
        self._simulations: dict[int, Simulation] = {}
        self.chances = [n.name for n in compiled.diagram.variables if n.kind == "chance"]
        sizes = Counter(split_name(name)[0] for name in self.chances)
        self.families = [family for family, size in sizes.items() if size >= _LONG_FAMILY]

    def tried(self, what: str, *ways: Callable[[], Found]) -> Found | None:
        """The result of the first way that is affordable. If none is, the reason is noted."""
        try:
            for find in ways[:-1]:
                with suppress(TooLargeError):
                    return find()
            return ways[-1]()
        except TooLargeError as error:
            need = str(error).partition(";")[0]  # the advice is for that analysis's own command
            why = f"it is too costly ({need}; a report gives each part {_SHARE:.0%} of --max-work)"
        except QuestionError as error:
            why = str(error)
        except MemoryError:
            why = "the machine ran out of memory"
        self.omitted[what] = why
        return None

    def optimum(self, choices: bool = False) -> Optimum:
        """The solution's own optimum, with this share of the budget."""
        return checked(optimise(self.compiled, self.scenario, self.budget, choices))

    def simulation(self, count: int) -> Simulation:
        """So many samples of the inputs, drawn and solved once for all the analyses."""
        if count not in self._simulations:
            draws = draw(self.compiled, self.scenario, count, 0, Workers(), self.budget)
            self._simulations[count] = simulate(draws)
        return self._simulations[count]

    def with_rival(self, first: FirstChoice | None, meu: float) -> FirstChoice | None:
        """Where the rules do not value the other alternatives, solve without the choice."""
        if (
            first is None
            or first.rival is not None
            or self.compiled.diagram[first.decision].forbids
        ):
            return first
        others, banned = self.question.copy(), self.question["forbid"]
        others["forbid"] = {first.decision: [first.choice], **banned}
        with suppress(TooLargeError, QuestionError):
            solution = solve(self.compiled, **others, budget=self.budget)
            second = _first_choice(solution)
            if second and second.decision == first.decision and second.choice != first.choice:
                margin = max(0.0, gain_over(solution._best, meu))
                return (
                    first._replace(rival=second.choice, margin=margin) if solution.exact else first
                )
        return first

    def tree(self) -> list[Branch] | None:
        return self.tried("decision tree", lambda: decision_tree(self.optimum(True), _TREE_NODES))

    def psa(self) -> Uncertainty | None:
        diagram, fixed = self.compiled.diagram, self.question["params"]
        drawn = [p for p in diagram.parameters if p.distribution and not p.structural]
        rows = any(node.table and node.table.dirichlets for node in diagram.nodes)
        if not rows and all(parameter.name in fixed for parameter in drawn):
            return None

        def run(count: int) -> Uncertainty:
            simulation = self.simulation(count)
            if count == _SAMPLES[0]:
                with suppress(TooLargeError):  # the samples still serve for the rest
                    return summarise(simulation, evppi=True)
            return summarise(simulation)

        ways = (partial(run, count) for count in _SAMPLES)
        return self.tried("probabilistic sensitivity analysis", *ways)

    def cea(self, uncertainty: Uncertainty | None) -> CostEffectiveness | None:
        run = partial(cea, self.compiled, **self.question, budget=self.budget)
        ways = []
        if uncertainty:  # with several decisions, the samples are solved again at each point
            several = len(open_decisions(self.compiled.diagram, self.scenario)) > 1
            ways.append(partial(run, samples=_SAMPLES[-1] if several else uncertainty.samples))
        return self.tried("cost-effectiveness analysis", *ways, run)

    def trace(self, family: str) -> Posteriors | None:
        run = partial(query, self.compiled, [family], **self.question, budget=self.budget)
        found = self.tried(f"trace of {family}", run)
        rows = (
            [{s: round(p, 9) for s, p in row.items()} for row in found.posteriors.values()]
            if found
            else []
        )
        return found if any(row != rows[0] for row in rows) else None  # a flat line tells nothing

    def voi(self, uncertainty: Uncertainty | None) -> tuple[Value, ...] | None:
        """With few variables and uncertain inputs, these are values of sample information."""
        counts = [n for n in _SAMPLES if uncertainty and n <= uncertainty.samples]

        def with_samples() -> tuple[Value, ...]:
            rows = self._values(self.chances, counts[0])
            if any(row.value is None for row in rows):
                raise TooLargeError("some of the values need fixed inputs")
            return rows

        def with_studies() -> tuple[Value, ...]:
            names = _first_members(self.chances) if self.families else self.chances
            # A study tells of the inputs, which is worth nothing while they are held fixed.
            studies = _studies(self.compiled.diagram).intersection(names if counts else ())
            rows = self._values([name for name in names if name not in studies], None)
            for name in sorted(studies)[: None if self.families else _FEW_NODES]:
                ways = (partial(self._values, [name], count) for count in counts)
                rows += self.tried(f"value of the study {name}", *ways) or ()
            return tuple(sorted(rows, key=lambda row: -(row.value or 0.0)))

        few = bool(counts) and not self.families and len(self.chances) <= _FEW_NODES
        return self.tried("value of information", *[with_samples] * few, with_studies)

    def _values(self, names: Sequence[str], samples: int | None) -> tuple[Value, ...]:
        """Value those of the variables that come in time to be observed."""
        observability = Observability(self.optimum())
        groups = [(name,) for name in names if observability.earliest([name])]
        simulation = self.simulation(samples) if samples and groups else None
        apart = bool(self.families)  # so few are valued that each can have the whole share
        return values_of_information(observability, groups, None, simulation, apart).rows

    def valued(self, rows: tuple[Value, ...] | None) -> tuple[Value, ...] | None:
        """The rows that have a value. The others are noted, lest they seem to be worth nothing."""
        if names := [row.variables[0] for row in rows or () if row.value is None]:
            self.omitted[f"value of knowing {listed(names)}"] = "it is too costly"
        return rows and tuple(row for row in rows if row.value is not None)

    def tornado(self, first: FirstChoice | None) -> Tornado | None:
        """Where one choice leads, the inputs rank by their effect on its lead."""
        free = [p for p in self.compiled.diagram.parameters if not p.derived and not p.structural]
        run = partial(
            tornado, self.compiled, **self.question, budget=self.budget,
            interval=INTERVAL if any(p.distribution and not p.range for p in free) else None,
        )  # fmt: skip
        ways = [partial(run, compare=(first.choice, first.rival))] if first and first.rival else []
        return self.tried("sensitivity analysis", *ways, run)

    def sweep(self, bar: Bar, counts: tuple[int, ...]) -> Sweep | None:
        others = self.question.copy()
        others["params"] = {n: v for n, v in others["params"].items() if n != bar.name}
        over = {bar.name: (bar.low, bar.high)}
        run = partial(sweep, self.compiled, over, **others, budget=self.budget)
        # Over many decisions, the switches are too many to tell; the first choice's lines serve.
        few = len(self.compiled.diagram.decisions) <= _FEW_DECISIONS
        ways = [partial(run, max_switches=_MOST_SWITCHES)] * few
        ways += [partial(run, points=points, max_switches=0) for points in counts]
        found = self.tried(f"sweep of {bar.name}", *ways)
        return found and replace(found, base={bar.name: bar.value})
