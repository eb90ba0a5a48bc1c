"""A fused sweep gives the digits of a plain one, whatever values it was recorded with."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import idcirc
from idcirc.circuit import fusion
from idcirc.circuit.budget import Budget
from idcirc.circuit.builder import Builder
from idcirc.circuit.scaled import Scaled
from idcirc.circuit.sweep import sweep
from tests.support.agreement import close
from tests.support.what_if import random_case

OFTEN = 6


@pytest.fixture
def replays(monkeypatch):
    """List each use of a fused sweep."""
    used, run = [], fusion.FusedSweep.run
    monkeypatch.setattr(fusion.FusedSweep, "run", lambda *a: used.append(1) or run(*a))
    return used


def checked_sweep(circuit, outputs, leaf, budget, scenarios=1, wide=False):
    """Sweep plainly, and again on a copy of the circuit that was fused with other values."""
    outputs, copy, rng = list(outputs), replace(circuit), np.random.default_rng(0)

    def other(key):
        value = leaf(key)
        value = value.product() if isinstance(value, Scaled) else value
        return rng.random(value.shape) if value.dtype.kind == "f" else np.zeros_like(value)

    plain = sweep(replace(circuit), outputs, leaf, budget, scenarios, wide)
    for _ in range(0 if wide else OFTEN):
        sweep(copy, outputs, other, Budget(), scenarios)
    for key, found in sweep(copy, outputs, leaf, Budget(), scenarios, wide).items():
        np.testing.assert_array_equal(found, plain[key], strict=True)
    return plain


@pytest.mark.parametrize("seed", range(24))
def test_the_circuits_of_several_analyses(monkeypatch, replays, seed):
    monkeypatch.setattr("idcirc.engine.evaluate.sweep", checked_sweep)
    diagram, question, _ = random_case(seed)
    assert idcirc.solve(diagram, **question).policy
    idcirc.query(diagram, **question)
    idcirc.diff(diagram, **question)
    idcirc.psa(diagram, **question, params={"w": 1.5}, samples=100)
    assert replays


def test_products_of_every_layout(replays):
    rng = np.random.default_rng(0)
    for _ in range(150):
        builder = Builder(rng.integers(2, 6, 6).tolist())
        scopes = [tuple(rng.permutation(6)[: rng.integers(0, 6)].tolist()) for _ in range(3)]
        a, b, c = (builder.leaf((at,), scope) for at, scope in enumerate(scopes))
        keep = set(rng.permutation(6)[: rng.integers(0, 6)].tolist())
        total = builder.sum_to(builder.add([builder.contract(a, b, keep), c]), keep)
        values = {(at,): rng.random([builder.sizes[v] for v in s]) for at, s in enumerate(scopes)}
        checked_sweep(builder.finish({("sum",): total}), [("sum",)], values.get, Budget())
    assert len(replays) > 200


def test_a_result_stays_as_it_is_and_threads_keep_apart(replays):
    builder = Builder([3])
    square = builder.multiply(x := builder.leaf(("x",), (0,)), x)
    circuit = builder.finish({("square",): square})

    def squared(number):
        return sweep(circuit, [("square",)], lambda _: np.full(3, float(number)), Budget())

    with ThreadPoolExecutor(4) as pool:
        found = [*map(squared, range(OFTEN)), *pool.map(squared, range(OFTEN, 500))]
    assert replays
    assert [own["square",].tolist() for own in found] == [[[n * n] * 3] for n in range(500)]


def test_choices_of_a_wider_type_are_not_cut_short(replays):
    builder = Builder([300])
    chosen = builder.select(builder.leaf(("u",), (0,)), builder.leaf(("choice",)), 0)
    circuit = builder.finish({("value",): chosen})
    for choice in [*np.arange(OFTEN, dtype=np.int8), np.int16(299)]:
        values = {("u",): np.arange(300.0), ("choice",): np.array(choice)}
        assert sweep(circuit, [("value",)], values.get, Budget())["value",] == choice
    assert replays


def test_many_questions_to_one_compiled_model(replays):
    compiled = idcirc.compile(idcirc.load("models/umbrella.id"))
    values = [idcirc.solve(compiled, params={"fee": fee}).meu for fee in range(10)]
    assert replays and values == close([max(77 - fee, 70) for fee in range(10)])
