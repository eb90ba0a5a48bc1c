"""The best single policy for a group of samples: the one to follow while they are uncertain.

Groups are arrays by group, sample and column.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idcirc.analysis.psa.sampling import Sampler
from idcirc.analysis.psa.statistics import normalised
from idcirc.circuit.blocks import Array, Circuit, Key, size_of
from idcirc.circuit.budget import Budget
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.compiler.network import Conditional
from idcirc.compiler.policy.circuits import following, forgetful_network
from idcirc.compiler.pooled import PRIOR, pooled_circuit
from idcirc.engine.cost import runs, work_of
from idcirc.engine.evaluate import evaluate, valid_scenarios
from idcirc.engine.policy.evaluation import evaluate_policies, policy_values
from idcirc.engine.policy.space import PolicySpace
from idcirc.engine.policy.updating import single_policy_updating
from idcirc.engine.programs import cached, observed
from idcirc.engine.runner import Runner
from idcirc.errors import TooLargeError
from idcirc.model.expression import Floats
from idcirc.model.risk_attitude import NEUTRAL, RiskAttitude

_WORK_PER_ENTRY = 4000  # what an entry of a pooled policy counts for, against the limit on work
_COPIES = 4  # of the sampled tables, while they are checked and laid out
_STARTS = 3  # samples whose own optimal policies are improved, besides that at the means
_IMPROVING_WORK, _FEWEST = 3e9, 64  # spent on one group, but on no fewer samples than this
_FEW_SITUATIONS = 2**16


@dataclass(frozen=True, eq=False)
class Study:
    """The model, sampler and budget that every part of the analysis, and each worker, needs."""

    compiled: Compiled
    sampler: Sampler
    budget: Budget
    attitude: RiskAttitude = NEUTRAL
    # What decisions must be free to use, even if it is of no use where the inputs are known.
    must_observe: Mapping[str, Collection[str]] = field(default_factory=dict)

    @cached_property
    def runner(self) -> Runner:
        return Runner(self.compiled, self.sampler.template, self.budget)

    def scenarios(self, groups: Floats) -> tuple[Scenarios, Array]:
        """Return a scenario for each sample of each group, and the number of its group."""
        samples = groups.reshape(-1, groups.shape[-1])
        return self.sampler.scenarios(samples), np.arange(len(samples)) // groups.shape[1]

    def score(self, space: PolicySpace, policies: Array, groups: Floats) -> tuple[Floats, Floats]:
        """Return the value of each group's policy and the log weight, by group and sample."""
        scenarios, group = self.scenarios(groups)
        values, logs = policy_values(space, policies, scenarios, self.budget, group)
        logs = np.where(np.isfinite(values), logs, -np.inf)
        return values.reshape(groups.shape[:2]), logs.reshape(groups.shape[:2])

    def log_prior(self, groups: Floats) -> Floats:
        """Return 0 for each valid sample of each group, and minus infinity for the others."""
        leaves = Leaves(self.compiled.diagram, self.scenarios(groups)[0])
        valid = np.isfinite(leaves.magnitude) & valid_scenarios(leaves)  # that checks the utilities
        return np.where(valid, 0.0, -np.inf).reshape(groups.shape[:2])

    def worth(self, space: PolicySpace, policies: Array, groups: Floats) -> Floats:
        """Return the value of each group's policy over all of the group's samples."""
        values, logs = self.score(space, policies, groups)
        return self.attitude.certain_equivalent(values, normalised(logs))

    @cached_property
    def varying(self) -> dict[Key, int]:
        """The leaves that differ by sample, with their sizes."""
        network = self.compiled.network
        leaves = Leaves(network.diagram, self.sampler.template)
        scopes = {key: scope for scope, key in network.utilities}
        for variable, table in network.tables.items():
            if isinstance(table, Conditional):
                scopes[table.key] = network.family(variable)
        sizes = {key: size_of(scope, network.sizes) for key, scope in scopes.items()}
        return {key: size for key, size in sizes.items() if leaves(key).size != size}

    @cached_property
    def entries(self) -> int:
        """Count the numbers that one sample takes in memory, with the tables that it changes."""
        tables = [n.table for n in self.compiled.diagram.nodes if n.table and n.table.varying_rows]
        written = sum(table.values.size for table in tables)
        return self.sampler.width + written + sum(self.varying.values())


