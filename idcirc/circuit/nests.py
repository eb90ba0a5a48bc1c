"""Running a loop nest: a region of large blocks, slice by slice and on every core."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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

_SHARE = 2.5e6  # predicted nanoseconds that repay waking another thread
_CHUNKS = 16  # for each thread, so that one on a slow core leaves work to the others
# Entries in the copies of the sums: of those that allow more chunks, and of one for each thread.
_FEW_TOTALS, _MOST_TOTALS = 2**19, 2**22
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
    totals: Sequence[_Total]  # by chunk

    def store(self, cursor: _Cursor, part: Array) -> None:
        if not any(map(cursor.position.__getitem__, self.repeats)):
            self.totals[cursor.chunk].add(sum(map(mul, cursor.position, self.steps)), part)


@dataclass
class _Cursor:
    """The slice that a thread is at."""

    position: list[int]  # each loop's index
    chunk: int = -2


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
    threads = min(workers, size_of(sliced, sizes), 1 + int(max(nest.time, 0) / _SHARE))
    spare = placed.spare / 2
    body = Body(
        nest, blocks, plan._replace(spare=spare), values, axes, threads, placed.sliced_later
    )
    # These loops pick an output's slice; over its other loops, it is added up.
    picks = {i: tuple(v for v in sliced if v in plan.scopes[i]) for i in nest.outputs}
    sums = [index for index, own in picks.items() if len(nest.loops[index]) > len(own)]
    bounds, apart = _chunks(nest, plan, sums, threads, spare)
    outputs = []
    for index in nest.outputs:
        statement = body.statements[at := body.output(index)]
        shape = size_of(picks[index], sizes), size_of(statement.axes, sizes)
        whole = placed.memory[index] if index in placed.memory else np.empty(shape, statement.dtype)
        values[index], axes[index] = whole.reshape(shape), picks[index] + statement.axes
        totals = [_Total(values[index])] * (len(bounds) - 1)
        if apart and index in sums:
            totals[1:] = [_Total(np.empty(shape)) for _ in totals[1:]]
        repeats = [loop for loop in range(len(sliced)) if loop not in nest.loops[index]]
        outputs.append(_Output(at, strides_along(picks[index], sliced, sizes), repeats, totals))
    bind = _binder(body.statements, outputs, sizes, len(sliced))
    _run_chunks(bind, [sizes[variable] for variable in sliced], bounds, threads, report)
    for first, *others in (output.totals for output in outputs):
        for other in (other for other in others if other is not first):
            for row in np.flatnonzero(other.begun).tolist():
                first.add(row, other.rows[row])


def _chunks(
    nest: LoopNest, plan: Schedule, sums: Sequence[int], threads: int, spare: float
) -> tuple[list[int], bool]:
    """Return the slices at which the chunks start and end, and whether each has sums of its own.

    Unless the sums are too large, the order of their terms does not depend on the threads' timing.
    """
    sliced, most = nest.sliced, _CHUNKS * threads if threads > 1 else 1
    summed = [loop for i in sums for loop in nest.loops[i] if sliced[loop] not in plan.scopes[i]]
    count = size_of(sliced, plan.sizes)
    groups = size_of(sliced[: min(summed, default=len(sliced))], plan.sizes)  # with whole sums
    entries = sum(size_of(plan.scopes[index], plan.sizes) for index in sums)
    chunks = min(count, most, threads * max(1, _FEW_TOTALS // (threads * max(entries, 1))))
    if groups >= most or (groups >= chunks and groups % threads == 0):
        chunks = min(groups, most)
        return [groups * at // chunks * (count // groups) for at in range(chunks + 1)], False
    apart = entries <= _MOST_TOTALS and 8 * entries * (chunks - 1) <= spare
    return [count * at // chunks for at in range(chunks + 1)], apart


def _run_chunks(
    bind: Callable[[_Cursor], list[list[Call]]], lengths: Sequence[int], bounds: Sequence[int],
    threads: int, report: Callable[[float], None],
) -> None:  # fmt: skip
    """Give each thread a run of chunks. One that has finished takes chunks from another's end."""
    count, done = len(bounds) - 1, [0] * threads
    queues = [
        deque(range(count * i // threads, count * (i + 1) // threads)) for i in range(threads)
    ]

    def run_share(share: int, stop: threading.Event) -> None:
        calls = bind(cursor := _Cursor([0] * len(lengths)))
        while (chunk := _next_chunk(queues, share)) is not None:
            resumed, cursor.chunk = chunk == cursor.chunk + 1, chunk
            for number in range(bounds[chunk], bounds[chunk + 1]):
                if stop.is_set():
                    return
                if resumed:
                    pending = calls[_advance(cursor.position, lengths) + 1]
                else:
                    cursor.position[:] = map(int, np.unravel_index(number, lengths))
                    pending, resumed = calls[0], True
                for call in pending:
                    call()
                done[share] += 1
                if share == 0:
                    report(sum(done) / bounds[-1])

    in_parallel(run_share, threads)


def _next_chunk(queues: Sequence[deque[int]], share: int) -> int | None:
    try:
        return queues[share].popleft() if queues[share] else max(queues, key=len).pop()
    except IndexError:
        return None


def _binder(
    statements: Sequence[Statement], outputs: Sequence[_Output], sizes: Sequence[int], loops: int
) -> Callable[[_Cursor], list[list[Call]]]:
    """Lay out a buffer. The result gives a thread's calls: all, then those inside each loop."""
    used = {output.statement for output in outputs}
    for at in reversed(range(len(statements))):
        used.update(statements[at].reads if at in used else ())
    order = sorted(used, key=lambda at: (statements[at].depth, at))
    turn = {at: number for number, at in enumerate(order)}
    last = dict(turn)
    for at in order:
        for read in statements[at].reads:  # an inner loop reads it again and again
            inner = statements[read].depth < statements[at].depth
            last[read] = len(order) if inner else max(last[read], turn[at])
    size = {at: size_of(statements[at].axes, sizes) * statements[at].dtype.itemsize for at in order}
    lives = [Lifetime(size[at], turn[at], last[at]) for at in order]
    places, total = first_fit(lives)

    def bind(cursor: _Cursor) -> list[list[Call]]:
        buffer = aligned(total)
        arrays = {
            at: buffer[place].view(statements[at].dtype)
            for at, place in zip(order, places, strict=True)
        }
        calls: list[list[Call]] = [[] for _ in range(loops + 1)]
        for at in order:
            depth, _, _, inputs, bound = statements[at]
            own = bound(cursor.position, *[arrays[read] for read in inputs], arrays[at])
            own += (partial(o.store, cursor, arrays[at]) for o in outputs if o.statement == at)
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
