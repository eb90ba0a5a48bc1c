"""Arithmetic with an exponent for every entry, for values that float64 cannot hold.

One scale for a whole array would not do: a thousand observations can put one state 1e-400 behind
another, and the next thousand bring it back.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from functools import reduce
from itertools import islice, product
from math import log, prod
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array, Block, Scope, size_of
from idcirc.circuit.kernels import kernel_for
from idcirc.circuit.layout import arrange, strided, strides_along
from idcirc.circuit.operation import Kernel

_BAND = 450  # powers of two that share a scale; a product of two such entries is still normal
_NOTHING = -4e307  # the exponent of 0
_MOST_BANDS = 6  # beyond this, it is quicker to give each product its own exponent than to use BLAS
_PIECE = 2**16  # products that are held at a time, where each has its own exponent


class Wide(NamedTuple):
    """An array of numbers mantissa * 2 ** exponent. An array of states has no exponent."""

    mantissa: Array
    exponent: Array | None


def widen(array: Array, shift: Array | float = 0.0) -> Wide:
    if array.dtype.kind != "f":
        return Wide(array, None)
    mantissa, exponent = np.frexp(array.reshape(-1))
    return Wide(mantissa, np.where(mantissa == 0, _NOTHING, exponent + shift))


def narrow(value: Wide, shift: Array | float = 0.0) -> Array:
    """Return the floats nearest to value / 2 ** shift."""
    if value.exponent is None:
        return value.mantissa
    powers = np.minimum(np.maximum(value.exponent - shift, -2200), 2200)
    result: Array = np.ldexp(value.mantissa, powers.astype(np.intc))
    return result


def wide_kernel(
    block: Block, inputs: Sequence[Scope], scope: Collection[int], sizes: Sequence[int],
    plans: dict[Hashable, Kernel] | None = None,
) -> tuple[Scope, Callable[..., Wide]]:  # fmt: skip
    """Like `kernel_for`, but on `Wide` arrays. Maxima are taken after conversion to floats."""
    axes, plain = kernel_for(block, inputs, scope, sizes, plans)

    def contract(*values: Wide) -> Wide:
        products = size_of({variable for own in inputs for variable in own}, sizes)
        if products > max(_PIECE // 16, size_of(axes, sizes)):
            bands = [list(islice(_bands(value), _MOST_BANDS + 1)) for value in values]
            if prod(map(len, bands)) <= _MOST_BANDS:
                parts = (zip(*pair, strict=True) for pair in product(*bands))
                return reduce(_add, (widen(plain(*own), sum(powers)) for own, powers in parts))
        return _sum_of_products(values, inputs, axes, sizes)

    def select(value: Wide, states: Wide) -> Wide:
        mantissa = plain(value.mantissa, states.mantissa)
        if value.exponent is None:
            return Wide(mantissa, None)
        return widen(mantissa, plain(value.exponent, states.mantissa).reshape(-1))

    def spread(value: Wide, states: Wide) -> Wide:
        # Selecting from the numbers of the result's entries tells where each value goes.
        source, find = kernel_for(block._replace(operation="select"), [axes, inputs[1]], (), sizes)
        count, move = size_of(axes, sizes), arrange(inputs[0], source, sizes)
        places = find(np.arange(1, count + 1), states.mantissa).reshape(-1)
        moved = Wide(*(move(np.asarray(part)).reshape(-1) for part in value))
        return _scattered(moved, places, count)

    def pairwise(first: Wide, second: Wide) -> Wide:
        moves = [arrange(own, axes, sizes) for own in inputs]
        mantissas, exponents = (
            [move(np.asarray(part)).reshape(-1) for move, part in zip(moves, parts, strict=True)]
            for parts in zip(first, second, strict=True)
        )
        if block.operation == "add":
            return _add(Wide(mantissas[0], exponents[0]), Wide(mantissas[1], exponents[1]))
        quotient = mantissas[0] / np.where(mantissas[1] == 0, np.inf, mantissas[1])
        return widen(quotient, exponents[0] - exponents[1])

    def exponential(value: Wide) -> Wide:
        power = narrow(value)
        whole = np.rint(power / log(2))
        return widen(np.exp(np.clip(power - whole * log(2), -1, 1)), whole)

    def exponential_less_one(value: Wide) -> Wide:
        power = narrow(value)
        whole, shift = exponential(value)
        assert shift is not None
        large = power > 100  # where the 1 is lost anyway
        return widen(np.where(large, whole, np.expm1(power)), np.where(large, shift, 0.0))

    def logarithm(value: Wide) -> Wide:
        assert value.exponent is not None
        # Near 1 the two parts would cancel, so they stay together there.
        shift = np.where((value.mantissa > 0) & (np.abs(value.exponent) > 900), value.exponent, 0.0)
        return widen(plain(narrow(value, shift)).reshape(-1) + shift * log(2))

    def in_floats(*values: Wide) -> Wide:
        # A mask's mantissa is 0 exactly where the mask is.
        numbers = 1 if block.operation == "max" else 2
        arrays = [narrow(v) if i < numbers else v.mantissa for i, v in enumerate(values)]
        return widen(plain(*arrays))

    special: dict[str, Callable[..., Wide]] = {
        "contract": contract,
        "select": select,
        "spread": spread,
        "add": pairwise,
        "divide": pairwise,
        "exp": exponential,
        "log": logarithm,
        "expm1": exponential_less_one,
    }
    return axes, special.get(block.operation, in_floats)


def _sum_of_products(
    values: Sequence[Wide], inputs: Sequence[Scope], axes: Scope, sizes: Sequence[int]
) -> Wide:
    """Contract with an exponent for each product, at a cost that their spread does not affect."""
    summed = tuple({v: None for own in inputs for v in own if v not in axes})
    every, looped = summed + axes, 0
    while looped < len(summed) and size_of(every[looped:], sizes) > _PIECE:
        looped += 1
    shape = [sizes[variable] for variable in every]
    mantissas, exponents = (
        [
            strided(np.asarray(value[part]), shape, strides_along(own, every, sizes))
            for value, own in zip(values, inputs, strict=True)
        ]
        for part in range(2)
    )

    def piece(at: tuple[int | slice, ...]) -> Wide:
        mantissa = reduce(np.multiply, [own[at] for own in mantissas]).reshape(-1, count)
        exponent = reduce(np.add, [own[at] for own in exponents]).reshape(-1, count)
        top = exponent.max(axis=0)
        return widen(narrow(Wide(mantissa, exponent), top).sum(axis=0), top)

    count = size_of(axes, sizes)
    if not looped:
        return piece(())
    # The innermost of the loops takes as many states at a time as fit.
    step = max(1, _PIECE // size_of(every[looped:], sizes))
    runs = [slice(start, start + step) for start in range(0, shape[looped - 1], step)]
    return reduce(_add, (piece((*at, r)) for at in np.ndindex(*shape[: looped - 1]) for r in runs))


def _scattered(values: Wide, places: Array, count: int) -> Wide:
    """Add up the values by their places, which run from 1 to `count`. Place 0 is dropped."""
    assert values.exponent is not None
    top = np.full(count + 1, _NOTHING)
    np.maximum.at(top, places, values.exponent)
    return widen(np.bincount(places, narrow(values, top[places]), count + 1)[1:], top[1:])


def _add(first: Wide, second: Wide) -> Wide:
    assert first.exponent is not None and second.exponent is not None
    shift = np.maximum(first.exponent, second.exponent)
    return widen(narrow(first, shift) + narrow(second, shift), shift)


def _bands(value: Wide) -> Iterator[tuple[Array, float]]:
    """Split the value into pairs (array, power), such that it is the sum of array * 2 ** power."""
    exponent = value.exponent
    if exponent is None:
        yield value.mantissa, 0.0
        return
    while True:
        top = float(exponent.max())
        later = (exponent < top - _BAND) & (exponent > _NOTHING)
        if not later.any():
            yield narrow(Wide(value.mantissa, exponent), top) * (top > _NOTHING), top
            return
        yield narrow(Wide(value.mantissa, np.where(later, _NOTHING, exponent)), top), top
        exponent = np.where(later, exponent, _NOTHING)
