"""The value of perfect information, and the value of control."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from idcirc.analysis.answer import Answer, answer_of, warned
from idcirc.analysis.psa.sampling import Sampler, uncertain_inputs
from idcirc.analysis.voi.observability import Observability
from idcirc.analysis.voi.values import Value, values_of_control, values_of_information
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled, Model
from idcirc.engine.optimum import Optimum, checked, optimise, require_utility
from idcirc.engine.question import (
    Likelihoods,
    Settings,
    States,
    decision_named,
    restructured,
    to_scenario,
    variable_named,
)
from idcirc.errors import QuestionError
from idcirc.model import graph
from idcirc.model.parameters import default_rows
from idcirc.parallel.workers import Workers

if TYPE_CHECKING:
    from idcirc.analysis.psa.simulation import Simulation


@dataclass(frozen=True, eq=False)
class Values(Answer):
    """If `risk_averse`, `meu` is a certain equivalent and the values are differences of them."""

    meu: float
    control: bool
    voi: tuple[Value, ...]  # the largest first
    skipped: Mapping[str, str]  # the variables that cannot be asked about, each with the reason
    uncertain: tuple[str, ...] = ()  # inputs with a distribution, which may have a value too
    samples: int | None = None  # of those. With them, `meu` is that of the best single policy
    seed: int | None = None


def voi(
    model: Model,
    variables: Collection[str] = (),
    *,
    before: str | None = None,
    joint: bool = False,
    control: bool = False,
    evidence: States | None = None,
    likelihood: Likelihoods | None = None,
    forbid: States | None = None,
    params: Settings | None = None,
    samples: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    budget: Budget | None = None,
) -> Values:
    """Find the gain in MEU from observing each variable (with `joint`, all) before a decision.

    By default: each chance variable, before the earliest decision that it does not depend on.
    With `control`, a variable is not observed but set to its best state, before every decision.

    With `samples`, the inputs that have a distribution are uncertain, and are valued too. Naming
    one among the `variables` implies 10,000 samples.
    """
    compiled, budget = require_utility(restructured(model, params)), budget or Budget()
    names = _names(compiled, variables, before, control)
    scenario = to_scenario(compiled.diagram, evidence, likelihood, forbid, params)
    base = checked(optimise(compiled, scenario, budget))
    observability = Observability(base)
    if before is None and (control or (joint and not names)):
        before = next(iter(observability.order), None)
    asked = names or [node.name for node in compiled.diagram.variables if node.kind == "chance"]
    nodes = [name for name in asked if name in compiled.diagram.by_name]
    reasons = _settled(observability, nodes) if control else _later(observability, nodes, before)
    skipped = dict(reasons)
    if names and skipped:
        name, reason = next(iter(skipped.items()))
        raise QuestionError(f"{name} cannot be {'set' if control else 'observed'}: {reason}")
    sampler = Sampler(scenario, tuple(uncertain_inputs(compiled.diagram, scenario)))
    result = Values(
        **vars(answer_of(base, evidence)), meu=float(base.meu[0]), control=control, voi=(),
        skipped=skipped, uncertain=tuple(sampler.by_name),
    )  # fmt: skip
    sampled = len(nodes) < len(asked) or (samples is not None and bool(sampler.inputs))
    asked = [name for name in asked if name not in skipped]
    if sampled and control:
        raise QuestionError("the value of control is found at the inputs' values, without samples")
    if sampled and not names and before in (None, observability.order[0]):
        asked += sampler.by_name
    groups = [tuple(asked)] if joint and asked else [(name,) for name in asked]
    simulation = None
    if sampled:
        simulation = _simulated(base, sampler, asked, samples, seed, Workers(jobs, scheduler))
        result = _with_samples(result, simulation)
    if control:
        rows, refusal = values_of_control(base, groups, before)
    else:
        rows, refusal = values_of_information(observability, groups, before, simulation)
    result = replace(warned(result, refusal) if refusal else result, voi=rows)
    if names and not sampled and all(found.value for found in result.voi):
        result = replace(result, uncertain=())  # the question is answered, and needs no hint
    if samples is not None and not sampled:
        result = warned(result, "no input is uncertain, so no samples are drawn", "note")
    if not result.exact or any(value.bounds for value in result.voi):
        doubt = "a search could not prove its policy optimal, so some values are only estimates"
        result = warned(replace(result, exact=False), doubt)
    return result


def _simulated(
    base: Optimum, sampler: Sampler, names: Sequence[str], samples: int | None, seed: int,
    workers: Workers,
) -> Simulation:  # fmt: skip
    from idcirc.analysis.psa.simulation import DEFAULT_SAMPLES, draw, simulate
    from idcirc.analysis.voi.sampled import columns_of

    for name in names:
        if name not in base.diagram.by_name:
            columns_of(sampler, base.diagram, name)  # a wrong name is refused before the work
    count = DEFAULT_SAMPLES if samples is None else samples
    return simulate(draw(base.compiled, sampler.question, count, seed, workers, base.budget))


def _with_samples(result: Values, simulation: Simulation) -> Values:
    return replace(
        result, meu=simulation.value.value, samples=len(simulation.draws.samples),
        seed=simulation.draws.seed, exact=result.exact and simulation.exact, upper_bound=None,
        warnings=tuple(dict.fromkeys((*result.warnings, *simulation.warnings()))),
    )  # fmt: skip


def _names(
    compiled: Compiled, variables: Collection[str], before: str | None, control: bool
) -> list[str]:
    """Check the request, and return the variables that it names."""
    diagram = compiled.diagram
    if not diagram.decisions and not control:
        raise QuestionError("this model has no decision, so no information can be put to use")
    if before is not None:
        decision_named(diagram, before)
        if control and before != (first := graph.decision_order(diagram)[0]):
            raise QuestionError(f"control is taken before the first decision, {first}, not later")
    names = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    for name in names:
        if name not in diagram.by_name and not control:  # it may be an uncertain input
            continue
        if variable_named(diagram, name).kind == "decision":
            raise QuestionError(f"{name} is a decision, not a chance variable")
    return names


def _later(
    observability: Observability, names: Sequence[str], before: str | None
) -> Iterator[tuple[str, str]]:
    """Yield the variables that come too late to be observed, each with the reason."""
    for name in names:
        if before is None and observability.earliest([name]) is not None:
            continue
        decision = before or observability.order[-1]
        if cause := observability.obstacle(name, decision):
            reason = f"it depends on the decision {cause}"
            if before is None:
                yield name, f"{reason}, and no decision comes after that"
            else:
                yield name, reason + f", which comes after {before}" * (cause != before)


def _settled(observability: Observability, names: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the variables that it is too late or unsafe to set, each with the reason."""
    diagram = observability.diagram
    past = graph.causes(diagram, observability.evidence)
    for name in names:
        if name in past and len(diagram[name].states) > 1:
            what = "it" if name in observability.evidence else "one of its effects"
            yield name, f"there is evidence on {what}, so it has already happened"
        elif diagram.has_omissions and not default_rows(diagram, diagram[name]).all():
            yield name, "that could lead to a situation for which a formula is undefined"
