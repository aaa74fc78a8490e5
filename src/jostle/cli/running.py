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
def run(
    model: options.ModelFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="RUN", help="The run folder to make.")
    ],
    method: options.Method = None,
    dt: options.Step = None,
    duration: options.Duration = None,
    sample: options.Sample = None,
    settings: options.Changes = None,
    seed: options.Seed = None,
    replicates: options.Replicates = None,
    workers: options.Workers = None,
    origin: Annotated[
        Path | None, typer.Option("--from", metavar="RUN", help="Start from a sample of this run.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="Q", help="The time of that sample. By default the last.")
    ] = None,
    from_replicate: Annotated[int, typer.Option(metavar="N", help="And its replicate.")] = 0,
    threads: options.Threads = 1,
    scheduler: options.Scheduler = None,
    checkpoint_every: options.CheckpointEvery = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a model, and store its results in a folder."""
    if origin is None and (at or from_replicate):
        raise InputError("--at and --from-replicate choose a sample of --from, which is missing")
    changes = options.parse_changes(settings)
    if origin is not None:
        changes = jostle.open(origin).frame(at, from_replicate) | changes
    started = time.monotonic()
    with _interruptible(output):
        result = jostle.run(
            model,
            output,
            method=method,
            dt=dt,
            duration=duration,
            sample=sample,
            seed=seed,
            replicates=replicates,
            changes=changes,
            workers=workers,
            threads=threads,
            scheduler=scheduler,
            checkpoint_every=checkpoint_every,
            overwrite=overwrite,
            quiet=quiet,
        )
    if not quiet:
        say(
            f"Finished in {time.monotonic() - started:.1f} s with seed {result.seed}. "
            f"{output} holds: {', '.join(result.tables)}."
        )


@app.command()
def resume(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run or a sweep.")],
    duration: Annotated[
        str | None, typer.Option(metavar="Q", help="Extend it to this time, counted from 0.")
    ] = None,
    workers: options.Workers = None,
    threads: options.Threads = 1,
    scheduler: options.Scheduler = None,
    checkpoint_every: options.CheckpointEvery = None,
    restart: Annotated[
        bool,
        typer.Option(
            "--restart",
            help="If another build of Jostle made the checkpoints, run their replicates anew.",
        ),
    ] = False,
    quiet: options.Quiet = False,
) -> None:
    """Finish a run or a sweep that was stopped, or make it longer."""
    with _interruptible(run):
        jostle.resume(
            run,
            duration=duration,
            workers=workers,
            threads=threads,
            scheduler=scheduler,
            checkpoint_every=checkpoint_every,
            restart=restart,
            quiet=quiet,
        )
    if not quiet:
        say(f"{run} is finished.")


@app.command()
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
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="The folder to make. By default MODEL_sweep."
        ),
    ] = None,
    method: options.Method = None,
    dt: options.Step = None,
    duration: options.Duration = None,
    sample: options.Sample = None,
    settings: options.Changes = None,
    seed: options.Seed = None,
    replicates: options.Replicates = None,
    workers: options.Workers = None,
    threads: options.Threads = 1,
    scheduler: options.Scheduler = None,
    checkpoint_every: options.CheckpointEvery = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a model over a grid of parameters, and print the final counts with their errors."""
    from jostle.results.folder import SWEEP_PLOT
    from jostle.running.sweep import point_path

    output, (grid, sets) = output or Path(f"{model.stem}_sweep"), _parse_variations(vary)
    with _interruptible(output):
        result = jostle.sweep(
            model,
            grid,
            output,
            sets=sets,
            method=method,
            dt=dt,
            duration=duration,
            sample=sample,
            seed=seed,
            replicates=replicates,
            changes=options.parse_changes(settings),
            workers=workers,
            threads=threads,
            scheduler=scheduler,
            checkpoint_every=checkpoint_every,
            overwrite=overwrite,
            quiet=quiet,
        )
    result.export("counts", sys.stdout, final=True)
    if not quiet:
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
