"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jostle.errors import InputError
from jostle.formats.values import typed_value


def _quantity(text: str) -> Any:
    return typer.Option(metavar="Q", help=f"{text}, such as '10 ns'. Overrides the model's.")


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Method = Annotated[str | None, typer.Option(metavar="M", help="The method. Overrides the model's.")]
Step = Annotated[str | None, _quantity("The time step")]
Duration = Annotated[str | None, _quantity("The simulated time")]
Sample = Annotated[str | None, _quantity("The time between samples")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override any value, such as species.A.count=500."
    ),
]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Drawn and recorded if omitted.")]
Replicates = Annotated[int | None, typer.Option(metavar="N", help="Independent repeats.")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Replicates that run at once. By default, one a core."),
]
Threads = Annotated[
    int, typer.Option(metavar="N", help="The most threads that one replicate may use.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
]
CheckpointEvery = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Between checkpoints. By default 300.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]


def parse_changes(settings: list[str] | None) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {setting}: expected KEY=VALUE, as in species.A.count=500")
        if key in changes:
            raise InputError(f"--set {key}: is given twice; give it once")
        changes[key] = typed_value(text)
    return changes
