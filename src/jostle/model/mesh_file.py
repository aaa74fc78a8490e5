"""A file of triangles, which a model carries with it."""

import codecs
import hashlib
import io
import re
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any, Self

import numpy as np

SUFFIXES = (".obj", ".stl", ".ply", ".off")
FOLDER = "meshes"  # beside a model file that Jostle has written


class MeshFile(str):
    """A path as it was typed, with the content of the file."""

    data: bytes
    digest: str

    def __new__(cls, path: str, data: bytes) -> Self:
        made = super().__new__(cls, path)
        made.data, made.digest = data, hashlib.sha256(data).hexdigest()[:12]
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return MeshFile, (str(self), self.data)

    def __deepcopy__(self, _: object) -> Self:
        return self

    @classmethod
    def read(cls, path: str, folder: Path) -> Self:
        """Raises ValueError with the cause."""
        if PureWindowsPath(path).suffix.lower() not in SUFFIXES:
            raise ValueError(f"the name of a mesh must end in one of {', '.join(SUFFIXES)}")
        file = folder / Path(path).expanduser()
        if "\\" in path and not file.exists():
            file = folder / path.replace("\\", "/")
        try:
            if file.exists() and not file.is_file():
                raise ValueError(f"{file} is not a file")
            return cls(path, file.read_bytes())
        except OSError as error:
            raise ValueError(
                f"{file.absolute()} cannot be read: {error.strerror}. The path is relative to the "
                "model file, or without one to the working folder"
            ) from None

    @property
    def stored_path(self) -> str:
        """Where its copy goes. The name tells different files apart, on any file system."""
        name = PureWindowsPath(self)
        stem = re.sub(r"[^A-Za-z0-9_-]", "_", name.stem.removesuffix(f"-{self.digest}"))[:40]
        return f"{FOLDER}/{stem}-{self.digest}{name.suffix.lower()}"

    def triangles(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and faces as the file has them. Raises ValueError with the cause."""
        import trimesh

        kind = PureWindowsPath(self).suffix.lower()[1:]
        data = _plain(self.data, kind)
        try:
            with warnings.catch_warnings(action="ignore"):
                mesh: Any = trimesh.load(
                    io.BytesIO(data), kind, force="mesh", process=False, skip_materials=True
                )
            vertices, faces = np.array(mesh.vertices, float), np.array(mesh.faces, np.int64)
        except Exception as error:  # a parser of damaged files may raise anything
            raise ValueError(f"is damaged, or is no {kind.upper()} file ({error})") from None
        if faces.size == 0 or vertices.shape[1:] != (3,):
            raise ValueError(
                f"has no faces: it is cut short, only points, or no {kind.upper()} file"
            )
        if not (faces.min() >= 0 and faces.max() < len(vertices) and np.isfinite(vertices).all()):
            raise ValueError("is damaged: a face has a vertex that is missing, or is no number")
        if (promised := _promised_faces(data, kind)) > len(faces):
            raise ValueError(f"is cut short: it has {len(faces):,} of its {promised:,} faces")
        return vertices, faces


def _plain(data: bytes, kind: str) -> bytes:
    """Text as ASCII with plain line ends and blanks, however it was saved. Binary as it is."""
    is_stl = kind == "stl" and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    if is_stl or (kind == "ply" and b"format binary" in data[:200]):
        return data
    for encoding in ("utf-32", "utf-16"):
        if data.startswith(tuple("\ufeff".encode(f"{encoding}-{end}") for end in ("le", "be"))):
            data = data.decode(encoding, "replace").encode()
    if data[:200].count(0) > 90 and (kind != "stl" or b"s\0o\0l\0i\0d" in data[:40]):
        data = data.decode("utf-16-le" if data[0] else "utf-16-be", "replace").encode()
    data = re.sub(rb"\r+\n?", b"\n", data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0"))
    if not data.isascii():
        data = data.replace(b"\xc2\xa0", b" ").decode("ascii", "ignore").encode()
    data = data.replace(b"\t", b" ").strip() + b"\n"
    if kind != "stl" and any(mark in data for mark in (b" \n", b"\n ", b"\n\n", b"  ")):
        data = re.sub(rb" +", b" ", re.sub(rb" *\n\s*", b"\n", data))
    return data


def _promised_faces(data: bytes, kind: str) -> int:
    patterns = {"off": rb"OFF\s+(?:#.*\n)*\d+ (\d+)", "ply": rb"element face (\d+)"}
    found = re.search(patterns[kind], data[:10_000]) if kind in patterns else None
    return int(found[1]) if found else 0
