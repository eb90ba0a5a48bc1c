"""What `voi` skips or solves together, against brute force and against one circuit for each arc."""

from dataclasses import replace
from math import prod
from random import Random

import numpy as np
import pytest

import idcirc
from idcirc.analysis.voi import values
from idcirc.model.diagram import Node, Table
from tests.support import oracle
from tests.support.agreement import close
from tests.support.random_diagrams import random_diagram, random_question
from tests.support.what_if import model

BET = """
    param p = 0.3 ~ beta(3, 7)
    decision D (no, yes)
    utility U given D, {on} {{ yes, a: 10; yes, *: -6; no, *: 0 }}
"""


def rows_of(diagram, **options):
    return {row.variables[0]: row for row in idcirc.voi(diagram, **options).voi}


def with_functions(diagram, seed):
    """Make some tables deterministic, and add a function of a variable or two."""
    rng = Random(seed)

    def function(node, sizes):
        states = [rng.randrange(len(node.states)) for _ in range(prod(sizes))]
        return replace(node, table=Table(np.eye(len(node.states))[states]))

    nodes = [
        function(node, diagram.parent_sizes(node))
        if node.kind == "chance" and node.parents and rng.random() < 0.5
        else node
        for node in diagram.nodes
    ]
    parents = rng.sample(diagram.variables, min(len(diagram.variables), rng.choice([1, 1, 2])))
    added = Node("F", "chance", ("a", "b", "c"), tuple(node.name for node in parents))
    return replace(diagram, nodes=(*nodes, function(added, [len(n.states) for n in parents])))


def count_strategies(diagram):
    return prod(len(node.states) ** prod(diagram.parent_sizes(node)) for node in diagram.decisions)


def check_shortcuts(seeds):
    """Return the note of each row that agrees with brute force."""
    notes = []
    for seed in seeds:
        memory = "limited" if seed % 4 == 0 else "full"
        diagram = with_functions(random_diagram(seed, risk=seed % 3 == 0, memory=memory), seed)
        if not diagram.decisions or (memory == "limited" and count_strategies(diagram) > 500):
            continue
        question = random_question(diagram, seed) if seed % 5 else {}
        try:
            meu = oracle.solve(diagram, **question).meu
        except oracle.Unanswerable:
            continue
        before = diagram.decisions[seed % len(diagram.decisions)].name if seed % 2 else None
        for name, row in rows_of(diagram, before=before, **question).items():
            informed = oracle.with_arc(diagram, name, row.before)
            if memory == "full" or count_strategies(informed) <= 500:
                assert row.value == close(oracle.solve(informed, **question).meu - meu), (seed, row)
                notes.append(row.note)
    return notes


@pytest.fixture
def together(monkeypatch):
    """Solve even single arcs through their chains, and list the arcs that are solved so."""
    solved = []

    def recording(*arguments, solve=values.informed_values):
        solved.extend(found := solve(*arguments))
        return found

    monkeypatch.setattr("idcirc.analysis.voi.multiplexed._FEWEST", 1)
    monkeypatch.setattr("idcirc.analysis.voi.multiplexed._MOST_ENTRIES", 64)
    monkeypatch.setattr(values, "informed_values", recording)
    return solved


def test_every_shortcut_gives_the_value_of_the_added_arc(together):
    notes = check_shortcuts(range(300))
    assert len(together) > 20
    for start in ("the same as", "already known", "irrelevant"):
        assert sum(note.startswith(start) for note in notes) > 5


def test_a_copy_is_worth_the_same_and_a_summary_less():
    rows = rows_of(
        model(f"""
            chance X (a, b, c) {{ 0.3, 0.3, rest }}
            chance Copy (u, v, w) given X {{ a -> v; b -> w; c -> u }}
            chance Summary (u, v) given X {{ a|b -> u; c -> v }}
            {BET.format(on="X")}
        """)
    )
    assert (rows["Copy"].value, rows["Copy"].note) == (close(3), "the same as X")
    assert (rows["Summary"].value, rows["Summary"].note) == (close(1.2), "")


