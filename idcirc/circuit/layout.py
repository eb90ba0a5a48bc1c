"""Moving an array from one order of axes to another.

An array is kept in C order, in any shape, beside the variables that its axes stand for. NumPy is
slow when its innermost loop is short, as it is with dozens of axes of length two. So axes that
stay together are merged, and where that is not enough a table of offsets does the inner loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import TypeAlias

import numpy as np

from idcirc.circuit.blocks import Array, Scope, size_of
from idcirc.circuit.threads import in_parallel

Move: TypeAlias = Callable[[Array], Array]
Call: TypeAlias = Callable[[], object]  # of NumPy, with its arrays bound

SMALL = 8192  # entries below which planning costs more than it saves
LONG_RUN = 64  # an inner loop of this length runs near full speed
_OFFSET_TABLE = 2**14  # entries, for a copy that is made only a few times
_FEW_OFFSETS = 512  # too few to repay a call
_LISTED = 32
_UNPLANNED_USES = 3  # of a small copy, after which a table of offsets is worth making
_SHARE = 2**19  # entries that repay waking a thread to copy them


def strides_along(axes: Scope, target: Scope, sizes: Sequence[int]) -> list[int]:
    """Return the stride in entries along each target axis, or 0 if the array lacks the axis."""
    steps, step = {}, 1
    for variable in reversed(axes):
        steps[variable] = step
        step *= sizes[variable]
    return [steps.get(variable, 0) for variable in target]


def strided(array: Array, shape: Sequence[int], steps: Sequence[int]) -> Array:
    """Return a view of the array with the given strides, which are counted in entries."""
    array = np.ascontiguousarray(array)
    width = array.itemsize
    return np.ndarray(shape, array.dtype, array, 0, [step * width for step in steps])


def arrange(axes: Scope, target: Scope, sizes: Sequence[int], workers: int = 1) -> Move:
    """Plan a copy into the target's order, repeating along new axes. Equal orders need no copy."""
    if axes == target:
        return _same
    if len(axes) == len(target) < 15 and prod(shape := [sizes[v] for v in axes]) <= 2 * SMALL:
        order, uses = [*map(axes.index, target)], 0
        planned: Move | None = None

        def transpose(array: Array) -> Array:
            nonlocal planned, uses
            uses += 1
            if planned is None and uses > _UNPLANNED_USES and array.size >= SMALL // 4:
                planned = move_by_offsets(axes, target, sizes)
            if planned:
                return planned(array)
            return np.ascontiguousarray(array.reshape(shape).transpose(order))

        return transpose
    return move_by_offsets(axes, target, sizes, workers, SMALL)


def move_by_offsets(
    axes: Scope, target: Scope, sizes: Sequence[int], workers: int = 1, least: int = 0
) -> Move:
    """Plan a copy into a new array, as `copier` makes it."""
    size, bind = size_of(target, sizes), copier(axes, target, sizes, least)

    def move(array: Array) -> Array:
        result = np.empty(size, array.dtype)
        calls = bind(array, result)
        if (threads := min(workers, len(calls), size // _SHARE)) > 1:
            in_parallel(partial(_call_share, calls, threads), threads)
        else:
            for call in calls:
                call()
        return result

    return move


def _call_share(calls: Sequence[Call], shares: int, share: int, _: object) -> None:
    for call in calls[len(calls) * share // shares : len(calls) * (share + 1) // shares]:
        call()


def copier(
    axes: Scope, target: Scope, sizes: Sequence[int], least: int = 0, offsets: int = 0
) -> Callable[[Array, Array], list[Call]]:
    """Plan a copy. Given the source and the result, the plan gives the calls that make it.

    An axis that the target lacks stays at its first state. If the inner loop is short and there
    are `least` entries, a table does that loop: one of up to `offsets` entries, if that is given.
    """
    shape, (steps,) = broadcast([axes], target, sizes)

    def directly(source: Array, result: Array) -> list[Call]:
        return [partial(np.copyto, result.reshape(shape), strided(source, shape, steps))]

    if len(shape) < 2 or shape[-1] >= LONG_RUN or size_of(target, sizes) < least:
        return directly
    # Entries that stay together move together.
    run, count = (shape[-1], len(shape) - 1) if steps[-1] == 1 else (1, len(shape))
    split, length = count - 1, shape[count - 1]
    while split:
        most = (offsets or _OFFSET_TABLE) if length > _FEW_OFFSETS else 64 * _OFFSET_TABLE
        if length * shape[split - 1] > most:
            break
        split -= 1
        length *= shape[split]
    if split and length <= _FEW_OFFSETS:  # the next axis is too long for a table
        return directly
    apart = [step // run for step in steps]
    inner = _offsets(shape[split:count], apart[split:count])
    firsts = _offsets(shape[:split], apart[:split]).tolist() if split else [0]

    def bind(source: Array, result: Array) -> list[Call]:
        runs = np.ascontiguousarray(source).reshape(-1, run)
        rows = zip(firsts, result.reshape(-1, length, run), strict=True)
        # "wrap" is the quickest mode, and skips a buffer.
        return [partial(runs[first:].take, inner, 0, row, "wrap") for first, row in rows]

    return bind


def padded(axes: Scope, target: Scope, sizes: Sequence[int]) -> Scope:
    """Return the order in which an elementwise pass over the target's axes should read an array.

    That is its own order, unless the pass would then have a short inner loop.
    """
    if axes == target or size_of(target, sizes) <= SMALL:
        return axes
    if broadcast([axes], target, sizes)[0][-1] >= LONG_RUN // 4:
        return axes
    split = len(target)
    while size_of(target[split:], sizes) < 4 * LONG_RUN:
        split -= 1
    return tuple(v for v in target[:split] if v in axes) + target[split:]


def align(axes: Scope, target: Scope, sizes: Sequence[int]) -> Move:
    """Plan a view with one axis for each of the target's, ready for an elementwise pass."""
    order = padded(axes, target, sizes)
    shape, steps = [sizes[variable] for variable in target], strides_along(order, target, sizes)
    move = arrange(axes, order, sizes)
    return lambda array: strided(move(array), shape, steps)


def _same(array: Array) -> Array:
    return array


def broadcast(
    arrays: Sequence[Scope], target: Scope, sizes: Sequence[int]
) -> tuple[list[int], list[list[int]]]:
    """Return a shape for the target's axes, and each array's strides along it.

    Axes that are adjacent in every array are merged.
    """
    strides = [strides_along(axes, target, sizes) for axes in arrays]
    shape: list[int] = []
    ends: list[int] = []  # the last axis of each merged one
    for at, variable in enumerate(target):
        size = sizes[variable]
        for steps in strides:
            if not at or steps[at - 1] != steps[at] * size:
                shape.append(size)
                ends.append(at)
                break
        else:
            shape[-1] *= size
            ends[-1] = at
    return shape, [[steps[at] for at in ends] for steps in strides]


def _offsets(shape: Sequence[int], steps: Sequence[int]) -> Array:
    offsets, few = np.zeros(1, np.intp), [0]
    for size, step in zip(reversed(shape), reversed(steps), strict=True):
        if len(few) * size > _LISTED:  # short axes are combined in a list, to spare calls of NumPy
            offsets, few = np.add.outer(few, offsets).reshape(-1), [0]
        if size > _LISTED:
            offsets = np.add.outer(np.arange(size) * step, offsets).reshape(-1)
        else:
            few = [state * step + inner for state in range(size) for inner in few]
    return np.asarray(np.add.outer(few, offsets).reshape(-1))
