"""The influence diagram as it was written. `checks.validate.validated` checks one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Literal, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from idcirc.display import Displayable
from idcirc.errors import Place, Problem
from idcirc.model.expression import Expression, Floats, names_in

Memory: TypeAlias = Literal["full", "limited"]
Made = TypeVar("Made")

# For each parent, the indices of the states that match; None matches any.
Pattern: TypeAlias = tuple[frozenset[int] | None, ...]


class Formula(NamedTuple):
    """An entry of a table that is not a plain number."""

    row: int
    column: int
    expression: Expression


class ArrayFormula(NamedTuple):
    """Many entries of a table from one expression, in which `Numbers` run down the rows."""

    rows: NDArray[np.intp]
    column: int | None  # None: every column
    expression: Expression

    @property
    def columns(self) -> slice:
        return slice(None) if self.column is None else slice(self.column, self.column + 1)


class Dirichlet(NamedTuple):
    """Uncertainty about one row of probabilities. A count of 0 keeps that entry at 0."""

    row: int
    counts: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of entries, one column for each state (a utility has one column).

    Which row serves a combination of the parents' states depends on the layout:

    - Plain: one row for each combination, the first parent slowest.
    - `patterns`: the first row whose pattern matches.
    - `noisy_max`: one row for each state of each parent in turn, then the leak. The node takes
      the last state that any of them produces; the row (1, 0, ...) has no effect.

    Nodes may share one table, if their states and their parents' states are the same.
    """

    values: Floats  # as written, not yet rescaled; 0 where there is a formula
    formulas: tuple[Formula, ...] = ()
    patterns: tuple[Pattern, ...] | None = None
    noisy_max: bool = False
    dirichlets: tuple[Dirichlet, ...] = ()
    places: tuple[Place | None, ...] = ()  # of the rows, where known
    arrays: tuple[ArrayFormula, ...] = ()
    # For each of the `dirichlets`, if any is shared: rows with the same name are drawn as one.
    drawn_as: tuple[str, ...] = ()
    certain: bool = False  # a formula gives the node's state, so the entries are no inputs

    def __post_init__(self) -> None:
        self.values.setflags(write=False)

    @cached_property
    def varying_rows(self) -> frozenset[int]:
        """The rows that depend on a parameter."""
        return frozenset(row for rows, own in self.expressions() if names_in(own) for row in rows)

    @cached_property
    def parameters(self) -> frozenset[str]:
        """The parameters that its formulas name."""
        expressions = [f.expression for f in self.formulas] + [a.expression for a in self.arrays]
        return frozenset(name for expression in expressions for name in names_in(expression))

    def varying_entries(self) -> NDArray[np.bool_]:
        """Mark the entries that a parameter can move, if only by the rescaling of their row."""
        marks = self.values != 0
        for row, column, _ in self.formulas:
            marks[row, column] = True
        for array in self.arrays:
            marks[array.rows, array.columns] = True
        return np.asarray(marks & np.isin(np.arange(len(marks)), [*self.varying_rows])[:, None])

    def expressions(self) -> list[tuple[list[int], Expression]]:
        """List every formula of either kind, as its rows and its expression."""
        cells = [([formula.row], formula.expression) for formula in self.formulas]
        return cells + [(array.rows.tolist(), array.expression) for array in self.arrays]


class Distribution(NamedTuple):
    family: str  # a key of `distributions.DISTRIBUTIONS`
    arguments: tuple[float, ...]


class SharedRow(NamedTuple):
    """Parameters that sum to 1, and are drawn together from a Dirichlet distribution."""

    names: tuple[str, ...]
    counts: tuple[float, ...]


@dataclass(frozen=True)
class Parameter:
    """A named number, which a question may set, sweep or sample."""

    name: str
    value: Expression
    range: tuple[float, float] | None = None
    distribution: Distribution | None = None
    place: Place | None = field(default=None, compare=False)
    label: str = ""
    row: SharedRow | None = None  # with one, `distribution` is only this entry's marginal
    structural: bool = False  # it shapes the diagram, so a new value means unrolling again
    folded: tuple[str, ...] = ()  # parameters that it is written in, but `value` no longer names

    @property
    def sources(self) -> tuple[str, ...]:
        """The parameters that it is derived from."""
        return names_in(self.value) or self.folded

    @property
    def derived(self) -> bool:
        return bool(self.sources)


