"""Values from the trees that share one sweep, against brute force and against solving again."""

import pytest

import idcirc
from benchmarks.growth import nodes
from idcirc.analysis.voi import rollback
from tests.analysis.test_voi import check_control, check_information
from tests.analysis.test_voi_sampled import check_nodes
from tests.support import forcing
from tests.support.agreement import close
from tests.support.what_if import model


@pytest.fixture
def planned(monkeypatch):
    """List the variables that get a tree."""
    names = []

    def recording(*arguments, plan=rollback._Trees.plan, **options):
        trees = plan(*arguments, **options)
        names.extend(trees.variables if trees else ())
        return trees

    monkeypatch.setattr(rollback._Trees, "plan", recording)
    return names


def test_each_value_of_information_is_that_of_an_added_arc(monkeypatch, planned):
    forcing.trees(monkeypatch)
    check_information(range(300, 500))
    assert len(planned) > 20


def test_each_value_of_control_is_that_of_the_best_state(monkeypatch, planned):
    forcing.trees(monkeypatch)
    check_control(range(100, 180))
    assert len(planned) > 20


def test_with_samples_each_value_is_that_of_an_arc_while_the_sample_is_hidden(monkeypatch, planned):
    forcing.trees(monkeypatch)
    for seed in range(9, 25):
        check_nodes(seed)
    assert len(planned) > 5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control": True},
        {"before": "D1", "evidence": {"X17": "a", "D0": "yes"}},
        {"samples": 30, "likelihood": {"X1": [0.2, 0.9]}},
    ],
)
def test_a_long_network_gets_trees_by_itself_and_the_same_rows(monkeypatch, planned, options):
    diagram = model("\n".join(nodes(60)[0]))
    found = {row.variables: row for row in idcirc.voi(diagram, **options).voi}
    assert len(planned) > 30
    monkeypatch.setattr(rollback, "_FEWEST", 1000)
    for row in idcirc.voi(diagram, **options).voi:
        own = found[row.variables]
        assert (own.value, own.error or 0) == (close(row.value), close(row.error or 0))
        assert (own.changes_choice, own.states) == (row.changes_choice, row.states)


def test_evidence_too_rare_for_floats(planned):
    readings = "for i in 1 to 400 { chance R[i] (a, b) { 0.01, rest } }"
    text = "\n".join(nodes(60)[0])
    evidence = {f"R[{i}]": "a" for i in range(1, 400)}
    rare = idcirc.voi(model(f"{text}\n{readings}"), evidence=evidence).voi
    assert len(planned) > 30
    plain = {row.variables: row.value for row in idcirc.voi(model(text)).voi}
    assert {row.variables: row.value for row in rare if row.variables in plain} == close(plain)
