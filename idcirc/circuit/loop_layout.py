"""Choosing the order of each slice's axes in a loop nest, so that few slices need a copy.

BLAS reads and writes a stack of matrices wherever it lies, and only the matrices' own axes must
lie together. So a first pass finds the order that each block would give if it had no reader, in
which the innermost variables are those that have been innermost for longest. A second pass goes
from the outputs back to the inputs. In it, each block gives its result in the order that its
reader wants, if it can, and asks for its own inputs in an order that they can be given in.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby, takewhile
from typing import NamedTuple

from idcirc.circuit.blocks import Block, Scope, size_of
from idcirc.circuit.contraction import Product, Side, by_blas, product_of, without_blas
from idcirc.circuit.kernels import elementwise, operation_for
from idcirc.circuit.operation import Operation
from idcirc.circuit.schedule import Schedule
from idcirc.circuit.slicing import LoopNest

_LONG_ROW = 256  # entries in a row from which an output's order does not matter to its reader
# A matrix product may be cut down to so many multiplications and columns, to spare a copy.
_LEAST_WORK, _LEAST_COLUMNS = 2**15, 32
_SHORT_RUN = 8  # entries; a copy that moves fewer at a time is slow
_MANY_ROWS = 16


class _Layout(NamedTuple):
    """The order in which a slice comes most easily, and what it takes to give it in another."""

    axes: Scope
    columns: Scope  # some of these must be innermost
    rows: Scope = ()  # and these should lie together


def operations(
    nest: LoopNest, blocks: Sequence[Block], plan: Schedule, inputs: Mapping[int, Scope],
    sliced_later: Mapping[int, Scope],
) -> dict[int, Operation]:  # fmt: skip
    """Plan each block of a nest on one slice, given the axes of the slices of the nest's inputs."""
    sizes, planned, products = plan.sizes, {}, {}
    sources = {index: _Layout(axes, axes) for index, axes in inputs.items()}
    for index in nest.blocks:
        block, scope = blocks[index], set(plan.scopes[index]).difference(nest.sliced)
        given = [sources[child] for child in block.inputs]
        orders = [source.axes for source in given]
        if block.operation == "contract" and len(given) == 2 and not scope.issuperset(orders[0]):
            large, small, stacked, _ = product = product_of(orders[0], orders[1], scope, sizes)
            if not without_blas(product, sizes):
                products[index] = product
                sources[index] = _Layout(stacked + small.own + large.own, large.own, small.own)
                continue
        planned[index] = operation_for(block, orders, scope, sizes)
        sources[index] = _passed_on(planned[index].axes, given, sizes)
    wanted = {i: for_slicing(sources[i].axes, sliced_later.get(i, ()), sizes) for i in nest.outputs}
    choices = [index for index in nest.outputs if blocks[index].operation == "choose"]
    for index in (index for index in reversed(nest.blocks) if index not in choices):
        block, order = blocks[index], wanted.get(index, sources[index].axes)
        given = [sources[child] for child in block.inputs]
        if index in products:
            planned[index] = _matrix_products(products[index], order, given, sizes)
        else:
            if not _gives(sources[index], order, sizes):
                order = sources[index].axes
            if order != planned[index].axes:
                orders = [_ordered_like(source.axes, order) for source in given]
                operation = elementwise(block, orders, order, sizes, order)
                planned[index] = operation or operation_for(block, orders, order, sizes)
        for at, axes, _ in planned[index].operands:
            wanted.setdefault(block.inputs[at], tuple(v for v in axes if v in given[at].axes))
    for index in choices:  # they take the values as these come, being cheaper to copy themselves
        orders = [planned[i].axes if i in planned else inputs[i] for i in blocks[index].inputs]
        planned[index] = operation_for(blocks[index], orders, planned[index].axes, sizes)
    return {index: planned[index] for index in nest.blocks}


def for_slicing(order: Scope, sliced: Scope, sizes: Sequence[int]) -> Scope:
    """Move the variables on which a later nest slices outwards, if they would leave short rows."""
    if row_length(order, sliced, sizes) >= _LONG_ROW:
        return order
    return tuple(sorted(order, key=lambda variable: variable not in sliced))


