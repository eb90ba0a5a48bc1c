"""Sums of products, brought to BLAS with as few copies as the layouts allow."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import SCENARIO, Array, Scope, size_of
from idcirc.circuit.layout import LONG_RUN, SMALL, broadcast, strided
from idcirc.circuit.operation import Operand, Operation, shaped

_WORTH_A_CALL = 512  # multiplications that repay one call of BLAS
_WORTH_NO_COPY = 2048  # entries in each matrix, from which more calls are quicker than a copy
_THIN = 3  # a matrix with a side so short gains nothing from BLAS that would repay a copy
# Below these multiplications, a longer stack of products is quicker done elementwise across the
# stack. BLAS starts sooner on a matrix times a vector.
_TINY, _TINY_BY_VECTOR = 300, 64
_NONE: Scope = ()


class Side(NamedTuple):
    input: int  # its place among the block's inputs
    axes: Scope
    own: Scope  # the variables that the other factor lacks, and that are kept


class Product(NamedTuple):
    """A product of two arrays, with its variables by the part that they play."""

    large: Side
    small: Side
    stacked: Scope  # in both, and kept
    summed: Scope


def product_of(first: Scope, second: Scope, keep: Collection[int], sizes: Sequence[int]) -> Product:
    if swapped := size_of(first, sizes) < size_of(second, sizes):
        first, second = second, first
    stacked = summed = own = _NONE
    for variable in first:
        if variable not in keep:
            summed = (*summed, variable)
        elif variable in second:
            stacked = (*stacked, variable)
        else:
            own = (*own, variable)
    added = tuple([variable for variable in second if variable not in first])
    return Product(Side(swapped, first, own), Side(not swapped, second, added), stacked, summed)


def contraction(
    first: Scope, second: Scope, keep: Collection[int], sizes: Sequence[int]
) -> Operation:
    """Plan a product summed down to `keep`, which must hold all variables unique to `second`.

    The first operand is the smaller input.
    """
    large, small, stacked, summed = product = product_of(first, second, keep, sizes)
    if operation := without_blas(product, sizes):
        return operation
    if size_of(large.axes, sizes) >= SMALL and not _holds_matrices(large.axes, large.own, summed):
        run = _rows_in_place(large, summed)
        if run and size_of(summed + run, sizes) >= _WORTH_NO_COPY and size_of(run, sizes) >= 8:
            stacked = tuple(v for v in large.axes if v not in run and v not in summed)
            large = large._replace(own=run)
    left, right = (_as_matrices(factor, stacked, summed) for factor in (small, large))
    return by_blas(left, right, summed, stacked + small.own + large.own, sizes)


def without_blas(product: Product, sizes: Sequence[int]) -> Operation | None:
    """Plan a product whose matrices are too small for BLAS, if they are."""
    large, small, stacked, summed = product
    stack, inner = size_of(stacked, sizes), size_of(summed, sizes)
    rows, columns = size_of(large.own, sizes), size_of(small.own, sizes)
    if (
        large.axes[-1:] == small.axes[-1:] == (SCENARIO,)
        and sizes[SCENARIO] >= LONG_RUN
        and (min(inner, rows, columns) <= _THIN or inner * rows * columns < _WORTH_A_CALL)
        and len(large.axes) + len(small.own) <= 32
    ):
        return _along_scenarios(product, sizes)
    tiny = _TINY if min(rows, columns) > 1 else _TINY_BY_VECTOR
    if inner * rows * columns < min(tiny, stack) and stack >= LONG_RUN:
        return _across_the_stack(product, sizes)
    return None


def _holds_matrices(axes: Scope, own: Scope, summed: Scope) -> bool:
    """Whether BLAS can read the array where it lies. It needs a step of 1 in one direction."""
    for part in own, summed:
        if part and (part[0] not in axes or axes[axes.index(part[0]) :][: len(part)] != part):
            return False
    return axes[-1:] in (own[-1:], summed[-1:])


def _rows_in_place(factor: Side, summed: Scope) -> Scope:
    """Return those of its own variables that make matrices with the summed ones where they lie."""
    axes = factor.axes
    end = axes.index(summed[0]) if axes[-1] == summed[-1] else len(axes)
    run = tuple(takewhile(factor.own.__contains__, reversed(axes[:end])))[::-1]
    return run if _holds_matrices(axes, run, summed) else _NONE


def _as_matrices(factor: Side, stacked: Scope, summed: Scope) -> Side:
    """Order the axes as a stack of matrices. The innermost axis stays so, if it can."""
    at, axes, own = factor
    if _holds_matrices(axes, own, summed):
        return factor
    stack = tuple([variable for variable in axes if variable in stacked])
    return Side(at, stack + (summed + own if axes and axes[-1] in own else own + summed), own)


def by_blas(left: Side, right: Side, summed: Scope, axes: Scope, sizes: Sequence[int]) -> Operation:
    """Plan a stack of matrix products, whose rows and columns are the factors' `own` variables.

    Those and the summed ones must lie together wherever they occur, the columns last in `axes`.
    """
    rows, inner, columns = (size_of(side, sizes) for side in (left.own, summed, right.own))
    stacked = tuple([v for v in axes if v not in left.own and v not in right.own])
    stack, (before, after, steps) = broadcast([left.axes, right.axes, axes], stacked, sizes)
    before += _step(left.axes, left.own, inner, sizes), _step(left.axes, summed, 1, sizes)
    after += _step(right.axes, summed, 1, sizes), _step(right.axes, right.own, inner, sizes)
    steps += _step(axes, left.own, columns, sizes), 1
    operands = [
        Operand(left.input, left.axes, partial(strided, shape=[*stack, rows, inner], steps=before)),
        Operand(
            right.input, right.axes, partial(strided, shape=[*stack, inner, columns], steps=after)
        ),
    ]
    return Operation(axes, [*stack, rows, columns], operands, np.matmul, steps=steps)


def _step(axes: Scope, side: Scope, otherwise: int, sizes: Sequence[int]) -> int:
    """Return the stride along one side of a matrix."""
    return size_of(axes[axes.index(side[-1]) + 1 :], sizes) if side else otherwise


def _across_the_stack(product: Product, sizes: Sequence[int]) -> Operation:
    large, small, stacked, summed = product
    stack, inner = size_of(stacked, sizes), size_of(summed, sizes)
    operands = [
        shaped(factor.input, summed + factor.own + stacked, inner, -1, stack)
        for factor in (small, large)
    ]

    def multiply(b: Array, a: Array, result: Array) -> None:
        np.einsum("kms,kns->nms", a, b, out=result)

    shape = size_of(small.own, sizes), size_of(large.own, sizes), stack
    return Operation(small.own + large.own + stacked, shape, operands, multiply)


def _along_scenarios(product: Product, sizes: Sequence[int]) -> Operation:
    """Multiply the arrays where they lie, in inner loops that run over the scenarios."""
    large, small, _, summed = product
    axes = small.own + tuple(v for v in large.axes if v not in summed)
    label = {variable: at for at, variable in enumerate(large.axes + small.own)}
    left, right, kept = ([label[v] for v in own] for own in (large.axes, small.axes, axes))
    operands = [shaped(at, own, *[sizes[v] for v in own]) for at, own, _ in (small, large)]

    def multiply(b: Array, a: Array, result: Array) -> None:
        np.einsum(a, left, b, right, kept, out=result)

    return Operation(axes, [sizes[variable] for variable in axes], operands, multiply)
