"""Writing the text of a model to a file."""

from pathlib import Path

from jostle.formats.output import require_suffix, writing_text
from jostle.results import folder
from jostle.results.clearing import set_aside


def require_model_suffix(path: Path) -> None:
    """For a name that is to choose the format."""
    require_suffix(path, "a model", (".toml", ".xml", ".sbml", ".txt"))


def write_model(text: str, path: Path) -> None:
    with writing_text(path, is_model=True) as file:
        file.write(text)


def save_text(text: str, path: Path, format: str | None) -> None:
    """As `jostle.save` does, which may edit the model of an unfinished run as an editor may.

    `resume` notices that. The original is kept, so that the change can be undone.
    """
    if format is None:
        require_model_suffix(path)
    is_of_run = path.name == folder.MODEL and folder.holds_run(path.parent)
    if is_of_run and folder.read_manifest(path.parent).get("status") != "finished":
        set_aside(path, text)
    write_model(text, path)