def row_length(axes: Scope, sliced: Scope, sizes: Sequence[int]) -> int:
    """Count the entries that lie together in a slice."""
    return size_of(takewhile(lambda variable: variable not in sliced, reversed(axes)), sizes)


def _passed_on(axes: Scope, given: Sequence[_Layout], sizes: Sequence[int]) -> _Layout:
    """Describe the result of a block that follows the order of its largest input."""
    largest = max(given, key=lambda source: size_of(source.axes, sizes))
    columns = tuple(v for v in axes if v in largest.columns)
    for source in given:
        inside = tuple(v for v in columns if v in source.axes)
        outside = tuple(v for v in columns if v not in source.axes)
        columns = max(inside, outside, key=lambda own: size_of(own, sizes))
    return _Layout(_ordered_like(axes, columns), columns, largest.rows)


def _gives(source: _Layout, order: Scope, sizes: Sequence[int]) -> bool:
    """Whether a slice can be had in this order without a copy."""
    columns = size_of(_innermost(order, source.columns), sizes)
    return columns >= _LEAST_COLUMNS and len(_runs(order, source.rows)) < 2


def _matrix_products(
    product: Product, wanted: Scope, given: Sequence[_Layout], sizes: Sequence[int]
) -> Operation:
    """Plan a stack of matrix products, whose result has the `wanted` order unless that is slow."""
    right, left, stacked, summed = product
    if size_of(_innermost(wanted, left.own), sizes) >= (_SHORT_RUN if right.own[1:] else 2):
        left, right = right, left
    runs, columns = _runs(wanted, left.own), _innermost(wanted, right.own)
    rows = max(runs, key=lambda run: size_of(run, sizes), default=())
    whole = len(columns) == len(right.own) and bool(columns or not runs)
    # The right factor is read once for each set of rows, so there should not be many sets.
    if not (whole or _repays(rows + summed, columns, sizes)) or (
        len(runs) > 1 and size_of(rows, sizes) < _MANY_ROWS
    ):
        rows, columns = left.own, _ordered_like(right.own, columns)
        wanted = stacked + rows + columns
    first, second = given[left.input], given[right.input]
    # BLAS is slowest where the summed variables are innermost in both factors.
    right_across = _summed_innermost(second, columns, summed, sizes)
    left_across = not right_across and _summed_innermost(first, rows, summed, sizes)
    if _repays(rows + summed, easy := _innermost(columns, second.columns), sizes):
        columns = easy
    summed = _ordered_like(summed, (first if left_across else second).axes)
    left = Side(left.input, _as_stack(first, rows, summed, left_across), rows)
    right = Side(right.input, _as_stack(second, columns, summed, right_across), columns)
    return by_blas(left, right, summed, wanted, sizes)


def _repays(others: Scope, columns: Scope, sizes: Sequence[int]) -> bool:
    """Whether a matrix product with these columns is worth a call of BLAS."""
    count = size_of(columns, sizes)
    return count >= _LEAST_COLUMNS and count * size_of(others, sizes) >= _LEAST_WORK


def _summed_innermost(source: _Layout, own: Scope, summed: Scope, sizes: Sequence[int]) -> bool:
    """Whether a factor comes far more easily with its summed variables innermost."""
    easy = size_of(_innermost(own, source.columns), sizes)
    return easy < _SHORT_RUN and size_of({*summed}.intersection(source.columns), sizes) > easy


def _as_stack(source: _Layout, own: Scope, summed: Scope, summed_innermost: bool) -> Scope:
    """Order a factor's axes as a stack of matrices, keeping the rows of its source together."""
    matrix = own + summed if summed_innermost else summed + own
    return _ordered_like(_ordered_like(source.axes, source.rows), matrix)


def _ordered_like(axes: Scope, order: Scope) -> Scope:
    """Sort axes as they come in `order`, with any others first."""
    return (*[v for v in axes if v not in order], *[v for v in order if v in axes])


def _innermost(axes: Scope, among: Scope) -> Scope:
    return tuple(takewhile(among.__contains__, reversed(axes)))[::-1]


def _runs(axes: Scope, among: Scope) -> list[Scope]:
    return [tuple(run) for inside, run in groupby(axes, among.__contains__) if inside]
