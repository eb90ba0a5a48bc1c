"""Slicing, situations, wide tables and long models: the same answers as without them."""

import tracemalloc
from math import exp, log

import numpy as np
import pytest

import idcirc
from benchmarks import families
from idcirc.circuit import nests
from idcirc.circuit.schedule import unsliced
from tests.support.agreement import check_solution, close
from tests.support.random_diagrams import random_diagram, random_question
from tests.support.random_policies import KINDS
from tests.support.what_if import model


def check_random(seeds):
    forms = []
    for seed in seeds:
        diagram = random_diagram(seed, **KINDS[seed % 5])
        compiled = idcirc.compile(diagram)
        for question in ({}, random_question(diagram, seed)):
            check_solution(diagram, question, compiled)
        forms.append(compiled.program.form)
    return forms


def test_brute_force_over_situations(situations):
    assert check_random(range(300, 400)).count("situations") > 90


def test_brute_force_in_slices(slicing, monkeypatch):
    sliced, run = [], nests.run_nest
    monkeypatch.setattr(
        nests, "run_nest", lambda r, *rest: (sliced.append(r.sliced), run(r, *rest))
    )
    check_random(range(400, 460))
    assert sum(map(bool, sliced)) > 100


def test_brute_force_over_situations_in_slices(situations, slicing):
    assert "situations" in check_random(range(460, 490))


def grid(side):
    """A lattice of chance nodes, whose width is its side."""
    rng, lines = np.random.default_rng(0), ["decision D (a, b)"]
    for i, j in np.ndindex(side, side):
        parents = [f"X{a}_{b}" for a, b in ((i - 1, j), (i, j - 1)) if min(a, b) >= 0] or ["D"]
        keys = ("a", "b") if len(parents) == 1 else ("a, a", "a, b", "b, a", "b, b")
        rows = "; ".join(f"{key}: {rng.uniform(0.05, 0.95):.3f}, rest" for key in keys)
        lines.append(f"chance X{i}_{j} (a, b) given {', '.join(parents)} {{ {rows} }}")
    return model("\n".join([*lines, f"utility U given X{side - 1}_{side - 1} {{ a: 1; b: 0 }}"]))


def test_the_real_peak_keeps_to_the_budget():
    compiled = idcirc.compile(grid(17), effort=0)
    circuit = compiled.program.circuit
    whole = unsliced(circuit, [circuit.outputs["meu",]]).memory
    truth, budget = idcirc.solve(compiled).meu, idcirc.Budget(max_memory=int(whole / 2))
    tracemalloc.start()
    try:
        assert idcirc.solve(compiled, budget=budget).meu == close(truth)
        assert tracemalloc.get_traced_memory()[1] < whole / 2
    finally:
        tracemalloc.stop()


def test_what_no_slicing_can_hold_is_refused(cli):
    names = [f"X{i}" for i in range(36)]
    text = "chance H (a, b) { 0.5, 0.5 }\n" + "".join(
        f"chance {n} (a, b) given H {{ a: {0.6 + i / 100}, rest; b: 0.3, rest }}\n"
        for i, n in enumerate(names)
    )
    text += f"decision D (a, b) observes {', '.join(names)}\n"
    text += "utility U given H, D { a, a: 1; *, *: 0 }"
    assert "this needs about" in cli("solve", "--max-work", "1e9", stdin=text, status=3).stderr


def test_listing_situations_keeps_to_the_budget(situations):
    """Every history differs here, and holds all that was seen."""
    names = [f"X{i}" for i in range(24)]
    diagram = model(
        "".join(f"chance {name} (a, b) {{ 0.5, 0.5 }}\n" for name in names)
        + f"decision D (a, b) observes {', '.join(names)}\n"
        + "".join(f"utility U{n} given {n}, D {{ a, a: 1; *, *: 0 }}\n" for n in names)
    )
    tracemalloc.start()
    try:
        idcirc.info(diagram, budget=idcirc.Budget(max_memory=2**23))
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_a_zero_from_a_parameter_is_not_structural(situations):
    diagram = model("""
        param p = 0
        chance X (usual, rare) { rest, p }
        decision D (a, b) observes X
        utility U given X, D { usual, a: 10; rare, b: 50; *, *: 0 }
    """)
    solution = idcirc.solve(idcirc.compile(diagram), params={"p": 0.5})
    assert (solution.meu, solution.recompiled) == (close(30), False)


