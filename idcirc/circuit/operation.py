"""How a block's arithmetic is described, so that it can run on whole arrays or on slices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from idcirc.circuit.blocks import Array, Scope
from idcirc.circuit.layout import Call, arrange, copier


class Operand(NamedTuple):
    """One of a block's inputs, as an operation needs it."""

    input: int  # its place among the inputs
    axes: Scope  # the order into which it must be copied, unless it has that order
    view: Callable[[Array], Array]  # of it in that order; this never copies


class Operation(NamedTuple):
    """A block's arithmetic, apart from copying the inputs and allocating the result."""

    axes: Scope  # of the result
    shape: Sequence[int]
    operands: Sequence[Operand]
    compute: Callable[..., object]  # takes the operands' views, and then the result to fill
    dtype: Any = np.float64  # None: that of the first operand
    steps: Sequence[int] = ()  # the strides along `shape`, if it may not follow the axes' order


# The axes of a block's result, and the function that gives it from whole inputs. If that is given
# a list of `calls`, it may add those that fill the same result again when the inputs have changed.
Kernel: TypeAlias = tuple[Scope, Callable[..., Array]]
Calls: TypeAlias = list[Call] | None


def as_kernel(operation: Operation, inputs: Sequence[Scope], sizes: Sequence[int]) -> Kernel:
    axes, shape, operands, compute, dtype, _ = operation
    readers = [(at, arrange(inputs[at], order, sizes), view) for at, order, view in operands]

    def run(*arrays: Array, calls: Calls = None) -> Array:
        moved = [move(arrays[at]) for at, move, _ in readers]
        views = [view(array) for (_, _, view), array in zip(readers, moved, strict=True)]
        result = np.empty(shape, dtype or views[0].dtype)
        compute(*views, result)
        if calls is not None:
            for (at, order, _), array in zip(operands, moved, strict=True):
                if not np.may_share_memory(array, arrays[at]):
                    calls += copier(inputs[at], order, sizes)(arrays[at], array)
            calls.append(partial(compute, *views, result))
        return result

    return axes, run


def shaped(at: int, axes: Scope, *shape: int) -> Operand:
    """Describe an operand that is needed in this order and shape."""
    return Operand(at, axes, lambda array: array.reshape(shape))
