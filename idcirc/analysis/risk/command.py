"""Risk profiles: how the total utility is spread, under a policy and under its alternatives."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from idcirc.analysis.answer import Answer, answer_of, warned
from idcirc.analysis.risk.distribution import outcomes, outcomes_held
from idcirc.analysis.risk.moments import Moments, exact_moments
from idcirc.analysis.risk.walk import Outcomes
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled, Model
from idcirc.engine.cost import overhead_of
from idcirc.engine.evaluate import is_far_from_neutral
from idcirc.engine.implied_decisions import stranded
from idcirc.engine.optimum import Optimum, first_open, optimise, require_utility
from idcirc.engine.policy.alternatives import (
    comparable_at_once,
    fewest_compared,
    held_to,
    held_values,
    keeps_later_choices,
    omissions,
    worth_comparing,
)
from idcirc.engine.policy.fixed import fix_policy, optimum_under
from idcirc.engine.question import Likelihoods, Settings, States, restructured, to_scenario
from idcirc.errors import QuestionError, TooLargeError
from idcirc.formats.policy_file import Policy, PolicyLike, as_policy
from idcirc.model.diagram import Node

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_SAMPLED = 1000  # distinct outcomes; more are listed in so many bins
_FEW_EFFECTIVE = 1000
_BYTES_PER_PROFILE, _BYTES_PER_OUTCOME = 1000, 200
_SOLVING = 0.2  # of the progress
_TOGETHER = 16  # policies whose moments share a sweep
_LARGEST = 1e300  # total utility that is safe from overflow


@dataclass(frozen=True)
class Outcome:
    utility: float
    probability: float


@dataclass(frozen=True, eq=False)
class Profile:
    value: float  # what the policy is chosen by: the mean, or the certain equivalent
    mean: float
    variance: float
    sd: float
    quantiles: Mapping[float, float]  # the least outcome with so much probability at or below it
    cvar: float  # the mean of the worst `level` of the outcomes
    outcomes: tuple[Outcome, ...]  # the best first
    sampled: bool  # if so, `outcomes`, `quantiles` and `cvar` are estimates,
    moments_sampled: bool  # and if so, `mean`, `variance` and `sd` too
    effective_samples: float | None


@dataclass(frozen=True, eq=False)
class Risk(Profile, Answer):
    level: float
    decision: str | None  # the first that is open
    alternatives: Mapping[str, Profile]  # if that decision is held to each, and the rest adapts


def risk(
    model: Model,
    *,
    evidence: States | None = None,
    likelihood: Likelihoods | None = None,
    forbid: States | None = None,
    params: Settings | None = None,
    policy: PolicyLike | None = None,
    level: float = 0.05,
    samples: int = 100_000,
    seed: int = 0,
    budget: Budget | None = None,
) -> Risk:
    """Return the distribution of the total utility under the optimal (or the given) policy.

    `level` is the share of the worst outcomes that CVaR averages. `samples` and `seed` apply only
    where the outcomes are too many to list.
    """
    compiled, budget = require_utility(restructured(model, params)), budget or Budget()
    if not 0 < level <= 1:
        raise QuestionError(f"the level must be above 0 and at most 1, not {level:g}")
    if samples < 2 or seed < 0:
        raise QuestionError("there must be at least 2 samples, and the seed cannot be negative")
    scenario = to_scenario(compiled.diagram, evidence, likelihood, forbid, params)
    optimum = optimum_under(compiled, policy, scenario, budget.part(0.0, _SOLVING), choices=True)
    node = first_open(optimum)
    optimum = replace(optimum, budget=replace(budget, progress=None))
    node = None if optimum.compiled.policy_graph else node  # a graph knows only its own choices
    count = 1 + (fewest_compared(node) if node else 0)  # of profiles, which share the work equally
    own = budget.part(_SOLVING, middle := _SOLVING + (1 - _SOLVING) / count)
    found = outcomes(optimum, samples, seed, replace(own, max_work=budget.max_work / count))
    answer = answer_of(optimum, evidence)
    lottery = _Lottery(None, optimum, optimum, found)
    compared: Sequence[int] = ()
    if node:
        free = compiled if policy is None else fix_policy(compiled, _without(policy, node))
        comparison = _Profiler(free, lottery, node, level, samples, seed, budget.part(middle, 1))
        compared, profiles = comparison.profiles(policy is None)
        answer = replace(answer, exact=answer.exact and comparison.exact)
        main = profiles[None]
        alternatives = {node.states[at]: profiles[at] for at in compared if at in profiles}
    else:
        (moments,) = exact_moments([optimum], None) if lottery.sampled else [None]
        main, alternatives = _profile(found, float(optimum.meu[0]), level, moments), {}
    answer = replace(answer, warnings=(*answer.warnings, *omissions(node, compared)))
    effective = min(p.effective_samples or np.inf for p in (main, *alternatives.values()))
    if effective < min(_FEW_EFFECTIVE, samples / 2):
        rough = f"the evidence leaves the weight of only {effective:.3g} samples; raise --samples"
        answer = warned(answer, rough)
    return Risk(
        **vars(answer),
        **vars(main),
        level=level,
        decision=node.name if node else None,
        alternatives=alternatives,
    )


def _without(policy: PolicyLike, node: Node) -> Policy:
    return Policy({name: own for name, own in as_policy(policy).rules.items() if name != node.name})


def _only_choice(optimum: Optimum, node: Node) -> int | None:
    """Return the alternative that the policy takes in every situation, if there is one."""
    choices = optimum.choices[node.name]
    taken = int(choices.max())
    return taken if (choices == taken).all(where=choices >= 0) else None


class _Lottery(NamedTuple):
    """The outcomes of one policy."""

    alternative: int | None  # that the decision is held to, if this is not the main policy
    source: Optimum  # whose choices the other decisions make
    policy: Optimum  # the source itself, or a copy in which only that decision's choices differ
    found: Outcomes

    @property
    def sampled(self) -> bool:
        return self.found.effective_samples is not None


@dataclass
class _Profiler:
    """Finds the profile of each alternative that is available in every situation."""

    compiled: Compiled  # with no given rules for the decision
    main: _Lottery
    node: Node
    level: float
    samples: int
    seed: int
    budget: Budget
    exact: bool = True  # whether all the policies so far are proved optimal

    def profiles(self, optimal: bool) -> tuple[Sequence[int], dict[int | None, Profile]]:
        """Return the alternatives compared, and their profiles with the main one's under None.

        If the main policy is `optimal`, its profile serves again for the alternative that it takes.
        """
        main, base, node, budget = self.main, self.main.source, self.node, self.budget
        free, work, values = self._free(optimal), main.found.work, None
        if free and not main.sampled and comparable_at_once(free, node):
            with suppress(TooLargeError):
                values = held_values(free, node)
        if values is None:
            work += base.backend.work(base.program) + overhead_of(base.program.circuit)
        listed = min(len(main.found.utilities), _MOST_SAMPLED if main.sampled else inf)
        memory = _BYTES_PER_PROFILE + _BYTES_PER_OUTCOME * listed
        left = compared = worth_comparing(node, [free or base], work, memory, budget)
        found: dict[int | None, Profile] = {}
        if free and values is not None:
            left = [at for at in compared if np.isfinite(values[at])]
            together = outcomes_held(free, node.name, np.array(left, np.intp), budget)
            for at, own in zip(left, together, strict=False):
                found[at] = _profile(own, float(values[at]), self.level)
                budget.report(len(found) / len(left))
            budget, left = budget.part(len(found) / max(len(left), 1), 1), left[len(found) :]
        taken = _only_choice(base, node) if optimal and base.exact else None
        same = taken is not None and taken in left
        others = [at for at in left if at != taken]
        share = replace(budget, max_work=budget.max_work / (1 + len(compared)))
        lotteries = chain([main], self._lotteries(free, others, share))
        for _, alike in groupby(lotteries, key=lambda lottery: lottery.source):
            while batch := list(islice(alike, _TOGETHER)):
                found.update(self._summed_up(batch))
        return compared, (found | {taken: found[None]}) if same else found

    def _free(self, optimal: bool) -> Optimum | None:
        """Return an optimum whose later choices are best after every alternative, if one is."""
        free = self.main.source
        # Only solving again tells which alternative's total overflows.
        if not keeps_later_choices(free) or free.leaves().magnitude > _LARGEST:
            return None
        try:
            free = free if optimal else optimise(self.compiled, free.scenarios, free.budget, True)
        except TooLargeError:
            return None
        return free if keeps_later_choices(free) and not free.errors else None

    def _lotteries(
        self, free: Optimum | None, alternatives: Sequence[int], budget: Budget
    ) -> Iterator[_Lottery]:
        base = self.main.source
        for turn, (_, scenario) in enumerate(held_to(self.node, alternatives, base.scenarios)):
            source = free or optimise(self.compiled, scenario, base.budget, True)
            if source.errors or (free and any(stranded(self.compiled, scenario, base.budget))):
                continue
            self.exact &= source.exact
            held, name = source, self.node.name
            if free:
                own = np.full_like(free.choices[name], alternatives[turn])
                held = replace(free, scenarios=scenario, found={**free.choices, name: own})
            part = budget.part(turn / len(alternatives), (turn + 1) / len(alternatives))
            found = outcomes(held, self.samples, self.seed, part)
            yield _Lottery(alternatives[turn], source, held, found)

    def _summed_up(self, batch: Sequence[_Lottery]) -> Iterator[tuple[int | None, Profile]]:
        """Yield the profiles of lotteries that have one source."""
        exact = exact_moments([own.policy for own in batch if own.sampled], self.node.name)
        for lottery in batch:
            moments = next(exact) if lottery.sampled else None
            value = self._value(lottery, moments)
            yield lottery.alternative, _profile(lottery.found, value, self.level, moments)

    def _value(self, lottery: _Lottery, moments: Moments | None) -> float:
        """Return the lottery's certain equivalent. It is solved for only if nothing else tells."""
        policy, leaves, found = lottery.policy, lottery.source.leaves(), lottery.found
        if policy is lottery.source:
            return float(policy.meu[0])
        if not policy.diagram.risk_averse and (moments or not lottery.sampled):
            return moments[0] if moments else float(found.utilities @ found.probabilities)
        if lottery.sampled or is_far_from_neutral(leaves):  # outcomes too rare to list may count
            return float(optimise(self.compiled, policy.scenarios, policy.budget).meu[0])
        return float(leaves.risk_attitude.certain_equivalent(found.utilities, found.probabilities))


