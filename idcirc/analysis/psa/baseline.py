"""The baseline: the best single policy while the inputs are uncertain, and its value by sample."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idcirc.analysis.psa.current_information import Improving, Pooling, Study
from idcirc.analysis.psa.per_sample import Valid
from idcirc.circuit.blocks import Array
from idcirc.engine.payoffs import Payoffs, Tabulator
from idcirc.engine.policy.evaluation import situation_probabilities
from idcirc.engine.policy.situations import likeliest
from idcirc.engine.policy.space import PolicySpace
from idcirc.errors import TooLargeError
from idcirc.model import graph
from idcirc.model.expression import Floats

_MOST_RULES = 200  # of a decision
_GRAPHS = 5  # samples whose own policy graphs are tried as the baseline


@dataclass(frozen=True)
class BaselineRule:
    decision: str
    when: Mapping[str, str]
    choose: str
    probability: float  # of the situation, over all the samples


@dataclass(frozen=True, eq=False)
class TabulatedPolicy:
    """With one open decision, the best single policy is read off the samples' payoff table."""

    study: Study
    valid: Valid
    plan: Tabulator
    payoffs: Payoffs
    pooled = True

    @cached_property
    def choice(self) -> Array:
        return self.payoffs.choice(self.valid.weights)

    @cached_property
    def values(self) -> Floats:
        return self.payoffs.under(self.choice)

    def rules(self) -> tuple[list[BaselineRule], bool]:
        """The rules, and whether there are more."""
        payoffs, question = self.payoffs, self.study.sampler.question
        probability = (payoffs.chance * self.valid.weights).sum(axis=1)
        probability /= probability.sum()
        listed, rules = set(likeliest(probability, _MOST_RULES).tolist()), []
        for name in graph.decision_order(self.study.compiled.diagram):
            states = self.study.compiled.diagram[name].states
            if name == payoffs.decision.name:
                rules += [
                    BaselineRule(
                        name, when, states[self.choice[at]], min(1.0, probability[at].item())
                    )
                    for at, when in enumerate(payoffs.situations)
                    if at in listed
                ]
            elif len(states) > 1:
                rules.append(BaselineRule(name, {}, states[question.weights[name].argmax()], 1.0))
        return rules, bool(len(listed) < np.count_nonzero(probability))

    def rival(self, sample: Floats) -> Floats | None:
        """By sample, the value of the policy that is optimal for this one, if it is valid."""
        found = self.plan.tabulate(self.study.sampler.scenarios(sample[None]), self.study.budget)
        return None if found.errors else self.payoffs.under(found.tables[0].choice(np.ones(1)))


@dataclass(frozen=True, eq=False)
class SolvedPolicy:
    """The best single policy for any number of decisions."""

    study: Study
    valid: Valid
    method: Pooling | Improving
    policy: Array

    @staticmethod
    def find(study: Study, valid: Valid) -> SolvedPolicy:
        if pooled := SolvedPolicy.by_pooling(study, valid):
            return pooled
        if study.runner.backend.graphs and not study.must_observe:
            return SolvedPolicy._among_graphs(study, valid)
        improving = Improving.plan(study)
        return SolvedPolicy(study, valid, improving, improving.best(study, valid.samples[None]))

    @staticmethod
    def by_pooling(study: Study, valid: Valid) -> SolvedPolicy | None:
        """The policy that is proved best, if that is within the budget."""
        with suppress(TooLargeError):
            if pooling := Pooling.plan(study, len(valid.samples)):
                return SolvedPolicy(study, valid, pooling, pooling.best(study, valid.samples[None]))
        return None

    @staticmethod
    def _among_graphs(study: Study, valid: Valid) -> SolvedPolicy:
        """The best on average of the graphs that are optimal at the means and at a few samples."""
        found, question = [], study.sampler.question
        for sample in (valid.samples.mean(axis=0), *valid.samples[:_GRAPHS]):
            optimum = study.runner.solve(study.sampler.scenarios(sample[None]), choices=True)
            if not optimum.errors:
                space = PolicySpace.of(study.compiled, optimum.program)
                policy = space.completed(space.flat(optimum.choices, 1), question)
                found.append(SolvedPolicy(study, valid, Improving(space), policy))
        return max(
            found,
            key=lambda own: study.attitude.certain_equivalent(own.values, valid.weights).item(),
        )

    @property
    def pooled(self) -> bool:
        return isinstance(self.method, Pooling)

    @cached_property
    def values(self) -> Floats:
        return self._score(self.method.space, self.policy)

    def rules(self) -> tuple[list[BaselineRule], bool]:
        """The rules, and whether there are more."""
        space, probability = self.method.space, np.zeros(self.policy.shape[1])
        scenarios = self.study.sampler.scenarios(self.valid.samples)
        for run, own in situation_probabilities(space, self.policy, scenarios, self.study.budget):
            probability += self.valid.weights[run] @ own
        rules = list(self._listed(probability))
        return rules, bool(len(rules) < np.count_nonzero(probability))

    def rival(self, sample: Floats) -> Floats | None:
        """By sample, the value of the policy that is optimal for this one, if it is valid."""
        study = self.study
        optimum = study.runner.solve(study.sampler.scenarios(sample[None]), choices=True)
        if optimum.errors:
            return None
        space = PolicySpace.of(study.compiled, optimum.program)
        policy = space.completed(space.flat(optimum.choices, 1), study.sampler.question)
        if self.method.space.agree(self.policy, space, policy).all():
            return self.values
        return self._score(space, policy)

    def _score(self, space: PolicySpace, policy: Array) -> Floats:
        return np.asarray(self.study.score(space, policy, self.valid.samples[None])[0][0])

    def _listed(self, probability: Floats) -> Iterator[BaselineRule]:
        space = self.method.space
        for name, part in space.parts.items():
            states = space.network.diagram[name].states
            listed = likeliest(probability[part], _MOST_RULES)
            for at, when in zip(listed + part.start, space.situations(name, listed), strict=False):
                chance = min(1.0, float(probability[at]))
                yield BaselineRule(name, when, states[self.policy[0, at]], chance)
