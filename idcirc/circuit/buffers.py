"""Placing short-lived arrays in one buffer, so that memory is used again while it is still warm."""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idcirc.circuit.blocks import Array

_LINE = 64  # bytes in a line of the cache


class Lifetime(NamedTuple):
    """An array's bytes, and the first and the last step in which it is needed."""

    size: int
    first: int
    last: int


def first_fit(arrays: Sequence[Lifetime]) -> tuple[list[slice], int]:
    """Return each array's place in a buffer, and the buffer's size. The largest go in first."""
    places, total = [slice(0)] * len(arrays), 0
    placed: list[tuple[int, int, int, int]] = []
    for at in sorted(range(len(arrays)), key=lambda at: -arrays[at].size):
        size, first, last = arrays[at]
        size, offset = -(-size // _LINE) * _LINE, 0
        for start, end, since, until in placed:
            if start >= offset + size:
                break
            if since <= last and first <= until:
                offset = max(offset, end)
        insort(placed, (offset, offset + size, first, last))
        places[at], total = slice(offset, offset + arrays[at].size), max(total, offset + size)
    return places, total


def aligned(size: int) -> Array:
    """Allocate bytes that start at a line of the cache."""
    buffer = np.empty(size + _LINE, np.uint8)
    return buffer[-buffer.ctypes.data % _LINE :][:size]
