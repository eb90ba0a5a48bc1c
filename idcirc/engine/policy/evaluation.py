"""Policy evaluation: what policies are worth, overall and in each situation, in many scenarios."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import TIE, Array, Circuit, Key
from idcirc.circuit.budget import Budget
from idcirc.compiler import keys
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.engine.cost import SweepSize, chunks
from idcirc.engine.evaluate import evaluate, valid_scenarios
from idcirc.engine.policy.space import PolicySpace
from idcirc.model.expression import Floats

_MARGIN = 4  # times the solver's allowance for a tie, since these values are rounded otherwise


class PolicyEvaluation(NamedTuple):
    """The values of policies in a run of scenarios. Each array's first axis is the scenario."""

    run: slice
    scenarios: Scenarios
    choices: Array
    value: Floats
    floor: Floats  # of a tie
    chances: Mapping[str, Floats]  # for each decision, by situation and alternative
    expected: Mapping[str, Floats]
    probability: Floats  # of every decision's situations, laid out as a policy is,
    worth: Floats  # and the total expected utility there

    def slack(self, values: Floats) -> Floats:
        """Return how far a value may lie from each of these and still tie with it."""
        return _MARGIN * (TIE * abs(values) + self.floor.reshape(-1, *[1] * (values.ndim - 1)))


def tied_for_best(values: Floats, allowed: Array, floor: Floats) -> Array:
    """Tell which allowed alternatives, along the second axis, no other beats by more than a tie.

    `floor` is shaped like the values without that axis.
    """
    best = values.max(axis=1, where=allowed, initial=-np.inf)
    enough = best - _MARGIN * (TIE * abs(best) + floor)
    return np.asarray(allowed & (values >= enough[:, None]))


def sweep_policies(
    space: PolicySpace, circuit: tuple[Circuit, SweepSize], outputs: Iterable[Key],
    policies: Array, scenarios: Scenarios, budget: Budget, which: Array | None = None,
) -> Iterator[tuple[slice, Leaves, dict[Key, Array]]]:  # fmt: skip
    """Evaluate a policy circuit, and yield its outputs for each run of the scenarios.

    There is one policy for all scenarios, or one for each, or `which` gives each one's number.
    """
    for run, part in chunks(scenarios, circuit[1].width(budget)):
        own = space.tables(_for_run(policies, run, which))
        leaves = Leaves(space.network.diagram, replace(part, choices=own))
        yield run, leaves, evaluate(circuit[0], outputs, leaves, budget)


def policy_values(
    space: PolicySpace, policies: Array, scenarios: Scenarios, budget: Budget,
    which: Array | None = None,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Return each scenario's expected utility under its policy, and its log evidence probability.

    The logarithm is minus infinity where the evidence is impossible or a table is invalid.
    """
    values, logs = np.empty((2, scenarios.count))
    circuit, outputs = (space.values, space.values_size), [keys.MEU, keys.LOG_EVIDENCE]
    sweeps = sweep_policies(space, circuit, outputs, policies, scenarios, budget, which)
    for run, leaves, found in sweeps:
        logarithm = found[keys.LOG_EVIDENCE]
        possible = (found[keys.EVIDENCE] != 0) | (logarithm != 0)  # that of 0 is given as 0
        values[run] = found[keys.MEU]
        logs[run] = np.where(possible & valid_scenarios(leaves), logarithm, -np.inf)
    return values, logs


def evaluate_policies(
    space: PolicySpace, policies: Array, scenarios: Scenarios, budget: Budget,
    which: Array | None = None,
) -> Iterator[PolicyEvaluation]:  # fmt: skip
    """Evaluate the policies in each situation of each decision, a run of scenarios at a time."""
    circuit = space.rules, space.rules_size
    sweeps = sweep_policies(space, circuit, space.rules.outputs, policies, scenarios, budget, which)
    for run, leaves, found in sweeps:
        count = run.stop - run.start
        own = np.broadcast_to(_for_run(policies, run, which), (count, policies.shape[1]))
        chances, expected = space.by_alternative(found)
        probability, worth = np.empty((2, *own.shape))
        for name, part in space.parts.items():
            chosen = own[:, part, None].astype(np.intp)
            for table, taken in ((chances[name], probability), (expected[name], worth)):
                taken[:, part] = np.take_along_axis(table, chosen, axis=-1)[..., 0]
        probability[own < 0] = 0.0
        yield PolicyEvaluation(
            run, leaves.scenarios, own, found[keys.MEU], np.broadcast_to(leaves.tie_floor, count),
            chances, expected, probability, worth,
        )  # fmt: skip


def situation_probabilities(
    space: PolicySpace, policy: Array, scenarios: Scenarios, budget: Budget
) -> Iterator[tuple[slice, Floats]]:
    """Yield only the `probability` of `evaluate_policies`, for one policy that is complete."""
    circuit, outputs = (space.rules, space.rules_size), {n: keys.chance(n) for n in space.parts}
    for run, _, found in sweep_policies(
        space, circuit, outputs.values(), policy, scenarios, budget
    ):
        probability = np.empty((run.stop - run.start, policy.shape[1]))
        for (name, key), part in zip(outputs.items(), space.parts.values(), strict=True):
            chances = space.aligned(name, found[key], space.rules.scope(key))
            probability[:, part] = chances[:, np.arange(chances.shape[1]), policy[0, part]]
        yield run, probability


def compare_policies(
    space: PolicySpace, policies: Array, others: Array, scenarios: Scenarios, budget: Budget
) -> Iterator[tuple[slice, Floats, Array]]:
    """Yield each policy's gain over the other in the situations that both reach and differ in.

    A mask marks the gains that exceed a tie. Gains are conditional, so rare situations show too.
    """
    pairs = (evaluate_policies(space, p, scenarios, budget) for p in (policies, others))
    for own, other in zip(*pairs, strict=True):
        differ = (own.choices != other.choices) & (own.probability > 0) & (other.probability > 0)
        ours, theirs = own.worth, other.worth
        if not space.soluble:
            ours, theirs = own.value[:, None], other.value[:, None]
        gain = np.where(differ, ours - theirs, 0.0)
        yield own.run, gain, gain > own.slack(ours)


def _for_run(policies: Array, run: slice, which: Array | None) -> Array:
    return policies if len(policies) == 1 else policies[run if which is None else which[run]]
