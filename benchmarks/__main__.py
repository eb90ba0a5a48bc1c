"""Run the benchmarks, and print their tables in Markdown. Keep the machine otherwise idle."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from benchmarks import (
    batch_rate,
    growth,
    hidden_state,
    information,
    limits,
    periods,
    questions,
    research,
    scale,
    uncertainty,
)
from benchmarks.measure import Row

_ON_RESEARCH_MODELS = (
    "pyagrum",
    "reach",
    "rules",
    "questions",
    "rates",
    "derivatives",
    "approximate",
)
_SECTIONS = (
    *_ON_RESEARCH_MODELS,
    "startup",
    "families",
    "growth",
    "information",
    "nodes",
    "loop",
    "periods",
    "pomdp",
    "horizons",
    "batch",
    "uncertainty",
)


@click.command(help=__doc__)
@click.option(
    "--models",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder with the research models and their expected.tsv.",
)
@click.option(
    "--pomdp",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder with Cassandra's problems and their expected.tsv.  [default: beside --models]",
)
@click.argument("sections", nargs=-1, type=click.Choice(_SECTIONS))
def main(models: Path | None, pomdp: Path | None, sections: tuple[str, ...]) -> None:
    if models is None and set(sections or _SECTIONS) & set(_ON_RESEARCH_MODELS):
        raise click.UsageError(f"{', '.join(_ON_RESEARCH_MODELS)} need --models")
    pomdp = pomdp or (models and models.resolve().parent / "pomdp")
    if "pomdp" in (sections or _SECTIONS) and not (pomdp and pomdp.is_dir()):
        raise click.UsageError("pomdp needs --pomdp")
    cases = research.cases_in(models) if models else []
    with TemporaryDirectory() as name:
        folder = Path(name)
        tables = {
            "pyagrum": research.pyagrum(cases),
            "reach": research.reach(cases, folder),
            "rules": research.rules(cases, folder),
            "questions": questions.questions(cases, folder),
            "rates": research.rates(cases),
            "derivatives": research.derivatives(cases),
            "approximate": limits.approximate(cases, folder),
            "startup": scale.startup(folder),
            "families": scale.families(folder),
            "growth": growth.growth(folder),
            "information": information.information(),
            "nodes": information.nodes(folder),
            "loop": questions.loop(),
            "periods": periods.periods(folder),
            "pomdp": hidden_state.pomdps(pomdp, folder),
            "horizons": hidden_state.horizons(folder),
            "batch": batch_rate.batch(folder),
            "uncertainty": uncertainty.uncertainty(folder),
        }
        for section in sections or _SECTIONS:
            click.echo(f"## {section}\n")
            _print(tables[section])


def _print(rows: Iterable[Row]) -> None:
    for at, row in enumerate(rows):
        click.echo(f"\n{row}" if isinstance(row, str) else f"| {' | '.join(row)} |")
        if not at:
            click.echo("|---|" + "--:|" * (len(row) - 1))
    click.echo()


main()
