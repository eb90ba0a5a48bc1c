"""A tornado of a difference, over intervals, and under a given policy; and a sweep under one."""

from math import exp

import pytest

import idcirc
from idcirc.errors import QuestionError
from tests.support import oracle
from tests.support.agreement import close
from tests.support.what_if import best, gamble, model, party, random_case

PORCH = {"L": "porch"}


def test_the_drug(cli, cli_json):
    found = cli_json("tornado", "models/drug.id", "--compare", "new,old")
    bars = {bar["name"]: bar for bar in found["bars"]}
    assert found["difference"] == close(900) and found["bars"][0]["name"] == "wtp"
    assert [
        bars["rr"][key] for key in ("difference_at_low", "difference_at_high", "swing")
    ] == close([7500, -7350, 14_850])
    assert bars["q_well"]["swing"] == bars["c_background"]["swing"] == 0
    assert (
        "Drug=new less that of old"
        in cli("tornado", "models/drug.id", "--compare", "new,old").stdout
    )
    assert (
        "unknown alternative"
        in cli("tornado", "models/drug.id", "--compare", "new,odl", status=1).stderr
    )


@pytest.mark.parametrize("seed", [1, 2, 5, 7, 8, 10, 11, 13])
def test_differences_on_random_diagrams(seed):
    diagram, _, _ = random_case(seed)
    first = next(
        n for n in map(diagram.__getitem__, oracle.decision_order(diagram)) if len(n.states) > 1
    )
    held = [{"evidence": {first.name: state}} for state in first.states[:2]]
    if any(best(diagram, own) is None for own in held):
        with pytest.raises(QuestionError, match="cannot be compared"):
            idcirc.tornado(diagram, compare=first.states[:2])
        return
    for bar in idcirc.tornado(diagram, compare=first.states[:2]).bars:
        for x, found in ((bar.low, bar.difference_at_low), (bar.high, bar.difference_at_high)):
            one, other = (best(diagram, own, **{bar.name: x}) for own in held)
            assert found is None if None in (one, other) else found == close(one - other)


def test_an_extreme_of_the_difference_inside_the_range():
    (bar,) = idcirc.tornado(
        gamble("9 * x + x * (1 - x)", sure="9 * x"), compare=["go", "stay"]
    ).bars
    assert (bar.difference_at_low, bar.difference_at_high, bar.swing) == close((0, 0, 0.25))


def test_intervals():
    parameters = """
        param a = 1 ~ normal(1, 2)
        param b = 1 ~ lognormal(0, 1)
        param c = 1 in [0, 2] ~ normal(1, 9)
        param d = 5
    """
    result = idcirc.tornado(gamble("a + b + c + d", parameters), interval=0.95)
    z = 1.959963984540054
    assert {bar.name: (bar.low, bar.high) for bar in result.bars} == {
        "a": close((1 - 2 * z, 1 + 2 * z)),
        "b": close((exp(-z), exp(z))),
        "c": (0, 2),
        "d": (4.5, 5.5),
    }
    with pytest.raises(QuestionError, match="between 0% and 100%"):
        idcirc.tornado(gamble("x"), interval=95)


def test_a_parameter_stays_where_its_distribution_can_be():
    parameters = "param x = 1 in [0, 2]\nparam u = 1 ~ beta(200, 3)\nparam v = 2 ~ uniform(1.9, 9)"
    bars = {bar.name: bar for bar in idcirc.tornado(gamble("x + u + v", parameters)).bars}
    assert (bars["u"].low, bars["u"].high, bars["v"].low, bars["v"].high) == (0.9, 1, 1.9, 2.2)


def test_under_a_given_policy():
    (bar,) = idcirc.tornado(party(), policy=PORCH).bars
    assert (bar.meu_at_low, bar.meu_at_high, bar.changes) == (20, 90, ())
    swept = idcirc.sweep(party(), "sun", points=3, policy=PORCH)
    assert [point.meu for point in swept.points] == close([20, 55, 90]) and not swept.switches


def test_a_policy_yields_to_the_alternatives_that_are_compared(cli_json, tmp_path):
    (path := tmp_path / "policy.yaml").write_text("G: buy\nB: take\n")
    found = cli_json("tornado", "models/umbrella.id", "--policy", path, "--compare", "buy,skip")
    assert (found["meu"], found["difference"]) == close((33, -2))
    swept = cli_json("sweep", "models/umbrella.id", "fee=0:10", "--points", 2, "--policy", path)
    assert [point["meu"] for point in swept["points"]] == close([35, 25])


@pytest.mark.parametrize(
    ("other", "peak"), [("1.4 - 3 * x", 0.7 * 0.35), ("1 - 4 * x^2", 0.7 * (17**0.5 - 1) / 8)]
)
def test_a_corner_inside_the_range_is_found_exactly(other, peak):
    diagram = model(f"""
        param x = 0.2 in [0.1, 0.45]
        decision D (stay, go)
        utility U given D {{ stay: 0; go: 0.7 * min(x, {other}) }}
    """)
    (bar,) = idcirc.tornado(diagram, compare=("go", "stay")).bars
    assert bar.maximum == pytest.approx(peak, abs=1e-11)
