"""How a table's rows map to its parents' states.

The *written rows* of a table are those in the model. Its *working rows* are those that circuits
read and that derivatives and what-if questions name. The two are the same, except that patterns
over few combinations of the parents are expanded to one working row for each combination.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache, reduce
from math import isfinite, log10, prod

import numpy as np

from idcirc.errors import Place, TooLargeError
from idcirc.model.diagram import Diagram, Node, Table, per_diagram
from idcirc.model.expression import LOOKUP, Call, Expression, Floats, walk
from idcirc.model.wildcards import Indices, expand, is_wide

MAX_TABLE_ENTRIES = 2**26
MAX_STATES = 1_000_000  # of one variable
_NUMBER = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)( ?%)?")


def state_number(state: str) -> float | None:
    """The number that a state's name stands for, if it is one."""
    found = _NUMBER.fullmatch(state)
    return float(found[1]) / (100 if found[2] else 1) if found else None


@lru_cache(maxsize=64)
def state_numbers(states: tuple[str, ...]) -> Floats | None:
    """The states as numbers, or None unless they are all numbers and all differ."""
    numbers = [n for n in map(state_number, states) if n is not None and isfinite(n)]
    return np.array(numbers) if len(set(numbers)) == len(states) else None


def state_values(states: tuple[str, ...]) -> Floats:
    """What a variable stands for in an expression: its states' numbers, or else their positions."""
    numbers = state_numbers(states)
    return np.arange(float(len(states))) if numbers is None else numbers


def values_by_row(values: Floats, position: int, sizes: Sequence[int]) -> Floats:
    """Given a value for each state of one variable, list it for each combination of them all."""
    shape = prod(sizes[:position]), len(values), prod(sizes[position + 1 :])
    return np.broadcast_to(values[:, None], shape).ravel()


def check_formula_size(name: str, sizes: Sequence[int], width: int, place: Place | None) -> None:
    """Refuse a formula whose table, with a column for each of its variables, is too large."""
    if prod(sizes) * max(width, len(sizes)) > MAX_TABLE_ENTRIES:
        raise TooLargeError(
            f"the formula of {name} joins {len(sizes)} variables in one table of about "
            f"1e{round(sum(map(log10, sizes)))} rows, and the limit is {MAX_TABLE_ENTRIES:,} "
            "numbers; write it as a sum, or work it out in steps, through certain nodes",
            place,
        )


def table_of(node: Node) -> Table:
    assert node.table is not None, f"{node.name} has no table"
    return node.table


def first_users(diagram: Diagram) -> dict[Table, Node]:
    """Map each table to the first node that has it, so that a shared table is visited once."""
    users: dict[Table, Node] = {}
    for node in diagram.nodes:
        if node.table is not None:
            users.setdefault(node.table, node)
    return users


def lookup_hint(expressions: Iterable[Expression]) -> str:
    """What to add to the message that one of these is undefined, if a lookup may be the cause."""
    parts = (part for expression in expressions for part, _ in walk(expression))
    found = any(isinstance(part, Call) and part.operator == LOOKUP for part in parts)
    return "; a lookup has no value below its first key" * found


@per_diagram
def equal_tables(diagram: Diagram) -> dict[Table, Table]:
    """Map each table with formulas to the first that is written just like it.

    Periods that are written out one by one, as other tools save them, repeat their tables.
    """
    first: dict[Hashable, Table] = {}
    found = {}
    for table, node in first_users(diagram).items():
        if table.formulas and not table.arrays:
            layout = node.kind, tuple(diagram.parent_sizes(node)), table.patterns, table.noisy_max
            entries = table.values.shape, table.values.tobytes(), table.formulas
            found[table] = first.setdefault((layout, entries), table)
    return found


def written_rows(diagram: Diagram, node: Node) -> Indices | None:
    """Return the index of each working row's written row, or None if the two are the same."""
    table, known = table_of(node), _expansions(diagram)
    if table.patterns is None:
        return None
    if table not in known:
        sizes = diagram.parent_sizes(node)
        known[table] = None if is_wide(table.patterns, sizes) else expand(table.patterns, sizes)
    return known[table]


