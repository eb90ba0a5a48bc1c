"""What keeps the commands linear in the model's size, and that it changes no answer."""

import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

import idcirc
from benchmarks import growth
from idcirc.compiler import leaves
from idcirc.engine import evaluate
from tests.support.agreement import close, solve_eagerly
from tests.support.random_diagrams import random_diagram, random_question


@pytest.fixture
def model(tmp_path):
    def make(family, size):
        lines, meu = family(size)
        (path := tmp_path / "model.id").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return idcirc.compile(idcirc.load(path)), meu

    return make


@pytest.fixture
def sweeps(monkeypatch):
    counted, sweep = [], evaluate.sweep
    monkeypatch.setattr(
        evaluate, "sweep", lambda *a, **k: (counted.append(a[0]), sweep(*a, **k))[1]
    )
    return counted


@pytest.mark.parametrize("control", [False, True])
def test_voi_values_all_variables_in_one_sweep(control, model, sweeps):
    compiled, meu = model(growth.nodes, 40)
    found = idcirc.voi(compiled, control=control)
    assert found.meu == close(meu) and len(sweeps) == 2
    assert sum(row.value > 0 for row in found.voi) > 1
    for row in (*found.voi[:3], *found.voi[3::9]):
        assert row.value == close(idcirc.voi(compiled, row.variables, control=control).voi[0].value)


def test_analyses_share_a_solution_of_the_same_question(model, sweeps):
    compiled, _ = model(growth.nodes, 20)
    circuit, question = compiled.program.circuit, {"params": {"p": 0.3}}
    solution = solve_eagerly(compiled, **question)
    assert solution.policy and sweeps.count(circuit) == 1
    shared = idcirc.query(compiled, **question)
    assert sweeps.count(circuit) == 1 and sum(shared.utilities.values()) == close(solution.meu)
    other = idcirc.query(compiled, params={"p": 0.9})
    assert sweeps.count(circuit) == 2 and other.posteriors["X0"]["a"] == close(0.9)


def test_very_many_alternatives_are_all_compared_in_a_few_sweeps(model, sweeps):
    compiled, meu = model(growth.alternatives, 1001)
    table = compiled.diagram["U"].table.values.reshape(-1, 2)
    held = {f"a{at}": value for at, value in enumerate(table @ [0.2, 0.8])}
    risk = idcirc.risk(compiled)
    assert risk.value == close(meu) and not risk.warnings
    assert {name: profile.mean for name, profile in risk.alternatives.items()} == close(held)
    given = idcirc.risk(compiled, policy={"D": "a7"})
    assert given.value == close(held["a7"])
    assert {name: profile.value for name, profile in given.alternatives.items()} == close(held)
    sweep = idcirc.sweep(compiled, {"p": (0.2, 0.9)}, points=3, max_switches=0)
    assert sweep.points[0].alternatives == close(held) and len(sweeps) < 20


