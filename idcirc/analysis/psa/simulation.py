"""One set of samples, solved once. `psa`, `cea` and `voi` all read their estimates from it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from idcirc.analysis.psa.baseline import SolvedPolicy, TabulatedPolicy
from idcirc.analysis.psa.current_information import Study
from idcirc.analysis.psa.per_sample import Solved, solve_samples, tabulate_samples
from idcirc.analysis.psa.sampling import Sampler, uncertain_inputs
from idcirc.analysis.psa.statistics import Statistic, beyond_rounding, mean
from idcirc.analysis.sensitivity.inputs import left_alone, sources
from idcirc.circuit.blocks import Array
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.implied_decisions import imply
from idcirc.engine.optimum import open_decisions
from idcirc.engine.payoffs import Tabulator
from idcirc.errors import Problem, QuestionError, TooLargeError
from idcirc.model.expression import Floats
from idcirc.model.parameters import parameter_values
from idcirc.model.risk_attitude import RiskAttitude
from idcirc.parallel.workers import Workers

DEFAULT_SAMPLES = 10_000
_FEW_EFFECTIVE = 100


@dataclass(frozen=True, eq=False)
class Draws:
    """Samples of a model's uncertain inputs, and the means to solve them."""

    study: Study
    samples: Floats
    seed: int
    workers: Workers
    budget: Budget  # unlike the study's, it reports progress
    doubt: str  # why the samples have no common attitude to risk, if so

    def tabulator(self, groups: Sequence[Collection[int]] | None = None) -> Tabulator | None:
        """None unless a payoff table serves: see `Tabulator.plan`."""
        compiled, sampler = self.study.compiled, self.study.sampler
        undecided = open_decisions(compiled.diagram, sampler.question)
        if len(undecided) != 1:
            return None
        if undecided[0].name in imply(compiled, sampler.template, self.study.budget)[1]:
            return None
        count, varying = len(self.samples), self.study.varying
        return Tabulator.plan(compiled, sampler.template, count, self.budget, varying, groups)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The samples with their solutions. What follows from them is worked out on first use."""

    draws: Draws
    solved: Solved
    plan: Tabulator | None = None  # where `solved` has a payoff table

    @cached_property
    def study(self) -> Study:
        study = self.draws.study
        if self.solved.question is study.sampler.question:
            return study
        return replace(study, sampler=replace(study.sampler, question=self.solved.question))

    @property
    def weights(self) -> Floats:
        return self.solved.valid.weights

    @property
    def exact(self) -> bool:
        return self.solved.upper_bound is None

    @property
    def effective_samples(self) -> float:
        return round(float(1 / (self.weights**2).sum()), 6)

    @cached_property
    def baseline(self) -> TabulatedPolicy | SolvedPolicy:
        """The best single policy while the inputs are uncertain."""
        if self.draws.doubt:
            raise QuestionError(self.draws.doubt)
        if self.plan and self.solved.payoffs:
            return TabulatedPolicy(self.study, self.solved.valid, self.plan, self.solved.payoffs)
        return SolvedPolicy.find(self.study, self.solved.valid)

    @cached_property
    def value(self) -> Statistic:
        """What the baseline is worth."""
        return mean(self.baseline.values, self.weights, self.study.attitude)

    @cached_property
    def evpi(self) -> Statistic:
        # The baseline may beat what an inexact search found for a sample.
        return self.gain(np.maximum(self.solved.meu, self.baseline.values))

    @property
    def proved(self) -> bool:
        """Whether no single policy is better than the baseline on these samples."""
        return self.baseline.pooled or (self.exact and self.evpi.value == 0)

    def gain(self, values: Floats) -> Statistic:
        """How much more these values, one for each sample, are worth than the baseline's."""
        values = beyond_rounding(values, self.baseline.values)
        return mean(values, self.weights, self.study.attitude).less(self.value)

    def by_sample(self, results: Mapping[str, Floats]) -> dict[str, Floats]:
        """The columns of a table: each valid sample's number, inputs, weight and these results."""
        valid, labels = self.solved.valid, self.study.sampler.labels
        columns: list[tuple[str, Array]] = [
            ("sample", np.arange(1, len(self.draws.samples) + 1)[valid.which]),
            *zip(labels, valid.samples.T, strict=True),
            ("weight", valid.weights),
            *results.items(),
        ]
        table: dict[str, Floats] = {}
        for at, (name, column) in enumerate(columns):
            while name in table or (name in labels and not 0 < at <= len(labels)):
                name += "_"  # an input keeps its own name
            table[name] = column
        return table

    def _decisive_samples(self) -> float:
        """The effective number of samples, once each is weighted by its disutility."""
        if (tolerance := self.study.attitude.tolerance) is None:
            return self.effective_samples
        meu = self.solved.meu[self.weights > 0]
        with np.errstate(over="ignore"):
            weights = self.weights[self.weights > 0] * np.exp((meu.min() - meu) / tolerance)
        return float(1 / ((weights / weights.sum()) ** 2).sum())

    def warnings(self) -> Iterator[Problem]:
        yield from self.solved.valid.warnings
        if (effective := self.effective_samples) < min(_FEW_EFFECTIVE, len(self.weights) / 2):
            yield Problem(
                f"the evidence leaves the weight of only {effective:.3g} samples, so the estimates "
                "and their errors are rough; raise --samples",
                severity="warning",
            )
        elif (decisive := self._decisive_samples()) < min(_FEW_EFFECTIVE, len(self.weights)) / 10:
            yield Problem(
                f"at this risk tolerance the worst {decisive:.0f} of the samples decide the "
                "certain equivalents, so values of information and their errors are rough",
                severity="warning",
            )
        parameters = self.study.compiled.diagram.parameters
        yield from left_alone(p for p in parameters if p.distribution)
        if self.draws.doubt:
            yield Problem(self.draws.doubt, severity="warning")


