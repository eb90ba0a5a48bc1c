"""The value of information as the model grows, in stages and in nodes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import idcirc
from benchmarks import growth
from benchmarks.measure import Row, agree, best_of, process

_MACHINE = """
param stages = 1
chance S[0] (good, worn) { 0.9, 0.1 }
for t in 0 to stages - 1 {
  chance Load[t] (low, high) given S[t] { good: 0.7, 0.3; worn: 0.5, 0.5 }
  decision D[t] (run, service) observes S[t]
  utility U[t] given S[t], Load[t], D[t] {
    *, *, service: 1; *, high, *: -3; good, *, *: 10; *, *, *: 8 }
  chance S[t+1] (good, worn) given S[t], D[t] {
    *, service: 0.95, rest; good, *: 0.8, rest; *, *: 0.05, rest }
}
"""
_LOADS = np.array([[0.7, 0.3], [0.5, 0.5]])
_GAINS = np.array([[[10, 1], [-3, 1]], [[8, 1], [-3, 1]]])  # by state, load and alternative
_MOVES = np.array([[[0.8, 0.2], [0.95, 0.05]], [[0.05, 0.95], [0.95, 0.05]]])


def _by_hand(stages: int, informed: int | None) -> float:
    """The MEU by backward induction, if the decision of one stage sees its load."""
    value = np.zeros(2)
    for stage in reversed(range(stages)):
        worth = _GAINS + (_MOVES @ value)[:, None]
        if stage == informed:
            worth = worth.max(axis=2, keepdims=True)
        value = np.einsum("sl,sla->sa", _LOADS, worth).max(axis=1)
    return float(value @ [0.9, 0.1])


def information() -> Iterator[Row]:
    """Each stage has a load that its decision could observe, and no earlier one."""
    yield "Stages", "`solve`", "`voi` of every load", "Ratio"
    for stages in (10, 100, 1000):
        diagram = idcirc.loads(_MACHINE.replace("stages = 1", f"stages = {stages}"))
        solving, _ = best_of(3, partial(idcirc.solve, diagram))
        seconds, found = best_of(3, partial(idcirc.voi, diagram))
        values = {row.variables[0]: row.value or 0.0 for row in found.voi}
        for stage in (0, stages // 2, stages - 1):
            gain = _by_hand(stages, stage) - _by_hand(stages, None)
            agree(values[f"Load[{stage}]"], gain, f"Load[{stage}]")
        yield f"{stages:,}", f"{solving:.3f} s", f"{seconds:.3f} s", f"{seconds / solving:.1f}×"


def nodes(folder: Path) -> Iterator[Row]:
    """Every node of a long network with three decisions, as whole processes."""
    ways = "voi", "voi --before D1", "voi --control", "voi --samples 200"
    yield "Nodes", *(f"`{way}`" for way in ways)
    times, source = [], folder / "model.id"
    for count in (500, 5000):
        lines, meu = growth.nodes(count)
        source.write_text("\n".join(lines), encoding="utf-8")
        times.append(own := list[float]())
        for way in ways:
            run = process(folder, "voi", source, *way.split()[1:], "--format=json")
            if run.status:
                sys.exit(f"{way}: status {run.status}")
            if "--samples" not in way:
                agree(run.meu, meu, way)
            own.append(run.seconds)
        yield f"{count:,}", *(f"{seconds:.2f} s" for seconds in own)
    yield "Ratio", *(f"{large / small:.1f}×" for small, large in zip(*times, strict=True))
