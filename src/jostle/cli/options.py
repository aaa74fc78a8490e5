"""Arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jostle.errors import InputError
from jostle.formats.values import typed_value


def _quantity(text: str) -> Any:
    return typer.Option(metavar="Q", help=f"{text}, such as '10 ns'. Overrides the model's.")


def output(metavar: str, text: str) -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=text)


def _number(text: str) -> Any:
    return typer.Option(metavar="N", help=text)


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override any value, such as species.A.count=500."
    ),
]
Defines = Annotated[
    list[str] | None,
    typer.Option("--define", metavar="KEY=TEXT", help="Override a define of a Smoldyn file."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]


def _shared(
    method: Annotated[
        str | None, typer.Option(metavar="M", help="The method. Overrides the model's.")
    ] = None,
    dt: Annotated[str | None, _quantity("The time step")] = None,
    duration: Annotated[str | None, _quantity("The simulated time")] = None,
    sample: Annotated[str | None, _quantity("The time between samples")] = None,
    changes: Changes = None,
    defines: Defines = None,
    seed: Annotated[int | None, _number("Drawn and recorded if omitted.")] = None,
    replicates: Annotated[int | None, _number("Independent repeats.")] = None,
    workers: Annotated[
        int | None, _number("Replicates that run at once. By default, one a core.")
    ] = None,
    threads: Annotated[int, _number("The most threads that one replicate may use.")] = 1,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
    ] = None,
    checkpoint_every: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Between checkpoints. By default 300.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """The options that are arguments of `jostle.run`, under the same names. Defines are changes."""


SETTINGS = "dt", "duration", "sample", "changes", "defines"
ENSEMBLE = "seed", "replicates", "workers"
MACHINE = "threads", "scheduler", "checkpoint_every"
OUTPUT = "overwrite", "quiet"


def sharing(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these options of `_shared`, in its `**shared`, with `changes` parsed.

    Its help lists them in this order, after the rest. One of its own may be named to place it.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def parsing(**arguments: Any) -> None:
            if "changes" in arguments:
                arguments["changes"] = parse_changes(
                    arguments["changes"], arguments.pop("defines", None)
                )
            command(**arguments)

        own = inspect.signature(command).parameters
        known = {**inspect.signature(_shared).parameters, **own}
        order = [*(name for name in own if name not in (*names, "shared")), *names]
        parsing.__signature__ = inspect.Signature([known[name] for name in order])  # type: ignore[attr-defined]
        return parsing

    return decorate


def parse_changes(settings: list[str] | None, defines: list[str] | None = None) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {setting}: expected KEY=VALUE, as in species.A.count=500")
        if key in changes:
            raise InputError(f"--set {key}: is given twice; give it once")
        changes[key] = typed_value(text)
    for define in defines or ():
        key, _, text = (part.strip() for part in define.partition("="))
        if len(key.split()) != 1 or f"define.{key}" in changes:
            raise InputError(f"--define {define}: expected KEY=TEXT, once for each key")
        changes[f"define.{key}"] = text
    return changes