def draw(
    compiled: Compiled, question: Scenarios, count: int, seed: int, workers: Workers, budget: Budget
) -> Draws:
    """Sample the parameters' distributions and the Dirichlet rows, but for what the question sets.

    The same seed gives an input the same samples, whatever is asked of them.
    """
    if count < 2 or seed < 0:
        raise QuestionError("there must be at least 2 samples, and the seed cannot be negative")
    diagram = compiled.diagram
    sampler = Sampler(question, tuple(uncertain_inputs(diagram, question)))
    if not sampler.inputs:
        besides = " but what is set" * any(uncertain_inputs(diagram, Scenarios()))
        raise QuestionError(
            f"nothing is uncertain{besides}: give a parameter a "
            "distribution, as in `param p = 0.3 ~ beta(3, 7)`, or make a row a dirichlet(...)"
        )
    alternatives = max((len(node.states) for node in diagram.decisions), default=0)
    if 8 * count * (2 * sampler.width + 4 * alternatives + 20) > budget.memory:
        raise TooLargeError("so many samples do not fit in --max-memory")
    study, doubt = Study(compiled, sampler, replace(budget, progress=None)), ""
    used = sources(diagram, [] if diagram.risk_tolerance is None else [diagram.risk_tolerance])
    if names := [name for name in sampler.labels if name in used]:
        doubt = (
            f"the risk tolerance depends on {', '.join(names)}, so the samples have no common "
            f"scale for a baseline or a value of information; fix it with --set {names[0]}=VALUE"
        )
    elif diagram.risk_averse:
        values = parameter_values(diagram, question.settings)
        study = replace(study, attitude=RiskAttitude.of(diagram, values))
    return Draws(study, sampler.draw(count, seed), seed, workers, budget, doubt)


def simulate(draws: Draws, choices: bool = True) -> Simulation:
    """Solve each sample: by one payoff table where a single decision is open.

    Without `choices`, it may not tell which alternatives are best.
    """
    study, arguments = draws.study, (draws.samples, draws.workers, draws.budget)
    if (plan := draws.tabulator()) is None:
        return Simulation(draws, solve_samples(study, *arguments, choices))
    (payoffs,), valid = tabulate_samples(study, plan, *arguments)
    return Simulation(draws, Solved.of(payoffs, valid, study.sampler.question), plan)
