"""Choosing a circuit's form and its cover: the chance variables on which it takes evidence."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile, tee
from math import inf
from typing import TYPE_CHECKING

from idcirc.circuit.blocks import Circuit
from idcirc.circuit.budget import CALL_COST, Budget
from idcirc.circuit.schedule import schedule
from idcirc.collector import without_collection
from idcirc.compiler import keys, staged
from idcirc.compiler.beliefs.form import may_be_listed, stages_if_cheaper
from idcirc.compiler.beliefs.program import belief_program
from idcirc.compiler.beliefs.stages import BeliefStage
from idcirc.compiler.compiled import Method, Program
from idcirc.compiler.network import Network
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.requisite import InsolubleError, Stage, stages
from idcirc.errors import TooLargeError
from idcirc.model.tables import table_of

if TYPE_CHECKING:
    from idcirc.compiler.asymmetric.structural_zeros import OverriddenRows

# A wider cover is cheap if it costs at most this many times more, plus these nanoseconds.
_CHEAP, _NEGLIGIBLE = 1.25, 6e5
# Listing situations is given up at this share of what the tables would cost, so that little is
# lost where it fails. It is skipped below _LEAST_LISTING, and never goes on beyond _MOST_LISTING.
_GAIN = 0.5
_LEAST_LISTING, _MOST_LISTING = 1e7, 3e10
_BEFORE_BELIEFS = 3e9  # where beliefs would serve, listing gets no more than this
# From this cost, a full search for orders takes seconds. So a brief one comes first, with this
# share of the effort, and what the full one would add is taken to be at most this factor.
_LONG_TO_PLAN, _BRIEF, _LATER_GAIN = 1e11, 0.2, 1.5


@without_collection()
def program_for(
    network: Network,
    method: Method,
    observable: Collection[str],
    budget: Budget,
    effort: float = 1.0,
    widen: bool = False,
    overridden: OverriddenRows | None = None,
    dense: bool = False,
    beliefs: bool = True,
) -> Program:
    """Compile a program that takes evidence on `observable`, and with `widen` wherever it is cheap.

    `overridden` names rows that will be replaced, lest the form "situations" rely on their zeros.
    With `dense`, that form is not used: the choices are tables over the diagram's own variables.
    Nor is the form "beliefs" then, or without `beliefs`.

    >>> import idcirc
    >>> from idcirc.compiler.network import lower
    >>> program = program_for(lower(idcirc.load("models/umbrella.id")), "staged", ["W"], Budget())
    >>> program.form, sorted(program.cover)
    ('staged', ['W'])
    """
    if method == "elimination":
        from idcirc.compiler.paper.elimination import decision_circuit

        named = [variable for variable in network.tables if variable < len(network.number)]
        return Program(method, decision_circuit(network, effort), _names(network, named))
    if method == "normal-form":
        from idcirc.compiler.paper.normal_form import normal_form_circuit

        base = program_for(network, "staged", observable, budget, effort, widen, dense=True)
        return Program(method, normal_form_circuit(network, base, budget, effort), base.cover)
    planner = Planner(network.sizes, effort)
    cover = set(network.numbers(observable)).difference(network.decisions)
    ahead, every = tee(stages(network, cover))
    if beliefs and not dense and (found := stages_if_cheaper(network, cover, ahead)):
        return _for_hidden_state(network, cover, found, overridden, budget)
    try:
        surveyed = list(every)
    except InsolubleError:
        from idcirc.compiler.policy.circuits import forgetful_network, rules_circuit

        circuit = rules_circuit(forgetful_network(network), cover, planner)
        return Program("search", circuit, _names(network, cover))
    refusal = staged.hopeless(network, surveyed)
    drafted = None if refusal else _draft(network, cover, surveyed, planner, widen)
    limit = min(_GAIN * drafted.cost if drafted else inf, _MOST_LISTING * max(1.0, effort))
    if limit > _LEAST_LISTING and network.diagram.memory == "full" and not dense:
        from idcirc.compiler.asymmetric.situations import situations_circuit

        if listed := situations_circuit(network, surveyed, cover, overridden or {}, limit, budget):
            return Program("situations", listed, _names(network, cover))
    if drafted is None:
        raise TooLargeError(refusal)
    hopeless = _out_of_reach(network, drafted, budget, effort)
    circuit = hopeless or staged.build(network, drafted, planner)
    return Program("staged", circuit, _names(network, drafted.cover))


def _for_hidden_state(
    network: Network,
    cover: set[int],
    found: Sequence[BeliefStage],
    overridden: OverriddenRows | None,
    budget: Budget,
) -> Program:
    """Where tables would be large and beliefs can replace them: those, unless listing is quick."""
    if may_be_listed(network, found):
        from idcirc.compiler.asymmetric.situations import situations_circuit

        surveyed, rows = list(stages(network, cover)), overridden or {}
        if listed := situations_circuit(network, surveyed, cover, rows, _BEFORE_BELIEFS, budget):
            return Program("situations", listed, _names(network, cover))
    return belief_program(network, cover)


def _out_of_reach(
    network: Network, drafted: staged.Draft, budget: Budget, effort: float
) -> Circuit | None:
    """Return a briefly planned circuit, if even a better plan would be refused."""
    if drafted.cost < _LONG_TO_PLAN:
        return None
    circuit = staged.build(network, drafted, Planner(network.sizes, _BRIEF * effort))
    wider = replace(
        budget, max_memory=int(_LATER_GAIN * budget.memory), max_work=_LATER_GAIN * budget.max_work
    )
    try:
        schedule(circuit, [circuit.outputs[keys.MEU]], wider)
    except TooLargeError:
        return circuit
    return None


def _names(network: Network, cover: Collection[int]) -> frozenset[str]:
    return frozenset(map(network.name, cover))


def _draft(
    network: Network, cover: set[int], surveyed: Sequence[Stage], planner: Planner, widen: bool
) -> staged.Draft:
    """Plan the stages. With `widen`, also cover the widest of `_wider_covers` that is cheap."""
    plain = None
    for extra in _wider_covers(network, surveyed) if widen else ():
        if extra <= cover:
            break
        if alike := _stages_if_unchanged(network, cover | extra, surveyed):
            wider = staged.draft(network, cover | extra, alike, planner, plain)
            # Each table takes a call at the least, so a small model needs no plan to compare with.
            least = CALL_COST * sum(len(stage.tables) for stage in surveyed)
            if wider.cost <= _CHEAP * (least + staged.least_cost(network, surveyed)) + _NEGLIGIBLE:
                return wider
            plain = plain or staged.draft(network, cover, surveyed, planner, wider)
            if wider.cost <= _CHEAP * plain.cost + _NEGLIGIBLE:
                return wider
    return plain or staged.draft(network, cover, surveyed, planner)


def _wider_covers(network: Network, surveyed: Sequence[Stage]) -> Iterator[set[int]]:
    """Yield the sets of variables on which people usually have evidence, the widest first."""
    nodes = network.diagram.variables
    chances = {variable for variable in network.tables if variable < len(nodes)}
    uninfluenced = chances - network.influenced
    if sum(len(stage.tables) for stage in surveyed) * CALL_COST <= _NEGLIGIBLE:
        # A state that some alternatives cannot produce presupposes one of the others.
        observed = {variable for seen in network.decisions.values() for variable in seen}
        influenced = chances & observed & network.influenced
        if telling := {v for v in influenced if not table_of(nodes[v]).values.all()}:
            yield uninfluenced | telling
    yield uninfluenced
    known_first = network.ancestors(next(iter(network.decisions.values()), ()))
    if not uninfluenced <= known_first:
        yield uninfluenced & known_first


def _stages_if_unchanged(network: Network, cover: set[int], before: Sequence[Stage]) -> list[Stage]:
    """Return the stages, or [] if this cover changes observations or doubles the products."""
    tables = sum(len(stage.tables) for stage in before)
    # Each indicator takes a product, as each table does.
    allowance = 2 * max(tables, _NEGLIGIBLE / CALL_COST) - len(cover)
    earlier = iter(before)

    def alike(stage: Stage) -> bool:
        nonlocal allowance
        allowance -= len(stage.tables)
        return allowance >= 0 and stage[:2] == next(earlier)[:2]

    try:
        found = list(takewhile(alike, stages(network, cover)))
    except InsolubleError:
        return []
    return found if len(found) == len(before) else []
