"""A policy as a decision tree: what is seen and chosen in turn, with probabilities and values."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array
from idcirc.engine.cost import afford, overhead_of, work_of
from idcirc.engine.evaluate import SAFE_EVIDENCE
from idcirc.engine.optimum import Optimum
from idcirc.engine.policy.evaluation import policy_values
from idcirc.engine.policy.situations import available
from idcirc.engine.policy.space import PolicySpace
from idcirc.model.diagram import Node
from idcirc.model.expression import Floats

_Paths = Sequence[Mapping[str, str]]


class Branch(NamedTuple):
    """A point of the tree, with the step that leads to it. The root comes first."""

    parent: int | None
    state: str
    probability: float | None  # given the parent; None after a decision
    value: float  # the total utility that is expected here
    kind: Literal["fork", "end", "folded", "rejected"] = "end"
    variable: Node | None = None  # that a fork is over, or that a folded point would be


class _OpenNode(NamedTuple):
    number: int
    path: Mapping[str, str]
    log_mass: float


def decision_tree(optimum: Optimum, most: int) -> list[Branch]:
    """Build one scenario's tree. Beyond `most` points, the less likely branches stay folded."""
    story, told = _story(optimum)
    scorer = _Scorer(optimum, [node.name for node in story])
    whole = _grown(scorer, story, told, most, sparing=False)
    return whole or _grown(scorer, story, told, most, sparing=True)


