"""The value of parameters (EVPPI) and of studies (EVSI), against closed forms."""

from math import comb, erf, exp, pi, sqrt

import numpy as np
import pytest

import idcirc
from idcirc.errors import QuestionError
from idcirc.render.views.voi import VIEW
from tests.analysis.test_psa import COINS, unpooled, untabulated, with_hidden_sample  # noqa: F401
from tests.support import oracle
from tests.support.what_if import best, gamble, model, random_case

NORMALS = "param x = 0 ~ normal(0, 3)\nparam y = 0 ~ normal(0, 4)\nparam z = 0 ~ normal(0, 1)"
# The posterior mean after k cures of n, under a uniform prior, is (k + 1) / (n + 2).
TRIAL = f"""
    param cure = 0.5 ~ uniform(0, 1)
    chance Cured (k0, k1, k2, k3) {{
      {", ".join(f"{comb(3, k)} * cure^{k} * (1 - cure)^{3 - k}" for k in range(4))}
    }}
    decision Adopt (new, old)
    utility Benefit given Adopt {{ new: 100 * cure; old: 55 }}
"""
EVSI = (60 - 55 + 80 - 55) / 4


def normal_gain(mean, sd):
    """The value of learning a normal payoff, where the other alternative pays 0."""
    z = abs(mean) / sd
    return sd * (exp(-z * z / 2) / sqrt(2 * pi) - z * (1 - erf(z / sqrt(2))) / 2)


def value_of(diagram, *names, **options):
    (found,) = idcirc.voi(diagram, names, joint=True, **options).voi
    return found


def near(found, truth, most_error):
    return abs(found.value - truth) <= 3.5 * found.error and found.error < most_error


def test_the_drug(cli_json):
    published = {"rr": 1686, "p_old": 378, "c_new": 188, "q_loss": 169, "q_well": 0}
    rows = cli_json("voi", "models/drug.id", "--samples", 40_000)["voi"]
    found = {row["variables"][0]: row for row in rows}
    for name, truth in published.items():
        assert abs(found[name]["value"] - truth) <= 3 * found[name]["error"] < 50
    same = cli_json("psa", "models/drug.id", "--samples", 40_000, "--evppi")["evppi"]
    assert {row["name"]: (row["value"], row["error"]) for row in same} == {
        name: (row["value"], row["error"]) for name, row in found.items()
    }
    (both,) = cli_json("voi", "models/drug.id", "rr", "p_old", "--joint")["voi"]
    assert abs(both["value"] - 1766) < 3 * both["error"] < 100


def test_two_level_sampling_is_never_below_0():
    diagram = gamble("x + 0 * z + 2", NORMALS)  # few inner samples often choose wrongly
    results = (idcirc.psa(diagram, evppi=True, seed=seed, outer=20, inner=9) for seed in range(9))
    assert min(found.value for result in results for found in result.evppi) == 0


def test_voi_says_that_the_parameters_have_a_value(cli):
    text = cli("voi", "models/drug.id").stdout
    assert "--samples" in text and "p_old, rr" in text and "no variable to value" not in text


@pytest.mark.parametrize(
    ("payoff", "names", "truth"),
    [
        ("x + y + 1", ["x"], normal_gain(1, 3)),
        ("x + y + 5 * z + 1", ["x", "y"], normal_gain(1, 5)),
        ("z * z * y * y / 16 - 4 + x", ["z"], 4 * exp(-2) / sqrt(2 * pi) - 3 * (1 - erf(sqrt(2)))),
        ("x * y + 4 * z", ["x", "y"], 12 / pi),
    ],
)
def test_the_errors_cover_the_truth_as_often_as_they_claim(payoff, names, truth):
    diagram = idcirc.compile(gamble(payoff, NORMALS))
    found = [value_of(diagram, *names, samples=2000, seed=seed) for seed in range(60)]
    misses = np.array([abs(own.value - truth) / own.error for own in found])
    assert 0.52 < np.mean(misses < 1) < 0.84 and np.mean(misses < 2) > 0.87


def test_the_error_of_a_study_covers_the_truth_as_often_as_it_claims():
    diagram = idcirc.compile(model(TRIAL))
    found = [value_of(diagram, "Cured", samples=500, seed=seed) for seed in range(100)]
    misses = np.array([abs(own.value - EVSI) / own.error for own in found])
    assert 0.56 < np.mean(misses < 1) < 0.8 and np.mean(misses < 2) > 0.89


