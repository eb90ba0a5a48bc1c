"""The fields that the results of the analyses share, and helpers for comparing values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from idcirc.circuit.blocks import TIE
from idcirc.display import Displayable
from idcirc.engine.optimum import Optimum
from idcirc.errors import Problem
from idcirc.model.diagram import Memory


@dataclass(frozen=True, eq=False, repr=False)
class Answer(Displayable):
    """What every result tells about its question, and about how it was answered."""

    evidence_probability: float
    log_evidence_probability: float
    exact: bool  # if not, the answer rests on the best policy that a search found
    upper_bound: float | None  # on the MEU, where a search could not prove that policy optimal
    memory: Memory
    decided: Mapping[str, str]  # the decisions that the question fixes or implies
    implied: tuple[str, ...]
    dictated: tuple[str, ...]  # the decisions that follow a given policy
    recompiled: bool
    warnings: tuple[Problem, ...]
    risk_averse: bool  # if so, the MEU and the other values are certain equivalents


AnyAnswer = TypeVar("AnyAnswer", bound=Answer)


def warned(
    answer: AnyAnswer, message: str, severity: Literal["warning", "note"] = "warning"
) -> AnyAnswer:
    """Return a copy of the answer with one more warning."""
    return replace(answer, warnings=(*answer.warnings, Problem(message, severity=severity)))


def answer_of(optimum: Optimum, evidence: Collection[str] | None) -> Answer:
    """Describe an optimum of one scenario. `evidence` names the variables that the user gave."""
    weights, diagram = optimum.scenarios.weights, optimum.diagram
    stated = [name for name in evidence or () if diagram[name].kind == "decision"]
    stated = [name for name in stated if np.count_nonzero(weights[name]) == 1]
    decided = {
        node.name: node.states[int(np.argmax(weights.get(node.name, 0)))]
        for node in diagram.decisions
        if node.name in optimum.implied or node.name in stated
    }
    log_evidence = float(optimum.log_evidence[0])
    with np.errstate(over="ignore"):
        probability = float(np.exp(log_evidence))
    return Answer(
        probability,
        log_evidence,
        optimum.exact,
        bound_of(optimum),
        diagram.memory,
        decided,
        tuple(name for name in decided if name not in stated),
        tuple(node.name for node in diagram.decisions if node.name in optimum.compiled.dictated),
        optimum.recompiled,
        optimum.warnings,
        diagram.risk_averse,
    )


def gain_over(optimum: Optimum, value: float) -> float:
    """Return the value minus the MEU of the first scenario, or 0 if the two tie."""
    meu, floor = float(optimum.meu[0]), optimum.leaves().tie_floor.item()
    return 0.0 if abs(value - meu) <= TIE * abs(meu) + 4 * floor else value - meu


def bound_of(optimum: Optimum) -> float | None:
    """Return an upper bound on the MEU of the first scenario, or None if it is exact."""
    return None if optimum.exact else float(optimum.upper_bound[0])


def largest_first(value: float | None) -> float:
    """Return a key that sorts downwards, puts None last and ignores differences of rounding."""
    return np.inf if value is None else -float(f"{value:.10g}")
