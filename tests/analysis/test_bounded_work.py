"""Searches end within their work, and report progress that rises through all of their phases."""

from pathlib import Path

import pytest
from pytest import approx

import idcirc
from idcirc.circuit import extended_range
from idcirc.circuit.budget import Meter
from idcirc.engine.limid import search
from tests.support.what_if import gamble, model, party

DATA = Path(__file__).parents[1] / "data" / "extremes"
WAVY = "param x = 0.5 in [0, 1]", "0.01 - abs(x - 0.3) * abs(x - 0.7)"
FORGETFUL = """
    memory limited
    param p = 0.3 in [0, 1]
    chance W (a, b) { p, rest }
    decision First (a, b) observes W
    decision Second (a, b)
    utility U given W, First, Second { a, a, a: 5; b, b, b: 4; *, a, b: 1; *, *, *: 0 }
"""


@pytest.fixture
def strict(monkeypatch):
    """Count even the first seconds of a search against its work."""
    monkeypatch.setattr("idcirc.circuit.budget._FREE_WORK", 0.0)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda budget: idcirc.sweep(party(), "sun", budget=budget),
        lambda budget: idcirc.sweep(model(FORGETFUL), "p", points=4, budget=budget),
        lambda budget: idcirc.tornado(gamble(WAVY[1], WAVY[0]), budget=budget),
        lambda budget: idcirc.risk(party(), budget=budget),
    ],
)
def test_progress_only_rises(analysis):
    told = []
    analysis(idcirc.Budget(progress=told.append))
    assert len(set(told)) >= 4 and told[0] < 0.5 < told[-1] <= 1
    assert told == approx(sorted(told))


@pytest.mark.parametrize("work", [1e6, 1.5e7, 3e7])
def test_a_search_for_switches_stops_with_a_warning(strict, work):
    whole = idcirc.sweep(party(), "sun")
    assert not whole.truncated and len(whole.switches) == 2
    cut = idcirc.sweep(party(), "sun", budget=idcirc.Budget(max_work=work))
    assert cut.truncated and "ran out of work" in cut.warnings[0].message
    assert [point.meu for point in cut.points] == [point.meu for point in whole.points]


def test_a_tornado_is_refused_once_its_work_is_used_up(strict):
    with pytest.raises(idcirc.TooLargeError, match="used up"):
        idcirc.tornado(model(FORGETFUL), budget=idcirc.Budget(max_work=1e7))


def test_many_samples_share_the_effort_of_a_few_searches(monkeypatch):
    allowances, run = [], search._StrategySearch.run
    monkeypatch.setattr("idcirc.engine.runner.WHOLE_SEARCHES", 2)
    monkeypatch.setattr(
        search._StrategySearch,
        "run",
        lambda one, b: allowances.append(one.allowance) or run(one, b),
    )
    diagram = model(FORGETFUL.replace("[0, 1]", "[0, 1] ~ beta(3, 7)"))
    assert idcirc.psa(diagram, samples=20).exact
    assert allowances.count(approx(max(allowances) / 10)) == 20


def test_sampling_a_risk_profile_counts_as_work(monkeypatch):
    monkeypatch.setattr("idcirc.analysis.risk.walk.MAX_PATHS", 1)
    with pytest.raises(idcirc.TooLargeError, match="lower --samples"):
        idcirc.risk(party(), samples=10**10, budget=idcirc.Budget(max_memory=2**50))


def test_the_work_of_a_tiny_tolerance_does_not_grow_with_its_exponents(monkeypatch):
    calls, widen = [], extended_range.widen
    monkeypatch.setattr(extended_range, "widen", lambda *a: calls.append(1) or widen(*a))
    blocks, charge = [], Meter.charge
    monkeypatch.setattr(Meter, "charge", lambda m, n, *a: blocks.append(n) or charge(m, n, *a))
    result = idcirc.sweep(idcirc.load(DATA / "sweep-slow.id"), "c")
    assert [point.meu for point in result.points] == approx([15.5412] * 21, abs=1e-4)
    assert not result.switches and len(calls) < 4 * sum(blocks)


def test_a_sweep_of_a_circuit_that_suits_only_some_of_its_points():
    diagram = idcirc.load(DATA / "sweep-crash.id")
    question = {"evidence": {"D2": "s0"}, "params": {"q": 0}}
    result = idcirc.sweep(idcirc.compile(diagram, method="elimination"), "p", **question, points=4)
    # At p = 0 only X7 = s2 pays, 2.22; at p = 1 the other states pay 87.11.
    ends = 0.2 * 0.36 + 0.53 * 0.79, 0.2 * 0.36 + 0.27 * 0.7 + 0.53 * 0.79
    expected = [2.22 * ends[0], 2.22 * ends[1] + 87.11 * (1 - ends[1])]
    assert [result.points[at].meu for at in (0, -1)] == approx(expected, rel=1e-10)
