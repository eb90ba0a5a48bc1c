"""What sweeping a circuit costs, and how many scenarios should share one sweep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Circuit, Key, size_of
from idcirc.circuit.budget import CALL_WORK, Budget
from idcirc.circuit.schedule import schedule, unsliced
from idcirc.compiler import keys
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.errors import TooLargeError
from idcirc.model.diagram import Diagram, Node, Table
from idcirc.model.tables import equal_tables, table_of
from idcirc.model.utility_terms import total_terms

_WIDEST = 4096  # beyond this, the calls into NumPy are a small part of the time
_NARROW = 64  # below this, NumPy's inner loops are short, which costs more than missing the cache
_CACHED, _UNSLICED = 2**17, 2**20  # entries of a block
_MOST_BYTES = 2**27  # of the arrays that a sweep holds at once


class SweepSize(NamedTuple):
    """The memory and work that each additional scenario adds to a sweep."""

    largest: int  # entries of one block,
    entries: int  # of all of them,
    held: int  # and of those that are in memory at once
    own_work: int
    shared_work: int  # multiplications that are done once for all scenarios

    @staticmethod
    def of(circuit: Circuit, diagram: Diagram, template: Scenarios | None = None) -> SweepSize:
        """Measure the circuit for scenarios that vary as the template does, or else in all."""
        leaves = Leaves(diagram, template.take(np.zeros(2, np.intp))) if template else None

        def varies(key: Key, size: int) -> bool:
            # Evidence may imply a decision in some scenarios and not in others.
            if template and key[0] == "indicator" and diagram[str(key[1])].kind == "decision":
                return bool(template.weights)
            return leaves is None or leaves(key).size != size

        varying: dict[int, int] = {}
        shared_work = own_work = 0
        for index, block in enumerate(circuit.blocks):
            size = size_of(block.scope, circuit.sizes)
            joined = {variable for i in block.inputs for variable in circuit.blocks[i].scope}
            work = size_of(joined.union(block.scope), circuit.sizes)
            if any(i in varying for i in block.inputs) or (
                block.operation == "leaf" and varies(block.key, size)
            ):
                varying[index] = size
                own_work += work
            else:
                shared_work += work
        written = 0
        if template is None or template.settings:  # tables that no block reads are checked too
            tables = {_distinct_table(diagram, node) for node in diagram.nodes if node.table}
            written = sum(table.values.size for table in tables if table.varying_rows)
        largest, entries = max(varying.values(), default=1), sum(varying.values()) + 3 * written
        held = _held(circuit, diagram, varying) + written
        return SweepSize(largest, entries, held, own_work, shared_work)

    def width(self, budget: Budget) -> int:
        """Return the number of scenarios in one sweep that suits the cache and the budget."""
        width, room = _WIDEST, min(_MOST_BYTES, budget.memory / 16)
        while width > 1 and (
            width * self.largest > (_CACHED if width > _NARROW else _UNSLICED)
            or width * self.held * 8 > room
            or width * self.entries * 8 > budget.memory / 4
            or self.shared_work + width * self.own_work > budget.max_work
        ):
            width //= 2
        return width


def _distinct_table(diagram: Diagram, node: Node) -> Table:
    return equal_tables(diagram).get(table := table_of(node), table)


def _held(circuit: Circuit, diagram: Diagram, sizes: Mapping[int, int]) -> int:
    """Count the entries of these blocks at a sweep's peak. Periods may share a leaf's array."""
    blocks, terms = circuit.blocks, total_terms(diagram)
    distinct = partial(_distinct_table, diagram)
    last = {i: index for index in sizes for i in blocks[index].inputs}
    last.update(dict.fromkeys(circuit.outputs.values(), len(blocks)))
    leaves: dict[object, int] = {}
    changes = [0] * (len(blocks) + 2)
    for index, size in sizes.items():
        match blocks[index].key:
            case ("table", str(name), *rows):
                leaves[distinct(diagram[name]), *rows] = size
            case ("utility", int(term)) if terms[term].core in terms[term].utilities:
                leaves[distinct(diagram[terms[term].utilities[0]])] = size
            case _:
                changes[index if blocks[index].inputs else 0] += size
                changes[last.get(index, index) + 1] -= size
    return sum(leaves.values()) + max(accumulate(changes)) + 2 * max(sizes.values(), default=0)


def runs(count: int, width: int) -> Iterator[slice]:
    return (slice(start, min(start + width, count)) for start in range(0, count, width))


def chunks(scenarios: Scenarios, width: int) -> Iterator[tuple[slice, Scenarios]]:
    """Split the scenarios into consecutive runs of at most `width`."""
    for run in runs(scenarios.count, width):
        yield run, scenarios.take(np.arange(run.start, run.stop))


def work_of(circuit: Circuit) -> float:
    """Return an upper bound on the multiplications for one scenario."""
    return max(1.0, unsliced(circuit, set(circuit.outputs.values())).work)


def overhead_of(circuit: Circuit) -> float:
    """Return the fixed cost of one sweep in multiplications, however many scenarios share it."""
    return CALL_WORK * len(circuit.blocks)


def afford(work: float, budget: Budget, remedy: str) -> None:
    """Raise TooLargeError, naming the remedy, if the work exceeds the budget."""
    if work > budget.max_work:
        raise TooLargeError(
            f"this needs about {work:.2g} multiplications, and the limit is "
            f"{budget.max_work:.2g}; {remedy}, or raise --max-work"
        )


def check_fits(circuit: Circuit, budget: Budget) -> None:
    """Raise TooLargeError if computing the MEU of one scenario would exceed the budget."""
    schedule(circuit, [circuit.outputs[keys.MEU]], budget)
