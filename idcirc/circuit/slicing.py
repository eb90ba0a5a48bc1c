"""Choosing the variables on which a group of large blocks is swept slice by slice.

Slicing does three jobs at once: it holds memory down, keeps a chain of blocks in the cache from
end to end, and gives each core its own share. The slices are nested loops. A block is worked out
again only when a loop that it depends on, or one outside that, moves on.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Block, Scope, size_of
from idcirc.circuit.budget import CALL_COST, CALL_WORK, ENTRY_COST, MATRIX_COST, MULTIPLY_COST

_COPIES = 3  # working arrays that a kernel may hold beside its inputs and result
_UNCACHED = 1.0  # how much dearer an entry is for each doubling of a slice beyond the tile
_MOST_SLICES = 2**40


class LoopNest(NamedTuple):
    """A region of blocks swept in slices. Only its outputs are held whole; none feeds another."""

    blocks: tuple[int, ...]
    outputs: tuple[int, ...]
    sliced: Scope = ()  # the outermost loop first
    # For each block and outside input, the positions in `sliced` that its value depends on.
    loops: Mapping[int, tuple[int, ...]] = {}
    time: float = 0.0
    work: float = 0.0
    entries: float = 0.0  # held at once by one thread


def slice_region(
    region: LoopNest,
    blocks: Sequence[Block],
    scopes: Mapping[int, Scope],
    sizes: Sequence[int],
    tile: int,
    room: float,
) -> LoopNest:
    """Return the quickest slicing found that fits in `room` entries, or else the smallest."""
    depends, barred = _dependence(region, blocks, scopes)
    best = None
    for time, sliced in sorted(_slicings(region, blocks, scopes, sizes, tile, depends, barred)):
        sliced = _loop_order(sliced, scopes, sizes, depends)
        loops = {
            index: tuple(i for i, variable in enumerate(sliced) if variable in variables)
            for index, variables in depends.items()
        }
        option = region._replace(sliced=sliced, loops=loops, time=time)
        option = option._replace(entries=_entries(option, blocks, scopes, sizes))
        if best is None or option.entries < best.entries:
            best = option
        if best.entries <= room:
            break
    assert best is not None
    return best._replace(work=_work(best, blocks, scopes, sizes))


def depth_of(region: LoopNest, index: int) -> int:
    """Return the innermost loop that a block depends on, or -1 if there is none."""
    return max(region.loops[index], default=-1)


def releases(region: LoopNest, blocks: Sequence[Block]) -> dict[int, list[int]]:
    """Return the values that may be freed after each block, as no inner loop reads them again."""
    last: dict[int, int] = {}
    kept = set()
    for index in region.blocks:
        for child in blocks[index].inputs:
            last[child] = index
            if depth_of(region, child) < depth_of(region, index):
                kept.add(child)
    dropped: dict[int, list[int]] = {index: [] for index in region.blocks}
    for child, index in [*last.items(), *((output, output) for output in region.outputs)]:
        if child not in kept:
            dropped[index].append(child)
    return dropped


def _dependence(
    region: LoopNest, blocks: Sequence[Block], scopes: Mapping[int, Scope]
) -> tuple[dict[int, set[int]], set[int]]:
    """Return the variables that each value depends on, and those that cannot be sliced.

    Once a sliced variable is summed out, a slice holds only part of the sum. Parts may flow on
    through whatever is linear in them, and are added up at the outputs.
    """
    depends: dict[int, set[int]] = {}
    partial: dict[int, set[int]] = {}
    barred: set[int] = set()
    for index in region.blocks:
        operation, _, inputs, variable, _ = blocks[index]
        for child in inputs:
            if child not in depends:
                depends[child], partial[child] = set(scopes[child]), set()
        first, last = inputs[0], inputs[-1]
        if operation == "add":
            barred |= partial[first] ^ partial[last]
        elif operation not in ("contract", "divide", "select", "spread"):
            barred.update(*(partial[child] for child in inputs))
        elif len(inputs) == 2:
            barred |= partial[first] & depends[last]
            barred |= partial[last] & depends[first] if operation == "contract" else partial[last]
        if variable is not None:
            barred.add(variable)
        summed = {v for child in inputs for v in scopes[child]}.difference(scopes[index])
        depends[index] = set().union(*(depends[child] for child in inputs))
        partial[index] = summed.union(*(partial[child] for child in inputs))
    return depends, barred


def _slicings(
    region: LoopNest,
    blocks: Sequence[Block],
    scopes: Mapping[int, Scope],
    sizes: Sequence[int],
    tile: int,
    depends: Mapping[int, set[int]],
    barred: set[int],
) -> Iterator[tuple[float, Scope]]:
    """Add one inner loop at a time, greedily, giving each slicing with its time."""
    variables = sorted(set().union(*depends.values()) - barred)
    column = {variable: i + 1 for i, variable in enumerate(variables)}  # column 0: slice nothing
    lengths = np.array([1.0, *(sizes[variable] for variable in variables)])
    # For each block: its largest input, its next, its result, the space that it loops over, and
    # the stack of matrix products that it takes.
    extent = np.ones((5, len(region.blocks), 1))
    shrink = np.ones((5, len(region.blocks), len(lengths)))
    repeats = np.zeros(shrink.shape[1:], bool)
    for row, index in enumerate(region.blocks):
        ins = sorted((scopes[i] for i in blocks[index].inputs), key=lambda s: -size_of(s, sizes))
        space = work_scope(blocks[index], scopes[index], ins)
        summing = len(ins) == 2 and len(space) > len(scopes[index])
        stack = set(scopes[index]).intersection(*ins) if summing else ()
        for part, scope in enumerate([*[*ins, ()][:2], scopes[index], space, stack]):
            extent[part, row] = size_of(scope, sizes)
            columns = [column[variable] for variable in scope if variable in column]
            shrink[part, row, columns] = lengths[columns]
        repeats[row, [column[v] for v in depends[index] if v in column]] = True
    stored = np.array([[1.0 + 2 * (index in region.outputs)] for index in region.blocks])
    runs, slices = np.ones((len(region.blocks), 1)), 1.0
    sliced: Scope = ()
    while True:
        sizes_if = extent / shrink
        runs_if = np.where(repeats, slices * lengths, runs)
        largest = sizes_if[:3].max(axis=0)
        uncached = 1 + _UNCACHED * np.log2(np.clip(largest / tile, 1, 16))
        traffic = (sizes_if[0] + sizes_if[1] + stored * sizes_if[2]) * uncached
        each = 3 * CALL_COST + ENTRY_COST * traffic + MULTIPLY_COST * sizes_if[3]
        each += np.minimum(MATRIX_COST * sizes_if[4], ENTRY_COST * sizes_if[3])
        times = (runs_if * each).sum(axis=0)
        yield float(times[0]), sliced
        excess = np.maximum(largest - tile, 0).sum(axis=0)
        helps: Array = (excess < excess[0]) & (slices * lengths <= _MOST_SLICES)
        if not helps.any():
            return
        score = np.log(times) + 0.3 * np.log(excess + tile)
        pick = int(np.where(helps, score, np.inf).argmin())
        sliced += (variables[pick - 1],)
        extent, runs = sizes_if[:, :, pick : pick + 1], runs_if[:, pick : pick + 1]
        slices *= lengths[pick]
        shrink[:, :, pick] = 1.0


def _loop_order(
    sliced: Scope, scopes: Mapping[int, Scope], sizes: Sequence[int],
    depends: Mapping[int, set[int]],
) -> Scope:  # fmt: skip
    """Put innermost the loops on which the fewest entries depend, since the rest are then kept."""
    entries = {index: size_of(set(scopes[index]).difference(sliced), sizes) for index in depends}
    outer, inner = list(sliced[::-1]), []
    while outer:
        loop = min(outer, key=lambda v: sum(n for i, n in entries.items() if v in depends[i]))
        entries = {index: count for index, count in entries.items() if loop not in depends[index]}
        outer.remove(loop)
        inner.append(loop)
    return tuple(inner[::-1])


def work_scope(block: Block, scope: Scope, inputs: Sequence[Scope]) -> set[int]:
    """Return the variables that a block loops over, with one operation for each combination."""
    space = set(scope).union(*inputs)
    if block.operation == "select" or (block.operation == "spread" and len(space) > len(scope)):
        space -= {block.variable}  # looked up, not looped over
    return space


def _work(
    region: LoopNest, blocks: Sequence[Block], scopes: Mapping[int, Scope], sizes: Sequence[int]
) -> float:
    """Count the multiplications, with those that the order of the loops repeats."""
    work = 0.0
    for index in region.blocks:
        block, runs = blocks[index], size_of(region.sliced[: depth_of(region, index) + 1], sizes)
        space = work_scope(block, scopes[index], [scopes[child] for child in block.inputs])
        work += runs * (float(size_of(space.difference(region.sliced), sizes)) + CALL_WORK)
    return work


def _entries(
    region: LoopNest, blocks: Sequence[Block], scopes: Mapping[int, Scope], sizes: Sequence[int]
) -> float:
    size = {i: size_of(set(scopes[i]).difference(region.sliced), sizes) for i in region.loops}
    dropped = releases(region, blocks)
    held = set(size).difference(*dropped.values())
    live = peak = sum(size[index] for index in held)
    for index in region.blocks:
        family = (*blocks[index].inputs, index)
        live += sum(size[i] for i in set(family) - held)
        held.update(family)
        peak = max(peak, live + _COPIES * max(size[i] for i in family))
        live -= sum(size[i] for i in dropped[index])
    return peak
