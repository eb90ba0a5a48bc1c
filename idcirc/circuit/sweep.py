"""The one evaluator: it runs any circuit, for one scenario or many."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from idcirc.circuit.blocks import SCENARIO, Array, Circuit, Key, Scope, needed, size_of
from idcirc.circuit.budget import Budget
from idcirc.circuit.kernels import kernel_for
from idcirc.circuit.layout import SMALL
from idcirc.circuit.operation import Kernel
from idcirc.circuit.scaled import Scaled
from idcirc.circuit.schedule import Schedule, is_slight, reads, schedule, unplanned
from idcirc.circuit.slicing import LoopNest
from idcirc.circuit.threads import blas_threads, keep_freed_memory

if TYPE_CHECKING:
    from idcirc.circuit.fusion import FusedSweep

_LONG = 1e8  # multiplications from which a sweep reports its progress
_TINY = 1024  # entries of the largest block
_MOST_KEPT = 12  # of what has been planned for one circuit
_UNFUSED = 3  # sweeps with the same plan, after which more are likely enough to repay fusing

Planned = TypeVar("Planned")
_KEPT: WeakKeyDictionary[Circuit, dict[Hashable, object]] = WeakKeyDictionary()


@dataclass
class _Preparation:
    """What sweeps of one circuit have in common, if they have the same outputs and shape."""

    plan: Schedule
    kernels: dict[int, Kernel] = field(default_factory=dict)  # of whole blocks, as they are run
    sweeps: int = 0  # that have ended with the kernels kept
    fused: list[FusedSweep] = field(default_factory=list)  # unless a thread is using it


def sweep(
    circuit: Circuit,
    outputs: Iterable[Key],
    leaf: Callable[[Key], Array | Scaled],
    budget: Budget,
    scenarios: int = 1,
    wide: bool = False,
) -> dict[Key, Array]:
    """Evaluate the outputs. Each has a leading axis of scenarios and then its scope's axes.

    `leaf` gives a leaf's entries in its scope's order, after a leading axis of scenarios if they
    vary. With `wide`, no intermediate value underflows or overflows.

    >>> from idcirc.circuit.builder import Builder
    >>> builder = Builder([2])  # one variable, with two states
    >>> mean = builder.contract(builder.leaf(("p",), (0,)), builder.leaf(("u",), (0,)), keep=())
    >>> circuit = builder.finish({("mean",): mean})
    >>> values = {("p",): np.array([[0.5, 0.5], [0.75, 0.25]]), ("u",): np.array([100.0, 0.0])}
    >>> sweep(circuit, [("mean",)], values.__getitem__, Budget(), scenarios=2)
    {('mean',): array([50., 75.])}
    """
    blocks = circuit.blocks
    roots = {key: circuit.outputs[key] for key in outputs}
    ends = frozenset(roots.values())
    order, _ = _kept(circuit, ends, lambda: needed(blocks, ends))
    given, batched = _read_leaves(circuit, order, leaf, scenarios, wide)
    layouts = _as_stored(circuit, given)

    def prepare() -> _Preparation:
        if not (batched or wide) and is_slight(circuit, budget):
            return _Preparation(unplanned(circuit, order, ends))
        return _Preparation(schedule(circuit, ends, budget, batched, scenarios, wide))

    limits = budget.memory, budget.max_work, budget.threads
    shape_of_sweep = ends, *batched, *layouts.items(), scenarios, wide, limits
    prepared, again = _kept(circuit, shape_of_sweep, prepare)
    plan, kernels = prepared.plan, prepared.kernels if again else None
    if layouts:
        plan = plan._replace(scopes={**plan.scopes, **layouts})
    if budget.meter:
        entries = sum([size_of(scope, plan.sizes) for scope in plan.scopes.values()])
        budget.meter.charge(len(plan.scopes), entries, plan.work, wide)
    keep_freed_memory()
    # Slices are shared out among our own threads; whole blocks are too small to gain from BLAS's.
    # It starts none for the tiniest, where even finding the library would outlast the sweep.
    tiny = scenarios * circuit.extent[1] <= _TINY
    with np.errstate(all="ignore"), nullcontext() if tiny else blas_threads(1):
        found = None if wide or layouts else _run_fused(circuit, prepared, given, ends, budget)
        values, axes = found or _run(circuit, plan, kernels, given, budget, wide)
    prepared.sweeps += again
    results = {}
    for key, index in roots.items():
        wanted = (SCENARIO, *blocks[index].scope)
        layout = axes[index] if SCENARIO in axes[index] else (SCENARIO, *axes[index])
        shape = [-1 if variable == SCENARIO else plan.sizes[variable] for variable in layout]
        array = values[index].reshape(shape).transpose([layout.index(v) for v in wanted])
        if len(array) != scenarios:
            array = np.broadcast_to(array, (scenarios, *array.shape[1:]))
        results[key] = array
    return results


def _read_leaves(
    circuit: Circuit, order: Iterable[int], leaf: Callable[[Key], Array | Scaled], scenarios: int,
    wide: bool,
) -> tuple[dict[int, Array | Scaled], list[int]]:  # fmt: skip
    """Return the leaves' values with the scenarios as their last axis, and which have that axis."""
    given: dict[int, Array | Scaled] = {}
    batched = []
    for index in order:
        if (block := circuit.blocks[index]).operation != "leaf":
            continue
        value = leaf(block.key)
        if isinstance(value, Scaled):
            if scenarios > 1 and value.varies and not wide:
                given[index] = value
                batched.append(index)
                continue
            value = value.product()
        if scenarios > 1 and value.size != size_of(block.scope, circuit.sizes):
            value = np.ascontiguousarray(value.reshape(scenarios, -1).T)
            batched.append(index)
        given[index] = value
    return given, batched


