"""The 40 influence diagrams of Lee, Marinescu and Dechter."""

from __future__ import annotations

import csv
import json
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median_low
from typing import Any, NamedTuple

import numpy as np

import idcirc
from benchmarks.measure import Row, agree, best_of, in_turns, megabytes, process
from idcirc.analysis.sensitivity.derivatives import gradient
from idcirc.circuit.blocks import size_of
from idcirc.circuit.schedule import unsliced
from idcirc.circuit.slicing import work_scope
from idcirc.circuit.threads import blas_threads, in_parallel
from idcirc.compiler import keys
from idcirc.compiler.compiled import as_compiled
from idcirc.compiler.leaves import Scenarios
from idcirc.engine.optimum import optimise
from idcirc.model.graph import decision_order
from idcirc.model.parameters import default_rows

_BUDGET = idcirc.Budget(max_memory=4 * 2**30)
_ROUNDS = 7


class Case(NamedTuple):
    path: Path
    meu: float | None
    pyagrum: float | None  # its seconds, as listed; None if it finds no answer
    work: float  # log2 of the multiplications of a plain solver


def cases_in(folder: Path) -> list[Case]:
    with open(folder / "expected.tsv", encoding="utf-8") as stream:
        _, *rows = csv.reader(stream, delimiter="\t")
    known = [(name, *(None if x == "-" else float(x) for x in rest)) for name, *rest in rows]
    found = [Case(folder / name, meu, seconds, work or 0) for name, meu, seconds, work in known]
    return sorted(found, key=lambda case: case.work)


def pyagrum(cases: Sequence[Case]) -> Iterator[Row]:
    """Compile and solve, against pyAgrum"""
    import pyagrum as gum

    yield "Model", "pyAgrum (s)", "idcirc (s)", "Ratio", "Without `compile`"
    ratios, slow, slow_direct = [], [], []
    for case in (case for case in cases if case.pyagrum is not None):
        diagram = as_compiled(idcirc.load(case.path)).diagram
        (theirs, their_meu), (ours, meu), (direct, same) = in_turns(
            partial(_their_meu, gum, _their_model(gum, diagram), diagram),
            lambda diagram=diagram: idcirc.solve(idcirc.compile(diagram)).meu,
            # This compiles for the one question, with no wider cover, as `idcirc solve` does.
            lambda diagram=diagram: idcirc.solve(diagram).meu,
        )
        agree(meu, their_meu, case.path.name)
        agree(same, their_meu, case.path.name)
        ratios.append(theirs / ours)
        if (case.pyagrum or 0) > 0.25:
            slow.append(theirs / ours)
            slow_direct.append(theirs / direct)
        gains = (f"{theirs / seconds:,.1f}×" for seconds in (ours, direct))
        yield case.path.stem, f"{theirs:.3g}", f"{ours:.3g}", *gains
    yield (
        f"Geometric mean of the {len(slow)} that are slow for pyAgrum: "
        f"**{geometric_mean(slow):.0f}×**, or {geometric_mean(slow_direct):.0f}× without "
        f"`compile`. The least of all {len(ratios)}: {min(ratios):.1f}×."
    )


def reach(cases: Sequence[Case], folder: Path) -> Iterator[Row]:
    """The models that pyAgrum does not solve, as whole processes under --max-memory 4G"""
    yield "Model", "MEU", "Seconds", "Peak memory"
    known = []
    for case in cases:
        flags = "--max-rules", 0, "--max-memory", "4G", "--format", "json"
        run = process(folder, "solve", case.path, *flags)
        if case.meu is not None:
            agree(run.meu, case.meu, case.path.name)
            known.append(run)
        if case.pyagrum is None:
            value = f"status {run.status}" if run.status else f"{run.meu:.9g}"
            yield case.path.stem, value, f"{run.seconds:.1f}", megabytes(run.peak)
    yield (
        f"All {len(known)} known values agree. The longest of them takes "
        f"{max(run.seconds for run in known):.1f} s, and the largest peak is "
        f"{megabytes(max(run.peak for run in known))}."
    )


def rules(cases: Sequence[Case], folder: Path) -> Iterator[Row]:
    """Plain `solve` against the value alone, as whole processes, where pyAgrum finds no answer"""
    yield "Model", "Value alone (s)", "With rules (s)", "Ratio", "Peak memory with rules"
    ratios = []
    for case in (case for case in cases if case.pyagrum is None and case.meu is not None):
        solving = partial(process, folder, "solve", case.path, "--max-memory=4G", "--format=json")
        runs = [(solving("--max-rules=0"), solving()) for _ in range(3 if case.work < 29 else 1)]
        alone, listed = map(min, zip(*runs, strict=True))
        agree(listed.meu, case.meu or 0, case.path.name)
        policy = json.loads(listed.output.read_text(encoding="utf-8"))["policy"]
        if not all(table["rules"] for table in policy.values()):
            sys.exit(f"{case.path.name}: a decision has no rules")
        for table in (table for table in policy.values() if not table["truncated"]):
            mean = sum(
                rule["probability"] * rule["expected"][rule["choose"]] for rule in table["rules"]
            )
            agree(mean, listed.meu, f"the rules of {case.path.name}")
        ratios.append(listed.seconds / alone.seconds)
        times = f"{alone.seconds:.2f}", f"{listed.seconds:.2f}", f"{ratios[-1]:.1f}×"
        yield case.path.stem, *times, megabytes(listed.peak)
    yield (
        f"Geometric mean of the {len(ratios)}: **{geometric_mean(ratios):.1f}×**. "
        f"The largest: {max(ratios):.1f}×."
    )


