"""The order and the slicing in which a sweep computes its blocks, to fit a budget."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from idcirc.circuit.blocks import SCENARIO, Block, Circuit, Scope, needed, size_of
from idcirc.circuit.budget import CALL_COST, ENTRY_COST, Budget, describe_bytes
from idcirc.circuit.slicing import LoopNest, slice_region, work_scope
from idcirc.errors import TooLargeError

TILE = 2**17  # entries in a slice that stays in the cache
_WHOLE = 4  # a block of up to so many tiles gains nothing from being sliced on its own
_VAST = 10**300  # sizes are exact integers, and may pass what a float holds
_DAYS = 1e15  # multiplications
_LONG = 1e10  # multiplications that repay trying twice as many ways to slice
_UNSLICED = 2**24  # up to this many bytes, planning slices does not pay
_SLIGHT = 2**21  # up to this many entries in all blocks together, a sweep is not planned
# An array of more entries gets fresh pages from the system, at these nanoseconds an entry.
_RECYCLED, _FAULT_COST = 2**22, 4.0
_NEST_CALLS = 40  # that take as long as planning a loop body
_PROCESS = 96 * 2**20  # bytes for the interpreter, NumPy and BLAS
_WIDE = 6  # how many times more memory extended-range arithmetic takes


class Schedule(NamedTuple):
    steps: Sequence[int | LoopNest]  # a block on its own is computed whole
    frees: Mapping[int, Sequence[int]]  # by position of a step, the arrays dead after it
    scopes: Mapping[int, Scope]  # with the scenario axis where a block has it
    sizes: Sequence[int]
    work: float  # multiplications
    memory: float  # bytes at the peak
    spare: float = 0.0  # bytes of the budget beyond that


def unsliced(
    circuit: Circuit,
    roots: Collection[int],
    batched: Collection[int] = (),
    scenarios: int = 1,
    wide: bool = False,
) -> Schedule:
    """Schedule each block whole, in the circuit's order. `batched` leaves vary by scenario."""
    blocks, sizes = circuit.blocks, [*circuit.sizes, scenarios]
    order = needed(blocks, roots)
    scopes = _scopes(blocks, order, batched)
    size, work = {}, 0
    for index, scope in scopes.items():
        size[index] = size_of(scope, sizes)
        if (block := blocks[index]).inputs:
            work += size_of(work_scope(block, scope, [scopes[i] for i in block.inputs]), sizes)
    frees, loads = _liveness(order, blocks, roots, size)
    peak = 8.0 * min(max(loads) + 2 * max(size.values()), _VAST) * (_WIDE if wide else 1)
    return Schedule(order, frees, scopes, sizes, float(min(work, _VAST)), peak)


def is_slight(circuit: Circuit, budget: Budget) -> bool:
    """Whether one scenario is surely within the budget, and too small to be worth planning."""
    entries, largest = circuit.extent
    # No entry takes more multiplications than an input has entries, or a variable has states.
    work, memory = entries * max(largest, *circuit.sizes, 1), 8 * 3 * entries
    slight = _SLIGHT * (8 if largest <= _WHOLE * TILE else 1)  # no plan would slice such blocks
    return entries <= slight and work <= budget.max_work and memory <= budget.memory / 2


def unplanned(circuit: Circuit, order: Sequence[int], roots: Collection[int]) -> Schedule:
    """Schedule these blocks of a circuit that passes `is_slight`, without counting costs."""
    blocks, frees = circuit.blocks, defaultdict(list)
    if circuit.extent[0] > TILE:  # memory that is used again is still in the cache
        last = {i: at for at, index in enumerate(order) for i in blocks[index].inputs}
        for index in last.keys() - roots:
            frees[last[index]].append(index)
    scopes = {index: blocks[index].scope for index in order}
    return Schedule(order, frees, scopes, [*circuit.sizes, 1], 0.0, 0.0)


