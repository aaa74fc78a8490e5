"""Checkpoint files: ZIP archives, for their checksums, of one JSON text and blocks of bytes."""

import functools
import hashlib
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.results.folder import replacing
from jostle.running.state import State

SUFFIX = ".zip"
_INDEX = "state.json"
_DECISIVE = ("kernels", "methods", "model", "theory")


class Checkpoint(NamedTuple):
    """One replicate, between two steps of its sampler."""

    replicate: int
    parts: int  # how many files its samples so far have filled
    samples: int
    state: State


@functools.cache
def code_digest() -> str:
    """A hash of all source that gives a stored state its meaning."""
    here = Path(__file__).parent
    paths = [path for name in _DECISIVE for path in (here.parent / name).rglob("*.py")]
    digest = hashlib.sha256()
    for path in sorted([*paths, here / "state.py"], key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def write_checkpoint(path: Path, run_id: str, checkpoint: Checkpoint, *, sync: bool) -> None:
    nodes, blocks = checkpoint.state
    index = checkpoint._asdict() | {"state": nodes, "blocks": len(blocks)}
    path.parent.mkdir(exist_ok=True)
    with (
        replacing(path, sync=sync) as draft,
        draft.open("wb") as file,
        zipfile.ZipFile(file, "w") as archive,
    ):
        archive.writestr(_INDEX, json.dumps({"run": run_id, "code": code_digest(), **index}))
        for number, block in enumerate(blocks):
            with archive.open(str(number), "w", force_zip64=True) as member:
                member.write(block.data)


def read_checkpoint(path: Path, run_id: str, replicate: int) -> Checkpoint:
    """Raises InputError unless it is whole, of this replicate, and written by this code."""
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read(_INDEX))
            blocks = [
                np.frombuffer(archive.read(str(number)), np.uint8)
                for number in range(index["blocks"])
            ]
        origin = index["run"], index["replicate"], index["code"]
        state = State(index["state"], blocks)
        checkpoint = Checkpoint(replicate, index["parts"], index["samples"], state)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(f"{path}: is damaged ({error})") from None
    if origin != (run_id, replicate, code_digest()):
        raise InputError(f"{path}: is from another run, replicate or version of Jostle")
    return checkpoint
