"""Commands that run a model."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import app, say
from jostle.cli.options import ENSEMBLE, MACHINE, OUTPUT, SETTINGS, sharing
from jostle.errors import InputError
from jostle.formats.values import listed_values


@contextlib.contextmanager
def _interruptible(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"Interrupted. Any samples so far are in {folder}; `jostle resume` goes on from there.")
        raise typer.Exit(130) from None


@app.command()
@sharing("method", *SETTINGS, *ENSEMBLE, "origin", "at", "from_replicate", *MACHINE, *OUTPUT)
def run(
    model: options.ModelFile,
    output: Annotated[Path, options.output("RUN", "The run folder to make.")],
    origin: Annotated[
        Path | None, typer.Option("--from", metavar="RUN", help="Start from a sample of this run.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="Q", help="The time of that sample. By default the last.")
    ] = None,
    from_replicate: Annotated[int, typer.Option(metavar="N", help="And its replicate.")] = 0,
    **shared: Any,
) -> None:
    """Run a model, and store its results in a folder."""
    if origin is None and (at or from_replicate):
        raise InputError("--at and --from-replicate choose a sample of --from, which is missing")
    if origin is not None:
        shared["changes"] = jostle.open(origin).frame(at, from_replicate) | shared["changes"]
    started = time.monotonic()
    with _interruptible(output):
        result = jostle.run(model, output, **shared)
    if not shared["quiet"]:
        say(
            f"Finished in {time.monotonic() - started:.1f} s with seed {result.seed}. "
            f"{output} holds: {', '.join(result.tables)}."
        )


@app.command()
@sharing("workers", *MACHINE, "restart", "quiet")
def resume(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run or a sweep.")],
    duration: Annotated[
        str | None, typer.Option(metavar="Q", help="Extend it to this time, counted from 0.")
    ] = None,
    restart: Annotated[
        bool,
        typer.Option(
            "--restart",
            help="If another build of Jostle made the checkpoints, run their replicates anew.",
        ),
    ] = False,
    **shared: Any,
) -> None:
    """Finish a run or a sweep that was stopped, or make it longer."""
    with _interruptible(run):
        jostle.resume(run, duration=duration, restart=restart, **shared)
    if not shared["quiet"]:
        say(f"{run} is finished.")


@app.command()
@sharing("method", *SETTINGS, *ENSEMBLE, *MACHINE, *OUTPUT)
def sweep(
    model: options.ModelFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="Values such as '1,2,5 /s', a range such as 'log:0.1:10:5 /s' or 'lin:0:100:6', "
            "or in place of it all a CSV file of parameter sets. Repeat it for a grid.",
        ),
    ],
    output: Annotated[
        Path | None, options.output("FOLDER", "The folder to make. By default MODEL_sweep.")
    ] = None,
    summary: Annotated[
        str, typer.Option(metavar="WHAT", help="The table to print and plot, such as formulas.")
    ] = "counts",
    **shared: Any,
) -> None:
    """Run a model over a grid of parameters, and print the final counts with their errors."""
    from jostle.results.folder import SWEEP_PLOT
    from jostle.running.sweep import point_path

    output, (grid, sets) = output or Path(f"{model.stem}_sweep"), _parse_variations(vary)
    with _interruptible(output):
        result = jostle.sweep(model, grid, output, sets=sets, summary=summary, **shared)
    result.export(summary, sys.stdout, final=True)
    if not shared["quiet"]:
        seed = jostle.open(point_path(output, 0)).seed
        say(f"The plot is {output / SWEEP_PLOT}. The seed was {seed}.")


def _parse_variations(variations: list[str]) -> tuple[dict[str, Any], Path | None]:
    grid: dict[str, Any] = {}
    files = []
    for variation in variations:
        key, equals, text = (part.strip() for part in variation.partition("="))
        if not equals and Path(variation).exists():
            files.append(Path(variation))
        elif not (key and text):
            raise InputError(
                f"--vary {variation}: expected KEY=VALUES, as in species.A.count=10,20,50, or a "
                "CSV file that exists"
            )
        elif key in grid:
            raise InputError(f"--vary {key}: is given twice; list all of its values at once")
        else:
            grid[key] = listed_values(key, text)
    if len(files) > 1:
        raise InputError("--vary: takes one file of parameter sets; join their rows or columns")
    return grid, files[0] if files else None
