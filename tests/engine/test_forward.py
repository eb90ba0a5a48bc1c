"""Rules from the staged circuit's own sweep, which only large models would otherwise take."""

from dataclasses import replace

import pytest

import idcirc
from benchmarks.families import chain, readings
from idcirc.analysis.decision_tree import decision_tree
from idcirc.compiler.compiled import as_compiled
from idcirc.engine.backends.staged import StagedBackend
from idcirc.engine.optimum import optimise
from idcirc.engine.policy import forward
from idcirc.engine.question import to_scenario
from tests.support.agreement import check_solution, close, solve_eagerly
from tests.support.random_diagrams import random_diagram, random_question
from tests.support.what_if import model


@pytest.fixture(params=["held", "found again", "never summed out"])
def forced(request, monkeypatch):
    monkeypatch.setattr(forward, "_LEAST", -1e30)
    monkeypatch.setattr("idcirc.engine.backends.staged._rules_circuit", None)
    if request.param != "held":
        monkeypatch.setattr("idcirc.compiler.policy.forward._SEPARATOR", 0)
        monkeypatch.setattr("idcirc.compiler.policy.forward._HELD", 0)
        monkeypatch.setattr("idcirc.compiler.policy.forward._ROWS", 2)
    if request.param == "found again":
        monkeypatch.setattr(forward, "_PER_TABLE", -1)
        monkeypatch.setattr(forward, "_SEMIRING", 1e30)
    if request.param == "never summed out":
        monkeypatch.setattr("idcirc.compiler.policy.forward._StepFinder._summary", lambda *_: None)
        monkeypatch.setattr("idcirc.compiler.policy.conditioning._LOOKED_UP", 0)
    return request.param


def test_rules_agree_with_brute_force(forced):
    for seed in range(40):
        diagram = random_diagram(seed + 40 * len(forced), noisy_max=seed % 3 == 0)
        compiled = idcirc.compile(diagram)
        check_solution(diagram, {}, compiled, solve_eagerly)
        check_solution(diagram, random_question(diagram, seed), compiled)


@pytest.mark.parametrize("kind", ["risk averse", "limited", "both"])
def test_rules_under_risk_aversion_and_limited_memory(forced, kind):
    memory = "full" if kind == "risk averse" else "limited"
    for seed in range(12):
        diagram = random_diagram(seed + 12 * len(forced), risk=kind != "limited", memory=memory)
        check_solution(diagram, random_question(diagram, seed) if seed % 2 else {})


@pytest.mark.parametrize("tolerance", [1e-3, 1e16])
def test_rules_keep_their_digits_at_any_risk_tolerance(tolerance, monkeypatch):
    diagram = replace(model(chain(6)), risk_tolerance=tolerance)
    expected = _rules(diagram)
    monkeypatch.setattr(forward, "_LEAST", -1e30)
    monkeypatch.setattr("idcirc.engine.backends.staged._rules_circuit", None)
    _same(_rules(diagram), expected)


@pytest.mark.parametrize("seed", [1043, 2427, 2527, 3111])
def test_a_stage_value_does_not_hide_what_was_forgotten(seed, monkeypatch):
    """Here a decision sees what a later one forgets, and that bears on the later one's utility."""
    monkeypatch.setattr(forward, "_LEAST", -1e30)
    check_solution(random_diagram(seed, memory="limited", noisy_max=seed % 3 == 0), {})


def test_trees_are_those_of_the_policy_circuit(monkeypatch):
    def tree(diagram, question, by_circuit):
        with monkeypatch.context() as patch:
            if by_circuit:
                patch.setattr(StagedBackend, "path_values", lambda *_: None)
            scenario = to_scenario(diagram, **question)
            found = optimise(as_compiled(diagram), scenario, idcirc.Budget(), tree=True)
            return [] if found.errors else decision_tree(found, 40)

    for seed in range(50):
        monkeypatch.setattr("idcirc.compiler.policy.forward._HELD", seed % 2 * 1000)
        monkeypatch.setattr("idcirc.compiler.policy.forward._ROWS", 2)
        memory = "limited" if seed % 7 < 2 else "full"
        diagram = random_diagram(seed, noisy_max=seed % 3 == 0, risk=seed % 5 < 2, memory=memory)
        question = random_question(diagram, seed) if seed % 4 < 2 else {}
        pairs = zip(tree(diagram, question, False), tree(diagram, question, True), strict=True)
        for ours, theirs in pairs:
            assert (*ours[:2], ours.kind) == (*theirs[:2], theirs.kind)
            assert (ours.probability or 0, ours.value) == close(
                (theirs.probability or 0, theirs.value)
            )


def test_a_tree_keeps_paths_too_rare_for_floats():
    text = "".join(f"chance X{i} (a, b) {{ 1e-90, 1 }}\n" for i in range(5))
    text += "decision D (x, y) observes X0, X1, X2, X3, X4\n"
    text += "utility U given X0, X1, X2, X3, X4, D { a, a, a, a, a, y: 7; *, *, *, *, *, *: 0 }"
    diagram = model(text)
    tree = decision_tree(optimise(as_compiled(diagram), to_scenario(diagram), idcirc.Budget()), 999)
    assert max(branch.value for branch in tree) == close(7)


def _rules(model, **options):
    policy = idcirc.solve(model, **options).policy
    return [(name, rule) for name, table in policy.items() for rule in table.rules]


def _same(found, expected):
    assert [(n, r.when, r.choose) for n, r in found] == [(n, r.when, r.choose) for n, r in expected]
    for (_, ours), (_, theirs) in zip(found, expected, strict=True):
        assert ours.probability == close(theirs.probability)
        assert ours.expected == close(theirs.expected)


@pytest.mark.parametrize("name", ["mdp2-8_3_4_5", "pomdp3-4_4_2_2_3", "rand-c30d9o1-01"])
def test_the_likeliest_rules_are_those_of_the_rules_circuit(name, shared, monkeypatch):
    diagram = idcirc.load(shared / "benchmark" / f"{name}.uai")
    monkeypatch.setattr("idcirc.engine.policy.situations._SAMPLE", 4)
    monkeypatch.setattr(forward, "_LEAST", 1e30)
    expected = _rules(diagram, max_rules=7)
    monkeypatch.setattr(forward, "_LEAST", -1e30)
    _same(_rules(diagram, max_rules=7), expected)


def test_a_markov_model_sums_its_past_out_once(tmp_path):
    (path := tmp_path / "chain.id").write_text(chain(30), encoding="utf-8")
    compiled = idcirc.compile(idcirc.load(path))
    steps = forward.plan_for(compiled, compiled.program, frozenset()).steps
    assert max(len(step.expected.tables) for step in steps) <= 2


def test_evidence_too_rare_for_floats_goes_to_the_rules_circuit(tmp_path, monkeypatch):
    (path := tmp_path / "readings.id").write_text(readings(900), encoding="utf-8")
    monkeypatch.setattr(forward, "_LEAST", -1e30)
    likelihood = {f"Y{i}": [1, 0] if i % 2 else [0, 1] for i in range(900)}
    solution = solve_eagerly(idcirc.load(path), likelihood=likelihood)
    (rule,) = solution.policy["Act"].rules
    assert solution.evidence_probability < 1e-250
    assert rule.expected[rule.choose] == close(solution.meu)
