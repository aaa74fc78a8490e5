"""The application that subcommands join. Each is a thin layer over the Python interface."""

import sys
from typing import Annotated

import typer

import jostle

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
PICTURES = (".png", ".pdf", ".svg")


def say(text: str) -> None:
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
