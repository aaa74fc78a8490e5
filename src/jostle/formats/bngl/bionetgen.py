"""Runs BioNetGen's Perl program on a model, in a folder of its own."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from jostle.errors import InputError

MOST_SPECIES, MOST_REACTIONS = 5000, 50_000
_FOLDERS = {"win32": "bng-win", "darwin": "bng-mac"}
_ROUND = re.compile(r"Iteration\s+\d+:\s+(\d+) species\s+(\d+) rxns")


class TooLarge(InputError):
    """Its text says what the network has come to."""


def home() -> Path:
    """The package is not imported, since that sets up a command line of its own."""
    package = importlib.util.find_spec("bionetgen")
    folder = (
        Path(package.origin).parent / _FOLDERS.get(sys.platform, "bng-linux")
        if package and package.origin
        else None
    )
    if folder is None or not (folder / "BNG2.pl").is_file():
        raise InputError('BNGL needs BioNetGen; install it with: pip install "jostle[bngl]"')
    return folder


def written(model: str, action: str, suffix: str, patience: float) -> str:
    """The file that an action writes. `patience` is in seconds."""
    script, perl = home() / "BNG2.pl", shutil.which("perl")
    if perl is None:
        raise InputError(
            "BNGL needs Perl, which BioNetGen's reader is written in; there is no perl on the PATH"
        )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.bngl").write_text(f"{model}{action}\n", encoding="ascii")
        said = _run(
            [perl, str(script), "model.bngl"],
            folder,
            os.environ | {"BNGPATH": str(script.parent)},
            patience,
        )
        if "ABORT:" in said or not (output := Path(folder, f"model.{suffix}")).is_file():
            report = re.search(r"(?s)(?:ERROR|ABORT):(.*)", said)
            cause = " ".join((report[1] if report else said[-300:]).split())
            raise InputError(f"BioNetGen cannot read it: {cause[:400]}")
        return output.read_text(encoding="utf-8", errors="replace")


def _run(command: list[str], folder: str, variables: dict[str, str], patience: float) -> str:
    said, is_late = [], threading.Event()
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=folder,
        env=variables,
        text=True,
        errors="replace",
    ) as process:

        def give_up() -> None:
            is_late.set()
            process.kill()

        (timer := threading.Timer(patience, give_up)).start()
        try:
            for line in process.stdout or ():
                said.append(line)
                size = _ROUND.match(line)
                if size and (int(size[1]) > MOST_SPECIES or int(size[2]) > MOST_REACTIONS):
                    raise TooLarge(
                        f"has more than {MOST_SPECIES:,} species or {MOST_REACTIONS:,} reactions"
                    )
            process.wait()
        finally:
            timer.cancel()
            process.kill()
    if is_late.is_set():
        raise TooLarge(f"was still growing after {patience:g} s")
    return "".join(said)
