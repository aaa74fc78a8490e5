"""The subcommands. Each is a thin layer over the Python interface."""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

import jostle
from jostle.cli import options
from jostle.errors import InputError
from jostle.examples import example_path

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PICTURES = (".png", ".pdf", ".svg")


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jostle {jostle.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate reacting, diffusing molecules in crowded cells."""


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
        _say("notice: every method runs a replicate on one thread; --workers runs several at once.")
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
        _say(f"Interrupted. Any samples so far are in {output}.")
        raise typer.Exit(130) from None
    if not quiet:
        _say(
            f"Finished in {time.monotonic() - started:.1f} s with seed {result.seed}. "
            f"{output} holds: {', '.join(result.tables)}."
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
        _say(f"warning: this run is incomplete ({result.status}); these are its samples so far.")
    if output is not None and output.suffix.lower() in _PICTURES:
        from jostle.results.plots import panels, save_figure

        figure, (ax,) = panels(1)
        result.plot(what, ax)
        save_figure(figure, output)
    else:
        result.export(what, output or sys.stdout)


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
    workers: options.Workers = 1,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a model under several methods, to see whether space matters."""
    from jostle.formats.csv_file import write_csv
    from jostle.results.plots import save_figure

    output = output or Path(f"{model.stem}_compare.png")
    folder = None if output.suffix.lower() in _PICTURES else output
    if folder is None and not output.parent.is_dir():
        raise InputError(f"{output}: cannot be written, as {output.parent} is not a folder")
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
        _say(f"The plot is {output}. The seed was {comparison.results[comparison.reference].seed}.")


@app.command()
def convert(
    model: options.ModelFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="By default, stdout.")
    ] = None,
    settings: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a model of any format as Jostle's TOML."""
    from jostle.formats.model_file import as_toml

    text = as_toml(jostle.load(model, options.parse_changes(settings)))
    if output is None:
        print(text, end="")
    else:
        _write_files({output: text}, overwrite)


@app.command()
def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to print.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="PATH", help="A file or folder to copy into."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """List the example models, print one, or copy them."""
    paths = [example_path(one) for one in ([name] if name else jostle.example_names())]
    texts = {path: path.read_text(encoding="utf-8") for path in paths}
    if output is None:
        width = max(len(path.stem) for path in paths)
        for path, text in texts.items():
            summary = f"{path.stem:{width}}  {text.splitlines()[0].removeprefix('# ')}\n"
            print(text if name else summary, end="")
        return
    as_file = bool(name) and output.suffix == ".toml"
    targets = {output if as_file else output / path.name: text for path, text in texts.items()}
    _write_files(targets, overwrite)


def _write_files(targets: dict[Path, str], overwrite: bool) -> None:
    for target in targets:
        if target.exists() and not overwrite:
            raise InputError(f"{target}: exists; choose another name, or pass --overwrite")
    for target, text in targets.items():
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{target}: cannot be written: {error.strerror}") from None
        _say(f"Wrote {target}.")