def test_merged_histories_come_apart_when_an_entry_moves(situations):
    diagram = model(families.n_tests(5))
    compiled, entry = idcirc.compile(diagram), "Result2[positive | Test2=t1, Illness=well]"
    assert compiled.program.form == "situations"
    text = families.n_tests(5).split("chance Result2")
    text[1] = text[1].replace("t1, well: rest, 0.725, 0", "t1, well: 0.01, 0.99, 0", 1)
    moved = idcirc.sweep(compiled, {entry: (0.01, 0.3)}, points=2, max_switches=0).points[0].meu
    assert moved == close(idcirc.solve(model("chance Result2".join(text))).meu)
    assert moved > idcirc.solve(compiled).meu + 0.1


def test_many_fixed_decisions_of_an_asymmetric_model():
    diagram = model(families.n_tests(8))
    evidence = {f"Test{i + 1}": f"t{i}" for i in range(8)}
    costs = sum(0.3 - 0.02 * i for i in range(8))
    ill, well = np.array([0.3]), np.array([0.7])
    for i in range(8):
        ill = np.outer(ill, [0.95 - 0.04 * i, 0.05 + 0.04 * i]).ravel()
        well = np.outer(well, [0.3 - 0.025 * i, 0.7 + 0.025 * i]).ravel()
    truth = np.maximum(70 * ill + 80 * well, 10 * ill + 100 * well).sum() - costs
    budget = idcirc.Budget(max_work=1e8)
    assert idcirc.solve(diagram, evidence=evidence, budget=budget).meu == close(truth)


def work(text, **options):
    return idcirc.info(idcirc.compile(model(text), **options)).circuit.multiplications


@pytest.mark.parametrize("family", [families.noisy_or, families.chain, families.readings])
def test_work_grows_linearly(family):
    assert work(family(300)) < 12 * work(family(30))


def test_a_noisy_or_of_200_causes():
    fine = 0.99 * np.prod([1 - (0.1 + 0.1 * (i % 8)) / 200 for i in range(200)])
    joint = np.array([[0.9 * fine, 0.1 * fine], [0.2 * (1 - fine), 0.8 * (1 - fine)]])
    truth = np.maximum(-100 * joint[1], -30 * joint.sum(axis=0)).sum()
    compiled = idcirc.compile(model(families.noisy_or(200)))
    assert idcirc.solve(compiled).meu == close(truth)
    given = idcirc.query(compiled, "C0", evidence={"Fault": "no"}).posteriors["C0"]["yes"]
    assert given == close(0.9 / 200 / (1 - 0.1 / 200))


def test_a_chain_of_2000_decisions():
    rewards = np.array([[10, 1], [4, 1]])
    moves = np.array([[[0.8, 0.2], [0.95, 0.05]], [[0.05, 0.95], [0.95, 0.05]]])
    value = np.zeros(2)
    for _ in range(2000):
        value = (rewards + moves @ value).max(axis=1)
    assert idcirc.solve(model(families.chain(2000))).meu == close(value @ [0.9, 0.1])


def test_2000_pieces_of_evidence():
    seen = np.random.default_rng(0).integers(0, 2, 2000)
    belief, logarithm = np.array([0.5, 0.5]), 0.0
    for y in seen:
        belief = belief * np.array([[0.7, 0.3], [0.4, 0.6]])[:, y]
        logarithm += log(belief.sum())
        belief = belief / belief.sum() @ [[0.9, 0.1], [0.2, 0.8]]
    evidence = {f"Y{i}": ("low", "high")[y] for i, y in enumerate(seen)}
    solution = idcirc.solve(model(families.readings(2000)), evidence=evidence)
    assert solution.meu == close(max(0, belief @ [-40, 100]))
    assert solution.log_evidence_probability == close(logarithm) and exp(logarithm) == 0


def test_wildcards_over_60_parents_are_never_expanded():
    names = [f"X{i}" for i in range(60)]
    rows = [", ".join("yes" if i == j else "*" for j in range(60)) + " -> on" for i in range(60)]
    diagram = model(
        "".join(f"chance {name} (no, yes) {{ 0.99, 0.01 }}\n" for name in names)
        + f"chance Any (off, on) given {', '.join(names)} {{ {'; '.join(rows)}; * -> off }}\n"
        + "decision D (no, yes) observes X0\n"
        + "utility U given Any, D { on, yes: 10; off, yes: -9; *, no: 0 }"
    )
    assert idcirc.solve(diagram).meu == close(0.1)
    assert idcirc.voi(diagram, "Any").voi[0].value == close(10 * (1 - 0.99**60) - 0.1)


def test_a_tiny_risk_tolerance_does_not_overflow():
    diagram = model("""
        risk_tolerance 0.01
        chance X (a, b) { 0.25, 0.75 }
        utility U given X { a: -1000; b: 1000 }
        utility V given X { a: 500; b: -2000 }
    """)
    assert idcirc.solve(diagram).meu == close(-1000 - 0.01 * log(0.75))
