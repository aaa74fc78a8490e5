"""The checksum of a part. It is in the user block, which comes first and which HDF5 ignores.

So a part is checked before HDF5 sees it, which may crash on a damaged file, or miss a table.
"""

import zlib
from pathlib import Path
from typing import BinaryIO

from jostle.errors import InputError
from jostle.files import patiently

BYTES = 512
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARK = "jostle-part"
_CHUNK = 1 << 20


class DamagedError(InputError):
    """A file of a run is lost, as opposed to out of reach for now."""


def _seal(file: BinaryIO, run_id: str, name: str) -> bytes:
    label = f"{_MARK} {run_id} {name}".encode()
    checksum = zlib.crc32(label)
    file.seek(BYTES)
    while chunk := file.read(_CHUNK):
        checksum = zlib.crc32(chunk, checksum)
    return (label + f" {checksum:08x}\n".encode()).ljust(BYTES, b"\0")


def write_seal(file: BinaryIO, run_id: str | None, name: str) -> None:
    seal = _seal(file, run_id or "-", name)
    file.seek(0)
    file.write(seal)


def require_intact(path: Path, run_id: str | None) -> None:
    """Refuse a part that is not as it was written, under this name and for this run."""
    try:
        with patiently(lambda: path.open("rb")) as file:
            seal = file.read(BYTES)
            if seal.startswith(_HDF5):  # written before parts had checksums
                return
            _, owner, name, *_ = [*seal.decode("ascii", "replace").split(" "), "", ""]
            is_intact = seal == _seal(file, owner, name)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not is_intact:
        raise DamagedError(f"{path}: is damaged (its checksum does not match)")
    if name != path.name or (run_id and owner not in ("-", run_id)):
        raise DamagedError(f"{path}: is damaged (it is from another run, or was renamed)")
