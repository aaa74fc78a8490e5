"""Model files."""

import os
import textwrap
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from jostle.errors import InputError
from jostle.files import replacing
from jostle.formats.bngl.source import is_bngl
from jostle.formats.smoldyn.source import is_smoldyn
from jostle.formats.springsalad.reader import Reader, is_springsalad
from jostle.formats.text import TextFile
from jostle.formats.toml_syntax import parse_toml, toml_text
from jostle.model.bodies import attach_meshes
from jostle.model.mesh_file import MeshFile
from jostle.model.model import Model, changed
from jostle.model.remark import Remark

_DEFINE = "define."
ModelSource = Model | str | os.PathLike[str]


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Model:
    """Read a model file.

    Args:
        path: TOML, SBML, BNGL, or a file of SpringSaLaD or Smoldyn, told apart by content.
        changes: overrides by dotted key, applied before the values are checked. For a Smoldyn
            file, "define.KEY" gives the text of a define.
    """
    reader: Any = None
    remarks, changes = list[Remark](), dict(changes or {})
    keys = [key for key in changes if key.startswith(_DEFINE)]
    defines = {key.removeprefix(_DEFINE): str(changes.pop(key)) for key in keys}
    try:
        file = TextFile(Path(path))
        text = file.text
        if not text.strip():
            raise InputError("is empty")
        is_xml = text.lstrip().startswith("<")
        if is_smoldyn(text) and not (is_xml or is_bngl(text)):
            from jostle.formats.smoldyn.reader import SmoldynReader

            reader = SmoldynReader(Path(path), file, defines)
            tables, remarks = reader.tables, reader.remarks
        elif defines:
            raise InputError(f"{keys[0]}: only a Smoldyn file has defines; use --set")
        elif is_xml:
            from jostle.formats.sbml.reader import read_sbml

            tables, remarks = read_sbml(text, choose_duration="run.duration" not in changes)
        elif is_bngl(text):
            from jostle.formats.bngl.reader import read_bngl

            tables, remarks = read_bngl(text, changes)
        elif is_springsalad(text):
            reader = Reader(text)
            tables, remarks = reader.tables, reader.remarks
        else:
            tables = parse_toml(text)
        file.require_legible(tables)
        tables = attach_meshes(changed(tables, changes), Path(path).parent)
        return Model(**tables)._remarked(remarks, changes)
    except InputError as error:
        lines = str(error).split("\n")
        if reader:
            lines = [reader.locate(line, changes) for line in lines]
        raise InputError("\n".join(f"{path}: {line}" for line in lines)) from None


def resolve(source: ModelSource, changes: Mapping[str, Any] | None, **run: Any) -> Model:
    """A model or its file, with overrides by key and by name of a `[run]` setting."""
    changes = dict(changes or {})
    for name, value in run.items():
        if value is not None:
            if f"run.{name}" in changes:
                raise InputError(f"run.{name}: is overridden twice; give it once")
            changes[f"run.{name}"] = value
    if isinstance(source, Model):
        return source.replace(changes) if changes else source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a jostle.Model or a file's path, not {type(source).__name__}")
    return load(source, changes)


def mesh_files(model: Model) -> dict[str, MeshFile]:
    """By region."""
    regions = model._source.get("regions", {})
    return {name: entry["file"] for name, entry in regions.items() if "file" in entry}


def as_toml(model: Model, kept: Collection[str] | None = ()) -> str:
    """It names the copies that `store_meshes` makes, except for the regions whose path is `kept`.

    None keeps them all.
    """
    tables = model.to_dict()
    for name, file in mesh_files(model).items():
        is_kept = kept is None or name in kept
        tables["regions"][name]["file"] = str(file) if is_kept else file.stored_path
    lines = [line for one in model._assumptions for line in textwrap.wrap(one.text, 98)]
    return "".join(f"# {line}\n" for line in lines) + toml_text(tables)


def store_meshes(model: Model, folder: Path, kept: Collection[str] = ()) -> None:
    """Copy a model's meshes to where `as_toml` says that they are, for a file in `folder`."""
    for name, file in mesh_files(model).items():
        copy = folder / file.stored_path
        if name not in kept and not (copy.is_file() and copy.read_bytes() == file.data):
            copy.parent.mkdir(exist_ok=True)
            with replacing(copy, sync=True) as draft:
                draft.write_bytes(file.data)
