"""The arithmetic of each kind of block, planned once for given layouts and then run."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from itertools import chain

import numpy as np

from idcirc.circuit.blocks import SCENARIO, TIE, Array, Block, Scope, size_of
from idcirc.circuit.contraction import contraction
from idcirc.circuit.layout import LONG_RUN, align, broadcast, padded, strided
from idcirc.circuit.operation import Kernel, Operand, Operation, as_kernel, shaped
from idcirc.circuit.small_blocks import small_contraction, small_elementwise, small_maximum

_FEW_STATES = 4
_MOST_PLANS = 128  # each may hold tables of offsets
_LOG_ROUNDING = 1e-11  # the most that rounding moves the logarithm of a long sum near 1


def kernel_for(
    block: Block, inputs: Sequence[Scope], scope: Collection[int], sizes: Sequence[int],
    plans: dict[Hashable, Kernel] | None = None,
) -> Kernel:  # fmt: skip
    """Plan a whole block, given its inputs' axes and the `scope` of its result.

    Blocks that differ only in their variables' names, as those of successive periods do, share
    one kernel through `plans`. The smallest are planned sooner than they are looked up.
    """
    operation, kernel = block.operation, None
    if operation == "contract":
        kernel = small_contraction(inputs, scope, sizes)
    elif function := _ELEMENTWISE.get(operation):
        kernel = small_elementwise(function, inputs, sizes)
    elif operation == "max" and block.variable is not None:
        kernel = small_maximum(inputs, block.variable, sizes)
    if kernel:
        return kernel
    over = () if block.variable is None else (block.variable,)
    variables = [*dict.fromkeys(chain([SCENARIO], over, *inputs))]
    number = dict(zip(variables, range(len(variables)), strict=True)).__getitem__
    pattern: tuple[object, ...] = (
        operation,
        tuple(map(sizes.__getitem__, variables)),
        frozenset(map(number, scope)),
        *[tuple(map(number, axes)) for axes in inputs],
    )
    plans = {} if plans is None else plans
    if pattern not in plans:
        if len(plans) >= _MOST_PLANS:
            del plans[next(iter(plans))]
        if operation == "contract":
            kernel = small_contraction(inputs, scope, sizes, offsets=True)
        axes, run = kernel or as_kernel(operation_for(block, inputs, scope, sizes), inputs, sizes)
        plans[pattern] = tuple(map(number, axes)), run
    numbers, run = plans[pattern]
    return tuple(map(variables.__getitem__, numbers)), run


def operation_for(
    block: Block, inputs: Sequence[Scope], scope: Collection[int], sizes: Sequence[int]
) -> Operation:
    """Plan a block's arithmetic, given its inputs' axes and the `scope` of its result."""
    if operation := elementwise(block, inputs, scope, sizes):
        return operation
    variable = block.variable
    if variable is None and len(inputs) == 2:
        return contraction(inputs[0], inputs[1], scope, sizes)
    if variable is None:
        return _sum(inputs[0], scope, sizes)
    if block.operation == "max":
        return _maximum(inputs, variable, sizes)
    if block.operation == "choose":
        return _choice(inputs, variable, sizes)
    if block.operation == "select":
        return _select(inputs[0], inputs[1], variable, sizes)
    if all(v in scope for v in inputs[1]):
        return _spread(inputs[0], inputs[1], variable, sizes)
    return _scatter(inputs[0], inputs[1], variable, scope, sizes)


def _sum(axes: Scope, scope: Collection[int], sizes: Sequence[int]) -> Operation:
    """Plan a sum as a product with ones, which BLAS does sooner than NumPy's reduction."""
    product = contraction(axes, (), scope, sizes)
    ones, operand = product.operands
    compute = partial(product.compute, ones.view(np.ones(size_of(ones.axes, sizes))))
    return product._replace(operands=[operand], compute=compute)


