"""Commands that show the results of a run."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import PICTURES, app, say


@app.command()
def export(
    run: options.RunFolder,
    what: Annotated[
        str,
        typer.Argument(
            metavar="WHAT",
            help="A table, such as counts, msd, rdf, positions, bonds, states or clusters; "
            "or springsalad, for a folder in that solver's layout.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A CSV file; or .png, .pdf or .svg for a plot."
        ),
    ] = None,
) -> None:
    """Print a table of results as CSV."""
    result = jostle.open(run)
    if result.status != "finished":
        say(f"warning: this run is incomplete ({result.status}); these are its samples so far.")
    if output is not None and output.suffix.lower() in PICTURES:
        from jostle.results.plots import panels, save_figure

        figure, (ax,) = panels(1)
        result.plot(what, ax)
        save_figure(figure, output)
    else:
        result.export(what, output or sys.stdout)
