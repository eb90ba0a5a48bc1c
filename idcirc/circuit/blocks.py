"""The circuit: a straight-line program whose every step is a whole array of the paper's nodes."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Scope: TypeAlias = tuple[int, ...]  # variables, as indices into `Circuit.sizes`
Key: TypeAlias = tuple[str | int, ...]  # the name of a leaf or an output

# The axis that carries scenarios. No block names it: a sweep appends its length to the sizes,
# where this index finds it, and gives it to every block that depends on a leaf that has it.
SCENARIO = -1

# Values this close, relatively, are tied. The leaf TIE_FLOOR holds an absolute allowance as
# well, for values that cancel to nearly nothing.
TIE = 1e-12
TIE_FLOOR: Key = ("tie",)


class Block(NamedTuple):
    """An array with one axis for each variable of its scope. The operations:

    leaf      supplied to the sweep under `key`, axes in the scope's order
    constant  `Circuit.constants[key[0]]`, axes in the scope's order
    contract  the product of one or two inputs, summed over what is not in the scope
    add       the sum of two inputs
    divide    the quotient of two inputs, and 0 where the second is 0
    exp, log  of one input; the logarithm of 0 is given as 0
    max       the first input's maximum over `variable`, where no further input is 0; else 0
    choose    like max, after a first input TIE_FLOOR: the first state that attains it; else -1
    select    the first input at the state of `variable` that the second names; 0 for -1
    spread    the first input put at the state of `variable` that the second names, 0 elsewhere,
              and summed over what is not in the scope

    Three more serve large risk tolerances, and no file holds them:

    expm1, log1p  of one input
    refines       1 where the first input is the second but for rounding, and both are near 0
    """

    operation: str
    scope: Scope
    inputs: tuple[int, ...] = ()
    variable: int | None = None
    key: Key = ()


@dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """Blocks in the order of a sweep, with names for those that are its outputs."""

    sizes: tuple[int, ...]  # of the variables
    blocks: tuple[Block, ...]  # each after its inputs
    constants: tuple[Array, ...]
    outputs: Mapping[Key, int]

    def scope(self, output: Key) -> Scope:
        """Return the variables along the axes of an output."""
        return self.blocks[self.outputs[output]].scope

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The entries of all blocks together, and of the largest."""
        sizes = [size_of(block.scope, self.sizes) for block in self.blocks]
        return sum(sizes), max(sizes, default=1)


def size_of(scope: Iterable[int], sizes: Sequence[int]) -> int:
    size = 1
    for variable in scope:  # twice as quick as math.prod on short scopes
        size *= sizes[variable]
    return size


@lru_cache(32)
def ones(length: int) -> Array:
    """Return a vector of ones, which its callers share."""
    vector = np.ones(length)
    vector.setflags(write=False)
    return vector


def needed(blocks: Sequence[Block], roots: Iterable[int], given: Container[int] = ()) -> list[int]:
    """List in order the blocks that the roots depend on, stopping at those that are `given`."""
    ends = set(roots)
    wanted, order = [False] * (max(ends, default=-1) + 1), []
    for index in ends:
        wanted[index] = True
    for index in reversed(range(len(wanted))):
        if wanted[index]:
            order.append(index)
            if index not in given:
                for child in blocks[index].inputs:
                    wanted[child] = True
    return order[::-1]
