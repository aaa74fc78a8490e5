"""Commands that run a model."""

import time
from pathlib import Path
from typing import Annotated

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import app, say
from jostle.errors import InputError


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
    workers: options.Workers = 1,
    origin: Annotated[
        Path | None, typer.Option("--from", metavar="RUN", help="Start from a sample of this run.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="Q", help="The time of that sample. By default the last.")
    ] = None,
    from_replicate: Annotated[int, typer.Option(metavar="N", help="And its replicate.")] = 0,
    threads: Annotated[
        int, typer.Option(metavar="N", min=1, help="The most threads that one replicate may use.")
    ] = 1,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a model, and store its results in a folder."""
    if threads > 1 and not quiet:
        say("notice: every method runs a replicate on one thread; --workers runs several at once.")
    if origin is None and (at or from_replicate):
        raise InputError("--at and --from-replicate choose a sample of --from, which is missing")
    changes = options.parse_changes(settings)
    if origin is not None:
        changes = jostle.open(origin).frame(at, from_replicate) | changes
    started = time.monotonic()
    try:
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
            overwrite=overwrite,
            quiet=quiet,
        )
    except KeyboardInterrupt:
        say(f"Interrupted. Any samples so far are in {output}.")
        raise typer.Exit(130) from None
    if not quiet:
        say(
            f"Finished in {time.monotonic() - started:.1f} s with seed {result.seed}. "
            f"{output} holds: {', '.join(result.tables)}."
        )
