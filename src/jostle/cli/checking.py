"""Commands that help to choose a method and its settings."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import PICTURES, app, say
from jostle.cli.options import ENSEMBLE, OUTPUT, SETTINGS, sharing
from jostle.errors import InputError

if TYPE_CHECKING:
    from jostle.running.variants import Variants


def _output(command: str) -> Any:
    return options.output(
        "PATH",
        "The plot (.png, .pdf or .svg), or a folder for it, the table and the runs. "
        f"By default MODEL_{command}.png, here.",
    )


@app.command()
@sharing("method", *SETTINGS)
def check(model: options.ModelFile, **shared: Any) -> None:
    """Show what a method would do with a model, without running it."""
    print(jostle.check(model, **shared))


@app.command()
@sharing(*SETTINGS, *ENSEMBLE, *OUTPUT)
def compare(
    model: options.ModelFile,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="M,M,...", help="By default ode,ssa,doi,soft; for molecules, ssa and their own."
        ),
    ] = None,
    output: Annotated[Path | None, _output("compare")] = None,
    **shared: Any,
) -> None:
    """Run a model under several methods, to see whether space or structure matters."""
    _report("compare", jostle.compare, model, output, methods=methods, **shared)


@app.command()
@sharing("method", *SETTINGS, *ENSEMBLE, *OUTPUT)
def converge(
    model: options.ModelFile,
    output: Annotated[Path | None, _output("converge")] = None,
    **shared: Any,
) -> None:
    """Rerun a model with a finer step and shorter distances, to see whether the answer moves."""
    _report("converge", jostle.converge, model, output, **shared)


def _report(
    command: str, run: Callable[..., "Variants"], model: Path, output: Path | None, **arguments: Any
) -> None:
    """Run the variants of a model, print what they show, and write the plot and the table."""
    from jostle.results.csv_file import write_csv
    from jostle.results.output import require_figure_or_folder
    from jostle.results.plots import save_figure

    output = output or Path(f"{model.stem}_{command}.png")
    folder = None if output.suffix.lower() in PICTURES else output
    if folder is None and not output.parent.is_dir():
        raise InputError(f"{output}: cannot be written, as {output.parent} is not a folder")
    require_figure_or_folder(output, command)
    found = run(model, output=folder, **arguments)
    print(found)
    if folder is not None:
        write_csv([found.table], folder / f"{command}.csv")
        output = folder / f"{command}.png"
    save_figure(found.plot(), output)
    if not arguments["quiet"]:
        say(f"The plot is {output}. The seed was {found.results[found.reference].seed}.")