@dataclass(frozen=True)
class Criterion:
    """One kind of outcome, such as cost or health. The total sums each times its weight."""

    name: str
    unit: str = ""
    weight: Expression = 1.0
    discount: Expression = 0.0  # a utility is divided by (1 + discount)^t, for its last index t
    place: Place | None = field(default=None, compare=False)


class Rolled(NamedTuple):
    """The source that a diagram was unrolled from, which needs no other file."""

    text: str
    syntax: Literal["id", "yaml"]
    file: str
    arrays: Mapping[str, Floats]  # what the text only names: lookup files, and tables from Python
    settings: Mapping[str, float]  # of structural parameters, in place of the text's values


class Forbid(NamedTuple):
    """The `choices` are unavailable when every variable in `when` is in one of its states."""

    choices: tuple[str, ...]
    when: tuple[tuple[str, tuple[str, ...]], ...] = ()
    place: Place | None = None


@dataclass(frozen=True, eq=False)
class Node:
    """A chance node, a decision or a utility."""

    name: str
    kind: Literal["chance", "decision", "utility"]
    states: tuple[str, ...] = ()  # none for a utility
    parents: tuple[str, ...] = ()  # for a decision, what it observes
    table: Table | None = None
    forbids: tuple[Forbid, ...] = ()
    # In place of a utility's table: an expression of parameters and of its parents. A parent that
    # is a utility then counts only through it; a variable stands for its `tables.state_values`.
    combine: Expression | None = None
    label: str = ""
    place: Place | None = None
    criterion: str | None = None  # that a utility counts in
    times: Expression = 1.0  # a factor on a utility, in parameters


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Displayable):
    """An influence diagram, or with no decision and no utility a Bayesian network."""

    name: str
    nodes: tuple[Node, ...]  # in order of declaration
    parameters: tuple[Parameter, ...] = ()
    memory: Memory = "full"
    risk_tolerance: Expression | None = None
    order: tuple[str, ...] = ()  # of the decisions, where the user gave one
    notes: tuple[Problem, ...] = ()  # what the reader has to say
    warnings: tuple[Problem, ...] = ()  # what validation has to say
    place: Place | None = None
    criteria: tuple[Criterion, ...] = ()
    rolled: Rolled | None = field(default=None, repr=False)
    # Some situations are undefined, and only the zeros of the tables keep them from occurring.
    has_omissions: bool = False

    def __getitem__(self, name: str) -> Node:
        return self.by_name[name]

    @cached_property
    def by_name(self) -> Mapping[str, Node]:
        return {node.name: node for node in self.nodes}

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        """The chance nodes and decisions."""
        return tuple(node for node in self.nodes if node.kind != "utility")

    @cached_property
    def decisions(self) -> tuple[Node, ...]:
        """In order of declaration; `graph.decision_order` gives the order in time."""
        return tuple(node for node in self.nodes if node.kind == "decision")

    @cached_property
    def utilities(self) -> tuple[Node, ...]:
        return tuple(node for node in self.nodes if node.kind == "utility")

    @cached_property
    def memo(self) -> dict[str, object]:
        """What the functions marked `per_diagram` have worked out."""
        return {}

    @property
    def risk_averse(self) -> bool:
        return self.risk_tolerance is not None

    def parent_sizes(self, node: Node) -> tuple[int, ...]:
        return tuple(len(self.by_name[parent].states) for parent in node.parents)


def per_diagram(function: Callable[[Diagram], Made]) -> Callable[[Diagram], Made]:
    """Call the function only once for each diagram. Its callers share the result."""

    @wraps(function)
    def remembered(diagram: Diagram) -> Made:
        if function.__name__ not in diagram.memo:
            diagram.memo[function.__name__] = function(diagram)
        return cast(Made, diagram.memo[function.__name__])

    return remembered
