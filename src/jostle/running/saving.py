"""Writing a model to a file."""

import os
from pathlib import Path

from jostle.errors import InputError, suggest
from jostle.formats.model_file import as_toml, mesh_files, store_meshes
from jostle.model.mesh_file import MeshFile
from jostle.model.model import Model
from jostle.results import folder
from jostle.results.clearing import set_aside
from jostle.results.output import refusing_unwritable, require_suffix, writing_text


def save(model: Model, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a model to a file.

    Args:
        model: the `Model`.
        path: the file, which is replaced if it exists.
        format: "toml", or "sbml" for the well-mixed network. By default SBML for .xml and .sbml.
    """
    path = Path(path)
    text = as_text(model, format or format_of(path), path)
    # This may edit the model of an unfinished run, as an editor may, and `resume` notices that.
    # The original is kept, so that the change can be undone.
    is_of_run = path.name == folder.MODEL and folder.holds_run(path.parent)
    if is_of_run and folder.read_manifest(path.parent).get("status") != "finished":
        set_aside(path, text)
    write_model(text, path)


def format_of(path: Path) -> str:
    require_suffix(path, "a model", (".toml", ".xml", ".sbml", ".txt"))
    return "sbml" if path.suffix.lower() in (".xml", ".sbml") else "toml"


def as_text(model: Model, format: str, path: Path | None = None) -> str:
    """For a file at `path`, beside which any mesh is copied that it would not find otherwise."""
    if format == "toml" and path is not None:
        kept = [name for name, file in mesh_files(model).items() if _finds(path.parent, file)]
        if len(kept) < len(mesh_files(model)):
            with refusing_unwritable(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                store_meshes(model, path.parent, kept)
        return as_toml(model, kept)
    if format == "toml":
        return as_toml(model, None)
    if format != "sbml":
        raise InputError(f"there is no format '{format}'. {suggest(format, ('toml', 'sbml'))}")
    from jostle.export.sbml import as_sbml

    return as_sbml(model)


def _finds(folder: Path, file: MeshFile) -> bool:
    try:
        return MeshFile.read(str(file), folder).digest == file.digest
    except ValueError:
        return False


def write_model(text: str, path: Path) -> None:
    with writing_text(path, is_model=True) as file:
        file.write(text)
