"""Small products against einsum, for any order of the axes."""

import numpy as np

from idcirc.circuit.small_blocks import small_contraction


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
