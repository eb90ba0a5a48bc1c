"""Kernels for small arrays, where choosing a layout would outlast the arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import count
from math import prod

import numpy as np

from idcirc.circuit.blocks import SCENARIO, Array, Scope, size_of
from idcirc.circuit.operation import Kernel

# The most entries in an input or a result. Above these, there are kernels that copy less.
_SMALL, _SMALL_UNSUMMED, _SMALL_PAIR = 2**14, 2**11, 2**13
_SMALL_BATCH = 2**9  # larger batches need kernels that keep the scenarios innermost
_MOST_AXES = 32
_LONG_STACK, _FEW = 128, 64  # a long stack of products of few terms is quicker done elementwise


def small_contraction(
    inputs: Sequence[Scope], keep: Collection[int], sizes: Sequence[int]
) -> Kernel | None:
    """Plan a product summed down to `keep` as a stack of matrix products, if it is small."""
    if len(inputs) == 1:
        return _sum(inputs[0], keep, sizes)
    first, second = inputs
    if second == first[-1:] and {*keep} == {*first} and size_of(first, sizes) < _SMALL_BATCH:
        return Kernel(first, _scale_rows)
    shape, other = [sizes[v] for v in first], [sizes[v] for v in second]
    size, other_size = prod(shape), prod(other)
    if swapped := size < other_size:
        first, second, shape, other, size, other_size = (
            second,
            first,
            other,
            shape,
            other_size,
            size,
        )
    most = _SMALL_BATCH if SCENARIO in first + second else _SMALL
    if size > most or len(first) + len(second) > _MOST_AXES:
        return None
    # Each role's variables, by their places among the axes of the first array and of the second.
    stacked, summed, own, stacked_too, summed_too = [], [], [], [], []
    stack = inner = 1
    for at, variable in enumerate(first):
        if variable not in second:
            own.append(at)
        elif variable in keep:
            stacked.append(at)
            stacked_too.append(second.index(variable))
            stack *= shape[at]
        else:
            summed.append(at)
            summed_too.append(second.index(variable))
            inner *= shape[at]
    added = [at for at, variable in enumerate(second) if variable not in first]
    terms = size * other_size // (stack * inner)
    if (
        len(stacked) + len(own) + len(added) != len(keep)  # one array has a sum of its own
        or terms > most * inner
        or (inner == 1 and size > _SMALL_UNSUMMED)
        or (stack >= _LONG_STACK and terms < _FEW * stack)
    ):
        return None
    new = [second[at] for at in added]
    axes = (*[first[at] for at in stacked], *new, *[first[at] for at in own])
    left = stacked_too + added + summed_too
    # A copy is quicker if it leaves the innermost axis in place.
    flipped = bool(summed) and summed[-1] == len(first) - 1
    right = stacked + own + summed if flipped else stacked + summed + own

    def multiply(a: Array, b: Array) -> Array:
        if swapped:
            a, b = b, a
        a = a.reshape(shape).transpose(right)
        a = a.reshape(stack, -1, inner).mT if flipped else a.reshape(stack, inner, -1)
        b = b.reshape(other).transpose(left).reshape(stack, -1, inner)
        result: Array = b @ a if inner > 1 else np.multiply(b, a, order="C")
        return result

    return Kernel(axes, multiply)


def small_pair(
    function: Callable[[Array, Array, Array], object], first: Scope, second: Scope,
    sizes: Sequence[int],
) -> Kernel | None:  # fmt: skip
    """Plan to apply a function entry by entry, which fills its last argument, if that is small."""
    if first == second:
        return Kernel(first, partial(_alike, function))
    if swapped := len(first) < len(second):
        first, second = second, first
    axes = (*[variable for variable in second if variable not in first], *first)
    shape = [sizes[variable] for variable in axes]
    if prod(shape) > (_SMALL_BATCH if SCENARIO in axes else _SMALL_PAIR) or len(axes) > _MOST_AXES:
        return None
    # The second array gets axes of length 1 for what it lacks, and is then transposed.
    other = [sizes[variable] for variable in second] + [1] * (len(axes) - len(second))
    lacking = count(len(second))
    order = [second.index(variable) if variable in second else next(lacking) for variable in axes]

    def apply(*arrays: Array) -> Array:
        a = arrays[swapped].reshape(shape[len(axes) - len(first) :])
        b, result = arrays[not swapped].reshape(other).transpose(order), np.empty(shape)
        function(b, a, result) if swapped else function(a, b, result)
        return result

    return Kernel(axes, apply)


def _alike(function: Callable[[Array, Array, Array], object], a: Array, b: Array) -> Array:
    function(a.reshape(-1), b.reshape(-1), result := np.empty(a.size))
    return result


def _scale_rows(table: Array, factors: Array) -> Array:
    """Multiply a table by a factor of its last axis, such as an indicator."""
    return np.multiply(table.reshape(-1, factors.size), factors.reshape(-1), order="C")


def _sum(axes: Scope, keep: Collection[int], sizes: Sequence[int]) -> Kernel | None:
    shape = [sizes[variable] for variable in axes]
    if prod(shape) > (_SMALL_BATCH if SCENARIO in axes else _SMALL) or len(axes) > _MOST_AXES:
        return None
    kept = [at for at, variable in enumerate(axes) if variable in keep]
    summed = [at for at, variable in enumerate(axes) if variable not in keep]
    ones = np.ones(prod([shape[at] for at in summed]))
    return Kernel(
        tuple([axes[at] for at in kept]),
        lambda array: ones @ array.reshape(shape).transpose(summed + kept).reshape(len(ones), -1),
    )
