"""Commands that help to choose a method and its settings."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import PICTURES, app, say
from jostle.errors import InputError

if TYPE_CHECKING:
    from jostle.running.variants import Variants


def _output(command: str) -> Any:
    return typer.Option(
        "--output",
        "-o",
        metavar="PATH",
        help="The plot (.png, .pdf or .svg), or a folder for it, the table and the runs. "
        f"By default MODEL_{command}.png, here.",
    )


@app.command()
def check(
    model: options.ModelFile,
    method: options.Method = None,
    dt: options.Step = None,
    duration: options.Duration = None,
    sample: options.Sample = None,
    settings: options.Changes = None,
) -> None:
    """Show what a method would do with a model, without running it."""
    changes = options.parse_changes(settings)
    print(
        jostle.check(model, method=method, dt=dt, duration=duration, sample=sample, changes=changes)
    )


@app.command()
def compare(
    model: options.ModelFile,
    methods: Annotated[str, typer.Option(metavar="M,M,...")] = "ode,ssa,doi,soft",
    output: Annotated[Path | None, _output("compare")] = None,
    dt: options.Step = None,
    duration: options.Duration = None,
    sample: options.Sample = None,
    settings: options.Changes = None,
    seed: options.Seed = None,
    replicates: options.Replicates = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a model under several methods, to see whether space matters."""
    _report(
        "compare",
        jostle.compare,
        model,
        output,
        quiet,
        methods=methods,
        dt=dt,
        duration=duration,
        sample=sample,
        seed=seed,
        replicates=replicates,
        changes=options.parse_changes(settings),
        workers=workers,
        overwrite=overwrite,
    )


@app.command()
def converge(
    model: options.ModelFile,
    output: Annotated[Path | None, _output("converge")] = None,
    method: options.Method = None,
    dt: options.Step = None,
    duration: options.Duration = None,
    sample: options.Sample = None,
    settings: options.Changes = None,
    seed: options.Seed = None,
    replicates: options.Replicates = None,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Rerun a model with a finer step and shorter distances, to see whether the answer moves."""
    _report(
        "converge",
        jostle.converge,
        model,
        output,
        quiet,
        method=method,
        dt=dt,
        duration=duration,
        sample=sample,
        seed=seed,
        replicates=replicates,
        changes=options.parse_changes(settings),
        workers=workers,
        overwrite=overwrite,
    )


def _report(
    command: str,
    run: Callable[..., "Variants"],
    model: Path,
    output: Path | None,
    quiet: bool,
    **arguments: Any,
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
    found = run(model, output=folder, quiet=quiet, **arguments)
    print(found)
    if folder is not None:
        write_csv([found.table], folder / f"{command}.csv")
        output = folder / f"{command}.png"
    save_figure(found.plot(), output)
    if not quiet:
        say(f"The plot is {output}. The seed was {found.results[found.reference].seed}.")