def test_a_cause_that_acts_only_through_a_function_is_worth_the_same_while_the_inputs_are_known():
    diagram = model(f"""
        chance X (u, v, w) {{ 0.3, 0.7 * p, rest }}
        chance Y (a, b) given X {{ u -> a; v|w -> b }}
        {BET.format(on="Y")}
        utility V given D {{ yes: 20 * p; no: 0 }}
    """)
    assert rows_of(diagram)["Y"].note == "the same as X"
    sampled = rows_of(diagram, samples=500)  # X then tells of p too
    assert sampled["X"].value > sampled["Y"].value + 0.05


def test_a_function_of_what_is_seen_is_already_known():
    diagram = model(f"""
        chance X (u, v, w) {{ 0.3, 0.3, rest }}
        chance Y (a, b) given X {{ u -> a; v|w -> b }}
        chance Z (a, b) given Y {{ a -> b; b -> a }}
        {BET.format(on="Z").replace("(no, yes)", "(no, yes) observes X")}
    """)
    assert {row.note for row in rows_of(diagram).values()} == {"already known"}


def test_with_samples_only_what_tells_of_nothing_uncertain_is_skipped():
    diagram = model(f"""
        chance X (a, b) {{ p, rest }}
        chance Study (a, b) {{ p, rest }}
        chance Noise (a, b) {{ 0.5, 0.5 }}
        {BET.format(on="X")}
    """)
    fixed, sampled = rows_of(diagram), rows_of(diagram, samples=2000)
    assert "irrelevant" in fixed["Study"].note and "irrelevant" in sampled["Noise"].note
    assert sampled["Study"].note == ""


def machine(stages):
    """Each stage's load depends on the state, so no decision before that stage can observe it."""
    return model(f"""
        chance S[0] (good, worn) {{ 0.9, 0.1 }}
        for t in 0 to {stages} {{
          chance Load[t] (low, high) given S[t] {{ good: 0.7, 0.3; worn: 0.5, 0.5 }}
          decision D[t] (run, service) observes S[t]
          utility U[t] given S[t], D[t], Load[t] {{
            good, run, low: 10; *, run, high: -3; worn, run, low: 8; *, service, *: 1 }}
          chance S[t+1] (good, worn) given S[t], D[t] {{
            good, run: 0.8, 0.2; worn, run: 0.05, 0.95; *, service: 0.95, 0.05 }}
        }}
    """)


def test_many_stages_take_three_sweeps_and_agree_with_a_circuit_for_each_arc(monkeypatch):
    diagram, calls = machine(20), []
    with monkeypatch.context() as patch:
        sweep = idcirc.engine.evaluate.sweep
        patch.setattr("idcirc.engine.evaluate.sweep", lambda *a: calls.append(1) or sweep(*a))
        found = {name: row.value for name, row in rows_of(diagram).items()}
    assert len(calls) <= 3 and found["Load[7]"] > 0
    monkeypatch.setattr(values, "informed_values", lambda *_: {})
    assert {name: row.value for name, row in rows_of(diagram).items()} == close(found)


def test_two_decisions_of_a_limid_can_each_observe_the_effect_of_the_other(monkeypatch):
    diagram = model("""
        memory limited
        decision A (a, b)
        decision B (a, b)
        chance X (a, b) given A { a: 0.5, 0.5; b: 0.4, 0.6 }
        chance Y (a, b) given B { a: 0.5, 0.5; b: 0.3, 0.7 }
        utility U given B, X { a, a: 10; b, b: 9; *, *: 0 }
        utility V given A, Y { a, a: 6; b, b: 5; *, *: 0 }
    """)
    monkeypatch.setattr("idcirc.analysis.voi.multiplexed._FEWEST", 1)
    meu, rows = oracle.solve(diagram).meu, rows_of(diagram)
    for variable, decision in ("XB", "YA"):
        gain = oracle.solve(oracle.with_arc(diagram, variable, decision)).meu - meu
        assert (rows[variable].before, rows[variable].value) == (decision, close(gain))
