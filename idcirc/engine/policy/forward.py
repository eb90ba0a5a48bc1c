"""Rules and decision trees from a staged circuit's own sweep; see `compiler.policy.forward`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from idcirc.circuit.blocks import Array, Key, Scope, size_of
from idcirc.circuit.budget import CALL_COST, ENTRY_COST, Budget
from idcirc.circuit.sweep import sweep
from idcirc.compiler import keys
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.network import Factor, Network
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.policy.conditioning import MASS, TOTAL, Query, Sum, at_rows
from idcirc.compiler.policy.forward import ForwardPlan, ForwardStep, forward_plan, terms_by_decision
from idcirc.compiler.requisite import stages
from idcirc.engine.evaluate import is_far_from_neutral, is_nearly_neutral
from idcirc.engine.optimum import Optimum, policy_network
from idcirc.engine.policy.situations import Listing, likeliest
from idcirc.engine.programs import cached
from idcirc.model import graph

# The rules circuit passes over the whole policy network about this many times. The plan here is
# worth its Python if those passes cost more than this for each table of each decision's sum.
_PASSES, _PER_TABLE = 8, 12 * CALL_COST
_TO_PLAN = 3 * CALL_COST  # for each table: a sum that costs less is not worth a second plan
_LEAST = 2e7  # nanoseconds, below which the rules circuit is quick enough
_MOST_APART = 40  # terms of one sum that may be planned one by one
_DEEPEST = 64  # decisions that a tree is likely to reach
_SEMIRING = 2.5  # what a sum of several terms costs, in plain sums of products


def pays(compiled: Compiled, program: Program) -> bool:
    """Whether to list the program's rules in this way, and not from one circuit for them all."""
    network = compiled.network
    decisions = sum(network.sizes[decision] > 1 for decision in network.decisions)

    def cheaper() -> bool:
        closed, planner = policy_network(compiled, program), Planner(network.sizes)
        scopes = [scope for scope, _ in network.utilities]
        read = [*network.decisions, *network.numbers(program.cover)]
        tables = sorted(closed.ancestors([*read, *(v for scope in scopes for v in scope)]))
        whole = planner.plan(planner.pose([*map(closed.family, tables), *scopes], ())).cost
        return _PASSES * whole > _LEAST + _PER_TABLE * len(tables) * max(decisions / 2, 1)

    return cached(compiled, ("forward pays", program), cheaper)


def plan_for(compiled: Compiled, program: Program, observed: frozenset[str]) -> ForwardPlan:
    """Return the plan for questions with evidence on the `observed` variables."""

    def make() -> ForwardPlan:
        network = compiled.network
        surveyed = list(stages(network, set(network.numbers(program.cover))))
        closed = policy_network(compiled, program)
        return forward_plan(closed, program.circuit, surveyed, network.numbers(observed))

    return cached(compiled, ("forward", program, observed), make)


def listings(
    optimum: Optimum, values: Mapping[Key, Array], observes: Mapping[str, Collection[str]],
    most: int,
) -> Iterator[tuple[str, Listing]]:  # fmt: skip
    """List the `most` likeliest situations of each decision, given the plan's swept outputs."""
    lister = _ForwardPass(optimum, values, optimum.budget)
    for step in plan_for(optimum.compiled, optimum.program, optimum.observed).steps:
        if step.summary:
            lister.sum_out(Sum(lister.network, *step.summary))
        if (name := lister.network.name(step.decision)) in observes:
            yield name, lister.listing(step, lister.network.numbers(observes[name]), most)


class PathValues:
    """Values the paths of a decision tree. Each is the states of the first few variables met."""

    def __init__(self, optimum: Optimum, values: Mapping[Key, Array]) -> None:
        network, program = optimum.compiled.network, optimum.program
        budget = replace(optimum.budget, progress=None).metered("lower --max-nodes")
        self._pass, self._network = _ForwardPass(optimum, values, budget), optimum.network
        self._evidence = set(network.numbers(optimum.observed))
        # A stage's value stands for its terms only on paths that its decision knows all of.
        surveyed = list(stages(network, set(network.numbers(program.cover))))
        stand_ins = terms_by_decision(self._network, program.circuit, surveyed)
        self._stages = list(islice(stand_ins, _DEEPEST))
        self._knows = graph.knowledge(network.diagram)

    def __call__(self, states: Mapping[str, Array], *forced: str) -> tuple[Array, Array]:
        """Return the value and the mass, by path and by alternative of any `forced` decision."""
        network = self._network
        rows = {network.number[name]: column for name, column in states.items()}
        free, terms = network.numbers(forced), self._terms([*states, *forced])
        read = [*rows, *self._evidence, *(variable for scope, _ in terms for variable in scope)]
        above = graph.reachable(read, lambda v: () if v in free else network.parents[v])
        query = Query(sorted(above.difference(free)), self._evidence, terms, None)
        return self._pass.mean(query, rows, free)

    def _terms(self, names: Sequence[str]) -> Sequence[Factor]:
        """Return the terms at the first decision that knows or is each of the variables."""
        for decision, terms in self._stages:
            own = self._network.name(decision)
            if all(name == own or self._knows(own, name) for name in names):
                return terms
        return self._network.utilities


