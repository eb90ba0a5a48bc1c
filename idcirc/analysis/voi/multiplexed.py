"""The value of information for many variables and any decisions, from one circuit.

Each decision gets one more observation: the end of a chain of deterministic nodes, with a link for
each variable that it might learn. A link passes on the state of the link before it. In the scenario
for one variable, that variable's link copies it instead. So the diagram of that scenario is the
model with the one arc added, and all the scenarios share the same graph.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import isqrt
from typing import NamedTuple

import numpy as np

from idcirc.analysis.voi.observability import Observability
from idcirc.circuit.budget import Budget
from idcirc.compiler import staged
from idcirc.compiler.compiled import Compiled, Program
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.pooled import stages_within
from idcirc.engine.cost import overhead_of, runs, work_of
from idcirc.engine.runner import Runner
from idcirc.errors import TooLargeError
from idcirc.model import graph
from idcirc.model.diagram import Node, Table
from idcirc.model.expression import Floats

_FEWEST = 3  # variables, below which a circuit for each is as quick
_MOST_STATES = 16  # of a variable, since every link of its chain needs as many
_DEARER = 0.2  # one scenario may cost this share of what calling the model's blocks does
_MOST_ENTRIES = 2**23  # of the rows that tell the scenarios of one run apart


class InformationArc(NamedTuple):
    variable: str
    decision: str


def informed_values(
    observability: Observability, arcs: Sequence[InformationArc], budget: Budget
) -> dict[InformationArc, float]:
    """Return the MEU with each arc alone, for those that are cheaper to solve together.

    `budget` is each arc's share.
    """
    base, diagram = observability.base, observability.diagram
    circuit = base.program.circuit
    allowance = min(budget.max_work, _DEARER * overhead_of(circuit))
    if len(arcs) < _FEWEST or not base.backend.vectorised or work_of(circuit) > allowance:
        return {}
    chains: dict[str, list[str]] = {}
    for variable, decision in arcs:
        if len(diagram[variable].states) <= _MOST_STATES:
            chains.setdefault(decision, []).append(variable)
    if len(chains) > 1 and (found := dict(_solved(observability, chains, allowance, budget))):
        return found
    apart = ({decision: own} for decision, own in chains.items() if len(own) >= _FEWEST)
    return dict(pair for own in apart for pair in _solved(observability, own, allowance, budget))


def _solved(
    observability: Observability, chains: Mapping[str, Sequence[str]], allowance: float,
    budget: Budget,
) -> Iterator[tuple[InformationArc, float]]:  # fmt: skip
    """Yield each arc of the chains with its MEU, unless one costs more than the allowance."""
    links = {arc: link for item in chains.items() for arc, link in _chain(observability, *item)}
    ends = {arc.decision: [link.node.name] for arc, link in links.items()}
    informed = observability.informed(ends, [link.node for link in links.values()])
    if (compiled := _compiled(informed, observability.evidence, allowance)) is None:
        return
    arcs, each = list(links), max(link.passing.size for link in links.values())
    # Every scenario of a run has the rows of every link in the run.
    at_once = max(1, isqrt(min(_MOST_ENTRIES, budget.memory // 64) // each))
    for run in runs(len(arcs), at_once):
        rows, count = {}, run.stop - run.start
        for at, (node, passing, copying) in enumerate(map(links.__getitem__, arcs[run])):
            table = np.repeat(passing[:, None], count, axis=1)
            table[:, at] = copying
            rows.update({(node.name, row): own for row, own in enumerate(table)})
        scenarios = replace(observability.base.scenarios, count=count, rows=rows)
        try:
            shared = replace(budget, max_work=budget.max_work * count)
            found = Runner(compiled, scenarios, shared).values(scenarios)
        except TooLargeError:  # a circuit with one arc may still fit in memory
            return
        solved = zip(arcs[run], found.meu.tolist(), strict=True)
        yield from (pair for at, pair in enumerate(solved) if at not in found.errors)


class _Multiplexer(NamedTuple):
    node: Node
    passing: Floats  # its rows when it passes on the link before it,
    copying: Floats  # and when it copies its variable


def _chain(
    observability: Observability, decision: str, variables: Sequence[str]
) -> Iterator[tuple[InformationArc, _Multiplexer]]:
    """Link the variables with parents before children, which keeps the chain near the arcs."""
    diagram, network = observability.diagram, observability.compiled.network
    size = max(len(diagram[name].states) for name in variables)
    states, before = tuple(map(str, range(size))), list[str]()
    for variable in sorted(variables, key=lambda name: network.rank[network.number[name]]):
        shape = size if before else 1, len(diagram[variable].states)
        passing, copying = (np.eye(size)[own.ravel()] for own in np.indices(shape))
        name = f"{variable}\0{decision}"  # no model has such a name
        node = Node(name, "chance", states, (*before, variable), table=Table(passing))
        yield InformationArc(variable, decision), _Multiplexer(node, passing, copying)
        before = [name]


def _compiled(informed: Compiled, evidence: frozenset[str], allowance: float) -> Compiled | None:
    """Compile the model to tables, unless it is insoluble or one scenario would cost too much."""
    if graph.find_cycle(graph.arcs(informed.diagram)):  # two chains can close one in a LIMID
        return None
    network = informed.network
    cover = set(network.numbers(evidence))
    if (surveyed := stages_within(network, cover, allowance)) is None:
        return None
    planner = Planner(network.sizes, 0.0)
    circuit = staged.build(network, staged.draft(network, cover, surveyed, planner), planner)
    if work_of(circuit) > allowance:
        return None
    return replace(informed, program=Program("staged", circuit, evidence))
