"""Probabilistic sensitivity analysis: the model solved for samples of its uncertain inputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from idcirc.analysis.psa.baseline import BaselineRule
from idcirc.analysis.psa.evppi import PartialValue, partial_values
from idcirc.analysis.psa.per_sample import Exclusion
from idcirc.analysis.psa.sampling import Sampler
from idcirc.analysis.psa.simulation import DEFAULT_SAMPLES, Simulation, draw, simulate
from idcirc.analysis.psa.statistics import Estimate, deviation, mean, quantiles
from idcirc.analysis.psa.winners import SituationShares, Tie
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Model
from idcirc.display import Displayable
from idcirc.engine.optimum import require_utility
from idcirc.engine.question import Likelihoods, Settings, States, restructured, to_scenario
from idcirc.errors import Problem, QuestionError
from idcirc.model.expression import Floats
from idcirc.parallel.workers import Workers

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True)
class Baseline:
    """The best single policy while the inputs are uncertain."""

    value: Estimate
    method: Literal["pooled", "improved"]
    proved: bool  # that no policy is better on these samples
    gain_over_means: Estimate | None  # over the policy that is optimal at the inputs' means
    rules: tuple[BaselineRule, ...]
    truncated: bool  # if so, there are more rules


@dataclass(frozen=True, eq=False)
class Uncertainty(Displayable):
    """If `risk_averse`, values are certain equivalents."""

    samples: int
    seed: int
    inputs: Mapping[str, str]  # each one's distribution
    excluded: tuple[Exclusion, ...]
    effective_samples: float  # fewer than are used, where evidence weights them
    mean: Estimate  # of the MEU, like `sd` and `quantiles`
    sd: Estimate
    quantiles: Mapping[float, Estimate]
    decision: str | None  # the first that is open
    best: Mapping[str, Estimate]  # how often each of its alternatives is best; tied ones share
    baseline: Baseline | None  # None, like `evpi`, if the risk tolerance is uncertain
    evpi: Estimate | None
    evppi: tuple[PartialValue, ...]  # the greatest first
    exact: bool  # if not, some samples' policies are only the best that a search found
    risk_averse: bool
    warnings: tuple[Problem, ...]
    # For each sample that is used:
    draws: Mapping[str, Floats] = field(repr=False)
    meus: Floats = field(repr=False)
    weights: Floats = field(repr=False)
    upper_bound: float | None = None  # on the samples' mean MEU, unless all of them are exact
    best_by_situation: tuple[SituationShares, ...] = ()  # if the decision observes anything
    ties: tuple[Tie, ...] = ()
    # The columns of --draws, with an entry for each sample that is used.
    by_sample: Mapping[str, Floats] = field(default_factory=dict, repr=False)


def psa(
    model: Model,
    *,
    evidence: States | None = None,
    likelihood: Likelihoods | None = None,
    forbid: States | None = None,
    params: Settings | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
    evppi: bool = False,
    outer: int | None = None,
    inner: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    budget: Budget | None = None,
) -> Uncertainty:
    """Sample the parameters' distributions and the Dirichlet rows. `params` are held fixed.

    With `evppi`, each input's value comes from a regression on the samples, where one decision is
    open. Otherwise, or if either number is given, it comes from `outer` samples of the input
    (1,000), each with `inner` of the rest (200).
    """
    compiled, budget = require_utility(restructured(model, params)), budget or Budget()
    workers = Workers(jobs, scheduler)
    if any(size is not None and size < 2 for size in (outer, inner)):
        raise QuestionError("there must be at least 2 outer and 2 inner samples")
    question = to_scenario(compiled.diagram, evidence, likelihood, forbid, params)
    draws = draw(compiled, question, samples, seed, workers, budget)
    if draws.doubt and evppi:
        raise QuestionError(draws.doubt)
    return summarise(simulate(draws), evppi, outer, inner)


def summarise(
    simulation: Simulation, evppi: bool = False, outer: int | None = None, inner: int | None = None
) -> Uncertainty:
    """All that `psa` says, from samples that are already solved."""
    draws, solved, sampler = simulation.draws, simulation.solved, simulation.study.sampler
    meus, weights, winners, bound = solved.meu, simulation.weights, solved.winners, None
    partial: list[PartialValue] = []
    if evppi:
        groups = {name: range(own.start, own.stop) for name, own in sampler.by_name.items()}
        partial += partial_values(simulation, groups, outer, inner, not (outer or inner))
    if solved.upper_bound is not None:
        bound = mean(np.fmax(meus, solved.upper_bound), weights).value
    return Uncertainty(
        len(draws.samples), draws.seed, dict(_distributions(sampler)), solved.valid.excluded,
        simulation.effective_samples, mean(meus, weights).estimate, deviation(meus, weights),
        quantiles(meus, weights, LEVELS), winners.decision.name if winners else None,
        winners.best(weights) if winners else {}, None if draws.doubt else _baseline(simulation),
        None if draws.doubt else simulation.evpi.estimate,
        tuple(sorted(partial, key=lambda found: -found.value)), simulation.exact,
        simulation.study.compiled.diagram.risk_averse, tuple(simulation.warnings()),
        dict(sampler.named(solved.valid.samples)), meus, weights, bound,
        tuple(winners.by_situation(weights)) if winners else (),
        tuple(winners.ties(weights)) if winners else (),
        simulation.by_sample(dict(_results(simulation))),
    )  # fmt: skip


def _baseline(simulation: Simulation) -> Baseline:
    baseline, gain = simulation.baseline, None
    if (theirs := baseline.rival(simulation.solved.valid.samples.mean(axis=0))) is not None:
        loss = simulation.gain(theirs).estimate
        gain = Estimate(0.0 - loss.value, loss.error)
    rules, truncated = baseline.rules()
    method: Literal["pooled", "improved"] = "pooled" if baseline.pooled else "improved"
    value = simulation.value.estimate
    return Baseline(value, method, simulation.proved, gain, tuple(rules), truncated)


def _distributions(sampler: Sampler) -> Iterator[tuple[str, str]]:
    for uncertain in sampler.inputs:
        family, arguments = uncertain.distribution
        yield uncertain.name, f"{family}({', '.join(f'{a:.15g}' for a in arguments)})"


def _results(simulation: Simulation) -> Iterator[tuple[str, Floats]]:
    solved = simulation.solved
    yield "meu", solved.meu
    if not simulation.draws.doubt:
        yield "baseline", simulation.baseline.values
    if solved.payoffs and not solved.payoffs.informed:
        for state, values in solved.payoffs.by_alternative().items():
            yield f"value_{state}", values
    if winners := solved.winners:
        never = np.zeros(len(solved.meu))
        never.setflags(write=False)  # many columns may share it
        for state, share in winners.by_alternative(winners.wins.shares, never).items():
            yield f"best_{state}", share