@dataclass(frozen=True, eq=False)
class Pooling:
    """Finds the best single policy exactly, by treating the sample as a hidden variable."""

    space: PolicySpace
    circuit: Circuit

    @staticmethod
    def plan(study: Study, samples: int) -> Pooling | None:
        """Compile the pooled diagram, or return None if it is insoluble or over the budget."""
        compiled, budget, network = study.compiled, study.budget, study.compiled.network
        if samples * study.entries * 8 * _COPIES > budget.memory:
            return None
        names = observed(compiled, study.sampler.question)

        def make() -> Pooling | None:
            cover, most = set(network.numbers(names)), budget.max_work / _WORK_PER_ENTRY
            circuit = pooled_circuit(network, study.varying, samples, cover, most, compiled.effort)
            if circuit is None or work_of(circuit) > budget.max_work:
                return None
            scopes = {d: circuit.scope(keys.choice(network.name(d))) for d in network.decisions}
            return Pooling(PolicySpace(following(network, scopes), names, compiled.effort), circuit)

        key = "pooled", frozenset(study.varying), samples, names, budget.max_work
        return cached(compiled, key, make)  # `cea` asks for it at each willingness to pay

    def work(self, samples: int) -> float:
        return work_of(self.circuit)

    def best(self, study: Study, groups: Floats, start: Array | None = None) -> Array:
        space, question = self.space, study.sampler.question
        wanted, found = {name: keys.choice(name) for name in space.parts}, []
        for run in runs(len(groups), max(1, int(study.budget.max_work / work_of(self.circuit)))):
            leaves = _PooledLeaves(study, groups[run])
            values = evaluate(self.circuit, wanted.values(), leaves, study.budget)
            choices = {name: values[key] for name, key in wanted.items()}
            found.append(space.completed(space.flat(choices, run.stop - run.start), question))
        return np.concatenate(found)


class _PooledLeaves(Leaves):
    """A scenario for each group, whose samples lie along the hidden variable."""

    def __init__(self, study: Study, groups: Floats) -> None:
        diagram, sampler = study.compiled.diagram, study.sampler
        self._sampled = Leaves(diagram, sampler.scenarios(groups.reshape(-1, groups.shape[-1])))
        self._varying, self._shape = study.varying, groups.shape[:2]
        self.magnitude = np.asarray(self._sampled.magnitude.max())  # this checks the utilities too
        self.tie_floor = np.asarray(self._sampled.tie_floor.min())
        self.log_least_mass = self._sampled.log_least_mass.min() - np.log(groups.shape[1])
        super().__init__(diagram, replace(sampler.question, count=len(groups)))

    def __call__(self, key: Key) -> Array:
        if key == PRIOR:
            valid = valid_scenarios(self._sampled).reshape(self._shape)
            return normalised(np.where(valid, 0.0, -np.inf))
        return self._sampled(key) if key in self._varying else super().__call__(key)


