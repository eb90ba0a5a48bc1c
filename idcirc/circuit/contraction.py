"""Sums of products, brought to BLAS with as few copies as the layouts allow."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from itertools import takewhile
from math import inf
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import SCENARIO, Array, Scope, size_of
from idcirc.circuit.layout import LONG_RUN, SMALL, broadcast, copying_cost, strided
from idcirc.circuit.operation import Operand, Operation, shaped

_WORTH_A_CALL = 512  # multiplications that repay one call of BLAS
_WORTH_NO_COPY = 2048  # entries in each matrix, from which more calls are quicker than a copy
_THIN = 3  # a matrix with a side so short gains nothing from BLAS that would repay a copy
# Below these multiplications, a longer stack of products is quicker done elementwise across the
# stack. BLAS starts sooner on a matrix times a vector.
_TINY, _TINY_BY_VECTOR = 300, 64
_NONE: Scope = ()


class _Side(NamedTuple):
    input: int  # its place among the block's inputs
    axes: Scope
    own: Scope  # the variables that the other factor lacks, and that are kept


class _Product(NamedTuple):
    """A product of two arrays, with its variables by the part that they play."""

    large: _Side
    small: _Side
    stacked: Scope  # in both, and kept
    summed: Scope


def contraction(
    first: Scope, second: Scope, keep: Collection[int], sizes: Sequence[int],
    wanted: Sequence[Collection[int]] = (),
) -> Operation:  # fmt: skip
    """Plan a product summed down to `keep`, which must hold all variables unique to `second`.

    Unless something is `wanted`, the first operand is the smaller input.
    """
    if swapped := size_of(first, sizes) < size_of(second, sizes):
        first, second = second, first
    stacked = summed = own = added = _NONE
    stack = inner = rows = columns = 1
    for variable in first:
        if variable not in keep:
            summed, inner = (*summed, variable), inner * sizes[variable]
        elif variable in second:
            stacked, stack = (*stacked, variable), stack * sizes[variable]
        else:
            own, rows = (*own, variable), rows * sizes[variable]
    for variable in second:
        if variable not in first:
            added, columns = (*added, variable), columns * sizes[variable]
    large, small = _Side(swapped, first, own), _Side(not swapped, second, added)
    product = _Product(large, small, stacked, summed)
    if (
        first[-1:] == second[-1:] == (SCENARIO,)
        and sizes[SCENARIO] >= LONG_RUN
        and (min(inner, rows, columns) <= _THIN or inner * rows * columns < _WORTH_A_CALL)
        and len(first) + len(added) <= 32
    ):
        return _along_scenarios(product, sizes)
    tiny = _TINY if min(rows, columns) > 1 else _TINY_BY_VECTOR
    if inner * rows * columns < min(tiny, stack) and stack >= LONG_RUN:
        return _across_the_stack(product, sizes)
    if stack * inner * rows >= SMALL and not _holds_matrices(first, own, summed):
        run = _rows_in_place(large, summed)
        if run and inner * size_of(run, sizes) >= _WORTH_NO_COPY and size_of(run, sizes) >= 8:
            outer = tuple(v for v in first if v not in run and v not in summed)
            return _by_blas(_Product(large._replace(own=run), small, outer, summed), sizes)
    return _by_blas(_for_reader(product, sizes, wanted) if wanted else product, sizes)


def _for_reader(
    product: _Product, sizes: Sequence[int], wanted: Sequence[Collection[int]]
) -> _Product:
    """Order each array's own variables so that copying the arrays and the result costs least.

    The factors are exchanged if the small one's variables should be the result's innermost.
    """

    def copying(factor: _Side) -> float:
        return copying_cost(factor.axes, _as_matrices(factor, product), sizes)

    large, small, stacked, summed = product
    result = size_of(stacked + large.own + small.own, sizes)
    least, best = inf, product
    for factor, other in (large, small), (small, large):
        for group in wanted if factor.own else ():
            for order in factor.own, tuple(sorted(factor.own, key=group.__contains__)):
                run = size_of(takewhile(group.__contains__, reversed(order)), sizes)
                ordered = factor._replace(own=order)
                if (cost := result / run + copying(ordered) - copying(factor)) < least:
                    least, best = cost, _Product(ordered, other, stacked, summed)
    return best


def _holds_matrices(axes: Scope, own: Scope, summed: Scope) -> bool:
    """Whether BLAS can read the array where it lies. It needs a step of 1 in one direction."""
    for part in own, summed:
        if part and (part[0] not in axes or axes[axes.index(part[0]) :][: len(part)] != part):
            return False
    return axes[-1:] in (own[-1:], summed[-1:])


def _rows_in_place(factor: _Side, summed: Scope) -> Scope:
    """Return those of its own variables that make matrices with the summed ones where they lie."""
    axes = factor.axes
    end = axes.index(summed[0]) if axes[-1] == summed[-1] else len(axes)
    run = tuple(takewhile(factor.own.__contains__, reversed(axes[:end])))[::-1]
    return run if _holds_matrices(axes, run, summed) else _NONE


def _as_matrices(factor: _Side, product: _Product) -> Scope:
    """Order the axes as a stack of matrices. The innermost axis stays so, if it can."""
    (_, axes, own), summed = factor, product.summed
    if _holds_matrices(axes, own, summed):
        return axes
    stack = tuple([variable for variable in axes if variable in product.stacked])
    return stack + (summed + own if axes and axes[-1] in own else own + summed)


def _by_blas(product: _Product, sizes: Sequence[int]) -> Operation:
    large, small, stacked, summed = product
    rows, inner, columns = (size_of(side, sizes) for side in (small.own, summed, large.own))
    left, right = _as_matrices(small, product), _as_matrices(large, product)
    stack, (before, after) = broadcast([left, right], stacked, sizes)
    before += _matrix_steps(left, small.own, summed, inner, sizes)
    after += _matrix_steps(right, large.own, summed, inner, sizes)[::-1]
    operands = [
        Operand(small.input, left, partial(strided, shape=[*stack, rows, inner], steps=before)),
        Operand(large.input, right, partial(strided, shape=[*stack, inner, columns], steps=after)),
    ]
    return Operation(stacked + small.own + large.own, [*stack, rows, columns], operands, np.matmul)


def _matrix_steps(
    axes: Scope, own: Scope, summed: Scope, inner: int, sizes: Sequence[int]
) -> list[int]:
    """Return the strides along a factor's own variables, and along the summed ones."""
    step = size_of(axes[axes.index(own[-1]) + 1 :], sizes) if own else inner
    return [step, size_of(axes[axes.index(summed[-1]) + 1 :], sizes)]


def _across_the_stack(product: _Product, sizes: Sequence[int]) -> Operation:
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


def _along_scenarios(product: _Product, sizes: Sequence[int]) -> Operation:
    """Multiply the arrays where they lie, in inner loops that run over the scenarios."""
    large, small, _, summed = product
    axes = small.own + tuple(v for v in large.axes if v not in summed)
    label = {variable: at for at, variable in enumerate(large.axes + small.own)}
    left, right, kept = ([label[v] for v in own] for own in (large.axes, small.axes, axes))
    operands = [shaped(at, own, *[sizes[v] for v in own]) for at, own, _ in (small, large)]

    def multiply(b: Array, a: Array, result: Array) -> None:
        np.einsum(a, left, b, right, kept, out=result)

    return Operation(axes, [sizes[variable] for variable in axes], operands, multiply)
