"""Commands that take no model: they regenerate published results, or build the kernels."""

from pathlib import Path
from typing import Annotated

import typer

from jostle.cli import options
from jostle.cli.app import app, say


@app.command("compile")
def compile_all() -> None:
    """Build all kernels ahead of time, for a cluster or a container."""
    from jostle.methods.compiling import compile_kernels

    for name in compile_kernels():
        say(f"Compiling {name}.")


@app.command()
def validate(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Cases or groups, such as morelli-3 or morelli."),
    ] = None,
    output: Annotated[Path, options.output("FOLDER", "For the plots and the table.")] = Path(
        "validation"
    ),
    level: Annotated[
        str, typer.Option(metavar="quick|full", help="full adds samples and the long cases.")
    ] = "quick",
    springsalad: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="SpringSaLaD's models and results, to compare with."),
    ] = None,
    smoldyn: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Smoldyn's models and examples, to compare with."),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the cases, and stop.")] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Cases at a time. By default one for each core.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Regenerate the papers' figures, and compare them with the expected values."""
    from jostle.validation.cases import CASES, FOLDERS, select

    if listing:
        for case in select(names, level, with_folders=FOLDERS) if names else CASES:
            print(f"{case.name:19}{case.title}{' (long)' * case.long}")
        return
    from jostle.validation import suite

    table = suite.validate(
        names or (),
        output,
        level=level,
        springsalad=springsalad,
        smoldyn=smoldyn,
        workers=workers,
        overwrite=overwrite,
        quiet=quiet,
    )
    for name, rows in table.groupby("case", sort=False):
        failed = rows[~rows.passed]
        print(f"{name:19}{'FAILED' if len(failed) else 'passed'}, {len(rows)} comparisons")
        for row in failed.itertuples():
            print(
                f"  {row.verdict}: {row.quantity}: {row.measured:.4g}, expected {row.expected:.4g}"
            )
    if not quiet:
        say(f"The plots and {suite.TABLE} are in {output}.")
    if not table.passed.all():
        raise typer.Exit(1)