@pytest.mark.parametrize("banned", [False, True])
def test_many_alternatives_take_memory_in_proportion(banned):
    def peak(count):
        states = tuple(f"a{at}" for at in range(count))
        bans = "; ".join(f"forbid a{at} when S = s{at % 2}" for at in range(count * banned))
        text = f"""
            chance S (s0, s1) {{ 0.25, rest }}
            decision D ({", ".join(states)}) observes S {{ {bans} }}
            utility U given D {{ a0: 2; *: 1 }}
        """
        tracemalloc.start()
        try:
            assert idcirc.solve(idcirc.loads(text)).meu == close(1.75 if banned else 2)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # for the imports
    assert peak(20_000 // (1 + banned)) < 15 * peak(2_000 // (1 + banned))


def test_only_the_best_alternatives_are_compared_if_all_would_pass_the_budget(model):
    compiled, _ = model(growth.alternatives, 1001)
    table = compiled.diagram["U"].table.values.reshape(-1, 2)
    held = {f"a{at}": value for at, value in enumerate(table @ [0.2, 0.8])}
    best = dict(sorted(held.items(), key=lambda pair: -pair[1])[:20])
    risk = idcirc.risk(compiled, budget=idcirc.Budget(max_work=1e6))
    assert "only 20 of the best" in risk.warnings[-1].message
    assert {name: profile.mean for name, profile in risk.alternatives.items()} == close(best)
    small = idcirc.Budget(max_memory=2**21)
    sweep = idcirc.sweep(compiled, {"p": (0.2, 0.9)}, max_switches=0, budget=small)
    assert "of the best" in sweep.warnings[-1].message
    assert {name: sweep.points[0].alternatives[name] for name in best} == close(best)


def _compared(diagram, question):
    """Every number that `risk` and `sweep` give for an alternative."""
    numbers = {}
    for name, own in idcirc.risk(diagram, **question).alternatives.items():
        numbers |= {(name, key): getattr(own, key) for key in ("value", "mean", "variance", "cvar")}
        for at, outcome in enumerate(own.outcomes):
            numbers |= {(name, at, key): value for key, value in vars(outcome).items()}
    for moved in diagram.parameters[:1]:
        sweep = idcirc.sweep(diagram, moved.name, **question, points=2, max_switches=0)
        for at, point in enumerate(sweep.points):
            numbers |= {(at, name): value for name, value in point.alternatives.items()}
    return {key: value for key, value in numbers.items() if value is not None}


@pytest.mark.parametrize("form", ["usual", "situations", "few paths"])
def test_alternatives_compared_at_once_are_as_if_solved_apart(form, monkeypatch, request):
    if form == "situations":
        request.getfixturevalue(form)
    compared = 0
    for seed in range(14):
        memory = "limited" if seed % 7 == 0 else "full"
        diagram = random_diagram(seed, parameters=True, risk=seed % 3 == 0, memory=memory)
        question = random_question(diagram, seed) if seed % 2 else {}
        question.pop("params", None)
        with suppress(idcirc.QuestionError), monkeypatch.context() as patch:
            if form == "few paths":
                patch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 24)
            apart = _compared(diagram, question)
            patch.setattr("idcirc.engine.policy.alternatives._FEW", 0)
            patch.setattr("idcirc.engine.policy.alternatives._MANY", 1)
            assert _compared(diagram, question) == close(apart), seed
            compared += len(apart)
    assert compared > 100


def test_the_variance_by_pairs_of_terms_is_that_of_the_listed_outcomes(monkeypatch):
    monkeypatch.setattr("idcirc.compiler.policy.moments._pairs_pay", lambda *_: True)
    compared = 0
    for seed in range(40):
        diagram = random_diagram(seed, noisy_max=seed % 3 == 0, risk=seed % 5 == 0)
        question = random_question(diagram, seed) if seed % 2 else {}
        with suppress(idcirc.QuestionError), monkeypatch.context() as patch:
            listed = idcirc.risk(diagram, **question)
            patch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 0)
            found = idcirc.risk(diagram, **question, samples=500)
            assert not listed.sampled and not found.moments_sampled
            assert (found.mean, found.variance) == close((listed.mean, listed.variance))
            compared += found.sampled
    assert compared > 20


def test_equal_tables_are_evaluated_once_unless_they_are_flawed(model, monkeypatch):
    compiled, meu = model(growth.stages, 30)
    evaluated, evaluate = [], leaves.checked_rows
    monkeypatch.setattr(leaves, "checked_rows", lambda *own: evaluated.append(1) or evaluate(*own))
    assert idcirc.solve(compiled, params={"p": 0.2 + 1e-15}).meu == close(meu)
    assert len(evaluated) == 1
    flaws = leaves.Leaves(compiled.diagram, leaves.Scenarios(settings={"p": np.array(2.0)})).flaws
    assert len({problem.place for _, problem in flaws}) == 30