@dataclass(frozen=True, eq=False)
class Improving:
    """Finds a good single policy by single-policy updating from several starts. It is inexact."""

    space: PolicySpace

    @staticmethod
    def plan(study: Study) -> Improving:
        space = PolicySpace.of(study.compiled, study.runner.program)
        if study.compiled.diagram.memory == "limited":  # what is not requisite may now matter
            network = forgetful_network(study.compiled.network)
            sizes = (size_of(network.parents[d], network.sizes) for d in network.decisions)
            if sum(sizes) <= _FEW_SITUATIONS:
                space = replace(space, network=network)
        if study.must_observe:
            network = study.compiled.network
            if len(space.network.sizes) > len(network.sizes):
                raise TooLargeError("the policies that use this information are too many to search")
            scopes = {d: set(space.network.parents[d]) for d in network.decisions}
            for name, seen in study.must_observe.items():
                scopes[network.number[name]].update(network.numbers(seen))
            wider = following(network, {d: tuple(sorted(own)) for d, own in scopes.items()})
            space = replace(space, network=wider)
        return Improving(space)

    def work(self, samples: int) -> float:
        """Estimate the work for a group of this many samples, if two passes are enough."""
        sweeps = (_STARTS + 1) * (2 * len(self.space.parts) + 1)
        return samples * sweeps * work_of(self.space.rules)

    def best(self, study: Study, groups: Floats, start: Array | None = None) -> Array:
        """Return a policy for each group. A `start` replaces the single samples' policies."""
        most = min(_IMPROVING_WORK, study.budget.max_work) / self.work(1)
        few = groups[:, : max(_FEWEST, int(most))]
        starts = [self._optimal(study, groups.mean(axis=1))]
        if start is None:
            starts += (self._optimal(study, s) for s in groups.swapaxes(0, 1)[:_STARTS])
        else:
            starts.append(np.repeat(start, len(groups), axis=0))
        starts = list({policies.tobytes(): policies for policies in starts}.values())
        weights = normalised(study.score(self.space, starts[0], few)[1])
        objective = _ValueOverSamples(study, self.space, few, weights)
        improved = [single_policy_updating(objective, own, self.space.owner) for own in starts]
        # Judged on all the samples, a start may beat what a few of them made of it.
        found = np.array(list({p.tobytes(): p for p in (*improved, *starts)}.values()))
        if len(found) == 1:
            return np.asarray(found[0])
        values = [study.worth(self.space, policies, groups) for policies in found]
        return np.asarray(found[np.argmax(values, axis=0), np.arange(len(groups))])

    def _optimal(self, study: Study, samples: Floats) -> Array:
        found = study.runner.map(self.space.adopted, study.sampler.scenarios(samples), True)
        policies = np.concatenate([policies for _, policies in found])
        return self.space.completed(policies, study.sampler.question)


class _ValueOverSamples(NamedTuple):
    """The objective of single-policy updating, with one policy for each group."""

    study: Study
    space: PolicySpace
    groups: Floats
    weights: Floats

    def replies(self, which: Array, policies: Array) -> Array:
        replies, question = policies.copy(), self.study.sampler.question
        for name, expected in self._expected(which, policies).items():
            own = replies[:, self.space.parts[name]]
            expected = np.where(self.space.available(name, question), expected, -np.inf)
            now = np.take_along_axis(expected, own[..., None].astype(np.intp), axis=-1)[..., 0]
            best = expected.max(axis=-1)
            better = (best > now) & ~np.isclose(best, now, 1e-11, 0.0)
            own[better] = expected.argmax(axis=-1)[better]
        return replies

    def no_worse(self, which: Array, policies: Array, others: Array) -> Array:
        groups = self.groups[which]
        ours, theirs = (self.study.worth(self.space, p, groups) for p in (policies, others))
        return ours > theirs  # an equal step could be undone by the next

    def _expected(self, which: Array, policies: Array) -> dict[str, Floats]:
        """Return the value over each group's samples, by group, situation and alternative."""
        study, weights = self.study, self.weights[which].ravel()
        scenarios, group = study.scenarios(self.groups[which])
        totals: dict[str, Floats] = {}  # the value so far, and then its weight
        for found in evaluate_policies(self.space, policies, scenarios, study.budget, group):
            own, starts = np.unique(group[found.run], return_index=True)
            for name, expected in found.expected.items():
                mass = weights[found.run, None, None] * found.chances[name]
                value = study.attitude.by_group(expected, mass, starts)
                fresh = value, np.add.reduceat(mass, starts)
                total = totals.setdefault(name, np.zeros((2, len(which), *mass.shape[1:])))
                values, masses = np.stack([total[:, own], fresh], axis=-1)
                total[:, own] = study.attitude.certain_equivalent(values, masses), masses.sum(-1)
        return {name: total[0] for name, total in totals.items()}
