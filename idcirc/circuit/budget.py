"""Limits on memory and work, and the cost model by which sums of products are planned."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache

from idcirc.errors import TooLargeError

DEFAULT_MAX_WORK = 1e12

# A model of the time that one block takes, in nanoseconds. Only the ratios matter much.
CALL_COST = 8000.0
MULTIPLY_COST = 0.06
MATRIX_COST = 400.0  # of each product in a stack; threads wait for a lock in BLAS
ENTRY_COST = 0.6  # of each entry read or written
CALL_WORK = 50_000  # what starting a block counts for, against the limit on multiplications
ENTRY_WORK = 10  # and what writing an entry counts for
WIDE_WORK = 8  # how many times longer a block takes in extended range
_FREE_WORK = 2e10  # a few seconds of small blocks, which any search may have


@dataclass(eq=False, repr=False)
class Meter:
    """Counts the work of a search whose length is not known ahead, in a way that follows time."""

    limit: float
    remedy: str
    spent: float = 0.0

    def charge(self, blocks: int, entries: float, multiplications: float, wide: bool) -> None:
        """Count a sweep that is about to start, or raise TooLargeError if the work is used up."""
        if self.spent > self.limit:
            raise TooLargeError(
                f"this search has used up its {self.limit:.2g} multiplications; {self.remedy}, "
                "or raise --max-work"
            )
        overhead = CALL_WORK * blocks + ENTRY_WORK * entries
        self.spent += (multiplications + overhead) * (WIDE_WORK if wide else 1)

    @property
    def left(self) -> float:
        """The share of the work that remains."""
        return max(0.0, 1 - self.spent / self.limit)


@dataclass(frozen=True)
class Budget:
    """Limits on one computation. Past them it is refused before it starts."""

    max_memory: int | None = None  # bytes; None: half of the machine's
    max_work: float = DEFAULT_MAX_WORK  # multiplications
    threads: int | None = None  # None: all cores
    progress: Callable[[float], None] | None = None  # told the fraction done of a long sweep
    # With a gap, limits on the MEU are an answer too, and a search may stop once they are so close.
    gap: float | None = None
    meter: Meter | None = field(default=None, repr=False, compare=False)

    def metered(self, remedy: str, planned: float = 0.0) -> Budget:
        """Return a budget whose sweeps together may do `max_work`, besides what is planned."""
        limit = self.max_work + _FREE_WORK + 4 * ENTRY_WORK * WIDE_WORK * planned
        return replace(self, meter=Meter(limit, remedy))

    def part(self, start: float, stop: float) -> Budget:
        """Return the budget for a part of the work, whose progress runs from `start` to `stop`."""
        if (progress := self.progress) is None:
            return self
        return replace(self, progress=lambda done: progress(start + done * (stop - start)))

    def report(self, done: float) -> None:
        if self.progress:
            self.progress(done)

    def settles_for(self, lower: float, upper: float) -> bool:
        """Whether limits on the MEU are within the gap, as a share of the one nearer to 0."""
        return self.gap is not None and upper - lower <= self.gap * min(abs(lower), abs(upper))

    @property
    def memory(self) -> int:
        return _machine_memory() // 2 if self.max_memory is None else self.max_memory

    @property
    def workers(self) -> int:
        if self.threads is not None:
            return max(1, self.threads)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


@cache
def _machine_memory() -> int:
    total = 8 * 2**30  # where the system will not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError), open(limit, encoding="ascii") as container:
            total = min(total, int(container.read()))
    return total


def describe_bytes(count: float) -> str:
    for unit in ("bytes", "KB", "MB", "GB", "TB", "PB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} EB"
