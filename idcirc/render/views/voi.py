"""Values of information or of control, ranked."""

from __future__ import annotations

from collections.abc import Iterator

from idcirc.analysis.voi.command import Values
from idcirc.analysis.voi.values import Value
from idcirc.errors import listed
from idcirc.model.tables import describe
from idcirc.render.page import (
    Cell,
    Heading,
    Page,
    PrintedTable,
    View,
    count,
    fields,
    number,
    two_digits,
)
from idcirc.render.views.answer import question_data, question_lines, value_name


def page(result: Values) -> Page:
    what = value_name(result.risk_averse, capital=True)
    as_it_is = f"{what} as things are: {number(result.meu)}"
    if result.samples is not None:
        as_it_is += f", over {count(result.samples, 'sample')} of the inputs (seed {result.seed})"
    return [as_it_is, *question_lines(result), Heading(title_of(result)), *ranking(result)]


def title_of(result: Values) -> str:
    if result.samples is not None:
        return "Value of information, with the inputs uncertain"
    return f"Value of {'control' if result.control else 'perfect information'}"


def ranking(result: Values) -> Iterator[str | PrintedTable]:
    unvalued = () if result.control or result.samples else result.uncertain
    if result.voi or not unvalued:
        yield _table(result) if result.voi else "  There is no variable to value."
    yield from _skipped(result)
    if unvalued:
        yield f"Held at their values, though uncertain: {listed(unvalued)}."
        yield "Knowing these parameters may have a value too; `voi --samples 10000` gives it."


def _table(result: Values) -> PrintedTable:
    if result.control:
        header = ["variable", "set to", "value"]
        rows: list[list[Cell]] = [[_names(v), _states(v), v.value] for v in result.voi]
    else:
        header = ["variable", "before", "value", "changes a choice"]
        words = {True: "yes", False: "no", None: None}
        rows = [[_names(v), v.before, v.value, words[v.changes_choice]] for v in result.voi]
    if result.samples is not None:
        header.insert(3, "error")
        for row, value in zip(rows, result.voi, strict=True):
            row.insert(3, None if value.error is None else two_digits(value.error))
    notes = [_note(value) for value in result.voi]
    if any(notes):
        header, rows = [*header, "note"], [[*r, n] for r, n in zip(rows, notes, strict=True)]
    return PrintedTable(header, rows, bars=2)


def _names(value: Value) -> str:
    return ", ".join(value.variables)


def _states(value: Value) -> str:
    states = value.states or {}
    return "".join(states.values()) if len(value.variables) == 1 else describe(states)


def _note(value: Value) -> str:
    if value.bounds:
        return f"an estimate, between {number(value.bounds[0])} and {number(value.bounds[1])}"
    return value.note


def _skipped(result: Values) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in result.skipped.items():
        by_reason.setdefault(reason, []).append(name)
    for reason, names in by_reason.items():
        yield f"Left out: {listed(names)} ({reason})"


def grid(result: Values) -> PrintedTable:
    rows: list[list[Cell]] = [
        [result.meu, _names(v), v.before, v.value, v.changes_choice, _states(v), _note(v), v.error]
        for v in result.voi
    ]
    return PrintedTable(
        ["meu", "variables", "before", "value", "changes_choice", "states", "note", "error"], rows
    )


def data(result: Values) -> dict[str, object]:
    own = fields(result, "meu", "control", "voi", "skipped", "samples", "seed")
    return own | question_data(result)


VIEW = View(page, grid, data)