class _ForwardPass:
    def __init__(self, optimum: Optimum, values: Mapping[Key, Array], budget: Budget) -> None:
        self.network: Network = optimum.network
        self.budget = budget
        self.planner = Planner(self.network.sizes, optimum.compiled.effort)
        self.tables: dict[Key, Array] = {key: array[0] for key, array in values.items()}
        self.leaves = optimum.leaves()

    def sum_out(self, past: Sum) -> None:
        self.tables |= self._swept(past, [MASS, TOTAL])

    def listing(self, step: ForwardStep, observes: Scope, most: int) -> Listing:
        network, name = self.network, self.network.name(step.decision)
        axes = network.parents[step.decision]
        seen = tuple(variable for variable in axes if variable in observes)
        joint = self._probabilities(step)
        # The question may have made some of the circuit's observations irrelevant.
        spare = tuple(axis for axis, variable in enumerate(axes) if variable not in seen)
        states, probability = _likeliest(joint.sum(axis=spare) if spare else joint, most)
        rows, count = dict(zip(seen, states, strict=True)), len(probability)
        likeliest_member = at_rows(joint, axes, rows).reshape(count, -1).argmax(axis=1)
        choices = at_rows(self.tables[keys.choice(name)], axes, rows).reshape(count, -1)
        named = {network.name(variable): column for variable, column in rows.items()}
        choice = choices[np.arange(count), likeliest_member]
        return Listing(
            named, choice, probability, self.mean(step.expected, rows, (step.decision,))[0]
        )

    def _probabilities(self, step: ForwardStep) -> Array:
        if step.probability is None:
            return self.tables[keys.reach(self.network.name(step.decision))]
        axes = self.network.parents[step.decision]
        mass = self._swept(Sum(self.network, step.probability, axes), [MASS])[MASS]
        return np.asarray(mass / mass.sum())

    def mean(self, query: Query, rows: Mapping[int, Array], free: Scope) -> tuple[Array, Array]:
        """Return the value of the sum of the terms and the mass, by row and by `free` decision."""
        sums = [self._cheaper(query, rows, free)]
        # Where one sum is dear, each term with its own ancestors alone may cost less.
        risk_averse, together = self.network.diagram.risk_averse, self._cost(sums[0])
        if together > _PER_TABLE * len(query.tables) and not risk_averse:
            pieces = islice(query.by_term(self.network, rows), _MOST_APART + 1)
            apart = [self._cheaper(piece, rows, free) for piece in pieces]
            if len(apart) <= _MOST_APART and sum(map(self._cost, apart)) < _SEMIRING * together:
                sums = apart
        mass, total = np.ones(1), np.zeros(1)
        for own in sums:
            found = self._swept(own, [TOTAL, MASS] if own is sums[0] else [TOTAL])
            found = found if own.rows else {k: at_rows(a, own.keep, rows) for k, a in found.items()}
            mass, total = found.get(MASS, mass), total + found[TOTAL]
        return total if risk_averse else total / np.where(mass > 0, mass, np.inf), mass

    def _cheaper(self, query: Query, rows: Mapping[int, Array], free: Scope) -> Sum:
        """Condition on each row, unless one table for all situations costs less."""
        conditioned = Sum(self.network, query, free, rows)
        if not rows or self._cost(conditioned) < _TO_PLAN * len(query.tables):
            return conditioned
        return min(conditioned, Sum(self.network, query, (*rows, *free)), key=self._cost)

    def _cost(self, total: Sum) -> float:
        entries = min(size_of(total.keep, total.sizes), 2**200)
        return self.planner.plan(total.problem).cost + ENTRY_COST * entries

    def _swept(self, total: Sum, outputs: list[Key]) -> dict[Key, Array]:
        """Return the outputs, with their axes in the order of `keep`."""
        circuit = total.circuit(self.planner)
        if is_nearly_neutral(self.leaves):
            from idcirc.compiler.near_neutrality import near_neutral

            circuit = near_neutral(circuit)
        wide = TOTAL in outputs and bool(is_far_from_neutral(self.leaves))
        leaf = partial(total.values, whole=self._table)
        found = sweep(circuit, outputs, leaf, self.budget, wide=wide)
        return {
            key: found[key][0].transpose([*map(circuit.scope(key).index, total.keep)])
            for key in outputs
        }

    def _table(self, key: Key) -> Array:
        return self.tables[key] if key in self.tables else self.leaves(key)


def _likeliest(table: Array, most: int) -> tuple[list[Array], Array]:
    """Return the states along each axis of the `most` largest entries above 0, and the entries."""
    order = np.argsort(table.strides, kind="stable")[::-1]  # reading it as it lies saves a copy
    stored = table.transpose(order)
    listed = likeliest(flat := stored.reshape(-1), most)
    states = np.unravel_index(listed, stored.shape) if table.ndim else ()
    return [states[axis] for axis in np.argsort(order)], flat[listed]
