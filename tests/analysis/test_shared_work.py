"""One question builds its staged circuit once at most, and sweeps it once."""

from collections import Counter

import pytest

import idcirc
from idcirc.circuit import sweep
from idcirc.circuit.builder import Builder
from idcirc.compiler import keys
from tests.support import forcing

QUESTIONS = {
    "solve": lambda model, **asked: idcirc.solve(model, max_rules=200, **asked).policy,
    "query": idcirc.query,
    "risk": idcirc.risk,
    "tree": lambda model, **asked: idcirc.draw(model, "tree", **asked),
}


@pytest.fixture
def count(monkeypatch):
    """Start to record the circuits that are built, and how often each is swept."""
    built, swept = [], Counter()
    finish, run = Builder.finish, sweep._run

    def finishing(builder, outputs):
        built.append(finish(builder, outputs))
        return built[-1]

    def running(circuit, *others):
        swept[circuit] += 1
        return run(circuit, *others)

    def start():
        monkeypatch.setattr(Builder, "finish", finishing)
        monkeypatch.setattr(sweep, "_run", running)
        return built, swept

    return start


def _optimises(circuit):
    return any(block.operation == "choose" for block in circuit.blocks)


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    ("name", "evidence"),
    [("umbrella.id", {}), ("umbrella.id", {"R": "rain"}), ("party_risk_averse.yaml", {})],
)
def test_no_circuit_is_swept_twice(question, stored, name, evidence, models, tmp_path, count):
    model = idcirc.load(models / name)
    if stored:
        idcirc.save(model, tmp_path / "model.dc")
        model = idcirc.load(tmp_path / "model.dc")
    built, swept = count()
    QUESTIONS[question](model, evidence=evidence)
    assert set(swept.values()) == {1}
    assert sum(map(_optimises, swept)) == 1
    # The tree's plan finishes the staged circuit again, with more outputs.
    assert sum(map(_optimises, built)) == (not stored) + (question == "tree")
    if stored and question in ("solve", "risk"):
        assert not built


def test_the_rules_of_a_large_model_come_from_the_sweep_for_its_value(models, monkeypatch, count):
    forcing.forward(monkeypatch)
    _, swept = count()
    QUESTIONS["solve"](idcirc.load(models / "used_car.id"))
    assert sum(times for circuit, times in swept.items() if _optimises(circuit)) == 1


def test_the_value_alone_makes_no_choices(models, count):
    built, swept = count()
    solution = idcirc.solve(idcirc.load(models / "umbrella.id"))
    assert len(built) == swept.total() == 1 and not solution._best.found


def test_the_alternatives_share_one_sweep_for_their_moments(models, monkeypatch, count):
    monkeypatch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 0)
    _, swept = count()
    result = idcirc.risk(idcirc.load(models / "used_car.id"), samples=100)
    assert len(result.alternatives) > 2 and result.sampled and not result.moments_sampled
    assert swept.total() == 2


def test_one_posterior_reads_only_its_ancestors(models, count):
    _, swept = count()
    idcirc.query(idcirc.load(models / "hiv.id"), ["S[2]"], evidence={"Therapy": "mono"})
    (circuit,) = (own for own in swept if keys.posterior("S[2]") in own.outputs)
    tables = {block.key[1] for block in circuit.blocks if block.key[:1] == ("table",)}
    assert tables == {"S[0]", "S[1]", "S[2]"}
