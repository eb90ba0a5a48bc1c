"""A plan for listing a staged circuit's rules, at about the price of its value.

A rule needs its situation's probability, and each alternative's total expected utility there.

- The derivative of the MEU by a stage's maximised table is the probability of each situation, so
  the circuit's own downward sweep gives those. Under risk aversion it is not, and each decision
  takes a sum over the ancestors of its observations.
- A stage already values the alternatives by the terms downstream of its decision. The other terms
  are needed only in the few situations that are listed, where conditioning makes them cheap.
- Where a decision's observations separate the past from the future, as in a Markov decision
  process, the past is summed out once for all later decisions.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from idcirc.circuit.blocks import Circuit, Key, Scope, size_of
from idcirc.circuit.builder import Builder
from idcirc.circuit.derivatives import derivatives
from idcirc.compiler import keys
from idcirc.compiler.network import Factor, Network
from idcirc.compiler.policy.conditioning import Query
from idcirc.compiler.requisite import Stage
from idcirc.model.graph import reachable, topological

_HELD = 2**21  # entries up to which a stage's values are kept whole, whatever else could be done
_ROWS = 200  # situations that are usually listed
_SEPARATOR = 256  # entries up to which any set of variables may stand for the past


class ForwardStep(NamedTuple):
    """What to work out for one decision."""

    decision: int
    summary: tuple[Query, Scope] | None  # the past to sum out first, and the variables to keep
    probability: Query | None  # of the situations; None if the downward sweep gives it
    expected: Query  # with the decision left free


class ForwardPlan(NamedTuple):
    circuit: Circuit  # the staged one, with the `keys.reach` that the steps read
    values: Sequence[Key]  # the stages' tables that the steps read,
    reaches: Sequence[Key]  # and the probabilities, which alone need the downward sweep
    steps: Sequence[ForwardStep]  # from the first decision to the last


def forward_plan(
    network: Network, circuit: Circuit, surveyed: Sequence[Stage], evidence: Collection[int]
) -> ForwardPlan:
    """Plan for a staged circuit. In the `network`, the decisions follow its choices."""
    steps = list(_StepFinder(network, circuit, surveyed, evidence).steps(summarise=True))
    derived = [network.name(step.decision) for step in steps if step.probability is None]
    builder = Builder.extending(circuit)
    choices = {
        at: circuit.outputs[keys.choice(str(key[1]))]
        for key, at in circuit.outputs.items()
        if key == keys.best(str(key[-1]))
    }
    best = {name: circuit.outputs[keys.best(name)] for name in derived}
    slopes = derivatives(builder, circuit.outputs[keys.MEU], best.values(), choices=choices)
    reaches = {keys.reach(name): slopes[at] for name, at in best.items()}
    read = {key for step in steps for _, key in step.expected.terms if key in circuit.outputs}
    extended = builder.finish({**circuit.outputs, **reaches})
    return ForwardPlan(extended, sorted(read), list(reaches), steps)


def terms_by_decision(
    network: Network, circuit: Circuit, surveyed: Sequence[Stage]
) -> Iterator[tuple[int, Sequence[Factor]]]:
    """Yield each decision, with terms that stand for the total utility given all that it knows."""
    for step in _StepFinder(network, circuit, surveyed, ()).steps(summarise=False):
        yield step.decision, step.expected.terms


def _forgetful_decisions(network: Network, surveyed: Sequence[Stage]) -> set[int]:
    """Return the decisions whose stage's value may not stand for its terms in an earlier rule.

    Under limited memory, an earlier decision may see something that bears on those terms. That
    cannot be if it is an ancestor, since the stage would then depend on its policy.
    """
    if network.diagram.memory == "full":
        return set()
    order = [stage.decision for stage in reversed(surveyed) if stage.decision is not None]
    bits = {decision: 1 << at for at, decision in enumerate(order)}
    parents = {v: network.decisions.get(v, own) for v, own in enumerate(network.parents)}
    above = {v: bits.get(v, 0) for v in parents}  # the bits of each variable and of its ancestors
    for variable in topological(parents):
        for parent in parents[variable]:
            above[variable] |= above[parent]
    return {decision for decision in order if above[decision] != 2 * bits[decision] - 1}


class _StepFinder:
    """Goes through the stages from the last solved to the first, undoing each maximisation."""

    def __init__(
        self, network: Network, circuit: Circuit, surveyed: Sequence[Stage],
        evidence: Collection[int],
    ) -> None:  # fmt: skip
        self.network, self.circuit, self.surveyed = network, circuit, surveyed
        self.evidence = set(evidence)  # that is not summed out yet
        self.utilities = len(network.utilities)
        self.readers = [0] * len(network.sizes)  # tables and utilities that are not summed out yet
        read = [variable for scope, _ in network.utilities for variable in scope]
        relevant = network.ancestors([*read, *evidence, *network.decisions])
        for variable in (*read, *(p for v in relevant for p in network.parents[v])):
            self.readers[variable] += 1
        self.summed: set[int] = set()
        self.past: Scope | None = None
        self.open: dict[int, Factor] = {}  # terms that add up to the total, with the past's
        self.forgetful = _forgetful_decisions(network, surveyed)
        self._open_up(surveyed[-1].terms)

    def steps(self, summarise: bool) -> Iterator[ForwardStep]:
        network, fresh = self.network, False
        for at in reversed(range(len(self.surveyed) - 1)):
            stage = self.surveyed[at]
            decision, held = stage.decision, self.open.pop(self.utilities + at, None)
            assert decision is not None
            if decision in network.tables:
                name, seen = network.name(decision), network.parents[decision]
                summary = self._summary(seen) if at and summarise else None
                # One stage beyond a summary, a sum costs no more than the downward sweep would.
                derived = not (summary or fresh or network.diagram.risk_averse)
                derived = derived and self._has_table(keys.best(name), seen)
                own = [self._output(keys.worth(name))] if held else []
                yield ForwardStep(
                    decision,
                    summary,
                    None if derived else self._query(seen, []),
                    self._query(seen, [*self.open.values(), *own], decision),
                )
                fresh = summary is not None
            if held:
                self._open_up(stage.terms)

    def _open_up(self, terms: Iterable[int]) -> None:
        """Add these terms. A stage's value that is not kept is replaced by the stage's terms."""
        stack = list(terms)
        while stack:
            term = stack.pop()
            if term < self.utilities:
                self.open[term] = self.network.utilities[term]
            elif self._is_held(stage := self.surveyed[term - self.utilities]):
                assert stage.decision is not None
                self.open[term] = self._output(keys.best(self.network.name(stage.decision)))
            else:
                stack += stage.terms

    def _is_held(self, stage: Stage) -> bool:
        """Whether keeping a stage's values costs less than finding them again for a few rows."""
        if stage.decision is None or stage.decision not in self.network.tables or not stage.terms:
            return False
        if stage.decision in self.forgetful:
            return False
        sizes, known = self.network.sizes, {*stage.observes, stage.decision}
        entries = size_of(known, sizes)
        unknown = (size_of(set(scope) - known, sizes) for scope in stage.terms.values())
        return entries <= _HELD or entries < _ROWS * max(unknown)

    def _has_table(self, key: Key, scope: Scope) -> bool:
        return key in self.circuit.outputs and {*self.circuit.scope(key)} == {*scope}

    def _output(self, key: Key) -> Factor:
        return Factor(self.circuit.scope(key), key)

    def _above(self, variables: Iterable[int], free: int | None = None) -> set[int]:
        """Return the variables and their ancestors, as far as they are not summed out."""
        parents, summed = self.network.parents, self.summed
        found = reachable(variables, lambda v: () if v in summed or v == free else parents[v])
        return {variable for variable in found if variable not in summed and variable != free}

    def _query(self, seen: Scope, terms: list[Factor], free: int | None = None) -> Query:
        read = (variable for scope, _ in terms for variable in scope)
        tables = self._above([*seen, *self.evidence, *read], free)
        return Query(sorted(tables), self.evidence & tables, terms, self.past)

    def _summary(self, seen: Scope) -> tuple[Query, Scope] | None:
        """Sum out the past, if what the future reads of it is little more than is `seen`."""
        network = self.network
        tables = self._above(seen)
        members = tables.union(self.past or ())
        # A term of the observations alone is cheaper to add to the next summary's past.
        terms = {
            term: factor
            for term, factor in self.open.items()
            if term < self.utilities
            and members >= {*factor.scope}
            and not {*factor.scope} <= {*seen} - self.summed
        }
        read = [variable for scope, _ in terms.values() for variable in scope]
        spent: dict[int, int] = {}
        for variable in (*read, *(parent for v in tables for parent in network.parents[v])):
            spent[variable] = spent.get(variable, 0) + 1
        keep = tuple(sorted(v for v in members if self.readers[v] > spent.get(v, 0)))
        limit = max(_SEPARATOR, 2 * size_of(seen, network.sizes))
        if size_of(keep, network.sizes) > limit:
            return None
        query = Query(sorted(tables), self.evidence & tables, list(terms.values()), self.past)
        for variable, count in spent.items():
            self.readers[variable] -= count
        self.open = {term: factor for term, factor in self.open.items() if term not in terms}
        self.summed |= tables
        self.evidence -= tables
        self.past = keep
        return query, keep
