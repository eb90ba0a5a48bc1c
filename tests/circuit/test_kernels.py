"""The kernels for large arrays, which small diagrams never reach, against `einsum`."""

from itertools import permutations
from random import Random

import numpy as np
from pytest import approx

from idcirc.circuit.blocks import SCENARIO, Block
from idcirc.circuit.budget import Budget
from idcirc.circuit.builder import Builder
from idcirc.circuit.kernels import kernel_for
from idcirc.circuit.layout import copier
from idcirc.circuit.sweep import sweep


def test_large_blocks_in_any_layout_and_on_any_number_of_threads():
    for seed in range(60):
        rng, numbers = Random(seed), np.random.default_rng(seed)
        sizes = [rng.choice([2, 2, 2, 3]) for _ in range(16)]
        a, b = (tuple(rng.sample(range(16), rng.randint(*span))) for span in ((11, 15), (1, 9)))
        every = sorted({*a, *b})
        keep = sorted(rng.sample(every, rng.randint(0, len(every))))
        arrays = {(n,): numbers.random([sizes[v] for v in own]) for n, own in (("a", a), ("b", b))}
        builder = Builder(sizes)
        first, second = builder.leaf(("a",), a), builder.leaf(("b",), b)
        circuit = builder.finish(
            {
                ("sum",): builder.contract(first, second, keep),
                ("max",): builder.maximise(builder.add([first, second]), [], a[0]),
            }
        )
        budget = Budget(threads=1 + seed % 3)
        found = sweep(circuit, circuit.outputs, arrays.__getitem__, budget)

        x, y = arrays.values()
        total = np.einsum(x, a, np.ones_like(y), b, every) + np.einsum(
            np.ones_like(x), a, y, b, every
        )
        assert np.allclose(found["max",][0], total.max(axis=every.index(a[0])), rtol=1e-12)
        axes = circuit.blocks[circuit.outputs["sum",]].scope
        assert np.allclose(found["sum",][0], np.einsum(x, a, y, b, axes), rtol=1e-11)
        assert found["sum",].sum() == approx(np.einsum(x, a, y, b, []))


def test_a_chain_of_products_in_slices_laid_out_for_their_readers(monkeypatch):
    monkeypatch.setattr("idcirc.circuit.schedule.TILE", 2**11)
    monkeypatch.setattr("idcirc.circuit.schedule._UNSLICED", 0)
    monkeypatch.setattr("idcirc.circuit.schedule._SLIGHT", 0)
    monkeypatch.setattr("idcirc.circuit.slicing.CALL_COST", 10)
    monkeypatch.setattr("idcirc.circuit.slicing.MULTIPLY_COST", 0)
    monkeypatch.setattr("idcirc.circuit.slicing.MATRIX_COST", 0)
    monkeypatch.setattr("idcirc.circuit.schedule._WHOLE", 1)
    monkeypatch.setattr("idcirc.circuit.nests._SHARE", 1)
    monkeypatch.setattr("idcirc.circuit.contraction._WORTH_NO_COPY", 32)
    monkeypatch.setattr("idcirc.circuit.contraction.SMALL", 64)
    monkeypatch.setattr("idcirc.circuit.layout._SHARE", 2**10)
    monkeypatch.setattr("idcirc.circuit.layout._OFFSET_TABLE", 2**6)
    monkeypatch.setattr("idcirc.circuit.layout._FEW_OFFSETS", 2**3)
    for seed in range(50):
        rng, numbers = Random(seed), np.random.default_rng(seed)
        sizes = [3, *[2] * 19]
        builder, arrays = Builder(sizes), {}
        scopes = [tuple(rng.sample(range(20), rng.randint(9, 14))) for _ in range(4)]
        for at, scope in enumerate(scopes):
            arrays[at,] = numbers.random([sizes[v] for v in scope])
        block, axes, expected = builder.leaf((0,), scopes[0]), scopes[0], arrays[0,]
        for at, scope in enumerate(scopes[1:], 1):
            summed = {v for v in axes if v in scope and rng.random() < 0.5}
            keep = sorted({*axes, *scope} - summed)[: 20 if at < 3 else 8]
            block = builder.contract(block, builder.leaf((at,), scope), keep)
            expected = np.einsum(expected, axes, arrays[at,], scope, keep, optimize=True)
            axes = tuple(keep)
        circuit = builder.finish({("sum",): block})
        found = sweep(circuit, circuit.outputs, arrays.__getitem__, Budget(threads=1 + seed % 3))
        expected = np.einsum(expected, axes, circuit.scope(("sum",)))
        assert np.allclose(found["sum",][0], expected, rtol=1e-11), seed


def test_blocks_that_differ_only_in_their_variables_share_a_kernel():
    numbers, plans = np.random.default_rng(0), {}
    sizes = [4, 4, 4, 4, 4, 3, 1000]
    cases = [  # the first three are alike; the others differ in an order, a size or a sum
        ((0, 1), (1,), (0,)), ((1, 2), (2,), (1,)), ((4, 3), (3,), (4,)),
        ((1, 0), (1,), (0,)), ((5, 1), (1,), (5,)), ((0, 1), (1,), (0, 1)),
    ]  # fmt: skip
    for case in cases:
        *inputs, scope = ((*own, SCENARIO) for own in case)
        arrays = [numbers.random([sizes[v] for v in own]) for own in inputs]
        axes, run = kernel_for(Block("contract", case[2]), inputs, scope, sizes, plans)
        first, second, kept = ([v % 7 for v in own] for own in (*inputs, axes))
        expected = np.einsum(arrays[0], first, arrays[1], second, kept)
        assert sorted(axes) == sorted(scope)
        assert np.allclose(run(*arrays).ravel(), expected.ravel(), rtol=1e-13)
    assert len(plans) == 4


def test_a_copy_takes_few_calls_whatever_the_lengths_of_its_axes():
    for sizes in (2, 2**20), (3, 2**19, 2), (2**10, 2, 2**9, 2), (5, 7, 40_000):
        source = np.arange(np.prod(sizes), dtype=np.int32).reshape(sizes)
        for order in permutations(axes := tuple(range(len(sizes)))):
            calls = copier(axes, order, sizes)(source, result := np.empty(source.size, np.int32))
            assert len(calls) <= source.size / 512
            for call in calls:
                call()
            assert np.array_equal(result, source.transpose(order).ravel())
