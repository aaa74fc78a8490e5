"""Commands that help to choose a method and its settings."""

from pathlib import Path
from typing import Annotated

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import PICTURES, app, say
from jostle.errors import InputError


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
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="The plot (.png, .pdf or .svg), or a folder for it, the table and the runs. "
            "By default MODEL_compare.png, here.",
        ),
    ] = None,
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
    from jostle.formats.csv_file import write_csv
    from jostle.formats.output import require_figure_or_folder
    from jostle.results.plots import save_figure

    output = output or Path(f"{model.stem}_compare.png")
    folder = None if output.suffix.lower() in PICTURES else output
    if folder is None and not output.parent.is_dir():
        raise InputError(f"{output}: cannot be written, as {output.parent} is not a folder")
    require_figure_or_folder(output, "compare")
    comparison = jostle.compare(
        model,
        methods,
        folder,
        dt=dt,
        duration=duration,
        sample=sample,
        seed=seed,
        replicates=replicates,
        changes=options.parse_changes(settings),
        workers=workers,
        overwrite=overwrite,
        quiet=quiet,
    )
    print(comparison)
    if folder is not None:
        write_csv([comparison.table], folder / "compare.csv")
        output = folder / "compare.png"
    save_figure(comparison.plot(), output)
    if not quiet:
        say(f"The plot is {output}. The seed was {comparison.results[comparison.reference].seed}.")
