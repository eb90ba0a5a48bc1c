"""How far each input alone can move the MEU, and whether it changes the policy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isnan

import numpy as np

from idcirc.analysis.answer import bound_of
from idcirc.analysis.sensitivity.inputs import (
    Input,
    entry_input,
    left_alone,
    node_with_table,
    parameter_input,
)
from idcirc.analysis.sensitivity.traces import Contrast, Prober, Trace, explore
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled, Model
from idcirc.compiler.leaves import Leaves
from idcirc.display import Displayable
from idcirc.engine.cost import afford, overhead_of
from idcirc.engine.optimum import Optimum, open_decisions, require_utility
from idcirc.engine.policy.fixed import fix_policy, optimum_under
from idcirc.engine.question import Likelihoods, Settings, States, restructured, to_scenario
from idcirc.errors import Problem, QuestionError, TooLargeError, unknown
from idcirc.formats.policy_file import Policy, PolicyLike, as_policy
from idcirc.model.diagram import Diagram, Node, Parameter
from idcirc.model.families import split_name
from idcirc.model.probability.distributions import quantile, support
from idcirc.model.tables import row_given

DEFAULT_FRACTION = 0.1
_FEW_MEMBERS = 3  # of a family of parameters, which still move by the fraction
_FEWEST, _MOST, _SCAN_WORK = 9, 65, 1e8  # points in a parameter's range, and what more may cost
_BYTES_PER_BAR = 4000
_LARGEST = float(np.finfo(float).max)


@dataclass(frozen=True)
class Bar:
    name: str  # as `sweep` takes it
    node: str | None  # with `given` and `state`, for a table entry
    given: Mapping[str, str] | None
    state: str | None
    value: float
    low: float
    high: float
    declared: bool  # if not, the range comes from the fraction or the interval
    meu_at_low: float | None  # None where there is an error
    meu_at_high: float | None
    minimum: float | None  # of the MEU in the range; or of the difference, if there is one
    maximum: float | None
    swing: float | None
    changes: tuple[str, ...]  # the decisions whose rules stop being optimal somewhere in it
    error: str | None  # the first, if part of the range has no answer
    difference_at_low: float | None = None  # between the alternatives that are compared
    difference_at_high: float | None = None

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """What the swing is of, at the low and the high end."""
        differences = self.difference_at_low, self.difference_at_high
        return (self.meu_at_low, self.meu_at_high) if differences == (None, None) else differences

    @property
    def changes_policy(self) -> bool:
        return bool(self.changes)


@dataclass(frozen=True)
class Tornado(Displayable):
    """If `risk_averse`, values are certain equivalents."""

    meu: float
    bars: tuple[Bar, ...]  # the widest first
    fraction: float | None  # None if every range is declared
    skipped: int  # inputs of 0, and probabilities of 1, which a fraction leaves as they are
    exact: bool  # if not, some policies are only the best that a search found
    risk_averse: bool
    warnings: tuple[Problem, ...]
    upper_bound: float | None = None  # on `meu`, where a search could not prove it
    interval: float | None = None  # the central share of a distribution that serves as a range
    decision: str | None = None  # whose alternatives are compared,
    compare: tuple[str, ...] = ()  # those two,
    difference: float | None = None  # and the value of the first less that of the second


def tornado(
    model: Model,
    *,
    evidence: States | None = None,
    likelihood: Likelihoods | None = None,
    forbid: States | None = None,
    params: Settings | None = None,
    entries: bool | Collection[str] = False,
    fraction: float | None = None,
    interval: float | None = None,
    compare: Sequence[str] | None = None,
    policy: PolicyLike | None = None,
    budget: Budget | None = None,
) -> Tornado:
    """Vary the parameters one at a time; or the table entries, if no parameter has a range.

    `entries` asks for the entries anyway: of all tables, or of the nodes that it names. What has
    no range moves up and down by `fraction` of its value, a tenth by default; or, with a
    distribution, over its central `interval`. `compare` names two alternatives of the first open
    decision, and the inputs then rank by the swing of the first one's value less the second's.
    """
    free, budget = require_utility(restructured(model, params)), budget or Budget()
    diagram, share = free.diagram, DEFAULT_FRACTION if fraction is None else fraction
    if not 0 < share < float("inf"):
        raise QuestionError(f"the fraction must be a finite number above 0, not {fraction}")
    if interval is not None and entries:
        raise QuestionError("the interval is for parameters, and not for the entries of tables")
    if interval is not None and not 0 < interval < 1:
        raise QuestionError("the interval must lie between 0% and 100%, as in 95% or 0.95")
    question = to_scenario(diagram, evidence, likelihood, forbid, params)
    base = optimum_under(free, policy, question, budget)
    leaves, work = Leaves(diagram, question), base.backend.work(base.program)
    movable = [p for p in diagram.parameters if not p.derived and not p.structural]
    spread = {p.name for p in movable if interval and p.distribution and not p.range}
    notes: list[Problem] = []
    if entries or not (spread or any(parameter.range for parameter in movable)):
        traces, skipped = _entry_traces(leaves, _tables(diagram, entries), share, base)
    else:
        movable, notes = _without_schedules(movable)
        traces = [t for p in movable if (t := _parameter_trace(leaves, p, share, interval))]
        skipped, notes = len(movable) - len(traces), [*left_alone(diagram.parameters), *notes]
        afford(_FEWEST * len(traces) * work, budget, "sweep the parameters that matter")
    if interval and not spread:
        message = "the interval is not used: no parameter has a distribution but no range"
        notes.append(Problem(message, severity="note"))
    by_fraction = skipped or not all(_declared(t.input) or t.input.name in spread for t in traces)
    if fraction is not None and not by_fraction:
        raise QuestionError("every parameter has a range, so the fraction needs --entries")
    contrast = None if compare is None else _contrast(base, free, policy, compare)
    work *= 3 if contrast else 1
    points = int(np.clip(_SCAN_WORK / work / max(1, len(traces)), _FEWEST, _MOST))
    points = points if base.backend.vectorised else _FEWEST
    # How many extremes lie inside their ranges, and must be closed in on, shows only on the way.
    planned = sum(2 if trace.input.entry else points for trace in traces) * work
    prober = Prober(base, question, budget.metered("vary fewer inputs", planned), contrast)
    explore(prober, traces, points)
    order = [node.name for node in diagram.decisions]
    bars = [_bar(diagram, trace, order) for trace in traces]
    # Rounding must not decide between equal swings.
    scale = max([abs(float(base.meu[0])), *(bar.swing or 0.0 for bar in bars)]) or 1.0
    bars.sort(key=lambda bar: 1 if bar.swing is None else -round(bar.swing / scale, 12))
    return Tornado(
        float(base.meu[0]), tuple(bars), share if by_fraction else None, skipped,
        base.exact and prober.exact, diagram.risk_averse,
        (*base.warnings, *notes, *_warnings(traces, None if base.warnings else prober.rescaled)),
        bound_of(base), interval if spread else None, contrast.decision.name if contrast else None,
        contrast.alternatives if contrast else (), prober.difference,
    )  # fmt: skip


def _tables(diagram: Diagram, entries: bool | Collection[str]) -> list[Node]:
    if isinstance(entries, bool) or not entries:
        return [node for node in diagram.nodes if node.table is not None]
    names = [entries] if isinstance(entries, str) else dict.fromkeys(entries)
    return [node_with_table(diagram, name) for name in names]


def _declared(moved: Input) -> bool:
    return moved.entry is None and moved.range is not None


def _contrast(
    base: Optimum, free: Compiled, policy: PolicyLike | None, compare: Sequence[str]
) -> Contrast:
    """A given policy yields to the alternatives that are compared, and holds for all else."""
    names = tuple(compare.split(",") if isinstance(compare, str) else compare)
    if len(names) != 2 or names[0] == names[1]:
        raise QuestionError("name two different alternatives to compare, as in A,B")
    if base.compiled.policy_graph:
        raise QuestionError("a policy graph does not say what follows another first choice")
    undecided = open_decisions(base.diagram, base.scenarios)
    if not undecided:
        raise QuestionError("no decision is open, so there are no alternatives to compare")
    left = [node for node in undecided if node.name not in base.compiled.dictated]
    node = next((n for n in (undecided[0], *left[:1]) if {*names} <= {*n.states}), undecided[0])
    for name in names:
        if name not in node.states:
            problem = unknown("alternative", name, node.states)
            raise QuestionError(f"{node.name}, the first open decision, has an {problem}")
    if policy is None or node.name not in base.compiled.dictated:
        return Contrast(base.compiled, node, names)
    rules = {name: own for name, own in as_policy(policy).rules.items() if name != node.name}
    return Contrast(fix_policy(free, Policy(rules)), node, names)


def _about(moved: Input, share: float, limits: tuple[float, float] | None) -> Trace:
    ends = [float(f"{moved.value * (1 + sign * share):.15g}") for sign in (-1, 1)]
    least, most = limits or (-_LARGEST, _LARGEST)
    low, high = np.clip(sorted(ends), min(least, moved.value), max(most, moved.value)).tolist()
    return Trace(moved, low, high)


def _without_schedules(parameters: list[Parameter]) -> tuple[list[Parameter], list[Problem]]:
    """Leave out, with a note, long families of plain numbers, such as a life table by period."""
    plain = {p.name: split_name(p.name)[0] for p in parameters if not (p.range or p.distribution)}
    long = [family for family, size in Counter(plain.values()).items() if size > _FEW_MEMBERS]
    message = f"not varied, being a family with no range or distribution: {', '.join(long)}"
    kept = [p for p in parameters if plain.get(p.name) not in long]
    return kept, [Problem(message, severity="note")] * bool(long)


def _parameter_trace(
    leaves: Leaves, parameter: Parameter, share: float, interval: float | None
) -> Trace | None:
    """None if a fraction would leave the parameter where it is."""
    moved, distribution = parameter_input(leaves, parameter), parameter.distribution
    if moved.range:
        return Trace(moved, *moved.range)
    if distribution and interval:
        low, high = (quantile(distribution, (1 + sign * interval) / 2) for sign in (-1, 1))
        return Trace(moved, low, high)
    return _about(moved, share, distribution and support(distribution)) if moved.value else None


def _entry_traces(
    leaves: Leaves, nodes: Sequence[Node], share: float, base: Optimum
) -> tuple[list[Trace], int]:
    masks = []
    for node in nodes:
        mask = leaves.rows(node.name) != 0
        masks.append(mask & (mask.sum(axis=1, keepdims=True) > (node.kind == "chance")))
    count = sum(int(mask.sum()) for mask in masks)
    remedy = f"of its {count:,} entries, vary some with --node"
    circuit, budget = base.program.circuit, base.budget
    afford(
        2 * count * base.backend.work(base.program) + len(nodes) * overhead_of(circuit),
        budget,
        remedy,
    )
    if count * _BYTES_PER_BAR > budget.memory:
        raise TooLargeError(f"the result would not fit in --max-memory; {remedy}")
    traces = [
        _about(moved := entry_input(leaves, node, row, column), share, moved.range)
        for node, mask in zip(nodes, masks, strict=True)
        for row, column in np.argwhere(mask).tolist()
    ]
    return traces, sum(mask.size for mask in masks) - count


def _bar(diagram: Diagram, trace: Trace, decisions: Sequence[str]) -> Bar:
    def valid(values: Mapping[float, float]) -> dict[float, float]:
        return {x: value for x, value in values.items() if not isnan(value)}

    moved, meu, difference = trace.input, valid(trace.meu), valid(trace.difference)
    node = given = state = None
    if entry := moved.entry:
        node, given = entry.node.name, row_given(diagram, entry.node, entry.row)
        state = entry.node.states[entry.column] if entry.node.states else None
    ranked = valid(trace.ranked).values()
    least, most = min(ranked, default=None), max(ranked, default=None)
    return Bar(
        moved.name, node, given, state, moved.value, trace.low, trace.high, _declared(moved),
        meu.get(trace.low), meu.get(trace.high), least, most,
        None if least is None or most is None else most - least,
        tuple(name for name in decisions if name in trace.changes),
        trace.problem.message if trace.problem else None,
        difference.get(trace.low), difference.get(trace.high),
    )  # fmt: skip


def _warnings(traces: Sequence[Trace], rescaled: Problem | None) -> Iterator[Problem]:
    if rescaled:
        yield rescaled
    flawed = [(trace.input.name, trace.problem) for trace in traces if trace.problem]
    for name, problem in flawed[:5]:
        message = f"the swing of {name} leaves out values with no answer: {problem.message}"
        yield Problem(message, problem.place, "warning")
    if len(flawed) > 5:
        yield Problem(f"the same holds for {len(flawed) - 5:,} more", severity="warning")
