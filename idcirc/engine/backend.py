"""The interface of a way of solving, and the backend that serves each form of program."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from idcirc.circuit.blocks import Array, Circuit, Key
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Compiled, Form, Program
from idcirc.compiler.leaves import Leaves, Scenarios
from idcirc.compiler.network import Network
from idcirc.model.expression import Floats

if TYPE_CHECKING:  # these import this module
    from idcirc.engine.beliefs.graphs import Controller
    from idcirc.engine.optimum import Optimum
    from idcirc.engine.policy.forward import PathValues
    from idcirc.engine.policy.situations import Listing

# The module whose BACKEND serves each form. It is imported when it is first needed.
_MODULES: Mapping[Form, str] = {
    "staged": "backends.staged",
    "situations": "backends.situations",
    "elimination": "backends.paper",
    "normal-form": "backends.paper",
    "search": "limid.search",
    "beliefs": "beliefs.backend",
}


class BackendResult(NamedTuple):
    values: Mapping[Key, Array]  # MEU, EVIDENCE and LOG_EVIDENCE, by scenario
    choices: Mapping[str, Array]  # of every decision, or of none
    upper_bound: Floats  # on each MEU that is not proved, and NaN for the others
    program: Program | None = None  # the one that the choices belong to, if not the one asked


class Backend(ABC):
    """A way of solving. An analysis reads the flags to learn what it can do."""

    vectorised = True  # many scenarios cost little more than one
    exact = True  # if not, an MEU may be only that of the best policy found, with an upper bound
    any_numbers = True  # its program stays usable whatever values the tables take
    relies_on_zeros = False  # its program is compiled again for rows that a scenario overrides
    graphs = False  # each scenario has a policy graph, and so a policy network, of its own

    def criteria(self) -> dict[str, Floats] | None:
        """Return each criterion's expectation, if it has no policy network to give them."""
        return None

    def accepts(self, compiled: Compiled, program: Program, scenarios: Scenarios) -> bool:
        """Whether the program can be trusted with the numbers of these scenarios."""
        return True

    @abstractmethod
    def solve(
        self, compiled: Compiled, program: Program, leaves: Leaves, budget: Budget, choices: bool,
        skip: Collection[int],
    ) -> BackendResult:  # fmt: skip
        """Solve the leaves' scenarios, with their `choices` if asked. Those in `skip` may fail."""

    def solve_for_policy(
        self, compiled: Compiled, program: Program, leaves: Leaves, budget: Budget, rules: bool
    ) -> BackendResult | None:
        """Solve with the choices and whatever `path_values` reads, if one sweep can do so.

        With `rules`, find whatever `situations` reads instead.
        """
        return None

    def work(self, program: Program) -> float:
        """The multiplications that one scenario takes, for the program of an optimum."""
        from idcirc.engine.cost import work_of

        return work_of(program.circuit)

    def controller(self, program: Program) -> Controller | None:
        """The policy graph of an optimum's program, if this backend finds graphs."""
        return None

    def path_values(self, optimum: Optimum) -> PathValues | None:
        """A way to value the paths of a decision tree that is quicker than the policy circuit."""
        return None

    @abstractmethod
    def policy_network(self, compiled: Compiled, program: Program) -> Network:
        """The Bayesian network in which each decision follows the choices that `solve` gives."""

    @abstractmethod
    def requisite(self, optimum: Optimum) -> dict[str, tuple[str, ...]]:
        """Each decision's requisite observations under this question, in order of time."""

    @abstractmethod
    def situations(
        self, optimum: Optimum, observes: Mapping[str, Collection[str]], most: int
    ) -> Iterator[tuple[str, Listing]]:
        """For each decision named, all the situations that it meets, or at least `most` of them."""

    @abstractmethod
    def rules_circuit(self, compiled: Compiled, program: Program) -> Circuit | None:
        """The circuit that `situations` reads, if one circuit serves every question."""

    @abstractmethod
    def value_circuit(self, compiled: Compiled, program: Program) -> Circuit:
        """A circuit for the MEU whose derivatives are those with the optimal policy held fixed."""


def backend_of(program: Program) -> Backend:
    backend: Backend = import_module(f"idcirc.engine.{_MODULES[program.form]}").BACKEND
    return backend
