"""The value of each group of variables, by the cheapest way that is exact for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from idcirc.analysis.answer import bound_of, gain_over, largest_first
from idcirc.analysis.voi import rollback
from idcirc.analysis.voi.by_state import (
    Group,
    Valuation,
    WhenSeen,
    WhenSet,
    best_setting,
    count_cases,
    upward_work,
)
from idcirc.analysis.voi.multiplexed import InformationArc, informed_values
from idcirc.analysis.voi.observability import Observability
from idcirc.circuit.budget import Budget
from idcirc.compiler.compile import program_for
from idcirc.compiler.compiled import Compiled
from idcirc.engine.backend import backend_of
from idcirc.engine.optimum import Optimum, checked, optimise
from idcirc.errors import TooLargeError
from idcirc.model import graph

if TYPE_CHECKING:
    from idcirc.analysis.psa.simulation import Simulation

_MOST_CASES = 1024  # beyond so many states, a circuit with the arcs is the smaller
# One circuit for all the variables may cost so many times more, plus these multiplications.
_CHEAP, _NEGLIGIBLE = 2.0, 2e6


@dataclass(frozen=True)
class Value:
    """What it is worth to know, or to set, the variables before a decision."""

    variables: tuple[str, ...]
    before: str | None  # None in a model without decisions
    value: float | None  # None if it is too costly to find
    changes_choice: bool | None = None  # None if that is not known, and for control
    states: Mapping[str, str] | None = None  # for control, the best to set
    bounds: tuple[float, float] | None = None  # on the true value, where a search was not exact
    note: str = ""  # why nothing was computed
    error: float | None = None  # one standard error, where the value comes from samples


class Valued(NamedTuple):
    rows: tuple[Value, ...]  # the largest first
    refusal: str = ""  # a warning, if some would cost too much


class _Request(NamedTuple):
    variables: Group
    before: str | None
    find: Callable[[Budget], Valuation] | str  # or why the value is 0


def values_of_information(
    observability: Observability, groups: Sequence[Group], before: str | None,
    simulation: Simulation | None = None, apart: bool = False,
) -> Valued:  # fmt: skip
    """Value the groups, but only the first of those that the graph shows to be worth the same.

    With a `simulation` of the same question the inputs are uncertain, and a group may name some.
    The groups share the limit on work, unless it is for each `apart`.
    """
    base = observability.base
    if simulation:
        observability = Observability(base, simulation.study.varying)
    equal = _first_of_equals(observability, groups, before)
    distinct = list(dict.fromkeys(equal.values()))
    if simulation:
        values, refusal = _from_samples(simulation, observability, distinct, before), ""
    else:
        tasks = _seeing(observability, distinct, before, apart)
        values, refusal = _values(base, tasks, control=False, apart=apart)
    found = {value.variables: value for value in values}
    for group, other in equal.items():
        if group != other:
            note = found[other].note or f"the same as {other[0]}"
            found[group] = replace(found[other], variables=group, note=note)
    return _ranked([found[group] for group in groups], refusal)


def values_of_control(base: Optimum, groups: Sequence[Group], before: str | None) -> Valued:
    return _ranked(*_values(base, _setting(base, groups, before), control=True))


def _first_of_equals(
    observability: Observability, groups: Sequence[Group], before: str | None
) -> dict[Group, Group]:
    """Map each group to the first one that is sure to be worth the same, which may be itself."""
    first: dict[tuple[str, str], Group] = {}
    equal = {group: group for group in groups}
    for group in groups:
        if len(group) == 1 and group[0] in observability.diagram.by_name:
            decision = observability.observer(group, before)
            if observability.unknown(group, decision):
                source = observability.equivalent(group[0], decision)
                equal[group] = first.setdefault((source, decision), group)
    return equal


def _ranked(values: Sequence[Value], refusal: str) -> Valued:
    return Valued(tuple(sorted(values, key=lambda found: largest_first(found.value))), refusal)


def _from_samples(
    simulation: Simulation, observability: Observability, groups: Sequence[Group],
    before: str | None,
) -> list[Value]:  # fmt: skip
    from idcirc.analysis.voi.sampled import sampled_values

    values = []
    for names, decision, found, note in sampled_values(simulation, observability, groups, before):
        value, error = (found.value, found.error) if found else (None, None)
        sure = found and (found.value > 2 * found.error or not found.error)
        values.append(
            Value(names, decision, value, bool(value) if sure else None, None, None, note, error)
        )
    return values


def _setting(base: Optimum, groups: Sequence[Group], before: str | None) -> list[_Request]:
    diagram = base.diagram
    ends = [node.name for node in diagram.nodes if node.kind != "chance"]
    felt = graph.reachable(ends, lambda name: diagram[name].parents)
    felt = {name for name in felt if len(diagram[name].states) > 1}
    counted = [tuple(name for name in group if name in felt) for group in groups]
    leaves, single = base.leaves(), [own[0] for own in counted if len(own) == 1]
    ways: dict[Group, Callable[[Budget], Valuation]] = {
        (name,): partial(_solved, best_setting(leaves, (name,), meu))
        for name, meu in rollback.values_when_set(base, single).items()
    }
    if left := [own for own in counted if own and own not in ways]:
        when_set = WhenSet(base, left)
        ways.update((own, partial(when_set.value, own)) for own in left)
    return [
        _Request(group, before, ways[own] if own else "setting it changes nothing that counts")
        for group, own in zip(groups, counted, strict=True)
    ]


def _seeing(
    observability: Observability, groups: Sequence[Group], before: str | None, apart: bool
) -> list[_Request]:
    base, tasks, wanted = observability.base, list[_Request](), {}
    for group in groups:
        decision = observability.observer(group, before)
        unknown = observability.unknown(group, decision)
        if not (why := observability.why_worthless(unknown, decision)):
            wanted[len(tasks)] = unknown, decision
        tasks.append(
            _Request(group, decision, why or partial(_with_arcs, observability, unknown, decision))
        )
    share = _share(base, 1 if apart else len(wanted))
    arcs = {InformationArc(own[0], by): at for at, (own, by) in wanted.items() if len(own) == 1}

    def settle(found: Mapping[InformationArc, float]) -> None:
        for arc, meu in found.items():
            del wanted[at := arcs.pop(arc)]
            tasks[at] = tasks[at]._replace(find=partial(_solved, Valuation(meu)))

    settle({arc: float(base.meu[0]) + gain for arc, gain in rollback.gains(base, [*arcs]).items()})
    early = {
        at: unknown
        for at, (unknown, decision) in wanted.items()
        if observability.tells_all(decision) and count_cases(base.diagram, unknown) <= _MOST_CASES
    }
    if early:
        names = {name for unknown in early.values() for name in unknown}
        covering, cover = _covering(base, observability.evidence | names)
        early = {at: unknown for at, unknown in early.items() if cover.issuperset(unknown)}
        when_seen = WhenSeen(base, early.values(), covering)
        for at, unknown in early.items():
            tasks[at] = tasks[at]._replace(find=partial(when_seen.value, unknown))
    later = [arc for arc, at in arcs.items() if at not in early]
    settle(informed_values(observability, later, share))
    return tasks


def _covering(base: Optimum, cover: frozenset[str]) -> tuple[Compiled, frozenset[str]]:
    """Return a model whose one circuit takes evidence on as much of the cover as is cheap."""
    compiled, program = base.compiled, base.program
    if not base.backend.vectorised:  # a search for each state would gain nothing
        return compiled, frozenset()
    if not cover <= program.cover:
        limit = _CHEAP * upward_work(program) + _NEGLIGIBLE
        with suppress(TooLargeError):
            wider = program_for(compiled.network, "staged", cover, base.budget, compiled.effort)
            if backend_of(wider).vectorised and upward_work(wider) <= limit:
                compiled, program = replace(compiled, method="staged"), wider
    return replace(compiled, program=program, cache={}), program.cover


def _with_arcs(
    observability: Observability, variables: Sequence[str], decision: str, budget: Budget
) -> Valuation:
    informed = observability.informed({decision: variables})
    optimum = checked(optimise(informed, observability.base.scenarios, budget))
    return Valuation(float(optimum.meu[0]), bound_of(optimum))


def _solved(found: Valuation, _: Budget) -> Valuation:
    return found


def _share(base: Optimum, count: int) -> Budget:
    budget = base.budget
    return budget if count < 2 else replace(budget, max_work=budget.max_work / count, progress=None)


def _values(
    base: Optimum, tasks: Sequence[_Request], control: bool, apart: bool = False
) -> tuple[list[Value], str]:
    """Compute the values, each with an equal share of the work, and a warning if some fail."""
    budget, count = base.budget, sum(not isinstance(task.find, str) for task in tasks)
    share, values, done = _share(base, 1 if apart else count), [], 0
    for variables, before, find in tasks:
        if isinstance(find, str):
            values.append(Value(variables, before, 0.0, None if control else False, note=find))
            continue
        try:
            values.append(_value(base, variables, before, find(share), control))
        except TooLargeError as error:
            if len(tasks) == 1:
                raise
            values.append(Value(variables, before, None, note=f"too costly: {error}"))
        done += 1
        if budget.progress and count > 1:
            budget.progress(done / count)
    if not (refused := sum(found.value is None for found in values)):
        return values, ""
    message = f"{refused} of the {len(tasks)} values would cost too much"
    if count > 1:
        message += f"; each had 1/{count} of --max-work, so raise that or name fewer variables"
    return values, message


def _value(
    base: Optimum, variables: Group, before: str | None, found: Valuation, control: bool
) -> Value:
    # Information can be ignored, so it never harms. Control can: it takes a variable's own away.
    floor = -float("inf") if control else 0.0
    value, meu = max(floor, gain_over(base, found.meu)), float(base.meu[0])
    bounds, limit = None, bound_of(base)
    if limit is not None or found.upper_bound is not None:
        lowest = found.meu - (meu if limit is None else limit)
        highest = (found.meu if found.upper_bound is None else found.upper_bound) - meu
        bounds = (max(floor, min(lowest, value)), max(highest, value))
    changes = None if control or (bounds and not bounds[0]) else value > 0
    return Value(variables, before, value, changes, found.states, bounds)