def _profile(
    found: Outcomes, value: float, level: float, moments: Moments | None = None
) -> Profile:
    """Sum up the outcomes, with exact `moments` if they are sampled."""
    utilities, probabilities, effective, _ = found
    mean = float(utilities @ probabilities)
    with np.errstate(over="ignore"):
        variance = float((utilities - mean) ** 2 @ probabilities)
    mean, variance = moments or (mean, variance)
    rough = effective is not None and not moments
    cumulative = probabilities.cumsum()
    places = np.searchsorted(cumulative, np.array(LEVELS) - 1e-12)
    tail = np.diff(np.minimum(cumulative, level), prepend=0.0)
    return Profile(
        value, mean, variance, sqrt(variance),
        dict(zip(LEVELS, utilities[places].tolist(), strict=True)),
        float(utilities @ (tail / tail.sum())), _listed(found), effective is not None, rough,
        effective,
    )  # fmt: skip


def _listed(found: Outcomes) -> tuple[Outcome, ...]:
    """List the outcomes, best first. Many sampled ones are merged into bins of equal width."""
    utilities, probabilities, effective, _ = found
    if effective is not None and len(utilities) > _MOST_SAMPLED:
        scaled = (utilities - utilities[0]) / np.ptp(utilities)
        bins = (scaled * (_MOST_SAMPLED - 1)).astype(np.intp)
        mass, moment = (np.bincount(bins, w) for w in (probabilities, probabilities * utilities))
        probabilities = mass[mass > 0].astype(float)
        utilities = moment[mass > 0] / probabilities
    return tuple(map(Outcome, utilities[::-1].tolist(), probabilities[::-1].tolist()))
