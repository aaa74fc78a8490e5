"""Writing a model to a file."""

import os
from pathlib import Path

from jostle.errors import InputError, suggest
from jostle.formats.model_file import as_toml
from jostle.model.model import Model
from jostle.results import folder
from jostle.results.clearing import set_aside
from jostle.results.output import require_suffix, writing_text


def save(model: Model, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a model to a file.

    Args:
        model: the `Model`.
        path: the file, which is replaced if it exists.
        format: "toml", or "sbml" for the well-mixed network. By default SBML for .xml and .sbml.
    """
    path = Path(path)
    text = as_text(model, format or format_of(path))
    # This may edit the model of an unfinished run, as an editor may, and `resume` notices that.
    # The original is kept, so that the change can be undone.
    is_of_run = path.name == folder.MODEL and folder.holds_run(path.parent)
    if is_of_run and folder.read_manifest(path.parent).get("status") != "finished":
        set_aside(path, text)
    write_model(text, path)


def format_of(path: Path) -> str:
    require_suffix(path, "a model", (".toml", ".xml", ".sbml", ".txt"))
    return "sbml" if path.suffix.lower() in (".xml", ".sbml") else "toml"


def as_text(model: Model, format: str) -> str:
    if format == "toml":
        return as_toml(model)
    if format != "sbml":
        raise InputError(f"there is no format '{format}'. {suggest(format, ('toml', 'sbml'))}")
    from jostle.export.sbml import as_sbml

    return as_sbml(model)


def write_model(text: str, path: Path) -> None:
    with writing_text(path, is_model=True) as file:
        file.write(text)
