"""The distribution of the total utility under a policy, by the quickest way that is exact."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from math import prod

import numpy as np

from idcirc.analysis.risk.walk import PATH_WORK, Outcomes, Paths, Walk
from idcirc.circuit.blocks import Array
from idcirc.circuit.budget import Budget
from idcirc.compiler.policy.moments import JOINT, joint_circuit
from idcirc.engine.cost import work_of
from idcirc.engine.optimum import Optimum, follow
from idcirc.engine.programs import cached
from idcirc.errors import TooLargeError
from idcirc.model.expression import Floats

_FEW_PATHS = 2**17
_MOST_JOINED = 30  # terms


def outcomes(optimum: Optimum, samples: int, seed: int, budget: Budget) -> Outcomes:
    """Find one scenario's distribution of utility. It is sampled only if too costly otherwise."""
    walk = Walk(optimum, budget)
    if (terms := _few_values(walk)) is None:
        return walk.enumerated() or walk.sampled(samples, seed)
    # A few paths cost less than planning a circuit. More get no longer than the circuit would take.
    found = walk.enumerated(_FEW_PATHS) or _by_circuit(optimum, walk, terms)
    return found or walk.enumerated() or walk.sampled(samples, seed)


def outcomes_held(
    optimum: Optimum, decision: str, alternatives: Array, budget: Budget
) -> Iterator[Outcomes]:
    """Yield the exact distribution under each alternative, while the later choices stay the same.

    As many as fit share one pass. It stops early at one whose outcomes are too many to list.
    """
    variable, width = optimum.network.number[decision], len(alternatives)
    walk = Walk(optimum, replace(budget, progress=None), variable)
    while len(alternatives) and width:
        some = alternatives[:width]
        paths = walk.finished(Paths({variable: some}, np.zeros(width), np.zeros(width)))
        if paths is None:
            width //= 2
            continue
        paths = paths.take(np.lexsort((paths.total, paths.states[variable])))
        starts = np.searchsorted(paths.states[variable], some)
        lengths = np.diff(starts, append=len(paths.total))
        highest = np.maximum.reduceat(paths.log_weight, starts)
        weights = np.exp(paths.log_weight - highest.repeat(lengths))
        weights /= np.add.reduceat(weights, starts).repeat(lengths)
        totals, weights, kept = paths.total[weights > 0] + 0.0, weights[weights > 0], weights > 0
        for start, stop in pairwise([0, *np.add.reduceat(kept, starts).cumsum().tolist()]):
            yield Outcomes(totals[start:stop], weights[start:stop])
        alternatives = alternatives[width:]
        width = min(width, len(alternatives))


def _few_values(walk: Walk) -> list[tuple[Floats, Array]] | None:
    """Return each term's distinct values and which each entry is, if their combinations are few."""
    network = walk.network
    if network.situations or len(network.utilities) > _MOST_JOINED:
        return None
    terms = [np.unique(walk.leaves(key), return_inverse=True) for _, key in network.utilities]
    varying = [len(values) for values, _ in terms if len(values) > 1]
    return terms if prod(varying) <= walk.most else None


def _by_circuit(
    optimum: Optimum, walk: Walk, terms: Sequence[tuple[Floats, Array]]
) -> Outcomes | None:
    """Find the outcomes from the terms' joint distribution, unless the paths prove quicker."""
    compiled, classes = optimum.compiled, [which for _, which in terms]
    key = "joint", optimum.program, optimum.observed, *(own.tobytes() for own in classes)
    make = partial(joint_circuit, walk.network, walk.cover, classes, compiled.effort)
    with suppress(TooLargeError):
        work = work_of(circuit := cached(compiled, key, make))
        if work > PATH_WORK * _FEW_PATHS and (found := walk.enumerated(work / PATH_WORK)):
            return found
        joint = follow(optimum, circuit, [JOINT])[JOINT][0].ravel()
        totals = reduce(lambda a, b: np.add.outer(a, b).ravel(), [values for values, _ in terms])
        return walk.gathered(totals[joint > 0], joint[joint > 0])._replace(work=work)
    return None
