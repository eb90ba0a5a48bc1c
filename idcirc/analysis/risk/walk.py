"""Walking through a policy network, to list or to sample the values of the total utility.

The variables are taken parents first. A *path* holds the states that are still needed and the
utility so far. Equal paths merge, so their number follows the outcomes and not the histories.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, prod
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import TIE, Array, Scope, size_of
from idcirc.circuit.budget import Budget
from idcirc.circuit.unique_rows import distinct_rows
from idcirc.compiler import keys
from idcirc.compiler.leaves import Leaves
from idcirc.compiler.network import Conditional, Network
from idcirc.compiler.policy.over_situations import just_in_time
from idcirc.engine.cost import afford
from idcirc.engine.optimum import Optimum
from idcirc.errors import QuestionError, TooLargeError
from idcirc.model.expression import Floats

MAX_PATHS = 2**20  # at one step,
_ALL_PATHS = 2**24  # and at all steps together
_BYTES_PER_PATH = 400
_FORESIGHT = 64  # steps over which the paths' growth is foreseen
PATH_WORK, _SAMPLE_WORK = 2000, 200  # the multiplications that one step of each counts for


class Outcomes(NamedTuple):
    utilities: Floats  # distinct, and rising
    probabilities: Floats
    effective_samples: float | None = None  # None: exact
    work: float = 0.0  # the multiplications that finding them counts for


class _Visit(NamedTuple):
    variable: int | None  # None at the start, where the constant terms come in
    terms: list[int]  # that it completes
    spent: list[int]  # the variables that nothing later reads


@dataclass(frozen=True)
class Paths:
    states: Mapping[int, Array]
    total: Floats
    log_weight: Floats

    def take(self, which: Array) -> Paths:
        states = {variable: column[which] for variable, column in self.states.items()}
        return Paths(states, self.total[which], self.log_weight[which])


class Walk:
    def __init__(self, optimum: Optimum, budget: Budget, held: int | None = None) -> None:
        """The paths start with a state of the decision that is `held`, and keep it to the end."""
        self.network = network = optimum.network
        self.leaves = Leaves(network.diagram, replace(optimum.scenarios, choices=optimum.choices))
        self.cover = set(network.numbers(optimum.observed))
        self.steps = _steps(network, self.cover)
        self.held, self.spent = held, 0
        self.too_few = -inf  # a limit on the paths that has been tried
        self.budget, self.memory = budget, budget.memory
        self.most = min(MAX_PATHS, self.memory // _BYTES_PER_PATH)
        self.all_paths = min(_ALL_PATHS, max(MAX_PATHS, budget.max_work / PATH_WORK))

    def enumerated(self, limit: float = inf) -> Outcomes | None:
        """List the outcomes, unless that takes more paths than the limit or the budget allows."""
        if (limit := min(limit, self.all_paths)) <= self.too_few:
            return None
        if (paths := self.finished(Paths({}, np.zeros(1), np.zeros(1)), limit)) is None:
            self.too_few = limit
            return None
        found = self.gathered(paths.total, np.exp(paths.log_weight - paths.log_weight.max()))
        return found._replace(work=PATH_WORK * self.spent)

    def finished(self, paths: Paths, limit: float = inf) -> Paths | None:
        """Follow the paths through every step, or return None if they become too many."""
        self.spent, limit = 0, min(limit, self.all_paths)
        for at, step in enumerate(self.steps):
            self.budget.report(max(at / len(self.steps), self.spent / self.all_paths) / 2)
            if step.variable is not None and step.variable != self.held:
                count = len(paths.total) * self._branches(step.variable)
                self.spent += count
                crowded = count > self.most or 32 * count * len(paths.states) > self.memory
                if crowded or self.spent > limit or self._doomed(len(paths.total), at):
                    return None
                before, state, chance = self._possible(step.variable, paths)
                if not np.array_equal(before, np.arange(len(paths.total))):
                    paths = paths.take(before)
                paths = self._extended(paths, step.variable, state, chance)
            paths = self._settled(paths, step)
            if step.spent:  # until a variable is dropped, the paths stay distinct
                paths = self._merged(paths)
        return paths

    def sampled(self, count: int, seed: int) -> Outcomes:
        """Estimate the outcomes by likelihood weighting, resampling when the weights degenerate."""
        if count * _BYTES_PER_PATH > self.memory:
            raise TooLargeError("so many samples do not fit in --max-memory")
        work = _SAMPLE_WORK * count * len(self.steps)
        if count * len(self.steps) > _ALL_PATHS:
            afford(work, self.budget, "lower --samples")
        random, effective = np.random.default_rng(seed), float(count)
        paths = Paths({}, np.zeros(count), np.zeros(count))
        weights = np.full(count, 1 / count)
        for at, step in enumerate(self.steps):
            self.budget.report((1 + at / len(self.steps)) / 2)
            if step.variable is not None:
                state, chance = self._drawn(step.variable, paths, random)
                paths = self._extended(paths, step.variable, state, chance)
            paths = self._settled(paths, step)
            if step.variable in self.cover:
                if paths.log_weight.max() == -np.inf:
                    raise TooLargeError("no sample fits the evidence; raise --samples")
                weights = np.exp(paths.log_weight - paths.log_weight.max())
                weights /= weights.sum()
                effective = min(effective, now := float(1 / (weights @ weights)))
                if now < count / 2:
                    paths = paths.take(random.choice(count, count, p=weights))
                    paths = replace(paths, log_weight=np.zeros(count))
                    weights = np.full(count, 1 / count)
        found = self.gathered(paths.total[weights > 0], weights[weights > 0])
        return found._replace(effective_samples=effective, work=work)

    def gathered(self, totals: Floats, weights: Floats) -> Outcomes:
        utilities, which = self._classes(totals)
        probabilities = np.bincount(which, weights) / weights.sum()
        return Outcomes(utilities[probabilities > 0] + 0.0, probabilities[probabilities > 0])

    def _classes(self, totals: Floats) -> tuple[Floats, Array]:
        """Group the totals that differ only by rounding. Return the values and the groups."""
        values, which = np.unique(totals, return_inverse=True)
        smallest = self.leaves.smallest_utility.item()
        slack = TIE * (abs(values) + (smallest if np.isfinite(smallest) else 0.0))
        fresh = np.diff(values, prepend=-np.inf) > slack
        return values[fresh], (fresh.cumsum() - 1)[which]

    def _doomed(self, count: int, start: int) -> bool:
        """Whether so many paths must soon be too many, by a lower bound on their number.

        A variable whose every state can occur multiplies it, until it is dropped. Dropping one
        that the paths hold already divides it by its states at most.
        """
        if count < _FORESIGHT:
            return False
        sizes, fewest = self.network.sizes, float(count)
        added: dict[int | None, int] = {}
        for variable, _, spent in self.steps[start : start + _FORESIGHT]:
            assert variable is not None
            if not (branches := self._sure_branches[variable]):
                break
            added[variable] = branches
            if (fewest := fewest * branches) > self.most:
                return True
            fewest /= prod(added.get(other, sizes[other]) for other in spent)
        return False

    @cached_property
    def _sure_branches(self) -> Mapping[int, int]:
        """How many states of each variable follow every path; 0 if the evidence may end some."""

        def count(variable: int) -> int:
            if isinstance(table := self.network.tables[variable], Conditional):
                rows = self._weighted_rows(table, variable)
                return rows.shape[1] if rows.all() else int(rows.any(axis=1).all())
            return int(self._likelihood(variable).all())

        return {v: count(v) for v, _, _ in self.steps if v is not None}

    def _branches(self, variable: int) -> int:
        chance = isinstance(self.network.tables[variable], Conditional)
        return self.network.sizes[variable] if chance else 1

    def _row(self, scope: Scope, paths: Paths) -> Array:
        sizes = self.network.sizes
        row = np.zeros(len(paths.total), np.min_scalar_type(-size_of(scope, sizes) - 1))
        for variable in scope:  # small integers are several times quicker
            row *= sizes[variable]
            row += paths.states[variable]
        return row.astype(np.intp)

    def _likelihood(self, variable: int) -> Floats:
        if variable not in self.cover:
            return np.ones(self.network.sizes[variable])
        return self.leaves(keys.indicator(self.network.name(variable))).ravel()

    def _determined(self, variable: int, paths: Paths) -> Array:
        parents, states = self.network.tables[variable]
        table = self.leaves(states) if isinstance(states, tuple) else states
        return table.ravel().take(self._row(parents, paths))

    def _weighted_rows(self, table: Conditional, variable: int) -> Floats:
        rows = self.leaves(table.key).reshape(-1, self.network.sizes[variable])
        return np.asarray(rows * self._likelihood(variable))

    def _possible(self, variable: int, paths: Paths) -> tuple[Array, Array, Floats]:
        if isinstance(table := self.network.tables[variable], Conditional):
            rows = self._weighted_rows(table, variable)
            chances = rows.take(self._row(table.parents, paths), axis=0)
            before, state = np.divmod(places := np.flatnonzero(chances), rows.shape[1])
            return before, state, chances.take(places)
        state = self._determined(variable, paths)
        before = np.flatnonzero(chance := self._fit(variable, state))
        return before, state[before], chance[before]

    def _fit(self, variable: int, state: Array) -> Floats:
        """Return the likelihood of each state, and 0 for -1."""
        return np.append(self._likelihood(variable), 0.0).take(state)

    def _drawn(
        self, variable: int, paths: Paths, random: np.random.Generator
    ) -> tuple[Array, Floats | None]:
        """Return each sample's state, and any factor on its weight."""
        covered = variable in self.cover
        if not isinstance(table := self.network.tables[variable], Conditional):
            state = self._determined(variable, paths)
            # Only a sample that the evidence has ruled out can meet a situation with no choice.
            weighted = covered or state.min() < 0
            return np.maximum(state, 0), self._fit(variable, state) if weighted else None
        sums = self._weighted_rows(table, variable).cumsum(axis=1)
        row = self._row(table.parents, paths)
        state = _inverted(sums, row, random.random(len(row)))
        return state, sums[:, -1].take(row) if covered else None

    def _extended(self, paths: Paths, variable: int, state: Array, chance: Floats | None) -> Paths:
        small = state.astype(np.min_scalar_type(-self.network.sizes[variable]))
        with np.errstate(divide="ignore"):
            log_weight = paths.log_weight if chance is None else paths.log_weight + np.log(chance)
        return Paths({**paths.states, variable: small}, paths.total, log_weight)

    def _settled(self, paths: Paths, step: _Visit) -> Paths:
        total = paths.total
        for scope, key in map(self.network.utilities.__getitem__, step.terms):
            with np.errstate(over="ignore"):
                total = total + self.leaves(key).ravel().take(self._row(scope, paths))
        if step.terms and not np.isfinite(total).all():
            raise QuestionError("the total utility overflows; use larger units")
        spent = set(step.spent) - {self.held}
        states = {v: column for v, column in paths.states.items() if v not in spent}
        return Paths(states, total, paths.log_weight)

    def _merged(self, paths: Paths) -> Paths:
        totals, which = self._classes(paths.total)
        first, kind = distinct_rows([which, *paths.states.values()], len(which))
        highest = np.full(len(first), -np.inf)
        np.maximum.at(highest, kind, paths.log_weight)
        sums = np.bincount(kind, np.exp(paths.log_weight - highest[kind]))
        return Paths(paths.take(first).states, totals[which[first]], highest + np.log(sums))


