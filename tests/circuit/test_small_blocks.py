"""Small products against einsum, for any order of the axes."""

import numpy as np

from idcirc.circuit.small_blocks import small_contraction, small_elementwise, small_maximum


def test_small_blocks_agree_with_einsum():
    random = np.random.default_rng(0)
    for _ in range(400):
        sizes = random.integers(1, 4, 4).tolist()
        count = random.integers(1, 3)
        inputs = [tuple(random.permutation(4)[: random.integers(5)].tolist()) for _ in range(count)]
        shared = set(inputs[0]) & set(inputs[-1])
        keep = {v for axes in inputs for v in axes if v not in shared or random.random() < 0.5}
        arrays = [random.random([sizes[v] for v in axes]) for axes in inputs]
        axes, run = small_contraction(inputs, keep, sizes)
        assert sorted(axes) == sorted(keep)
        operands = [part for pair in zip(arrays, inputs, strict=True) for part in pair]
        assert np.allclose(run(*arrays).ravel(), np.einsum(*operands, axes).ravel(), rtol=1e-13)


def test_medium_products_agree_with_einsum():
    random, sizes, planned = np.random.default_rng(1), [3, *[2] * 15], 0
    for _ in range(40):
        inputs = [tuple(random.permutation(16)[:count].tolist()) for count in (14, 7)]
        inputs = inputs[:: random.choice([1, -1])]
        shared = set(inputs[0]) & set(inputs[1])
        keep = {v for axes in inputs for v in axes if v not in shared or random.random() < 0.5}
        if kernel := small_contraction(inputs, keep, sizes, offsets=True):
            a, b = (random.random([sizes[v] for v in axes]) for axes in inputs)
            expected = np.einsum(a, inputs[0], b, inputs[1], kernel[0])
            assert np.allclose(kernel[1](a, b).ravel(), expected.ravel(), rtol=1e-13)
            planned += 1
    assert planned > 25


def test_small_pairs_keep_the_order_of_their_inputs():
    random = np.random.default_rng(2)
    for _ in range(200):
        sizes = random.integers(1, 4, 4).tolist()
        inputs = [tuple(random.permutation(4)[: random.integers(5)].tolist()) for _ in range(2)]
        a, b = (random.random([sizes[v] for v in axes]) + 1 for axes in inputs)
        axes, run = small_elementwise(np.divide, inputs, sizes)
        expected = np.einsum(a, inputs[0], 1 / b, inputs[1], axes)
        assert np.allclose(run(a, b).ravel(), expected.ravel(), rtol=1e-13)


def test_long_stacks_of_short_sums_agree_with_einsum():
    random, sizes = np.random.default_rng(3), [3, *[2] * 11]
    for _ in range(40):
        *stacked, summed, own, added = random.permutation(12).tolist()
        scopes = [*stacked, summed, own], [*stacked, summed, added][: random.integers(10, 12)]
        inputs = [tuple(random.permutation(scope).tolist()) for scope in scopes]
        a, b = (random.random([sizes[v] for v in axes]) for axes in inputs)
        axes, run = small_contraction(inputs, {*scopes[0], *scopes[1]} - {summed}, sizes)
        expected = np.einsum(a, inputs[0], b, inputs[1], axes)
        assert np.allclose(run(a, b).ravel(), expected.ravel(), rtol=1e-13)


def test_small_maxima_skip_what_the_indicator_excludes():
    random = np.random.default_rng(4)
    for _ in range(200):
        sizes = random.integers(1, 4, 4).tolist()
        scope = tuple(random.permutation(4)[: random.integers(1, 5)].tolist())
        values, at = -random.random([sizes[v] for v in scope]), random.integers(len(scope))
        mask = random.choice([0.0, 0.5, 1.0], values.shape[at])
        axes, run = small_maximum([scope, (scope[at],)], scope[at], sizes)
        rows = [values.take(state, at) for state in np.flatnonzero(mask)]
        expected = np.max(rows or [0 * values.take(0, at)], axis=0)
        assert axes == scope[:at] + scope[at + 1 :]
        assert np.array_equal(run(values, mask).ravel(), expected.ravel())
