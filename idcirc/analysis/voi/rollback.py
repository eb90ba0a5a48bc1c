"""The values of many variables in a model with few decisions, by rolling back a tree for each.

Solving the model again for each variable takes time in the square of its size. These trees are
small, and one sweep gives the leaves of them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idcirc.analysis.voi.by_state import upward_work
from idcirc.analysis.voi.multiplexed import InformationArc
from idcirc.circuit.blocks import Array, Circuit, Scope, size_of
from idcirc.circuit.budget import Budget
from idcirc.compiler.extensive_form import extensive_circuit, tree_leaves
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.compiler.network import Network
from idcirc.engine.cost import SweepSize, chunks, work_of
from idcirc.engine.evaluate import evaluate
from idcirc.engine.optimum import Optimum, open_decisions
from idcirc.errors import TooLargeError
from idcirc.model.expression import Floats
from idcirc.model.forbids import allowed_mask, every_state

_FEWEST = 20  # variables, below which solving again for each is as quick
# For each state of each variable: the most histories, and the most work as a share of one solution.
_MOST_HISTORIES, _MOST_WORK = 4, 0.5


def gains(base: Optimum, arcs: Sequence[InformationArc]) -> dict[InformationArc, float]:
    """Return what each arc alone adds to the MEU, or nothing if the trees do not suit."""
    found = {}
    with suppress(TooLargeError):
        if trees := _Trees.plan(base, [arc.variable for arc in arcs]):
            leaves = trees.leaves(base.scenarios)
            for arc in arcs:
                tree, (own,) = trees.of(arc.variable), leaves[arc.variable]
                # Both values come from the same leaves, so that their rounding cancels.
                found[arc] = tree.value(own, arc.decision) - tree.value(own, None)
    return {arc: gain for arc, gain in found.items() if np.isfinite(gain)}


def values_when_set(base: Optimum, names: Sequence[str]) -> dict[str, Floats]:
    """Return the MEU with each variable set to each state, or nothing if the trees do not suit."""
    found = {}
    banned = any(base.compiled.network.bans.values())  # a state might then leave no alternative
    with suppress(TooLargeError):
        if not banned and (trees := _Trees.plan(base, names, control=True)):
            leaves = trees.leaves(base.scenarios)
            found = {name: trees.of(name).by_state(leaves[name][0]) for name in names}
    return {name: values for name, values in found.items() if np.isfinite(values).all()}


def values_by_sample(
    base: Optimum, arcs: Sequence[InformationArc], samples: Scenarios, weights: Floats
) -> dict[InformationArc, Floats]:
    """For each arc, value in each sample the single policy that is best on average over them."""
    names = [arc.variable for arc in arcs]
    if 8 * len(arcs) * samples.count > base.budget.memory / 4:
        return {}
    with suppress(TooLargeError):
        if trees := _Trees.plan(base, names, samples=samples):
            width = SweepSize.of(trees.circuit, base.diagram, samples).width(base.budget)
            means = dict.fromkeys(names, np.zeros(()))
            for run, leaves in trees.in_runs(samples, width):
                means = {n: means[n] + np.tensordot(weights[run], leaves[n], 1) for n in names}
            taken = {arc: trees.of(arc[0]).policy(means[arc[0]], arc.decision) for arc in arcs}
            found = {arc: np.empty(samples.count) for arc in arcs}
            for run, leaves in trees.in_runs(samples, width):
                for arc, paths in taken.items():
                    found[arc][run] = leaves[arc.variable][:, paths].sum(axis=1)
            return {arc: own for arc, own in found.items() if np.isfinite(means[arc[0]]).all()}
    return {}


@dataclass(frozen=True, eq=False)
class _Trees:
    """The circuit for the trees' leaves, and the branches that the trees share."""

    network: Network
    circuit: Circuit
    variables: Sequence[str]
    history: Scope  # the open decisions and what they observe, in order of time
    allowed: Mapping[int, Array]  # for each open decision, a mask with the history's sorted axes
    budget: Budget

    @staticmethod
    def plan(
        base: Optimum, names: Sequence[str], control: bool = False, samples: Scenarios | None = None
    ) -> _Trees | None:
        """Return None unless the trees are exact, and cheaper than solving for each state."""
        network, diagram = base.compiled.network, base.diagram
        plain = diagram.memory == "full" and not diagram.risk_averse and base.backend.vectorised
        if not plain or len(names) < _FEWEST:
            return None
        question = samples.take(0) if samples else base.scenarios
        variables = network.numbers(names)
        undecided = network.numbers(node.name for node in open_decisions(diagram, question))
        history, cover = _history(network, undecided, question), set(network.numbers(base.observed))
        cases = sum(network.sizes[variable] for variable in variables)
        if size_of(history, network.sizes) > _MOST_HISTORIES * cases:
            return None
        if not network.ancestors(cover).isdisjoint(undecided):  # its probability would vary
            return None
        circuit = extensive_circuit(network, history, undecided, cover, variables, control)
        if work_of(circuit) > _MOST_WORK * cases * upward_work(base.program):
            return None
        allowed = {own: _allowed(network, question, own, sorted(history)) for own in undecided}
        return _Trees(network, circuit, names, history, allowed, base.budget)

    def leaves(self, scenarios: Scenarios) -> dict[str, Array]:
        """Return each tree's leaves, by scenario and by the sorted variables of the tree."""
        wanted = {name: tree_leaves(self.network.number[name]) for name in self.variables}
        tables = Leaves(self.network.diagram, scenarios)
        found = evaluate(self.circuit, wanted.values(), tables, self.budget)
        return {name: found[key] for name, key in wanted.items()}

    def in_runs(self, samples: Scenarios, width: int) -> Iterator[tuple[slice, dict[str, Array]]]:
        return ((run, self.leaves(part)) for run, part in chunks(samples, width))

    def of(self, name: str) -> _Tree:
        return _Tree(self, self.network.number[name])


