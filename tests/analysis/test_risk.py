"""Risk profiles against the brute-force distribution."""

from math import comb

import numpy as np
import pytest
from pytest import approx

import idcirc
from benchmarks import families
from tests.support import oracle
from tests.support.agreement import close
from tests.support.random_policies import cases
from tests.support.what_if import model


def pairs(profile):
    return [(outcome.utility, outcome.probability) for outcome in profile.outcomes]


def truths(seeds):
    for _, diagram, question, _ in cases(seeds):
        policy = oracle.policy_from_rules(idcirc.solve(diagram, **question, max_rules=9999).policy)
        found = oracle.distribution(diagram, policy, **question)
        x, p = np.array(sorted(dict(found).items())).T
        yield diagram, question, x, p


def check_exact(seeds):
    for diagram, question, x, p in truths(seeds):
        result = idcirc.risk(diagram, **question, level=0.3)
        mean = x @ p
        assert (result.mean, result.variance) == close((mean, (x - mean) ** 2 @ p))
        ours, theirs = np.array(pairs(result)).T
        for cut in x + 1e-7:
            assert theirs[ours <= cut].sum() == close(p[x <= cut].sum())
        # Rockafellar and Uryasev's form, which needs no sorting.
        assert result.cvar == approx(max(t - np.maximum(t - x, 0) @ p / 0.3 for t in x), abs=1e-7)
        for level, value in result.quantiles.items():
            assert p[x < value - 1e-7].sum() < level <= p[x < value + 1e-7].sum() + 1e-9
        assert not result.sampled
        for state, profile in result.alternatives.items():
            evidence = {**question.get("evidence", {}), **result.decided, result.decision: state}
            assert profile.value == close(
                oracle.solve(diagram, **question | {"evidence": evidence}).meu
            )
            assert diagram.risk_tolerance or profile.mean == close(profile.value)


def test_random_diagrams():
    check_exact(range(105))


def test_over_situations(situations):
    check_exact(range(105, 150))


def test_by_circuit_where_the_paths_are_too_many(monkeypatch):
    monkeypatch.setattr("idcirc.analysis.risk.walk._ALL_PATHS", -1)
    check_exact(range(150, 190))


@pytest.mark.parametrize("listed", [False, True])
def test_sampled_outcomes_keep_exact_moments(monkeypatch, request, listed):
    monkeypatch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 0)
    if listed:
        request.getfixturevalue("situations")
    sampled = 0
    for diagram, question, x, p in truths(range(190, 230)):
        result = idcirc.risk(diagram, **question, samples=4000)
        assert (result.mean, result.variance) == close((x @ p, (x - x @ p) ** 2 @ p))
        ours, theirs = np.array(pairs(result)).T
        slack = 3 / (result.effective_samples or 1e18) ** 0.5
        for cut in x + 1e-7:
            assert theirs[ours <= cut].sum() == approx(p[x <= cut].sum(), abs=slack)
        sampled += result.sampled and not result.moments_sampled
    assert sampled > 25


@pytest.mark.parametrize("widest", [0.0, 1e3])
def test_sampled_alternatives_keep_exact_moments(monkeypatch, widest):
    monkeypatch.setattr("idcirc.analysis.risk.moments._WIDEST", widest)
    compared = 0
    for _, diagram, question, _ in cases(range(230, 255)):
        with monkeypatch.context() as patch:
            patch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 0)
            result = idcirc.risk(diagram, **question, samples=300)
        for state, profile in result.alternatives.items():
            evidence = {**question.get("evidence", {}), **result.decided, result.decision: state}
            held = question | {"evidence": evidence}
            solution = idcirc.solve(diagram, **held, max_rules=9999)
            found = oracle.distribution(diagram, oracle.policy_from_rules(solution.policy), **held)
            x, p = np.array(list(dict(found).items())).T
            assert (profile.mean, profile.variance) == close((x @ p, (x - x @ p) ** 2 @ p))
            assert profile.value == close(solution.meu)
            compared += profile.sampled
    assert compared > 15


def test_exact_moments_keep_their_digits_beside_large_utilities(monkeypatch):
    monkeypatch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 0)
    text = """
        decision Invest (no, yes)
        decision Later (safe, ruin)
        chance X (a, b) { 0.25, 0.75 }
        utility Outlay given Invest { no: 0; yes: -1e12 }
        utility Return given Invest, X { no, a: 0; no, b: 2; yes, a: 1e12; yes, b: 1e12 + 4 }
        utility Penalty given Later { safe: 0; ruin: -1e200 }
    """
    result = idcirc.risk(model(text), samples=100)
    for name, prize in (("no", 2), ("yes", 4)):
        profile = result.alternatives[name]
        assert profile.sampled and not profile.moments_sampled
        assert (profile.mean, profile.variance) == close((0.75 * prize, 0.1875 * prize**2))


def test_many_utilities_with_few_totals_are_exact():
    text = "".join(
        f"chance X{i} (a, b) {{ 0.5, 0.5 }}\nutility U{i} given X{i} {{ a: 0; b: 0.1 }}\n"
        for i in range(200)
    )
    expected = [(k / 10, comb(200, k) / 2**200) for k in range(200, -1, -1)]
    assert np.array(pairs(idcirc.risk(model(text)))) == approx(np.array(expected), rel=1e-9, abs=0)


def test_too_many_outcomes_are_sampled_and_labelled(cli, cli_json):
    text = "".join(
        f"chance X{i} (a, b) {{ 0.5, 0.5 }}\nutility U{i} given X{i} {{ a: 0; b: {2**i} }}\n"
        for i in range(30)
    )
    found = cli_json("risk", "--samples", 20_000, stdin=text)
    assert (found["sampled"], found["moments_sampled"]) == (True, False)
    assert found["variance"] == approx((4**30 - 1) / 12, rel=1e-12)
    assert found["quantiles"][1]["value"] == approx(2**28, rel=0.05)
    assert found == cli_json("risk", "--samples", 20_000, stdin=text)
    assert "sampled estimates" in cli("risk", "--samples", 2000, stdin=text).stdout


def test_evidence_too_rare_for_a_float():
    diagram, seen = model(families.readings(1200)), {f"Y{i}": "high" for i in range(1200)}
    result = idcirc.risk(diagram, evidence=seen)
    assert result.mean == close(idcirc.solve(diagram, evidence=seen).meu) and not result.sampled


def test_a_given_policy_and_its_alternatives(models):
    result = idcirc.risk(idcirc.load(models / "umbrella.id"), policy={"G": "skip", "B": "take"})
    assert np.array(pairs(result)) == close(np.array([(70, 0.3), (20, 0.7)]))
    assert result.alternatives["buy"].mean == close(33)


def test_a_bad_level(cli):
    assert "at most 1" in cli("risk", "models/oil.id", "--level", "5", status=1).stderr
