"""The value of information while the inputs are uncertain, from samples of them.

For an input, or a group of them, it is the EVPPI. For a chance variable that depends on the inputs,
such as the result of a study, it is the EVSI.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from math import hypot
from typing import NamedTuple

from idcirc.analysis.psa.baseline import SolvedPolicy
from idcirc.analysis.psa.evppi import PartialValue, partial_values
from idcirc.analysis.psa.nested import DEFAULT_OUTER
from idcirc.analysis.psa.sampling import Sampler
from idcirc.analysis.psa.simulation import DEFAULT_SAMPLES, Simulation, simulate
from idcirc.analysis.psa.statistics import Estimate
from idcirc.analysis.sensitivity.inputs import sources
from idcirc.analysis.voi.multiplexed import InformationArc
from idcirc.analysis.voi.observability import Observability
from idcirc.analysis.voi.rollback import values_by_sample
from idcirc.errors import QuestionError, TooLargeError
from idcirc.model.diagram import Diagram
from idcirc.model.families import unknown_member

_FEWEST_OUTER = 100
_UNPROVED = "this compares policies that are not proved best"


class SampledValue(NamedTuple):
    names: tuple[str, ...]
    before: str | None
    estimate: Estimate | None  # None if it is too costly to find
    note: str = ""


def columns_of(sampler: Sampler, diagram: Diagram, name: str) -> Sequence[int]:
    """Where an input, or one entry of a Dirichlet row, lies in a sample."""
    if name in sampler.by_name:
        return range(sampler.width)[sampler.by_name[name]]
    if name in sampler.labels:
        return [sampler.labels.index(name)]
    if not any(parameter.name == name for parameter in diagram.parameters):
        known = [*(node.name for node in diagram.variables), *sampler.by_name, *sampler.labels]
        raise QuestionError(unknown_member("variable", name, dict.fromkeys(known)))
    if behind := [label for label in sampler.labels if label in sources(diagram, [name])]:
        raise QuestionError(f"{name} is derived; ask about {' '.join(behind)} with --joint")
    why = "is set" if name in sampler.question.settings else "has no distribution"
    raise QuestionError(f"{name} {why}, so there is nothing to learn about it")


def sampled_values(
    simulation: Simulation, observability: Observability, groups: Sequence[tuple[str, ...]],
    before: str | None,
) -> Iterator[SampledValue]:  # fmt: skip
    """Value each group of chance variables and inputs. Inputs are learnt before every decision."""
    nodes, winners = observability.diagram.by_name, simulation.solved.winners
    if winners is None:
        none = Estimate(0.0, 0.0)
        yield from (SampledValue(group, before, none, "no decision is open") for group in groups)
        return
    first, order, inputs = winners.decision.name, observability.order, []
    together = dict(_together(simulation, observability, groups, before))
    for group in groups:
        seen = [name for name in group if name in nodes]
        decision = observability.observer(seen, before) if seen else (before or first)
        if len(seen) < len(group) and order.index(decision) > order.index(first):
            raise QuestionError(
                f"a parameter is valued as known before the first open decision, {first}, "
                f"and not only before {decision}"
            )
        if not seen:
            inputs.append(group)
            continue
        try:
            yield together.get(group) or _observed(simulation, observability, group, decision)
        except TooLargeError as error:
            if len(groups) == 1:
                raise
            yield SampledValue(group, decision, None, f"too costly: {error}")
    for group, estimate in _learnt(simulation, inputs):
        yield SampledValue(group, before or first, estimate, _UNPROVED * (not simulation.proved))


def _together(
    simulation: Simulation, observability: Observability, groups: Sequence[tuple[str, ...]],
    before: str | None,
) -> Iterator[tuple[tuple[str, ...], SampledValue]]:  # fmt: skip
    """Yield the values of single variables, if one circuit serves them all."""
    arcs, valid = [], simulation.solved.valid
    for group in groups:
        if len(group) == 1 and group[0] in observability.diagram.by_name:
            decision = observability.observer(group, before)
            if not observability.why_worthless(observability.unknown(group, decision), decision):
                arcs.append(InformationArc(group[0], decision))
    samples = simulation.study.sampler.scenarios(valid.samples)
    for arc, values in values_by_sample(observability.base, arcs, samples, valid.weights).items():
        gain = simulation.gain(values).estimate
        yield arc[:1], _at_least_0(arc[:1], arc.decision, gain, simulation.proved)


def _observed(
    simulation: Simulation, observability: Observability, group: tuple[str, ...], decision: str
) -> SampledValue:
    """Solve the same samples again, with arcs from the group's variables to the decision."""
    nodes = observability.diagram.by_name
    unknown = observability.unknown([name for name in group if name in nodes], decision)
    learnt = tuple(name for name in group if name not in nodes)
    if not learnt and (why := observability.why_worthless(unknown, decision)):
        return SampledValue(group, decision, Estimate(0.0, 0.0), why)
    study = replace(
        simulation.study,
        compiled=observability.informed({decision: unknown}),
        must_observe=dict.fromkeys(observability.learners(decision), unknown),
    )
    valid, alone = simulation.solved.valid, not (learnt or simulation.plan)
    if policy := alone and SolvedPolicy.by_pooling(study, valid):  # no sample's optimum is needed
        gain, proved = simulation.gain(policy.values).estimate, True
    else:
        informed = simulate(replace(simulation.draws, study=study), choices=False)
        gain, proved = simulation.gain(informed.baseline.values).estimate, informed.proved
        for _, more in _learnt(informed, [learnt] * bool(learnt)):
            gain = Estimate(gain.value + more.value, gain.error + more.error)  # they are correlated
    return _at_least_0(group, decision, gain, simulation.proved and proved)


def _at_least_0(
    group: tuple[str, ...], decision: str, gain: Estimate, proved: bool
) -> SampledValue:
    estimate = Estimate(max(0.0, gain.value), gain.error)
    return SampledValue(group, decision, estimate, "" if proved else _UNPROVED)


def _learnt(
    simulation: Simulation, groups: Collection[tuple[str, ...]]
) -> Iterator[tuple[tuple[str, ...], Estimate]]:
    sampler, by_name = simulation.study.sampler, {repr(group): group for group in groups}
    diagram = simulation.study.compiled.diagram
    columns = {
        name: sorted({at for one in group for at in columns_of(sampler, diagram, one)})
        for name, group in by_name.items()
    }
    outer = max(_FEWEST_OUTER, len(simulation.draws.samples) * DEFAULT_OUTER // DEFAULT_SAMPLES)
    for found in partial_values(simulation, columns, outer):
        yield by_name[found.name], Estimate(found.value, _whole_error(found))


def _whole_error(found: PartialValue) -> float:
    return hypot(found.error, found.bias) if found.method == "nested" else found.error