def _as_stored(circuit: Circuit, given: dict[int, Array | Scaled]) -> dict[int, Scope]:
    """Undo the transposition of large leaves that an earlier sweep gave, and return their axes."""
    layouts = {}
    for index, array in given.items():
        if isinstance(array, Scaled) or array.size < SMALL or array.flags.c_contiguous:
            continue
        scope, table = circuit.blocks[index].scope, array.squeeze()
        order = np.argsort(table.strides)[::-1].tolist()
        if table.shape == tuple(circuit.sizes[variable] for variable in scope):
            given[index], layouts[index] = table.transpose(order), tuple(scope[i] for i in order)
    return layouts


def _kept(circuit: Circuit, key: Hashable, make: Callable[[], Planned]) -> tuple[Planned, bool]:
    """Return what `make` gives, and whether it was asked for before.

    It is kept only then, or if it is the plan of a long sweep, which is small beside its arrays.
    """
    kept = _KEPT.setdefault(circuit, {})
    again = key in kept
    made = cast(Planned, kept.pop(key, None) or make())
    long = isinstance(made, _Preparation) and made.plan.work > _LONG
    kept[key] = made if again or long else None
    for oldest in list(kept)[:-_MOST_KEPT]:
        kept.pop(oldest, None)
    return made, again


def _run_fused(
    circuit: Circuit, prepared: _Preparation, given: Mapping[int, Array | Scaled],
    roots: Collection[int], budget: Budget,
) -> tuple[Mapping[int, Array], Mapping[int, Scope]] | None:  # fmt: skip
    """Sweep by one list of calls, if this sweep of small blocks has been made often enough."""
    try:
        fused = prepared.fused.pop()
    except IndexError:
        if prepared.sweeps != _UNFUSED:
            return None
        from idcirc.circuit.fusion import fuse, is_worth_fusing

        if not is_worth_fusing(prepared.plan, budget):
            return None
        fused = fuse(circuit, prepared.plan, prepared.kernels, _multiplied_out(given), roots)
    leaves = _multiplied_out(given)
    found = (fused.run(leaves), fused.axes) if fused.takes(leaves) else None
    prepared.fused.append(fused)
    return found


def _multiplied_out(given: Mapping[int, Array | Scaled]) -> dict[int, Array]:
    return {i: own.product().T if isinstance(own, Scaled) else own for i, own in given.items()}


def _run(
    circuit: Circuit, plan: Schedule, kernels: dict[int, Kernel] | None,
    given: dict[int, Any], budget: Budget, wide: bool,
) -> tuple[dict[int, Array], dict[int, Scope]]:  # fmt: skip
    blocks, scopes, sizes = circuit.blocks, plan.scopes, plan.sizes
    planner: Callable[..., Any] = kernel_for
    if wide:
        from idcirc.circuit.extended_range import narrow, wide_kernel, widen

        planner = wide_kernel
    values: dict[int, Any] = {}
    axes: dict[int, Scope] = {}
    plans: dict[Hashable, Kernel] = {}
    progress = budget.progress if plan.work > _LONG else None
    shares = [step.time if isinstance(step, LoopNest) else 1e4 for step in plan.steps if progress]
    total, done, placed = sum(shares), 0.0, None

    def report(fraction: float) -> None:
        if progress:
            progress(min(1.0, (done + fraction * shares[at]) / total))

    unmade = {index: value for index, value in given.items() if isinstance(value, Scaled)}

    def make(indices: Iterable[int]) -> None:
        for index in indices:
            if index in unmade:
                values[index] = np.ascontiguousarray(unmade.pop(index).product().T)

    frees = plan.frees
    for at, step in enumerate(plan.steps):
        if not isinstance(step, int):
            from idcirc.circuit.nests import placement, run_nest

            make(reads(step, blocks))
            placed = placed or placement(blocks, plan)
            run_nest(step, blocks, plan, values, axes, placed, budget.workers, report)
        elif inputs := (block := blocks[step]).inputs:
            pair = len(inputs) == 2  # as most are; spelling them out is quicker than a loop
            if not (kernel := kernels and kernels.get(step)):
                orders = [axes[inputs[0]], axes[inputs[1]]] if pair else [axes[i] for i in inputs]
                kernel = planner(block, orders, scopes[step], sizes, plans)
                if kernels is not None:
                    kernels[step] = kernel
            axes[step], run = kernel
            if unmade:
                make(inputs)
            if pair:
                values[step] = run(values[inputs[0]], values[inputs[1]])
            else:
                values[step] = run(*[values[index] for index in inputs])
        else:
            array = given.pop(step) if step in given else circuit.constants[int(block.key[0])]
            axes[step] = scopes[step]
            if step not in unmade:
                values[step] = widen(array) if wide else array
        if at in frees:
            for index in frees[at]:
                del values[index]
        if progress:
            report(1.0)
            done += shares[at]
    make(list(unmade))  # those that are outputs themselves
    return ({i: narrow(value) for i, value in values.items()} if wide else values), axes
