"""One policy for many samples of the parameters: which sample holds is a hidden root variable.

A leaf's axis of scenarios becomes that variable's axis. The staged compiler then finds for itself
which further observations matter, because they tell something about the sample.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from idcirc.circuit.blocks import Circuit, Key, size_of
from idcirc.compiler import staged
from idcirc.compiler.network import Conditional, Factor, Function, Network
from idcirc.compiler.order.planner import Planner
from idcirc.compiler.requisite import InsolubleError, Stage, stages

PRIOR: Key = ("prior",)  # a leaf: each sample's probability


def pooled_network(network: Network, varying: Collection[Key], samples: int) -> Network:
    """Add the sample as the last variable, and as a parent of each `varying` leaf."""
    root = len(network.sizes)
    tables: dict[int, Conditional | Function] = {root: Conditional((), PRIOR)}
    for variable, table in network.tables.items():
        own = isinstance(table, Conditional) and table.key in varying
        tables[variable] = table._replace(parents=(root, *table.parents)) if own else table
    utilities = [Factor((root, *s) if key in varying else s, key) for s, key in network.utilities]
    return replace(network, sizes=[*network.sizes, samples], tables=tables, utilities=utilities)


def pooled_circuit(
    network: Network,
    varying: Collection[Key],
    samples: int,
    cover: Collection[int],
    most_entries: float,
    effort: float,
) -> Circuit | None:
    """Build a circuit for the policy that is best on average over samples of the `varying` leaves.

    Return None if the resulting LIMID is not soluble, or if the tables of choices, taken for each
    alternative and sample, have more than `most_entries` entries.
    """
    pooled = pooled_network(network, varying, samples)
    if (surveyed := stages_within(pooled, cover, most_entries / samples)) is None:
        return None
    planner = Planner(pooled.sizes, effort)
    return staged.build(pooled, staged.draft(pooled, cover, surveyed, planner), planner)


def stages_within(network: Network, cover: Collection[int], most: float) -> list[Stage] | None:
    """Return the stages, or None if there are none or their tables pass `most` entries in all."""
    surveyed, entries = [], 0
    try:
        for stage in stages(network, cover):
            surveyed.append(stage)
            if stage.decision is not None:
                entries += size_of((*stage.observes, stage.decision), network.sizes)
            if entries > most:
                return None
    except InsolubleError:
        return None
    return surveyed
