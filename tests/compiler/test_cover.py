"""The variables on which a stored circuit takes evidence, and what they add to it."""

import numpy as np

import idcirc
from tests.support.agreement import close
from tests.support.what_if import model

MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])
ROWS = "{ a: 0.9, 0.1; b: 0.2, 0.8 }"


def products(compiled):
    return sum(block.operation == "contract" for block in compiled.program.circuit.blocks)


def test_evidence_on_the_first_period_adds_a_few_products_and_not_some_for_each_period():
    lines = ["decision D (wait, treat)", "chance S0 (a, b) { 0.5, 0.5 }"]
    for t in range(1, 61):
        rows = "a, wait: 0.9, 0.1; b, wait: 0.2, 0.8; *, treat: 0.1, 0.9"
        lines.append(f"chance S{t} (a, b) given S{t - 1}, D {{ {rows} }}")
        lines.append(f"utility U{t} given S{t} {{ a: 1; b: 0 }}")
    compiled = idcirc.compile(model("\n".join(lines)))
    solution = idcirc.solve(compiled, evidence={"S0": "b"})
    assert solution.meu == close(sum(np.linalg.matrix_power(MOVES, t)[1, 0] for t in range(1, 61)))
    assert not solution.recompiled
    assert products(compiled) < 70


def test_a_cover_that_would_multiply_the_products_is_left_to_the_question():
    def with_signs(count):
        lines = ["decision D (no, yes)", "chance X (a, b) { 0.5, 0.5 }"]
        lines += [f"chance Sign{at} (a, b) given X {ROWS}" for at in range(count)]
        lines.append("utility U given D, X { yes, a: 11; yes, b: -11; no, *: 0 }")
        return idcirc.compile(model("\n".join(lines)))

    few, many = with_signs(20), with_signs(200)
    assert products(many) < products(few)
    for compiled in few, many:
        solution = idcirc.solve(compiled, evidence={"Sign7": "a"})
        assert solution.meu == close(11 * (0.9 - 0.2) / 1.1)
        assert solution.recompiled == (compiled is many)
