"""Pictures of a model: its diagram, its policy as a decision tree, and its circuit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, get_args

from idcirc.analysis.decision_tree import Branch, decision_tree
from idcirc.analysis.info import program_of
from idcirc.circuit.budget import Budget
from idcirc.compiler.compiled import Model
from idcirc.engine.backend import backend_of
from idcirc.engine.optimum import require_utility
from idcirc.engine.policy.fixed import optimum_under
from idcirc.engine.question import Likelihoods, Settings, States, restructured, to_scenario
from idcirc.errors import QuestionError, unknown
from idcirc.formats.policy_file import PolicyLike
from idcirc.render.graphs.circuit import circuit_graph
from idcirc.render.graphs.diagram import diagram_graph
from idcirc.render.graphs.graph import (
    Arc,
    Graph,
    Stroke,
    Vertex,
    dot_text,
    mermaid_text,
    svg_text,
)
from idcirc.render.graphs.policy_graph import policy_picture
from idcirc.render.page import number
from idcirc.render.terminal import shortened

Subject: TypeAlias = Literal["diagram", "tree", "policy", "circuit"]

WRITERS = {"dot": dot_text, "mermaid": mermaid_text, "svg": svg_text}
TREE_NODES, CIRCUIT_NODES = 60, 200


class Picture(str):
    """The text of a picture. In a notebook, SVG displays as the picture itself."""

    def _repr_svg_(self) -> str | None:
        return str(self) if self.startswith("<svg") else None


def draw(
    model: Model,
    what: Subject = "diagram",
    *,
    format: str = "dot",
    max_nodes: int | None = None,
    evidence: States | None = None,
    likelihood: Likelihoods | None = None,
    forbid: States | None = None,
    params: Settings | None = None,
    policy: PolicyLike | None = None,
    unroll: bool = False,
    budget: Budget | None = None,
) -> Picture:
    """A picture, as the text of a DOT, Mermaid or SVG file.

    A diagram's periods are drawn once, in a plate, unless it is to `unroll`. Beyond `max_nodes`,
    a diagram keeps the nodes nearest to its decisions, a tree is folded, and a circuit is drawn by
    blocks. The question and the policy are for the tree, and for "policy": the policy graph, or
    the tree where there is none. A structural parameter changes every picture.
    """
    compiled, budget = restructured(model, params), budget or Budget()
    if what not in get_args(Subject):
        raise QuestionError(unknown("picture", what, get_args(Subject)))
    if format not in WRITERS:
        raise QuestionError(unknown("format", format, WRITERS))
    structural = {own.name for own in compiled.diagram.parameters if own.structural}
    if what not in ("tree", "policy") and (
        evidence or likelihood or forbid or {*(params or ())} - structural or policy is not None
    ):
        raise QuestionError(
            f"a question or a policy changes only the tree and the policy, not the {what}"
        )
    if unroll and what != "diagram":
        raise QuestionError(f"only the diagram can be unrolled, not the {what}")
    if what == "diagram":
        graph = diagram_graph(compiled.diagram, max_nodes, unroll)
    elif what == "circuit":
        if backend_of(program := program_of(compiled, budget)).graphs:
            raise QuestionError(
                "this model is solved on beliefs, so it has no circuit; draw --what policy"
            )
        graph = circuit_graph(compiled.diagram, program.circuit, max_nodes or CIRCUIT_NODES)
    else:
        require_utility(compiled)
        scenario = to_scenario(compiled.diagram, evidence, likelihood, forbid, params)
        optimum = optimum_under(compiled, policy, scenario, budget, choices=True, tree=True)
        if what == "policy" and (controller := optimum.controller):
            graph = policy_picture(controller.graph(), max_nodes or TREE_NODES, optimum.exact)
        else:
            graph = tree_graph(decision_tree(optimum, max_nodes or TREE_NODES), optimum.exact)
    return Picture(WRITERS[format](graph))


def tree_graph(
    tree: Sequence[Branch], exact: bool, number: Callable[[float], str] = number
) -> Graph:
    vertices, arcs = [], []
    for at, (parent, state, probability, value, kind, node) in enumerate(tree):
        if kind == "fork" and node:
            vertices.append(Vertex(node.kind, [node.label or node.name, number(value)]))
        elif node:
            lines = [f"{shortened(node.label or node.name, 50)} …", f"expected {number(value)}"]
            vertices.append(Vertex("folded", lines))
        else:
            shown = f"({number(value)})" if kind == "rejected" else number(value)
            vertices.append(Vertex("text", [shown]))
        if parent is not None:
            stroke: Stroke = "faint" if kind == "rejected" else "bold"
            if probability is not None:
                state, stroke = f"{state[:40]}: {probability:.3g}", "plain"
            arcs.append(Arc(parent, at, state, stroke))
    if any(branch.kind == "folded" for branch in tree):
        note = ["This tree is cut: each dashed box is a folded branch.", "--max-nodes shows more."]
        vertices.append(Vertex("text", note))
    if not exact:
        vertices.append(Vertex("text", ["The best policy found;", "it may not be optimal."]))
    return Graph(vertices, arcs, arrows=False)
