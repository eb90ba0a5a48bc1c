"""Building a circuit, with equal blocks built once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from idcirc.circuit.blocks import TIE_FLOOR, Array, Block, Circuit, Key, Scope, needed, size_of

_block: Callable[[tuple[object, ...]], Block] = partial(tuple.__new__, Block)  # twice as quick


class Builder:
    """Each method returns the index of a block; `Block` says what the operations mean."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = list(sizes)
        self.blocks: list[Block] = []
        self.constants: list[Array] = []
        self._built: dict[Block, int] = {}
        self._stored: dict[tuple[str, bytes], int] = {}

    @classmethod
    def extending(cls, circuit: Circuit) -> Builder:
        builder = cls(circuit.sizes)
        builder.blocks += circuit.blocks
        builder.constants += circuit.constants
        builder._built = {block: index for index, block in enumerate(circuit.blocks)}
        return builder

    def finish(self, outputs: Mapping[Key, int]) -> Circuit:
        """Return the circuit, without the blocks that no output needs."""
        renumbered = [0] * len(self.blocks)
        used: dict[str | int, int] = {}
        blocks = []
        for at, index in enumerate(needed(self.blocks, outputs.values())):
            renumbered[index] = at
            block = self.blocks[index]
            if block.operation == "constant":
                block = block._replace(key=(used.setdefault(block.key[0], len(used)),))
            elif at != index and block.inputs:  # until a block is dropped, nothing moves
                operation, scope, inputs, variable, key = block
                moved = tuple(map(renumbered.__getitem__, inputs))
                block = _block((operation, scope, moved, variable, key))
            blocks.append(block)
        return Circuit(
            tuple(self.sizes),
            tuple(blocks),
            tuple(self.constants[int(old)] for old in used),
            {key: renumbered[index] for key, index in outputs.items()},
        )

    def variable(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def scope(self, index: int) -> Scope:
        return self.blocks[index].scope

    def leaf(self, key: Key, scope: Scope = ()) -> int:
        return self._add(_block(("leaf", scope, (), None, key)))

    def constant(self, values: Array, scope: Scope = ()) -> int:
        """Add an array of numbers or, if its type is integer, of states to select or spread."""
        flat = values.ravel()
        if flat.dtype.kind == "i":
            flat = flat.astype(np.min_scalar_type(-int(flat.max()) - 2))
        slot = self._stored.setdefault((flat.dtype.str, flat.tobytes()), len(self.constants))
        if slot == len(self.constants):
            self.constants.append(flat)
        return self._add(Block("constant", scope, (), None, (slot,)))

    def number(self, value: float) -> int:
        return self.constant(np.array(value, dtype=np.float64))

    def sum_to(self, index: int, keep: Collection[int]) -> int:
        """Sum out every variable that is not to be kept."""
        scope = self.blocks[index].scope
        kept = [*filter(keep.__contains__, scope)]
        if len(kept) == len(scope):
            return index
        return self._add(_block(("contract", tuple(sorted(kept)), (index,), None, ())))

    def contract(self, first: int, second: int, keep: Collection[int]) -> int:
        """Multiply, and sum out every variable that is not to be kept."""
        left, right = self.blocks[first].scope, self.blocks[second].scope
        scope = {*left, *right}
        for variable in scope.difference(keep):  # a variable of one side alone is summed first
            scope.remove(variable)
            if variable not in right:
                first = self.sum_to(first, {*keep, *right})
            elif variable not in left:
                second = self.sum_to(second, {*keep, *left})
        return self.product(first, second, scope)

    def product(self, first: int, second: int, scope: Iterable[int]) -> int:
        """Like `contract`, given the result's scope, which lacks only variables of both."""
        inputs = (first, second) if first < second else (second, first)
        return self._add(_block(("contract", tuple(sorted(scope)), inputs, None, ())))

    def multiply(self, first: int, second: int) -> int:
        return self.product(first, second, {*self.blocks[first].scope, *self.blocks[second].scope})

    def broadcast(self, index: int, scope: Iterable[int]) -> int:
        """Repeat a block along those variables of the scope that it lacks."""
        ones = None
        for variable in sorted(set(scope).difference(self.scope(index))):
            axis = self.constant(np.ones(self.sizes[variable]), (variable,))
            ones = axis if ones is None else self.multiply(ones, axis)
        return index if ones is None else self.multiply(index, ones)

    def negate(self, index: int) -> int:
        return self.multiply(index, self.number(-1.0))

    def complement(self, index: int) -> int:
        return self.add([self.number(1.0), self.negate(index)])

    def add(self, terms: Sequence[int]) -> int:
        """Add any number of blocks, beginning with the smallest."""
        if len(terms) < 2:
            return terms[0] if terms else self.number(0.0)
        total, *rest = sorted(terms, key=lambda term: size_of(self.blocks[term].scope, self.sizes))
        for term in rest:
            scope = tuple(sorted({*self.blocks[total].scope, *self.blocks[term].scope}))
            total = self._add(_block(("add", scope, (total, term), None, ())))
        return total

    def divide(self, top: int, bottom: int) -> int:
        return self._add(Block("divide", self._union((top, bottom)), (top, bottom)))

    def exp(self, index: int) -> int:
        return self.apply("exp", index)

    def log(self, index: int) -> int:
        return self.apply("log", index)

    def apply(self, operation: str, *inputs: int) -> int:
        """Apply an operation entry by entry."""
        return self._add(Block(operation, self._union(inputs), inputs))

    def copy(self, block: Block, inputs: Iterable[int] | None = None) -> int:
        """Add a block as it is, or with other inputs of the same scopes."""
        return self._add(block if inputs is None else block._replace(inputs=tuple(inputs)))

    def maximise(self, values: int, masks: Sequence[int], variable: int) -> int:
        inputs = (values, *masks)
        return self._add(Block("max", self._union(inputs, variable), inputs, variable))

    def choose(self, values: int, masks: Sequence[int], variable: int) -> int:
        inputs = (self.leaf(TIE_FLOOR), values, *masks)
        return self._add(Block("choose", self._union(inputs, variable), inputs, variable))

    def select(self, values: int, states: int, variable: int) -> int:
        inputs = (self.broadcast(values, (variable,)), states)
        return self._add(Block("select", self._union(inputs, variable), inputs, variable))

    def spread(self, values: int, states: int, variable: int, without: Collection[int] = ()) -> int:
        """Put the values at the given states, and sum out the variables in `without`."""
        scope = {variable, *self._union((values, states))}.difference(without)
        return self._add(Block("spread", tuple(sorted(scope)), (values, states), variable))

    def one_hot(self, states: int, variable: int) -> int:
        """Build the table of a variable that is certain to be in the given states."""
        return self.spread(self.number(1.0), states, variable)

    def _union(self, indices: Iterable[int], without: int | None = None) -> Scope:
        variables: set[int] = set()
        for index in indices:
            variables.update(self.blocks[index].scope)
        return tuple(sorted(variables - {without}))

    def _add(self, block: Block) -> int:
        index = self._built.setdefault(block, count := len(self.blocks))
        if index == count:
            self.blocks.append(block)
        return index
