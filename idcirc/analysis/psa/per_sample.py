"""Each sample's own optimum, in chunks and wherever the workers are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from idcirc.analysis.psa.current_information import Study
from idcirc.analysis.psa.statistics import normalised
from idcirc.analysis.psa.winners import Winners, Wins, best_alternatives, to_list
from idcirc.circuit.blocks import Array
from idcirc.circuit.budget import Budget
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.cost import afford
from idcirc.engine.optimum import Optimum, first_open
from idcirc.engine.payoffs import Payoffs, Tabulator
from idcirc.engine.policy.space import PolicySpace
from idcirc.engine.runner import Runner, ScenarioValues, gathered, subject_of, values_of
from idcirc.errors import Problem, QuestionError
from idcirc.model.expression import Floats
from idcirc.parallel.workers import Workers


@dataclass(frozen=True)
class Exclusion:
    count: int  # of the samples with such an error
    error: str  # the first one's


class Valid(NamedTuple):
    """The samples that have an answer."""

    which: Array | slice  # among those drawn
    samples: Floats
    weights: Floats  # by the probability of the evidence
    excluded: tuple[Exclusion, ...]
    warnings: tuple[Problem, ...]


class Solved(NamedTuple):
    """The arrays are for the valid samples."""

    valid: Valid
    meu: Floats
    winners: Winners | None  # None if no decision is open
    question: Scenarios  # with the decisions that the evidence implies
    payoffs: Payoffs | None = None  # where one decision is open
    upper_bound: Floats | None = None  # unless every MEU is proved; NaN for those that are

    @staticmethod
    def of(payoffs: Payoffs, valid: Valid, question: Scenarios) -> Solved:
        return Solved(valid, payoffs.best(), Winners.of(payoffs), question, payoffs)


class _Chunk(NamedTuple):
    values: ScenarioValues
    wins: Wins | None
    implied: Mapping[str, Floats]  # indicators


def tabulate_samples(
    study: Study, plan: Tabulator, samples: Floats, workers: Workers, budget: Budget
) -> tuple[Sequence[Payoffs], Valid]:
    """The payoff tables of the valid samples."""
    found = plan.tabulate(study.sampler.scenarios(samples), budget, workers)
    valid = _valid(samples, found.log_evidence, found.errors, found.warnings)
    return [table.take(valid.which) for table in found.tables], valid


def solve_samples(
    study: Study, samples: Floats, workers: Workers, budget: Budget, choices: bool = True
) -> Solved:
    """Solve the samples for any number of decisions. Without `choices`, there are no winners."""
    runner = Runner(study.compiled, study.sampler.template, budget)
    graphs = runner.backend.graphs  # whose situations differ by sample, so none is listed
    first = runner.solve(
        study.sampler.scenarios(samples[: 1 if graphs else 16]), choices, study.budget
    )
    afford(len(samples) * first.backend.work(first.program), budget, "lower --samples")
    decision, listed = first_open(first) if choices else None, np.arange(0)
    if decision and not graphs:
        listed = to_list(best_alternatives(first, decision.name)[0].mean(axis=1), len(samples))
    summary = partial(_summary, decision.name if decision else None, listed)
    found = list(runner.map(summary, study.sampler.scenarios(samples), choices, workers))
    chunks = [chunk for _, chunk in found]
    meu, logs, bounds, errors = gathered((run, chunk.values) for run, chunk in found)
    valid = _valid(samples, logs, errors, runner.warnings.values())
    weights = dict(study.sampler.question.weights)
    for name in first.implied:
        own = np.concatenate([chunk.implied[name] for chunk in chunks])[valid.which]
        if (own != own[0]).any():
            raise QuestionError(
                f"the evidence implies different choices of {name} in different samples; "
                f"say which was made with --evidence {name}=..."
            )
        weights[name] = own[0]
    winners = None
    if decision:
        wins = Wins.joined([chunk.wins for chunk in chunks if chunk.wins], valid.which)
        named = (
            ()
            if graphs
            else PolicySpace.of(study.compiled, runner.program).situations(decision.name, listed)
        )
        winners = Winners(decision, list(named), wins)
    question = replace(study.sampler.question, weights=weights)
    upper_bound = None if runner.exact else bounds[valid.which]
    return Solved(valid, meu[valid.which], winners, question, upper_bound=upper_bound)


def _summary(decision: str | None, listed: Array, optimum: Optimum) -> _Chunk:
    count, implied = len(optimum.meu), {}
    for name in optimum.implied:
        weights = np.atleast_2d(optimum.scenarios.weights.get(name, 1.0))
        implied[name] = np.broadcast_to(weights, (count, weights.shape[1]))
    wins = Wins.of(*_best(optimum, decision), listed) if decision else None
    return _Chunk(values_of(optimum), wins, implied)


def _best(optimum: Optimum, decision: str) -> tuple[Floats, Array]:
    """As `best_alternatives`. A policy graph knows no ties, so its own choices count as best."""
    if (controller := optimum.controller) is None:
        return best_alternatives(optimum, decision)
    count = len(optimum.diagram[decision].states)
    shares = np.zeros(count) if optimum.errors else controller.shares(decision)
    return shares[:, None], np.eye(count, dtype=bool)[..., None]


def _valid(
    samples: Floats, logs: Floats, errors: Mapping[int, Problem], warnings: Iterable[Problem]
) -> Valid:
    if len(samples) - len(errors) < 2:
        problem = next(iter(errors.values()))
        message = f"{len(errors):,} of the {len(samples):,} samples have no answer"
        raise QuestionError(f"{message}: {problem.message}", problem.place)
    which = np.delete(np.arange(len(samples)), list(errors)) if errors else slice(None)
    excluded, said = [], [*warnings]
    for count, problem in _kinds(errors.values()):
        excluded.append(Exclusion(count, problem.message))
        message = f"{count:,} of the {len(samples):,} samples are left out; the first"
        said.append(Problem(f"{message}: {problem.message}", problem.place, "warning"))
    return Valid(which, samples[which], normalised(logs[which]), tuple(excluded), tuple(said))


def _kinds(problems: Collection[Problem]) -> Iterator[tuple[int, Problem]]:
    """For each subject, how many problems there are, and the first."""
    counts = Counter(map(subject_of, problems))
    for problem in problems:
        if count := counts.pop(subject_of(problem), 0):
            yield count, problem
