"""Checking a solution, whole, against the brute-force oracle."""

import pytest
from pytest import approx

import idcirc
from tests.support import oracle


def close(value):
    return approx(value, rel=1e-9, abs=1e-9)


def solve_eagerly(model, max_rules=200, **given):
    """Solve as the command does, which keeps the choices in the sweep for the MEU."""
    return idcirc.solve(model, max_rules=max_rules, **given)


def check_solution(diagram, question, model=None, solve=idcirc.solve, **options):
    """The MEU, the evidence, the policy's own value, and every number in every rule."""
    model = diagram if model is None else model
    try:
        truth = oracle.solve(diagram, **question)
    except oracle.Unanswerable:
        with pytest.raises(idcirc.QuestionError):
            solve(model, **question, **options)
        return None
    solution = solve(model, **question, max_rules=10_000, **options)
    assert solution.meu == close(truth.meu)
    assert solution.evidence_probability == close(truth.evidence_probability)
    several = {name for name in truth.decided if len(diagram[name].states) > 1}
    assert {n: solution.decided[n] for n in several} == {n: truth.decided[n] for n in several}
    policy = oracle.policy_from_rules(solution.policy)
    assert oracle.score(diagram, policy, **question) == close(truth.meu)
    for name, table in solution.policy.items():
        assert not table.truncated
        assert sum(rule.probability for rule in table.rules) == close(1)
        for rule in table.rules:
            seen = oracle.situation(diagram, policy, rule.when, **question)
            assert rule.probability == close(seen.probability)
            assert rule.expected[rule.choose] == close(seen.value)
            if diagram.memory == "full":
                _check_alternatives(diagram, question, truth, policy, name, rule)
    return solution


def _check_alternatives(diagram, question, truth, policy, name, rule):
    """Take each alternative in the rule's situation, and go on optimally."""
    order = oracle.decision_order(diagram)
    earlier = {other: policy[other] for other in order[: order.index(name)]}
    for alternative, value in rule.expected.items():
        swapped = truth.policy | earlier | {name: lambda _, choice=alternative: choice}
        assert value == close(oracle.situation(diagram, swapped, rule.when, **question).value)
    best = max(rule.expected.values())
    assert [rule.choose, *rule.ties] == [a for a, v in rule.expected.items() if v == close(best)]
