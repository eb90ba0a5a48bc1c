"""Kernels for small arrays, where choosing a layout would outlast the arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import count
from math import prod
from typing import Any

import numpy as np

from idcirc.circuit.blocks import SCENARIO, Array, Scope, ones, size_of
from idcirc.circuit.layout import Call, Move, move_by_offsets
from idcirc.circuit.operation import Calls, Kernel

# The most entries in an input or a result. Above these, there are kernels that copy less.
_SMALL, _MEDIUM = 2**15, 2**19
_SMALL_UNSUMMED, _SMALL_SUM = 2**11, 2**14
_SMALL_BATCH = 2**9  # larger batches need kernels that keep the scenarios innermost
_FEW_LOOPS = 4500  # runs of NumPy's inner loop in a copy; with more, a table of offsets is quicker
_MOST_AXES = 32
_LONG_STACK, _FEW = 128, 64  # a long stack of products of few terms is quicker done elementwise


def small_contraction(
    inputs: Sequence[Scope], keep: Collection[int], sizes: Sequence[int], offsets: bool = False
) -> Kernel | None:
    """Plan a product summed down to `keep` as a stack of matrix products, if it is small.

    With `offsets`, it may be one whose copies need tables of offsets, which take time to make.
    """
    if len(inputs) == 1:
        return _sum(inputs[0], keep, sizes)
    first, second = inputs
    size_at = sizes.__getitem__
    size = prod(shape := [*map(size_at, first)])
    if size < _SMALL_BATCH and second == first[-1:] and len(keep) == len(first):
        return first, _scale_rows
    other_size = prod(other := [*map(size_at, second)])
    if swapped := size < other_size:
        first, second, shape, other = second, first, other, shape
        size, other_size = other_size, size
    most = _SMALL_BATCH if SCENARIO in keep else _MEDIUM
    if size > most or len(first) + len(second) > _MOST_AXES:
        return None
    # Each role's variables, by their places among the axes of the first array and of the second.
    stacked, summed, own, left, summed_too, added = [], [], [], [], [], []
    shared, middle, last = [], [], []
    stack = inner = 1
    for at, variable in enumerate(first):
        if variable not in second:
            own.append(at)
            last.append(variable)
        elif variable in keep:
            stacked.append(at)
            shared.append(variable)
            left.append(second.index(variable))
            stack *= shape[at]
        else:
            summed.append(at)
            summed_too.append(second.index(variable))
            inner *= shape[at]
    if len(second) + len(own) > len(first):  # the second has variables of its own
        for at, variable in enumerate(second):
            if variable not in first:
                added.append(at)
                middle.append(variable)
    axes, terms = (*shared, *middle, *last), size * other_size // (stack * inner)
    if (
        len(axes) != len(keep)  # one array has a sum of its own
        or terms > most * inner
        or (inner == 1 and (size > _SMALL_UNSUMMED or terms > _SMALL))
    ):
        return None
    if stack >= _LONG_STACK and terms < _FEW * stack:
        if size > _SMALL or SCENARIO in keep:
            return None
        right, left = summed + own + stacked, summed_too + added + left
        along = swapped, shape, right, other, left, stack, inner
        return (*middle, *last, *shared), partial(_multiply_along_stack, along)
    # A copy is quicker if it leaves the innermost axis in place.
    flipped = inner > 1 and summed[-1] == len(first) - 1
    right = stacked + own + summed if flipped else stacked + summed + own
    left += added + summed_too
    if size <= _SMALL or not (_is_scattered(shape, right) or _is_scattered(other, left)):
        plan = swapped, shape, right, flipped, other, left, stack, inner
        return axes, partial(_multiply, plan)
    if not offsets:
        return None
    shape, right, move = _copied(first, shape, right, sizes)
    other, left, move_other = _copied(second, other, left, sizes)
    plan = False, shape, right, flipped, other, left, stack, inner

    def multiply(*arrays: Array, calls: Calls = None) -> Array:
        return _multiply(plan, move(arrays[swapped]), move_other(arrays[not swapped]))

    return axes, multiply


def _is_scattered(shape: list[int], order: list[int]) -> bool:
    """Whether NumPy would copy an array into this order in a great many short loops."""
    at = len(order) - 1
    while at > 0 and order[at - 1] == order[at] - 1:
        at -= 1
    return prod(map(shape.__getitem__, order[:at])) > _FEW_LOOPS


def _copied(
    axes: Scope, shape: list[int], order: list[int], sizes: Sequence[int]
) -> tuple[list[int], list[int], Move]:
    """Return the shape and the order in which to read an array, and what to do to it first."""
    if not _is_scattered(shape, order):
        return shape, order, np.asarray
    return [-1], [0], move_by_offsets(axes, tuple([axes[axis] for axis in order]), sizes)


def _multiply_along_stack(plan: tuple[Any, ...], a: Array, b: Array, calls: Calls = None) -> Array:
    swapped, shape, right, other, left, stack, inner = plan
    if swapped:
        a, b = b, a
    a = a.reshape(shape).transpose(right).reshape(inner, -1, stack)
    b = b.reshape(other).transpose(left).reshape(inner, -1, stack)
    result: Array = np.einsum("kms,kns->nms", a, b, order="C")
    return result


def _multiply(plan: tuple[Any, ...], a: Array, b: Array, calls: Calls = None) -> Array:
    swapped, shape, right, flipped, other, left, stack, inner = plan
    if swapped:
        a, b = b, a
    a, b = a.reshape(shape).transpose(right), b.reshape(other).transpose(left)
    x: Array
    y: Array
    if stack == 1:  # `dot` starts sooner than `matmul`
        x, y = b.reshape(-1, inner), a.reshape(-1, inner).T if flipped else a.reshape(inner, -1)
        result: Array = x.dot(y)
    else:
        x = b.reshape(stack, -1, inner)
        y = a.reshape(stack, -1, inner).mT if flipped else a.reshape(stack, inner, -1)
        result = x @ y if inner > 1 else np.multiply(x, y, order="C")
    if calls is not None:
        calls += _reshaping(b, x) + _reshaping(a, y.mT if flipped else y)
        product = np.ndarray.dot if stack == 1 else np.matmul if inner > 1 else np.multiply
        calls.append(partial(product, x, y, result))
    return result


def _reshaping(array: Array, reshaped: Array) -> list[Call]:
    """Return the call that repeats the copy which `reshape` has made, if it has made one."""
    if np.may_share_memory(array, reshaped):
        return []
    return [partial(reshaped.reshape(array.shape).__setitem__, ..., array)]


def small_elementwise(
    function: Callable[..., object], inputs: Sequence[Scope], sizes: Sequence[int]
) -> Kernel | None:
    """Plan to apply a function entry by entry, which fills its last argument, if that is small."""
    if (first := inputs[0]) == (second := inputs[-1]):
        return first, partial(_alike, function)
    if swapped := len(first) < len(second):
        first, second = second, first
    axes = (*[variable for variable in second if variable not in first], *first)
    shape = [sizes[variable] for variable in axes]
    if prod(shape) > (_SMALL_BATCH if SCENARIO in axes else _SMALL) or len(axes) > _MOST_AXES:
        return None
    # The second array gets axes of length 1 for what it lacks, and is then transposed.
    other = [sizes[variable] for variable in second] + [1] * (len(axes) - len(second))
    lacking = count(len(second))
    order = [second.index(variable) if variable in second else next(lacking) for variable in axes]

    def apply(*arrays: Array, calls: Calls = None) -> Array:
        a = arrays[swapped].reshape(shape[len(axes) - len(first) :])
        b, result = arrays[not swapped].reshape(other).transpose(order), np.empty(shape)
        function(*(operands := (b, a, result) if swapped else (a, b, result)))
        if calls is not None:
            calls.append(partial(function, *operands))
        return result

    return axes, apply


def _alike(function: Callable[..., object], *arrays: Array, calls: Calls = None) -> Array:
    operands = [array.reshape(-1) for array in arrays]
    function(*operands, result := np.empty(arrays[0].size))
    if calls is not None:
        calls.append(partial(function, *operands, result))
    return result


def small_maximum(inputs: Sequence[Scope], variable: int, sizes: Sequence[int]) -> Kernel | None:
    """Plan a maximum whose only mask is the variable's indicator, if it is small."""
    axes, *masks = inputs
    if masks != [(variable,)] or variable not in axes:
        return None
    if size_of(axes, sizes) > (_SMALL_BATCH if SCENARIO in axes else _SMALL):
        return None
    before, after = axes[: axes.index(variable)], axes[axes.index(variable) + 1 :]
    return before + after, partial(_maximise, (size_of(before, sizes), sizes[variable], -1))


