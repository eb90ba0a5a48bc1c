"""What other questions cost beside the value alone, and what the value costs when asked again."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from math import isclose, sqrt
from pathlib import Path
from statistics import geometric_mean

import idcirc
from benchmarks import growth
from benchmarks.measure import MODELS, Row, Run, agree, best_of, process
from benchmarks.research import Case

_COMMANDS = {
    "Value alone (s)": ("solve", "--max-rules=0", "--format=json"),
    "`query`": ("query", "--format=json"),
    "`risk`": ("risk", "--format=json"),
    "`draw --what tree`": ("draw", "--what=tree"),
}
_LIGHTEST, _HEAVIEST = 20, 30  # log2 of the multiplications


def questions(cases: Sequence[Case], folder: Path) -> Iterator[Row]:
    """Each question against the value alone, as whole processes"""
    yield "Model", *_COMMANDS
    ratios = []
    for case in (case for case in cases if _LIGHTEST <= case.work <= _HEAVIEST):
        alone, *others = (_seconds(case, folder, *command) for command in _COMMANDS.values())
        ratios.append([seconds / alone for seconds in others])
        yield case.path.stem, f"{alone:.2f}", *(f"{ratio:.1f}×" for ratio in ratios[-1])
    means = (f"**{geometric_mean(column):.1f}×**" for column in zip(*ratios, strict=True))
    yield "Geometric mean", "", *means


def loop() -> Iterator[Row]:
    """The MEU of one compiled model, asked again and again in Python"""
    yield "Model", "First (ms)", "Third (ms)", "Tenth (ms)", "Third against tenth"
    diagrams = {name: idcirc.load(MODELS / name) for name in ("oil.id", "sick_sicker.id")}
    for family, size in ((growth.stages, 1000), (growth.nodes, 500)):
        diagrams[f"{size:,} {family.__name__}"] = idcirc.loads("\n".join(family(size)[0]))
    for name, diagram in diagrams.items():
        rounds = []
        for _ in range(9):
            ask = partial(idcirc.solve, idcirc.compile(diagram))
            times, solutions = zip(*(best_of(1, ask) for _ in range(10)), strict=True)
            agree(solutions[-1].meu, solutions[0].meu, name)
            rounds.append(times)
        first, third, tenth = (1e3 * min(times[at] for times in rounds) for at in (0, 2, 9))
        yield name, f"{first:.3g}", f"{third:.3g}", f"{tenth:.3g}", f"{third / tenth:.1f}×"


def _seconds(case: Case, folder: Path, command: str, *flags: str) -> float:
    """Time a command, twice if it is quick, and check that its answer implies the known MEU."""
    times: list[float] = []
    while len(times) < 2 and sum(times) < 1:
        run = process(folder, command, case.path, *flags, "--max-memory=4G")
        agree(_meu(command, run), case.meu or 0, f"{command} {case.path.name}")
        times.append(run.seconds)
    return min(times)


def _meu(command: str, run: Run) -> float:
    text = run.output.read_text(encoding="utf-8")
    if command == "draw":  # the first label is the root's, and ends in its value
        return float(re.findall(r'label="[^"]*\\n([^"]*)"', text)[0])
    found = json.loads(text)
    if command == "query":
        return float(sum(found["utilities"].values()))
    if command == "risk":
        spread = sum(
            o["probability"] * (o["utility"] - found["mean"]) ** 2 for o in found["outcomes"]
        )
        if found["moments_sampled"] or not isclose(sqrt(spread), found["sd"], rel_tol=0.02):
            sys.exit(f"risk: the outcomes spread by {sqrt(spread)}, but the sd is {found['sd']}")
        return float(found["mean"])
    return run.meu