def schedule(
    circuit: Circuit,
    roots: Collection[int],
    budget: Budget,
    batched: Collection[int] = (),
    scenarios: int = 1,
    wide: bool = False,
) -> Schedule:
    """Plan a sweep for the roots, or raise TooLargeError."""
    whole = unsliced(circuit, roots, batched, scenarios, wide)
    room = budget.memory - min(_PROCESS, budget.memory / 2)
    if whole.work > budget.max_work:
        raise _too_much_work(whole, budget)
    if whole.memory <= room and (wide or whole.memory <= _UNSLICED):
        return whole
    size = {index: size_of(scope, whole.sizes) for index, scope in whole.scopes.items()}
    options = [whole]
    if not wide and (whole.memory > room or max(size.values()) > _WHOLE * TILE):
        options += _sliced_options(whole, circuit.blocks, roots, size, room / 8, budget.workers)
    fitting = [option for option in options[::-1] if option.memory <= room]
    if not fitting:
        least = min(option.memory for option in options)
        raise TooLargeError(
            f"this needs about {describe_bytes(least + min(_PROCESS, least))} of memory, even in "
            f"slices, and the budget is {describe_bytes(budget.memory)}; raise --max-memory"
        )
    for option in fitting:
        if option.work <= budget.max_work or option is whole:
            return option._replace(spare=room - option.memory)
    raise _too_much_work(fitting[0], budget, f" to stay in {describe_bytes(budget.memory)}")


def _too_much_work(plan: Schedule, budget: Budget, why: str = "") -> TooLargeError:
    memory = "" if why else f" and, unsliced, {describe_bytes(plan.memory)} of memory"
    remedy = f"raise --max-work{' or --max-memory' if why else ''} to go ahead"
    if plan.work > _DAYS and not why:
        remedy = "with a higher --max-work it would still take days at the least"
    return TooLargeError(
        f"this needs about {plan.work:.2g} multiplications{why}{memory}, and the limit is "
        f"{budget.max_work:.2g}; {remedy}"
    )


def _scopes(
    blocks: Sequence[Block], order: Iterable[int], batched: Collection[int]
) -> dict[int, Scope]:
    varying = set(batched)
    scopes = {}
    for index in order:
        block = blocks[index]
        if varying and (index in varying or not varying.isdisjoint(block.inputs)):
            varying.add(index)
            scopes[index] = (*block.scope, SCENARIO)
        else:
            scopes[index] = block.scope
    return scopes


def reads(step: int | LoopNest, blocks: Sequence[Block]) -> Collection[int]:
    """Return the arrays that a step takes from earlier steps."""
    if isinstance(step, int):
        return blocks[step].inputs
    return {i for index in step.blocks for i in blocks[index].inputs}.difference(step.blocks)


def _liveness(
    steps: Sequence[int | LoopNest],
    blocks: Sequence[Block],
    roots: Collection[int],
    size: Mapping[int, int],
) -> tuple[dict[int, list[int]], list[int]]:
    """Return the arrays to free after each step, and the memory live during it, in float64s."""
    last = {index: at for at, step in enumerate(steps) for index in reads(step, blocks)}
    for root in roots:
        last.pop(root, None)
    frees: dict[int, list[int]] = {}
    changes = [0] * (len(steps) + 1)
    for at, step in enumerate(steps):
        for index in (step,) if isinstance(step, int) else step.outputs:
            weight = size[index] // 4 if blocks[index].operation == "choose" else size[index]
            changes[at] += weight
            if index in last:
                frees.setdefault(last[index], []).append(index)
                changes[last[index] + 1] -= weight
    return frees, list(accumulate(changes))