def elementwise(
    block: Block, inputs: Sequence[Scope], scope: Collection[int], sizes: Sequence[int],
    axes: Scope = (),
) -> Operation | None:  # fmt: skip
    """Plan a block if it works entry by entry. Its result has these `axes`, if they are given."""
    function = _ELEMENTWISE.get(block.operation)
    if block.operation == "contract" and all(v in scope for own in inputs for v in own):
        function = np.multiply if len(inputs) == 2 else np.positive
    if function is None:
        return None
    axes = axes or _common_axes(inputs, sizes)
    orders = [padded(own, axes, sizes) for own in inputs]
    shape, strides = broadcast(orders, axes, sizes)
    operands = []
    for at, steps in enumerate(strides):
        # A leading axis of one keeps a scalar an array.
        own = [1, *(length if step else 1 for length, step in zip(shape, steps, strict=True))]
        operands.append(Operand(at, orders[at], partial(strided, shape=own, steps=[0, *steps])))
    return Operation(axes, [1, *shape], operands, function)


def _common_axes(inputs: Sequence[Scope], sizes: Sequence[int]) -> Scope:
    """Return the largest input's axes, preceded by the variables that only the others have."""
    largest = max(inputs, key=lambda axes: size_of(axes, sizes))
    return tuple({v: None for axes in inputs for v in axes if v not in largest}) + largest


def _divide(top: Array, bottom: Array, result: Array) -> None:
    np.divide(top, bottom if bottom.min() > 0 else np.where(bottom == 0, np.inf, bottom), result)


def _log(array: Array, result: Array) -> None:
    np.log(np.where(array > 0, array, 1.0), result)


def _log1p(array: Array, result: Array) -> None:
    np.log1p(np.where((array > -1) & (array < np.inf), array, 0.0), result)


def _refines(near: Array, plain: Array, result: Array) -> None:
    np.logical_and(abs(near - plain) <= _LOG_ROUNDING, abs(plain) < 0.5, result)


_ELEMENTWISE: dict[str, Callable[..., object]] = {
    "add": np.add,
    "divide": _divide,
    "exp": np.exp,
    "log": _log,
    "expm1": np.expm1,
    "log1p": _log1p,
    "refines": _refines,
}


def _around(inputs: Sequence[Scope], variable: int, sizes: Sequence[int]) -> tuple[Scope, Scope]:
    """Return the axes to lay before a variable and after it, for a maximum over it."""
    axes = _common_axes([*inputs, (variable,)], sizes)
    before, after = axes[: axes.index(variable)], axes[axes.index(variable) + 1 :]
    return ((), before + after) if size_of(after, sizes) < LONG_RUN // 4 else (before, after)


def _masked(
    values: Array, masks: Sequence[Array], scopes: Sequence[Scope], axes: Scope,
    sizes: Sequence[int],
) -> Array:  # fmt: skip
    """Put -inf where a mask is 0. If none is, the values themselves are returned."""
    for own, mask in zip(scopes, masks, strict=True):
        if not mask.min() > 0 and np.count_nonzero(mask) < mask.size:  # the first is quicker
            view = align(own, axes, sizes)(mask != 0)
            values = np.where(view, values.reshape(view.shape), -np.inf).reshape(values.shape)
    return values


def _largest(values: Array, best: Array) -> None:
    """Maximise over the middle axis. A few states are quicker in turn than by NumPy's reduction."""
    count = values.shape[1]
    if not 1 < count <= _FEW_STATES:
        values.max(axis=1, out=best)
        return
    np.maximum(values[:, 0], values[:, 1], out=best)
    for state in range(2, count):
        np.maximum(best, values[:, state], out=best)


def _maximum(inputs: Sequence[Scope], variable: int, sizes: Sequence[int]) -> Operation:
    before, after = _around(inputs, variable, sizes)
    axes, shape = (*before, variable, *after), (size_of(before, sizes), size_of(after, sizes))
    operands = [shaped(0, axes, shape[0], -1, shape[1])]
    operands += (shaped(at, inputs[at], -1) for at in range(1, len(inputs)))

    def maximise(values: Array, *others: Array) -> None:
        *masks, best = others
        allowed = _masked(values, masks, inputs[1:], axes, sizes)
        _largest(allowed, best)
        if allowed is not values:
            best[best == -np.inf] = 0.0

    return Operation(before + after, shape, operands, maximise)


