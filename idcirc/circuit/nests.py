"""Running a loop nest: a region of large blocks, slice by slice and on every core."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import inf
from operator import mul
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Block, Scope, size_of
from idcirc.circuit.buffers import Lifetime, aligned, first_fit
from idcirc.circuit.layout import Call, strides_along
from idcirc.circuit.loop_body import Body, Statement
from idcirc.circuit.schedule import Schedule, reads
from idcirc.circuit.slicing import LoopNest
from idcirc.circuit.threads import in_parallel

_OWN_TOTALS = 2**20  # entries up to which each thread has its own copy of a sum
_MOST_PLACED = 2000  # outputs; placing them takes quadratic time
_LOCKS = 61  # a prime, so that threads a fixed number of rows apart seldom share one


class _Total:
    """An output, with one row for each of its slices. A row is the sum of what is added to it."""

    def __init__(self, rows: Array) -> None:
        self.rows, self.begun = rows, bytearray(len(rows))
        self._locks = [threading.Lock() for _ in range(_LOCKS)]

    def add(self, row: int, part: Array) -> None:
        with self._locks[row % _LOCKS]:
            if self.begun[row]:
                self.rows[row] += part
            else:
                self.rows[row], self.begun[row] = part, True


class _Output(NamedTuple):
    statement: int  # that gives its slices
    steps: Sequence[int]  # by loop, from one of its rows to the next
    repeats: Sequence[int]  # the loops on which it does not depend
    totals: Sequence[_Total]  # by thread

    def store(self, share: int, position: Sequence[int], part: Array) -> None:
        if not any(map(position.__getitem__, self.repeats)):
            self.totals[share].add(sum(map(mul, position, self.steps)), part)


class Placement(NamedTuple):
    """What the rest of a sweep asks of the nests' outputs."""

    memory: Mapping[int, Array]  # for those that take turns in one buffer
    sliced_later: Mapping[int, Scope]  # by the first nest that reads each
    spare: float  # bytes of the budget that are left


def placement(blocks: Sequence[Block], plan: Schedule) -> Placement:
    """Have outputs reuse the memory of those that are dead, since fresh pages are slow to get."""
    nests = [(at, step) for at, step in enumerate(plan.steps) if isinstance(step, LoopNest)]
    sliced_later = {i: nest.sliced for _, nest in nests[::-1] for i in reads(nest, blocks)}
    last = {index: at for at, dead in plan.frees.items() for index in dead}
    lives = {
        index: Lifetime(8 * size_of(plan.scopes[index], plan.sizes), at, last[index])
        for at, nest in nests
        for index in nest.outputs
        if index in last and blocks[index].operation not in ("choose", "select")
    }
    places, total = first_fit(list(lives.values())) if len(lives) <= _MOST_PLACED else ([], inf)
    if total > plan.spare / 2:
        return Placement({}, sliced_later, plan.spare)
    buffer = aligned(int(total))
    memory = {i: buffer[own].view(np.float64) for i, own in zip(lives, places, strict=True)}
    return Placement(memory, sliced_later, plan.spare - total)


def run_nest(
    nest: LoopNest,
    blocks: Sequence[Block],
    plan: Schedule,
    values: dict[int, Array],
    axes: dict[int, Scope],
    placed: Placement,
    workers: int,
    report: Callable[[float], None],
) -> None:
    """Compute a nest's outputs slice by slice, and put them in `values` and `axes`."""
    sizes, sliced = plan.sizes, nest.sliced
    lengths, count = [sizes[variable] for variable in sliced], size_of(sliced, sizes)
    threads, spare = min(workers, count), placed.spare / 2
    body = Body(nest, blocks, plan._replace(spare=spare), values, axes, threads)
    outputs = []
    for index in nest.outputs:
        statement = body.statements[at := body.output(index, placed.sliced_later.get(index, ()))]
        # These loops pick an output's slice; over its other loops, it is added up.
        picks = tuple(variable for variable in sliced if variable in plan.scopes[index])
        shape = size_of(picks, sizes), size_of(statement.axes, sizes)
        whole = placed.memory[index] if index in placed.memory else np.empty(shape, statement.dtype)
        values[index], axes[index] = whole.reshape(shape), picks + statement.axes
        totals = [_Total(values[index])] * threads
        # Threads that add into totals of their own need not wait for each other.
        extra = values[index].nbytes * (threads - 1)
        summed = len(nest.loops[index]) > len(picks)
        if summed and values[index].size <= _OWN_TOTALS and extra <= spare:
            totals[1:] = (_Total(np.empty_like(values[index])) for _ in range(1, threads))
            spare -= extra
        repeats = [loop for loop in range(len(sliced)) if loop not in nest.loops[index]]
        outputs.append(_Output(at, strides_along(picks, sliced, sizes), repeats, totals))
    bind = _binder(body.statements, outputs, sizes, len(sliced))

    def run_share(share: int, stop: threading.Event) -> None:
        start, end = count * share // threads, count * (share + 1) // threads
        position = [int(state) for state in np.unravel_index(start, lengths)]
        calls, moved = bind(share, position), -1
        for number in range(start + 1, end + 1):
            for call in calls[moved + 1]:
                call()
            if share == 0:
                report(number / end)
            if number == end or stop.is_set():
                return
            moved = _advance(position, lengths)

    in_parallel(run_share, threads)
    for first, *others in (output.totals for output in outputs):
        for other in (other for other in others if other is not first):
            for row in np.flatnonzero(other.begun).tolist():
                first.add(row, other.rows[row])


def _binder(
    statements: Sequence[Statement], outputs: Sequence[_Output], sizes: Sequence[int], loops: int
) -> Callable[[int, Sequence[int]], list[list[Call]]]:
    """Lay out a buffer. The result gives a thread's calls: all, then those inside each loop."""
    order = sorted(range(len(statements)), key=lambda at: statements[at].depth)
    turn = {at: number for number, at in enumerate(order)}
    last = dict(turn)
    for at in order:
        for read in statements[at].reads:  # an inner loop reads it again and again
            inner = statements[read].depth < statements[at].depth
            last[read] = len(order) if inner else max(last[read], turn[at])
    lives = [
        Lifetime(size_of(own.axes, sizes) * own.dtype.itemsize, turn[at], last[at])
        for at, own in enumerate(statements)
    ]
    places, total = first_fit(lives)

    def bind(share: int, position: Sequence[int]) -> list[list[Call]]:
        buffer = aligned(total)
        arrays = [buffer[at].view(own.dtype) for at, own in zip(places, statements, strict=True)]
        calls: list[list[Call]] = [[] for _ in range(loops + 1)]
        for at in order:
            depth, _, _, inputs, bound = statements[at]
            own = bound(position, *[arrays[read] for read in inputs], arrays[at])
            own += (
                partial(o.store, share, position, arrays[at]) for o in outputs if o.statement == at
            )
            for listed in calls[: depth + 2]:
                listed += own
        return calls

    return bind


def _advance(position: list[int], lengths: Sequence[int]) -> int:
    """Move the loops' indices on to the next slice, and return the outermost loop that moved."""
    loop = len(position) - 1
    while position[loop] + 1 == lengths[loop]:
        position[loop] = 0
        loop -= 1
    position[loop] += 1
    return loop
