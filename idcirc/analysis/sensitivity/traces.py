"""Solving along each input's range, for the extremes that a tornado shows."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from idcirc.analysis.sensitivity.inputs import Input, template, varied
from idcirc.circuit.blocks import TIE
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.cost import afford, runs, work_of
from idcirc.engine.optimum import Optimum
from idcirc.engine.policy.alternatives import held_to
from idcirc.engine.policy.evaluation import compare_policies
from idcirc.engine.policy.space import PolicySpace
from idcirc.engine.runner import Runner
from idcirc.errors import Problem, QuestionError
from idcirc.model.diagram import Node
from idcirc.model.expression import Floats

Errors: TypeAlias = Mapping[int, Problem]

_INSIDE = 1e-6  # of a range: a point this near an end shows the slope there
_ZOOMS, _PIECES = 12, 4  # rounds of closing in on an extreme, and pieces of each side in one
_SETTLED = 1e-10  # of the swing: an extreme that can grow by no more is found
_LISTING = 100  # sweeps that take as long as listing the situations again
_AT_ONCE = 512  # scenarios


@dataclass(eq=False)
class Trace:
    """What is known so far about one input."""

    input: Input
    low: float
    high: float
    meu: dict[float, float] = field(default_factory=dict)  # NaN where there is an error
    difference: dict[float, float] = field(default_factory=dict)  # if alternatives are compared
    changes: set[str] = field(default_factory=set)
    problem: Problem | None = None

    @property
    def ranked(self) -> dict[float, float]:
        """The values whose swing counts."""
        return self.difference or self.meu


class Contrast(NamedTuple):
    """Two alternatives of a decision. Each is valued with the later decisions adapted to it."""

    compiled: Compiled
    decision: Node
    alternatives: tuple[str, ...]

    def differences(
        self, runner: Runner, scenarios: Scenarios, known: Mapping[tuple[int, str], float]
    ) -> tuple[Floats, Floats, Errors]:
        """The first one's value less the second's, the rounding in that, and the errors.

        What is `known`, by scenario and alternative, is not solved again.
        """
        held = held_to(self.decision, map(self.decision.states.index, self.alternatives), scenarios)
        values, errors = np.empty((2, scenarios.count)), dict[int, Problem]()
        for row, (name, own) in zip(values, held, strict=True):
            row[:] = [known.get((at, name), np.nan) for at in range(len(row))]
            left = np.flatnonzero(np.isnan(row))
            found = runner.values(own.take(left) if known else own)
            row[left] = found.meu
            errors = {int(left[at]): problem for at, problem in found.errors.items()} | errors
        return values[0] - values[1], TIE * abs(values).max(axis=0), errors

    def always_chosen(self, optimum: Optimum) -> str | None:
        """The alternative that a search proved best in all situations. Its value is the MEU."""
        if optimum.backend.vectorised or optimum.compiled is not self.compiled:
            return None
        if optimum.errors or not optimum.exact:
            return None
        if controller := optimum.controller:
            chosen = np.flatnonzero(controller.shares(self.decision.name))
        else:
            chosen = np.setdiff1d(optimum.choices[self.decision.name], -1)
        return self.decision.states[chosen[0]] if len(chosen) == 1 else None


def explore(prober: Prober, traces: Sequence[Trace], points: int) -> None:
    """Solve at enough points in each input's range to find the extremes of the MEU.

    Policy values are monotone in a table entry and cross at most once, so its ends suffice unless
    the policy changes. No such rule holds for a parameter, or for a difference.
    """
    inner_share = float(np.mean([1 if t.input.entry else 2 * points for t in traces] or 0))
    done = 2 / (2 + inner_share)
    prober.probe([(t, x) for t in traces for x in {t.low, t.high}], 0.0, done)
    traces = [t for t in traces if not t.input.entry or t.difference or t.changes or t.problem]
    wanted = []
    for trace in traces:
        shares = np.linspace(0, 1, 3 if trace.input.entry else points)[1:-1].tolist()
        inner = [trace.low + s * (trace.high - trace.low) for s in (_INSIDE, *shares, 1 - _INSIDE)]
        wanted += [(trace, x) for x in inner]
        if trace.low < trace.input.value < trace.high:
            wanted.append((trace, trace.input.value))
    for _ in range(_ZOOMS + 1):
        prober.probe(wanted, done, done := (1 + done) / 2)
        traces = list(dict.fromkeys(trace for trace, _ in wanted))
        wanted = [(trace, x) for trace in traces for x in _about_extremes(trace)]


def _about_extremes(trace: Trace) -> Iterator[float]:
    """Yield points beside the least and the greatest value so far, unless an end attains it."""
    x = np.array(sorted(trace.meu))
    meu = np.array([trace.ranked[place] for place in x.tolist()])
    if len(set(meu[~np.isnan(meu)].tolist())) < 2:
        return
    for signed in (meu, -meu):
        at = int(np.nanargmax(signed))
        if 0 < at < len(x) - 1 and not (signed[[0, -1]] >= signed[at] - 1e-13 * abs(meu[at])).any():
            yield from _beside_peak(x, signed, at)


def _beside_peak(x: Floats, y: Floats, at: int) -> list[float]:
    """Choose points on both sides of a peak, or none if straight lines lead up to it from both.

    Where a policy switches, the peak is a corner, which lies where those lines meet.
    """

    def slope(first: int, second: int) -> float:
        return float((y[second] - y[first]) / (x[second] - x[first]))

    found, settled = [], True
    x, y, at = np.pad(x, 2), np.pad(y, 2, constant_values=np.nan), at + 2
    for step in (-1, 1):
        side, shares = at + step, np.arange(1, _PIECES) / _PIECES
        with np.errstate(all="ignore"):
            width, outer = x[side] - x[at], np.array([slope(side, side + k * step) for k in (1, 2)])
            excess = y[side] - outer * width - y[at]  # of that side's lines over the peak
            corner = excess[0] / (slope(at, at - step) - outer[0]) / width
        settled &= bool((abs(excess) <= _SETTLED * (y[at] - np.nanmin(y))).all())
        if 0.001 < corner < 0.999:
            shares[abs(shares - corner).argmin()] = corner
        found += (x[at] + shares * width).tolist()
    return [] if settled else found


class Prober:
    """Solves with one input moved at a time, and notes what it finds in the traces."""

    def __init__(
        self, base: Optimum, question: Scenarios, budget: Budget, contrast: Contrast | None
    ) -> None:
        self.compiled, self.question, self.progress = base.compiled, question, budget.report
        self.budget = replace(budget, progress=None)
        self.exact, self.spent = True, 0.0
        self.rescaled: Problem | None = None
        self._base = {base.program: base} if base.exact else {}
        self._inputs: list[Input] = []
        self._runners: dict[Compiled, Runner] = {}
        self.contrast, self.difference = contrast, None
        if contrast:
            runner = Runner(contrast.compiled, question, self.budget)
            differences, rounding, errors = contrast.differences(runner, question, {})
            if errors:
                raise QuestionError(
                    f"these cannot be compared: {errors[0].message}", errors[0].place
                )
            self.difference = float(differences[0]) * bool(abs(differences[0]) > rounding[0]) + 0.0

    def probe(self, wanted: Sequence[tuple[Trace, float]], start: float, stop: float) -> None:
        """Solve at the places, while the progress runs from `start` to `stop`."""
        done = 0
        # One table at a time, so that the blocks which do not read it are computed once.
        for _, group in groupby(wanted, lambda w: w[0].input.entry and w[0].input.entry.node):
            own = list(group)
            for run in runs(len(own), _AT_ONCE):
                self._solve(own[run])
                done += run.stop - run.start
                self.progress(start + (stop - start) * done / len(wanted))

    def _solve(self, wanted: Sequence[tuple[Trace, float]]) -> None:
        column = {trace: at for at, trace in enumerate(dict.fromkeys(t for t, _ in wanted))}
        inputs = [trace.input for trace in column]
        values: Floats = np.full((len(wanted), len(column)), np.nan)
        values[np.arange(len(wanted)), [column[t] for t, _ in wanted]] = [x for _, x in wanted]
        if inputs != self._inputs:  # the rounds that close in on an extreme vary the same ones
            shape = template(self.question, inputs)
            models = [self.compiled, *([self.contrast.compiled] if self.contrast else [])]
            runners = {own: Runner(own, shape, self.budget) for own in dict.fromkeys(models)}
            self._inputs, self._runners = inputs, runners
        runner = self._runners[self.compiled]
        # Moving entries can undo the merging of situations, so the cost shows only now.
        if runner.backend.relies_on_zeros and runner.template.rows:
            self.spent += (len(wanted) + _LISTING) * work_of(runner.program.circuit)
            afford(self.spent, self.budget, "vary fewer entries with --node")
        if runner.program not in self._base:
            self._base = {runner.program: runner.solve(self.question, choices=True)}
        scenarios, known = varied(self.question, inputs, values), {}
        for run, optimum in runner.optima(scenarios):
            for at, (trace, x) in enumerate(wanted[run]):
                trace.meu[x] = np.nan if at in optimum.errors else float(optimum.meu[at])
                trace.problem = trace.problem or optimum.errors.get(at)
            if self.contrast and (chosen := self.contrast.always_chosen(optimum)):
                known[run.start, chosen] = float(optimum.meu[0])
            noted = [trace.changes for trace, _ in wanted[run]]
            for at, name in _changes(self._base[runner.program], optimum, noted):
                wanted[run.start + at][0].changes.add(name)
        if self.contrast and self.difference is not None:
            held = self._runners[self.contrast.compiled]
            differences, rounding, errors = self.contrast.differences(held, scenarios, known)
            # What both alternatives share must cancel exactly.
            differences[abs(differences - self.difference) <= rounding] = self.difference
            for at, (trace, x) in enumerate(wanted):
                trace.difference[x] = np.nan if at in errors else float(differences[at])
                trace.problem = trace.problem or errors.get(at)
            self.exact &= held.exact
        self.exact &= runner.exact
        self.rescaled = self.rescaled or next(iter(runner.warnings.values()), None)


def _changes(
    given: Optimum, optimum: Optimum, noted: Sequence[Collection[str]]
) -> Iterator[tuple[int, str]]:
    """Yield each scenario and decision for which some choice beats the base policy's.

    A decision that is already `noted` for a scenario may be left out.
    """
    if given.backend.graphs or optimum.backend.graphs:
        from idcirc.engine.beliefs.given import improvements

        if (old := given.controller) and (new := optimum.controller) and not optimum.errors:
            yield from ((0, name) for name in improvements(old, new))
        return
    space = PolicySpace.of(given.compiled, given.program)
    base = space.flat(given.choices, 1)
    policies, names = space.flat(optimum.choices, len(optimum.meu)), list(space.parts)
    kept = np.where(base < 0, policies, base)
    fresh = np.array([[name not in own for name in names] for own in noted], bool)[:, space.owner]
    differ = ((kept != policies) & (policies >= 0) & space.on_path(base) & fresh).any(axis=1)
    differ[list(optimum.errors)] = False
    if len(which := np.flatnonzero(differ)):
        scenarios, budget = optimum.scenarios.take(which), optimum.budget
        compared = compare_policies(space, policies[which], kept[which], scenarios, budget)
        for run, _, gains in compared:
            rows, places = np.nonzero(gains)
            for row, owner in set(zip(rows.tolist(), space.owner[places].tolist(), strict=True)):
                yield int(which[run][row]), names[owner]