def test_an_effect_that_no_spline_would_find():
    sign = "(x / abs(x)) * (y / abs(y)) * (z / abs(z))"
    diagram = gamble(f"{sign} + w", f"{NORMALS}\nparam w = 0 ~ normal(0, 1)".replace("= 0", "= 1"))
    assert near(value_of(diagram, "x", "y", "z"), 0.5, 0.012)


@pytest.mark.parametrize("way", [None, "untabulated", "unpooled"])
def test_a_study_by_each_method(way, request):
    if way:
        request.getfixturevalue(way)
    found = value_of(model(TRIAL), "Cured", samples=20_000)
    assert near(found, EVSI, 0.11) and ("not proved" in found.note) == (way == "unpooled")
    assert value_of(model(TRIAL), "Cured").value == 0  # where the cure rate is known


@pytest.mark.parametrize("seed", range(9))
def test_a_node_on_random_diagrams(seed):
    check_nodes(seed)


def check_nodes(seed):
    diagram, question, _ = random_case(seed)
    asked = {**question, "params": {"w": 1.5}, "samples": 3, "seed": seed}
    draws = idcirc.psa(diagram, **asked).draws
    samples = [{"w": 1.5} | {name: own[at] for name, own in draws.items()} for at in range(3)]
    hidden = with_hidden_sample(diagram, samples)
    for found in idcirc.voi(diagram, **asked).voi:
        if (name := found.variables[0]) in diagram.by_name and "not proved" not in found.note:
            seen = oracle.with_arc(hidden, name, found.before) if found.before else hidden
            informed = best(seen, question)
            assert found.value == pytest.approx(informed - best(hidden, question), abs=1e-8)


def test_a_decision_that_observes_has_less_to_learn():
    diagram = model(TRIAL.replace("(new, old)", "(new, old) observes Cured") + NORMALS)
    assert near(value_of(diagram, "cure", samples=20_000), 45**2 / 200 - EVSI, 0.05)
    assert value_of(diagram, "x").value == value_of(diagram, "Cured", samples=9).value == 0


def test_a_study_and_a_parameter_together():
    diagram = model(TRIAL + "param x = 0 ~ normal(0, 3)")
    assert near(value_of(diagram, "cure", "Cured"), 45**2 / 200, 0.25)


def test_evidence_weights_the_regression():
    diagram = model(TRIAL + NORMALS)  # three cures make the rate beta(4, 1)
    found = value_of(diagram, "cure", evidence={"Cured": "k3"}, samples=40_000)
    assert near(found, 100 * 0.55**5 / 5, 0.02)


def test_several_decisions():
    diagram = model(COINS.format(fee="~ uniform(0, 0.3)"))
    assert near(value_of(diagram, "p", samples=4000), 0.75 - (2 / 3 - 0.15), 0.01)
    with pytest.raises(QuestionError, match="before the first open decision, Look"):
        value_of(diagram, "p", before="Bet", samples=50)


def test_one_entry_of_a_dirichlet_row():
    diagram = model("""
        decision D (stay, go)
        chance X (a, b, c) { dirichlet(1, 1, 1) }
        utility U given D, X { stay, *: 0.4; go, b: 1; *, *: 0 }
    """)  # given a, the mean of b is (1 - a) / 2, and a has the density 2 (1 - a)
    assert near(value_of(diagram, "X[a]", samples=40_000), 0.2**2 / 2 - 0.2**3 / 6, 0.001)


def test_the_result_is_the_same_however_the_work_is_shared():
    results = (idcirc.voi(model(TRIAL + NORMALS), samples=9000, jobs=jobs) for jobs in (1, 2))
    assert VIEW.data(next(results)) == VIEW.data(next(results))


def test_refusals():
    diagram = gamble("x + d + k", f"{NORMALS}\nparam d = x * y\nparam k = 2")
    for name, options, message in (
        ("d", {}, "ask about x y with --joint"),
        ("k", {}, "has no distribution"),
        ("x", {"params": {"x": 1}}, "x is set"),
        ("nothing", {}, "unknown variable"),
        ("x", {"control": True}, "it is a parameter"),
    ):
        with pytest.raises(QuestionError, match=message):
            value_of(diagram, name, **options)
