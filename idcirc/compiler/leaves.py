"""The values of a circuit's leaves for one question, in one scenario or many."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import TypeVar

import numpy as np

from idcirc.circuit.blocks import TIE, Array, Key, ones
from idcirc.circuit.scaled import Scaled
from idcirc.errors import Problem
from idcirc.model.diagram import Diagram, Table, per_diagram
from idcirc.model.expression import Expression, Floats, evaluate, names_in
from idcirc.model.forbids import allowed_mask, every_state
from idcirc.model.parameters import (
    Flaw,
    checked_rows,
    default_rows,
    moved_parameters,
    parameter_values,
)
from idcirc.model.risk_attitude import RiskAttitude
from idcirc.model.tables import equal_tables, table_of, written_rows
from idcirc.model.utility_terms import Term, joined_rows, not_finite, total_terms, variable_operands

Name = TypeVar("Name")

# A risk tolerance is held within these multiples of the utilities, so that their ratio is a float.
# Beyond them it changes no digit of a value, unless the utilities span nearly all floats.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-304, 1e100
_KEPT = 2**14  # entries of a formula that is kept for later questions
_BEYOND_FLOATS = (
    f"a utility is over {1 / _LEAST_TOLERANCE:.0g} times the risk tolerance; "
    "use a smaller penalty, or a `forbid` rule"
)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A batch of parameter settings and evidence. An array that varies has scenarios as axis 0."""

    count: int = 1
    settings: Mapping[str, Floats] = field(default_factory=dict)  # of parameters
    # λ of chance variables and decisions. The largest of each is 1 (or all are 0).
    weights: Mapping[str, Floats] = field(default_factory=dict)
    # The overridden rows, by node and working row. The caller must ensure that they are valid.
    rows: Mapping[tuple[str, int], Floats] = field(default_factory=dict)
    # The policy for a policy circuit. The axis of scenarios is always there, even if of length 1.
    choices: Mapping[str, Array] = field(default_factory=dict)
    log_scale: Floats | float = 0.0  # the log of the factor that the weights were divided by

    def take(self, which: Array | int) -> Scenarios:
        """Return the scenarios at these indices, which may repeat. One index drops the axis."""

        def pick(arrays: Mapping[Name, Array], axes: int) -> dict[Name, Array]:
            distinct = {id(a): a for a in arrays.values()}  # what was shared stays shared
            taken = {own: a[which] if a.ndim > axes else a for own, a in distinct.items()}
            return {key: taken[id(a)] for key, a in arrays.items()}

        return Scenarios(
            np.size(which),
            pick(self.settings, 0),
            pick(self.weights, 1),
            pick(self.rows, 1),
            {
                name: a[np.atleast_1d(which)] if len(a) > 1 else a
                for name, a in self.choices.items()
            },
            np.broadcast_to(self.log_scale, self.count)[which],
        )


@per_diagram
def _declared_parts(
    diagram: Diagram,
) -> dict[Hashable, tuple[Expression, tuple[str, ...], Floats | None]]:
    """Parts of the utility terms with the names that they read, and their declared values."""
    return {}


