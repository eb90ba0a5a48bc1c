"""What compiling gives: a diagram with the circuits that answer questions about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

from idcirc.circuit.blocks import Circuit
from idcirc.display import Displayable
from idcirc.model.diagram import Diagram

if TYPE_CHECKING:
    from idcirc.compiler.network import Network
    from idcirc.model.policy_graph import PolicyGraph

Method: TypeAlias = Literal["staged", "elimination", "normal-form"]
# The staged method has three more forms. "situations" lists the histories that can occur. "search"
# is for a LIMID that is not soluble: its circuit only evaluates a policy. "beliefs" is for hidden
# state over many stages: a search finds a policy graph, and the circuits are built for that.
Form: TypeAlias = Method | Literal["situations", "search", "beliefs"]


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A circuit that finds the optimal policy, with the policy circuits built for it so far."""

    form: Form
    circuit: Circuit
    cover: frozenset[str]  # the chance variables on which it takes evidence
    policy_circuits: dict[str, Circuit] = field(default_factory=dict)  # by what they are for


@dataclass(frozen=True, eq=False, repr=False)
class Compiled(Displayable):
    """A compiled model. `diagram` and `method` are public; the rest may change."""

    diagram: Diagram
    method: Method = "staged"
    program: Program | None = field(default=None, repr=False)  # None: compile for each question
    effort: float = field(default=1.0, repr=False)
    # The decisions whose rules come from a given policy, and so may leave no alternative.
    dictated: frozenset[str] = field(default=frozenset(), repr=False)
    revised: bool = field(default=False, repr=False)  # the stored circuit no longer applies
    cache: dict[object, object] = field(default_factory=dict, repr=False)
    policy_graph: PolicyGraph | None = field(default=None, repr=False)  # a given one, to follow

    @cached_property
    def network(self) -> Network:
        from idcirc.compiler.network import lower

        return lower(self.diagram)


Model: TypeAlias = Diagram | Compiled


def as_compiled(model: Model) -> Compiled:
    if isinstance(model, Compiled):
        return model
    if isinstance(model, Diagram):
        return Compiled(model)
    raise TypeError(
        f"expected what idcirc.load or idcirc.compile gives, not {type(model).__name__}"
    )