def rates(cases: Sequence[Case]) -> Iterator[Row]:
    """The sweep against the machine's limit"""
    yield "Model", "Multiplications", "Sweep (s)", "At the limit (s)", "Share", "In all rounds"
    limits = []
    for case in [case for case in cases if case.meu is not None][-5:]:
        compiled = idcirc.compile(idcirc.load(case.path), budget=_BUDGET)
        assert compiled.program is not None
        circuit = compiled.program.circuit
        plan, blocks, rounds = unsliced(circuit, [circuit.outputs[keys.MEU]]), [], []
        for index, scope in plan.scopes.items():
            if inputs := [plan.scopes[child] for child in circuit.blocks[index].inputs]:
                work = size_of(work_scope(circuit.blocks[index], scope, inputs), plan.sizes)
                blocks.append((work, sum(size_of(own, plan.sizes) for own in (scope, *inputs))))
        for _ in range(_ROUNDS):  # a shared host's speed drifts, so each round has its own limits
            limits.append(_limits())
            multiplying, copying = limits[-1]
            least = sum(max(work / multiplying, moved / copying) for work, moved in blocks)
            seconds, _ = best_of(3, partial(optimise, compiled, Scenarios(), _BUDGET))
            rounds.append((least / seconds, seconds, least))
        share, seconds, least = median_low(rounds)
        shares = f"{share:.0%}", f"{min(rounds)[0]:.0%} to {max(rounds)[0]:.0%}"
        yield case.path.stem, f"{plan.work:.2g}", f"{seconds:.3g}", f"{least:.3g}", *shares
    multiplying, copying = map(median_low, zip(*limits, strict=True))
    yield (
        f"The median limits, on all cores: {multiplying:.2g} multiplications a second in `matmul`, "
        f"and {8 * copying / 1e9:.0f} GB read or written a second in a copy."
    )


def derivatives(cases: Sequence[Case]) -> Iterator[Row]:
    """All derivatives, against one upward sweep"""
    yield "Model", "Upward (ms)", "Up, down and chain rule (ms)", "Ratio"
    for case in (case for case in cases if 20 <= case.work <= 27):
        compiled = idcirc.compile(idcirc.load(case.path))
        solving = partial(optimise, compiled, Scenarios(), _BUDGET)
        (upward, _), (both, _) = in_turns(solving, partial(gradient, solving()))
        yield case.path.stem, f"{1e3 * upward:.1f}", f"{1e3 * both:.1f}", f"{both / upward:.1f}×"


def _limits() -> tuple[float, float]:
    """Multiplications a second, and entries read or written a second."""
    cores, side, length = _BUDGET.workers, 1500, 2**24
    square, arrays = np.ones((cores, 2, side, side)), np.ones((cores, 2, length))

    def multiply(core: int, _: object) -> None:
        np.matmul(square[core, 0], square[core, 0], out=square[core, 1])

    with blas_threads(1):
        product, _ = best_of(5, partial(in_parallel, multiply, cores))
    copy, _ = best_of(10, partial(in_parallel, lambda core, _: np.copyto(*arrays[core]), cores))
    return cores * side**3 / product, 2 * cores * length / copy


def _their_model(gum: Any, diagram: idcirc.Diagram) -> Any:
    model = gum.InfluenceDiagram()
    for node in diagram.nodes:
        variable = gum.LabelizedVariable(node.name, node.name, len(node.states) or 1)
        getattr(model, f"add{node.kind.title()}Node")(variable)
    for node in diagram.nodes:
        for parent in reversed(node.parents):  # its first parent varies fastest
            model.addArc(parent, node.name)
        if node.table is not None:
            table = model.cpt(node.name) if node.states else model.utility(node.name)
            table.fillWith(default_rows(diagram, node).ravel().tolist())
    return model


def _their_meu(gum: Any, model: Any, diagram: idcirc.Diagram) -> float:
    inference = gum.ShaferShenoyLIMIDInference(model)
    inference.addNoForgettingAssumption(decision_order(diagram))
    inference.makeInference()
    return float(inference.MEU()["mean"])