def _maximise(shape: Sequence[int], values: Array, mask: Array, calls: Calls = None) -> Array:
    allowed = values.reshape(shape).swapaxes(0, 1).compress(mask.reshape(-1), 0)
    return np.maximum.reduce(allowed) if len(allowed) else np.zeros(allowed.shape[1:])


def _scale_rows(table: Array, factors: Array, calls: Calls = None) -> Array:
    """Multiply a table by a factor of its last axis, such as an indicator."""
    table, factors = table.reshape(-1, factors.size), factors.reshape(-1)
    result = np.multiply(table, factors, order="C")
    if calls is not None:
        calls.append(partial(np.multiply, table, factors, result))
    return result


def _sum(axes: Scope, keep: Collection[int], sizes: Sequence[int]) -> Kernel | None:
    shape = [*map(sizes.__getitem__, axes)]
    if prod(shape) > (_SMALL_BATCH if SCENARIO in axes else _SMALL_SUM) or len(axes) > _MOST_AXES:
        return None
    kept, summed, result, inner = [], [], [], 1
    for at, variable in enumerate(axes):
        if variable in keep:
            kept.append(at)
            result.append(variable)
        else:
            summed.append(at)
            inner *= shape[at]
    return tuple(result), partial(_add_up, shape, summed + kept, ones(inner))


def _add_up(
    shape: Sequence[int], order: Sequence[int], row: Array, array: Array, calls: Calls = None
) -> Array:
    array = array.reshape(shape).transpose(order)
    result: Array = row.dot(matrix := array.reshape(len(row), -1))
    if calls is not None:
        calls += [*_reshaping(array, matrix), partial(row.dot, matrix, result)]
    return result
