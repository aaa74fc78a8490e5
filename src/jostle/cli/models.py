"""Commands that write model files."""

from pathlib import Path
from typing import Annotated

import typer

import jostle
from jostle.cli import options
from jostle.cli.app import app, say
from jostle.errors import InputError
from jostle.examples import example_path


@app.command()
def convert(
    model: options.ModelFile,
    output: Annotated[Path | None, options.output("FILE", "By default, stdout.")] = None,
    format: Annotated[
        str | None,
        typer.Option(
            metavar="F", help="toml or sbml. By default sbml if FILE ends in .xml or .sbml."
        ),
    ] = None,
    settings: options.Changes = None,
    defines: options.Defines = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a model of any format as Jostle's TOML, or its well-mixed network as SBML."""
    from jostle.running.saving import as_text, format_of

    format = format or (format_of(output) if output else "toml")
    loaded = jostle.load(model, options.parse_changes(settings, defines))
    text = as_text(loaded, format, output)
    for remark in loaded._remarks:
        say(f"{remark.level}: {remark.text}")
    if format == "sbml":
        say("notice: SBML holds the network as method ode runs it, without space or [run].")
    if output is None:
        print(text, end="")
    else:
        _write_files({output: text}, overwrite)


@app.command()
def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to print.")
    ] = None,
    output: Annotated[Path | None, options.output("PATH", "A file or folder to copy into.")] = None,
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
        if name and _meshes_of(paths):
            say(f"notice: it needs its mesh; `jostle examples {name} -o FOLDER` copies both.")
        return
    from jostle.results.output import require_folder_name

    as_file = bool(name) and output.suffix.lower() == ".toml"
    if not as_file:
        require_folder_name(output, [".toml"] if name else [])
    targets = {output if as_file else output / path.name: text for path, text in texts.items()}
    home = output.parent if as_file else output
    targets |= {home / mesh.name: mesh.read_text(encoding="utf-8") for mesh in _meshes_of(paths)}
    _write_files(targets, overwrite)


def _meshes_of(examples: list[Path]) -> list[Path]:
    return [mesh for path in examples if (mesh := path.with_suffix(".off")).exists()]


def _write_files(targets: dict[Path, str], overwrite: bool) -> None:
    from jostle.results.output import refusing_unwritable, require_replaceable
    from jostle.running.saving import write_model

    for target in targets:
        require_replaceable(target, is_model=True)
        if target.exists() and not overwrite:
            raise InputError(f"{target}: exists; choose another name, or pass --overwrite")
    for target, text in targets.items():
        with refusing_unwritable(target):
            target.parent.mkdir(parents=True, exist_ok=True)
        write_model(text, target)
        say(f"Wrote {target}.")
