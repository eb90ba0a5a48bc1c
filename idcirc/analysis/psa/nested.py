"""The gain from learning some inputs, by two-level sampling, for any number of decisions.

For each outer sample of those inputs, the best single policy over inner samples of the others is
set against the baseline.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from idcirc.analysis.psa.baseline import SolvedPolicy
from idcirc.analysis.psa.current_information import Improving, Pooling, Study
from idcirc.analysis.psa.simulation import Draws
from idcirc.analysis.psa.statistics import Statistic, mean, normalised
from idcirc.circuit.blocks import Array
from idcirc.engine.cost import afford, runs, work_of
from idcirc.engine.policy.space import PolicySpace
from idcirc.engine.programs import observed
from idcirc.errors import QuestionError, TooLargeError
from idcirc.model.expression import Floats
from idcirc.model.risk_attitude import NEUTRAL

DEFAULT_OUTER, DEFAULT_INNER = 1000, 200
_BLOCK_ENTRIES, _BLOCK_GROUPS = 2**21, 100  # in one task; they decide the seeds, so no budget does
_OUTER, _INNER = 1, 2  # streams of random numbers


@dataclass(frozen=True, eq=False)
class _Nesting:
    study: Study
    method: Pooling | Improving  # for groups of the inner size
    space: PolicySpace  # of the baseline
    baseline: Array
    inner: int
    seed: int
    drawn: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)  # for the last block


def nested_gains(
    draws: Draws, baseline: SolvedPolicy, groups: Sequence[Sequence[int]], outer: int, inner: int
) -> Iterator[tuple[Statistic, Statistic]]:
    """For each group of columns, the gain on the samples that chose the policies, and on others."""
    study, workers, budget = baseline.study, draws.workers, draws.budget
    if 64 * (inner * study.entries + outer * len(groups)) > budget.memory:
        raise TooLargeError("so many samples do not fit in --max-memory")
    if study.runner.backend.graphs and not baseline.pooled:
        raise TooLargeError(
            "the value of learning some of the inputs needs the best policy for a group of "
            "samples, which is not searched for where the policy is a graph; `psa` gives the EVPI"
        )
    method = Pooling.plan(study, inner) if baseline.pooled else baseline.method
    if method is None:
        raise TooLargeError("so many inner samples pass the budget; lower --inner")
    space = baseline.method.space
    each = method.work(inner) + 2 * inner * (work_of(space.values) + work_of(method.space.values))
    afford(each * outer * len(groups), budget, "lower --outer or --inner")
    size = int(np.clip(_BLOCK_ENTRIES // (inner * study.entries), 1, _BLOCK_GROUPS))
    blocks = list(runs(outer, size))
    tasks = [(columns, block) for block in blocks for columns in groups]
    shared = replace(study, budget=workers.share(budget))
    nesting, found = _Nesting(shared, method, space, baseline.policy, inner, draws.seed), []
    for done, values in enumerate(workers.map(_block, nesting, tasks), 1):
        found.append(values)
        budget.report(done / len(tasks))
    for at in range(len(groups)):
        seen, fresh = np.concatenate(found[at :: len(groups)], axis=-1)
        yield _gain(study, *seen), _gain(study, *fresh)


def _block(nesting: _Nesting, task: tuple[Sequence[int], slice]) -> Floats:
    """By group: the value of its policy, that of the baseline, and the logarithm of its weight.

    First on the samples that chose the policy, and then on fresh ones.
    """
    study, sampler, (columns, block) = nesting.study, nesting.study.sampler, task
    if (drawn := nesting.drawn.get(block.start)) is None:  # all the inputs share these samples
        shape = (2, block.stop - block.start, nesting.inner)
        inner = sampler.draw(int(np.prod(shape)), nesting.seed, _INNER, block.start)
        drawn = sampler.draw(shape[1], nesting.seed, _OUTER, block.start), inner.reshape(*shape, -1)
        nesting.drawn.clear()
        nesting.drawn[block.start] = drawn
    halves = sampler.given(drawn[1], columns, drawn[0][:, None, list(columns)])
    space, baseline = nesting.method.space, nesting.baseline
    policies, found = nesting.method.best(study, halves[0], baseline), []
    differ = ~nesting.space.agree(baseline, space, policies)
    # Where only differences count, a group that keeps to the baseline needs only its weight.
    plain = study.attitude == NEUTRAL and not observed(study.compiled, sampler.question)
    for groups in halves:
        if plain and not differ.all():
            uninformed, logs = np.zeros(groups.shape[:2]), study.log_prior(groups)
            uninformed[differ] = study.score(nesting.space, baseline, groups[differ])[0]
        else:
            uninformed, logs = study.score(nesting.space, baseline, groups)
        informed = uninformed.copy()
        informed[differ], logs[differ] = study.score(space, policies[differ], groups[differ])
        weights = normalised(logs)
        values = [study.attitude.certain_equivalent(v, weights) for v in (informed, uninformed)]
        found.append([*values, np.logaddexp.reduce(logs, axis=-1)])
    return np.array(found)


def _gain(study: Study, informed: Floats, uninformed: Floats, logs: Floats) -> Statistic:
    weights = normalised(logs)
    if np.count_nonzero(weights) < 2:
        raise QuestionError("too few of the samples for EVPPI are valid; raise --outer or --inner")
    return mean(informed, weights, study.attitude).less(mean(uninformed, weights, study.attitude))
