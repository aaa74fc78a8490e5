"""Checkpoint files: ZIP archives, for their checksums. docs/clusters.md describes them.

Each holds a replicate twice: exactly, for the build that wrote it, and as a snapshot for any other.
"""

import contextlib
import functools
import hashlib
import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jostle.engine.base import Method
from jostle.errors import InputError
from jostle.files import patiently, replacing
from jostle.results import folder
from jostle.results.seal import DamagedError
from jostle.running.migration import migrate
from jostle.running.state import State
from jostle.schema.snapshot import Snapshot

SUFFIX = ".zip"
SNAPSHOT_FORMAT = 1
_INDEX, _SNAPSHOT, _ARRAYS = "state.json", "snapshot.json", "snapshot/"
# All else counts, so that a new module cannot be forgotten.
_WITHOUT_EFFECT = "cli", "examples", "export", "validation", "views", "_version.py"


class Checkpoint(NamedTuple):
    """One replicate, between two steps of its sampler.

    As read from a file, it has either a state with nodes or a snapshot.
    """

    replicate: int
    parts: int  # how many files its samples so far have filled
    samples: int
    state: State
    snapshot: Snapshot | None = None
    # What is left of a step that the first release had half done; see `migration`.
    unmoved: float = 0.0
    events: tuple[np.ndarray, np.ndarray] | None = None
    caveat: str = ""
    agenda: dict[str, Any] | None = None  # of a model with actions or formulas


@functools.cache
def code_digest() -> str:
    """A hash of all source that can affect results."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("[!.]*.py")):
        if name.partition("/")[0] not in _WITHOUT_EFFECT:
            digest.update(f"{name}\0".encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def checkpoint_path(run: Path, replicate: int, number: int) -> Path:
    return folder.numbered(run / folder.CHECKPOINTS, replicate, number, SUFFIX)


def write_checkpoint(
    path: Path, run_id: str, checkpoint: Checkpoint, method: Method, *, sync: bool
) -> None:
    replicate, parts, samples, (nodes, blocks), snapshot, *_ = checkpoint
    assert snapshot is not None
    index: dict[str, Any] = {"run": run_id, "code": code_digest(), "dt": method.dt}
    index |= {
        "replicate": replicate,
        "parts": parts,
        "samples": samples,
        "state": nodes,
        "blocks": len(blocks),
        "agenda": checkpoint.agenda,
    }
    stored = snapshot._replace(memory=None)._asdict()
    fields = {name: value for name, value in stored.items() if value is not None}
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in fields.items() if name not in arrays}
    plain |= {"format": SNAPSHOT_FORMAT, "names": method.names, "arrays": [*arrays]}
    path.parent.mkdir(exist_ok=True)
    with (
        replacing(path, sync=sync) as draft,
        draft.open("wb") as file,
        zipfile.ZipFile(file, "w") as archive,
    ):
        archive.writestr(_INDEX, json.dumps(index))
        for number, block in enumerate(blocks):
            with archive.open(str(number), "w", force_zip64=True) as member:
                member.write(block.data)
        archive.writestr(_SNAPSHOT, json.dumps(plain))
        for name, array in arrays.items():
            with archive.open(f"{_ARRAYS}{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.ascontiguousarray(array), allow_pickle=False)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with patiently(lambda: zipfile.ZipFile(path)) as archive:
            yield archive
    except (MemoryError, PermissionError, InputError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise DamagedError(f"{path}: is damaged ({error})") from None


def is_of_this_build(path: Path) -> bool:
    with contextlib.suppress(DamagedError), _opened(path) as archive:
        return bool(json.loads(archive.read(_INDEX))["code"] == code_digest())
    return False


def read_checkpoint(
    path: Path, manifest: dict[str, Any], replicate: int, method: Method
) -> Checkpoint:
    """Raises DamagedError unless it is whole and of this replicate.

    Any other InputError means that it is sound, but of no use to this build.
    """
    with _opened(path) as archive:
        index = json.loads(archive.read(_INDEX))
        if (index["run"], index["replicate"]) != (manifest.get("id"), replicate):
            raise DamagedError(f"{path}: is from another run or replicate")
        checkpoint = Checkpoint(replicate, index["parts"], index["samples"], State([], []))
        checkpoint = checkpoint._replace(agenda=index.get("agenda"))
        is_exact = (index["code"], index.get("dt")) == (code_digest(), method.dt)
        if not is_exact and ("dt" in index or _SNAPSHOT in archive.namelist()):
            return checkpoint._replace(snapshot=_read_snapshot(path, archive, method))
        blocks = (archive.read(str(number)) for number in range(index["blocks"]))
        state = State(index["state"], [np.frombuffer(block, np.uint8) for block in blocks])
    if is_exact:
        return checkpoint._replace(state=state)
    # Only the build that began a run can have written one without a snapshot.
    dt = [*manifest.get("earlier_builds", ()), manifest][0]["dt"]
    sampled = float(method.schedule.times(max(checkpoint.samples - 1, 0), 1)[0])
    try:
        return checkpoint._replace(**migrate(state, method.model, dt, sampled)._asdict())
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is of a build that this one cannot read ({error!r})") from None


def _read_snapshot(path: Path, archive: zipfile.ZipFile, method: Method) -> Snapshot:
    fields = json.loads(archive.read(_SNAPSHOT))
    if fields.pop("format") > SNAPSHOT_FORMAT:
        raise InputError(f"{path}: is of a later version of Jostle than this one")
    if fields.pop("names") != list(method.names):
        raise InputError(f"{path}: has other kinds of particle than this build makes of the model")
    for name in fields.pop("arrays"):
        # Read to its end, which is when the checksum is tested.
        raw = archive.read(f"{_ARRAYS}{name}.npy")
        fields[name] = np.load(io.BytesIO(raw), allow_pickle=False)
    return Snapshot(**{name: fields[name] for name in Snapshot._fields if name in fields})