def _choice(inputs: Sequence[Scope], variable: int, sizes: Sequence[int]) -> Operation:
    before, after = _around([*inputs[1:], inputs[0]], variable, sizes)
    axes, shape = (*before, variable, *after), (size_of(before, sizes), size_of(after, sizes))
    operands = [shaped(0, before + after, *shape) if inputs[0] else shaped(0, ())]
    operands.append(shaped(1, axes, shape[0], -1, shape[1]))
    operands += (shaped(at, inputs[at], -1) for at in range(2, len(inputs)))
    count = sizes[variable]

    def choose(floor: Array, values: Array, *others: Array) -> None:
        *masks, choice = others
        values, best = _masked(values, masks, inputs[2:], axes, sizes), np.empty(shape)
        _largest(values, best)
        enough = np.abs(best)  # and then in place, best - TIE * |best| - floor
        enough *= -TIE
        enough += best
        enough -= floor
        if count > 16:
            choice[...] = (values >= enough[:, None]).argmax(axis=1)
        else:  # count the leading alternatives that fall short
            choice[...] = short = values[:, 0] < enough
            for state in range(1, count - 1):
                short &= values[:, state] < enough
                choice += short
        np.copyto(choice, -1, where=best == -np.inf)

    return Operation(before + after, shape, operands, choose, np.min_scalar_type(-count))


def _select(values: Scope, states: Scope, variable: int, sizes: Sequence[int]) -> Operation:
    shared = tuple(v for v in states if v in values)
    own = tuple(v for v in states if v not in values)
    rest = tuple(v for v in values if v != variable and v not in shared)
    groups, count = size_of(shared, sizes), sizes[variable]
    operands = [
        shaped(0, (*shared, variable, *rest), groups * count, -1),
        shaped(1, shared + own, groups, -1),
    ]

    def select(array: Array, chosen: Array, result: Array) -> None:
        array.take(chosen + np.arange(0, groups * count, count)[:, None], 0, result, "wrap")
        result[chosen < 0] = 0.0

    shape = groups, size_of(own, sizes), size_of(rest, sizes)
    return Operation(shared + own + rest, shape, operands, select, None)


def _spread(values: Scope, states: Scope, variable: int, sizes: Sequence[int]) -> Operation:
    axes, count = _common_axes([values, states], sizes), sizes[variable]
    operands = [shaped(0, axes if values else (), -1), shaped(1, axes, -1)]
    every = np.arange(count, dtype=np.min_scalar_type(-count))[:, None]

    def spread(array: Array, chosen: Array, result: Array) -> None:
        np.multiply(chosen == every, array, result)

    return Operation((variable, *axes), (count, size_of(axes, sizes)), operands, spread)


def _scatter(
    values: Scope, states: Scope, variable: int, scope: Collection[int], sizes: Sequence[int]
) -> Operation:
    shared = tuple(v for v in states if v in scope)
    summed = tuple(v for v in states if v not in scope)
    rest = tuple(v for v in values if v not in states)
    groups, count = size_of(shared, sizes), sizes[variable]
    operands = [shaped(0, rest + shared + summed, -1), shaped(1, shared + summed, groups, -1)]
    bins, layers = groups * count + 1, size_of(rest, sizes)  # the last bin takes the state -1

    def scatter(array: Array, chosen: Array, result: Array) -> None:
        places = np.where(chosen < 0, bins - 1, chosen + np.arange(0, bins - 1, count)[:, None])
        places = places.reshape(-1) + np.arange(0, layers * bins, bins)[:, None]
        sums = np.bincount(places.reshape(-1), array, layers * bins)
        result[...] = sums.reshape(layers, bins)[:, :-1]

    return Operation((*rest, *shared, variable), (layers, bins - 1), operands, scatter)
