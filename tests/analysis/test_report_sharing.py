"""The parts of a report share one plan, one optimum and one set of samples. Nothing is timed."""

from collections import Counter

import pytest

import idcirc
from idcirc.analysis import report
from idcirc.analysis.psa import current_information, nested, sampling
from idcirc.compiler import compile as compiler
from idcirc.compiler.compiled import Compiled
from idcirc.engine.backends import staged
from idcirc.engine.limid import search
from tests.support.agreement import close
from tests.support.what_if import model

QUESTION = {"evidence": {}, "likelihood": {}, "forbid": {}, "params": {}}


def recorded(monkeypatch, owner, name):
    """List the arguments of each call from now on."""
    calls, function = [], getattr(owner, name)

    def recording(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, recording)
    return calls


@pytest.mark.parametrize("name", ["umbrella.id", "party.id", "trial.id"])
def test_the_question_is_planned_solved_and_sampled_once(models, monkeypatch, name):
    compiled = Compiled(idcirc.load(models / name))
    programs = recorded(monkeypatch, compiler, "program_for")
    sweeps = recorded(monkeypatch, staged, "swept")
    simulations = recorded(monkeypatch, report, "simulate")
    found = report.findings(compiled, QUESTION, 20, idcirc.Budget())
    assert found.tree and found.tornado and found.sweeps and found.risk and not found.omitted
    assert [network for network, *_ in programs] == [compiled.network]
    asked = (leaves.scenarios for _, _, leaves, *_ in sweeps if leaves.diagram is compiled.diagram)
    # The second sweep keeps the stages' values for the tree.
    assert sum(not (own.settings or own.weights or own.rows) for own in asked) <= 2
    assert len(simulations) == 1
    alone = idcirc.voi(compiled, [row.variables[0] for row in found.voi], samples=10_000)
    assert found.voi == alone.voi


@pytest.mark.parametrize("proved", [True, False])
def test_a_search_is_made_once_whether_or_not_it_proves_its_policy(models, monkeypatch, proved):
    if not proved:
        monkeypatch.setattr(search, "_ALLOWANCE", 0.0)
    compiled = Compiled(idcirc.load(models / "pig.id"))
    searches = recorded(monkeypatch, type(search.BACKEND), "solve")
    for costly in ("tornado", "sweep"):
        monkeypatch.setattr(report._Analyses, costly, lambda *_: None)
    found = report.findings(compiled, QUESTION, 20, idcirc.Budget())
    assert found.solution.exact == proved and found.traces
    asked = (leaves.scenarios for _, own, _, leaves, *_ in searches if own is compiled)
    assert sum(not (own.settings or own.weights) for own in asked) == 1


SCREENING = """
    criterion Cost weight -1
    criterion Health weight 300
    param p = 0.3 ~ beta(3, 7)
    param price = 20 ~ gamma(mean=20, sd=10)
    param idle = 1 ~ normal(1, 0.1)
    chance Ill (no, yes) { rest, p }
    decision Test (no, yes)
    chance Result (none, good, bad) given Test, Ill {
      no, * -> none; yes, no: 0, 0.9, 0.1; yes, yes: 0, 0.2, 0.8 }
    decision Treat (no, yes) observes Test, Result
    utility Fee as Cost given Test { no: idle; yes: price + idle }
    utility Care as Cost given Treat { no: 0; yes: 100 }
    utility Life as Health given Ill, Treat { yes, no: 0; *, *: 1 }
"""


def test_the_acceptability_curves_share_one_pooled_circuit(monkeypatch):
    circuits = recorded(monkeypatch, current_information, "pooled_circuit")
    assert len(idcirc.cea(model(SCREENING), samples=50).curve) == 21
    assert len(circuits) == 1


SOMETIMES_INVALID = "param q = 0.9 ~ normal(0.9, 0.1)\nchance X (a, b) { q, rest }"


@pytest.mark.parametrize("extra", ["", SOMETIMES_INVALID])
def test_two_level_sampling_draws_once_and_may_skip_groups_that_keep_to_the_baseline(
    monkeypatch, extra
):
    def evppi():
        found = idcirc.psa(diagram, samples=500, evppi=True, outer=120, inner=20).evppi
        return {(own.name, key): getattr(own, key) for own in found for key in ("value", "error")}

    diagram = model(SCREENING + extra)
    draws = recorded(monkeypatch, sampling.Sampler, "draw")
    found = evppi()
    assert set(Counter(call[2:] for call in draws if len(call) > 3).values()) == {1}
    assert found["price", "value"] > 0 and found["idle", "value"] == 0
    monkeypatch.setattr(nested.PolicySpace, "agree", lambda *given: given[-1][:, 0] > 99)
    assert evppi() == close(found)
