"""Commands that show the results of a run."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import PICTURES, app, say
from jostle.errors import InputError

_OTHER_PICTURES = ".jpg", ".jpeg", ".tif", ".tiff", ".eps", ".gif", ".webp", ".bmp"
Replicate = Annotated[
    int | None, typer.Option(metavar="N", help="The replicate whose particles are shown.")
]


def _open(run: Path) -> "jostle.Result":
    result = jostle.open(run)
    if result.status != "finished":
        say(f"warning: this run is incomplete ({result.status}); these are its samples so far.")
    return result


def _export_sweep(
    sweep: "jostle.Sweep", what: str, output: Path | None, is_picture: bool, is_narrowed: object
) -> None:
    from jostle.results.plots import save_figure

    if is_narrowed:
        raise InputError("--replicate and --at: a sweep gives means; export the run of one point")
    if output is not None and is_picture:
        save_figure(sweep.plot(what), output)
    else:
        sweep.export(what, output or sys.stdout)


@app.command()
def export(
    run: options.RunFolder,
    what: Annotated[
        str,
        typer.Argument(
            metavar="WHAT",
            help="A table, such as counts, msd, diffusion, rdf, tracks, dwell or clusters. Or, "
            "with -o: gsd, xyz, simularium, snapshot, kymograph, movie, or springsalad or "
            "smoldyn for a folder in that program's layout.",
        ),
    ],
    output: Annotated[
        Path | None, options.output("FILE", "For a table: CSV, or .png, .pdf or .svg.")
    ] = None,
    replicate: Replicate = None,
    at: Annotated[
        str | None, typer.Option(metavar="Q", help="The time of a snapshot; the last if omitted.")
    ] = None,
) -> None:
    """Print a table of results as CSV, or write a plot, a picture or a trajectory."""
    from jostle.results.folder import is_sweep
    from jostle.results.output import require_suffix

    is_picture = output is not None and output.suffix.lower() in PICTURES
    if is_sweep(run):
        _export_sweep(jostle.Sweep(run), what, output, is_picture, replicate is not None or at)
        return
    result = _open(run)
    if at is not None and what != "snapshot":
        raise InputError("--at: only a snapshot takes a time")
    if what in ("snapshot", "distribution", "kymograph") and not is_picture:
        raise InputError(f"{what} is a picture; give -o a name that ends in .png, .pdf or .svg")
    if what == "movie":
        if output is None:
            raise InputError("a movie needs the name of a file, as in -o run.gif")
        result.movie(output, replicate=replicate or 0)
    elif output is not None and is_picture:
        from jostle.results.plots import panels, save_figure

        figure, (ax,) = panels(1)
        if what == "snapshot":
            figure.set_size_inches(8, 6)
            result.snapshot(at, ax, replicate=replicate or 0)
        elif replicate is not None:
            raise InputError("--replicate: a plot shows the mean over all of them")
        else:
            result.plot(what, ax)
        save_figure(figure, output)
    else:
        if output is not None and output.suffix.lower() in _OTHER_PICTURES:
            require_suffix(output, "a plot", PICTURES)
        result.export(what, output or sys.stdout, replicate=replicate)


@app.command()
def report(
    run: options.RunFolder,
    output: Annotated[Path | None, options.output("FILE", "RUN/report.html if omitted.")] = None,
    replicate: Replicate = None,
) -> None:
    """Write one HTML file that shows a run, and works offline."""
    path = output or run / "report.html"
    _open(run).report(path, replicate=replicate)
    say(f"The report is in {path}.")