@dataclass(frozen=True)
class _Tree:
    """The tree that also branches on one variable."""

    trees: _Trees
    variable: int

    @cached_property
    def _axes(self) -> list[int]:
        return sorted({self.variable, *self.trees.history})

    def value(self, leaves: Array, observer: str | None) -> float:
        """Return the MEU if this decision observes the variable, or with None, as things are."""
        return float(self._rolled_back(leaves, self._order(observer)).item())

    def by_state(self, leaves: Array) -> Floats:
        """Return the MEU for each state of the variable, if all the decisions know it."""
        return self._rolled_back(leaves, self._others()).reshape(-1)

    def policy(self, leaves: Array, observer: str) -> Array:
        """Return a mask of the leaves that the optimal choices lead to."""
        taken = np.ones(leaves.shape, bool)
        self._rolled_back(leaves, self._order(observer), taken)
        return taken

    def _others(self) -> list[int]:
        return [other for other in self.trees.history if other != self.variable]

    def _order(self, observer: str | None) -> Sequence[int]:
        trees, order = self.trees, self._others()
        if observer is None:
            return list(dict.fromkeys([*trees.history, self.variable]))
        decisions = list(trees.network.decisions)
        later = decisions[decisions.index(trees.network.number[observer]) :]
        order.insert(order.index(next(d for d in later if d in trees.allowed)), self.variable)
        return order

    def _rolled_back(
        self, values: Array, order: Sequence[int], taken: Array | None = None
    ) -> Array:
        """Sum over chance and maximise over decisions, and clear in `taken` what is not chosen."""
        trees, own = self.trees, self._axes.index(self.variable)
        for variable in reversed(order):
            axis = self._axes.index(variable)
            if (allowed := trees.allowed.get(variable)) is None:
                values = values.sum(axis, keepdims=True)
                continue
            if allowed.ndim < values.ndim:
                allowed = np.expand_dims(allowed, own)
            options = np.where(allowed, values, -np.inf)
            if taken is not None:
                alternatives: Array = np.indices(options.shape, sparse=True)[axis]
                taken &= allowed & (alternatives == options.argmax(axis, keepdims=True))
            # A situation that leaves no alternative cannot occur, as the model has been solved.
            values = np.where(allowed.any(axis, keepdims=True), options.max(axis, keepdims=True), 0)
        return values


def _history(network: Network, undecided: Scope, question: Scenarios) -> Scope:
    """List the open decisions and what they know, but for what is certain and in no ban."""
    certain = {name for name, own in question.weights.items() if np.count_nonzero(own) == 1}
    banning = {v for decision in undecided for scope, _ in network.bans[decision] for v in scope}
    settled = set(network.numbers(certain)) - banning
    known = dict.fromkeys(v for d, seen in network.decisions.items() for v in (*seen, d))
    history = [v for v in known if v not in settled and network.sizes[v] > 1]
    return tuple(history[: history.index(undecided[-1]) + 1] if undecided else ())


def _allowed(network: Network, question: Scenarios, decision: int, axes: Sequence[int]) -> Array:
    """Return a mask of the available alternatives. It has length 1 along what no ban names."""
    diagram, name = network.diagram, network.name(decision)
    named = sorted({decision}.union(*(scope for scope, _ in network.bans[decision])))
    others = every_state(diagram, [network.name(v) for v in named if v != decision])
    mask = allowed_mask(diagram, diagram[name], others) & (question.weights.get(name, 1.0) > 0)
    shape = [network.sizes[v] if v in named else 1 for v in axes]
    return np.moveaxis(mask, -1, named.index(decision)).reshape(shape)
