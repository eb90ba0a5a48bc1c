"""The body of a loop nest: the copies and operations that turn slices of inputs into outputs.

It is planned once. Each thread then binds it to a buffer of its own, which leaves a flat list of
NumPy's calls. So a thread hardly ever holds Python's interpreter lock, and the others seldom wait.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Block, Scope, size_of
from idcirc.circuit.kernels import elementwise
from idcirc.circuit.layout import Call, arrange, copier, strided, strides_along
from idcirc.circuit.loop_layout import for_slicing, operations, row_length
from idcirc.circuit.operation import Operation
from idcirc.circuit.schedule import TILE, Schedule
from idcirc.circuit.slicing import LoopNest, depth_of

_CACHE_LINES = 32  # entries in a row; an array whose slices are more scattered is rearranged
_OFTEN = 4  # an input that is read so many times is first laid out as its reader needs it
_CACHED = 2**22  # entries; a larger input costs more for each entry to lay out again
_EXPANDS = 4  # times as many entries in a result as in each input
_MANY_SLICES = 16  # for which a copy repays a table of all its offsets


class Statement(NamedTuple):
    """A step of the body, which fills one array from those of earlier statements."""

    depth: int  # the innermost loop that it depends on, or -1
    axes: Scope
    dtype: np.dtype[Any]
    reads: Sequence[int]
    # Takes the loops' current indices, the arrays that it reads, and then the one that it fills.
    bind: Callable[..., list[Call]]


class Body:
    """Plans a nest's statements. It may put an input in `values` and `axes` in a better order."""

    def __init__(
        self, nest: LoopNest, blocks: Sequence[Block], plan: Schedule, values: dict[int, Array],
        axes: dict[int, Scope], workers: int, sliced_later: Mapping[int, Scope],
    ) -> None:  # fmt: skip
        self.statements: list[Statement] = []
        self._nest, self._sizes, self._workers = nest, plan.sizes, workers
        self._blocks, self._sliced_later = blocks, sliced_later
        self._values, self._axes, self._spare = values, axes, plan.spare
        self._made: dict[int, int] = {}  # for each block, the statement that gives its slice
        local = {i: self._local(i) for i in nest.loops if i not in nest.blocks}
        for index, operation in operations(nest, blocks, plan, local, sliced_later).items():
            self._made[index] = self._computed(index, operation)

    def output(self, index: int) -> int:
        """Return the statement with an output's slice, in an order that suits a later nest."""
        order = for_slicing(self._local(index), self._sliced_later.get(index, ()), self._sizes)
        return self._read(index, order, depth_of(self._nest, index))

    def _computed(self, index: int, operation: Operation) -> int:
        inputs, depth = self._blocks[index].inputs, depth_of(self._nest, index)
        reads = [self._read(inputs[at], order, depth) for at, order, _ in operation.operands]
        dtype = np.dtype(operation.dtype or self.statements[reads[0]].dtype)
        return self._add(Statement(depth, operation.axes, dtype, reads, partial(_bound, operation)))

    def _recomputed(self, index: int, order: Scope) -> int | None:
        """Work a slice out in this order, where small inputs make that quicker than a copy."""
        if index not in self._nest.blocks or len(order) != len(self._local(index)):
            return None
        block, size = self._blocks[index], size_of(order, self._sizes)
        inputs = [self._local(child) for child in block.inputs]
        if any(_EXPANDS * size_of(own, self._sizes) > size for own in inputs):
            return None
        operation = elementwise(block, inputs, order, self._sizes, order)
        if operation and self._affords(8 * size * self._workers):  # the inputs live longer
            return self._computed(index, operation)
        return None

    def _local(self, index: int) -> Scope:
        if index in self._made:
            return self.statements[self._made[index]].axes
        return tuple(v for v in self._axes[index] if v not in self._nest.sliced)

    def _read(self, index: int, order: Scope, depth: int) -> int:
        """Return a statement that gives a slice in this order, for a reader at this depth."""
        if index not in self._made:
            self._made[index] = self._cut(index, order)
        source = self.statements[at := self._made[index]]
        if source.axes == order:
            return at
        if (again := self._recomputed(index, order)) is not None:
            return again
        # A copy that an outer loop makes is made less often, but is held for longer.
        held = source.dtype.itemsize * size_of(order, self._sizes) * self._workers
        if source.depth < depth and self._affords(held):
            depth = source.depth
        copy = self._copier(source.axes, order, depth)
        return self._add(Statement(depth, order, source.dtype, [at], lambda _, *own: copy(*own)))

    def _cut(self, index: int, order: Scope) -> int:
        """Add the statement that copies a slice out of an input, in `order` if that is cheap."""
        sliced, sizes, depth = self._nest.sliced, self._sizes, depth_of(self._nest, index)
        front, local = tuple(sliced[loop] for loop in self._nest.loops[index]), self._local(index)
        whole, axes = self._values[index], self._axes[index]
        often = self._runs(depth) >= _OFTEN * size_of(front, sizes) * (1 + whole.size // _CACHED)
        scattered = front and row_length(axes, sliced, sizes) < _CACHE_LINES
        rearranged = (scattered or (often and order != local)) and self._affords(whole.nbytes)
        if len(order) == len(local) and (rearranged or whole.size <= TILE):
            local = order
        if rearranged:
            whole, axes = arrange(axes, front + local, sizes, self._workers)(whole), front + local
            self._values[index], self._axes[index] = whole, axes
        flat, steps = np.ascontiguousarray(whole).reshape(-1), strides_along(axes, sliced, sizes)
        contiguous, size = axes[len(axes) - len(local) :] == local, size_of(local, sizes)
        copy = None if contiguous else self._copier(axes, local, depth)

        def cut(position: Sequence[int], result: Array) -> None:
            start = sum(map(mul, position, steps))
            if copy is None:
                result[:] = flat[start : start + size]
                return
            for call in copy(flat[start:], result):
                call()

        return self._add(Statement(depth, local, flat.dtype, [], lambda *own: [partial(cut, *own)]))

    def _copier(self, axes: Scope, order: Scope, depth: int) -> Callable[..., list[Call]]:
        table = 8 * min(TILE, size_of(order, self._sizes))
        whole_table = self._runs(depth) >= _MANY_SLICES and self._affords(table)
        return copier(axes, order, self._sizes, offsets=TILE if whole_table else 0)

    def _affords(self, count: int) -> bool:
        """Take so many bytes from what the budget has to spare, if it has them."""
        if enough := count <= self._spare:
            self._spare -= count
        return enough

    def _runs(self, depth: int) -> int:
        return size_of(self._nest.sliced[: depth + 1], self._sizes)

    def _add(self, statement: Statement) -> int:
        self.statements.append(statement)
        return len(self.statements) - 1


def _bound(operation: Operation, _: object, *arrays: Array) -> list[Call]:
    views = [own.view(array) for own, array in zip(operation.operands, arrays, strict=False)]
    result, shape, steps = arrays[-1], operation.shape, operation.steps
    views.append(strided(result, shape, steps) if steps else result.reshape(shape))
    return [partial(operation.compute, *views)]
