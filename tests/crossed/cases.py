"""Tiny seeded diagrams at extreme scales, each compiled in one of the ways that idcirc has."""

import io
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import prod
from random import Random
from typing import NamedTuple, get_args

import pytest

import idcirc
from idcirc.compiler.compiled import Method, as_compiled
from idcirc.compiler.network import lower
from idcirc.compiler.requisite import InsolubleError, stages
from idcirc.formats.dc.circuit import circuit_bytes
from idcirc.formats.load import load_stream
from idcirc.model.checks.validate import validated
from idcirc.model.expression import Call
from tests.support import forcing
from tests.support.random_diagrams import random_diagram, random_question

MOST_OUTCOMES = 72
SCALES = ("plain", "large", "small", "penalties", "penalties", "prizes", "offset")


class Case(NamedTuple):
    diagram: idcirc.Diagram
    model: idcirc.Compiled  # what the questions are put to
    unit: float  # of the ordinary utilities, which are up to 100 of these
    features: frozenset[str]


@contextmanager
def case_of(seed):
    """The case holds only within the context, which may force slicing or a form of circuit."""
    rng = Random(f"case {seed}")
    scale, memory = rng.choice(SCALES), rng.choice(["full", "full", "limited"])
    unit = {"large": rng.choice([1e5, 1e10]), "small": 1e-6}.get(scale, 1.0)
    diagram = _stretched(rng, _tiny(rng, scale, memory), scale, unit)
    forced = [name for name in ("situations", "slicing", "forward") if rng.random() < 0.15]
    forced += ["trees"] * (seed % 2)
    features = {scale, f"{memory} memory", *forced, _attitude(diagram, unit)}
    with pytest.MonkeyPatch.context() as patch:
        for name in forced:
            getattr(forcing, name)(patch)
        # Many scenarios in one sweep add little, and take long in slices of a few entries.
        patch.setattr("idcirc.engine.cost._WIDEST", 8 if "slicing" in forced else 512)
        if "slicing" in forced:
            patch.setattr("idcirc.circuit.extended_range._PIECE", 8)
            patch.setattr("idcirc.analysis.sensitivity.lines._SCAN_POINTS", 16)
            patch.setattr("idcirc.analysis.sensitivity.tornado._MOST", 9)
        model, method = as_compiled(diagram), rng.choice(["staged", *get_args(Method)])
        # The paper's methods refuse a diagram that forgets, or one with too many strategies.
        with suppress(idcirc.QuestionError, idcirc.TooLargeError):
            observable = [node.name for node in diagram.variables] * (rng.random() < 0.3)
            budget = idcirc.Budget(max_work=1e9 if method == "staged" else 3e5)
            model = idcirc.compile(diagram, method=method, observable=observable, budget=budget)
            features |= {method, f"{model.program.form} form"}
            if rng.random() < 0.4:
                model = load_stream(io.BytesIO(circuit_bytes(model)), "model.dc")
                features.add("reloaded")
        yield Case(diagram, model, unit, frozenset(features))


def question_of(diagram, rng):
    """Evidence, bans and settings, often with parameters that make probabilities 0 and 1."""
    question = random_question(diagram, rng.random()) if rng.random() < 0.7 else {}
    ends = {name: rng.choice([0.0, 1.0]) for name in ("p", "q") if rng.random() < 0.25}
    return question | {"params": question.get("params", {}) | ends} if ends else question


def _tiny(rng, scale, memory):
    combine = rng.random() < 0.25 and (scale == "plain" or "linear")
    kind = {"noisy_max": rng.random() < 0.2, "combine": combine, "memory": memory}
    # Few diagrams that forget are insoluble, and only those need a search.
    insoluble = memory == "limited" and rng.random() < 0.4
    while True:
        diagram = random_diagram(rng.getrandbits(40), parameters=True, **kind)
        tiny = prod(len(node.states) for node in diagram.variables) <= MOST_OUTCOMES
        if tiny and not (insoluble and _is_soluble(diagram)):
            return diagram


def _is_soluble(diagram):
    try:
        list(stages(lower(diagram), ()))
    except InsolubleError:
        return False
    return True


def _stretched(rng, diagram, scale, unit):
    def stretch(node):
        if node.kind != "utility" or node.table is None:
            return node
        values, written = node.table.values * unit, {row for row, _, _ in node.table.formulas}
        offset = rng.choice([0, 0, 1e6, -1e12]) if scale == "offset" else 0
        for row in sorted(set(range(len(values))) - written):
            values[row] += offset
            if scale in ("penalties", "prizes") and rng.random() < 0.15:
                values[row] = rng.choice([1e6, 1e9, 1e12, 1e12]) * (1 if scale == "prizes" else -1)
        formulas = tuple(
            own._replace(expression=Call("+", (Call("*", (unit, own.expression)), float(offset))))
            for own in node.table.formulas
        )
        return replace(node, table=replace(node.table, values=values, formulas=formulas))

    tolerance = None
    if rng.random() < 0.8:
        tolerance = 10.0 ** rng.choice([-3, -3, 18, 18, *range(-3, 19)])
        tolerance = 40 * unit if rng.random() < 0.15 else tolerance
        tolerance = Call("*", (tolerance, "w")) if rng.random() < 0.3 else tolerance
    nodes = tuple(map(stretch, diagram.nodes))
    return validated(replace(diagram, nodes=nodes, risk_tolerance=tolerance))


def _attitude(diagram, unit):
    if (tolerance := diagram.risk_tolerance) is None:
        return "neutral"
    size = (tolerance.arguments[0] if isinstance(tolerance, Call) else tolerance) / unit
    return "tiny tolerance" if size < 1 else "huge tolerance" if size > 1e4 else "averse"
