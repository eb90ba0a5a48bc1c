"""The exact mean and variance of the total utility, for policies whose outcomes are sampled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import isfinite

import numpy as np

from idcirc.compiler.leaves import Leaves
from idcirc.compiler.policy.moments import MEAN, VARIANCE, moments_circuit
from idcirc.engine.evaluate import evaluate
from idcirc.engine.optimum import Optimum
from idcirc.engine.policy.space import PolicySpace
from idcirc.engine.programs import cached
from idcirc.errors import TooLargeError

# If the total's range is within this many standard deviations, a rough variance has ten digits.
_WIDEST = 1e3

Moments = tuple[float, float]  # the mean and the variance


def exact_moments(optima: Sequence[Optimum], decision: str | None) -> Iterator[Moments | None]:
    """Yield each policy's moments, or None if they pass the budget.

    The policies differ only in the choices of the `decision`, so one sweep usually serves them all.
    """
    rough: Sequence[Moments] = [(np.nan, np.nan)] * len(optima)
    with suppress(TooLargeError):
        rough = _swept(optima, decision, rough=True)
    low, high = map(float, optima[0].leaves().bounds)
    for optimum, (mean, variance) in zip(optima, rough, strict=True):
        if not high - low <= _WIDEST * variance**0.5 < np.inf:
            mean = variance = np.nan
            with suppress(TooLargeError):
                ((mean, variance),) = _swept([optimum], decision, rough=False)
        yield (mean, variance) if isfinite(variance) else None


def _swept(optima: Sequence[Optimum], decision: str | None, rough: bool) -> list[Moments]:
    first = optima[0]
    compiled, choices = first.compiled, dict(first.choices)
    space = PolicySpace(first.network, first.observed, compiled.effort)
    last = first.network.number[decision] if decision else None
    make = partial(space.compile, partial(moments_circuit, last=last, rough=rough))
    circuit = cached(compiled, ("moments", first.program, space.cover, last, rough), make)
    if decision and len(optima) > 1:
        choices[decision] = np.concatenate([optimum.choices[decision] for optimum in optima])
    leaves = Leaves(first.diagram, replace(first.scenarios, count=len(optima), choices=choices))
    found = evaluate(circuit, [MEAN, VARIANCE], leaves, first.budget)
    return list(zip(found[MEAN].tolist(), np.maximum(found[VARIANCE], 0.0).tolist(), strict=True))
