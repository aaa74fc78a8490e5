"""The example models. Each file opens with a comment that says what it shows."""

from pathlib import Path
from typing import TYPE_CHECKING

from jostle.errors import InputError, suggest

if TYPE_CHECKING:
    from jostle.model.model import Model

_FOLDER = Path(__file__).parent


def example_names() -> tuple[str, ...]:
    """The names of the example models."""
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.toml")))


def example_path(name: str) -> Path:
    name = name.removesuffix(".toml")
    if name not in example_names():
        raise InputError(f"there is no example '{name}'. {suggest(name, example_names())}")
    return _FOLDER / f"{name}.toml"


def example(name: str) -> "Model":
    """The example model of this `name`, which is one of `example_names()`."""
    from jostle.formats.model_file import load

    return load(example_path(name))