def _sliced_options(
    whole: Schedule,
    blocks: Sequence[Block],
    roots: Collection[int],
    size: Mapping[int, int],
    room: float,
    workers: int,
) -> list[Schedule]:
    """Return schedules that slice the arrays above various thresholds, with the quickest last."""
    tile = int(max(1, min(TILE, room / (32 * workers))))
    thresholds = [tile]
    while thresholds[-1] < min(max(size.values()), room):
        thresholds.append(thresholds[-1] * (2 if whole.work > _LONG else 4))
    sliced: dict[tuple[tuple[int, ...], tuple[int, ...]], LoopNest] = {}
    options = []
    for threshold in thresholds:
        steps = _steps(list(whole.scopes), blocks, roots, size, threshold, tile)
        frees, loads = _liveness(steps, blocks, roots, size)
        time = work = peak = 0.0
        for at, step in enumerate(steps):
            if isinstance(step, int):
                time += CALL_COST + 3 * ENTRY_COST * size[step]
                work += size[step]
                peak = max(peak, loads[at] + 2 * size[step])
                continue
            spare = (room - loads[at]) / workers
            region = sliced.get(step[:2])
            if region is None or region.entries > spare:
                region = slice_region(step, blocks, whole.scopes, whole.sizes, tile, spare)
            steps[at] = sliced[step[:2]] = region
            fresh = sum(size[index] for index in region.outputs if size[index] > _RECYCLED)
            time += _NEST_CALLS * CALL_COST + region.time + _FAULT_COST * fresh
            work += region.work
            peak = max(peak, loads[at] + region.entries * (workers if region.sliced else 1))
        options.append((time, whole._replace(steps=steps, frees=frees, work=work, memory=8 * peak)))
    return [option for _, option in sorted(options, key=lambda pair: -pair[0])]


def _steps(
    order: Sequence[int],
    blocks: Sequence[Block],
    roots: Collection[int],
    size: Mapping[int, int],
    threshold: int,
    tile: int,
) -> list[int | LoopNest]:
    """Group the blocks into loop nests. A block above the threshold is never held whole: each nest
    that needs it computes it, and nests that share one merge unless one must wait for the other.
    """
    transient = {i for i in order if size[i] > threshold and blocks[i].inputs}.difference(roots)
    round_of: dict[int, int] = {}
    groups: dict[int, tuple[set[int], list[int]]] = {}
    owner: dict[tuple[int, int], int] = {}
    steps: list[int | LoopNest] = []
    for index in order:
        inputs = blocks[index].inputs
        round_of[index] = max([round_of[i] for i in inputs], default=0)
        if index in transient:
            continue
        small = all(size[i] <= _WHOLE * tile for i in (index, *inputs))
        if not inputs or (small and transient.isdisjoint(inputs)):
            steps.append(index)
            continue
        round_of[index] += 1
        members, outputs, stack = {index}, [index], list(inputs)
        while stack:
            child = stack.pop()
            if child not in transient or child in members:
                continue
            if (other := owner.get((round_of[index], child))) is not None:
                more_members, more_outputs = groups.pop(other)
                members |= more_members
                outputs += more_outputs
            else:
                members.add(child)
                stack += blocks[child].inputs
        owner.update(((round_of[index], member), index) for member in members)
        groups[index] = members, outputs
    steps += [LoopNest(tuple(sorted(m)), tuple(sorted(o))) for m, o in groups.values()]
    return _in_order(steps, blocks)


def _in_order(steps: list[int | LoopNest], blocks: Sequence[Block]) -> list[int | LoopNest]:
    """Sort the steps topologically, keeping to the compiler's order, which holds few arrays."""
    made = [(step,) if isinstance(step, int) else step.outputs for step in steps]
    waiting = []
    readers: dict[int, list[int]] = {}
    for at, step in enumerate(steps):
        inputs = set(reads(step, blocks))
        waiting.append(len(inputs))
        for index in inputs:
            readers.setdefault(index, []).append(at)
    ready = sorted((made[at][-1], at) for at, count in enumerate(waiting) if not count)
    ordered = []
    while ready:
        _, at = heapq.heappop(ready)
        ordered.append(steps[at])
        for reader in (r for index in made[at] for r in readers.get(index, ())):
            waiting[reader] -= 1
            if not waiting[reader]:
                heapq.heappush(ready, (made[reader][-1], reader))
    return ordered