@per_diagram
def _expansions(diagram: Diagram) -> dict[Table, Indices | None]:
    return {}


def row_given(diagram: Diagram, node: Node, row: int, written: bool = False) -> dict[str, str]:
    """Return the parents' states in a working (or written) row, joining several by '|'.

    A parent that matches any state is left out, so the leak of a noisy-MAX names no parent.
    """
    table, sizes = node.table, diagram.parent_sizes(node)
    states = [diagram[parent].states for parent in node.parents]
    if table and table.noisy_max:
        for parent, own in zip(node.parents, states, strict=True):
            if row < len(own):
                return {parent: own[row]}
            row -= len(own)
        return {}
    if table and table.patterns is not None and (written or is_wide(table.patterns, sizes)):
        return {
            parent: "|".join(own[index] for index in sorted(matched))
            for parent, own, matched in zip(node.parents, states, table.patterns[row], strict=True)
            if matched is not None
        }
    values = []
    for own in reversed(states):
        row, index = divmod(row, len(own))
        values.append(own[index])
    return dict(zip(node.parents, reversed(values), strict=True))


def describe(given: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={state}" for name, state in given.items())


def either(states: str | tuple[str, ...]) -> str:
    """Write one state as it is, and several as `a|b`."""
    return states if isinstance(states, str) else "|".join(states)


def entry_name(node: str, state: str | None, given: Mapping[str, str]) -> str:
    """Name a table's entry, as in `R[rain | G=buy, W=dry]`. A utility's entry has no state."""
    return f"{node}[{' | '.join(filter(None, [state, describe(given)]))}]"


def full_table(diagram: Diagram, node: Node, rows: Floats) -> Floats:
    """Expand the values of the written rows to one row for each combination of the parents."""
    table, sizes = table_of(node), diagram.parent_sizes(node)
    if prod(sizes) * rows.shape[1] > MAX_TABLE_ENTRIES:
        raise TooLargeError(
            f"the table of {node.name} has over {MAX_TABLE_ENTRIES:,} entries when written out",
            node.place,
        )
    if table.patterns is not None:
        return rows[expand(table.patterns, sizes)]
    if not table.noisy_max:
        return rows
    # Independent causes: the cumulative distribution of their maximum is the product of theirs.
    cumulative = reduce(
        lambda so_far, cause: (so_far[:, None] * cause).reshape(-1, rows.shape[1]),
        np.split(rows.cumsum(axis=1), np.cumsum(sizes, dtype=int)),
    )
    return np.clip(np.diff(cumulative, axis=1, prepend=0.0), 0.0, 1.0)


def joined_parents(diagram: Diagram, names: Iterable[str]) -> list[str]:
    """List the parents of any of the nodes, which are the scope of a table that joins them."""
    return list(dict.fromkeys(parent for name in names for parent in diagram[name].parents))


def working_row_of(diagram: Diagram, node: Node, scope: Sequence[str]) -> Indices:
    """Return the node's working row at each combination of a scope that includes its parents."""
    sizes = {name: len(diagram[name].states) for name in scope}
    if prod(sizes.values()) > MAX_TABLE_ENTRIES:
        raise TooLargeError(
            f"{node.name} is combined with other utilities in a table of over "
            f"{MAX_TABLE_ENTRIES:,} entries; only a linear combination avoids one table",
            node.place,
        )
    own = diagram.parent_sizes(node)
    steps = {parent: prod(own[i + 1 :]) for i, parent in enumerate(node.parents)}
    rows = np.zeros(1, dtype=np.intp)
    for name, size in sizes.items():
        rows = (rows[:, None] + np.arange(size) * steps.get(name, 0)).ravel()
    patterns = table_of(node).patterns
    return expand(patterns, own)[rows] if patterns and is_wide(patterns, own) else rows