class Leaves:
    """Gives a leaf's values when called with its key. `flaws` lists any invalid numbers."""

    def __init__(self, diagram: Diagram, scenarios: Scenarios) -> None:
        self.diagram, self.scenarios = diagram, scenarios
        self.parameters = parameter_values(diagram, scenarios.settings)
        self.flaws: list[Flaw] = []
        self._written: dict[Table, Floats] = {}  # of the tables that the settings bear on
        self._working: dict[Hashable, Floats] = {}  # by table, and by the rows that override it
        self._utilities: dict[int, Scaled] = {}
        self._columns: dict[int, tuple[Floats, float]] = {}  # by the `id` of the working rows
        self._moved: set[str] = set()
        self._equal = equal_tables(diagram) if scenarios.settings else {}
        self._replaced: dict[str, list[int]] = {}
        for name, row in scenarios.rows:
            self._replaced.setdefault(name, []).append(row)
        if scenarios.settings:  # even a table that no block reads must stay valid
            moved = self._moved = moved_parameters(diagram, self.parameters)
            for node in diagram.nodes:
                table = node.table
                if table and table not in self._written and not moved.isdisjoint(table.parameters):
                    if not self.flaws and (equal := self._equal.get(table)) in self._written:
                        self._written[table] = self._written[equal]
                        continue
                    self._written[table], flaws = checked_rows(diagram, node, self.parameters)
                    self.flaws += flaws
        self.risk_tolerance = None
        if diagram.risk_tolerance is not None:
            value = evaluate(diagram.risk_tolerance, self.parameters)
            bad = ~(np.isfinite(value) & (value > 0))
            self._fault(bad, "the risk tolerance is not a finite number above 0")
            size = np.where(self.magnitude > 0, self.magnitude, 1.0)
            with np.errstate(all="ignore"):
                held = np.clip(value, _LEAST_TOLERANCE * size, _MOST_TOLERANCE * size)
            self.risk_tolerance = np.where(bad, size, held)
            self._fault(~bad & (held > value) & (held > self.tie_floor), _BEYOND_FLOATS)

    def __call__(self, key: Key) -> Array:
        match key:
            case ("table", name, start, stop):  # the commonest, so its types are not matched
                return self.rows(str(name))[..., int(start) : int(stop), :]
            case ("utility", int(term)):
                return self.utility(term)
            case ("indicator", str(name)):
                weights = self.scenarios.weights.get(name)
                return ones(len(self.diagram[name].states)) if weights is None else weights
            case ("ban", str(name), *variables):
                return self._allowed(name, [str(variable) for variable in variables])
            case ("choice", str(name)):
                return self.scenarios.choices[name]
            case ("risk",) if self.risk_tolerance is not None:
                return self.risk_tolerance
            case ("tie",):
                return self.tie_floor
            case ("won",):
                return np.array([1.0, 0.0])
            case ("lowest",):
                return self.bounds[0]
            case ("span",):
                with np.errstate(over="ignore"):
                    span = self.bounds[1] - self.bounds[0]
                return np.where(span > 0, span, 1.0)
        raise KeyError(key)

    def following(self, choices: Mapping[str, Array]) -> Leaves:
        """Return these leaves with a policy's choices too. The tables are not worked out again."""
        other = copy(self)
        other.scenarios = replace(self.scenarios, choices=choices)
        return other

    @property
    def risk_attitude(self) -> RiskAttitude:
        """The attitude to risk, where there is one scenario."""
        return RiskAttitude.of(self.diagram, self.parameters)

    @cached_property
    def terms(self) -> list[Term]:
        return total_terms(self.diagram)

    def written(self, name: str) -> Floats:
        """Return the written rows of a table, with probabilities rescaled to sum to 1."""
        node = self.diagram[name]
        rows = self._written.get(table_of(node))
        return default_rows(self.diagram, node) if rows is None else rows

    def rows(self, name: str) -> Floats:
        """Return a table's working rows (see `model.tables`), with overridden rows replaced."""
        node = self.diagram[name]
        if not (self._written or name in self._replaced) and table_of(node).patterns is None:
            return default_rows(self.diagram, node)
        replaced = {row: self.scenarios.rows[name, row] for row in self._replaced.get(name, ())}
        key = (
            self._equal.get(table := table_of(node), table),
            *replaced,
            *map(id, replaced.values()),
        )
        if key not in self._working:
            rows = self.written(name)
            behind = written_rows(self.diagram, node)
            if rows.ndim == 2 and not replaced:
                rows = rows if behind is None else rows[behind]
            else:  # the scenarios go innermost in memory, where a sweep wants them
                rows = rows[..., None] if rows.ndim == 2 else rows.transpose(1, 2, 0)
                rows = np.ascontiguousarray(rows) if behind is None else rows.take(behind, axis=0)
                if replaced:
                    rows = np.broadcast_to(rows, (*rows.shape[:2], self.scenarios.count)).copy()
                rows = rows.transpose(2, 0, 1)
                for row, values in replaced.items():
                    rows[:, row] = values
            self._working[key] = rows
        return self._working[key]

    def utility(self, index: int) -> Floats:
        """A term of the total, with its entries along the last axis."""
        return self._factored(index).product()

    def for_sweep(self, key: Key) -> Array | Scaled:
        """Like a call, but a utility term is left for the sweep to multiply out."""
        if key[0] == "utility" and type(self) is Leaves:  # a subclass has values of its own
            return self._factored(int(key[1]))
        return self(key)

    def _factored(self, index: int) -> Scaled:
        """A term as its core, which periods may share, and the factor on that."""
        if index not in self._utilities:
            term = self.terms[index]
            core, largest = self._core(index, term)
            factor = self._evaluated((index, "factor"), term.factor)
            if term.weight != 1.0:
                factor = _times(factor, self._evaluated((index, "weight"), term.weight))
            found = Scaled(core, factor)
            if not isfinite(largest * float(abs(factor).max() if factor.ndim else factor)):
                with np.errstate(all="ignore"):
                    found = Scaled(self._mended(term, found.product()), np.ones(()))
            self._utilities[index] = found
        return self._utilities[index]

    def _core(self, index: int, term: Term) -> tuple[Floats, float]:
        """The entries of a term's core, and the largest absolute value among them."""
        if term.core in term.utilities:
            rows = self.rows(term.utilities[0])
            if id(rows) not in self._columns:
                self._columns[id(rows)] = rows[..., 0], float(abs(rows).max())
            return self._columns[id(rows)]
        if term.utilities:
            core = np.atleast_1d(evaluate(term.core, self.operands(term)))
        else:
            core = np.atleast_1d(self._evaluated((index, "core"), term.core, term))
        return core, float(abs(core).max())

    def _evaluated(self, key: Hashable, expression: Expression, term: Term | None = None) -> Floats:
        """A part of a term, which is worked out only once if no setting bears on it."""
        if isinstance(expression, float):
            return np.asarray(expression)
        known = _declared_parts(self.diagram)
        source, names, value = known.get(key, (None, (), None))
        if source is not expression:
            names, value = names_in(expression), None
        unmoved = self._moved.isdisjoint(names)
        if value is None or not unmoved:
            value = evaluate(expression, self.operands(term) if term else self.parameters)
            if unmoved or source is not expression:
                known[key] = expression, names, value if unmoved and value.size <= _KEPT else None
        return value

    @cached_property
    def _sizes(self) -> list[tuple[Floats, Floats]]:
        """The absolute values of each distinct core, and of the factors on it."""
        groups: dict[tuple[int, int], list[Scaled]] = {}
        for term in map(self._factored, range(len(self.terms))):
            groups.setdefault((id(term.entries), term.factor.ndim), []).append(term)
        return [(abs(own[0].entries), np.abs([t.factor for t in own])) for own in groups.values()]

    def operands(self, term: Term) -> dict[str, Floats]:
        """The values of the names in a term, along the entries of its table."""
        names = (name for name in names_in(term.expression) if name in self.parameters)
        values = {name: self.parameters[name][..., None] for name in names}
        for name, rows in self.joined_rows(term).items():
            values[name] = self.rows(name)[..., rows, 0]
        return values | variable_operands(self.diagram, term)

    def joined_rows(self, term: Term) -> dict[str, Array]:
        """For each utility in a term, its working row at each entry of the term's table."""
        if term.table:
            return {term.table: np.arange(self.rows(term.table).shape[-2])}
        return joined_rows(self.diagram, term)

    def _mended(self, term: Term, values: Floats) -> Floats:
        """Note a flaw in each scenario in which the term is not finite, and put 0 there."""
        finite = np.isfinite(values)
        if values.ndim == 1:
            self.flaws.append(Flaw(None, not_finite(self.diagram, term, values)))
        for at in np.flatnonzero(~finite.all(axis=-1)).tolist() if values.ndim > 1 else ():
            self.flaws.append(Flaw(at, not_finite(self.diagram, term, values[at])))
        return np.where(finite, values, 0.0)

    @cached_property
    @np.errstate(over="ignore")
    def bounds(self) -> tuple[Floats, Floats]:
        """A lower and an upper bound on the total utility."""
        low, high = np.zeros(()), np.zeros(())
        for values in map(self.utility, range(len(self.terms))):
            low, high = low + values.min(axis=-1), high + values.max(axis=-1)
        return np.asarray(low), np.asarray(high)

    @cached_property
    def magnitude(self) -> Floats:
        """A bound on the absolute value of any partial sum of the terms."""
        sizes = (core.max(axis=-1) * factors.sum(axis=0) for core, factors in self._sizes)
        with np.errstate(over="ignore"):
            return np.asarray(np.minimum(sum(sizes, np.zeros(())), np.finfo(float).max))

    @cached_property
    def log_least_mass(self) -> Floats:
        """A lower bound on the log of a positive product of one entry per table and indicator."""

        def least(array: Floats) -> Floats:
            return np.asarray(np.log(np.where(array > 0, array, 1.0).min(axis=-1)))

        total = sum(map(least, self.scenarios.weights.values()), np.zeros(()))
        for node in self.diagram.variables:
            if node.table is not None:
                rows = least(self.rows(node.name))
                total = total + (rows.sum(axis=-1) if node.table.noisy_max else rows.min(axis=-1))
        return np.asarray(total)

    @cached_property
    @np.errstate(over="ignore", under="ignore")
    def smallest_utility(self) -> Floats:
        """The least absolute value of a nonzero utility entry, or infinity if there is none."""
        smallest = np.full((), np.inf)
        for core, factors in self._sizes:
            least = np.where(core == 0, np.inf, core).min(axis=-1)
            least = least * np.where(factors == 0, np.inf, factors).min(axis=0)
            smallest = np.minimum(smallest, least)
        return smallest

    @cached_property
    def tie_floor(self) -> Floats:
        """The tie tolerance. It follows the least utility, so that huge penalties make no ties."""
        return np.where(np.isfinite(self.smallest_utility), TIE * self.smallest_utility, 0.0)

    def _allowed(self, name: str, variables: list[str]) -> Floats:
        diagram, wanted = self.diagram, set(variables)
        rules = (rule for rule in diagram[name].forbids if dict(rule.when).keys() == wanted)
        axes = every_state(diagram, variables)
        return allowed_mask(diagram, diagram[name], axes, rules).astype(float)

    def _fault(self, bad: Array, message: str) -> None:
        where = [None] * bool(bad) if bad.ndim == 0 else np.flatnonzero(bad).tolist()
        self.flaws += (Flaw(scenario, Problem(message)) for scenario in where)


def _times(first: Floats, second: Floats) -> Floats:
    """Multiply with no warning of an overflow, which single numbers manage more quickly."""
    if not (first.ndim or second.ndim):
        return np.asarray(float(first) * float(second))
    with np.errstate(all="ignore"):
        return first * second