def _grown(
    scorer: _Scorer, story: Sequence[Node], told: int, most: int, sparing: bool
) -> list[Branch]:
    """Grow the tree level by level. Unless `sparing`, return none if it would need folding."""
    tree = [Branch(None, "", None, float(scorer.optimum.meu[0]))]
    level = [_OpenNode(0, {}, float(scorer.score([{}])[1][0]))]
    for depth, node in enumerate(story):
        room = (most - len(tree)) // len(node.states)
        if depth >= told and room < len(level):
            room = 0  # what no decision sees is shown for all paths or for none
        elif room < len(level) and not sparing:
            return []
        if sparing and depth < told - 1:  # leave some for the steps to come
            room = min(room, max(2, most // (2 * len(node.states) * min(told - depth, 4))))
        opened = sorted(sorted(level, key=lambda point: -point.log_mass)[: max(room, 0)])
        forks = {point.number for point in opened}
        for point in level:
            kind: Literal["fork", "folded"] = "fork" if point.number in forks else "folded"
            tree[point.number] = tree[point.number]._replace(kind=kind, variable=node)
        level = []
        for point, branch, log_mass in scorer.steps(node, opened):
            if branch.kind != "rejected":
                path = {**point.path, node.name: branch.state}
                level.append(_OpenNode(len(tree), path, log_mass))
            tree.append(branch)
        scorer.optimum.budget.report(max(len(tree) / most, (depth + 1) / len(story)))
        if not level:
            break
    return tree


def _story(optimum: Optimum) -> tuple[list[Node], int]:
    """Order the tree's variables, and count the leading ones that are observed or decided."""
    diagram, weights = optimum.diagram, optimum.scenarios.weights
    observes = optimum.requisite
    seen = {name for own in observes.values() for name in own}
    told = [
        name
        for decision in observes
        for name in (*(p for p in diagram[decision].parents if p in seen), decision)
    ]
    later = [parent for node in diagram.utilities if node.table for parent in node.parents]

    def uncertain(names: Sequence[str]) -> list[Node]:
        nodes = map(diagram.__getitem__, dict.fromkeys(names))
        return [
            node
            for node in nodes
            if len(node.states) > 1
            and (node.kind == "decision" or np.count_nonzero(weights.get(node.name, (1, 1))) > 1)
        ]

    return uncertain([*told, *later]), len(uncertain(told))


def _steps(
    scorer: _Scorer, node: Node, points: Sequence[_OpenNode]
) -> Iterator[tuple[_OpenNode, Branch, float]]:
    if not points:
        return
    paths = [{**point.path, node.name: state} for point in points for state in node.states]
    values, logs = (array.reshape(len(points), -1).tolist() for array in scorer.score(paths))
    decides, diagram = node.kind == "decision", scorer.optimum.diagram
    instead = scorer.instead([point.path for point in points], node) if decides else {}
    for at, point in enumerate(points):
        known = {**scorer.certain, **point.path}
        situation = {n: np.array([diagram[n].states.index(s)]) for n, s in known.items()}
        options = available(scorer.optimum, node, situation)[0]
        for state, value, log, able in zip(node.states, values[at], logs[at], options, strict=True):
            if log > -np.inf:
                chance = None if decides else min(1.0, float(np.exp(log - point.log_mass)))
                yield point, Branch(point.number, state, chance, value), log
            elif state in instead and able:
                yield point, Branch(point.number, state, None, instead[state][at], "rejected"), log


class _Scorer:
    """Computes the policy's value and the log probability, with each path as further evidence."""

    def __init__(self, optimum: Optimum, story: Sequence[str]) -> None:
        self.optimum, self.story = optimum, story
        self.spaces: dict[int, PolicySpace] = {}
        self.certain = {
            node.name: node.states[int(self.weights(node).argmax())]
            for node in optimum.diagram.variables
            if np.count_nonzero(self.weights(node)) == 1
        }
        self.spent = 0.0
        self.known: dict[Hashable, list[tuple[_OpenNode, Branch, float]]] = {}
        self.quick = optimum.backend.path_values(optimum)

    def weights(self, node: Node) -> Floats:
        return self.optimum.scenarios.weights.get(node.name, np.ones(len(node.states)))

    def steps(
        self, node: Node, points: Sequence[_OpenNode]
    ) -> list[tuple[_OpenNode, Branch, float]]:
        """Return the branches from these points. A tree that is grown again starts the same way."""
        key = node.name, *((point.number, *point.path.values()) for point in points)
        if key not in self.known:
            self.known[key] = list(_steps(self, node, points))
        return self.known[key]

    def score(self, paths: _Paths) -> tuple[Floats, Floats]:
        if found := self._by_conditioning(paths):
            with np.errstate(divide="ignore"):
                return found[0], np.log(found[1])
        return self._by_circuit(paths)

    def instead(self, paths: _Paths, decision: Node) -> dict[str, list[float]]:
        """Return each path's value if an alternative that the question allows comes next."""
        found, values = self._by_conditioning(paths, decision.name), {}
        for at in np.flatnonzero(self.weights(decision)).tolist():
            own = found[0][:, at] if found else self._by_circuit(paths, (decision, at))[0]
            values[decision.states[at]] = own.tolist()
        return values

    def _by_conditioning(self, paths: _Paths, *forced: str) -> tuple[Floats, Floats] | None:
        if self.quick:
            diagram = self.optimum.diagram
            states = {n: np.array([diagram[n].states.index(p[n]) for p in paths]) for n in paths[0]}
            values, masses = self.quick(states, *forced)
            if masses.min(where=masses > 0, initial=1.0) >= SAFE_EVIDENCE:
                return values + 0.0, masses
            self.quick = None  # longer paths would underflow
        return None

    def _by_circuit(
        self, paths: _Paths, forced: tuple[Node, int] | None = None
    ) -> tuple[Floats, Floats]:
        optimum, diagram = self.optimum, self.optimum.diagram
        depth = 2 ** max(3, len(paths[0]).bit_length())  # one circuit serves several levels
        if depth not in self.spaces:
            cover = optimum.observed.union(self.story[:depth])
            self.spaces[depth] = PolicySpace(optimum.network, cover, optimum.compiled.effort)
        space = self.spaces[depth]
        self.spent += len(paths) * work_of(space.values) + overhead_of(space.values)
        afford(self.spent, optimum.budget, "lower --max-nodes")
        policy = space.flat(optimum.choices, 1)
        if forced:
            policy[:, space.parts[forced[0].name]] = forced[1]
        weights: dict[str, Array] = dict(optimum.scenarios.weights)
        for node in map(diagram.__getitem__, paths[0]):
            taken = [[path[node.name] == state for state in node.states] for path in paths]
            weights[node.name] = self.weights(node) * taken
        scenarios = replace(optimum.scenarios, count=len(paths), weights=weights)
        values, logs = policy_values(
            space, policy, scenarios, replace(optimum.budget, progress=None)
        )
        return values + 0.0, logs