def _inverted(sums: Floats, row: Array, shares: Floats) -> Array:
    """Find by bisection the state at which each row's running sum passes a share of its total."""
    states = sums.shape[1]
    width = 1 << (states - 1).bit_length()
    bounds = np.full((len(sums), width), np.inf)
    np.divide(sums[:, :-1], sums[:, -1:], out=bounds[:, : states - 1], where=sums[:, -1:] > 0)
    step, place = width, row  # which stands for `step` states
    while step := step // 2:
        passed = bounds[:, step - 1 :: 2 * step].take(place) <= shares
        place = place + place
        place += passed
    return np.asarray(place & (width - 1))


def _steps(network: Network, cover: set[int]) -> list[_Visit]:
    scopes = [scope for scope, _ in network.utilities]
    # The evidence comes first, since samples are best weighted before they have gone far.
    order = just_in_time(network, [*sorted(cover), *(v for scope in scopes for v in scope)])
    turn = {variable: at for at, variable in enumerate(order, 1)}
    steps = [_Visit(variable, [], []) for variable in (None, *order)]
    last = dict(turn)
    for variable in order:
        last.update(dict.fromkeys(network.parents[variable], turn[variable]))
    for term, scope in enumerate(scopes):
        at = max(map(turn.__getitem__, scope), default=0)
        steps[at].terms.append(term)
        last.update({variable: max(last[variable], at) for variable in scope})
    for variable, at in last.items():
        steps[at].spent.append(variable)
    return steps
