"""Fusing the small blocks of a circuit that is swept often into one list of NumPy's calls.

Python spends longer on a small block's views and bookkeeping than NumPy does on its arithmetic.
So one sweep keeps its arrays and records the calls that filled them. Later sweeps put new values
into the leaves and repeat those calls, which gives the same digits.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Circuit, Scope, size_of
from idcirc.circuit.budget import Budget
from idcirc.circuit.layout import Call
from idcirc.circuit.operation import Kernel
from idcirc.circuit.schedule import Schedule

# Entries in all the blocks, and in the average one. Larger arrays are better used again while warm.
_MOST_ENTRIES, _MOST_EACH = 2**19, 2**10
_BYTES_EACH = 1000  # of the views and calls that one block keeps


class FusedSweep(NamedTuple):
    """The calls of one sweep, with their arrays. Only one thread at a time may use it."""

    leaves: Mapping[np.dtype[Any], tuple[list[int], Array]]  # those of a type lie end to end
    calls: list[Call]
    results: Mapping[int, Array]
    axes: Mapping[int, Scope]

    def takes(self, given: Mapping[int, Array]) -> bool:
        """Whether the leaves have their recorded types. That of a policy's choices can vary."""
        others = (pair for pair in self.leaves.items() if pair[0] != np.float64)
        return all(given[i].dtype == dtype for dtype, (indices, _) in others for i in indices)

    def run(self, given: Mapping[int, Array]) -> dict[int, Array]:
        for indices, buffer in self.leaves.values():
            np.concatenate([given[index] for index in indices], axis=None, out=buffer)
        for call in self.calls:
            call()
        return {index: array.copy() for index, array in self.results.items()}


def is_worth_fusing(plan: Schedule, budget: Budget) -> bool:
    """Whether the blocks are small, and can all be kept in a slight part of the memory."""
    entries, count = sum(size_of(own, plan.sizes) for own in plan.scopes.values()), len(plan.steps)
    return (
        entries <= min(_MOST_ENTRIES, _MOST_EACH * count)
        and 32 * entries + _BYTES_EACH * count <= budget.memory / 64
        and all(isinstance(step, int) for step in plan.steps)
    )


def fuse(
    circuit: Circuit, plan: Schedule, kernels: Mapping[int, Kernel], given: Mapping[int, Array],
    roots: Collection[int],
) -> FusedSweep:  # fmt: skip
    """Record a sweep from these leaves, with the kernels that an earlier one has planned."""
    values, leaves, calls = {}, {}, list[Call]()
    for dtype in {array.dtype for array in given.values()}:
        indices = [index for index, array in given.items() if array.dtype == dtype]
        leaves[dtype] = indices, np.concatenate([given[index] for index in indices], axis=None)
        start, buffer = 0, leaves[dtype][1]
        for index in indices:
            values[index] = buffer[start : start + given[index].size]
            start += given[index].size
    for index in plan.scopes:
        block = circuit.blocks[index]
        if block.inputs:
            values[index] = _recorded(kernels[index][1], [values[i] for i in block.inputs], calls)
        elif block.operation == "constant":
            values[index] = np.ascontiguousarray(circuit.constants[int(block.key[0])])
    axes = {i: kernels[i][0] if i in kernels else plan.scopes[i] for i in roots}
    return FusedSweep(leaves, calls, {index: values[index] for index in roots}, axes)


def _recorded(run: Callable[..., Array], inputs: list[Array], calls: list[Call]) -> Array:
    """Run a kernel and record it. One that records nothing itself is run again as a whole."""
    count = len(calls)
    result = run(*inputs, calls=calls)
    if len(calls) == count or not result.flags.c_contiguous:  # a reader would copy it unrecorded
        result = np.array(result, order="C")
        calls[count:] = [partial(_run_into, result, run, *inputs)]
    return result


def _run_into(result: Array, run: Callable[..., Array], *inputs: Array) -> None:
    result[...] = run(*inputs)
